"""The margin at one instant of a life, as a function that is cheap to search.

A point is a column. Its first rows are coordinates: u, a normal number for each source, and a gate for each source of
lasting pulses, which says how many are under way, and for each sign that may flip. Its last five rows say where it is.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from mcsim.arrays import Flags, Floats
from mcsim.estimators.first_passage.proposal import NO_ANCHOR, flipping
from mcsim.estimators.first_passage.tilts import PulseTilt, SourceTilt, TrafficTilt
from mcsim.expressions.graph import Expr, apply, as_expr, evaluate, inputs_of, substitute, substitute_all, symbol, where
from mcsim.expressions.program import Program
from mcsim.models.exceedance.instants import normal_of, value_of_draw
from mcsim.models.exceedance.switches import LADDER, leaps, switches_of
from mcsim.models.exceedance.timeline import Timeline
from mcsim.processes import History, Record
from mcsim.processes.base import DRAW, TIME
from mcsim_kernels.histories import layout

#: The branch that is followed, the source that has an arrival, and the time as `Timeline.place` takes it.
BRANCH, ANCHOR, LABEL, LAP, FRACTION = range(-5, 0)
# A gate is the normal number of a Poisson count with at least this mean, so that one pulse is never far to seek.
_LEAST_CROWD = 0.02
_NUMBERS_AT_ONCE = 1 << 20


class InstantMargin(NamedTuple):
    margin: Floats
    #: The margin of each point's own branch.
    branch: Floats
    #: A row a condition, the jumps first.
    conditions: Floats


class Rarity(NamedTuple):
    """Normal numbers as unlikely as a point's coordinates: those fixed for a life, and those of the instant."""

    of_life: Floats
    of_instant: Floats
    #: The mean number of fresh chances in the phases with the point's label.
    chances: Floats


