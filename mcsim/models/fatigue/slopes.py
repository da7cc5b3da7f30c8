"""Sums of n S^m over many fixed cycles where the slope m is random: their logarithm is a short series in m."""

from __future__ import annotations

import numpy as np
from numpy.polynomial import chebyshev

from mcsim.arrays import Floats
from mcsim.expressions.formulas import ONE
from mcsim.expressions.graph import Expr, clip, evaluate, inputs_of

# A series holds within this distance of the origin of u. Further out it keeps its last value.
_REACH = 9.0
_TOLERANCE = 1e-6
_FEWEST_TERMS, _MOST_TERMS = 8, 64


def slope_span(m: Expr) -> tuple[float, float]:
    """The least and the greatest slope within reach, along each axis of u and along the steepest direction."""
    names = sorted(inputs_of(m))

    def at(points: Floats) -> Floats:
        # A slope is NaN where it would not be positive.
        return np.nan_to_num(evaluate(m, dict(zip(names, points, strict=True))), posinf=np.inf)

    axes = np.eye(len(names))
    gradient = at(axes) - at(-axes)
    directions = np.column_stack([axes, gradient / (np.linalg.norm(gradient) or 1.0)])
    slopes = at(_REACH * np.hstack([directions, -directions, 0 * axes]))
    return float(slopes.min()), float(slopes.max()) + 1e-9


def moment_series(ratios: Floats, counts: Floats, span: tuple[float, float], *, smooth: bool) -> Floats:
    """Chebyshev coefficients over the span of m, a row each.

    Column j is the series of ln(sum of n ratio^m) over the first j + 1 ratios; if they are a `smooth` grid, the last
    of those counts half.
    """
    terms = _FEWEST_TERMS
    while True:
        points = chebyshev.chebpts1(terms)
        slopes = np.interp(points, (-1, 1), span)
        parts = np.log(counts) + np.outer(slopes, np.log(ratios))
        sums = np.logaddexp.accumulate(parts, axis=1)
        if smooth:
            sums += np.log1p(-np.exp(parts - sums) / 2)
        series = np.linalg.inv(chebyshev.chebvander(points, terms - 1)) @ sums
        needed = 1 + np.flatnonzero(np.abs(series).max(axis=1) > _TOLERANCE).max(initial=0)
        if needed <= terms - 2 or terms == _MOST_TERMS:
            return series[:needed]
        terms *= 2


def series_basis(m: Expr, span: tuple[float, float], terms: int) -> list[Expr]:
    """The Chebyshev polynomials that go with `moment_series`."""
    low, high = span
    basis = [ONE, clip((2 * m - low - high) / (high - low), -1.0, 1.0)]
    while len(basis) < terms:
        basis.append(2 * basis[1] * basis[-1] - basis[-2])
    return basis[:terms]
