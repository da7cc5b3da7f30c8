"""Checks from the rate at which a smooth Gaussian load crosses its barriers.

They apply to one such load in any margin whose safe values form an interval, and to several in a margin that is
linear in them. Each is found for fixed variables, and then averaged over those. Rice's is called rigorous only
if nothing can hide from that quadrature: no step in time but those of the timeline, and no switch in the variables.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from mcsim.arrays import Floats
from mcsim.expressions.graph import inputs_of, substitute, symbol
from mcsim.expressions.program import Program
from mcsim.models.exceedance.instants import (
    PARTS,
    WORST_ERROR,
    lattice,
    mean_and_error,
    normal_of,
    rising_moments,
    value_of_draw,
)
from mcsim.models.exceedance.switches import switches_of
from mcsim.models.exceedance.timeline import EMPTY, Timeline, from_rest
from mcsim.processes import History
from mcsim.processes.base import TIME
from mcsim.processes.structure import curvature
from mcsim.results.findings import Bound

_FAR = 12.0
_SCAN, _FINE_SCAN = np.linspace(-_FAR, _FAR, 25), np.linspace(-_FAR, _FAR, 481)
_HALVINGS, _MOST_VARIABLES, _MOST_TIMES, _NUMBERS = 8, 12, 1 << 14, 1 << 16
# A quarter of a lattice is this wide, about the origin. In up to so many variables that shows their rare branches.
_WIDE, _MOST_SWITCHED = 3.0, 2
#: Steps in time are halved until that changes Rice's value by less than this part.
_SETTLED = 2e-3
_NOTES = {
    "Rice": "failure at the start plus the mean number of crossings, by quadrature",
    "Poisson": "crossings are independent; too high for a narrow band",
    "Vanmarcke": "crossings come in clumps",
    "Davenport": "the peak has a Gumbel law",
}


class _Barriers(NamedTuple):
    """A unit normal process is safe between -lower and upper. Rows are times, and columns lives."""

    upper: Floats
    lower: Floats
    #: The radians that it turns through in each step.
    angles: Floats
    bandwidth: Floats


class _Margin:
    """The margin on a grid of times, as a function of the variables that matter and of the loads' normal numbers."""

    def __init__(self, history: History, timeline: Timeline) -> None:
        self._joint, self._timeline = history.joint, timeline
        names, sources = list(history.sources), list(history.sources.values())
        graph = substitute(history.graph, {name: value_of_draw(history, name, normal_of(name)) for name in names})
        frequencies = []
        for name, source in history.sources.items():
            assert source.frequency is not None
            frequencies.append(
                rising_moments(source, symbol(TIME))[1] if from_rest(history, name) else source.frequency
            )
        assert sources[0].bandwidth is not None
        outputs = [graph, history.duration, sources[0].bandwidth, *frequencies]
        used = inputs_of(*outputs)
        #: The rows of u that matter.
        self.variables = [row for row, name in enumerate(history.joint.inputs) if name in used]
        inputs = [*(normal_of(name).value for name in names), TIME, *(history.joint.inputs[k] for k in self.variables)]
        self._margin, self._rest = Program(outputs[:1], inputs), Program(outputs[2:], inputs)
        self.loads = len(names)
        self.stationary = TIME not in inputs_of(graph)
        self.straight = all(curvature(history.graph, names))

    def points(self, parts: int) -> int:
        """The most times in a life, with each bin of the timeline cut into so many parts."""
        return self._timeline.most_phases * (parts * self._timeline.bins + 1)

    def _times(self, u: Floats, parts: int) -> Floats:
        """Each phase begins and ends just inside its edges, so a jump of a barrier is a step that takes no time."""
        timeline, whole = self._timeline, np.zeros((self._joint.dimension, u.shape[1]))
        whole[self.variables] = u
        edges = timeline.phases(whole).edges.T[:, None]
        fractions = np.interp(
            np.arange(parts * timeline.bins + 1) / parts, np.arange(timeline.bins + 1), timeline.fractions
        )
        lengths = np.diff(edges, axis=0)
        inset = np.minimum(EMPTY / 10 * edges[-1], lengths / 2)
        times = edges[:-1] + inset + fractions[:, None] * (lengths - 2 * inset)
        return np.clip(times.reshape(-1, u.shape[1]), EMPTY / 10 * edges[-1], (1 - EMPTY / 10) * edges[-1])

    def barriers(self, u: Floats, parts: int, scan: Floats = _SCAN) -> _Barriers | None:
        times = self._times(u, parts)
        inputs: Floats = np.zeros((self.loads + 1 + len(u), *times.shape))
        inputs[self.loads], inputs[self.loads + 1 :] = times, u[:, None]
        shape, inputs, steps = times.shape, inputs.reshape(len(inputs), -1), np.diff(times, axis=0)
        bandwidth, *frequencies = self._rest(inputs).reshape(-1, *shape)

        def at(z: Floats | float, load: int = 0) -> Floats:
            inputs[: self.loads], inputs[load] = 0.0, np.ravel(z)
            return self._margin(inputs)[0].reshape(shape)

        if not self.straight:
            limits = _safe_interval(at, scan)
            return limits and _Barriers(*limits, _midway(frequencies[0]) * steps, bandwidth[0])
        middle = at(0.0)
        slopes = np.array([at(1.0, load) - middle for load in range(self.loads)])
        std = np.sqrt((slopes**2).sum(axis=0)) + 1e-300
        # A sum whose weights change turns through the angle between them, even in no time.
        chords = np.sqrt((np.diff(slopes / std, axis=1) ** 2).sum(axis=0))
        frequency = np.sqrt(((slopes / std * frequencies) ** 2).sum(axis=0))
        angles = np.hypot(_midway(frequency) * steps, 2 * np.arcsin(np.minimum(chords / 2, 1)))
        return _Barriers(np.clip(middle / std, -40, 40), np.full(shape, 40.0), angles, bandwidth[0])


