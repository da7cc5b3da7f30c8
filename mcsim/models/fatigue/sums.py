"""The law of a sum of independent damages, as the fraction by which it exceeds its mean at a normal number."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from mcsim.arrays import Floats
from mcsim.errors import ModelError
from mcsim.expressions.formulas import ONE, ZERO, Point, broken_line, exp, first_root, total, value_at
from mcsim.expressions.graph import Expr, apply, as_expr, clip, evaluate, inputs_of, linear, maximum, symbol

#: The input for the normal number of the damage sum's own scatter.
SUM_INPUT = "u[damage sum]"
# Tables span this much of that number, and this much of each direction of u that changes the law's shape.
_REACH, _SHAPE_REACH = 9.0, 7.0
_NORMALS = np.linspace(-_REACH, _REACH, 8193)
_FEWEST_INTERVALS, _MOST_ROWS, _PROBES = 14, 900, 64
# A few cycles decide a sum if its skewness moves pf by more than this.
_SKEW_EFFECT = 0.02
# A row of a table gives the normal number at these standardised sums, which are 2 sinh(y) for even steps of y.
_HALVINGS, _LOWEST, _HIGHEST = 11, -5.0, 9.0
_STANDARD = 2 * np.sinh(np.linspace(_LOWEST, _HIGHEST, 2**_HALVINGS + 1))
# The transform has so many bins. Its ringing dies out within the padding, and its rounding hides a smaller chance.
_BINS, _PADDING, _LEAST_CHANCE = 4096, 48, 1e-13
_MOST_WINDOWS = 12


class Moments(NamedTuple):
    """The second and third cumulants of a sum, over its mean's square and cube."""

    variance: Expr
    cumulant: Expr

    @property
    def cov_and_skew(self) -> tuple[Expr, Expr]:
        cov = clip(self.variance, 1e-100, 1e4) ** 0.5
        return cov, self.cumulant / (cov * cov * cov)

    def few_decide(self, point: Point) -> bool:
        """Whether the skewness matters to failures near this design point, by the first term of Edgeworth's series."""
        cov, skew = (value_at(each, point) for each in self.cov_and_skew)
        height = max(abs(point.get(SUM_INPUT, 1.0)), min(cov, 1.0))
        return skew * (height**3 + height) / 6 > _SKEW_EFFECT


def fitted_excess(moments: Moments) -> Expr:
    """The shifted lognormal law with these moments."""
    cov, skew = moments.cov_and_skew
    # The lognormal's own cov y solves y^3 + 3 y = skew.
    half = clip(skew, 1e-4, 1e3) / 2
    root = (half + (half * half + 1) ** 0.5) ** (1 / 3)
    y = root - 1 / root
    variance = apply("log", 1 + y * y)
    return cov * (exp(variance**0.5 * symbol(SUM_INPUT) - variance / 2) - 1) / y


def shape_directions(moments: Moments, anchor: Point) -> list[dict[str, float]]:
    """The directions of u in which the cov or the skewness changes near the anchor, from the one that matters most."""
    if not (names := sorted(inputs_of(*moments))):
        return []
    probes = 1.5 * np.random.default_rng(0).standard_normal((len(names), 1, 1, _PROBES))
    probes += np.reshape([anchor.get(name, 0.0) for name in names], (-1, 1, 1, 1))
    steps = np.eye(len(names))[:, None, :, None] * np.array([0.25, -0.25])[:, None, None]
    points = dict(zip(names, probes + steps, strict=True))
    variance = maximum(moments.variance, 1e-100)
    shapes = [evaluate(each, points) for each in (variance**0.5, moments.cumulant / variance**1.5)]
    ahead, behind = np.arcsinh(1e3 * np.concatenate(np.broadcast_arrays(*shapes), axis=-1))
    directions, sizes, _ = np.linalg.svd(np.nan_to_num(ahead - behind).clip(-1, 1), full_matrices=False)
    return [dict(zip(names, each, strict=True)) for each in directions.T[sizes > max(0.05 * sizes[0], 1e-4)]]


