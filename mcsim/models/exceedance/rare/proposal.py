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
from mcsim.models.exceedance.rare.tilts import Tilt
from mcsim.models.processes import History
from mcsim.stream import Stream
from mcsim_kernels.histories import aiming, layout
from mcsim_kernels.histories.search import FINDINGS
from mcsim_kernels.histories.weighing import weigh_lives

NO_ANCHOR = -1


@dataclass(frozen=True, eq=False)
class Mode:
    """One way to fail."""

    #: The mean of u.
    shift: Floats
    #: A row a source: the coefficients of its score and of its crowd.
    pushes: Floats
    #: The source that gets an arrival at the target.
    anchor: int
    #: The target's density on equal bins of the life, with a mean of 1.
    density: Floats

    @property
    def aims(self) -> bool:
        return self.anchor != NO_ANCHOR or bool(self.pushes.any())


class Batch(NamedTuple):
    """Lives, along the last axis of each array but `found`."""

    u: Floats
    modes: np.ndarray
    #: As the search fills it; NaN for a life whose parameters are out of range.
    found: Floats
    durations: Floats
    weights: Floats
    #: A row a mode: the chance that the life came from it.
    origins: Floats
    #: By mode, source and coefficient: the feature's mean at the target, had the life come from that mode.
    features: Floats


@dataclass(frozen=True, eq=False)
class Proposal:
    history: History
    tilts: dict[int, Tilt]
    #: A row a source, for those with a tilt.
    scores: Floats
    modes: Sequence[Mode]
    shares: Floats

    @property
    def cost(self) -> float:
        """Nominal nanoseconds a life."""
        aiming_modes = sum(mode.aims for mode in self.modes)
        return 1000 + 4000 * len(self.tilts) + 1.5 * self.history.cost + 3 * aiming_modes * self.history.points

    def draw(self, stream: Stream, count: int, *, learning: bool = False) -> Batch:
        history, sources = self.history, len(self.history.sources)
        modes = np.searchsorted(np.cumsum(self.shares)[:-1], stream.uniform(count))
        shifts = np.array([mode.shift for mode in self.modes])
        u = stream.normal(history.joint.dimension, count) + shifts[modes].T
        lives, valid = history.lives_and_validity(u)
        found = np.full((count, FINDINGS), np.nan)
        sums = np.ones((count, len(self.modes), 1 + 2 * sources * learning))
        if valid.any():
            found[valid], sums[valid] = self._walk(stream, modes[valid], u[:, valid], lives[valid], sums[valid])
        ratios = sums[:, :, 0].T
        parts = self.shares[:, None] * ratios * np.exp(shifts @ u - 0.5 * (shifts**2).sum(axis=1, keepdims=True))
        parts = np.fmin(parts, 1e300)
        total = parts.sum(axis=0) + 1e-300
        features = (sums[:, :, 1:] / (sums[:, :, :1] + 1e-300)).transpose(1, 2, 0)
        features = features.reshape(len(self.modes), sources * learning, 2, count)
        return Batch(u, modes, found, lives[:, layout.DURATION], 1 / total, parts / total, features)

    def _walk(self, stream: Stream, modes: np.ndarray, u: Floats, lives: Floats, sums: Floats) -> tuple[Floats, Floats]:
        aiming_modes = [k for k, mode in enumerate(self.modes) if mode.aims]
        chosen, bins = [self.modes[k] for k in aiming_modes], len(self.modes[0].density)
        coefficients = np.array([self._coefficients(mode) for mode in chosen]).reshape(
            len(chosen), self.modes[0].pushes.size
        )
        offsets = np.array([self._offsets(mode, u, lives) for mode in chosen]).reshape(len(chosen), len(lives))
        aimed, extra = self._aim(stream, modes, u, lives)
        walker = self.history.walker(stream)._replace(life=np.zeros(aimed.shape[1]), extra=extra)
        walker.status[layout.AIMED] = lives.shape[1]
        found, own = np.empty((len(lives), FINDINGS)), np.zeros((len(lives), len(chosen), sums.shape[2]))
        anchors = np.array([mode.anchor for mode in chosen], dtype=np.int64)
        densities = np.array([mode.density for mode in chosen]).reshape(len(chosen), bins)
        weigh_lives(walker, aimed, coefficients, anchors, densities, np.array(offsets.T, order="C"), found, own)
        sums[:, aiming_modes] = own
        return found, sums

    def _coefficients(self, mode: Mode) -> Floats:
        pushes = mode.pushes.copy()
        for j, source in enumerate(self.history.sources.values()):
            if source.kind == layout.OSCILLATOR:
                pushes[j, 1] = -0.5 * pushes[j, 0] ** 2
        return pushes

    def _offsets(self, mode: Mode, u: Floats, lives: Floats) -> Floats:
        offsets = np.zeros(len(lives))
        for j, name in enumerate(self.history.sources):
            if j in self.tilts:
                offsets += self.tilts[j].offsets(self.scores[j], mode.pushes[j], j == mode.anchor, u, lives)
                continue
            offsets -= 0.5 * mode.pushes[j, 0] ** 2
            if j == mode.anchor:
                offsets -= np.log(lives[:, self.history.places[name][0]] + 1e-300)
        return offsets

    def _aim(self, stream: Stream, modes: np.ndarray, u: Floats, lives: Floats) -> tuple[Floats, Floats]:
        """The lives with their targets and aims, and the walker's `extra`."""
        history, lives = self.history, lives.copy()
        targets, aims = np.zeros(len(lives)), np.zeros((len(lives), len(history.sources), aiming.AIM_COLUMNS))
        aims[:, :, aiming.SPLICE] = np.inf
        extra, used = [self.scores.ravel()], self.scores.size
        for k in np.unique(modes):
            mode, own = self.modes[k], np.flatnonzero(modes == k)
            edges = np.append(0.0, np.cumsum(mode.density))
            fractions = np.interp(stream.uniform(len(own)) * edges[-1], edges, np.linspace(0, 1, len(edges)))
            targets[own] = fractions * lives[own, layout.DURATION]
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
