"""The likeliest failing points of the margin at one instant, in each of its regimes.

A regime is a phase, an anchor, and a side of every condition. They are listed by crossing one condition at a time.
From each, a point descends until it fails, and then moves to lower energy without leaving the regime or the failure.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from mcsim.arrays import Floats
from mcsim.estimators.first_passage.instant import ANCHOR, BRANCH, FRACTION, LABEL, LAP, Instant
from mcsim.stream import Stream

_RADII = np.array([0.1, 0.25, 0.5, 1, 1.5, 2, 3, 4, 5, 6.5, 8, 10, 13])
_DIFFERENCES = np.array([0.2, -0.2, 1.5, -1.5])
_HALVINGS, _DESCENTS, _TRIALS = 26, 8, 24
# Rounds of polishing: their steps, and then the distance within which points are one and the energy that matters.
_ROUNDS = ((2, 1.0, 60.0), (4, 0.7, 30.0), (12, 0.5, 25.0))
# A round ends once two steps lower no point's energy by this much.
_GAIN = 0.1
# Limits on the work, as numbers in one array.
_LISTING, _STARTING, _POLISHING, _AT_ONCE = 6e7, 6e7, 2e6, 5e5
_FEWEST_REGIMES, _MOST_REGIMES = 16, 4096
_INSTANTS = 2048
_CLOUD, _SCATTERED, _MOST_TIMES, _WIDE = 4096, 12, 192, 3.0
# A phase is short by chance if it is less than this part of its length after such a step in one variable.
_SHORT, _LENGTHENING = 0.2, 0.2
#: The fraction of a phase that stands for its end.
END = 1e-8


class RegimeSearch:
    def __init__(self, instant: Instant, stream: Stream, out_of_time: Callable[[], bool]) -> None:
        self._instant, self._stream, self._out_of_time = instant, stream, out_of_time
        self._size = instant.size
        #: The least energy that a point may have had, of those that were left out for want of room or time.
        self.left_out = math.inf

    def failing_points(self) -> Floats:
        instant, size = self._instant, self._size
        cloud = self._scattered(_CLOUD)
        regimes = self._regimes(cloud)
        starts = np.hstack([regimes, self._through_time(), cloud[:, : _SCATTERED * len(instant.anchors)]])
        points = self._on_every_branch(starts, regimes.shape[1])
        points = self._in_lots(self._descend, points, 4 * size + len(_RADII))
        failing = cloud[:, instant(cloud).margin <= 0]
        points = np.hstack([points, failing[:, np.argsort(instant.energy(failing))[: 4 * _SCATTERED]]])
        for steps, distance, relevant in _ROUNDS:
            for _ in range(steps // 2 if size else 0):
                before = instant.energy(points)
                for _ in range(2):
                    points = self._in_lots(self._polish, points, 4 * size + _TRIALS)
                if not (before - instant.energy(points) > _GAIN).any():
                    break
            points = self._thinned(points, distance, relevant)
            if self._out_of_time():
                self.left_out = 0.0
                break
        if instant.timeline.varies and instant.variables:
            return self._in_lots(self._lengthened, points, 4 * size)
        return points

    def _in_lots(self, step: Callable[[Floats], Floats], points: Floats, probes: int) -> Floats:
        lot = max(int(_AT_ONCE / probes / (len(points) + self._instant.conditions)), 1)
        return np.hstack([points[:, :0], *(step(points[:, k : k + lot]) for k in range(0, points.shape[1], lot))])

    def _at_origin(self, labels: np.ndarray, fractions: Floats) -> Floats:
        """A point for each anchor at each of these times."""
        anchors = self._instant.anchors
        points = np.zeros((self._size + 5, len(anchors), len(labels)))
        points[ANCHOR], points[LABEL], points[FRACTION] = np.array(anchors)[:, None], labels, fractions
        points[LAP] = fractions
        return points.reshape(len(points), -1)

    def _scattered(self, count: int) -> Floats:
        """Points at any distance, at any time."""
        instant, stream = self._instant, self._stream
        points = np.zeros((self._size + 5, count))
        points[: self._size] = stream.normal(self._size, count) * _WIDE * np.sqrt(stream.uniform(count))
        points[ANCHOR] = np.resize(instant.anchors, count)
        points[LABEL] = np.floor(stream.uniform(count) * instant.timeline.labels)
        points[LAP], points[FRACTION] = stream.uniform(2, count)
        return points

    def _through_time(self) -> Floats:
        """Starts in every bin, or in as many as there is room for."""
        timeline = self._instant.timeline
        cells = timeline.labels * timeline.bins
        labels, bins = np.divmod(np.linspace(0, cells - 1, min(cells, _MOST_TIMES)).astype(int), timeline.bins)
        return self._at_origin(labels, (timeline.fractions[bins] + timeline.fractions[bins + 1]) / 2)

    def _keys(self, points: Floats) -> list[bytes]:
        """Equal for the points of one regime."""
        sides = np.packbits(self._instant(points).conditions > 0, axis=0)
        return [each.tobytes() for each in np.vstack([points[[ANCHOR, LABEL]], sides]).T]

    def _least_energy(self, points: Floats) -> Floats:
        """A floor under the energy of what could be found from each point."""
        of_life, of_instant, chances = self._instant.rarity(points)
        once = np.fmax((of_instant**2).sum(axis=0) / 2 - np.log1p(chances), 0)
        return (of_life**2).sum(axis=0) / 2 + once

    def _regimes(self, cloud: Floats) -> Floats:
        """A point in each regime, the likeliest regimes first."""
        instant, labels = self._instant, np.arange(self._instant.timeline.labels)
        ends = [0.5, END, 1 - END] if instant.timeline.varies else [0.5]
        fresh = self._at_origin(np.repeat(labels, len(ends)), np.tile(ends, len(labels)))
        if not instant.conditions:
            return fresh
        probes = (2 * self._size + instant.conditions) * len(_RADII) + (0 if instant.timeline.solved else _INSTANTS)
        room = int(np.clip(_LISTING / probes / (len(cloud) + instant.conditions), _FEWEST_REGIMES, _MOST_REGIMES))
        at_any_time = cloud.copy()
        at_any_time[: self._size] = 0
        # The ends of a phase are searched as well as its middle, though they be in the same regime.
        known, others = set(self._keys(fresh)), [at_any_time]
        found: list[Floats] = []
        while fresh.shape[1]:
            if fresh.shape[1] > room or self._out_of_time():
                room = min(room, fresh.shape[1] - 1)
                self.left_out = min(self.left_out, float(np.nanmin(self._least_energy(fresh[:, room:]), initial=1e3)))
                return np.hstack([*found, fresh[:, :room]])
            found.append(fresh)
            room -= fresh.shape[1]
            others.append(self._in_lots(self._crossed, fresh, probes))
            if not instant.timeline.solved:
                others.append(self._in_lots(self._crossed_in_time, fresh, _INSTANTS))
            fresh, others = self._unknown(np.hstack(others), known), []
            if not fresh.shape[1]:
                fresh = self._unknown(cloud, known)
        return np.hstack(found)

    def _unknown(self, points: Floats, known: set[bytes]) -> Floats:
        """The likeliest point of each regime that is not `known`, which it then is."""
        energy = self._least_energy(points)
        points = points[:, np.argsort(energy)[: np.count_nonzero(energy < _RADII[-1] ** 2 / 2)]]
        firsts: dict[bytes, int] = {}
        for k, key in enumerate(self._keys(points)):
            if key not in known:
                firsts.setdefault(key, k)
        known.update(firsts)
        return points[:, list(firsts.values())]

    def _along(self, points: Floats, steps: Floats) -> Floats:
        """Each point plus its steps, whose axes are the coordinate, the point, and any others."""
        moved = np.empty((len(points), points.shape[1], *steps.shape[2:]))
        moved[:] = points.reshape(*points.shape, *[1] * (steps.ndim - 2))
        moved[: self._size] += steps
        return moved

    def _crossed(self, points: Floats) -> Floats:
        """For each point and condition, a point just across it: along its gradient, or an axis if that is nearer."""
        instant, size = self._instant, self._size
        if not size:
            return points
        axes, here = np.hstack([np.eye(size), -np.eye(size)]), instant(points).conditions
        beside = instant(self._along(points, _DIFFERENCES[0] * axes[:, None])).conditions
        slopes = np.nan_to_num(beside[..., :size] - beside[..., size:]).transpose(2, 1, 0) * np.where(here.T > 0, -1, 1)
        slopes /= np.linalg.norm(slopes, axis=0) + 1e-300
        lines = np.concatenate([np.repeat(axes[:, None], points.shape[1], axis=1), slopes], axis=2)
        there = instant(self._along(points, lines[..., None] * _RADII)).conditions
        across = ((there > 0) != (here > 0)[..., None, None]) & ~np.isnan(there)
        first = across.argmax(axis=-1)
        ends = (points[:size, :, None] * lines).sum(axis=0) * 2 * _RADII[first] + _RADII[first] ** 2
        line = np.where(across.any(axis=-1), ends, np.inf).argmin(axis=-1)
        condition, point = np.nonzero(across.any(axis=(-1, -2)))
        line = line[condition, point]
        step, origins, directions = first[condition, point, line], points[:, point], lines[:, point, line]
        near, far = (self._along(origins, directions * radii[step]) for radii in (np.append(0.0, _RADII), _RADII))
        return self._along(self._bisected(near, far, condition)[1], 1e-7 * directions)

    def _crossed_in_time(self, points: Floats) -> Floats:
        """Points on both sides of where a condition changes within a phase: a few such times for each."""
        scan = np.repeat(points[..., None], _INSTANTS, axis=-1)
        scan[FRACTION] = np.linspace(END, 1 - END, _INSTANTS)
        changes = np.diff(self._instant(scan).conditions > 0, axis=-1)
        condition, point, k = np.nonzero(changes & (changes.cumsum(axis=-1) <= 8))
        return np.hstack(self._bisected(scan[:, point, k], scan[:, point, k + 1], condition))

    def _bisected(self, near: Floats, far: Floats, condition: np.ndarray) -> tuple[Floats, Floats]:
        """Pairs of points with a condition between them, drawn together."""
        own = condition, np.arange(len(condition))
        side = self._instant(near).conditions[own] > 0
        for _ in range(_HALVINGS if len(condition) else 0):
            middle = (near + far) / 2
            stayed = (self._instant(middle).conditions[own] > 0) == side
            near, far = np.where(stayed, middle, near), np.where(stayed, far, middle)
        return near, far

    def _on_every_branch(self, starts: Floats, needed: int) -> Floats:
        """The first `needed` starts are the regimes; the rest may go without a loss."""
        branches = self._instant.branches
        room = max(int(_STARTING / branches / (4 * self._size + len(_RADII)) / len(starts)), 1)
        if needed > room:
            self.left_out = min(
                self.left_out, float(np.nanmin(self._least_energy(starts[:, room:needed]), initial=1e3))
            )
        points = np.repeat(starts[:, :room], branches, axis=1)
        points[BRANCH] = np.resize(np.arange(branches), points.shape[1])
        return points

    def _downhill(self, points: Floats, branch: Floats, sides: np.ndarray) -> tuple[Floats, Floats]:
        """The unit direction in which the branch falls without crossing the given conditions, and its slope there.

        A long difference stands in where a short one shows nothing, as on the steps of a discrete law.
        """
        beside = self._instant(self._along(points, np.eye(self._size)[:, None, :, None] * _DIFFERENCES))
        stays = ((beside.conditions[: len(sides)] > 0) == sides[..., None, None]).all(axis=0)
        falls = np.where(stays, np.fmax(branch[:, None, None] - beside.branch, 0), 0) / np.abs(_DIFFERENCES)
        falls = np.where(falls[..., :2].any(axis=-1, keepdims=True), falls[..., :2], falls[..., 2:])
        gradient = np.nan_to_num(falls.max(axis=-1) * np.where(falls[..., 0] >= falls[..., 1], 1, -1), posinf=0).T
        slope = np.linalg.norm(gradient, axis=0) + 1e-300
        return gradient / slope, slope

    def _descend(self, points: Floats) -> Floats:
        """The points that come to fail, going downhill and to worse times of their phase, and crossing no jump."""
        instant, failing = self._instant, []
        reading = instant(points)
        branch, margin, sides = reading.branch, reading.margin, reading.conditions[: instant.jumps] > 0
        for _ in range(_DESCENTS):
            failing.append(points[:, margin <= 0])
            going = (margin > 0) & np.isfinite(branch)
            points, branch, margin, sides = points[:, going], branch[going], margin[going], sides[:, going]
            if not going.any() or not self._size:
                break
            direction = self._downhill(points, branch, sides)[0]
            trials = self._along(points, direction[..., None] * np.append(0.0, _RADII))
            if instant.timeline.varies:
                trials = np.concatenate([trials, self._at_other_times(trials[..., len(_RADII) // 2])], axis=-1)
            reading = instant(trials)
            stays = ((reading.conditions[: instant.jumps] > 0) == sides[..., None]).all(axis=0)
            fails, lows = stays & (reading.margin <= 0), np.where(stays, reading.branch, np.inf)
            # Of equal margins the farthest is taken, since another piece of a maximum may then come down.
            best = np.where(fails.any(axis=1), fails.argmax(axis=1), lows.shape[1] - 1 - lows[:, ::-1].argmin(axis=1))
            chosen = np.arange(len(best)), best
            points, branch, margin = trials[:, *chosen], reading.branch[chosen], reading.margin[chosen]
        points = np.hstack([*failing, points[:, margin <= 0]])
        points[BRANCH] *= instant(points).branch <= 0
        return points

    def _at_other_times(self, points: Floats) -> Floats:
        trials = np.repeat(points[..., None], 10, axis=-1)
        trials[FRACTION, :, :2] = END, 1 - END
        trials[LAP, :, 2:], trials[FRACTION, :, 2:] = self._stream.uniform(2, points.shape[1] * 8).reshape(2, -1, 8)
        return trials

    def _polish(self, points: Floats) -> Floats:
        """The best of some random moves. Most shrink some coordinates, and go downhill to make up for it."""
        instant, stream, size, count = self._instant, self._stream, self._size, points.shape[1]

        def uniform(rows: int = 1) -> Floats:
            return stream.uniform(rows, count * _TRIALS).reshape(rows, count, _TRIALS)

        here = instant(points)
        sides, kind = here.conditions > 0, np.arange(_TRIALS) % 6
        direction, slope = self._downhill(points, here.branch, sides)
        direction, slack = direction[..., None], np.fmin(-here.branch / slope, 3)[:, None]
        chances = uniform(size)
        moving = np.select(
            [kind < 1, kind < 2, kind < 4], [True, direction != 0, chances == chances.min(axis=0)], chances < 0.5
        )
        steps = -points[:size, :, None] * moving * np.minimum(2 * 100.0 ** -uniform(), 1)
        restoring = -(steps * direction).sum(axis=0) - slack * (1.6 * uniform()[0] - 0.5)
        steps += direction * restoring * (np.arange(_TRIALS) % 12 != 2)
        jolts = stream.normal(size + 1, count * _TRIALS).reshape(-1, count, _TRIALS) * 30.0 ** -uniform()
        steps[..., kind == 5] = jolts[:size, :, kind == 5] / math.sqrt(size)
        trials = self._along(points, steps)
        shifted = special.expit(special.logit(trials[FRACTION]) + 2 * jolts[size] * (np.arange(_TRIALS) >= _TRIALS / 2))
        trials[FRACTION] = np.clip(shifted, END, 1 - END)
        trials[..., -1] = points
        there = instant(trials)
        fails = (np.maximum(there.margin, there.branch) <= 0) & ((there.conditions > 0) == sides[..., None]).all(axis=0)
        # Where the energy is level, as it is along a gate, the point nearest the origin is best.
        energy = np.where(fails, instant.energy(trials) + 0.01 * (trials[:size] ** 2).sum(axis=0), np.inf)
        return trials[:, np.arange(count), np.where(np.isfinite(energy).any(axis=1), energy.argmin(axis=1), -1)]

    def _lengthened(self, points: Floats) -> Floats:
        """Each point, or one that fails as far from an end of its phase, in a life where that phase is much longer.

        A rare event is likeliest to come just before the life ends. Most lives that have it have a longer phase after
        it, and a brief effect of the event is a far smaller fraction of that.
        """
        instant, count = self._instant, len(self._instant.variables)
        axes = _LENGTHENING * np.tile(np.hstack([np.eye(self._size, count), -np.eye(self._size, count)]), 2)
        trials = self._along(points, axes[:, None])
        trials[count : instant.first_gate] *= 1.01  # the point only just fails
        ratios = np.fmin(instant.lengths(points)[:, None] / instant.lengths(trials), 1)
        ends = np.repeat([0, 1], 2 * count)
        trials[FRACTION] = np.clip(ends + (trials[FRACTION] - ends) * ratios, END, 1 - END)
        energy = np.where((ratios < _SHORT) & (instant(trials).margin <= 0), instant.energy(trials), np.inf)
        best = trials[:, np.arange(len(energy)), energy.argmin(axis=1)]
        return np.where(np.isfinite(energy).any(axis=1), best, points)

    def _thinned(self, points: Floats, distance: float, relevant: float) -> Floats:
        """The best of each group of near points in a regime, as far as they could matter."""
        energy = self._instant.energy(points)
        order = np.argsort(energy)[: np.count_nonzero(energy < energy.min(initial=np.inf) + relevant)]
        points, energy = points[:, order], energy[order]
        regimes = np.unique(np.array(self._keys(points), dtype=object), return_inverse=True)[1]
        places = np.vstack([points[: self._size], 4 * points[FRACTION] * self._instant.timeline.varies])
        room = max(int(_POLISHING / (4 * self._size + _TRIALS) / len(points)), 16)
        kept: list[int] = []
        waiting = np.arange(len(energy))
        while len(waiting) and len(kept) < room:
            kept.append(best := waiting[0])
            apart = np.linalg.norm(places[:, waiting] - places[:, best, None], axis=0) > distance
            waiting = waiting[apart | (regimes[waiting] != regimes[best])]
        # What is left over is lost only if its regime has no other point.
        lost = waiting[~np.isin(regimes[waiting], regimes[kept])]
        self.left_out = min(self.left_out, energy[lost].min(initial=np.inf))
        return points[:, kept]
