"""The cycles of a whole life, as graphs that add up a power law over them without visiting each one."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from mcsim.arrays import Floats
from mcsim.errors import at_most
from mcsim.expressions.formulas import (
    MEDIANS,
    TINY,
    ZERO,
    Point,
    at_medians,
    broken_line,
    exp,
    log_of,
    log_size,
    multiple_of,
    total,
    value_at,
)
from mcsim.expressions.graph import Expr, as_expr, maximum, minimum
from mcsim.expressions.tables import PolynomialTable
from mcsim.heartbeat import heartbeat
from mcsim.models.fatigue.power_law import FEWER_POINTS, PowerLaw
from mcsim.models.fatigue.slopes import moment_series, series_basis, slope_span

#: The most terms that a sum over blocks may have.
MOST_BLOCKS = 1000
#: The most rows of tables: one for each fixed range and each slope of a law.
MAX_ROWS = 12_000_000
MERGED = "the classes of cycles"
# Tables hold ln(S / largest) + this; the small excess puts a range that equals a knee above it.
_TABLE_SHIFT = 30.0
_TIE = 1e-12
_LARGEST_LOG, _LOG_OF_NOTHING = 600.0, -1000.0
# A random slope is given a series if there are more ranges than this, and it varies by less than that.
_FEW_RANGES, _WIDEST_SPAN = 16, 20.0
# Each term of a series is a table with a step for each range.
_MOST_STEPS = 20_000
_MOST_JUMPS = 6


@dataclass(frozen=True, eq=False)
class RangeSpectrum(ABC):
    #: What it only approximates, as `Model.shortcut`.
    shortcut: str | None = field(default=None, kw_only=True)

    @abstractmethod
    def log_sum(self, law: PowerLaw, log_scale: Expr = ZERO) -> Expr:
        """ln of the expected sum of law(scale * S) over the life's cycles."""

    @property
    @abstractmethod
    def log_largest(self) -> Expr: ...

    @property
    def log_jumps(self) -> Sequence[Expr]:
        """ln of a few ranges at which the sum jumps most as a threshold passes them."""
        return ()

    @abstractmethod
    def typical(self, point: Point = MEDIANS) -> tuple[Floats, Floats]:
        """Ranges and their numbers, with the variables at their medians or at another `point`."""


@dataclass(frozen=True, eq=False)
class Combined(RangeSpectrum):
    """The cycles of several spectra."""

    parts: Sequence[RangeSpectrum]

    def log_sum(self, law: PowerLaw, log_scale: Expr = ZERO) -> Expr:
        return log_of(total(exp(part.log_sum(law, log_scale)) for part in self.parts))

    @property
    def log_largest(self) -> Expr:
        return maximum(*(part.log_largest for part in self.parts))

    @property
    def log_jumps(self) -> Sequence[Expr]:
        return [jump for part in self.parts for jump in part.log_jumps][:_MOST_JUMPS]

    def typical(self, point: Point = MEDIANS) -> tuple[Floats, Floats]:
        ranges, counts = zip(*(part.typical(point) for part in self.parts), strict=True)
        return np.concatenate(ranges), np.concatenate(counts)


@dataclass(frozen=True, eq=False)
class BlockSpectrum(RangeSpectrum):
    """Ranges and counts that are each a graph."""

    log_ranges: Sequence[Expr]
    log_counts: Sequence[Expr]

    def log_sum(self, law: PowerLaw, log_scale: Expr = ZERO) -> Expr:
        law.check_terms(len(self.log_ranges))
        terms = [n + law.log_rate(s + log_scale) for s, n in zip(self.log_ranges, self.log_counts, strict=True)]
        return terms[0] if len(terms) == 1 and law.is_straight else log_of(total(map(exp, terms)))

    @property
    def log_largest(self) -> Expr:
        return maximum(*self.log_ranges)

    @property
    def log_jumps(self) -> Sequence[Expr]:
        return [self.log_ranges[j] for j in _largest_jumps(*self.typical())]

    def typical(self, point: Point = MEDIANS) -> tuple[Floats, Floats]:
        ranges, counts = ([value_at(graph, point) for graph in each] for each in (self.log_ranges, self.log_counts))
        return np.exp(ranges), np.exp(counts)


