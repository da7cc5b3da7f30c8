"""The law of a sum of independent damages, as the fraction by which it exceeds its mean at a normal number."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from mcsim.arrays import Floats
from mcsim.expressions.graph import Expr, apply, clip, evaluate, inputs_of, linear, maximum, symbol
from mcsim.models.fatigue.graphs import ZERO, Point, broken_line, exp, value_at

#: The input for the normal number of the damage sum's own scatter.
SUM_INPUT = "u[damage sum]"
# Tables span this much of that number, and this much of the direction of u that changes the law's shape.
_REACH, _SHAPE_REACH = 8.0, 7
_POINTS_OF_ONE, _POINTS_OF_MANY = 8192, 1024
_PROBES = 64
# The transform has so many bins. Its ringing dies out within the padding, and its rounding hides a smaller chance.
_BINS, _PADDING, _LEAST_CHANCE = 8192, 48, 1e-13
_MOST_WINDOWS = 12


class Moments(NamedTuple):
    """The second and third cumulants of a sum, over its mean's square and cube."""

    variance: Expr
    cumulant: Expr

    @property
    def cov_and_skew(self) -> tuple[Expr, Expr]:
        cov = clip(self.variance, 1e-100, 1e4) ** 0.5
        return cov, self.cumulant / (cov * cov * cov)


def fitted_excess(moments: Moments) -> Expr:
    """The shifted lognormal law with these moments."""
    cov, skew = moments.cov_and_skew
    # The lognormal's own cov y solves y^3 + 3 y = skew.
    half = clip(skew, 1e-4, 1e3) / 2
    root = (half + (half * half + 1) ** 0.5) ** (1 / 3)
    y = root - 1 / root
    variance = apply("log", 1 + y * y)
    return cov * (exp(variance**0.5 * symbol(SUM_INPUT) - variance / 2) - 1) / y


def shape_direction(moments: Moments) -> tuple[dict[str, float], bool]:
    """The direction of u in which the sum's law changes most, empty if it is fixed; and whether no other matters."""
    names = sorted(inputs_of(*moments))
    probes = 2 * np.random.default_rng(0).standard_normal((len(names), 1, 1, _PROBES))
    steps = np.eye(len(names))[:, None, :, None] * np.array([0.25, -0.25])[:, None, None]
    inputs = dict(zip(names, probes + steps, strict=True))
    if not inputs:
        return {}, True
    cov, skew = moments.cov_and_skew
    shapes = np.concatenate([np.log(evaluate(cov, inputs)), np.arcsinh(evaluate(skew, inputs).clip(-1e3, 1e3))], axis=2)
    directions, sizes, _ = np.linalg.svd(np.nan_to_num(shapes[0] - shapes[1]).clip(-10, 10), full_matrices=False)
    if sizes[0] < 1e-4:
        return {}, True
    return dict(zip(names, directions[:, 0], strict=True)), bool(sizes[1:].sum() < 0.05 * sizes[0])


def tabulated_excess(moments: Moments, exact: Callable[[Point, Floats], Floats], fineness: int) -> Expr:
    """The fitted law, plus tables of what it misses of the `exact` one at points along the `shape_direction`.

    Each sample keeps its own mean, variance and skewness, and reads the rest between two neighbouring tables.
    """
    direction = shape_direction(moments)[0]
    last = 2 * _SHAPE_REACH * 2**fineness if direction else 0
    normals = np.linspace(-_REACH, _REACH, _POINTS_OF_MANY if direction else _POINTS_OF_ONE)
    # Where less than one cycle is to be expected the fit means nothing, and the unit is one cycle's damage.
    variance = maximum(moments.variance, 1e-100)
    fit, unit = fitted_excess(moments) / (1 + variance), variance + variance**0.5
    rows = []
    for level in np.linspace(-_SHAPE_REACH, _SHAPE_REACH, last + 1):
        point = {name: level * weight for name, weight in direction.items()}
        fitted = evaluate(fit, dict.fromkeys(inputs_of(fit), 0.0) | point | {SUM_INPUT: normals})
        rows.append(np.nan_to_num((exact(point, normals) - fitted) / value_at(unit, point)))
    along = linear(0.0, [(weight, symbol(name)) for name, weight in direction.items()])
    place = clip((along / _SHAPE_REACH + 1) * (last / 2), 0.0, last - 1e-9) if direction else ZERO
    return maximum(fit + unit * _between_rows(rows, place, symbol(SUM_INPUT)), -1.0)


