"""Stands in for a slow, smooth function while it is tabulated, from a twelfth of the evaluations."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from mcsim.arrays import Floats

_PANELS, _POINTS = 32, 20
_NODES = chebyshev.chebpts1(_POINTS)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _POINTS - 1))
_TO_POWERS = np.array([np.pad(chebyshev.cheb2poly(row), (0, _POINTS))[:_POINTS] for row in np.eye(_POINTS)]).T
# The error that the last terms may show: as a shift of x, and as the rounding of the function.
_SHIFT, _ROUNDING = 1e-12, 1e-15


def interpolated(function: Callable[[Floats], Floats], reach: float) -> Callable[[Floats], Floats]:
    """A monotone function on [-reach, reach], by Chebyshev series of log |y|; itself where they do not converge."""
    width = 2 * reach / _PANELS
    centres = (np.arange(_PANELS) + 0.5) * width - reach
    with np.errstate(all="ignore"):
        y = function((centres[:, None] + width / 2 * _NODES).ravel()).reshape(_PANELS, _POINTS)
        scales = y[:, _POINTS // 2]
        logs = np.log(y / scales[:, None])
        series = _TO_SERIES @ logs.T
        powers = _TO_POWERS @ series  # quicker to sum, and as exact since the series falls fast
        least_slopes = np.abs(np.diff(logs) / np.diff(width / 2 * _NODES)).min(axis=1)
        converged = np.abs(series[-2:]).max(axis=0) <= _SHIFT * least_slopes + _ROUNDING
    converged &= np.isfinite(logs).all(axis=1)

    def stand_in(x: Floats) -> Floats:
        panel = np.clip(((x + reach) / width).astype(np.intp), 0, _PANELS - 1)
        offsets, logs = (x - centres[panel]) * (2 / width), np.zeros(len(x))
        with np.errstate(all="ignore"):
            for coefficients in powers[::-1]:
                logs *= offsets
                logs += coefficients.take(panel)
            values = scales[panel] * np.exp(logs)
        if (rough := ~converged[panel]).any():
            values[rough] = function(x[rough])
        return values

    return stand_in
