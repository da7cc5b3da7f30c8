"""Events in standard normal space, such as an accident or a resonance, and the way to make several happen at once."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcsim.arrays import Floats
from mcsim.expressions.graph import Expr
from mcsim.expressions.program import Program
from mcsim.expressions.simplify import linear_form
from mcsim.expressions.switches import Switch
from mcsim.statistics.design_points import gradients, near_origin, own_margins, search

#: Sets of events by their numbers, a row each, filled up with -1.
Sets = NDArray[np.intp]

# A step is entered by this much, and a peak stopped short of, so that a pole is seen from both sides.
_INSIDE, _TOLERANCE = 1e-6, 1e-7
_MOST_PROJECTIONS = 20
_SEARCHED_TOGETHER = 24


class Event(NamedTuple):
    """To first order it happens where normal . u >= beta; a peak, only where the two are equal."""

    normal: Floats
    beta: float
    kind: str
    #: The number of its switch. A set holds one event of a switch at most.
    switch: int
    #: For a curved boundary: the graph that is zero on it, and its slope along the normal.
    graph: Expr | None = None
    slope: float = 1.0


def events_of(switches: Sequence[Switch], inputs: Sequence[str], farthest: float) -> list[Event]:
    """The events of the switches that can happen within a distance of the origin."""
    events, curved = [], []
    for number, switch in enumerate(switches):
        if (form := linear_form(switch.graph)) is None:
            curved += [(number, switch.graph - level) for level in switch.levels]
            continue
        gradient = np.array([form[1].get(name, 0.0) for name in inputs])
        if 0 < (slope := float(np.linalg.norm(gradient))) < np.inf:
            betas = (np.array(switch.levels) - form[0]) / slope
            events += [_outwards(Event(gradient / slope, float(beta), switch.kind, number)) for beta in betas]
    for start in range(0, len(curved), _SEARCHED_TOGETHER):
        events += _curved_events(switches, curved[start : start + _SEARCHED_TOGETHER], inputs, events)
    return [event for event in events if event.beta < farthest]


def _outwards(event: Event) -> Event:
    """The side of a boundary that does not hold the origin."""
    return event if event.beta > 0 else event._replace(normal=-event.normal, beta=-event.beta, slope=-event.slope)


def _curved_events(
    switches: Sequence[Switch], curved: list[tuple[int, Expr]], inputs: Sequence[str], known: list[Event]
) -> list[Event]:
    """The nearest points of each graph's zero, on two sides of the origin."""
    program, count = Program([graph for _, graph in curved], inputs), len(curved)
    start = near_origin(len(inputs))
    starts = np.repeat(np.hstack([start, -start]), count, axis=1)
    places = [(point.branch, point.u) for point in search(program, starts, np.tile(np.arange(count), 2), iterations=15)]
    events = _tangents(program, curved, switches, places)
    # A graph such as accident * load has a slope only once its inner events have happened.
    places = []
    for row, (number, _) in enumerate(curved):
        inner = {each.switch: each for each in known + events if switches[number].inner >> each.switch & 1}
        if inner and all(event.switch != number for event in events):
            places.append((row, start[:, 0] + sum(each.normal * (each.beta + 0.1) for each in inner.values())))
    return events + _tangents(program, curved, switches, places)


def _tangents(
    program: Program, curved: list[tuple[int, Expr]], switches: Sequence[Switch], places: list[tuple[int, Floats]]
) -> list[Event]:
    """An event for each distinct (row of the program, point), from the graph's value and slope there."""
    if not places:
        return []
    rows, u = np.array([row for row, _ in places]), np.array([point for _, point in places]).T
    events: list[Event] = []
    with np.errstate(all="ignore"):
        values, slopes = own_margins(program, u[:, :, None], rows)[:, 0], gradients(program, u, rows)
        for row, point, value, gradient in zip(rows, u.T, values, slopes.T, strict=True):
            (number, graph), slope = curved[row], float(np.linalg.norm(gradient))
            beta = float((gradient @ point - value) / slope)
            event = _outwards(Event(gradient / slope, beta, switches[number].kind, number, graph, slope))
            if np.isfinite(beta) and all(
                each.graph is not graph or each.normal @ event.normal < 0.99 for each in events
            ):
                events.append(event)
    return events


