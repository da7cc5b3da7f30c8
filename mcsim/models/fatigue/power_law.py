"""Rates that are straight lines in log-log axes, piece by piece: S-N curves and Paris' law."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from mcsim.arrays import Floats
from mcsim.errors import at_most
from mcsim.expressions.formulas import MEDIANS, ONE, TINY, ZERO, Point, value_at
from mcsim.expressions.graph import Expr, Operand, as_expr, maximum, minimum, where
from mcsim.heartbeat import heartbeat

NO_THRESHOLD = as_expr(-math.inf)
#: The most pieces of a law, and the most terms in a sum that has one for each piece and each range.
MAX_PIECES, MAX_TERMS = 5000, 100_000
FEWER_POINTS = "give the S-N curve by fewer points, such as every tenth"


@dataclass(frozen=True, eq=False)
class PowerLaw:
    """ln rate = log_factor + intercepts[j] + slopes[j] ln S, from ln S = starts[j] up to the next start.

    Pieces are listed from the lowest S up. The rate is zero below the first.
    """

    slopes: tuple[Expr, ...]
    intercepts: tuple[Expr, ...] = (ZERO,)
    starts: tuple[Expr, ...] = (NO_THRESHOLD,)
    log_factor: Expr = ZERO

    @property
    def has_threshold(self) -> bool:
        return self.starts[0] is not NO_THRESHOLD

    @property
    def is_straight(self) -> bool:
        return len(self.slopes) == 1 and not self.has_threshold

    def check_terms(self, ranges: int) -> None:
        """Before a sum over so many ranges is written out."""
        at_most(MAX_TERMS, ranges * len(self.slopes), "terms in the sum of damage", FEWER_POINTS)

    def log_rate(self, log_range: Operand) -> Expr:
        heartbeat()
        pieces = [c + m * log_range for c, m in zip(self.intercepts, self.slopes, strict=True)]
        value = pieces[0]
        for start, piece in zip(self.starts[1:], pieces[1:], strict=True):
            value = where(start <= log_range, piece, value)
        value = value + self.log_factor
        return where(self.starts[0] <= log_range, value, -math.inf) if self.has_threshold else value

    def above(self, log_threshold: Expr) -> PowerLaw:
        """The law with a rate of zero below a threshold, which may lie in any piece."""
        return dataclasses.replace(self, starts=(log_threshold, *(maximum(s, log_threshold) for s in self.starts[1:])))

    def below(self, log_limit: Expr) -> PowerLaw:
        """The law with next to no rate from a limit up."""
        starts = (self.starts[0], *(minimum(start, log_limit) for start in self.starts[1:]), log_limit)
        return PowerLaw((*self.slopes, ONE), (*self.intercepts, as_expr(-1e4)), starts, self.log_factor)

    def power(self, order: int) -> PowerLaw:
        """The law of rate^order."""
        slopes, intercepts = (tuple(order * each for each in graphs) for graphs in (self.slopes, self.intercepts))
        return PowerLaw(slopes, intercepts, self.starts, order * self.log_factor)

    def median_rates(self, ranges: Floats, point: Point = MEDIANS) -> Floats:
        """The rate at each of `ranges`, with the variables at their medians or at another `point`."""

        slopes, intercepts, starts, (log_factor,) = (
            np.array([graph.value if graph.is_constant else value_at(graph, point) for graph in graphs])
            for graphs in (self.slopes, self.intercepts, self.starts, (self.log_factor,))
        )
        logs = np.log(np.maximum(ranges, TINY))
        # A range belongs to the last piece that has started, even if random starts are out of order.
        piece = np.searchsorted(np.minimum.accumulate(starts[:0:-1])[::-1], logs, side="right")
        with np.errstate(over="ignore"):
            rates = np.exp(intercepts[piece] + slopes[piece] * logs + log_factor)
        return np.where((ranges <= 0) | (logs < starts[0]), 0.0, rates)
