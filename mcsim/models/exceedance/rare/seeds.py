"""First modes, from the design points of the margin at one instant. A pilot then corrects them."""

from __future__ import annotations

import itertools

import numpy as np

from mcsim.arrays import Floats
from mcsim.design_points import search
from mcsim.expressions.branches import branches_of
from mcsim.expressions.graph import as_expr, inputs_of, substitute, symbol
from mcsim.expressions.program import Program
from mcsim.models.exceedance.instants import normal_of, value_of_draw
from mcsim.models.exceedance.rare.proposal import NO_ANCHOR, Mode
from mcsim.models.exceedance.rare.tilts import PulseTilt, Tilt, TrafficTilt
from mcsim.models.processes import History, Record
from mcsim.models.processes.base import DRAW, TIME
from mcsim.stream import Stream
from mcsim_kernels.histories import layout

_MOST_MODES, _MOST_BRANCHES, _MOST_TIMES, _MOST_ANCHORS = 48, 32, 5, 24
_CLOUD, _CLOUD_STARTS = 2048, 8
# Design points are one region above this cosine, and matter if beta^2 is within this of the best.
_ALIKE, _RELEVANT = 0.93, 16.0
_FARTHEST, _FIRST_PUSH = 10.0, 3.0


class _Instant:
    """The margin's branches at a fraction of the life, as functions of u and of a normal number for each source.

    Of the pulse processes, those that are `present` have one pulse under way, and the others none.
    """

    def __init__(self, seeds: Seeds, present: frozenset[int]) -> None:
        history, self._seeds, values = seeds.history, seeds, {}
        for j, (name, source) in enumerate(history.sources.items()):
            if source.kind == layout.RECORD or isinstance(seeds.tilts.get(j), TrafficTilt):
                values[name] = normal_of(name)
            elif source.kind in (layout.SPIKES, layout.SHOTS) and j not in present:
                values[name] = as_expr(0.0)
            else:
                values[name] = value_of_draw(history, name, normal_of(name))
        margins = [substitute(each, values) for each in branches_of([history.graph])[:_MOST_BRANCHES]]
        margins = [
            substitute(each, {TIME: symbol(DRAW) * history.duration})
            for each in [*margins, substitute(history.graph, values)]
        ]
        inputs = [*history.joint.inputs, *(normal_of(name).value for name in history.sources)]
        self._program, self.branches = Program(margins, [*inputs, DRAW]), len(margins) - 1
        self.used = np.array([each in inputs_of(*margins) for each in inputs], dtype=bool)
        self.used[history.joint.dimension :] &= np.array(
            [each.kind != layout.RECORD for each in history.sources.values()], dtype=bool
        )

    def __call__(self, points: Floats, fractions: Floats | float) -> Floats:
        """A row a branch, and last the margin itself."""
        seeds, history = self._seeds, self._seeds.history
        inputs = np.zeros((len(self.used) + 1, points.shape[1]))
        inputs[:-1][self.used], inputs[-1] = points, fractions
        for j, process in enumerate(history.processes.values()):
            row = inputs[history.joint.dimension + j]
            if isinstance(process, Record):
                times, period = seeds.clocks[j]
                row[:] = np.interp(inputs[-1] * seeds.life[layout.DURATION] % period, times, process.values)
            elif j in seeds.traffic:
                row[:] = np.interp(row, *seeds.traffic[j])
        return self._program(inputs)


