"""The atoms of a discrete SciPy law, checked against its own distribution function."""

from __future__ import annotations

from typing import Any

import numpy as np

from mcsim.arrays import Floats
from mcsim.errors import ModelError
from mcsim.variables.scipy_continuous import SCIPY_GIVES_UP, paced_law

#: Whole numbers on either side of the median. The scan goes on to `_LEAST_REACH` even where nothing seems to be left.
_REACHES, _LEAST_REACH = (2**6, 2**8, 2**11, 2**14, 2**17, 2**20), 2**14
_NEGLIGIBLE, _ROUNDING = 1e-30, 1e-12
_TOLERANCE = 1e-5  # SciPy's own pmf is no better for very large counts


def atoms_of(frozen: Any) -> tuple[Floats, Floats]:
    """The values and their probabilities."""
    law, shift = _unshifted(frozen)
    if hasattr(family := getattr(law, "dist", law), "xk"):
        return family.xk + shift, family.pk
    law = paced_law(law)
    (low, high), median = law.support(), law.ppf(0.5)
    values, masses = np.array([median]), np.zeros(1)
    for reach in _REACHES:
        wider = np.arange(max(median - reach, low), min(median + reach, high) + 1.0)
        try:
            values, masses = wider, np.nan_to_num(law.pmf(wider), posinf=0)
        except SCIPY_GIVES_UP:  # a formula that overflows far out
            break
        if reach >= _LEAST_REACH and not _mass_beyond(law, values, masses):
            break
    if missing := _mass_beyond(law, values, masses):
        raise ModelError(
            f"the discrete law has a probability of {missing:.2g} beyond the {len(values):,} values around its median; "
            "use a continuous law, or list its values with Empirical"
        )
    if not _matches_cdf(law, values, masses):
        raise ModelError("the discrete law's pmf does not add up to its cdf, and to 1, over the whole numbers")
    return values + shift, masses


def _unshifted(frozen: Any) -> tuple[Any, float]:
    """The law without its `loc`, and that. With it, SciPy's pmf is zero wherever k + loc - loc rounds away from k."""
    if not hasattr(frozen, "dist"):
        return frozen, 0.0
    shapes, keywords = frozen.dist.numargs, dict(frozen.kwds)
    shift = frozen.args[shapes] if len(frozen.args) > shapes else keywords.pop("loc", 0.0)
    return frozen.dist(*frozen.args[:shapes], **keywords), float(shift)


def _own(function: Any, at: Any) -> Any:
    try:
        return function(at)
    except SCIPY_GIVES_UP:
        return np.full(np.shape(at), np.nan)


def _mass_beyond(law: Any, values: Floats, masses: Floats) -> float:
    """The probability outside the scanned values; zero if it is negligible, or only the rounding of 1 - cdf."""
    (low, high), first, last = law.support(), values[0], values[-1]
    below = _own(law.cdf, first - 1) if first > low else 0.0
    above = _own(law.sf, last) if last < high else 0.0
    if np.isnan(below + above):
        below, above = 0.0, 1 - masses.sum()
    rounded = above * 2.0**60 % 1 == 0
    if rounded and above < _ROUNDING:  # then only the masses show a tail that goes on
        above = masses[-1] if last < high else 0.0
    return float(below + above) if below + above > _NEGLIGIBLE else 0.0


def _matches_cdf(law: Any, values: Floats, masses: Floats) -> bool:
    sums = np.cumsum(masses)
    if not abs(sums[-1] - 1) < _TOLERANCE or masses.min() < 0:
        return False
    places = np.searchsorted(sums, [0.001, 0.1, 0.5, 0.9, 0.999])
    return not (np.abs(_own(law.cdf, values[places]) - sums[places]) > _TOLERANCE).any()
