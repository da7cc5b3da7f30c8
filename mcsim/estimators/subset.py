"""Subset simulation: pf is a product of conditional probabilities, each estimated from Markov chains.

A pilot fixes the levels and step sizes. With those fixed, a replicate's estimate is unbiased.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mcsim.arrays import Floats
from mcsim.estimators.chains import CHAIN_LENGTH, Descent, descend, regrow
from mcsim.estimators.importance import NOTHING_FOUND, cross_check, crude_instead
from mcsim.estimators.pilot import HANDLING_COST, Pilot, Spent, undefined_as_failed
from mcsim.estimators.weighted import ReplicatedSampler, replicate_size
from mcsim.heartbeat import heartbeat
from mcsim.models.base import Model
from mcsim.results.findings import Findings
from mcsim.runner.budget import Budget
from mcsim.runner.options import Options
from mcsim.runner.sampler import Sampler
from mcsim.stream import Stream


@dataclass
class Subset(ReplicatedSampler):
    #: (level, step size) for each intermediate level.
    levels: list[tuple[float, float]]
    chains: int

    method = "subset"

    @property
    def granule(self) -> int:
        return self.chains * CHAIN_LENGTH

    @property
    def evaluations_per_sample(self) -> float:
        return _evaluations_per_sample(self.model, len(self.levels))

    @property
    def cost(self) -> float:
        return self.evaluations_per_sample * (
            self.model.margin_cost + HANDLING_COST * ((self.model.dimension or 0) + 2)
        )

    def _margins(self, u: Floats) -> Floats:
        return undefined_as_failed(self.model.margins(u))

    def replicate(self, stream: Stream) -> tuple[Floats, Floats, int]:
        u = stream.normal(self.model.dimension or 0, self.granule)
        g = self._margins(u)
        probability, evaluations = 1.0, self.granule
        # Where a mode can fail alone, its own probability needs the points that each level leaves behind too.
        everywhere = self.model.branches_to_fail > 1
        kept: list[tuple[Floats, float]] = []
        for level, size in self.levels:
            if not (inside := np.count_nonzero(g <= level)):
                break
            if everywhere:
                kept.append((u[:, g > level], probability))
            probability *= inside / self.granule
            u, g, _ = regrow(self._margins, stream, u, g, level, size, self.chains)
            evaluations += self.granule
        kept.append((u if everywhere else u[:, g <= 0], probability))
        weights = [np.full(points.shape[1], chance / self.granule) for points, chance in kept]
        return np.ascontiguousarray(np.hstack([points for points, _ in kept])), np.concatenate(weights), evaluations

    def least_error(self, terms: int) -> float:
        return 0.0 if self.levels else 1 / (self.granule * terms)


def _evaluations_per_sample(model: Model, levels: int) -> int:
    return 2 * levels + 2 if model.branches_to_fail > 1 else levels + 2


def subset_sampler(pilot: Pilot, options: Options, descent: Descent, thorough: bool, least_pf: float) -> Subset:
    stages, budget = _evaluations_per_sample(pilot.model, len(descent.levels)), pilot.budget
    limit = min(options.samples or math.inf, (budget.max_evaluations - budget.pilot_evaluations) / stages)
    preferred = min(max(pilot.allowance // 24, 256), 4096, (1 << 21) // pilot.dimension)
    chains = max(replicate_size(limit, preferred) // CHAIN_LENGTH, 1)
    return Subset(
        pilot.model,
        options,
        descent.levels,
        chains,
        weight_bound=1.0,
        rough_pf=descent.pf,
        thorough=thorough,
        least_pf=least_pf,
        planning=Findings(warnings=pilot.warnings),
    )


def plan(model: Model, options: Options, budget: Budget) -> Sampler:
    pilot = Pilot(model, options, budget)
    heartbeat("finding the levels of subset simulation")
    try:
        descent = descend(pilot, min(max(pilot.allowance // (20 * CHAIN_LENGTH), 4), 512), 2 * pilot.allowance)
    except Spent:
        return crude_instead(model, options, "the limits left no room to find the levels of subset simulation")
    if not descent.pf:
        return crude_instead(model, options, NOTHING_FOUND)
    return subset_sampler(pilot, options, descent, *cross_check(pilot))
