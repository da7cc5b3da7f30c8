"""The mixture that lives are drawn from, and their weights.

A life picks a mode, then a target time from that mode's density. Its variables are shifted, and its processes are
pushed at the target. Its weight compares the true law with the whole mixture, over all modes and all targets, so the
estimate is unbiased whatever the modes are; they decide only its variance.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcsim.arrays import Floats
from mcsim.estimators.first_passage.tilts import SourceTilt
from mcsim.models.exceedance.timeline import Phases, Timeline
from mcsim.processes import History
from mcsim.stream import Stream
from mcsim.turns import turns
from mcsim_kernels.histories import aiming, layout
from mcsim_kernels.histories.search import FINDINGS
from mcsim_kernels.histories.weighing import weigh_lives

NO_ANCHOR = -1
_PHASES_AT_ONCE = 1 << 18


class NarrowRow(NamedTuple):
    """A narrow normal law for one row of u, in place of the shifted one."""

    row: int
    centre: float
    spread: float
    #: Two special times and the gap between them, if the centre moves with the other rows so as to keep that gap.
    meeting: tuple[int, int, float] | None = None

    def centres(self, timeline: Timeline, u: Floats) -> Floats:
        return np.full(u.shape[1], self.centre) if self.meeting is None else timeline.meet(u, self.row, *self.meeting)


@dataclass(frozen=True, eq=False)
class LifeComponent:
    """One way to fail."""

    #: The mean of u.
    shift: Floats
    #: A row a source: the coefficients of its score and of its crowd.
    pushes: Floats
    #: The source that gets an arrival at the target.
    anchor: int
    #: The chance that the target lies in each bin of the phases with each label, a row a label.
    density: Floats
    #: Whether signs that seldom flip are made to flip about once a life.
    flips: bool = False
    band: NarrowRow | None = None

    @property
    def aims(self) -> bool:
        return self.anchor != NO_ANCHOR or bool(self.pushes.any())


class Batch(NamedTuple):
    """Lives, along the last axis of each array but `found`."""

    u: Floats
    modes: np.ndarray
    #: As the search fills it; NaN for a life whose parameters are out of range.
    found: Floats
    #: The label and the bin of the target, as an index into a flattened density.
    cells: np.ndarray
    weights: Floats
    #: A row a mode: the chance that the life came from it.
    origins: Floats
    #: By mode, source and coefficient: the feature's mean at the target, had the life come from that mode.
    features: Floats


@dataclass(frozen=True, eq=False)
class LifeProposal:
    history: History
    timeline: Timeline
    tilts: dict[int, SourceTilt]
    #: A row a source, for those with a tilt.
    scores: Floats
    modes: Sequence[LifeComponent]
    shares: Floats

    @property
    def cost(self) -> float:
        """Nominal nanoseconds a life."""
        aiming_modes = sum(mode.aims for mode in self.modes)
        cells = self.timeline.most_phases * self.timeline.bins
        weighing = 3 * aiming_modes * (self.history.points + cells) + 60 * (self.timeline.most_phases - 1)
        return 1000 + 4000 * len(self.tilts) + 1.5 * self.history.cost + weighing

    @property
    def block(self) -> int:
        """How many lives to draw at a time."""
        return min(self.history.block, max(_PHASES_AT_ONCE // self.timeline.most_phases, 1))

    def draw(self, stream: Stream, count: int, *, learning: bool = False) -> Batch:
        history, sources = self.history, len(self.history.sources)
        modes = np.searchsorted(np.cumsum(self.shares)[:-1], stream.uniform(count))
        u, logs = self._variables(stream, modes)
        lives, valid = history.lives_and_validity(u)
        found, cells = np.full((count, FINDINGS), np.nan), np.zeros(count, dtype=int)
        sums = np.ones((count, len(self.modes), 1 + 2 * sources * learning))
        if valid.any():
            walked = self._walk(stream, modes[valid], u[:, valid], lives[valid], sums[valid])
            found[valid], cells[valid], sums[valid] = walked
        with np.errstate(over="ignore"):
            parts = np.fmin(self.shares[:, None] * sums[:, :, 0].T * np.exp(logs), 1e300)
        total = parts.sum(axis=0) + 1e-300
        features = (sums[:, :, 1:] / (sums[:, :, :1] + 1e-300)).transpose(1, 2, 0)
        features = features.reshape(len(self.modes), sources * learning, 2, count)
        return Batch(u, modes, found, cells, 1 / total, parts / total, features)

    def _variables(self, stream: Stream, modes: np.ndarray) -> tuple[Floats, Floats]:
        """u, and a row a mode: the logarithm of its density of u over the true one."""
        shifts, normals = (
            np.array([mode.shift for mode in self.modes]),
            stream.normal(self.history.joint.dimension, len(modes)),
        )
        bands = {k: mode.band for k, mode in enumerate(self.modes) if mode.band is not None}
        for k, band in bands.items():
            shifts[k, band.row] = 0
        u = normals + shifts[modes].T
        for k, band in bands.items():
            own = modes == k
            u[band.row, own] = band.centres(self.timeline, u[:, own]) + band.spread * normals[band.row, own]
        logs = shifts @ u - 0.5 * (shifts**2).sum(axis=1, keepdims=True)
        for k, band in bands.items():
            within = (u[band.row] - band.centres(self.timeline, u)) / band.spread
            logs[k] += 0.5 * (u[band.row] ** 2 - within**2) - np.log(band.spread)
        return u, logs

    def _walk(
        self, stream: Stream, modes: np.ndarray, u: Floats, lives: Floats, sums: Floats
    ) -> tuple[Floats, np.ndarray, Floats]:
        """The search's findings, the targets' cells, and `sums` filled in."""
        aiming_modes = [k for k, mode in enumerate(self.modes) if mode.aims]
        chosen, phases = [self.modes[k] for k in aiming_modes], self.timeline.phases(u)
        coefficients = np.array([self._coefficients(mode) for mode in chosen]).reshape(
            len(chosen), self.modes[0].pushes.size
        )
        offsets = np.empty((len(lives), len(chosen)))
        for k, mode in enumerate(chosen):
            offsets[:, k] = self._offsets(mode, u, lives) - np.log(_phase_chances(mode, phases).sum(axis=1))
        targets, cells = self._targets(stream, modes, phases)
        aimed, extra = self._aim(stream, modes, u, lives, targets)
        flipping_modes = np.array([mode.flips for mode in self.modes])
        flips = {j: self._flip_chances(j, lives) for j in flipping(self.history) if flipping_modes.any()}
        for column, usual, raised in flips.values():
            aimed[:, column] = np.where(flipping_modes[modes], raised, usual)
        walker = self.history.walker(stream)._replace(life=np.zeros(aimed.shape[1]), extra=extra)
        walker.status[layout.AIMED] = lives.shape[1]
        found, own = np.empty((len(lives), FINDINGS)), np.zeros((len(lives), len(chosen), sums.shape[2]))
        anchors = np.array([mode.anchor for mode in chosen], dtype=np.int64)
        densities = np.array([mode.density for mode in chosen]).reshape(len(chosen), self.modes[0].density.size)
        course = (*map(np.ascontiguousarray, phases), self.timeline.fractions.copy())
        work = np.empty((3, phases.labels.shape[1] * self.timeline.bins + 1))
        draws = np.empty((len(self.history.sources), 2, len(lives)))
        laws = (coefficients, anchors, densities)
        for turn in turns(len(lives), self.cost / self.history.points):
            weigh_lives(walker, aimed, laws, course, work, offsets, found, own, draws, turn)
        sums[:, aiming_modes] = own
        for j, (_, usual, raised) in flips.items():
            flipped, kept, differ = draws[j, 0], draws[j, 1] - draws[j, 0], raised > usual
            ratios = np.ones(len(lives))
            ratios[differ] = (raised[differ] / usual[differ]) ** flipped[differ]
            ratios[differ] *= ((1 - raised[differ]) / (1 - usual[differ])) ** kept[differ]
            sums[:, flipping_modes] *= ratios[:, None, None]
        return found, cells, sums

    def _flip_chances(self, j: int, lives: Floats) -> tuple[int, Floats, Floats]:
        """The column of a life that holds the chance of a flip, that chance, and the raised one."""
        column = self.history.places[list(self.history.sources)[j]][0] + 1
        usual, once = lives[:, column], np.minimum(lives[:, column - 1] / lives[:, layout.DURATION], 0.5)
        return column, usual, np.where(usual > 0, np.maximum(usual, once), 0.0)

    def _targets(self, stream: Stream, modes: np.ndarray, phases: Phases) -> tuple[Floats, np.ndarray]:
        """Each life's target, and its cell."""
        fractions, (for_phase, for_bin) = self.timeline.fractions, stream.uniform(2, len(modes))
        phase, within = np.empty(len(modes), dtype=int), np.empty(len(modes))
        for k in np.unique(modes):
            mode, own = self.modes[k], np.flatnonzero(modes == k)
            chances = np.cumsum(_phase_chances(mode, Phases._make(each[own] for each in phases)), axis=1)
            phase[own] = (chances < for_phase[own, None] * chances[:, -1:]).sum(axis=1)
            # One interpolation serves all labels, since each label's cumulative chances are raised by its number.
            cumulative = np.append(0.0, np.cumsum(mode.density / mode.density.sum(axis=1, keepdims=True)))
            labels = phases.labels[own, phase[own]]
            edges = np.append(0.0, np.arange(self.timeline.labels)[:, None] + fractions[1:])
            within[own] = np.clip(np.interp(labels + for_bin[own], cumulative, edges) - labels, 0, 1)
        each = np.arange(len(modes))
        start, end = phases.edges[each, phase], phases.edges[each, phase + 1]
        cells = phases.labels[each, phase] * self.timeline.bins + np.searchsorted(fractions[1:-1], within)
        return start + within * (end - start), cells

    def _coefficients(self, mode: LifeComponent) -> Floats:
        pushes = mode.pushes.copy()
        for j, source in enumerate(self.history.sources.values()):
            if source.kind == layout.OSCILLATOR:
                pushes[j, 1] = -0.5 * pushes[j, 0] ** 2
        return pushes

    def _offsets(self, mode: LifeComponent, u: Floats, lives: Floats) -> Floats:
        offsets = np.zeros(len(lives))
        for j, name in enumerate(self.history.sources):
            if j in self.tilts:
                offsets += self.tilts[j].offsets(self.scores[j], mode.pushes[j], j == mode.anchor, u, lives)
                continue
            offsets -= 0.5 * mode.pushes[j, 0] ** 2
            if j == mode.anchor:
                offsets -= np.log(lives[:, self.history.places[name][0]] + 1e-300)
        return offsets

    def _aim(
        self, stream: Stream, modes: np.ndarray, u: Floats, lives: Floats, targets: Floats
    ) -> tuple[Floats, Floats]:
        """The lives with their targets and aims, and the walker's `extra`."""
        history, lives = self.history, lives.copy()
        aims = np.zeros((len(lives), len(history.sources), aiming.AIM_COLUMNS))
        aims[:, :, aiming.SPLICE] = np.inf
        extra, used = [self.scores.ravel()], self.scores.size
        for k in np.unique(modes):
            mode, own = self.modes[k], np.flatnonzero(modes == k)
            for j, name in enumerate(history.sources):
                if j not in self.tilts:
                    aims[own, j, aiming.SHIFT], aims[own, j, aiming.ANCHORED] = mode.pushes[j, 0], j == mode.anchor
                elif j == mode.anchor or mode.pushes[j].any():
                    tilt, column = self.tilts[j], history.places[name][0]
                    shots = tilt.draw(stream, self.scores[j], mode.pushes[j], j == mode.anchor, u[:, own], lives[own])
                    shots.rows[:, 0] += np.repeat(targets[own], shots.counts.astype(int))
                    ends, splice = used + 3 * np.cumsum(shots.counts), targets[own] + shots.splice
                    aims[own, j, aiming.FIRST_EXTRA], aims[own, j, aiming.LAST_EXTRA] = ends - 3 * shots.counts, ends
                    aims[own, j, aiming.SPLICE] = splice
                    # The ordinary stream must be flowing a gap before the extra one may take over.
                    lives[own, column + 2] = np.fmax(lives[own, column + 2], lives[own, column + 1] - splice)
                    extra.append(shots.rows.ravel())
                    used += shots.rows.size
        return np.column_stack([lives, targets, aims.reshape(len(lives), -1)]), np.concatenate(extra)


def _phase_chances(mode: LifeComponent, phases: Phases) -> Floats:
    """In proportion to the chance that the target lies in each phase of each life."""
    return mode.density.sum(axis=1)[phases.labels] * phases.shares


def flipping(history: History) -> list[int]:
    """The sources whose sign may flip."""
    chances = {
        j: history.parameters[name][1]
        for j, (name, each) in enumerate(history.sources.items())
        if each.kind == layout.BLOCKS
    }
    return [j for j, chance in chances.items() if not (chance.is_constant and chance.value == 0)]
