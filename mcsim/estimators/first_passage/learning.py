"""The pilot: it moves each mode to the mean of the failures that it accounts for, and sets the modes' shares.

A mode that seldom fails climbs through ever lower levels of the margin, as in the cross-entropy method.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from itertools import compress
from typing import NamedTuple

import numpy as np

from mcsim.arrays import Floats
from mcsim.estimators.first_passage.instant import Instant
from mcsim.estimators.first_passage.proposal import NO_ANCHOR, Batch, LifeComponent, LifeProposal
from mcsim.estimators.first_passage.seeds import NARROW, NARROWEST, Seed, Seeds, pushable
from mcsim.estimators.first_passage.tilts import tilts_of
from mcsim.models.exceedance.timeline import Timeline
from mcsim.processes import History
from mcsim.runner.budget import Budget
from mcsim.stream import Stream
from mcsim_kernels.histories import layout
from mcsim_kernels.histories.aiming import SCORE_BINS
from mcsim_kernels.histories.search import LEAST

#: The share of lives that are drawn from the true law, which bounds the weights.
PLAIN_SHARE = 0.05
_EVEN_SHARE = 0.25
_STAGES, _SETTLING_STAGES = 14, 3
# Nominal nanoseconds a stage, and the lives that each mode gets in one.
_STAGE_WORK, _FEWEST_LIVES, _MOST_LIVES = 1.5e8, 60, 1000
# A margin with switches gets this many times the most lives.
_SWITCHED = 4
_ELITE, _OFTEN, _FEWEST_EFFECTIVE = 0.15, 0.05, 12
# As parts of pf: a mode that may go, and a way to fail that must be seen.
_NEGLIGIBLE, _MATTERS = 1e-5, 5e-3
_FIRST_GUESS, _MOVED = 1e-6, 1.25
# The failures that a run must be able to expect of a narrow way to fail, and the most nominal nanoseconds for that.
_NARROW_FAILURES, _NARROW_WORK = 20, 1e10
# The lives that it takes to meet a record's brief points, for each unit of their mean square weight.
_UNEVEN_LIVES = 100


class Learnt(NamedTuple):
    proposal: LifeProposal
    #: Zero if the pilot saw no failure.
    pf: float
    #: Why a way to fail may have been missed; empty if there is no reason to think so.
    doubt: str
    #: The lives that it takes to meet every way to fail that matters.
    needed: float


def _level(margins: Floats) -> float:
    """The margin that counts as failure for now: zero if enough of these sorted ones reach it, else a low one."""
    if not len(margins) or np.count_nonzero(margins <= 0) >= max(_FEWEST_EFFECTIVE / 2, 0.02 * len(margins)):
        return 0.0
    quantile = margins[int(_ELITE * len(margins))]
    # Many lives can share one margin, and would hold the mode where it is.
    lower = margins[margins < quantile]
    return float(max(lower[-1] if len(lower) else quantile, 0.0))


def _softened(weights: Floats) -> Floats:
    """Weights that sum to 1, raised to a power that leaves enough effective ones to take a mean from."""
    weights = weights / weights.max()
    wanted = min(_FEWEST_EFFECTIVE, np.count_nonzero(weights > 1e-12) / 2)
    for _ in range(16):
        if weights.sum() ** 2 >= wanted * (weights @ weights):
            break
        weights = weights**0.8
    return weights / weights.sum()


def _moved(old: Floats, values: Floats, weights: Floats) -> Floats:
    """Towards the weighted means of the rows, as far as the change stands out from its own error."""
    change = values @ weights - old
    variance = (values - (old + change)[:, None]) ** 2 @ weights**2
    return old + change * np.clip(1 - np.log(len(old) + 2) * variance / (change**2 + 1e-300), 0, 1)


def _density(prior: Floats, cells: np.ndarray, weights: Floats) -> Floats:
    """Half the prior, and half the prior raised or lowered to the weights of the targets in and near each cell."""
    counts = np.bincount(cells, weights, prior.size).reshape(prior.shape)
    width = max(prior.shape[1] / 32, 1.0)
    kernel = np.exp(-0.5 * (np.arange(1 - prior.shape[1], prior.shape[1]) / width) ** 2)
    seen, expected = (np.array([np.convolve(row, kernel, "valid") for row in each]) for each in (counts, prior))
    fitted = prior * seen / expected
    return 0.5 * prior + 0.5 * fitted / fitted.sum()


class _Pilot:
    def __init__(self, history: History, timeline: Timeline, stream: Stream, out_of_time: Callable[[], bool]) -> None:
        self.history, self.timeline, self.tilts = history, timeline, tilts_of(history)
        origin = np.zeros(history.joint.dimension)
        self._score(origin, _FIRST_GUESS)
        instant = Instant(history, timeline, self.tilts, self.scores)
        found = Seeds(instant, stream, out_of_time)
        u, chance = found.likeliest
        self._score(u, min(chance, _FIRST_GUESS))
        even = np.tile(np.diff(timeline.fractions) / timeline.labels, (timeline.labels, 1))
        self.plain = LifeComponent(origin, np.zeros((len(history.sources), 2)), NO_ANCHOR, even)
        #: What each mode began as.
        self.seeds = found.seeds(self.tilts, self.scores)
        if self.seeds and len(origin):  # for failures that the variables bring about with ordinary loads
            self.seeds.append(Seed(dataclasses.replace(self.plain, shift=u)))
        self.modes = [seed.mode for seed in self.seeds]
        shots = sum(source.kind == layout.SHOTS for source in history.sources.values())
        self.complete = found.complete and timeline.complete and len(self.tilts) == shots
        self.most_lives = _MOST_LIVES * (_SWITCHED if instant.conditions else 1)
        #: The part of pf that each mode accounts for.
        self.parts = np.zeros(len(self.modes))
        #: For each mode that still seldom fails, the chance of the level that it has reached; else infinite.
        self.reached = np.full(len(self.modes), np.inf)

    def narrow(self) -> np.ndarray:
        """The modes whose failures are too few to learn from, and which therefore stay as they began."""
        return np.array([seed.hits < NARROW for seed in self.seeds], dtype=bool)

    def matters(self) -> np.ndarray:
        """The modes whose way to fail seemed, at one instant, to be a part of pf that must not be lost."""
        return np.array([seed.chance for seed in self.seeds]) > _MATTERS * self.parts.sum()

    def _score(self, u: Floats, pf: float) -> None:
        self.scores, self._scored_for = np.zeros((len(self.history.sources), SCORE_BINS)), pf
        for j, tilt in self.tilts.items():
            self.scores[j] = tilt.scores(u, pf)

    def proposal(self, even: float, plain: float) -> LifeProposal:
        shares = np.full(len(self.modes), 1 / max(len(self.modes), 1))
        parts = self.parts.copy()
        for k in np.flatnonzero(self.narrow()):
            parts[k] = max(parts[k], self.seeds[k].chance) * (NARROW / self.seeds[k].hits) ** 0.5
        if parts.any():
            shares = even * shares + (1 - even) * parts / parts.sum()
        shares = np.append((1 - plain) * shares, plain)
        modes = [*self.modes, self.plain]
        return LifeProposal(self.history, self.timeline, self.tilts, self.scores, modes, shares / shares.sum())

    def learn(self, batch: Batch) -> bool:
        """Update the modes from a stage; returns whether all that matter now fail often."""
        least = np.nan_to_num(batch.found[:, LEAST], nan=np.inf)
        credit = np.nan_to_num(batch.weights * batch.origins[:-1]) / len(least)
        own = [np.sort(least[batch.modes == k]) for k in range(len(self.modes))]
        levels = np.array([_level(each) for each in own])
        self.parts, reached = credit @ (least <= 0), (credit * (least <= levels[:, None])).sum(axis=1)
        pf = self.parts.sum()
        if pf and not 1 / 30 < pf / self._scored_for < 30 and not levels[self.parts.argmax()]:
            self._score(self.modes[self.parts.argmax()].shift, pf)
        narrow = self.narrow()
        for k, level in enumerate(levels):
            elite = np.flatnonzero((least <= level) & (credit[k] > 0))
            if len(elite) and np.isfinite(level) and not narrow[k]:
                self.modes[k] = self._refitted(k, batch, elite, _softened(credit[k, elite]))
        seldom = [np.count_nonzero(each <= 0) < _OFTEN * len(each) for each in own]
        climbing = np.logical_and(seldom, [mode.aims for mode in self.modes]) & ~narrow
        # A mode that is getting nowhere, while another does fail, is given up.
        stuck = climbing & (reached > self.reached / 2) & (pf > 0)
        keep = (((reached >= _NEGLIGIBLE * pf) & ~stuck) | self.matters()) & self._unlike_earlier()
        keep[self.parts.argmax()] = True
        self.modes, self.seeds = list(compress(self.modes, keep)), list(compress(self.seeds, keep))
        self.parts, self.reached = self.parts[keep], np.where(climbing, reached, np.inf)[keep]
        return bool(pf) and not (climbing & keep).any()

    def _refitted(self, k: int, batch: Batch, elite: np.ndarray, weights: Floats) -> LifeComponent:
        mode = self.modes[k]
        shift = _moved(mode.shift, batch.u[:, elite], weights)
        if not mode.aims:
            return dataclasses.replace(mode, shift=shift)
        features, pushes = np.nan_to_num(batch.features[k][:, :, elite]), mode.pushes.copy()
        free = pushable(self.history, mode.anchor) > 0
        pushes[free, 0] = _moved(pushes[free, 0], features[free, 0], weights)
        lives, valid = self.history.lives_and_validity(shift[:, None])
        for j, tilt in self.tilts.items() if valid[0] else ():
            pushes[j] = tilt.fit(self.scores[j], features[j] @ weights, j == mode.anchor, shift, lives[0])
        density, own = mode.density, elite[batch.modes[elite] == k]
        if len(own) and density.size > 1:
            density = _density(self.seeds[k].mode.density, batch.cells[own], _softened(batch.weights[own]))
        return dataclasses.replace(mode, shift=shift, pushes=pushes, density=density)

    def restore(self) -> None:
        """Add each seed that matters and whose mode has moved away, drawn by another way to fail."""
        for k in np.flatnonzero(self.matters()):
            seed, mode = self.seeds[k], self.modes[k]
            pushes = (mode.pushes - seed.mode.pushes)[:, 0] * pushable(self.history, mode.anchor)
            if np.linalg.norm(np.append(mode.shift - seed.mode.shift, pushes)) > _MOVED:
                self.modes.append(seed.mode)
                self.seeds.append(Seed(seed.mode))
                self.parts = np.append(self.parts, min(seed.chance, self.parts[k]) / 2)
                self.reached = np.append(self.reached, np.inf)

    def _unlike_earlier(self) -> np.ndarray:
        """False for a mode that has all but met one that accounts for more."""
        spreads = np.array([[np.ptp(row) / 6 or 1.0, 1.0] for row in self.scores]).reshape(-1, 2)
        places = [np.append(mode.shift, mode.pushes * spreads) for mode in self.modes]
        unlike = np.ones(len(self.modes), dtype=bool)
        seen: list[int] = []
        narrow = self.narrow()
        for k in np.argsort(-self.parts, kind="stable"):
            mode = self.modes[k]
            if narrow[k] or mode.band is not None:
                continue
            for other in seen:
                twin = self.modes[other]
                if (
                    (twin.anchor, twin.flips) == (mode.anchor, mode.flips)
                    and np.linalg.norm(places[k] - places[other]) < 0.4
                    and np.abs(mode.density - twin.density).sum() < 0.5
                ):
                    unlike[k] = False
                    self.parts[other] += self.parts[k]
                    break
            else:
                seen.append(k)
        return unlike


def learn(history: History, timeline: Timeline, stream: Stream, budget: Budget, most_lives: float) -> Learnt:
    def out_of_time() -> bool:
        return budget.interrupted or budget.used_seconds > budget.max_seconds / 2

    pilot, settled, cut_short = _Pilot(history, timeline, stream, out_of_time), 0, False
    for _ in range(_STAGES if pilot.modes else 0):
        proposal, modes = pilot.proposal(even=0.7, plain=PLAIN_SHARE), len(pilot.modes)
        wanted = modes * int(np.clip(_STAGE_WORK / proposal.cost / (modes + 1), _FEWEST_LIVES, pilot.most_lives))
        wanted = int(min(wanted, max(most_lives / _SETTLING_STAGES, _FEWEST_LIVES * modes)))
        count = int(min(wanted, budget.max_evaluations / 2 - budget.pilot_evaluations))
        if count < _FEWEST_LIVES * modes or (batch := _stage(proposal, stream, count, budget, out_of_time)) is None:
            cut_short = settled < _SETTLING_STAGES - 1
            break
        settled = settled + 1 if pilot.learn(batch) else 0
        if settled == _SETTLING_STAGES:
            break
    pf = float(pilot.parts.sum())
    pilot.restore()
    proposal, doubt = pilot.proposal(_EVEN_SHARE, PLAIN_SHARE), ""
    narrow = np.flatnonzero(pilot.narrow() & pilot.matters())
    needed = max((_NARROW_FAILURES / (proposal.shares[k] * pilot.seeds[k].hits) for k in narrow), default=0.0)
    unevenness = max((seed.unevenness for seed in compress(pilot.seeds, pilot.matters())), default=0.0)
    needed = max(needed, _UNEVEN_LIVES * unevenness)
    if cut_short:
        doubt = "the limits cut the pilot short"
    elif not pilot.complete or (pf and (pilot.matters() & np.isfinite(pilot.reached)).any()):
        doubt = "not every way to fail could be aimed at"
    elif needed * proposal.cost > _NARROW_WORK or any(pilot.seeds[k].hits < NARROWEST for k in narrow):
        doubt = "one way to fail is too narrow to be aimed at"
    elif not pf:
        doubt = "the pilot reached no failure"
    return Learnt(proposal, pf, doubt, 0.0 if doubt else needed)


def _stage(
    proposal: LifeProposal, stream: Stream, count: int, budget: Budget, out_of_time: Callable[[], bool]
) -> Batch | None:
    """Lives in lots, between which the limits are checked; None if the pilot's time ran out."""
    lot, lots = int(np.clip(_STAGE_WORK / proposal.cost, 1, proposal.block)), []
    for start in range(0, count, lot):
        if out_of_time():
            return None
        lots.append(proposal.draw(stream, min(lot, count - start), learning=True))
        budget.pilot_evaluations += len(lots[-1].modes)
    return Batch._make(
        np.concatenate(parts, axis=0 if name == "found" else -1)
        for name, parts in zip(Batch._fields, zip(*lots, strict=True), strict=True)
    )
