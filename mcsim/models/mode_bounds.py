"""Analytic bounds on a system of modes, each taken as a plane in standard normal space."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from mcsim.arrays import Floats
from mcsim.expressions.graph import Expr, walk
from mcsim.expressions.simplify import linear_form
from mcsim.results.findings import Bound
from mcsim.statistics.bounds import count_bounds, ditlevsen_bounds, pair_probabilities, simple_bounds
from mcsim.statistics.design_points import DesignPoint, nearest_of_each_branch
from mcsim.variables.joint import Joint

#: Each search evaluates all the modes that are searched with it, so they go in small batches.
SEARCHED_TOGETHER = 24
_MOST_SEARCH_WORK = 2e8  # modes x dimension^2, beyond which the searches would outlast a run
_MOST_MIXING_WORK = 4e9  # the same for modes x dimension x entries of the correlations' factor
_MOST_TERMS = 3e7  # in all the modes, if each is read by itself

LINEAR, FIRST_ORDER = "linear in normal variables", "first-order"


class Planes(NamedTuple):
    """Mode i fails where normals[i] . u >= betas[i]. A NaN index marks a mode that has no design point."""

    betas: Floats
    normals: Floats

    @classmethod
    def of_linear(cls, offsets: Floats, gradients: Floats) -> Planes:
        """The planes of the margins offsets + gradients @ u."""
        slopes = np.linalg.norm(gradients, axis=1)
        divisors = np.where(slopes > 0, slopes, 1)
        certain = np.where(offsets > 0, np.inf, -np.inf)
        return cls(np.where(slopes > 0, offsets / divisors, certain), -gradients / divisors[:, None])

    @classmethod
    def through(cls, points: Iterable[DesignPoint], count: int, dimension: int) -> Planes:
        """The tangent planes of `count` branches, at the design points that were found for them."""
        planes = cls(np.full(count, np.nan), np.zeros((count, dimension)))
        for point in points:
            planes.betas[point.branch], planes.normals[point.branch] = point.beta, point.normal
        return planes

    def bounds(self, fail_count: int = 1) -> dict[str, tuple[float, float]]:
        """The simple bounds and those that use pairs, by name."""
        betas, correlations = np.nan_to_num(self.betas, nan=np.inf), self.normals @ self.normals.T
        if fail_count == 1:
            pairs = pair_probabilities(betas, correlations)
            return {"simple": simple_bounds(np.diag(pairs)), "Ditlevsen": ditlevsen_bounds(pairs)}
        # Here pf can be far below the rounding error of the pairs, so the bounds span both ends of that.
        low, high = (pair_probabilities(betas, correlations, side) for side in (-1, 1))
        lowers, uppers = zip(count_bounds(low, fail_count), count_bounds(high, fail_count), strict=True)
        return {"simple": simple_bounds(np.diag(low), fail_count), "two-moment": (min(lowers), max(uppers))}


def mode_bounds(joint: Joint, modes: Sequence[Expr], fail_count: int) -> tuple[Bound, ...]:
    """Bounds on the probability that at least `fail_count` modes fail; rigorous if all are linear in u."""
    some = modes[:: len(modes) // 8 + 1]
    if len(modes) * np.mean([sum(len(node.args) for node in walk([mode])) for mode in some]) > _MOST_TERMS:
        return ()
    d, mixing = joint.dimension, 0 if joint.factor is None else np.count_nonzero(joint.factor)
    curved, offsets, gradients = [], np.zeros(len(modes)), np.zeros((len(modes), d))
    for i, mode in enumerate(modes):
        if (form := linear_form(mode)) is not None:
            offsets[i], gradients[i] = form[0], [form[1].get(name, 0.0) for name in joint.inputs]
            continue
        curved.append(i)
        if len(curved) * d**2 > _MOST_SEARCH_WORK or len(curved) * d * mixing > _MOST_MIXING_WORK:
            return ()
    if not np.isfinite(gradients).all():
        return ()
    planes = Planes.of_linear(offsets, gradients)
    for start in range(0, len(curved), SEARCHED_TOGETHER):
        batch = curved[start : start + SEARCHED_TOGETHER]
        program = joint.program([modes[i] for i in batch])
        points = nearest_of_each_branch(program, joint.dimension).values()
        planes.betas[batch], planes.normals[batch] = Planes.through(points, len(batch), joint.dimension)
    missing = np.count_nonzero(np.isnan(planes.betas))
    if len(modes) - missing < fail_count:
        return ()
    note = FIRST_ORDER if curved else LINEAR
    if missing:
        note += f", without {missing} of the modes, for which no design point was found"
    bounds = planes.bounds(fail_count)
    if curved:  # modes fail together far from their own design points, where their tangent planes say nothing
        bounds.pop("two-moment", None)
    return tuple(Bound(name, *limits, not curved, note) for name, limits in bounds.items())
