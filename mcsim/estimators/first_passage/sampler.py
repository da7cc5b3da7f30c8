"""The estimator for rare failures of an exceedance model."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mcsim.arrays import Floats
from mcsim.estimators.first_passage.learning import PLAIN_SHARE, learn
from mcsim.estimators.first_passage.proposal import Batch, LifeProposal
from mcsim.estimators.first_passage.tilts import tilts_of
from mcsim.estimators.weighted import LEAST_EFFECTIVE, NEGLIGIBLE, WeightedSampler, by_bound
from mcsim.heartbeat import heartbeat
from mcsim.models.base import Model
from mcsim.models.exceedance.model import Exceedance
from mcsim.models.exceedance.timeline import Timeline
from mcsim.processes import History
from mcsim.processes.history import MAX_POINTS
from mcsim.results.findings import Findings
from mcsim.runner.budget import Budget
from mcsim.runner.options import Options
from mcsim.statistics.tally import Proportion, Tally, merge, weighted_sums
from mcsim.stream import PILOT, Stream
from mcsim_kernels.histories import layout
from mcsim_kernels.histories.search import FIRST, LEAST

# Nominal nanoseconds of sampling before the cov is believed, and limits on the lives that this may be.
_LEAST_WORK, _FEWEST_LIVES, _MOST_LIVES = 3e8, 1000, 20_000
# Each shard prepares its modes anew, which takes about as long as this many nanoseconds of lives.
_SET_UP = 5e6


@dataclass
class UnionSampler(WeightedSampler):
    model: Exceedance
    proposal: LifeProposal
    #: Fixed by the plan, since a resumed run may have other limits and must keep its shards.
    lives_at_once: int
    #: The lives that it takes to meet every way to fail that matters.
    needed: float
    #: Of the grid, as `History` takes it.
    refinement: float

    method = "conditional"

    @property
    def cost(self) -> float:
        return self.proposal.cost

    @property
    def granule(self) -> int:
        return self.lives_at_once

    def on(self, model: Model) -> Self:
        twin = super().on(model)
        history = _history(twin.model, self.refinement)
        return replace(twin, proposal=replace(self.proposal, history=history, tilts=tilts_of(history)))

    def trusted(self, tally: Tally) -> bool:
        return super().trusted(tally) and tally["samples"] >= self.needed

    def rate(self, tally: Tally, sums: Floats) -> Proportion:
        """The lives are aimed at pf, so those that make up another event may have missed its largest weights.

        Its upper limit allows for a few more lives: as heavy as the heaviest failure if the event is a part of failure,
        and as heavy as can be if it is larger and has few effective lives.
        """
        rate = super().rate(tally, sums)
        if sums.ndim == 1 or not (self.is_complete(tally) and self.trusted(tally)):
            return rate
        count, confidence = tally["samples"], self.options.confidence
        unseen = -math.log((1 - confidence) / 2) * tally["max:weight"] / count
        high = np.where(sums[0] > 0, np.maximum(rate.high, rate.value + unseen), unseen)
        larger = (sums[0] > (1 + 1e-9) * tally["pf"][0]) & (sums[0] ** 2 < LEAST_EFFECTIVE * sums[1])
        bounded = by_bound(rate, count, confidence, self.weight_bound).high
        return rate._replace(high=np.minimum(np.where(larger, bounded, high), 1))

    def run(self, stream: Stream, count: int) -> Tally:
        tally: Tally = {"samples": count, "evaluations": count}
        block = self.proposal.block
        for start in range(0, count, block):
            tally = merge(tally, self._tally(self.proposal.draw(stream, min(block, count - start))))
        return tally

    def _tally(self, batch: Batch) -> Tally:
        least, first, weights = batch.found[:, LEAST], batch.found[:, FIRST], batch.weights
        undefined, tally = np.isnan(least), {}
        if undefined.any():
            if weights[undefined].mean() * undefined.mean() > NEGLIGIBLE * self.rough_pf:
                worst = batch.u[:, np.where(undefined, weights, 0).argmax()]
                self.model.history.lives(worst[:, None])
                raise self.model.joint.undefined("g, or a draw of one of its loads,", worst)
            least, first = np.where(undefined, 0.0, least), np.where(undefined, 0.0, first)
            tally["undefined"] = weighted_sums(undefined, weights)
        own = self.tally_failed(batch.u, least <= 0, weights)
        return tally | own | self.model.course.tally(batch.u, least, first, weights)


def _refinement(history: History, timeline: Timeline) -> float:
    """A smooth process is pushed at a point of the grid, which has to lie close to a brief load or a brief phase."""
    kinds = {source.kind for source in history.sources.values()}
    if not kinds & {layout.SPECTRAL, layout.OSCILLATOR} or history.points > MAX_POINTS / 10:
        return 1.0
    edges, _, shares = timeline.phases(np.linspace(-4, 4, 9) * np.ones((history.joint.dimension, 1)))
    steps = np.diff(edges) / edges[:, -1:] * np.median(history.spread(history.steps))
    # Among the lives that have all their events, a phase that is brief only by chance does not count.
    counts = np.count_nonzero(shares, axis=1)
    shortest = np.where(shares > 0, steps, np.inf).min(axis=1)[counts == counts.max()]
    return 3.0 if kinds & {layout.SPIKES, layout.SHOTS} or np.median(shortest) < 2 else 1.0


def _history(model: Exceedance, refinement: float) -> History:
    if refinement == 1:
        return model.history
    given = (model.g, model.processes, model.joint, model.duration)
    return History(*given, name="g", least_only=True, refinement=refinement, fineness=model.fineness)


def plan(model: Exceedance, options: Options, budget: Budget) -> UnionSampler | None:
    heartbeat("finding the ways in which a life fails")
    with np.errstate(all="ignore"):
        timeline = Timeline(model.history)
        refinement, stream = _refinement(model.history, timeline), Stream(options.seed, PILOT, 1)
        history = _history(model, refinement)
        proposal, pf, doubt, needed = learn(history, timeline, stream, budget, options.samples or math.inf)
    note = f"Lives were aimed at one instant each, by a mixture of {len(proposal.modes)} laws."
    limited = options.samples or options.max_evaluations
    return UnionSampler(
        model,
        options,
        proposal,
        lives_at_once=1 if limited else 1 << int(math.log2(max(_SET_UP / proposal.cost, 1))),
        needed=needed,
        refinement=refinement,
        thorough=not doubt,
        doubt=doubt,
        least_samples=int(np.clip(_LEAST_WORK / proposal.cost, _FEWEST_LIVES, _MOST_LIVES)),
        weight_bound=1 / PLAIN_SHARE,
        rough_pf=pf,
        planning=Findings(notes=(note,)),
    )
