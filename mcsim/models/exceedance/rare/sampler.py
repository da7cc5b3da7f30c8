"""The estimator for rare failures of an exceedance model."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from mcsim.estimators.weighted import NEGLIGIBLE, WeightedSampler
from mcsim.expressions.graph import inputs_of
from mcsim.models.exceedance.instants import from_rest
from mcsim.models.exceedance.rare.learning import PLAIN_SHARE, learn
from mcsim.models.exceedance.rare.proposal import Batch, Proposal
from mcsim.models.processes import History
from mcsim.models.processes.base import TIME
from mcsim.models.processes.history import MAX_POINTS
from mcsim.runner.budget import Budget
from mcsim.runner.options import Options
from mcsim.statistics.estimate import Findings
from mcsim.statistics.tally import Tally, merge, weighted_sums
from mcsim.stream import PILOT, Stream
from mcsim_kernels.histories import layout
from mcsim_kernels.histories.search import FIRST, LEAST

if TYPE_CHECKING:
    from mcsim.models.exceedance.model import Exceedance

_FEWEST_BINS, _MOST_BINS = 64, 2048
# Nominal nanoseconds of sampling before the cov is believed, and limits on the lives that this may be.
_LEAST_WORK, _FEWEST_LIVES, _MOST_LIVES = 3e8, 1000, 20_000
# Each shard prepares its modes anew, which takes about as long as this many nanoseconds of lives.
_SET_UP = 5e6


@dataclass
class UnionSampler(WeightedSampler):
    model: Exceedance
    proposal: Proposal
    #: Fixed by the plan, since a resumed run may have other limits and must keep its shards.
    lives_at_once: int

    method = "conditional"

    @property
    def cost(self) -> float:
        return self.proposal.cost

    @property
    def granule(self) -> int:
        return self.lives_at_once

    def run(self, stream: Stream, count: int) -> Tally:
        tally: Tally = {"samples": count, "evaluations": count}
        block = self.proposal.history.block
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


def _time_bins(history: History) -> int:
    """The bins of the target's density: one if all instants are alike."""
    laws = [law for source in history.sources.values() for law in source.laws]
    recorded = any(source.kind == layout.RECORD for source in history.sources.values())
    if not (
        recorded or TIME in inputs_of(history.graph, *laws) or any(from_rest(history, name) for name in history.sources)
    ):
        return 1
    features = 4 * history.time_steps if history.time_steps > _FEWEST_BINS else 0
    return int(np.clip(history.points / 2 if recorded else features, _FEWEST_BINS, _MOST_BINS))


def plan(model: Exceedance, options: Options, budget: Budget) -> UnionSampler | None:
    bins = _time_bins(model.history)
    # A smooth process is pushed at a point of the grid, which has to lie close to a brief load.
    kinds = {source.kind for source in model.history.sources.values()}
    brief = kinds & {layout.SPIKES, layout.SHOTS} and kinds & {layout.SPECTRAL, layout.OSCILLATOR}
    refinement = 3.0 if brief and model.history.points < MAX_POINTS / 10 else 1.0
    given = (model.g, model.processes, model.joint, model.duration)
    history = History(*given, name="g", least_only=True, bins=bins, refinement=refinement)
    with np.errstate(all="ignore"):
        proposal, pf, complete = learn(
            history, bins, Stream(options.seed, PILOT, 1), budget, options.samples or math.inf
        )
    note = f"Lives were aimed at one instant each, by a mixture of {len(proposal.modes)} laws."
    doubt = "not every way to fail could be aimed at" if not complete else "" if pf else "the pilot reached no failure"
    warnings = (f"{doubt}, so pf may be too low",) if doubt else ()
    limited = options.samples or options.max_evaluations
    return UnionSampler(
        model,
        options,
        proposal,
        lives_at_once=1 if limited else 1 << int(math.log2(max(_SET_UP / proposal.cost, 1))),
        least_samples=int(np.clip(_LEAST_WORK / proposal.cost, _FEWEST_LIVES, _MOST_LIVES)),
        weight_bound=1 / PLAIN_SHARE,
        rough_pf=pf,
        planning=Findings(notes=(note,), warnings=warnings),
    )