def _midway(values: Floats) -> Floats:
    return (values[1:] + values[:-1]) / 2


def _safe_interval(at: Callable[[Floats | float], Floats], scan: Floats) -> tuple[Floats, Floats] | None:
    """(upper, lower) by a scan and bisection; None unless the safe values form one interval."""
    safe = np.array([~(at(z) <= 0) for z in scan])
    if (np.diff(safe.astype(np.int8), axis=0, prepend=0) > 0).sum(axis=0).max() > 1:
        return None
    limits = []
    for sign, order in ((1, safe[::-1]), (-1, safe)):
        width = scan[1] - scan[0]
        inside = _FAR - order.argmax(axis=0) * width
        for _ in range(0 if order[0].all() else _HALVINGS):
            width /= 2
            inside += width * (at(sign * (inside + width)) > 0)
        before, after = at(sign * inside), at(sign * (inside + width))
        crossing = inside + width * np.clip(np.nan_to_num(before / (before - after)), 0, 1)
        limits.append(np.where(order[0], 40.0, crossing))
    return np.where(safe.any(axis=0), limits[0], -40.0), np.where(safe.any(axis=0), limits[1], 40.0)


def _density(x: Floats) -> Floats:
    return np.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)


def _crossings(level: Floats, barriers: _Barriers) -> Floats:
    """Rice's mean number of crossings in each step, the barrier being straight within it."""
    angle, middle = barriers.angles, _midway(level)
    speed = np.abs(np.diff(level, axis=0)) / (angle + 1e-300)
    density = (_density(level[1:]) + 4 * _density(middle) + _density(level[:-1])) / 6
    swept = np.maximum(np.diff(special.ndtr(-level), axis=0), 0)
    return swept + angle * density * (_density(speed) - np.minimum(speed, 40) * special.ndtr(-speed))


def _given_variables(barriers: _Barriers, margin: _Margin) -> dict[str, Floats]:
    upper, lower = barriers.upper, barriers.lower
    start = np.minimum(special.ndtr(-upper[0]) + special.ndtr(-lower[0]), 1)
    counts = _crossings(upper, barriers) + _crossings(lower, barriers)
    total = counts.sum(axis=0)
    found = {"Rice": np.minimum(start + total, 1), "Poisson": start - (1 - start) * np.expm1(-total)}
    if margin.loads > 1:
        return found
    # A second barrier as near as the first halves the time between chances to cross.
    near = np.maximum(np.minimum(upper, lower)[1:], 1e-3)
    chances = 1 + np.exp(-0.5 * np.abs(upper**2 - lower**2))[1:]
    fresh = -np.expm1(-math.sqrt(2 * math.pi) * barriers.bandwidth**1.2 * near / chances) / -np.expm1(-(near**2) / 2)
    found["Vanmarcke"] = start - (1 - start) * np.expm1(-(counts * fresh).sum(axis=0))
    cycles = barriers.angles.sum(axis=0) / (2 * math.pi)
    if margin.stationary and cycles.min() > 5:
        mode = np.sqrt(2 * np.log(cycles * chances[0]))
        found["Davenport"] = -np.expm1(-np.exp(-mode * (np.minimum(upper, lower)[0] - mode)))
    return found