def _largest_jumps(ranges: Floats, counts: Floats) -> Sequence[int]:
    """Where the ranges add most to the growth that the larger ones give, at a slope of 3."""
    order = np.argsort(-ranges)
    terms = counts[order] * (ranges[order] / ranges.max()) ** 3 + TINY
    return list(order[np.argsort(-terms / np.cumsum(terms))[:_MOST_JUMPS]])


@dataclass(frozen=True, eq=False)
class Scaled(RangeSpectrum):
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
    _tables: dict[tuple[float, bool], PolynomialTable] = field(default_factory=dict)
    _series: dict[tuple[tuple[float, float], bool], tuple[Floats, list[PolynomialTable]]] = field(default_factory=dict)

    @property
    def log_largest(self) -> Expr:
        return self.log_scale + math.log(self.ranges[-1])

    @property
    def log_jumps(self) -> Sequence[Expr]:
        chosen = () if self.smooth else _largest_jumps(self.ranges, self.counts)
        return [self.log_scale + math.log(self.ranges[j]) for j in chosen]

    def typical(self, point: Point = MEDIANS) -> tuple[Floats, Floats]:
        return self.ranges * value_at(exp(self.log_scale), point), self.counts * value_at(exp(self.log_count), point)

    def log_sum(self, law: PowerLaw, log_scale: Expr = ZERO) -> Expr:
        log_top = self.log_largest + log_scale
        tops = [law.log_factor + c + m * log_top for c, m in zip(law.intercepts, law.slopes, strict=True)]
        if law.is_straight:
            m = law.slopes[0]
            log_moment = log_of(self._terms(m.value).sum()) if m.is_constant else self._log_random_moment(m, None, True)
            return self.log_count + tops[0] + log_moment
        slopes = {m for m, _ in self._tables} | {m.value for m in law.slopes if m.is_constant}
        at_most(MAX_ROWS, len(slopes) * len(self.ranges), "pairs of a range and a slope", FEWER_POINTS)
        # A closed piece is summed from below: under a heavy tail it would be lost in the rounding of all that is above.
        ratios = [start - log_top for start in law.starts]
        moments = [
            maximum(self._moment(m, end, above=False) - self._moment(m, start, above=False), 0)
            for m, start, end in zip(law.slopes, ratios, ratios[1:], strict=False)
        ]
        moments.append(self._moment(law.slopes[-1], ratios[-1], above=True))
        terms = (exp(minimum(top, _LARGEST_LOG)) * moment for top, moment in zip(tops, moments, strict=True))
        return self.log_count + log_of(total(terms))

    def _terms(self, m: float) -> Floats:
        return self.counts * (self.ranges / self.ranges[-1]) ** m

    def _table(self, sums: Floats, nothing: float, above: bool) -> PolynomialTable:
        """Of sums that run from the largest range down if `above`, and otherwise from the smallest up."""
        heartbeat()
        knots = np.log(self.ranges / self.ranges[-1]) + (_TABLE_SHIFT + _TIE)
        if self.smooth:
            return broken_line(knots, sums[::-1], nothing) if above else broken_line(knots, sums, sums[-1])
        values = np.append(nothing, sums)
        return PolynomialTable.of_steps(knots, values[::-1] if above else values)

    def _moment(self, slope: Expr, log_ratio: Expr, *, above: bool) -> Expr:
        """The sum of n (S / largest)^m over the ranges with ln(S / largest) >= log_ratio, or over the others."""
        if not slope.is_constant:
            return exp(self._log_random_moment(slope, log_ratio, above))
        if (key := (slope.value, above)) not in self._tables:
            terms = self._terms(slope.value)[:: -1 if above else 1]
            self._tables[key] = self._table(np.cumsum(terms) - self.smooth * terms / 2, 0.0, above)
        return self._tables[key].at(log_ratio + _TABLE_SHIFT)

    def _log_random_moment(self, m: Expr, log_ratio: Expr | None, above: bool) -> Expr:
        """ln of `_moment` for a random slope; over all ranges if there is no `log_ratio`."""
        span, order = slope_span(m), slice(None, None, -1 if above else 1)
        if (span, above) not in self._series:
            series = moment_series(self.ranges[order] / self.ranges[-1], self.counts[order], span, smooth=self.smooth)
            tables = [self._table(row, 0.0 if k else _LOG_OF_NOTHING, above) for k, row in enumerate(series)]
            self._series[span, above] = series[:, -1], tables
        whole, tables = self._series[span, above]
        place = None if log_ratio is None else log_ratio + _TABLE_SHIFT
        coefficients = map(as_expr, whole) if place is None else (table.at(place) for table in tables)
        return total(c * term for c, term in zip(coefficients, series_basis(m, span, len(tables)), strict=True))


