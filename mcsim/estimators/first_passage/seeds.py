"""First modes, from the likeliest failing points of the margin at one instant. A pilot then corrects them."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcsim.arrays import Flags, Floats
from mcsim.estimators.first_passage.instant import ANCHOR, FRACTION, LABEL, LAP, Instant
from mcsim.estimators.first_passage.proposal import NO_ANCHOR, LifeComponent, NarrowRow
from mcsim.estimators.first_passage.records import along_records
from mcsim.estimators.first_passage.regimes import END, RegimeSearch
from mcsim.estimators.first_passage.tilts import SourceTilt
from mcsim.processes import History
from mcsim.stream import Stream
from mcsim_kernels.histories import layout

_MOST_MODES = 48
# In energy above the best: points that get a mode, and those whose loss would matter.
_RELEVANT, _MATTERS = 11.5, 5.0
_FIRST_PUSH, _FLOOR, _SPILL = 3.0, 0.1, 0.5
#: A way to fail is narrow if fewer of its mode's instants than this fail near its point.
NARROW = 0.02
_DRAWS, _MORE_DRAWS = 1024, 1 << 16
#: Fewer hits than this are too few to count.
NARROWEST = 3 / _MORE_DRAWS
_RISES = np.linspace(-3, 3, 25)
_OFFSETS, _NARROW_RANGE = np.geomspace(1e-9, 1, 241), 0.3


class Seed(NamedTuple):
    mode: LifeComponent
    #: A rough probability of the way to fail that the mode is for; zero if it only looks for one.
    chance: float = 0.0
    #: The share of the mode's lives that should fail in that way.
    hits: float = 1.0
    #: The mean square weight that it owes to brief points of records.
    unevenness: float = 0.0


class _Way(NamedTuple):
    point: Floats
    energy: float
    density: Floats
    hits: float
    band: NarrowRow | None = None


class Seeds:
    def __init__(self, instant: Instant, stream: Stream, out_of_time: Callable[[], bool]) -> None:
        self._instant, self._stream = instant, stream
        search = RegimeSearch(instant, stream, out_of_time)
        self._ways, best, left_out = self._distinct(search.failing_points())
        #: False if a way to fail that could matter had to be left out.
        self.complete = not min(search.left_out, left_out) < best + _MATTERS

    @property
    def likeliest(self) -> tuple[Floats, float]:
        """u and a rough probability for the likeliest way to fail; the origin and 1 if there is none."""
        if not self._ways:
            return np.zeros(self._instant.history.joint.dimension), 1.0
        way = max(self._ways, key=_chance)
        return self._instant.u(way.point[:, None])[:, 0], _chance(way)

    def seeds(self, tilts: dict[int, SourceTilt], scores: Floats) -> list[Seed]:
        instant = self._instant
        seeds = []
        for way in self._ways:
            density, unevenness = along_records(instant, way.point, way.density)
            mode = self._mode(way._replace(density=density), tilts, scores)
            seeds.append(Seed(mode, _chance(way), way.hits, unevenness))
        # A narrow range may have skirts, whose mode is left as it is.
        for mode in [seed.mode for seed in seeds]:
            if mode.band is not None:
                wider = mode.band._replace(spread=min(8 * mode.band.spread, 1.0))
                seeds.append(Seed(dataclasses.replace(mode, band=wider), hits=NARROW / 2))
        # An instant shows pulses and traffic only roughly, so the pilot also climbs along any that seem harmless.
        points = np.reshape([way.point for way in self._ways], (-1, instant.size + 5)).T
        pushed = (np.abs(instant.normals(points)) > 1) | (instant.counts(points) > 0)
        even = self._even(np.zeros((instant.size + 5, instant.timeline.labels)))
        for j in (j for j in tilts if not pushed[j].any()):
            for sign in (1, -1) if j in instant.drawn else (1,):
                point = np.zeros(instant.size + 5)
                point[ANCHOR] = j if j in instant.pulses else NO_ANCHOR
                if j in instant.drawn:
                    point[len(instant.variables) + instant.drawn.index(j)] = sign * _FIRST_PUSH
                seeds.append(Seed(self._mode(_Way(point, math.inf, even, 1.0), tilts, scores)))
        return seeds

    def _distinct(self, points: Floats) -> tuple[list[_Way], float, float]:
        """The ways that need a mode each; the least energy of a broad one; and that of the points left out.

        A mode reaches a point at a distance d with about the chance exp(-d^2 / 2), and serves it too unless that is
        much less than the point's share of pf.
        """
        instant = self._instant
        energy, places = instant.energy(points), np.vstack(instant.rarity(points)[:2])
        sides = instant(points).conditions > 0
        ways: list[_Way] = []
        best, waiting = math.inf, np.argsort(energy)
        while len(waiting) and len(ways) < _MOST_MODES and energy[head := waiting[0]] < best + _RELEVANT:
            squares = ((places[:, waiting] - places[:, head, None]) ** 2).sum(axis=0)
            served = squares / 2 < 1.2 + 1.25 * (energy[waiting] - energy[head])
            served &= points[ANCHOR, waiting] == points[ANCHOR, head]
            way = self._way(points[:, waiting[served]], energy[head])
            if way.hits < NARROW or way.band is not None:
                # It is far less likely than its energy says, so it stands for its own regime alone.
                served &= (sides[:, waiting] == sides[:, head, None]).all(axis=0)
                if way.band is not None:
                    served &= self._within(way.band, points[:, waiting]) | (waiting == head)
            else:
                best = min(best, energy[head])
            ways.append(way)
            waiting = waiting[~served]
        return ways, best, energy[waiting].min(initial=math.inf)

    def _way(self, points: Floats, energy: float) -> _Way:
        """For the first point, with a density of the target that serves the others too."""
        point, density = points[:, 0], self._density(points)
        if (hits := len(self._hits(point, density, None, _DRAWS).T) / _DRAWS) >= 5 * NARROW:
            return _Way(point, energy, density, hits)
        wide, failing = self._refitted(_Way(point, energy, density, hits), _MORE_DRAWS)
        band = self._band(point)
        if band is None or np.count_nonzero(~self._within(band, failing)) > 2 + 0.15 * failing.shape[1]:
            return wide
        banded = self._refitted(_Way(point, energy, density, hits, band), 4 * _DRAWS)[0]
        return banded if banded.hits > 2 * max(wide.hits, NARROW) else wide

    def _refitted(self, way: _Way, count: int) -> tuple[_Way, Floats]:
        """The way with its phases weighted by how often they fail all about its point, and the points that fail."""
        failing = self._hits(way.point, way.density, way.band, count)
        if not failing.size:
            return way._replace(hits=1 / count), failing
        labels, shares = failing[LABEL].astype(int), way.density.sum(axis=1)
        factors = 0.25 + 0.75 * np.bincount(labels, minlength=len(shares)) / len(labels) / shares
        return way._replace(density=way.density * factors[:, None], hits=factors[labels].sum() / count), failing

    def _within(self, band: NarrowRow, points: Floats) -> Flags:
        u = self._instant.u(points)
        return np.asarray(np.abs(u[band.row] - band.centres(self._instant.timeline, u)) < 2.5 * band.spread)

    def _even(self, points: Floats) -> Floats:
        """For a point in each phase: a density that is even in time, but leaves no phase out."""
        timeline, labels = self._instant.timeline, np.arange(points.shape[1])
        lengths = np.nan_to_num(timeline.place(self._instant.u(points), labels, points[LAP], points[FRACTION])[1])
        shares = lengths / (lengths.sum() + 1e-300) + 1 / len(labels)
        return np.outer(shares / shares.sum(), np.diff(timeline.fractions))

    def _density(self, points: Floats) -> Floats:
        """By how much the loads must rise for failure in each bin, tempered to leave no time out."""
        instant, timeline = self._instant, self._instant.timeline
        if timeline.labels * timeline.bins == 1:
            return np.ones((1, 1))
        # Each phase is seen from its own best point, if it has one.
        own = points[:, [(points[LABEL] == label).argmax() for label in range(timeline.labels)]]
        loads = slice(len(instant.variables), instant.first_gate)
        within = np.array([END, 0.35, 0.65, 1 - END])
        radii = 1 + np.multiply.outer(1 / np.fmax(np.linalg.norm(own[loads], axis=0), 1), _RISES)
        density = np.empty((timeline.labels, timeline.bins))
        for label, point in enumerate(own.T):
            probes = np.empty((len(point), timeline.bins, len(within), radii.shape[1]))
            probes[:] = point[:, None, None, None]
            probes[loads] *= np.maximum(radii[label], 0)
            fractions = timeline.fractions[:-1, None] + np.outer(np.diff(timeline.fractions), within)
            probes[LABEL], probes[LAP] = label, within[:, None]
            probes[FRACTION] = np.clip(fractions, END, 1 - END)[..., None]
            of_life, of_instant, chances = instant.rarity(probes[:, 0, 0])
            tempered = np.exp(-0.4 * ((of_life**2).sum(axis=0) + (of_instant**2).sum(axis=0)))
            tempered *= np.exp(-0.5 * _RISES**2)  # what is far from the point is for another mode
            reached = (tempered * (instant(probes).margin <= 0)).max(axis=-1).mean(axis=-1)
            if point[LABEL] == label:  # its failure may be too brief for the probes
                own_bin = np.searchsorted(timeline.fractions[1:-1], point[FRACTION])
                reached[own_bin] = max(reached[own_bin], tempered[len(_RISES) // 2] / len(within))
            first_chance = instant.unanchored(point) / timeline.bins
            density[label] = np.nan_to_num(reached * (chances[0] * np.diff(timeline.fractions) + first_chance))
        if not density.any():
            return self._even(own)
        if timeline.random:  # a brief effect lies in other bins where its phase is longer or shorter
            bins = np.arange(timeline.bins)
            density = density @ _SPILL ** np.abs(bins[:, None] - bins)
        return _FLOOR * self._even(own) + (1 - _FLOOR) * density / density.sum()

    def _hits(self, point: Floats, density: Floats, band: NarrowRow | None, count: int) -> Floats:
        """Of so many instants, drawn as the mode would, those that fail and are about as likely as the point."""
        instant, stream, free = self._instant, self._stream, self._instant.first_gate
        steps, points = stream.normal(free, count), np.repeat(point[:, None], count, axis=1)
        points[:free] += steps
        if band is not None:
            k = instant.variables.index(band.row)
            points[k] = band.centres(instant.timeline, instant.u(points)) + band.spread * steps[k]
            steps[k] = points[k] - point[k]
        cells = np.searchsorted(np.cumsum(density)[:-1], stream.uniform(count))
        points[LABEL], bins = np.divmod(cells, density.shape[1])
        fractions = instant.timeline.fractions
        points[LAP], within = stream.uniform(2, count)
        points[FRACTION] = fractions[bins] + within * np.diff(fractions)[bins]
        near = point[:free] @ steps <= np.linalg.norm(point[:free])
        return points[:, near & (instant(points).margin <= 0)]

    def _band(self, point: Floats) -> NarrowRow | None:
        """For the variable that must lie in the narrowest range, if one must."""
        instant, timeline = self._instant, self._instant.timeline
        ranges = [self._failing_range(point, k) for k in range(len(instant.variables))]
        if min(map(sum, ranges), default=1) > _NARROW_RANGE:
            return None
        k = int(np.sum(ranges, axis=1).argmin())
        (below, above), row, u = ranges[k], instant.variables[k], instant.u(point[:, None])[:, 0]
        u[row] += (above - below) / 2
        band, gaps = NarrowRow(row, u[row], 0.75 * (above + below)), timeline.gaps(u)
        u[row] += band.spread
        # If the variable moves a special time, the range is where that meets another one.
        changes = np.abs(timeline.gaps(u) - gaps)
        moved = changes > 1e-6 * np.nanmax(changes)
        if not moved.any():
            return band
        if timeline.repeats:  # there may be such a range in every lap
            return None
        first, second = np.unravel_index(np.where(moved, np.abs(gaps), np.inf).argmin(), gaps.shape)
        return band._replace(meeting=(int(first), int(second), float(gaps[first, second])))

    def _failing_range(self, point: Floats, coordinate: int) -> Floats:
        """How far the coordinate can fall, and how far it can rise, before failure ends; 1 at most.

        The point only just fails, so it is also tried a little deeper: by its loads, and by all but this coordinate.
        """
        instant = self._instant
        points = np.empty((len(point), 3, 2, len(_OFFSETS)))
        points[:] = point[:, None, None, None]
        for k, first in enumerate((len(instant.variables), 0)):
            rows = [row for row in range(first, instant.first_gate) if row != coordinate]
            points[rows, k] *= 1 + 0.7 / max(float(np.linalg.norm(point[rows])), 1.0)
        points[coordinate] += np.outer([-1, 1], _OFFSETS)
        safe = instant(points).margin > 0
        return np.where(safe.any(axis=-1), _OFFSETS[safe.argmax(axis=-1)], 1.0).max(axis=0)

    def _mode(self, way: _Way, tilts: dict[int, SourceTilt], scores: Floats) -> LifeComponent:
        instant, history, anchor = self._instant, self._instant.history, int(way.point[ANCHOR])
        point = way.point[:, None]
        shift, z, counts = instant.u(point)[:, 0], instant.normals(point)[:, 0], instant.counts(point)[:, 0]
        pushes = np.column_stack([z * pushable(history, anchor), np.zeros(len(z))])
        lives, valid = history.lives_and_validity(shift[:, None])
        for j, tilt in tilts.items() if valid[0] else ():
            if counts[j] or j not in instant.pulses:
                means = tilt.features(scores[j], z[j], counts[j], lives[0])
                pushes[j] = tilt.fit(scores[j], means, j == anchor, shift, lives[0])
        return LifeComponent(shift, pushes, anchor, way.density, bool(counts[instant.flips].any()), way.band)


def _chance(way: _Way) -> float:
    return math.exp(-way.energy) * way.hits * (1.0 if way.band is None else way.band.spread) / 4


def pushable(history: History, anchor: int) -> Floats:
    """1 for each source whose score is a normal number at the target, else 0."""
    kinds = enumerate(source.kind for source in history.sources.values())
    return np.array(
        [j == anchor if kind == layout.SPIKES else kind not in (layout.SHOTS, layout.RECORD) for j, kind in kinds],
        dtype=float,
    )
