"""Scrambled Sobol points and Latin hypercubes: even designs, randomised afresh for each replicate."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.stats import qmc

from mcsim.arrays import Floats
from mcsim.estimators.pilot import need_dimension
from mcsim.estimators.weighted import ReplicatedSampler, replicate_size
from mcsim.models.base import Model
from mcsim.runner.budget import Budget
from mcsim.runner.options import Options
from mcsim.runner.sampler import Sampler
from mcsim.stream import Stream

_SOBOL_BITS = 30
_NUMBERS_A_REPLICATE = 1 << 20
_QUANTILE_COST = 30.0


@dataclass
class Stratified(ReplicatedSampler):
    points: int

    @property
    def method(self) -> str:
        return self.options.method

    @property
    def granule(self) -> int:
        return self.points

    @property
    def cost(self) -> float:
        return self.model.cost + _QUANTILE_COST * (self.model.dimension or 0)

    def replicate(self, stream: Stream) -> tuple[Floats, Floats, int]:
        d, generator = self.model.dimension or 0, stream.generator()
        if self.method == "sobol":
            corners, width = qmc.Sobol(d, bits=_SOBOL_BITS, rng=generator).random(self.points).T, 2.0**-_SOBOL_BITS
        else:
            width = 1 / self.points
            corners = generator.permuted(np.tile(np.arange(self.points) * width, (d, 1)), axis=1)
        # A random place within each cell, so that the tails go on past the design's resolution.
        levels = np.minimum(stream.uniform(d, self.points) * width + corners, 1 - 2.0**-53)
        return special.ndtri(levels, order="C"), np.full(self.points, 1 / self.points), 0

    def least_error(self, terms: int) -> float:
        return 1 / (self.points * terms)


def plan(model: Model, options: Options, budget: Budget) -> Sampler:
    d = need_dimension(model, options)
    preferred = 64 if model.opaque else min(max(int(min(_NUMBERS_A_REPLICATE / d, 2e7 / model.cost)), 256), 8192)
    points = replicate_size(min(options.samples or math.inf, budget.max_evaluations), preferred)
    return Stratified(model, options, points, weight_bound=1.0)
