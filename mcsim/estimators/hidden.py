"""Failure regions behind events: accidents, rare components of mixtures, thresholds, narrow bands and resonances.

No slope leads to them. So the events are read from the graph or found by scans, sets of them are made to happen,
and a design point is searched for while they hold.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mcsim.arrays import Floats
from mcsim.estimators.events import Event, Events, Sets, events_of
from mcsim.estimators.pilot import Pilot
from mcsim.estimators.proposal import Band, Jumps, Proposal, orthonormal
from mcsim.estimators.scans import FEWEST_LEVELS, dips, dips_on_diagonals
from mcsim.expressions.switches import switches_of
from mcsim.statistics.design_points import DesignPoint, near_origin, search_each

#: Regions this much farther than the nearest, in squared distance, are under 1e-5 of it.
_IRRELEVANT = 24.0
_INDEX_IF_NONE = 10.0
_TRIES, _MOST_TRIED, _LARGEST_TRIED = 32, 2048, 40
_ITERATIONS, _USUAL_ITERATIONS = 12, 4
_MANY_SETS, _MOST_REGIONS = 8, 400
_MANY_DISCRETE = 3  # the sets of fewer are all tried
_DEPTH = 0.5
_OFFSETS = 0.5 ** np.arange(17, -1, -1)
_ONE_SIDED = 0.55
_NUMBERS_AT_ONCE = 1 << 21


class Region(NamedTuple):
    """`u` is its nearest point, and `deeper` a failure within it. `branch` is -1 unless only that mode fails."""

    u: Floats
    deeper: Floats
    events: Sets
    branch: int


class HiddenSearch:
    def __init__(self, pilot: Pilot, nearest: Floats | None, strays: Floats) -> None:
        """`nearest` is the nearest design point known, and `strays` are a few failures that none accounts for."""
        self._pilot, model = pilot, pilot.model
        self._index = _INDEX_IF_NONE if nearest is None else float(np.linalg.norm(nearest))
        self._limit = self._index**2 + _IRRELEVANT
        #: Whether every set that the graph names was searched.
        self.complete = True
        #: Whether scans, or several discrete variables, show that a function with no graph may hide more.
        self.suspects_more = False
        is_blind = model.opaque or not model.graphs_are_margins
        graphs = list(model.graphs)
        if not model.graphs_are_margins:  # each may help or harm
            graphs += [-graph for graph in graphs]
        switches, self._groups = switches_of(graphs, [model.joint.scope[name] for name in model.joint.names])
        inputs = [*model.joint.inputs, *map(str, range(model.joint.dimension, pilot.dimension))]
        self._list = events_of(switches, inputs, math.sqrt(self._limit))
        bases = [pilot.stream.normal(pilot.dimension) if nearest is None else nearest]
        if is_blind:
            self._scan(bases + list(strays.T), len(switches), pilot.part(0.5 if model.opaque else 0.05))
        else:  # only for a trough that no single term shows
            self._scan(bases, len(switches), 0)
        if model.opaque and len({event.switch for event in self._list if event.kind == "jump"}) >= _MANY_DISCRETE:
            self.suspects_more = True
        if is_blind or model.branches_to_fail > 1:  # any of them may act together
            self._groups.append(sum({1 << event.switch for event in self._list}))
        self._events = Events(self._list, inputs)

    def _scan(self, bases: list[Floats], number: int, evaluations: int) -> None:
        """Add the events that scans show, as switches from `number` on. Those seen from one base form a group."""
        pilot, opaque = self._pilot, self._pilot.model.opaque
        stepping = {np.abs(event.normal).argmax() for event in self._list if event.kind == "jump"}
        rows = np.array([row for row in range(pilot.dimension) if row not in stepping], dtype=np.intp)
        if not 0 < len(rows) * FEWEST_LEVELS <= pilot.spare():
            return
        evaluations = min(evaluations, pilot.spare() // 2)
        if opaque:
            on_diagonals = min(pilot.part(2 if pilot.is_quick else 0.5), pilot.spare() // 2)
            bases = [bases[0], *dips_on_diagonals(pilot, rows, on_diagonals), *bases[1:]]
        for k, base in enumerate(bases[: max(pilot.spare() // (2 * len(rows) * FEWEST_LEVELS), 1)]):
            group = 0
            for normal, beta, is_abrupt in dips(pilot, base, rows, evaluations if k == 0 else 0):
                twins = (e for e in self._list if np.linalg.norm(e.beta * e.normal - beta * normal) < 0.02)
                if (event := next(twins, None)) is None:
                    event = Event(normal * math.copysign(1, beta), abs(beta), "peak", number + len(self._list))
                    self._list.append(event)
                    self.suspects_more |= bool(opaque and is_abrupt)
                group |= 1 << event.switch
            self._groups.append(group)

    def regions(self) -> list[Region]:
        """Nearest first. Sets that the graph names are searched first, and the rest as far as the work allows."""
        pilot, events = self._pilot, self._events
        named, tried = self._sets()
        if not named + tried:
            return []
        sets = _padded(named + tried)
        order = np.argsort(self._promise(np.zeros((pilot.dimension, len(sets))), sets), kind="stable")
        order = order[events.squared_distances(sets[order]) < self._limit]
        # One jump of a law is no more than a far value of its variable, which the other searches meet too.
        is_due = (order < len(named)) & ((events.kinds[sets[order, 0]] != "jump") | ((sets[order] >= 0).sum(1) > 1))
        affordable = pilot.spare(pilot.cost + events.cost) // (_USUAL_ITERATIONS * (2 * pilot.dimension + 8))
        if not pilot.model.opaque:
            order = np.concatenate([order[is_due], order[~is_due][:_MOST_REGIONS]])
            self.complete = bool(is_due.sum() <= affordable)
        sets, regions = sets[order[:affordable]], []
        sets = sets[np.argsort((sets >= 0).sum(axis=1), kind="stable")]  # a batch costs as its longest set does
        batch = max(_NUMBERS_AT_ONCE // (2 * pilot.dimension * (pilot.dimension + len(self._list))), 1)
        for start in range(0, len(sets), batch):
            regions += self._searched(sets[start : start + batch])
        regions.sort(key=lambda region: float(region.u @ region.u))
        nearest = min((region.u @ region.u for region in regions if region.branch < 0), default=math.inf)
        # The nearest may be so narrow that it counts for little.
        limit = min(self._limit, nearest + 2 * _IRRELEVANT)
        return [region for region in regions if region.u @ region.u < limit]

    def _sets(self) -> tuple[list[tuple[int, ...]], list[tuple[int, ...]]]:
        """Each event and each whole group; and random parts of the groups, with and without their idle events."""
        generator, by_switch = self._pilot.stream.generator(), dict[int, list[int]]()
        for i in np.argsort(self._events.betas[:-1], kind="stable").tolist():
            by_switch.setdefault(self._list[i].switch, []).append(i)
        groups = dict.fromkeys(tuple(s for s in by_switch if bits >> s & 1) for bits in self._groups)
        options = [[by_switch[switch] for switch in group] for group in groups if len(group) > 1]
        named = [(i,) for i in range(len(self._list))] + [tuple(sorted(each[0] for each in own)) for own in options]
        tried = []
        for own in options:
            for k in range(min(_TRIES * len(own) // 2, _MOST_TRIED // len(options) + 1, 4 * _TRIES)):
                draws = generator.random((len(own), 2))
                share = (0.9, 0.7, 0.5)[k % 3]
                tried.append([each[int(y * len(each))] for each, (x, y) in zip(own, draws, strict=True) if x < share])
        tried = [generator.permutation(each)[:_LARGEST_TRIED].tolist() for each in tried if len(each) > 1]
        cost = sum(map(len, tried)) + len(tried)
        few = tried[:: math.ceil(2 * cost / max(self._pilot.spare(self._pilot.cost + self._events.cost), 1)) or 1]
        others = {tuple(sorted(each)) for each in self._pruned(few) + few if len(each) > 1}
        return self._within_reach(named), self._within_reach(sorted(others - set(named)))

    def _within_reach(self, sets: list[tuple[int, ...]]) -> list[tuple[int, ...]]:
        """A quick and generous test, since events that are alike cost less together than apart."""
        return [each for each in sets if np.sum(self._events.betas[list(each)] ** 2) < 3 * self._limit]

    def _pruned(self, sets: list[list[int]]) -> list[list[int]]:
        """Each set without the events that cost more than they bring, judged at a random point."""
        if not sets:
            return []
        padded, noise = _padded(sets), self._pilot.stream.normal(self._pilot.dimension, len(sets))
        best = self._promise(noise, padded)
        for column in range(padded.shape[1]):
            rows = np.flatnonzero(padded[:, column] >= 0)
            fewer = padded[rows]
            fewer[:, column] = -1
            promise = self._promise(noise[:, rows], fewer)
            better = promise <= best[rows]
            padded[rows[better], column], best[rows[better]] = -1, promise[better]
        return [row[row >= 0].tolist() for row in padded]

    def _promise(self, points: Floats, sets: Sets) -> Floats:
        """A guess of each set's squared distance to failure: its own, and what the margin leaves of the index."""
        pilot, events = self._pilot, self._events
        u = events.imposed(points[:, :, None], sets)[:, :, 0]
        margins = pilot.margins(np.hstack([u, np.zeros((len(u), 1))]))
        with np.errstate(all="ignore"):
            left = np.nan_to_num(np.clip(margins[:-1] / margins[-1], 0, 1e3))
        return (np.maximum(events.betas[sets], 0) ** 2).sum(axis=1) + (self._index * left) ** 2

    def _searched(self, sets: Sets) -> list[Region]:
        """The regions of the whole margin and, in a system, of the branch that each set weakens most."""
        pilot, events = self._pilot, self._events
        sets = sets[:, : (sets >= 0).sum(axis=1).max()]
        start = near_origin(pilot.dimension)
        starts = events.imposed(np.tile(start[:, :, None], (1, len(sets), 1)), sets)[:, :, 0]
        # A ramp has no effect at its foot, and a narrow band has none farther in.
        pushes = (events.normals[sets] * (events.kinds[sets] == "step")[:, :, None]).sum(axis=1).T
        ramps = pushes.any(axis=0)
        starts, sets = np.hstack([starts, (starts + _DEPTH * pushes)[:, ramps]]), np.vstack([sets, sets[ramps]])
        regions = self._held(pilot.as_one_branch, starts, sets, np.full(len(sets), -1))
        branches = pilot.branches(np.hstack([starts, start]))
        if len(branches) > 1:
            with np.errstate(all="ignore"):
                changes = np.nan_to_num((branches[:, :-1] - branches[:, -1:]) / np.abs(branches[:, -1:]))
            weakened = changes.min(axis=0) < -0.01
            regions += self._held(pilot.branches, starts[:, weakened], sets[weakened], changes.argmin(axis=0)[weakened])
        if (together := pilot.model.branches_to_fail) > 1:

            def mean_of_weakest(u: Floats) -> Floats:
                """Searches stall on the ridges where like modes cross, and this has none."""
                with np.errstate(all="ignore"):
                    parts = pilot.branches(u) / np.abs(branches[:, -1:])
                    return np.sort(parts, axis=0)[:together].mean(axis=0, keepdims=True)

            several = (sets >= 0).sum(axis=1) > 1
            regions += self._held(mean_of_weakest, starts[:, several], sets[several], np.full(several.sum(), -1))
        return regions

    def _held(self, branches: Callable[[Floats], Floats], starts: Floats, sets: Sets, branch: Sets) -> list[Region]:
        """A search from each start on its branch, while its set of events is imposed on every point."""
        if not len(sets):
            return []

        def margins(points: Floats, searches: Sets) -> Floats:
            u = self._events.imposed(points, sets[searches]).reshape(len(points), -1)
            return branches(u).reshape(-1, *points.shape[1:])[branch[searches], np.arange(len(searches))]

        failing = margins(starts[:, :, None], np.arange(len(sets)))[:, 0] <= 0
        safe = np.flatnonzero(~failing)
        points = search_each(lambda u, k: margins(u, safe[k]), starts[:, safe], iterations=_ITERATIONS, tolerance=0.02)
        pairs = [(i, starts[:, i], starts[:, i]) for i in np.flatnonzero(failing)]
        pairs += [(safe[point.branch], point.u, point.u + _DEPTH * point.normal) for point in points]
        if not pairs:
            return []
        which = np.array([i for i, _, _ in pairs])
        u = self._events.imposed(np.array([pair[1:] for pair in pairs]).transpose(2, 0, 1), sets[which])
        fails = self._pilot.margins(u[:, :, 1]) <= 0
        return [
            Region(u[:, k, 0], u[:, k, 1], sets[i][sets[i] >= 0], -1 if fails[k] else int(branch[i]))
            for k, i in enumerate(which)
            if fails[k] or branch[i] >= 0
        ]

    def mode_points(self, regions: Sequence[Region]) -> list[DesignPoint]:
        """A point well within each region in which one mode fails, unless some of its events are enough for that."""
        points, seen = [], list[tuple[int, set[int]]]()
        for u, _, events, branch in regions:
            if branch >= 0 and u.any() and not any(k == branch and fewer <= set(events) for k, fewer in seen):
                seen.append((branch, set(events)))
                within = u + _DEPTH * (self._events.kinds[events] != "peak") @ self._events.normals[events]
                points.append(DesignPoint(within, within / np.linalg.norm(within), branch, converged=False))
        return points

    def components(self, regions: Sequence[Region]) -> list[Proposal]:
        """Laws that cover the distinct regions: as narrow as each is across its events, and ever wider."""
        pilot, components = self._pilot, list[Proposal]()
        all_sets = self._all_sets([region for region in regions if len(region.events) > 1])
        left, seen = pilot.spare() // 2, np.empty((0, pilot.dimension))
        for region in regions:
            if len(seen) >= _MOST_REGIONS or (left := left - 2 * len(_OFFSETS) * len(region.events)) < 0:
                break
            if np.abs(seen - region.u).max(axis=1).min(initial=1) > 0.02:
                seen = np.vstack([seen, region.u])
                own = self._shaped(region)
                # Weighting is slow with many bands, and the jumps are as narrow as the last.
                components += own[:-1] if all_sets and len(seen) > _MANY_SETS and len(own) > 1 else own
        return components + [replace(each, shares=np.array([len(components) + 1.0])) for each in all_sets]

    def _all_sets(self, regions: Sequence[Region]) -> list[Proposal]:
        """Where many sets of events fail, more may than were tried. Jumps to their events reach those too."""
        if len({region.events.tobytes() for region in regions}) < _MANY_SETS:
            return []
        u = np.array([region.u for region in regions])
        squares = (u * u).sum(axis=1)
        weights = np.exp((squares.min() - squares) / 4)  # tempered, so that no event is lost to chance
        weights /= weights.sum()
        chances = np.zeros(len(self._list))
        for region, weight in zip(regions, weights, strict=True):
            chances[region.events] += weight
        used: list[int] = []
        for i in np.argsort(-chances)[: np.count_nonzero(chances)]:
            if orthonormal(self._events.normals[[*used, i]]) is not None:
                used.append(i)
        directions = orthonormal(self._events.normals[used])
        assert directions is not None
        mean, chances = weights @ u, np.minimum((chances[used] + chances[used].mean()) / 2, 0.9)
        jumps = Jumps(directions, self._events.betas[used] + _DEPTH, chances, _ONE_SIDED)
        return [Proposal.single(mean - directions @ mean @ directions, jumps)]

    def _shaped(self, region: Region) -> list[Proposal]:
        normals = self._events.normals_at(region.u, region.events)
        across = self._events.normals_at(region.deeper, region.events)
        probes = region.deeper[:, None, None] + across.T[:, :, None] * np.concatenate([-_OFFSETS, _OFFSETS])
        failed = self._pilot.margins(probes.reshape(len(region.u), -1)).reshape(len(normals), 2, -1) <= 0
        back, ahead = (np.cumprod(failed, axis=2) * _OFFSETS).max(axis=2).T
        ends = back + ahead < 1.25
        shifts = (np.sign((normals * across).sum(axis=1)) * (ahead - back) / 2)[ends]
        mean = region.u + np.linalg.lstsq(normals[ends], shifts, rcond=0.1)[0] if ends.any() else region.u
        components, widths = [Proposal.single(mean)], np.clip(0.8 * (back + ahead), _OFFSETS[0], _ONE_SIDED)[ends]
        while ends.any():
            components.append(Proposal.single(mean, Band.of(normals[ends], widths)))
            if widths.min() > _ONE_SIDED / 4:
                break
            widths = np.minimum(4 * widths, _ONE_SIDED)
        return components


def _padded(sets: Sequence[Sequence[int]]) -> Sets:
    padded = np.full((len(sets), max(map(len, sets))), -1)
    for row, each in zip(padded, sets, strict=True):
        row[: len(each)] = each
    return padded
