"""Random peaks against a strength that falls."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcsim.expressions.formulas import TINY, ZERO, broken_line, exp, growth, log_of
from mcsim.expressions.graph import Expr, apply, clip, inputs_of, maximum, symbol, walk, where
from mcsim.expressions.tables import PolynomialTable, SetUpFunction, tabulated
from mcsim.models.fatigue.range_laws import atoms
from mcsim.variables.law import Law

#: The input for the normal number that decides which peak, if any, is too high.
PEAK_INPUT = "u[peaks]"
# Levels are kept within this many standard deviations, so ln hazard changes by less than the second number.
_REACH, _STEEPEST = 25.0, 330.0
_ROUNDING = 1e-12


class Overload(NamedTuple):
    #: Negative if a peak of the design life is too high. The strength is taken to stay as it is at the path's end.
    margin: Expr
    #: ln of that peak's time over the design life, and whether it comes before the path ends.
    log_time: Expr
    happens: Expr
    #: The hazard of the undamaged detail, over the hazard at the moment of failure.
    intact_share: Expr


def log_hazard(z: Expr) -> Expr:
    return apply("log", -apply("log_ndtr", z))


def _peaks_before(place: Expr) -> Expr:
    """How many of the peaks 0, 1, 2, ... come before this place."""
    return -apply("floor", place * (_ROUNDING - 1))


@dataclass(frozen=True, eq=False)
class Peaks:
    """Independent peaks at 0, 1 / count, 2 / count, ... of the design life."""

    law: Law
    count: Expr

    def overload(self, times: Sequence[Expr], strengths: Sequence[Expr]) -> Overload:
        """The first peak that reaches the strength, which is given at rising times.

        The chance to survive is exp(-H), with H the sum of h = -ln P(peak < strength) over the peaks so far. So failure
        comes when H reaches one exponential variable. Between two nodes ln h is taken as linear in time, so that the
        peaks there add up as a geometric series, however many they are.
        """
        count = maximum(self.count, 1.0)
        levels = [clip(self.law.to_normal(each - _ROUNDING * abs(each)), -_REACH, _REACH) for each in strengths]
        logs = [tabulated(log_hazard, level) for level in levels]
        places = [count * time for time in times]
        nodes = list(zip(places, map(_peaks_before, places), logs, strict=True))
        limit = exp(tabulated(log_hazard, symbol(PEAK_INPUT)))
        # A series is H before it, the number of its first peak, ln h of that peak, and the rise of ln h a peak.
        reached, series = ZERO, []
        for (start, first, log_start), (end, after, log_end) in itertools.pairwise(nodes):
            rise = (log_end - log_start) / maximum(end - start, TINY)
            log_first = log_start + rise * clip(first - start, 0.0, end - start)
            rise = clip(rise, -_STEEPEST, _STEEPEST)
            series.append((reached, first, log_first, rise))
            reached = reached + exp(log_first) * growth(rise, after - first) / growth(rise, 1.0)
        series.append((reached, nodes[-1][1], logs[-1], ZERO))
        fatal: Sequence[Expr] = series[0]
        for each in series[1:]:
            fatal = [where(each[0] < limit, a, b) for a, b in zip(each, fatal, strict=True)]
        before, first, log_first, rise = fatal
        # H reaches the limit after so many peaks of that series. The fraction makes the margin continuous.
        steady = (limit - before) * exp(-log_first) * growth(rise, 1.0)
        peaks = where(abs(rise * steady) < 1e-12, steady, apply("log1p", maximum(rise * steady, _ROUNDING - 1)) / rise)
        earlier = maximum(_peaks_before(peaks) - 1, 0.0)
        happens = reached >= limit
        share = happens * exp(clip(logs[0] - log_first - rise * earlier, -700.0, 0.0))
        margin = log_of((first + peaks) / _peaks_before(count))
        return Overload(margin, apply("log", (first + earlier) / count), happens, share)


def with_compiled_levels(law: Law) -> Law:
    """The law, with a table for `to_normal` where that is a Python function, as for empirical and SciPy laws."""
    graph = law.to_normal(symbol("x"))
    if inputs_of(graph) != {"x"} or not any(isinstance(node.value, SetUpFunction) for node in walk([graph])):
        return law
    values, levels = atoms(law)
    scale, levels = 30 / (np.abs(values).max() or 1.0), np.clip(levels, -_REACH, _REACH)
    if law.discrete:
        table = PolynomialTable.of_steps(scale * values, np.append(-_REACH, levels))
    else:
        table = broken_line(scale * values[::16], levels[::16], _REACH)
    return dataclasses.replace(law, to_normal=lambda x: table.at(scale * x))
