"""The cycles of a whole life, as graphs that add up a power law over them without visiting each one."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from mcsim.arrays import Floats
from mcsim.errors import ModelError
from mcsim.expressions.graph import Expr, as_expr, clip, evaluate, inputs_of, maximum, minimum, symbol
from mcsim.expressions.tables import CELL_EDGES, Table
from mcsim.models.fatigue.graphs import (
    ONE,
    TINY,
    ZERO,
    at_medians,
    exp,
    is_zero,
    log_of,
    log_size,
    multiple_of,
    split_affine,
    total,
    values_at_medians,
)
from mcsim.models.fatigue.power_law import PowerLaw
from mcsim.models.fatigue.slopes import moment_series, series_basis, slope_span
from mcsim.variables.law import Law
from mcsim_kernels.tape import TABLE_DEGREE, TABLE_REACH

#: The most terms that a sum over blocks may have.
MOST_BLOCKS = 1000
# A law of ranges is integrated over this span of its normal number, beyond which lies a chance of 1e-33.
_LOWEST, _HIGHEST = -8.0, 12.0
_GRID = np.linspace(_LOWEST, _HIGHEST, 20 * 256 + 1)
_GRID_SHARES = np.exp(-0.5 * _GRID**2) / np.exp(-0.5 * _GRID**2).sum()
_GAUSS_POINTS = 40
# Tables hold ln(S / largest) + this; the small excess puts a range that equals a knee above it.
_TABLE_SHIFT = 30.0
_TIE = 1e-12
_LARGEST_LOG, _LOG_OF_NOTHING = 600.0, -1000.0
# A random slope is given a series if there are more ranges than this, and it varies by less than that.
_FEW_RANGES, _WIDEST_SPAN = 16, 20.0
# Each term of a series is a table with a step for each range.
_MOST_STEPS = 20_000


class Spectrum(ABC):
    @abstractmethod
    def log_sum(self, law: PowerLaw, log_scale: Expr = ZERO) -> Expr:
        """ln of the expected sum of law(scale * S) over the life's cycles."""

    @property
    @abstractmethod
    def log_largest(self) -> Expr: ...

    @abstractmethod
    def typical(self) -> tuple[Floats, Floats]:
        """Ranges and their numbers, with the variables at their medians."""


@dataclass(frozen=True, eq=False)
class Blocks(Spectrum):
    """Ranges and counts that are each a graph."""

    log_ranges: Sequence[Expr]
    log_counts: Sequence[Expr]

    def log_sum(self, law: PowerLaw, log_scale: Expr = ZERO) -> Expr:
        terms = [n + law.log_rate(s + log_scale) for s, n in zip(self.log_ranges, self.log_counts, strict=True)]
        return terms[0] if len(terms) == 1 and law.is_straight else log_of(total(map(exp, terms)))

    @property
    def log_largest(self) -> Expr:
        return maximum(*self.log_ranges)

    def typical(self) -> tuple[Floats, Floats]:
        return np.exp(values_at_medians(self.log_ranges)), np.exp(values_at_medians(self.log_counts))