def _has_fixed_slopes(law: PowerLaw) -> bool:
    return all(m.is_constant for m in law.slopes)


def slopes_suit_tables(law: PowerLaw) -> bool:
    return all(m.is_constant or np.ptp(slope_span(m)) < _WIDEST_SPAN for m in law.slopes)


def scaled_spectrum(
    ranges: Floats, counts: Floats, log_scale: Expr, log_count: Expr, law: PowerLaw, fineness: int = 0
) -> BlockSpectrum | Scaled:
    """Fixed cycles under one random scale and one random multiplier."""
    useful = (ranges > 0) & (counts > 0)
    if not useful.any():
        return BlockSpectrum([log_of(0.0)], [log_of(0.0)])
    ranges, index = np.unique(ranges[useful], return_inverse=True)
    counts = np.bincount(index, counts[useful]).astype(float)
    if _has_fixed_slopes(law) and len(ranges) > 1:
        return Scaled(ranges, counts, log_scale, log_count)
    in_series = len(ranges) > _FEW_RANGES and slopes_suit_tables(law)
    most = (_MOST_STEPS if in_series else MOST_BLOCKS) * 2**fineness
    shortcut = MERGED if len(ranges) > most else None
    ranges, _, counts = condensed(ranges, np.zeros_like(ranges), counts, law, most)
    if in_series:
        return Scaled(ranges, counts, log_scale, log_count, shortcut=shortcut)
    log_ranges, log_counts = [log_scale + math.log(s) for s in ranges], [log_count + math.log(n) for n in counts]
    return BlockSpectrum(log_ranges, log_counts, shortcut=shortcut)


def block_spectrum(
    ranges: Sequence[Expr], counts: Sequence[Expr], log_count: Expr, law: PowerLaw, fineness: int
) -> RangeSpectrum:
    """Blocks of cycles, the lot being applied exp(log_count) times."""
    (sizes, scales), (numbers, multipliers) = (zip(*map(multiple_of, each), strict=True) for each in (ranges, counts))
    if len(set(map(id, scales))) == len(set(map(id, multipliers))) == 1 and min(numbers) >= 0:
        log_count = log_count + log_of(multipliers[0])
        return scaled_spectrum(np.abs(sizes), np.array(numbers), log_size(scales[0]), log_count, law, fineness)
    at_most(MOST_BLOCKS, len(ranges), "blocks that are random one by one", "merge neighbours, or give them one factor")
    return BlockSpectrum([log_size(s) for s in ranges], [log_count + log_of(n) for n in counts])


def condensed(ranges: Floats, means: Floats, counts: Floats, law: PowerLaw, most: int) -> tuple[Floats, Floats, Floats]:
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
