"""Vehicles that cross an influence line."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcsim.arrays import Floats
from mcsim.errors import ModelError, brief, located
from mcsim.expressions.graph import Expr, as_expr
from mcsim.expressions.quantity import Quantity, Scope, required
from mcsim.processes.base import (
    Intensity,
    Process,
    Source,
    curve,
    law_graph,
    positive_parameter,
    unsigned_parameter,
)
from mcsim.processes.jumps import shot_layout
from mcsim_kernels.histories import layout

MAX_INFLUENCE_POINTS = 1_000_000


@dataclass(frozen=True, kw_only=True, eq=False)
class Traffic(Process):
    """The sum of weight times ordinate over the vehicles on an influence line, in a stream that is already flowing.

    Vehicles are points. They pass at the mean `rate` in unit time, all at one `speed`; at the default of 1, time is
    distance. A gap is `spacing` plus an exponential distance. Give `influence`, as {"x": [...], "y": [...]} and
    straight between its points, or `span`, for the midspan moment of a simple span.
    """

    type = "traffic"
    rate: Quantity
    weight: Intensity
    influence: Mapping[str, Any] | None = None
    span: Quantity | None = None
    speed: Quantity = 1.0
    spacing: Quantity = 0.0

    def source(self, scope: Scope) -> Source:
        rate = abs(unsigned_parameter("rate", self.rate, scope))
        speed = positive_parameter("speed", self.speed, scope)
        gap = unsigned_parameter("spacing", self.spacing, scope) / speed
        full = rate * gap
        full = required(full, full < 1, "the vehicles do not fit: rate * spacing / speed must be below 1")
        length, height, knots = self._line(scope)
        crossing = length / speed
        return Source(
            kind=layout.SHOTS,
            lay_out=lambda setting: shot_layout(setting, rate / (1 - full), gap, crossing, knots),
            laws=(height * law_graph("weight", self.weight, scope), crossing),
            event_rate=len(knots) * rate,
            sloped=True,
        )

    def _line(self, scope: Scope) -> tuple[Expr, Expr, Floats]:
        """The line's length, a factor on its ordinates, and its knots over a length of 1."""
        if (self.influence is None) == (self.span is None):
            raise ModelError("give either influence = { x = [...], y = [...] } or span, for a midspan moment")
        if self.span is not None:
            span = positive_parameter("span", self.span, scope)
            return span, span, _knots(np.array([0, 0.5, 1]), np.array([0, 0.25, 0]))
        if not isinstance(self.influence, Mapping) or set(self.influence) != {"x", "y"}:
            raise ModelError(f"influence must have the lists x and y and nothing else, not {brief(self.influence)}")
        with located("influence"):
            x, y = curve("x", self.influence["x"], "y", self.influence["y"], MAX_INFLUENCE_POINTS)
        return as_expr(x[-1] - x[0]), as_expr(1.0), _knots((x - x[0]) / (x[-1] - x[0]), y)


def _knots(x: Floats, y: Floats) -> Floats:
    """Rows of (place, jump, change of slope, value after, slope after), for a line that is zero beyond its ends."""
    places = np.unique(x)
    before, after = y[np.searchsorted(x, places)], y[np.searchsorted(x, places, side="right") - 1]
    before[0] = after[-1] = 0.0
    slopes = np.append((before[1:] - after[:-1]) / np.diff(places), 0.0)
    return np.column_stack([places, after - before, np.diff(slopes, prepend=0.0), after, slopes])