class Instant:
    def __init__(self, history: History, timeline: Timeline, tilts: dict[int, SourceTilt], scores: Floats) -> None:
        self.history, self.timeline = history, timeline
        joint, sources = history.joint, list(history.sources.values())
        life = history.lives(np.zeros((joint.dimension, 1)))[0]
        self._traffic = {j: tilt.values(scores[j], life) for j, tilt in tilts.items() if isinstance(tilt, TrafficTilt)}
        processes = enumerate(history.processes.values())
        self.records = {j: (each, *each.clock(joint.scope)) for j, each in processes if isinstance(each, Record)}
        self.pulses = [j for j, tilt in tilts.items() if isinstance(tilt, PulseTilt)]
        self.flips = flipping(history)
        arriving = [j for j, source in enumerate(sources) if source.kind in (layout.RENEWAL, layout.SPIKES)]
        self.anchors = [NO_ANCHOR, *arriving, *self.pulses]
        rates = self._rate_graphs()
        self._rates = joint.program(rates)
        crowds = self._rates(np.zeros((joint.dimension, 1)))[len(self.anchors) :, 0]
        self._counts = [_count_table(crowd) for crowd in crowds[: len(self.pulses)]]

        values = {name: self._value(j, name) for j, name in enumerate(history.sources)}
        branches, jumps, corners = (substitute_all(each, values) for each in switches_of(history))
        jumps += self._own_jumps()
        margins = [substitute(history.graph, values), *(branches if len(branches) > 1 else [])]
        self.branches, self.jumps, self.conditions = len(margins), len(jumps), len(jumps) + len(corners)
        normals = [normal_of(name).value for name in history.sources]
        counts = [f"n[{name}]" for name in history.sources]
        self._program = Program([*margins, *jumps, *corners], [*joint.inputs, *normals, *counts, TIME])
        used = inputs_of(*margins, *jumps, *corners, *rates, history.duration)
        #: The rows of u, and the sources, that have a coordinate.
        self.variables = [k for k, name in enumerate(joint.inputs) if name in used]
        self.drawn = [j for j, name in enumerate(normals) if name in used and j not in self.records]
        self.first_gate = len(self.variables) + len(self.drawn)
        self.size = self.first_gate + len(self.pulses) + len(self.flips)

    def _rate_graphs(self) -> list[Expr]:
        """Each anchor's fresh chances in unit time, each mean number of pulses under way, each chance of a flip."""
        history, names = self.history, list(self.history.sources)
        sources, changes = list(history.sources.values()), as_expr(0.0)
        for j, source in enumerate(sources):
            if source.frequency is not None:
                changes += source.frequency / (2 * math.pi)
            elif source.volatility is not None:
                changes += (source.volatility / (source.std + 1e-300)) ** 2
            elif j not in self.anchors and j not in self.records:
                changes += source.event_rate
        rates = {j: history.parameters[names[j]][0] for j in self.anchors[1:]}
        crowds = [rates[j] * substitute(sources[j].laws[1], {DRAW: 0.5}) for j in self.pulses]
        blocks = [history.parameters[names[j]] for j in self.flips]
        flips = [flip * apply("floor", history.duration / interval) / 2 for interval, flip, _ in blocks]
        return [changes, *rates.values(), *crowds, *flips]

    def _value(self, j: int, name: str) -> Expr:
        """The input n[name] is the number of pulses under way, or 1 for a flipped sign."""
        history, z, count = self.history, normal_of(name), symbol(f"n[{name}]")
        kind = history.sources[name].kind
        if j in self.records or j in self._traffic:
            return z
        one = value_of_draw(history, name, z)
        if kind == layout.BLOCKS:
            interval, _, sign = history.parameters[name]
            drawn_at = interval * apply("floor", symbol(TIME) / interval)
            return sign * (1 - 2 * count) * substitute(one, {TIME: drawn_at})
        if kind not in (layout.SPIKES, layout.SHOTS):
            return one
        # Several pulses reach a level together, each a little high, or through one that is very high.
        usual = value_of_draw(history, name, as_expr(0.0))
        together = count * (value_of_draw(history, name, z / count**0.5) - usual)
        return where(count > 0, count * usual + where(abs(together) > abs(one - usual), together, one - usual), 0.0)

    def _own_jumps(self) -> list[Expr]:
        """The leaps of the intensities' laws, the presence of pulses, and flips."""
        history, jumps = self.history, []
        origin = dict.fromkeys(history.joint.inputs, 0.0)
        middle = float(evaluate(history.duration, origin)) / 2
        for j, (name, source) in enumerate(history.sources.items()):
            if source.laws and j not in self._traffic:
                jumps += leaps(evaluate(source.laws[0], origin | {TIME: middle, DRAW: LADDER}), normal_of(name))
            if j in self.pulses or j in self.flips:
                jumps.append(symbol(f"n[{name}]") - 0.5)
        return jumps

    def u(self, points: Floats) -> Floats:
        u = np.zeros((self.history.joint.dimension, points.shape[1]))
        u[self.variables] = points[: len(self.variables)]
        return u

    def normals(self, points: Floats) -> Floats:
        """A row a source."""
        z = np.zeros((len(self.history.sources), points.shape[1]))
        z[self.drawn] = points[len(self.variables) : self.first_gate]
        return z

    def counts(self, points: Floats) -> Floats:
        """A row a source: the pulses under way, an anchor's own among them, or 1 for a flipped sign."""
        counts = 1.0 * (np.arange(len(self.history.sources))[:, None] == points[ANCHOR])
        gates = points[self.first_gate : self.size]
        for j, gate, (fewest, levels) in zip(self.pulses, gates, self._counts, strict=False):
            counts[j] += fewest + np.searchsorted(levels, gate)
        counts[self.flips] = gates[len(self.pulses) :] > 1
        return counts

    def _place(self, u: Floats, points: Floats) -> tuple[Floats, Floats]:
        return self.timeline.place(u, points[LABEL].astype(int), points[LAP], points[FRACTION])

    def lengths(self, points: Floats) -> Floats:
        """For points of any shape, the length of all the phases with their label."""
        flat = points.reshape(len(points), -1)
        return self._place(self.u(flat), flat)[1].reshape(points.shape[1:])

    def __call__(self, points: Floats) -> InstantMargin:
        """For points of any shape; an undefined margin is infinite."""
        flat = points.reshape(len(points), -1)
        lot = max(_NUMBERS_AT_ONCE // (len(self._program.inputs) + self.branches + self.timeline.labels), 1)
        rows = np.hstack([self._read(flat[:, k : k + lot]) for k in range(0, flat.shape[1] or 1, lot)])
        rows = rows.reshape(len(rows), *points.shape[1:])
        margin, branch = np.fmin(rows[:2], np.inf)
        return InstantMargin(margin, branch, rows[2:])

    def margin_at(self, points: Floats, times: Floats) -> Floats:
        """With each point at a given time, in place of its own."""
        lot = max(_NUMBERS_AT_ONCE // (len(self._program.inputs) + self.branches), 1)
        return np.hstack([self._read(points[:, k : k + lot], times[k : k + lot])[0] for k in range(0, len(times), lot)])

    def _read(self, points: Floats, time: Floats | None = None) -> Floats:
        u, z = self.u(points), self.normals(points)
        if time is None:
            time = self._place(u, points)[0]
        for j, (record, times, period) in self.records.items():
            if record.between == "linear":
                z[j] = np.interp(time % period, times, record.values)
            else:
                z[j] = record.values[np.searchsorted(times, time % period, side="right") - 1]
        for j, curve in self._traffic.items():
            z[j] = np.interp(z[j], *curve)
        rows = self._program(np.vstack([u, z, self.counts(points), time]))
        own = rows[points[BRANCH].astype(int), np.arange(len(time))]
        return np.vstack([rows[0], own, rows[self.branches :]])

    def rarity(self, points: Floats) -> Rarity:
        u, counts = self.u(points), self.counts(points)
        rates, crowds, flips = np.split(self._rates(u), np.cumsum([len(self.anchors), len(self.pulses)]))
        rate = (rates * (np.array(self.anchors)[:, None] == points[ANCHOR])).sum(axis=0)
        others = counts[self.pulses] - (np.array(self.pulses)[:, None] == points[ANCHOR])
        deviance = 2 * special.kl_div(others, crowds + 1e-300)
        flipped = counts[self.flips] * np.sqrt(-2 * np.log(np.clip(flips, 1e-300, 0.5)))
        variables, normals = points[: len(self.variables)], points[len(self.variables) : self.first_gate]
        return Rarity(
            np.vstack([variables, flipped]),
            np.vstack([normals, np.sign(others - crowds) * np.sqrt(np.abs(deviance))]),
            rate * self._place(u, points)[1],
        )

    def energy(self, points: Floats) -> Floats:
        """Roughly -log of the chance that a life meets the point: |u|^2 / 2 + log(1 + exp(|z|^2 / 2) / chances).

        Near an end of a phase, only the chances that are as near count. It is infinite where it is undefined.
        """
        flat = points.reshape(len(points), -1)
        of_life, of_instant, chances = self.rarity(flat)
        chances = chances * np.minimum(4 * np.minimum(flat[FRACTION], 1 - flat[FRACTION]), 1) + self.unanchored(flat)
        energy = (of_life**2).sum(axis=0) / 2 + np.logaddexp(0, (of_instant**2).sum(axis=0) / 2 - np.log(chances))
        return np.fmin(energy, np.inf).reshape(points.shape[1:])

    @staticmethod
    def unanchored(points: Floats) -> Flags:
        """Without an arrival, a phase has one chance however short it is."""
        return np.asarray(points[ANCHOR] == NO_ANCHOR)


def _count_table(crowd: float) -> tuple[float, Floats]:
    """The least count, and the normal numbers at which a Poisson count of that mean rises by one."""
    mean = float(np.fmax(crowd, _LEAST_CROWD))
    counts = np.arange(max(math.floor(mean - 10 * math.sqrt(mean)), 0), mean + 15 * math.sqrt(mean) + 30)
    return counts[0], -special.ndtri(special.pdtrc(counts, mean))
