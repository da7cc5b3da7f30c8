"""Random peaks against a strength that falls."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mcsim.expressions.graph import Expr, apply, clip, maximum, symbol, where
from mcsim.expressions.tables import tabulated
from mcsim.models.fatigue.graphs import TINY, ZERO, exp, growth, log_of
from mcsim.variables.law import Law

#: The input for the normal number that decides which peak, if any, is too high.
PEAK_INPUT = "u[peaks]"
_REACH = 25.0


class Overload(NamedTuple):
    #: The time of failure over the design life; the end of the path if no peak was too high.
    time: Expr
    happens: Expr
    #: The hazard of the undamaged detail, over the hazard at the moment of failure.
    intact_share: Expr
    #: Negative if the first peak is too high.
    first_margin: Expr


def _log_hazard(z: Expr) -> Expr:
    return apply("log", -apply("log_ndtr", z))


@dataclass(frozen=True, eq=False)
class Peaks:
    """`count` independent peaks, spread evenly over the design life, the first at its start."""

    law: Law
    count: Expr

    def overload(self, times: Sequence[Expr], strengths: Sequence[Expr]) -> Overload:
        """The first peak above the strength, which is given at rising times.

        The chance to survive is exp(-H), with H the sum of -ln P(peak < strength) over the peaks so far. So failure
        comes when H reaches one exponential variable. Between the nodes the hazard is taken as exponential in time.
        """
        levels = [clip(self.law.to_normal(strength), -_REACH, _REACH) for strength in strengths]
        log_count = log_of(maximum(self.count, 1.0))
        log_rates = [log_count + tabulated(_log_hazard, level) for level in levels]
        limit = exp(tabulated(_log_hazard, symbol(PEAK_INPUT)))
        reached = ZERO
        last: tuple[Expr, ...] = ()
        for (start, log_rate), (end, next_rate) in itertools.pairwise(zip(times, log_rates, strict=True)):
            width, rise = end - start, next_rate - log_rate
            step = (reached, start, width, log_rate, rise)
            last = tuple(where(reached < limit, a, b) for a, b in zip(step, last, strict=True)) if last else step
            reached = reached + width * exp(log_rate) * growth(rise, 1.0)
        before, start, width, log_rate, rise = last
        steady = (limit - before) / maximum(width * exp(log_rate), TINY)
        part = clip(where(abs(rise) < 1e-9, steady, apply("log1p", maximum(rise * steady, -1.0)) / rise), 0.0, 1.0)
        happens = reached >= limit
        share = happens * exp(clip(log_rates[0] - log_rate - rise * part, -700.0, 0.0))
        return Overload(start + part * width, happens, share, levels[0] - symbol(PEAK_INPUT))
