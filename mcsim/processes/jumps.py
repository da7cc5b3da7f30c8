"""Loads that change by jumps: blocks, renewals and pulses."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mcsim.arrays import Floats
from mcsim.errors import ModelError, choice
from mcsim.expressions.graph import Expr, as_expr, evaluate, inputs_of, substitute
from mcsim.expressions.quantity import Quantity, Scope, positive_graph, required, to_graph
from mcsim.processes.base import (
    DRAW,
    TIME,
    Intensity,
    Process,
    Setting,
    Source,
    SourceLayout,
    law_graph,
    positive_parameter,
    unsigned_parameter,
)
from mcsim_kernels.histories import layout
from mcsim_kernels.histories.shots import SHOT_COLUMNS

#: The most pulses or vehicles that may act at once, in a typical life and in any. Each chunk of a life sums them all.
MAX_USUAL_CROWD, MOST_ACTIVE = 50_000, 1_000_000
# Pulses that began longer ago than this quantile of their duration are left out at t = 0.
_LONGEST_DRAW = 4.75


@dataclass(frozen=True, kw_only=True, eq=False)
class Blocks(Process):
    """A Ferry Borges-Castanheta process: `intensity` is drawn afresh at t = 0, `interval`, 2 `interval`, ...

    It is multiplied by a sign, which begins as `start` and flips at each later draw with probability `flip`.
    """

    type = "blocks"
    interval: Quantity
    intensity: Intensity
    flip: Quantity = 0.0
    start: str = "positive"

    def source(self, scope: Scope) -> Source:
        interval, flip = positive_parameter("interval", self.interval, scope), to_graph("flip", self.flip, scope)
        flip = required(flip, (flip >= 0) & (flip <= 1), "flip must be a probability, from 0 to 1")
        sign = as_expr(1.0 if choice("start", self.start, ("positive", "negative")) == "positive" else -1.0)
        return Source(
            kind=layout.BLOCKS,
            lay_out=lambda _: SourceLayout((interval, flip, sign)),
            laws=(law_graph("intensity", self.intensity, scope),),
            event_rate=1 / interval,
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class Renewal(Process):
    """`intensity` is drawn at t = 0 and at each Poisson arrival of mean `rate`, and holds until the next."""

    type = "renewal"
    rate: Quantity
    intensity: Intensity

    def source(self, scope: Scope) -> Source:
        rate = abs(unsigned_parameter("rate", self.rate, scope))
        laws = (law_graph("intensity", self.intensity, scope),)
        return Source(kind=layout.RENEWAL, lay_out=lambda _: SourceLayout((rate,)), laws=laws, event_rate=rate)


@dataclass(frozen=True, kw_only=True, eq=False)
class Pulses(Process):
    """Pulses of `intensity` that arrive at the Poisson `rate`, with zero between them.

    They are instantaneous unless given a `duration`, which may be a distribution. Pulses that overlap add up,
    and one may be under way at t = 0.
    """

    type = "pulses"
    rate: Quantity
    intensity: Intensity
    duration: Intensity | None = None

    def source(self, scope: Scope) -> Source:
        rate = abs(unsigned_parameter("rate", self.rate, scope))
        intensity = law_graph("intensity", self.intensity, scope)
        length = as_expr(0.0) if self.duration is None else law_graph("duration", self.duration, scope)
        if length.is_constant and length.value == 0:
            return Source(
                kind=layout.SPIKES, lay_out=lambda _: SourceLayout((rate,)), laws=(intensity,), event_rate=2 * rate
            )
        if length.is_constant:
            positive_graph("duration", length)
        elif inputs_of(length) == {DRAW} and evaluate(length, {DRAW: -7.0}) <= 0:
            raise ModelError("duration can be negative or zero: truncate it, or use a law such as the exponential")
        longest = substitute(length, {DRAW: _LONGEST_DRAW, TIME: 0.0})
        box = np.array([[0.0, 1.0, 0.0, 1.0, 0.0], [1.0, -1.0, 0.0, 0.0, 0.0]])
        return Source(
            kind=layout.SHOTS,
            lay_out=lambda setting: shot_layout(setting, rate, as_expr(0.0), longest, box),
            laws=(intensity, length),
            event_rate=2 * rate,
        )


def shot_layout(setting: Setting, rate: Expr, gap: Expr, longest: Expr, knots: Floats) -> SourceLayout:
    """For shots at most about `longest` in length, whose gaps are `gap` plus an exponential wait of this `rate`."""
    crowd = setting.spread(longest / (gap + 1 / rate))
    if np.median(crowd) > MAX_USUAL_CROWD:
        raise ModelError(
            f"about {np.median(crowd):.3g} would act at once, and the limit is {MAX_USUAL_CROWD:,}; "
            "the sum of so many is a Gaussian process"
        )
    room = min(math.ceil(16 * crowd.max()) + 4096, MOST_ACTIVE)
    columns = {layout.SIZE: len(knots), layout.ACTIVE: room}
    return SourceLayout((rate, gap, longest), knots.ravel(), store=(room + 1) * SHOT_COLUMNS, columns=columns)
