"""Design points: the points of a failure surface that lie nearest the origin of standard normal space."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from mcsim.arrays import Floats
from mcsim.pacing import paced

#: Points (a column each) -> margins (a row a branch).
Branches = Callable[[Floats], Floats]
#: Points of shape (dimension, searches, probes), and the numbers of those searches -> each one's own margins.
OwnMargins = Callable[[Floats, NDArray[np.intp]], Floats]

#: Probabilities end here in double precision.
FARTHEST = 37.0
_DIFFERENCE = 1e-4
_LONGEST_STEP = 8.0
_STEP_FRACTIONS = 0.5 ** np.array([0, 1, 2, 3, 5, 7, 10])
_NUMBERS_AT_ONCE = 1 << 21


@dataclass(frozen=True, eq=False)
class DesignPoint:
    """`normal` is the unit vector into the failure region, and `beta` = normal . u the Hasofer-Lind index."""

    u: Floats
    normal: Floats
    branch: int
    #: Whether u lies on the surface and along its normal; not so at a corner.
    converged: bool

    @property
    def beta(self) -> float:
        return float(self.normal @ self.u)


def own_margins(branches: Branches, points: Floats, branch: NDArray[np.intp]) -> Floats:
    """For points of shape (dimension, searches, probes), the margin of each search's own branch."""
    dimension, searches, probes = points.shape
    return branches(points.reshape(dimension, -1)).reshape(-1, searches, probes)[branch, np.arange(searches)]


def gradients(branches: Branches, u: Floats, branch: NDArray[np.intp]) -> Floats:
    """Central differences at each column of u, which every kind of model allows."""
    return _gradients(functools.partial(own_margins, branches), u, branch)


def probes_around(u: Floats, step: float) -> Floats:
    """Points of shape (dimension, columns of u, 2 dimension): a step forward along each axis, then one back."""
    axes = np.arange(len(u))
    probes = np.repeat(u[:, :, None], 2 * len(u), axis=2)
    probes[axes, :, axes] += step
    probes[axes, :, len(u) + axes] -= step
    return probes


def _gradients(margins: OwnMargins, u: Floats, searches: NDArray[np.intp]) -> Floats:
    dimension = len(u)
    batch = max(_NUMBERS_AT_ONCE // (2 * dimension**2), 1)
    batches = [slice(i, i + batch) for i in range(0, u.shape[1], batch)]
    parts = [margins(probes_around(u[:, some], _DIFFERENCE), searches[some]) for some in paced(batches)]
    probes = np.concatenate(parts)
    return (probes[:, :dimension] - probes[:, dimension:]).T / (2 * _DIFFERENCE)


def search(
    branches: Branches, starts: Floats, branch: NDArray[np.intp], *, iterations: int = 100, tolerance: float = 1e-5
) -> list[DesignPoint]:
    """One local search from each column of `starts`, on its `branch`."""
    points = search_each(
        lambda u, searches: own_margins(branches, u, branch[searches]),
        starts,
        iterations=iterations,
        tolerance=tolerance,
    )
    return [replace(point, branch=int(branch[point.branch])) for point in points]


def search_each(
    margins: OwnMargins, starts: Floats, *, iterations: int, tolerance: float, own_gradients: OwnMargins | None = None
) -> list[DesignPoint]:
    """A search from each column of `starts`, all in step so that calls are batched. Its number is a point's `branch`.

    Each step is Hasofer, Lind, Rackwitz and Fiessler's, shortened to lower |u|^2 / 2 + c |g|.
    A search that meets a flat or undefined margin, or that never reaches the surface, gives no point.
    `own_gradients` maps columns of u, and their searches, to gradients, in place of central differences.
    """
    u, active = np.array(starts, dtype=float), np.arange(starts.shape[1])
    if not active.size:
        return []
    margin = margins(u[:, :, None], active)[:, 0]
    normals, gaps = np.zeros_like(u), np.full(len(active), np.inf)
    converged = np.zeros(len(active), dtype=bool)
    with np.errstate(all="ignore"):
        for _ in range(iterations if len(u) else 0):
            here = u[:, active]
            gradient = own_gradients(here, active) if own_gradients else _gradients(margins, here, active)
            slope = np.linalg.norm(gradient, axis=0)
            normals[:, active], gaps[active] = -gradient / slope, margin[active] / slope
            step = normals[:, active] * ((normals[:, active] * here).sum(axis=0) + gaps[active]) - here
            length = np.linalg.norm(step, axis=0)
            converged[active] = (np.abs(gaps[active]) < tolerance) & (length < np.sqrt(tolerance) / 10)
            going = np.isfinite(length) & ~converged[active]
            if going.any():
                active, step = active[going], (step * np.minimum(1, _LONGEST_STEP / length))[:, going]
                going = _step_down(margins, u, margin, active, step, slope[going])
            if not going.any():
                break
            active = active[going]
    found = np.flatnonzero((np.abs(gaps) < 0.05) & np.isfinite(normals).all(axis=0))
    return [DesignPoint(u[:, i].copy(), normals[:, i].copy(), int(i), bool(converged[i])) for i in found]


def _step_down(
    margins: OwnMargins, u: Floats, margin: Floats, active: NDArray[np.intp], step: Floats, slope: Floats
) -> NDArray[np.bool_]:
    """Move the active searches to their best fraction of `step`, in place; returns which could move."""
    here = u[:, active]
    trials = here[:, :, None] + step[:, :, None] * _STEP_FRACTIONS
    trial_margins = margins(trials, active)
    penalty = 2 * np.maximum(np.linalg.norm(here, axis=0), np.linalg.norm(here + step, axis=0)) / slope
    squares = (trials**2).sum(axis=0)
    merits = squares / 2 + penalty[:, None] * np.abs(trial_margins)
    merits[np.isnan(merits) | (squares > FARTHEST**2)] = np.inf
    each, best = np.arange(len(active)), merits.argmin(axis=1)
    moved = merits[each, best] < (here**2).sum(axis=0) / 2 + penalty * np.abs(margin[active])
    u[:, active[moved]], margin[active[moved]] = trials[:, each, best][:, moved], trial_margins[each, best][moved]
    return moved


def near_origin(dimension: int) -> Floats:
    """A column to start a search from. It lies off the origin itself, where a symmetric margin has no slope."""
    return 0.01 * np.cos(np.arange(dimension))[:, None]


def nearest_of_each_branch(branches: Branches, dimension: int) -> dict[int, DesignPoint]:
    """The design point that a search from near the origin finds for each branch; a branch with none is left out."""
    start = near_origin(dimension)
    count = len(branches(start))
    return {point.branch: point for point in search(branches, np.repeat(start, count, axis=1), np.arange(count))}
