"""Rare failures where each life has a history of its own: the variables are shifted, and the histories are not."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from mcsim.arrays import Floats
from mcsim.estimators.proposal import Proposal
from mcsim.estimators.weighted import WeightedSampler
from mcsim.models.fatigue.results import tally_failures
from mcsim.runner.budget import Budget
from mcsim.runner.options import Options
from mcsim.statistics.estimate import Findings
from mcsim.statistics.tally import Tally
from mcsim.stream import PILOT, Stream

if TYPE_CHECKING:
    from mcsim.models.fatigue.simulated import SimulatedLives

_ROUNDS, _PILOT_WORK, _MOST_LIVES = 6, 5e7, 2000
_LONGEST_STEP, _FARTHEST = 3.0, 12.0
_WIDEST_MARGIN = 30.0
# The shares of the shifted law, of a wider one about it, and of the variables' own law, which bounds the weights.
_SHARES, _VARIANCES = np.array([0.8, 0.1, 0.1]), np.array([1.0, 2.5, 1.0])


@dataclass
class ShiftedLives(WeightedSampler):
    lives: SimulatedLives
    proposal: Proposal

    method = "conditional"

    def run(self, stream: Stream, count: int) -> Tally:
        u = self.proposal.draw(stream, count)
        weights, outcomes = self.proposal.weights(u), self.lives.outcomes(u, strict=True, stream=stream)
        tally = tally_failures(outcomes, weights, 0.0) | {"samples": count, "evaluations": count}
        return tally | self.tally_failed(u, outcomes.margin <= 0, weights)

    def findings(self, tally: Tally) -> Findings:
        note = "The variables were importance-sampled, and each life's history was simulated whole, given them."
        return Findings(notes=(note,)) + super().findings(tally)


def plan_shifted(lives: SimulatedLives, options: Options, budget: Budget) -> ShiftedLives:
    """Find the mean of the variables given failure, from planes fitted to the margins of some lives."""
    stream, dimension = Stream(options.seed, PILOT, 2), lives.fleet.dimension
    size = int(max(min(_PILOT_WORK / lives.cost, _MOST_LIVES), 10 * (dimension + 2)))
    shift = np.zeros(dimension)
    for _ in range(_ROUNDS):
        out_of_time = budget.interrupted or budget.used_seconds > budget.max_seconds / 2
        if out_of_time or budget.pilot_evaluations + size > budget.max_evaluations / 2:
            break
        u = shift[:, None] + stream.normal(dimension, size)
        step = _failure_mean(u, lives.outcomes(u, strict=True, stream=stream).margin) - shift
        shift += step / max(float(np.linalg.norm(step)) / _LONGEST_STEP, 1.0)
        budget.pilot_evaluations += size
    means = np.array([shift, shift, 0 * shift])
    proposal = Proposal(_SHARES, means, np.outer(_VARIANCES, np.ones(dimension)))
    return ShiftedLives(lives.model, options, lives, proposal, least_samples=size, weight_bound=1 / _SHARES[-1])


def _failure_mean(u: Floats, margins: Floats) -> Floats:
    """For margins a + b.u + noise of variance v, which is the history's part, failures centre on -a b / (b.b + v)."""
    margins = np.clip(margins, -_WIDEST_MARGIN, _WIDEST_MARGIN)
    design = np.vstack([np.ones(u.shape[1]), u]).T
    plane = np.linalg.lstsq(design, margins)[0]
    slope, noise = plane[1:], np.var(margins - design @ plane)
    spread = float(np.sqrt(slope @ slope + noise))
    # A flat margin points nowhere.
    return -np.clip(plane[0] / spread, 0, _FARTHEST) * slope / spread if spread > 1e-9 else 0 * slope
