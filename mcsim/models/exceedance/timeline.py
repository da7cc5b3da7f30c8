"""A life's phases: the spans between the times at which its margin or its loads switch or peak.

A phase is labelled by the special time that begins it, so a label means the same in lives whose times differ. One that
repeats has a label for each part of the life. Every phase is cut into the same bins, which shrink towards its ends.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mcsim.arrays import Floats
from mcsim.expressions.graph import Expr, as_expr, inputs_of, linear, where
from mcsim.heartbeat import heartbeat
from mcsim.processes import History, Oscillator, Record
from mcsim.processes.base import DRAW, TIME
from mcsim.processes.structure import STEPPED, SpecialTime, dependents, special_times

_FEWEST_BINS, _MOST_BINS, _SMALLEST_BIN = 64, 2048, 1e-8
_MOST_TIMES, _MOST_LAPS, _MOST_SMOOTH_LAPS, _PARTS = 200, 1 << 17, 256, 8
# Up to twice so many peaks of records begin a phase, and as many troughs.
_RECORD_PEAKS = 12
#: A point of a record is brief if it lasts for less than this part of the record, or of the life.
BRIEF = 0.01
_FAR, _HALVINGS = 8.0, 34
#: A phase that is shorter than this part of the life is empty.
EMPTY = 1e-12


class Phases(NamedTuple):
    """A row a life, in the order of time."""

    #: One more than there are phases.
    edges: Floats
    labels: np.ndarray
    #: The part of its label that each phase stands for; zero if it is empty.
    shares: Floats


class Timeline:
    def __init__(self, history: History) -> None:
        laws = [law for source in history.sources.values() for law in source.laws]
        whole, loads = linear(0.0, [(1.0, each) for each in (history.graph, *laws)]), [*history.sources, DRAW]
        found, unsolved = special_times(whole, loads)
        #: Whether there was room for every step and corner in t that has a formula.
        self.complete = True
        times, laps = [SpecialTime(as_expr(0.0), as_expr(0.0), True)], [1]
        for each in [*found, *_record_peaks(history)]:
            inside = (each.time > 0) & (each.time < history.duration)
            if each.period.is_constant and not each.period.value and inside.is_constant and inside.value != 1:
                continue
            count = math.ceil(history.spread(where(each.period > 0, history.duration / each.period, 1.0)).max())
            if len(times) < _MOST_TIMES and count <= (_MOST_LAPS if each.sharp else _MOST_SMOOTH_LAPS):
                times.append(each)
                laps.append(count)
            elif each.sharp:
                self.complete = False
        #: Whether every step and corner in t alone is the edge of a phase.
        self.solved = self.complete and all(inputs_of(each).intersection(loads) for each in unsolved)
        #: Whether the lengths of phases may differ from life to life.
        self.random = len(times) > 1 and bool(inputs_of(history.duration, *(each.time for each in times)))
        self._program = history.joint.program(
            [history.duration, *(each.time for each in times), *(each.period for each in times)]
        )
        # Past its most laps a time is ignored, which leaves a longer last phase.
        self._most_laps, self._parts = np.array(laps), np.minimum(laps, _PARTS)
        self._first_label = np.cumsum(self._parts) - self._parts
        self._time_of_label = np.repeat(np.arange(len(times)), self._parts)
        self.labels, self.most_phases = int(self._parts.sum()), sum(laps)
        #: Whether anything changes within a phase, on average.
        self.varies = (
            not self.solved
            or _varies_between_steps(whole, loads)
            or any(isinstance(each, Record) or from_rest(history, name) for name, each in history.processes.items())
        )
        #: The edges of a phase's bins, from 0 to 1.
        self.fractions = _fractions(history, self.most_phases) if self.varies else np.array([0.0, 1.0])

    @property
    def bins(self) -> int:
        return len(self.fractions) - 1

    def _laps(self, u: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The duration; and, a row for each special time, its first instant in the life, its period and its laps."""
        rows = self._program(u)
        duration, (times, periods) = rows[0], np.split(rows[1:], 2)
        repeats = (periods > 0) & np.isfinite(periods + times)
        periods = np.where(repeats, periods, 2 * duration)
        firsts = np.fmin(np.maximum(times, 0), duration)
        np.mod(times, periods, out=firsts, where=repeats)
        return duration, firsts, periods, np.fmax(np.ceil((duration - firsts) / periods), 1)

    def phases(self, u: Floats) -> Phases:
        duration, firsts, periods, laps = self._laps(u)
        counts = np.minimum(laps.max(axis=1), self._most_laps).astype(int)
        which = np.repeat(np.arange(len(counts)), counts)
        lap = (np.arange(len(which)) - (np.cumsum(counts) - counts)[which])[:, None]
        starts, parts = np.fmin(firsts[which] + lap * periods[which], duration), self._parts[which, None]
        labels = self._first_label[which, None] + np.minimum((lap + 0.5) / laps[which] * parts, parts - 1).astype(int)
        shares = np.minimum(parts / laps[which], 1.0)
        order = np.argsort(starts.T, axis=1, kind="stable")
        starts, labels, shares = (np.take_along_axis(each.T, order, axis=1) for each in (starts, labels, shares))
        edges = np.column_stack([starts, duration])
        return Phases(edges, labels, shares * (np.diff(edges) > EMPTY * duration[:, None]))

    def place(self, u: Floats, labels: np.ndarray, laps: Floats, fractions: Floats) -> tuple[Floats, Floats]:
        """The time at a fraction of a phase in each life, and the length of all the phases with that label.

        `laps`, from 0 to 1, chooses among those phases.
        """
        if self.labels == 1:
            duration = self._program(u)[0]
            return fractions * duration, duration
        duration, firsts, periods, counts = self._laps(u)
        which = self._time_of_label[labels]
        own, parts = (which, np.arange(len(labels))), self._parts[which]
        lap = np.floor((labels - self._first_label[which] + laps) / parts * counts[own])
        start = np.fmin(firsts[own] + np.minimum(lap, counts[own] - 1) * periods[own], duration)
        following = firsts + periods * (np.floor((start + EMPTY * duration - firsts) / periods) + 1)
        length = np.minimum(following.min(axis=0), duration) - start
        return start + fractions * length, length * np.maximum(counts[own] / parts, 1)

    @property
    def repeats(self) -> bool:
        return self.most_phases > len(self._parts)

    def gaps(self, u: Floats) -> Floats:
        """For one life, each special time minus each other one."""
        times = self._program(u[:, None])[1 : 1 + len(self._parts), 0]
        return np.subtract.outer(times, times)

    def meet(self, u: Floats, row: int, first: int, second: int, gap: float) -> Floats:
        """For each life, the value of one row of u that puts two special times `gap` apart, by bisection."""
        u = u.copy()

        def beyond(value: Floats | float) -> np.ndarray:
            u[row] = value
            times = self._program(u)[1:]
            return times[first] - times[second] > gap

        low, width = np.full(u.shape[1], -_FAR), 2 * _FAR
        side = beyond(low)
        for _ in range(_HALVINGS):
            width /= 2
            low += width * (beyond(low + width) == side)
        return low


