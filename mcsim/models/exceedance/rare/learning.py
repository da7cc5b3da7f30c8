"""The pilot: it moves each mode to the mean of the failures that it accounts for, and sets the modes' shares.

A mode that seldom fails climbs through ever lower levels of the margin, as in the cross-entropy method.
"""

from __future__ import annotations

import dataclasses
from itertools import compress
from typing import NamedTuple

import numpy as np

from mcsim.arrays import Floats
from mcsim.models.exceedance.rare.proposal import NO_ANCHOR, Batch, Mode, Proposal
from mcsim.models.exceedance.rare.seeds import Seeds, pushable
from mcsim.models.exceedance.rare.tilts import tilts_of
from mcsim.models.processes import History
from mcsim.runner.budget import Budget
from mcsim.stream import Stream
from mcsim_kernels.histories.aiming import SCORE_BINS
from mcsim_kernels.histories.search import LEAST, WHEN

#: The share of lives that are drawn from the true law, which bounds the weights.
PLAIN_SHARE = 0.05
_EVEN_SHARE = 0.25
_STAGES, _SETTLING_STAGES = 14, 3
# Nominal nanoseconds a stage, and the lives that each mode gets in one.
_STAGE_WORK, _FEWEST_LIVES, _MOST_LIVES = 1.5e8, 60, 1000
_ELITE, _OFTEN, _FEWEST_EFFECTIVE = 0.15, 0.05, 12
_NEGLIGIBLE, _FIRST_GUESS = 1e-5, 1e-6


class Learnt(NamedTuple):
    proposal: Proposal
    #: Zero if the pilot saw no failure.
    pf: float
    #: Whether every way to fail that was found could be given a mode.
    complete: bool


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


def _density(prior: Floats, fractions: Floats, weights: Floats) -> Floats:
    """Half the prior, and half a smoothed histogram of the times at which the margin was least."""
    bins = len(prior)
    counts = np.bincount(np.minimum(fractions * bins, bins - 1).astype(int), weights, bins)
    low, high = np.searchsorted(np.cumsum(counts), [0.25, 0.75])
    width = max(0.7 * (high - low) * (weights @ weights) ** 0.2, 0.7)
    smoothed = np.convolve(counts, np.exp(-0.5 * (np.arange(1 - bins, bins) / width) ** 2), "valid")
    return 0.5 * prior + 0.5 * smoothed / smoothed.mean()


