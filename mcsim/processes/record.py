"""A measured history."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mcsim.arrays import Floats, refuse_masked
from mcsim.errors import ModelError, brief, choice
from mcsim.expressions.graph import as_expr, where
from mcsim.expressions.quantity import Quantity, Scope, positive_graph, to_constant
from mcsim.files.reading import origin, with_origin
from mcsim.heartbeat import heartbeat
from mcsim.processes.base import Process, Setting, Source, SourceLayout, curve, numbers
from mcsim.statistics.spacing import described_breaks
from mcsim_kernels.histories import layout


@dataclass(frozen=True, kw_only=True, eq=False)
class Record(Process):
    """`values` at `times`, or `step` apart; the first is at t = 0. `between` them it is "linear" or will "hold".

    A life longer than the record needs `repeat`, which starts it again one median step after its last point.
    """

    type = "record"
    #: An array of floats, once the record is built.
    values: Any
    times: Any = None
    step: Quantity | None = None
    between: str = "linear"
    repeat: bool = False

    def __post_init__(self) -> None:
        refuse_masked("values", self.values)
        refuse_masked("times", self.times)
        object.__setattr__(self, "values", with_origin(numbers("values", self.values), origin(self.values, self.times)))
        if self.times is not None:
            object.__setattr__(self, "times", curve("times", self.times, "values", self.values)[0])
            if self.step is not None:
                raise ModelError("give times or step, not both")
        choice("between", self.between, ("linear", "hold"))
        if not isinstance(self.repeat, bool):
            raise ModelError(f"repeat must be true or false, not {brief(self.repeat)}")

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """A break passes for a time of steady load, in which no peak comes and no damage is done."""
        if not (breaks := described_breaks(self.times)):
            return ()
        return (f"{breaks}. They count as time without peaks or cycles; to close them, give step and no times",)

    def clock(self, scope: Scope) -> tuple[Floats, float]:
        """The times from 0, and the period at which the record would repeat."""
        heartbeat()
        if self.times is not None:
            times = self.times - self.times[0]
            steps = np.diff(times)
            return times, float(times[-1] + np.median(steps[steps > 0]))
        if self.step is None:
            raise ModelError("the record has no times: give step, the time between its values")
        step = positive_graph("step", as_expr(to_constant("step", self.step, scope))).value
        times = step * np.arange(len(self.values))
        return times, float(times[-1] + step)

    def source(self, scope: Scope) -> Source:
        times, period = self.clock(scope)
        linear = self.between == "linear"
        steps, rises = np.diff(times, append=period), np.diff(self.values, append=self.values[0])
        slopes = np.divide(rises, steps, out=np.zeros_like(rises), where=(steps > 0) & linear)
        end = math.inf if self.repeat else float(times[-1]) if linear else period

        def lay_out(setting: Setting) -> SourceLayout:
            fits = setting.duration <= end * (1 + 1e-9)
            if fits.is_constant and not fits.value:
                raise ModelError(
                    f"the record ends at t = {end:g}, before the duration of {setting.duration.value:g}: "
                    "shorten that, or give repeat = true"
                )
            cycle = where(fits, period if self.repeat else math.inf, math.nan)
            return SourceLayout((cycle,), np.column_stack([times, self.values, slopes]).ravel(), columns=columns)

        columns = {layout.SIZE: len(times)}
        return Source(
            kind=layout.RECORD,
            lay_out=lay_out,
            event_rate=as_expr(len(times) / period),
            sloped=linear,
        )