@dataclass(frozen=True, eq=False)
class Scaled(Spectrum):
    """Fixed ranges, in rising order, times one random scale; and fixed counts times one random number.

    A sum then needs only the partial moments of the fixed ranges, which are tables. They are steps,
    unless the ranges are a `smooth` grid on a continuous law. A random slope needs a table for each
    term of its series.
    """

    ranges: Floats
    counts: Floats
    log_scale: Expr
    log_count: Expr
    smooth: bool = False
    _tables: dict[float, Table] = field(default_factory=dict)
    _series: dict[tuple[float, float], tuple[Floats, list[Table]]] = field(default_factory=dict)

    @property
    def log_largest(self) -> Expr:
        return self.log_scale + math.log(self.ranges[-1])

    def typical(self) -> tuple[Floats, Floats]:
        return self.ranges * at_medians(exp(self.log_scale)), self.counts * at_medians(exp(self.log_count))

    def log_sum(self, law: PowerLaw, log_scale: Expr = ZERO) -> Expr:
        log_top = self.log_largest + log_scale
        tops = [law.log_factor + c + m * log_top for c, m in zip(law.intercepts, law.slopes, strict=True)]
        if law.is_straight:
            m = law.slopes[0]
            log_moment = log_of(self._terms(m.value).sum()) if m.is_constant else self._log_random_moment(m)
            return self.log_count + tops[0] + log_moment
        terms = []
        for j, (m, top) in enumerate(zip(law.slopes, tops, strict=True)):
            above = [self._moment_above(m, start - log_top) for start in law.starts[j : j + 2]]
            within = maximum(above[0] - above[1], 0) if len(above) == 2 else above[0]
            terms.append(exp(minimum(top, _LARGEST_LOG)) * within)
        return self.log_count + log_of(total(terms))

    def _terms(self, m: float) -> Floats:
        return self.counts * (self.ranges / self.ranges[-1]) ** m

    def _table(self, values: Floats, past_largest: float) -> Table:
        knots = np.log(self.ranges / self.ranges[-1]) + (_TABLE_SHIFT + _TIE)
        if self.smooth:
            return _broken_line(knots, values, past_largest)
        return Table.of_steps(knots, np.append(values, past_largest))

    def _moment_above(self, slope: Expr, log_ratio: Expr) -> Expr:
        """The sum of n (S / largest)^m over the ranges with ln(S / largest) >= log_ratio."""
        if not slope.is_constant:
            return exp(self._log_random_moment(slope, log_ratio))
        if (m := slope.value) not in self._tables:
            terms = self._terms(m)
            self._tables[m] = self._table(np.cumsum(terms[::-1])[::-1] - self.smooth * terms / 2, 0.0)
        return self._tables[m].at(log_ratio + _TABLE_SHIFT)

    def _log_random_moment(self, m: Expr, log_ratio: Expr | None = None) -> Expr:
        """ln of `_moment_above` for a random slope; over all ranges if there is no `log_ratio`."""
        if (span := slope_span(m)) not in self._series:
            series = moment_series(self.ranges, self.counts, span, smooth=self.smooth)
            tables = [self._table(row, 0.0 if k else _LOG_OF_NOTHING) for k, row in enumerate(series)]
            self._series[span] = series[:, 0], tables
        whole, tables = self._series[span]
        place = None if log_ratio is None else log_ratio + _TABLE_SHIFT
        coefficients = map(as_expr, whole) if place is None else (table.at(place) for table in tables)
        return total(c * term for c, term in zip(coefficients, series_basis(m, span, len(tables)), strict=True))


def _broken_line(knots: Floats, values: Floats, beyond: float) -> Table:
    edges = np.union1d(CELL_EDGES, knots[np.abs(knots) < TABLE_REACH])
    heights = np.interp(edges, knots, values, right=beyond)
    pieces = np.zeros((len(edges) - 1, TABLE_DEGREE + 2))
    pieces[:, 0], pieces[:, 1], pieces[:, 2] = edges[:-1], heights[:-1], np.diff(heights) / np.diff(edges)
    return Table(pieces)


@dataclass(frozen=True, eq=False)
class Integrated(Spectrum):
    """Ranges from a continuous law whose shape is random: Gauss' rule over its normal number, piece by piece."""

    ranges: Law
    log_scale: Expr
    log_count: Expr

    @property
    def log_largest(self) -> Expr:
        return self.log_scale + log_of(self.ranges.from_normal(as_expr(_HIGHEST)))

    def typical(self) -> tuple[Floats, Floats]:
        return _on_grid(self.ranges) * at_medians(exp(self.log_scale)), _GRID_SHARES * at_medians(exp(self.log_count))

    def log_sum(self, law: PowerLaw, log_scale: Expr = ZERO) -> Expr:
        log_scale = log_scale + self.log_scale
        edges = [clip(self.ranges.to_normal(exp(start - log_scale)), _LOWEST, _HIGHEST) for start in law.starts]
        edges = [edges[0] if law.has_threshold else as_expr(_LOWEST), *edges[1:], as_expr(_HIGHEST)]
        points, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
        pieces = []
        for c, m, low, high in zip(law.intercepts, law.slopes, edges, edges[1:], strict=False):
            base, width = law.log_factor + c + m * log_scale, high - low
            normals = [low + (point + 1) / 2 * width for point in points]
            heights = [exp(base + m * log_of(self.ranges.from_normal(v)) - 0.5 * (v * v)) for v in normals]
            pieces.append(width * total(weight * height for weight, height in zip(weights, heights, strict=True)))
        return self.log_count + log_of(total(pieces) / math.sqrt(8 * math.pi))


def _has_fixed_slopes(law: PowerLaw) -> bool:
    return all(m.is_constant for m in law.slopes)


def _slopes_suit_tables(law: PowerLaw) -> bool:
    return all(m.is_constant or np.ptp(slope_span(m)) < _WIDEST_SPAN for m in law.slopes)