class _Pilot:
    def __init__(self, history: History, bins: int, stream: Stream) -> None:
        self.history, self.tilts = history, tilts_of(history)
        origin = np.zeros(history.joint.dimension)
        self._score(origin, _FIRST_GUESS)
        self.plain = Mode(origin, np.zeros((len(history.sources), 2)), NO_ANCHOR, np.ones(bins))
        seeds = Seeds(history, self.tilts, self.scores, bins, stream)
        self.modes, self.complete = seeds.modes(), seeds.complete
        if self.modes and len(origin):  # for failures that the variables bring about with ordinary loads
            self.modes.append(dataclasses.replace(self.plain, shift=self.modes[0].shift))
        self.priors = [mode.density for mode in self.modes]
        #: The part of pf that each mode accounts for.
        self.parts = np.zeros(len(self.modes))
        self._reached = np.full(len(self.modes), np.inf)

    def _score(self, u: Floats, pf: float) -> None:
        self.scores, self._scored_for = np.zeros((len(self.history.sources), SCORE_BINS)), pf
        for j, tilt in self.tilts.items():
            self.scores[j] = tilt.scores(u, pf)

    def proposal(self, even: float, plain: float) -> Proposal:
        shares = np.full(len(self.modes), 1 / max(len(self.modes), 1))
        if self.parts.any():
            shares = even * shares + (1 - even) * self.parts / self.parts.sum()
        shares = np.append((1 - plain) * shares, plain)
        return Proposal(self.history, self.tilts, self.scores, [*self.modes, self.plain], shares / shares.sum())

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
        for k, level in enumerate(levels):
            elite = np.flatnonzero((least <= level) & (credit[k] > 0))
            if len(elite) and np.isfinite(level):
                self.modes[k] = self._refitted(k, batch, elite, _softened(credit[k, elite]))
        seldom = [np.count_nonzero(each <= 0) < _OFTEN * len(each) for each in own]
        climbing = np.logical_and(seldom, [mode.aims for mode in self.modes])
        # A mode that is getting nowhere, while another does fail, is given up.
        stuck = climbing & (reached > self._reached / 2) & (pf > 0)
        keep = (reached >= _NEGLIGIBLE * pf) & ~stuck & self._unlike_earlier()
        keep[self.parts.argmax()] = True
        self.modes, self.priors = list(compress(self.modes, keep)), list(compress(self.priors, keep))
        self.parts, self._reached = self.parts[keep], np.where(climbing, reached, np.inf)[keep]
        return bool(pf) and not (climbing & keep).any()

    def _refitted(self, k: int, batch: Batch, elite: np.ndarray, weights: Floats) -> Mode:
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
        fractions = batch.found[elite, WHEN] / batch.durations[elite]
        return Mode(shift, pushes, mode.anchor, _density(self.priors[k], fractions, weights))

    def _unlike_earlier(self) -> np.ndarray:
        """False for a mode that has all but met one that accounts for more."""
        spreads = np.array([[np.ptp(row) / 6 or 1.0, 1.0] for row in self.scores]).reshape(-1, 2)
        places = [np.append(mode.shift, mode.pushes * spreads) for mode in self.modes]
        unlike = np.ones(len(self.modes), dtype=bool)
        seen: list[int] = []
        for k in np.argsort(-self.parts, kind="stable"):
            mode = self.modes[k]
            for other in seen:
                twin = self.modes[other]
                if (
                    twin.anchor == mode.anchor
                    and np.linalg.norm(places[k] - places[other]) < 0.4
                    and np.abs(mode.density - twin.density).mean() < 0.5
                ):
                    unlike[k] = False
                    self.parts[other] += self.parts[k]
                    break
            else:
                seen.append(k)
        return unlike


def learn(history: History, bins: int, stream: Stream, budget: Budget, most_lives: float) -> Learnt:
    pilot, settled = _Pilot(history, bins, stream), 0
    for _ in range(_STAGES):
        proposal = pilot.proposal(even=0.7, plain=PLAIN_SHARE)
        count = int(np.clip(_STAGE_WORK / proposal.cost / len(proposal.modes), _FEWEST_LIVES, _MOST_LIVES)) * len(
            pilot.modes
        )
        count = int(
            min(
                count,
                max(most_lives / _SETTLING_STAGES, _FEWEST_LIVES * len(pilot.modes)),
                (budget.max_evaluations / 2 - budget.pilot_evaluations),
            )
        )
        if count < _FEWEST_LIVES or (batch := _stage(proposal, stream, count, budget)) is None:
            break
        settled = settled + 1 if pilot.learn(batch) else 0
        if settled == _SETTLING_STAGES:
            break
    pf = float(pilot.parts.sum())
    return Learnt(pilot.proposal(_EVEN_SHARE, PLAIN_SHARE), pf, pilot.complete)


def _stage(proposal: Proposal, stream: Stream, count: int, budget: Budget) -> Batch | None:
    """Lives in lots, between which the limits are checked; None if the pilot's time ran out."""
    lot, lots = int(np.clip(_STAGE_WORK / proposal.cost, 1, proposal.history.block)), []
    for start in range(0, count, lot):
        if budget.interrupted or budget.used_seconds > budget.max_seconds / 2:
            return None
        lots.append(proposal.draw(stream, min(lot, count - start), learning=True))
        budget.pilot_evaluations += len(lots[-1].modes)
    return Batch._make(
        np.concatenate(parts, axis=0 if name == "found" else -1)
        for name, parts in zip(Batch._fields, zip(*lots, strict=True), strict=True)
    )