def _nodes(centre: Floats, spread: float, count: int) -> tuple[Floats, Floats]:
    """A lattice and its weights. Every fourth point is from a wide one about the origin, for what lies elsewhere."""
    dimension, wide = len(centre), np.arange(count) % 4 == 3
    u = np.empty((dimension, count))
    u[:, ~wide], u[:, wide] = (
        centre + spread * lattice(dimension, count // 4 * 3),
        _WIDE * lattice(dimension, count // 4),
    )
    squares = (u**2).sum(axis=0)
    near = np.exp((squares - (((u - centre) / spread) ** 2).sum(axis=0)) / 2) / spread**dimension
    return u, 1 / (0.75 * near + 0.25 * np.exp(squares * (1 - _WIDE**-2) / 2) / _WIDE**dimension)


def _terms(margin: _Margin, u: Floats, weights: Floats, parts: int) -> dict[str, Floats]:
    """Each check at each node, times its weight; nothing if the checks do not apply."""
    lots, size = [], max(_NUMBERS // margin.points(parts), 1)
    for start in range(0, u.shape[1], size):
        if (barriers := margin.barriers(u[:, start : start + size], parts)) is None:
            return {}
        lots.append(_given_variables(barriers, margin))
    names = [name for name in lots[0] if all(name in lot for lot in lots)]
    # Parameters can be out of range in lives too unlikely to matter.
    return {name: weights * np.nan_to_num(np.concatenate([lot[name] for lot in lots])) for name in names}


def _averaged(margin: _Margin, switched: bool) -> tuple[dict[str, Floats], float]:
    """The terms on a lattice that is moved to where the crossings come from, and the relative error of the steps.

    That error is judged on the nodes that count most.
    """
    dimension = len(margin.variables)
    centre = np.zeros((dimension, 1))
    u, weights = centre, np.ones(1)
    for spread in (2.5, 1.5, 1.2) if dimension else ():
        u, weights = _nodes(centre, spread, 256)
        if not (terms := _terms(margin, u, weights, 1)) or not terms["Rice"].any():
            return {}, math.inf
        centre = (u * terms["Rice"]).sum(axis=1, keepdims=True) / terms["Rice"].sum()
    if dimension:
        chosen = np.unique(np.searchsorted(np.cumsum(terms["Rice"]), terms["Rice"].sum() * np.linspace(0.02, 0.98, 9)))
        u, weights = u[:, chosen], weights[chosen]
    if not margin.straight and margin.barriers(u, 1, _FINE_SCAN) is None:
        return {}, math.inf
    parts, change, before = 1, math.inf, _terms(margin, u, weights, 1)
    while before and margin.points(2 * parts) <= _MOST_TIMES and not change < _SETTLED:
        if not (after := _terms(margin, u, weights, 2 * parts)):
            return {}, math.inf
        change = float(np.abs(after["Rice"] - before["Rice"]).sum() / (after["Rice"].sum() + 1e-300))
        parts, before = 2 * parts, after
    if not dimension:
        return {name: np.tile(each, PARTS) for name, each in before.items()}, change
    count = (
        int(np.clip(_NUMBERS * (4 if switched else 1) // margin.points(parts), 256, 4096)) // (4 * PARTS) * (4 * PARTS)
    )
    return _terms(margin, *_nodes(centre, 1 + 0.6 / dimension, count), parts), change


def crossing_checks(history: History) -> list[Bound]:
    if not history.sources or any(source.frequency is None for source in history.sources.values()):
        return []
    timeline, switches = Timeline(history), switches_of(history)
    margin, variables = _Margin(history, timeline), set(history.joint.inputs)
    switched = bool(variables & inputs_of(*switches.jumps, *switches.corners))
    # The smallest of several strengths is a switch as well, though the search knows it as branches.
    switched |= len({frozenset(variables & inputs_of(each)) for each in switches.branches}) > 1
    if (margin.loads > 1 and not margin.straight) or margin.points(2) > _MOST_TIMES or not timeline.solved:
        return []
    if len(margin.variables) > (_MOST_SWITCHED if switched else _MOST_VARIABLES):
        return []
    terms, change = _averaged(margin, switched)
    resolved = change < _SETTLED and not switched and not inputs_of(*switches.jumps).intersection(history.sources)
    checks = []
    for name, (pf, error) in ((name, mean_and_error(each)) for name, each in terms.items()):
        if not error + change * pf < WORST_ERROR * pf:
            continue
        if name == "Rice" and resolved:
            checks.append(Bound(name, None, min(pf * (1 + change) + error, 1.0), True, _NOTES[name]))
        else:
            checks.append(Bound(name, min(pf, 1.0), min(pf, 1.0), False, _NOTES[name]))
    return checks