class Seeds:
    def __init__(self, history: History, tilts: dict[int, Tilt], scores: Floats, bins: int, stream: Stream) -> None:
        self.history, self.tilts, self._scores, self._stream = history, tilts, scores, stream
        self._fractions = (np.arange(4 * bins) + 0.5) / (4 * bins) if bins > 1 else np.array([0.5])
        #: False if a way to fail had to be left out.
        self.complete = len(tilts) == sum(source.kind == layout.SHOTS for source in history.sources.values())
        self.life = history.lives(np.zeros((history.joint.dimension, 1)))[0]
        self.traffic = {
            j: tilt.values(scores[j], self.life) for j, tilt in tilts.items() if isinstance(tilt, TrafficTilt)
        }
        processes = enumerate(history.processes.values())
        self.clocks = {j: each.clock(history.joint.scope) for j, each in processes if isinstance(each, Record)}

    def modes(self) -> list[Mode]:
        """The best few for each anchor and each set of pulses, in turns until there are enough."""
        groups = [self._modes_of(anchor, present) for anchor, present in self._situations()]
        modes = [mode for turn in itertools.zip_longest(*groups) for mode in turn if mode is not None]
        self.complete &= len(modes) <= _MOST_MODES and len(branches_of([self.history.graph])) <= _MOST_BRANCHES
        return modes[:_MOST_MODES]

    def _situations(self) -> list[tuple[int, frozenset[int]]]:
        """A failure begins at an arrival or at some other time, with few or all of the pulse processes on."""
        kinds = [source.kind for source in self.history.sources.values()]
        rates = [self.life[self.history.places[name][0]] for name in self.history.sources]
        pulses = frozenset(j for j, tilt in self.tilts.items() if isinstance(tilt, PulseTilt) and rates[j] > 0)
        arriving = [j for j, kind in enumerate(kinds) if kind in (layout.RENEWAL, layout.SPIKES) and rates[j] > 0]
        situations = []
        self.complete &= len(arriving) + len(pulses) <= _MOST_ANCHORS
        for anchor in [NO_ANCHOR, *[*arriving, *pulses][:_MOST_ANCHORS]]:
            own = frozenset([anchor]) if anchor != NO_ANCHOR and kinds[anchor] != layout.RENEWAL else frozenset()
            others = [frozenset([j]) for j in pulses] if len(pulses) <= 3 else []
            situations += [(anchor, each) for each in dict.fromkeys(own | more for more in (set(), *others, pulses))]
        return situations

    def _modes_of(self, anchor: int, present: frozenset[int]) -> list[Mode]:
        instant = _Instant(self, present)
        points = self._design_points(instant) if instant.used.any() else []
        modes = [self._mode(instant, point, anchor, present, self._density(instant, point)) for point in points]
        # One pulse may not be enough, and then there is no design point: the pilot has to climb to more.
        if not modes and (present or instant.used.any()):
            even = np.ones(max(len(self._fractions) // 4, 1))
            modes = [self._mode(instant, point, anchor, present, even) for point in self._downhill(instant)]
        return modes

    def _downhill(self, instant: _Instant) -> list[Floats]:
        """A push each way along the direction in which the margin's low values lie."""
        cloud = 2 * self._stream.normal(int(instant.used.sum()), _CLOUD)
        margins = instant(cloud, self._stream.uniform(_CLOUD))[-1]
        low = cloud[:, margins < np.nanquantile(margins, 0.1)] if np.isfinite(margins).any() else cloud[:, :0]
        if not low.size:
            return [np.zeros(len(cloud))]
        axis = np.linalg.eigh(low @ low.T)[1][:, -1]
        return [_FIRST_PUSH * sign * axis for sign in (1, -1) if np.mean(sign * axis @ low > 0) > 0.1]

    def _design_points(self, instant: _Instant) -> list[Floats]:
        size, stream = int(instant.used.sum()), self._stream
        cloud = stream.normal(size, _CLOUD)
        cloud *= _FARTHEST * stream.uniform(_CLOUD) / np.linalg.norm(cloud, axis=0)
        found: list[Floats] = []
        for fraction in self._worst_times(instant, cloud[:, :32]):
            failing = _distinct(list(cloud.T[instant(cloud, fraction)[-1] <= 0]))[: 2 * _CLOUD_STARTS]
            starts = np.column_stack([0.01 * np.cos(np.arange(size)), *(cloud[:, :_CLOUD_STARTS].T / 2), *failing])
            branch = np.repeat(np.arange(instant.branches), starts.shape[1])
            starts = np.tile(starts, instant.branches)
            points = search(lambda u, at=fraction: instant(u, at), starts, branch, iterations=15, tolerance=1e-2)  # type: ignore[misc]
            near = [point.u * (point.beta > 0) for point in points if point.beta < _FARTHEST]
            near = [u for u in near if instant(1.1 * u[:, None], fraction)[-1, 0] <= 0]
            found += near or failing
        found = _distinct(found)
        # A farther point may have a chance at every instant, and the nearest only one in a life.
        allowed = _RELEVANT + 2 * np.log(self.history.points)
        return [point for point in found if point @ point < found[0] @ found[0] + allowed]

    def _worst_times(self, instant: _Instant, cloud: Floats) -> Floats:
        """The times at which some branch is least for some of the points, the commonest first."""
        times = len(self._fractions)
        margins = instant(np.repeat(cloud, times, axis=1), np.tile(self._fractions, cloud.shape[1]))
        votes = np.bincount(np.nan_to_num(margins, nan=np.inf).reshape(-1, times).argmin(axis=1))
        best = np.argsort(-votes)[:_MOST_TIMES]
        return self._fractions[best[votes[best] > 0]]

    def _density(self, instant: _Instant, point: Floats) -> Floats:
        """By how far along the point's direction failure lies at each time, tempered to leave no time out."""
        times, length = len(self._fractions), max(float(np.linalg.norm(point)), 1e-9)
        if times == 1:
            return np.ones(1)
        radii = np.linspace(0, length + 3, 49)
        rays = np.repeat(np.outer(point / length, radii), times, axis=1)
        fails = instant(rays, np.tile(self._fractions, len(radii)))[-1].reshape(len(radii), times) <= 0
        chance = np.where(fails.any(axis=0), np.exp(-0.4 * radii[fails.argmax(axis=0)] ** 2), 0.0) + 1e-300
        density = chance.reshape(-1, 4).mean(axis=1)
        return 0.1 + 0.9 * density / density.mean()

    def _mode(self, instant: _Instant, point: Floats, anchor: int, present: frozenset[int], density: Floats) -> Mode:
        full = np.zeros(len(instant.used))
        full[instant.used] = point
        shift, z = np.split(full, [self.history.joint.dimension])
        pushes = np.column_stack([z * pushable(self.history, anchor), np.zeros(len(z))])
        for j, tilt in self.tilts.items():
            if j in present or j in self.traffic:
                means = tilt.features(self._scores[j], z[j], j in present, self.life)
                pushes[j] = tilt.fit(self._scores[j], means, j == anchor, 0 * shift, self.life)
        return Mode(shift, pushes, anchor, density)


def pushable(history: History, anchor: int) -> Floats:
    """1 for each source whose score is a normal number at the target, else 0."""
    kinds = enumerate(source.kind for source in history.sources.values())
    return np.array(
        [j == anchor if kind == layout.SPIKES else kind not in (layout.SHOTS, layout.RECORD) for j, kind in kinds],
        dtype=float,
    )


def _distinct(points: list[Floats]) -> list[Floats]:
    """The nearest point in each direction, nearest first."""
    kept: list[Floats] = []
    for point in sorted(points, key=lambda each: float(each @ each))[:256]:
        if all(point @ other < _ALIKE * np.sqrt((point @ point) * (other @ other)) for other in kept):
            kept.append(point)
    return kept
