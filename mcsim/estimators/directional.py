"""Directional sampling: the failed part of each random ray from the origin, weighted by the law of the radius."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from mcsim.arrays import Flags, Floats
from mcsim.estimators.importance import cross_check
from mcsim.estimators.pilot import HANDLING_COST, Pilot
from mcsim.estimators.weighted import ReplicatedSampler, replicate_size
from mcsim.expressions.graph import symbol
from mcsim.expressions.program import Program
from mcsim.models.base import Model
from mcsim.results.findings import Findings
from mcsim.runner.budget import Budget
from mcsim.runner.options import Options
from mcsim.runner.sampler import Sampler
from mcsim.stream import Stream
from mcsim.variables.common import Gamma

# Cell edges along a ray, as normal scores z of the radius.
_EDGES = np.array([-6.0, -3, -1.5, *np.arange(0, 10, 0.75), 11, 13])
_HALVINGS = 10
_MOST_CROSSINGS = 2
_NUMBERS_A_REPLICATE = 1 << 18
# Rays reach 13 standard deviations, where many a margin is undefined to no effect.
_PF_IF_UNKNOWN = 1e-9


@dataclass
class Directional(ReplicatedSampler):
    """Cells are split where the margin changes sign, and then one random point in each decides it.

    So a crossing that the edges miss adds variance, but no bias.
    """

    #: z -> the radius.
    radius: Program
    rays: int

    method = "directional"

    @property
    def granule(self) -> int:
        return self.rays

    @property
    def evaluations_per_sample(self) -> float:
        return 2 * len(_EDGES) + 1 + _MOST_CROSSINGS * (_HALVINGS + 2)

    @property
    def cost(self) -> float:
        return self.evaluations_per_sample * (self.model.margin_cost + HANDLING_COST * (self.model.dimension or 0) + 30)

    def _points(self, directions: Floats, z: Floats) -> Floats:
        """The points at scores z[ray, k] along each ray."""
        return (directions[:, :, None] * self.radius(z.reshape(1, -1)).reshape(z.shape)).reshape(len(directions), -1)

    def _failed(self, directions: Floats, z: Floats) -> Flags:
        return ~(self.model.margins(self._points(directions, z)) > 0).reshape(z.shape)

    def replicate(self, stream: Stream) -> tuple[Floats, Floats, int]:
        directions = stream.normal(self.model.dimension or 0, self.rays)
        directions /= np.sqrt((directions**2).sum(axis=0))
        edges = np.tile(_EDGES, (self.rays, 1))
        failed = self._failed(directions, edges)
        changes = failed[:, 1:] != failed[:, :-1]
        order = np.cumsum(changes, axis=1)
        ray, cell = np.nonzero(changes & (order <= _MOST_CROSSINGS))
        low, high = _EDGES[cell], _EDGES[cell + 1]
        for _ in range(_HALVINGS if ray.size else 0):
            middle = (low + high) / 2
            same = self._failed(directions[:, ray], middle[:, None])[:, 0] == failed[ray, cell]
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        # Each crossing leaves a sliver of its own, whose random point carries the bisection's error.
        cuts = np.full((self.rays, 2 * _MOST_CROSSINGS), np.inf)
        cuts[ray, 2 * order[ray, cell] - 2], cuts[ray, 2 * order[ray, cell] - 1] = low, high
        ends = np.full((self.rays, 1), np.inf)
        beyond = special.ndtr(-np.sort(np.hstack([-ends, edges, cuts, ends]), axis=1))
        mass = beyond[:, :-1] - beyond[:, 1:]
        ray_of, cell_of = np.nonzero(mass > 0)
        mass = mass[ray_of, cell_of]
        z = -special.ndtri(beyond[ray_of, cell_of + 1] + stream.uniform(len(mass)) * mass)
        return self._points(directions[:, ray_of], z[:, None]), mass / self.rays, edges.size + _HALVINGS * ray.size


def plan(model: Model, options: Options, budget: Budget) -> Sampler:
    pilot = Pilot(model, options, budget)
    d, (thorough, least_pf) = pilot.dimension, cross_check(pilot)
    radius = Gamma(shape=d / 2, scale=2).law({}).from_normal(symbol("z")) ** 0.5
    preferred = 2 if model.opaque else min(max(_NUMBERS_A_REPLICATE // (32 * d), 8), 256)
    rays = replicate_size(
        min(options.samples or math.inf, (budget.max_evaluations - budget.pilot_evaluations) / 64), preferred
    )
    return Directional(
        model,
        options,
        Program([radius], ["z"]),
        rays,
        weight_bound=1.0,
        thorough=thorough,
        least_pf=least_pf,
        planning=Findings(warnings=pilot.warnings),
        rough_pf=least_pf or _PF_IF_UNKNOWN,
    )
