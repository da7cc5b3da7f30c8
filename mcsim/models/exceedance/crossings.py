"""Checks from the rate at which a smooth Gaussian load crosses its barriers.

They apply to one such load in any margin whose safe values form an interval, and to several in a margin that is
linear in them. Each is found for fixed variables, and then averaged over those.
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
    WORST_ERROR,
    from_rest,
    lattice,
    mean_and_error,
    normal_of,
    rising_moments,
    value_of_draw,
)
from mcsim.models.processes import History
from mcsim.models.processes.base import DRAW, TIME
from mcsim.models.processes.structure import curvature
from mcsim.statistics.estimate import Bound

_FAR = 12.0
_SCAN = np.linspace(-_FAR, _FAR, 25)
_HALVINGS, _MOST_VARIABLES, _MOST_TIMES, _NUMBERS = 8, 12, 2048, 1 << 16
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
    frequency: Floats
    duration: Floats
    bandwidth: Floats


class _Margin:
    """The margin on a grid of times, as a function of the variables that matter and of the loads' normal numbers."""

    def __init__(self, history: History) -> None:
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
        outputs = [substitute(each, {TIME: symbol(DRAW) * history.duration}) for each in outputs]
        self.variables = sorted(inputs_of(*outputs).intersection(history.joint.inputs))
        inputs = [*(normal_of(name).value for name in names), DRAW, *self.variables]
        self._margin, self._rest = Program(outputs[:1], inputs), Program(outputs[1:], inputs)
        self.loads = len(names)
        self.stationary = TIME not in inputs_of(graph)
        self.straight = all(curvature(history.graph, names))
        self.times = 1 if self.stationary else max(4 * history.time_steps, 256)

    def barriers(self, u: Floats, times: int) -> _Barriers | None:
        fractions = np.linspace(1e-9, 1 - 1e-9, times + 1)
        inputs: Floats = np.zeros((self.loads + 1 + len(u), len(fractions), u.shape[1]))
        inputs[self.loads], inputs[self.loads + 1 :] = fractions[:, None], u[:, None]
        shape, inputs = inputs.shape[1:], inputs.reshape(len(inputs), -1)
        duration, bandwidth, *frequencies = self._rest(inputs).reshape(-1, *shape)

        def at(z: Floats | float, load: int = 0) -> Floats:
            inputs[: self.loads], inputs[load] = 0.0, np.ravel(z)
            return self._margin(inputs)[0].reshape(shape)

        if not self.straight:
            limits = _safe_interval(at)
            return limits and _Barriers(*limits, frequencies[0], duration[0], bandwidth[0])
        middle = at(0.0)
        slopes = np.array([at(1.0, load) - middle for load in range(self.loads)])
        std = np.sqrt((slopes**2).sum(axis=0)) + 1e-300
        turning = np.gradient(slopes / std, axis=1) * times / duration if self.loads > 1 else 0.0
        frequency = np.sqrt(((slopes / std * frequencies) ** 2 + turning**2).sum(axis=0))
        upper = np.clip(middle / std, -40, 40)
        return _Barriers(upper, np.full(shape, 40.0), frequency, duration[0], bandwidth[0])


def _safe_interval(at: Callable[[Floats | float], Floats]) -> tuple[Floats, Floats] | None:
    """(upper, lower) by a scan and bisection; None unless the safe values form one interval."""
    safe = np.array([~(at(z) <= 0) for z in _SCAN])
    if (np.diff(safe.astype(np.int8), axis=0, prepend=0) > 0).sum(axis=0).max() > 1:
        return None
    limits = []
    for sign, order in ((1, safe[::-1]), (-1, safe)):
        inside, width = _FAR - order.argmax(axis=0) * 1.0, 1.0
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
    angle = (barriers.frequency[1:] + barriers.frequency[:-1]) / 2 * barriers.duration / (len(level) - 1)
    middle, speed = (level[1:] + level[:-1]) / 2, np.abs(np.diff(level, axis=0)) / (angle + 1e-300)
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
    cycles = barriers.frequency[0] * barriers.duration / (2 * math.pi)
    if margin.stationary and cycles.min() > 5:
        mode = np.sqrt(2 * np.log(cycles * chances[0]))
        found["Davenport"] = -np.expm1(-np.exp(-mode * (np.minimum(upper, lower)[0] - mode)))
    return found


def _averaged(margin: _Margin) -> dict[str, tuple[float, float]]:
    """Each check with its error, on a lattice that is moved, in a few rounds, to where the crossings come from."""
    dimension = len(margin.variables)
    count = int(np.clip(_NUMBERS // margin.times, 128, 4096)) // 2 * 2 if dimension else 2
    centre, terms = np.zeros((dimension, 1)), {}
    rounds = [(256, min(margin.times, 32), spread) for spread in (2.5, 1.5, 1.2)] * bool(dimension)
    for nodes, times, spread in [*rounds, (count, margin.times, 1 + 0.6 / max(dimension, 1))]:
        offsets = lattice(dimension, nodes)
        u = centre + spread * offsets
        weights = spread**dimension * np.exp((offsets**2 - u**2).sum(axis=0) / 2)
        if (barriers := margin.barriers(u, times)) is None:
            return {}
        # Parameters can be out of range in lives too unlikely to matter.
        values = _given_variables(barriers, margin)
        terms = {name: weights * np.nan_to_num(each) for name, each in values.items()}
        if terms["Rice"].sum() > 0:
            centre = (u * terms["Rice"]).sum(axis=1, keepdims=True) / terms["Rice"].sum()
    return {name: mean_and_error(each) for name, each in terms.items()}


def crossing_checks(history: History) -> list[Bound]:
    if not history.sources or any(source.frequency is None for source in history.sources.values()):
        return []
    margin = _Margin(history)
    if (margin.loads > 1 and not margin.straight) or len(margin.variables) > _MOST_VARIABLES:
        return []
    checks = []
    for name, (pf, error) in (_averaged(margin) if margin.times <= _MOST_TIMES else {}).items():
        if error < WORST_ERROR * pf:
            value = min(pf + 2 * error * (name == "Rice"), 1.0)
            checks.append(Bound(name, None if name == "Rice" else value, value, name == "Rice", _NOTES[name]))
    return checks
