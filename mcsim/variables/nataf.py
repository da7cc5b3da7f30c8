"""Nataf's correction: the correlation of normal numbers that gives two variables a wanted Pearson correlation.

With the standardised variables as Hermite series a and b of their normal numbers, Mehler's formula is
pearson = sum of a_k b_k r^k. It is solved for r, for many pairs at once.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcsim.arrays import Floats
from mcsim.errors import ModelError
from mcsim.heartbeat import heartbeat
from mcsim.variables.distribution import NORMAL_GRID, NORMAL_WEIGHTS, moments_on_grid

Indices = NDArray[np.intp]
ValuesAt = Callable[[str, Floats], Floats | None]

_TERMS = 128
_ROUNDING = 1e-9
# Shares of a variance: that which a series may lack and count as complete, and that of terms not worth summing.
_COMPLETE, _NEGLIGIBLE = 1e-13, 1e-16
# A smooth law needs only every so many points of the grid.
_COARSE = 16
_PAIRS_AT_ONCE = 4096
_MOST_STEPS, _SETTLED, _LAST_NEWTON_STEP = 60, 1e-14, 1e-8


class Nataf:
    def __init__(self, names: Sequence[str], values_at: ValuesAt) -> None:
        """`values_at` gives a variable at some normal numbers, or None if its parameters are random."""
        self._names = names
        series = np.empty((len(names), _TERMS))
        incomplete: dict[int, Floats] = {}
        for row, name in enumerate(names):
            if (coarse := values_at(name, NORMAL_GRID[::_COARSE])) is None:
                raise ModelError(f"{name} has random parameters, so its correlation needs kind = 'normal'")
            series[row] = _series(coarse, _COARSE)
            if not _is_complete(series[row]):
                values = _standardised(name, values_at(name, NORMAL_GRID))
                series[row], incomplete[row] = _series(values, 1), _folded(values)
        #: The even and the odd terms that the series of each pair lacks, as it does for stepped laws.
        self._lacking = np.zeros((2, len(names), len(names)))
        rows, self._has_lacking = list(incomplete), bool(incomplete)
        for parity in (0, 1) if rows else ():
            heartbeat()
            whole, summed = np.array([each[parity] for each in incomplete.values()]), series[rows, parity::2]
            self._lacking[parity][np.ix_(rows, rows)] = whole @ whole.T - summed @ summed.T
        tails = np.cumsum(series[:, ::-1] ** 2, axis=1).max(axis=0)
        #: A row a power, a column a variable.
        self._series = series[:, : np.count_nonzero(tails > _NEGLIGIBLE)].T.copy()

    def normal_correlations(self, first: Indices, second: Indices, pearson: Floats) -> Floats:
        """r for each pair of variables, which are given by their places among the names."""
        normal = np.empty(len(pearson))
        for start in range(0, len(pearson), _PAIRS_AT_ONCE):
            heartbeat()
            some = slice(start, start + _PAIRS_AT_ONCE)
            normal[some] = self._solved(first[some], second[some], pearson[some])
        return normal.round(13)

    def _solved(self, first: Indices, second: Indices, pearson: Floats) -> Floats:
        terms = self._series.take(first, axis=1) * self._series.take(second, axis=1)
        lacking = self._lacking[:, first, second] if self._has_lacking else np.zeros((2, len(first)))
        even, odd = terms[::2].sum(axis=0) + lacking[0], terms[1::2].sum(axis=0) + lacking[1]
        least, most = even - odd, even + odd
        if (impossible := (pearson < least - _ROUNDING) | (pearson > most + _ROUNDING)).any():
            k = impossible.argmax()
            raise ModelError(
                f"between {self._names[first[k]]} and {self._names[second[k]]}: {pearson[k]:g} is impossible for these "
                f"laws, which allow {least[k]:.4g} to {most[k]:.4g}; kind = 'normal' or 'spearman' allows -1 to 1"
            )
        return _root(terms, lacking, pearson, least, most)


def _root(terms: Floats, lacking: Floats, pearson: Floats, least: Floats, most: Floats) -> Floats:
    """By Newton's method, with bisection wherever that would leave the bracket."""
    roots = np.where(pearson >= most - _SETTLED, 1.0, np.where(pearson <= least + _SETTLED, -1.0, np.nan))
    active = np.flatnonzero(np.isnan(roots))
    r, low, high = pearson[active], np.full(len(active), -1.0), np.ones(len(active))
    for _ in range(_MOST_STEPS):
        if not active.size:
            break
        own_terms = terms if len(active) == len(roots) else terms.take(active, axis=1)
        value, slope = _mehler(own_terms, lacking[:, active], r)
        miss = value - pearson[active]
        low, high = np.where(miss < 0, r, low), np.where(miss < 0, high, r)
        with np.errstate(all="ignore"):
            newton = r - miss / slope
        is_inside = (low <= newton) & (newton <= high)
        roots[active] = np.where(is_inside, newton, (low + high) / 2)
        going = np.abs(roots[active] - r) > np.where(is_inside, _LAST_NEWTON_STEP, _SETTLED)
        active, low, high = active[going], low[going], high[going]
        r = roots[active]
    return roots


def _mehler(terms: Floats, lacking: Floats, r: Floats) -> tuple[Floats, Floats]:
    """The series and its slope at r. What it lacks goes to two higher powers, so that r = -1 and 1 stay exact."""
    value, slope = np.zeros_like(r), np.zeros_like(r)
    for term in terms[::-1]:
        slope *= r
        slope += value
        value *= r
        value += term
    if lacking.any():
        (even, odd), power = lacking, 2 * _TERMS
        scale = np.sign(r) * np.maximum(np.abs(r), 0.5) ** (power - 1)  # underflow is slow
        value += scale * r * (even + odd * r)
        slope += scale * (power * even + (power + 1) * odd * r)
    return value, slope


def _series(values: Floats, stride: int) -> Floats:
    """Of the standardised variable, from its values at every `stride`-th point of the grid."""
    weights = stride * NORMAL_WEIGHTS[::stride]
    with np.errstate(all="ignore"):
        deviations = values - values @ weights
        return _weighted_hermite(stride) @ deviations / np.sqrt(deviations**2 @ weights)


def _is_complete(series: Floats) -> bool:
    """Whether it has all the variance, and that in its first half: a coarse grid would blur later terms."""
    return bool(abs(1 - (series[: _TERMS // 2] ** 2).sum()) < _COMPLETE)


def _standardised(name: str, values: Any) -> Floats:
    mean, std = moments_on_grid(values)
    if not 0 < std < np.inf:
        raise ModelError(f"{name} has no finite, positive variance, so its correlation needs kind = 'spearman'")
    return (values - mean) / std


def _folded(values: Floats) -> Floats:
    """The even and the odd part on half of the grid, scaled so that a dot product is an expectation."""
    middle = len(values) // 2
    right, left, weights = values[middle:], values[middle::-1], NORMAL_WEIGHTS[middle:] / 2
    weights[0] /= 2
    return np.array([right + left, right - left]) * np.sqrt(weights)


@functools.cache
def _weighted_hermite(stride: int) -> Floats:
    """The orthonormal polynomials times the grid's weights, a row each. The constant one is zero, as the means are."""
    grid, previous = NORMAL_GRID[::stride], stride * NORMAL_WEIGHTS[::stride]
    rows, hermite = np.zeros((_TERMS, len(grid))), grid * previous
    for k in range(1, _TERMS):
        rows[k] = hermite
        previous, hermite = hermite, (grid * hermite - math.sqrt(k) * previous) / math.sqrt(k + 1)
    return rows