class Events:
    """The events as arrays. The last entry, which -1 selects, has always happened."""

    def __init__(self, events: Sequence[Event], inputs: Sequence[str]) -> None:
        self.normals = np.array([*(event.normal for event in events), np.zeros(len(inputs))])
        self.betas = np.array([*(event.beta for event in events), -1.0])
        self.kinds = np.array([*(event.kind for event in events), "none"])
        self._slopes = np.array([*(event.slope for event in events), 1.0])
        curved = {i: event.graph for i, event in enumerate(events) if event.graph is not None}
        self._rows = np.full(len(events) + 1, -1)
        self._rows[list(curved)] = np.arange(len(curved))
        self._program = Program(list(curved.values()), inputs)
        #: Nominal nanoseconds to impose a set on one point.
        self.cost = 8.0 * len(inputs) + 8 * (self._program.cost + len(curved))

    def squared_distances(self, sets: Sets) -> Floats:
        """Of each set's nearest point from the origin."""
        return (self.imposed(np.zeros((self.normals.shape[1], len(sets), 1)), sets)[:, :, 0] ** 2).sum(axis=0)

    def imposed(self, points: Floats, sets: Sets) -> Floats:
        """Points of shape (dimension, sets, probes), each moved just far enough for its set of events to happen.

        Every event pulls along its normal, first to its plane and then to its true boundary. Pulls that
        are alike share the move, which keeps the iteration from overshooting.
        """
        normals, rows = self.normals[sets], self._rows[sets]
        overlaps = np.abs(normals @ normals.swapaxes(1, 2))
        is_peak = (self.kinds[sets] == "peak")[:, :, None]
        least, inside = np.where(is_peak, -np.inf, 0.0), np.where(is_peak, -_INSIDE, _INSIDE)
        u = points.swapaxes(0, 1).copy()
        for is_curved in (False, True) if (rows >= 0).any() else (False,):
            active = np.arange(len(sets))
            for _ in range(_MOST_PROJECTIONS):
                gaps = self.betas[sets[active], None] - normals[active] @ u[active]
                if is_curved:
                    with np.errstate(all="ignore"):
                        true = -self._values(u[active], rows[active]) / self._slopes[sets[active], None]
                    gaps = np.where((rows[active, :, None] >= 0) & np.isfinite(true), np.clip(true, -2, 2), gaps)
                gaps = np.maximum(gaps + inside[active], least[active])
                pulling = np.abs(gaps) > _TOLERANCE
                u[active] += normals[active].swapaxes(1, 2) @ (gaps / np.maximum(overlaps[active] @ pulling, 1))
                if not (active := active[pulling.any(axis=(1, 2))]).size:
                    break
        return u.swapaxes(0, 1)

    def _values(self, u: Floats, rows: Sets) -> Floats:
        values = self._program(u.swapaxes(0, 1).reshape(u.shape[1], -1)).reshape(-1, len(u), u.shape[2])
        return values[rows, np.arange(len(u))[:, None]]

    def normals_at(self, u: Floats, events: Sets) -> Floats:
        """The normals of some events, a row each, at one point on their boundaries."""
        normals, curved = self.normals[events], np.flatnonzero(self._rows[events] >= 0)
        if curved.size:
            with np.errstate(all="ignore"):
                slopes = gradients(self._program, np.tile(u[:, None], len(curved)), self._rows[events[curved]])
                local = (slopes / np.linalg.norm(slopes, axis=0)).T
            normals[curved] = np.where(np.isfinite(local), local, normals[curved])
        return normals