def _between_rows(rows: Sequence[Floats], place: Expr, normal: Expr) -> Expr:
    """Bilinear interpolation. The rows lie end to end in one table, so that their number costs a sample nothing."""
    points, spacing = len(rows[0]), 32.0 / (len(rows) * len(rows[0]))
    table = broken_line(spacing * np.arange(len(rows) * points), np.concatenate(rows), rows[-1][-1])
    row = apply("floor", place)
    x = spacing * (points * row + (clip(normal, -_REACH, _REACH) / _REACH + 1) * ((points - 1) / 2))
    if len(rows) == 1:
        return table.at(x)
    return table.at(x) + (place - row) * (table.at(x + spacing * points) - table.at(x))


def exact_excess(terms: Floats, counts: Floats, normals: Floats, *, poisson: bool) -> Floats:
    """Quantiles of sum / mean - 1, where each of the `terms` is expected `counts` times among independent draws.

    The draws number counts.sum(), or a Poisson number with that mean. A heavy tail needs a wide transform and the
    body a fine one, so ever smaller sums are worked out again with the terms capped, which changes none below the cap.
    """
    if not 0 < (mean := counts @ terms) < math.inf:
        return np.full(len(normals), -1.0)
    shares = counts / counts.sum()
    draws = counts.sum() if poisson else max(round(counts.sum()), 1)
    terms = terms * (counts.sum() / mean / draws)
    least = 0.0 if poisson else terms.min()
    terms = terms - least
    order = np.argsort(-terms)
    cap = terms[order][np.argmax(draws * np.cumsum(shares[order]) > _LEAST_CHANCE / 10)]
    if not cap > 1e-14:
        return np.full(len(normals), draws * least - 1.0)
    sums, beyond = _Window(terms, shares, draws, poisson, cap).tail()
    for _ in range(_MOST_WINDOWS):
        cap /= 4
        window = _Window(terms, shares, draws, poisson, cap)
        if cap < 12 * window.std or draws * shares[terms > cap].sum() > 0.1:
            break
        finer_sums, finer_beyond = window.tail()
        below, above = finer_sums < window.exact_below, sums >= window.exact_below
        sums, beyond = np.append(finer_sums[below], sums[above]), np.append(finer_beyond[below], beyond[above])
    # Rounding grows with the mean over the standard deviation. Beyond it the last slope is kept.
    noise = _LEAST_CHANCE * max(1.0, 0.1 * (shares @ terms) * draws / (window.std + cap))
    beyond = np.maximum.accumulate(beyond[::-1])[::-1]
    known = (beyond > noise) & (beyond < 1 - noise)
    levels, sums = -special.ndtri(beyond[known]), sums[known]
    slope = 4 * (sums[-1] - np.interp(levels[-1] - 0.25, levels, sums))
    return draws * least - 1 + np.interp(normals, levels, sums) + slope * np.maximum(normals - levels[-1], 0)


class _Window:
    """The sum of the terms, each capped, on a grid that holds all but a negligible part of its law."""

    def __init__(self, terms: Floats, shares: Floats, draws: float, poisson: bool, cap: float) -> None:
        self._terms, self._shares, self._draws, self._poisson = np.minimum(terms, cap), shares, draws, poisson
        mean = shares @ self._terms
        self.std = math.sqrt(draws * (shares @ (self._terms if poisson else self._terms - mean) ** 2))
        # By Bernstein's inequality no sum lies below `low`.
        low, high = max((draws - 35) * mean - 10 * self.std, 0.0), draws * mean + 12 * self.std + 6 * cap
        self._step = (high - low) / (_BINS - 2 * _PADDING)
        self._origin = low - _PADDING * self._step
        self.exact_below = cap + max(low - mean, 0.0) - _PADDING * self._step

    def tail(self) -> tuple[Floats, Floats]:
        """Rising sums, and the chance to exceed each."""
        places = self._terms / self._step
        bins = np.rint(places).astype(np.intp)
        turn = -2j * np.pi * np.arange(_BINS // 2 + 1) / _BINS
        # One term's transform less 1, which must keep its digits to be raised to a vast power. A series in the distance
        # from the bin keeps four moments, also of terms far smaller than a bin.
        past = np.cumsum(np.bincount(bins, self._shares)[:0:-1])[::-1]
        change = np.expm1(turn) * np.fft.rfft(past, _BINS)
        weights, factor = self._shares, np.ones_like(turn)
        for order in range(1, 5):
            weights, factor = weights * (places - bins), factor * turn / order
            change += factor * np.fft.rfft(np.bincount(bins, weights), _BINS)
        with np.errstate(all="ignore"):
            exponent = self._draws * (change if self._poisson else special.log1p(change))
            # The filter stills the ringing at atoms, and adds no variance.
            transform = np.exp(exponent - turn * (self._origin / self._step) - 36 * (turn.imag / np.pi) ** 4)
        masses = np.fft.irfft(np.nan_to_num(transform))
        return self._origin + (np.arange(_BINS) - 0.5) * self._step, np.cumsum(masses[::-1])[::-1]