def tabulated_excess(moments: Moments, exact: Callable[[Point, Floats], Floats], anchor: Point, fineness: int) -> Expr:
    """The `exact` law, tabulated through the anchor along one of the `shape_directions`, or two if few cycles decide.

    Tables hold (ln(sum / mean) - centre) / width. That is about standard normal for a sum of many cycles, and counts in
    units of one cycle's damage where fewer than about ten are expected; so it changes little from point to point.
    A sample keeps its own mean and variance.
    """
    variance = maximum(moments.variance, 1e-100)
    centre = apply("log", 1 + (10 * variance) ** 4) / 4
    width = (variance * exp(-centre)) ** 0.5
    normal = clip(symbol(SUM_INPUT), 0.01 - _REACH, _REACH - 0.01)
    directions = shape_directions(moments, anchor)[: 2 if moments.few_decide(anchor) else 1]
    intervals = _FEWEST_INTERVALS * 2**fineness
    if (intervals + 1) ** len(directions) > _MOST_ROWS:
        raise ModelError("the law of the damage sum cannot be tabulated more finely")
    axis = np.linspace(-_SHAPE_REACH, _SHAPE_REACH, intervals + 1)
    grid = np.array(list(itertools.product(axis, repeat=len(directions))))
    points = {name: np.full(len(grid), anchor.get(name, 0.0)) for name in {*anchor, *inputs_of(*moments)}}
    for levels, direction in zip(grid.T, directions, strict=True):
        shifts = levels - sum(weight * anchor.get(name, 0.0) for name, weight in direction.items())
        points |= {name: points[name] + weight * shifts for name, weight in direction.items()}
    centres, widths = (np.broadcast_to(evaluate(each, points), len(grid)) for each in (centre, width))

    def quantiles(k: int) -> Floats:
        excess = exact({name: values[k] for name, values in points.items()}, _NORMALS)
        return np.nan_to_num((np.log1p(np.maximum(excess, 1e-9 - 1)) - centres[k]) / widths[k])

    if not directions:
        return exp(centre + width * broken_line(_NORMALS, quantiles(0), 0.0).at(normal)) - 1
    rows = [np.interp(_STANDARD, quantiles(k), _NORMALS, left=-_REACH) for k in range(len(grid))]
    corners = [(ZERO, ONE)]  # the rows around a sample, with their weights
    for direction in directions:
        along = linear(1.0, [(weight / _SHAPE_REACH, symbol(name)) for name, weight in direction.items()])
        place = clip(along * (intervals / 2), 0.0, intervals - 1e-9)
        below = apply("floor", place)
        sides = [(below, 1 + below - place), (below + 1, place - below)]
        corners = [(row * len(axis) + side, share * part) for row, share in corners for side, part in sides]
    return exp(centre + width * _between_rows(rows, corners, normal)) - 1


def _between_rows(rows: Sequence[Floats], corners: Sequence[tuple[Expr, Expr]], normal: Expr) -> Expr:
    """The standardised sum that has this normal number, by bisection. `corners` are rows with their weights.

    It is the normal numbers that are interpolated: quantiles jump with each further large cycle, and would be smeared.
    The rows lie end to end in one table, so that their number costs a sample nothing.
    """
    spacing = 32.0 / (len(rows) * len(_STANDARD))
    values = np.concatenate(rows)
    table = broken_line(np.arange(len(values), dtype=float) * spacing, values, _REACH)

    def normal_at(column: Expr) -> Expr:
        return total(share * table.at(spacing * (len(_STANDARD) * row + column)) for row, share in corners)

    after = first_root(lambda column: normal_at(column) >= normal, ZERO, as_expr(2**_HALVINGS), halvings=_HALVINGS)
    back = (normal_at(after) - normal) / maximum(normal_at(after) - normal_at(after - 1), 1e-12)
    y = _LOWEST + (_HIGHEST - _LOWEST) / 2**_HALVINGS * (after - clip(back, 0.0, 1.0))
    return exp(y) - exp(-y)


def exact_excess(terms: Floats, counts: Floats, normals: Floats, *, poisson: bool) -> Floats:
    """Quantiles of sum / mean - 1, where each of the `terms` is expected `counts` times among independent draws.

    The draws number counts.sum(), or a Poisson number with that mean. A heavy tail needs a wide transform and the
    body a fine one, so ever smaller sums are worked out again with the terms capped, which changes none below the cap.
    """
    if not 0 < (mean := counts @ terms) < math.inf:
        return np.full(len(normals), -1.0)
    shares = counts / counts.sum()
    draws = float(counts.sum() if poisson else max(round(counts.sum()), 1))
    terms = terms * (counts.sum() / mean / draws)
    least = 0.0 if poisson else float(terms.min())
    terms = terms - least
    order = np.argsort(-terms)
    cap = terms[order][np.argmax(draws * np.cumsum(shares[order]) > _LEAST_CHANCE / 10)]
    if not cap > 1e-14:
        return np.full(len(normals), draws * least - 1.0)
    sums, beyond = _Window(terms, shares, draws, poisson, cap).tail()
    for _ in range(_MOST_WINDOWS):
        cap /= 4
        window = _Window(terms, shares, draws, poisson, cap)
        if cap < max(12 * window.std, terms[terms > 0].min() / 4) or draws * shares[terms > cap].sum() > 0.1:
            break
        finer_sums, finer_beyond = window.tail()
        below, above = finer_sums < window.exact_below, sums >= window.exact_below
        sums, beyond = np.append(finer_sums[below], sums[above]), np.append(finer_beyond[below], beyond[above])
    # Rounding grows with the mean over the standard deviation. Beyond it the last slope is kept.
    noise = _LEAST_CHANCE * max(1.0, 0.1 * float(shares @ terms) * draws / (window.std + cap))
    beyond = np.maximum.accumulate(beyond[::-1])[::-1]
    known = (beyond > noise) & (beyond < 1 - noise)
    levels, sums = -special.ndtri(beyond[known]), sums[known]
    slope = 4 * (sums[-1] - np.interp(levels[-1] - 0.25, levels, sums))
    return draws * least - 1 + np.interp(normals, levels, sums) + slope * np.maximum(normals - levels[-1], 0)


class _Window:
    """The sum of the terms, each capped, on a grid that holds all but a negligible part of its law."""

    def __init__(self, terms: Floats, shares: Floats, draws: float, poisson: bool, cap: float) -> None:
        self._terms, self._shares, self._draws, self._poisson = np.minimum(terms, cap), shares, draws, poisson
        mean = float(shares @ self._terms)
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