def from_rest(history: History, name: str) -> bool:
    process = history.processes[name]
    return isinstance(process, Oscillator) and process.start == "rest"


def _varies_between_steps(root: Expr, loads: list[str]) -> bool:
    loaded = {id(node) for node in dependents([root], loads)}
    varying: set[int] = set()
    for node in dependents([root], [TIME]):
        if node.op in STEPPED and id(node) not in loaded:
            continue
        if node.op == "input" or any(id(arg) in varying for arg in node.args):
            varying.add(id(node))
    return id(root) in varying


def _record_peaks(history: History) -> list[SpecialTime]:
    """The records' highest peaks and lowest troughs, of those that are too brief for a search to be sure to meet."""
    records = [each for each in history.processes.values() if isinstance(each, Record)]
    life, peaks = history.spread(history.duration).max(), []
    for record in records:
        times, period = record.clock(history.joint.scope)
        steps = np.diff(times, append=period)
        short = (steps > 0) & (steps < BRIEF * min(life, period))
        brief = (short | np.roll(short, 1)) & (times <= life)
        count = max(_RECORD_PEAKS // len(records) // math.ceil(life / period), 1)
        for values in (record.values, -record.values):
            heartbeat()
            around = np.pad(values, 1, constant_values=-np.inf)
            tops = np.flatnonzero(brief & (values > around[:-2]) & (values >= around[2:]))
            tops = tops[np.argsort(-values[tops], kind="stable")]
            heartbeat()
            # The highest of all, and the highest in each part of the record, as the margin may change with time.
            local = np.unique(np.floor(times[tops] / min(life, period) * count), return_index=True)[1]
            for at in np.union1d(tops[:count], tops[local]):
                peaks.append(SpecialTime(as_expr(times[at]), as_expr(period if record.repeat else 0.0), True))
    return peaks


def _fractions(history: History, phases: int) -> Floats:
    recorded = any(isinstance(each, Record) for each in history.processes.values())
    features = 4 * history.time_steps if history.time_steps > _FEWEST_BINS else 0
    bins = int(np.clip(history.points / 2 if recorded else features, _FEWEST_BINS, _MOST_BINS))
    even = int(np.clip(2 * bins // phases, 4, bins))
    near = 3.0 ** -np.arange(1, -math.log(_SMALLEST_BIN * phases * even, 3)) / even
    return np.unique(np.concatenate([np.linspace(0, 1, even + 1), near, 1 - near]))