def scaled_spectrum(ranges: Floats, counts: Floats, log_scale: Expr, log_count: Expr, law: PowerLaw) -> Blocks | Scaled:
    """Fixed cycles under one random scale and one random multiplier."""
    useful = (ranges > 0) & (counts > 0)
    if not useful.any():
        return Blocks([log_of(0.0)], [log_of(0.0)])
    ranges, index = np.unique(ranges[useful], return_inverse=True)
    counts = np.bincount(index, counts[useful]).astype(float)
    if _has_fixed_slopes(law) and len(ranges) > 1:
        return Scaled(ranges, counts, log_scale, log_count)
    in_series = len(ranges) > _FEW_RANGES and _slopes_suit_tables(law)
    ranges, _, counts = condensed(ranges, np.zeros_like(ranges), counts, law, _MOST_STEPS if in_series else MOST_BLOCKS)
    if in_series:
        return Scaled(ranges, counts, log_scale, log_count)
    return Blocks([log_scale + math.log(s) for s in ranges], [log_count + math.log(n) for n in counts])


def block_spectrum(ranges: Sequence[Expr], counts: Sequence[Expr], log_count: Expr, law: PowerLaw) -> Spectrum:
    """Blocks of cycles, the lot being applied exp(log_count) times."""
    (sizes, scales), (numbers, multipliers) = (zip(*map(multiple_of, each), strict=True) for each in (ranges, counts))
    if len(set(map(id, scales))) == len(set(map(id, multipliers))) == 1 and min(numbers) >= 0:
        log_count = log_count + log_of(multipliers[0])
        return scaled_spectrum(np.abs(sizes), np.array(numbers), log_size(scales[0]), log_count, law)
    if len(ranges) > MOST_BLOCKS:
        raise ModelError(f"blocks that are random one by one may number {MOST_BLOCKS:,}, not {len(ranges):,}")
    return Blocks([log_size(s) for s in ranges], [log_count + log_of(n) for n in counts])


def _on_grid(ranges: Law, grid: Floats = _GRID) -> Floats:
    graph = ranges.from_normal(symbol("v"))
    return np.maximum(evaluate(graph, dict.fromkeys(inputs_of(graph), 0.0) | {"v": grid}), 0)


def law_spectrum(ranges: Law, log_scale: Expr, log_count: Expr, law: PowerLaw) -> Spectrum:
    """Cycles whose ranges are independent draws from a law, times a scale. A negative draw does no damage."""
    values = _on_grid(ranges)
    if not np.isfinite(values).all() or not values[len(values) * 2 // 5] > 0:
        raise ModelError("the law of the ranges must have a positive median, and finite values")
    damage = law.median_rates(values * at_medians(exp(log_scale))) * _GRID_SHARES
    if not damage[_GRID > _HIGHEST - 2].sum() <= 1e-3 * damage.sum() + TINY < math.inf:
        raise ModelError("the ranges have so heavy a tail that the mean damage is unbounded; truncate their law")
    form = split_affine(ranges.from_normal(symbol("v")), {"v"})
    if ranges.discrete:
        if form is None or not is_zero(form.offset) or form.scale is not ONE:
            raise ModelError("a discrete law of ranges must have constant parameters; give blocks instead")
        atoms = np.unique(_on_grid(ranges, np.linspace(_LOWEST, _HIGHEST, 16 * len(_GRID))))
        beyond = special.ndtr(-evaluate(ranges.to_normal(symbol("x")), {"x": atoms}))
        return scaled_spectrum(atoms, -np.diff(beyond, prepend=1.0), log_scale, log_count, law)
    if form is None or not is_zero(form.offset) or not _slopes_suit_tables(law):
        return Integrated(ranges, log_scale, log_count)
    unit = np.maximum.accumulate(np.maximum(evaluate(form.core, {"v": _GRID}), TINY))
    return Scaled(unit, _GRID_SHARES, log_scale + log_of(form.scale), log_count, smooth=True)


def condensed(
    ranges: Floats, means: Floats, counts: Floats, law: PowerLaw, most: int = MOST_BLOCKS
) -> tuple[Floats, Floats, Floats]:
    """At most `most` cycles that stand for these: neighbours in range and mean are merged, as few as will do.

    Each group keeps its sum of n S^m at the median slope, so the error is of second order in the width of a class.
    """
    if len(ranges) <= most:
        return ranges, means, counts
    m, largest = at_medians(law.slopes[-1]), ranges.max()
    weights = counts * (ranges / largest) ** m + TINY
    levels = (means - means.min()) / (np.ptp(means) or 1.0)
    classes = float(most)
    while True:
        keys = np.floor(ranges / largest * classes) * (classes + 1) + np.floor(levels * classes / 2)
        groups, index = np.unique(keys, return_inverse=True)
        if len(groups) <= most:
            break
        classes = math.floor(0.8 * classes)
    number, weight = np.bincount(index, counts).astype(float), np.bincount(index, weights)
    return largest * (weight / number) ** (1 / m), np.bincount(index, weights * means) / weight, number
