"""Looks for every failure region before any is exploited, since no variance estimate shows a missed one.

Four searches fail in different ways, so all run: gradients from the origin on each branch, blind sampling at widened
scatter, subset simulation, and gradients again behind each event. Failures that no design point accounts for start
further searches.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy import special

from mcsim.arrays import Floats
from mcsim.estimators.chains import CHAIN_LENGTH, Descent, descend
from mcsim.estimators.corners import all_corners, corners
from mcsim.estimators.hidden import HiddenSearch
from mcsim.estimators.pilot import HANDLING_COST, Pilot, Spent
from mcsim.estimators.proposal import Proposal
from mcsim.heartbeat import heartbeat
from mcsim.pacing import paced
from mcsim.statistics.design_points import FARTHEST, DesignPoint, near_origin, own_margins, probes_around, search

_MOST_DESIGN_POINTS, _MOST_CORNERS = 2048, 256
_BRANCHES_TOGETHER, _POINTS_AT_ONCE = 64, 1024
_BRANCH_RADII = np.array([0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4, 4.5, 5, 5.5, 6, 6.5, 7, 8, 9, 10, 12])
_SCANNED_STRAYS = 6
_SCATTERS = np.array([1.4, 1.8, 2.3, 3.0, 4.0, 5.5, 8.0])
_AXIS_RADII = np.array([3.0, 4.5, 6.0, 9.0])
_RAY_RADII = np.arange(2.0, 12.0, 0.25)
_SEARCH_ROUNDS, _STARTS_A_ROUND = 4, 24
_SAME_POINT = 0.15
_ROUGH = 1e-3  # the tolerance of design points that only guide sampling
#: A failure this far short of a design point's tangent plane still counts as one of its region.
PLANE_SLACK = 0.3
# Regions this much farther than the nearest, in squared distance, are under 1e-9 of it.
_IRRELEVANT = 42.0
NOT_SMOOTH = (
    "the function cannot be traced, and has steps, narrow peaks or several discrete variables. The search may have "
    "missed a narrow band or a coincidence of events, and pf would then be too low. Write those terms as text, in the "
    "margin or as derived variables, or check with the method 'crude'"
)


@dataclass
class Exploration:
    #: On the failure surface, nearest first.
    design_points: list[DesignPoint] = field(default_factory=list)
    #: Design points of branches that do not bound the whole failure region there.
    side_points: list[DesignPoint] = field(default_factory=list)
    descent: Descent | None = None
    #: The direction in which a margin of one branch falls at the origin.
    slope: Floats | None = None
    #: Failed points, a column each, that lie beyond no design point's tangent plane.
    strays: Floats = field(default_factory=lambda: np.empty((0, 0)))
    #: For a system with more corners than are listed as design points, a component that covers them.
    all_corners: Proposal | None = None
    #: Components that cover the regions behind events.
    hidden: list[Proposal] = field(default_factory=list)
    #: Whether a branch, a set of events or a design point that may matter was left out.
    dropped: bool = False

    @property
    def found_failure(self) -> bool:
        return bool(self.design_points or self.strays.size or self.hidden or (self.descent and self.descent.pf))


def explore(pilot: Pilot, *, tolerance: float = _ROUGH) -> Exploration:
    heartbeat("searching for failure regions")
    found = Exploration()
    with suppress(Spent):
        points = _branch_points(pilot, found, tolerance)
        _add(pilot, found, points)
        _add_corners(pilot, found, points)
        found.strays = _unexplained(_scattered_failures(pilot), found)
        if (chains := min(pilot.part(0.3) // (12 * CHAIN_LENGTH), 256)) >= 4:
            found.descent = descend(pilot, chains, pilot.part(0.3 if found.found_failure else 0.8))
            found.strays = np.hstack([found.strays, _unexplained(found.descent.failed, found)])
        _search_from_strays(pilot, found, tolerance)
        found.strays = np.hstack([found.strays, _denoised(pilot, found.strays)])
        if not pilot.cut_short:
            _search_behind_events(pilot, found, points)
    return found


def _add_corners(pilot: Pilot, found: Exploration, modes: list[DesignPoint]) -> None:
    if (together := pilot.model.branches_to_fail) > 1:
        _add(pilot, found, corners(modes, together)[: min(_MOST_CORNERS, pilot.part(0.05))])
        if found.all_corners is None and math.comb(len(modes), together) > _MOST_CORNERS:
            found.all_corners = all_corners(modes, together, pilot.stream)


def _search_behind_events(pilot: Pilot, found: Exploration, modes: list[DesignPoint]) -> None:
    nearest = found.design_points[0].u if found.design_points else None
    hidden = HiddenSearch(pilot, nearest, leaders(found.strays, _SCANNED_STRAYS))
    if hidden.suspects_more:
        pilot.warnings += (NOT_SMOOTH,)
    regions = hidden.regions()
    found.dropped |= not hidden.complete
    if pilot.model.branches_to_fail > 1 and (own := hidden.mode_points(regions)):
        _add(pilot, found, own)
        _add_corners(pilot, found, modes + own)
    found.hidden = hidden.components([region for region in regions if region.branch < 0])


def _iterations(pilot: Pilot, searches: int, fraction: float) -> int:
    return min(pilot.part(fraction) // (searches * (2 * pilot.dimension + 8)), 60)


def _branch_points(pilot: Pilot, found: Exploration, tolerance: float) -> list[DesignPoint]:
    """One linearisation serves all branches; only those that prove curved are searched further."""
    if tolerance >= _ROUGH and (known := pilot.model.branch_points()) is not None:
        return known
    d = pilot.dimension
    if pilot.spare() < 2 * d + 2:
        found.dropped = True
        return []
    start = near_origin(d)
    probes = pilot.branches(probes_around(start, 1e-3)[:, 0])
    with np.errstate(all="ignore"):
        gradient = (probes[:, :d] - probes[:, d:]).T / 2e-3
        slope = np.linalg.norm(gradient, axis=0)
        normals = -gradient / slope
        betas = probes.mean(axis=1) / slope + (normals * start).sum(axis=0)
    branch = np.argsort(np.abs(betas))[: np.isfinite(betas).sum()]
    if not branch.size:
        return []
    if len(betas) == 1:
        found.slope = normals[:, 0]
    guesses = normals[:, branch] * np.clip(betas[branch], -FARTHEST, FARTHEST)
    # On a plane the margin is zero at the guess, and a step aside does not change it.
    aside = np.sin(np.arange(1, d + 1) ** 2)[:, None]
    aside = aside - normals[:, branch] * (normals[:, branch] * aside).sum(axis=0)
    checks = _own_margins(pilot, np.stack([guesses, guesses + aside], axis=2), branch)
    plane = np.abs(checks).max(axis=1) < 1e-6 * slope[branch]
    points = [DesignPoint(guesses[:, i], normals[:, k], int(k), True) for i, k in enumerate(branch) if plane[i]]
    curved = branch[~plane]
    steps = pilot.spare(pilot.model.cost + HANDLING_COST * (d + len(betas))) // (2 * d + 8)
    if len(curved) > (affordable := max(steps // 8, 1)):
        # Search those that fail soonest along their normals. For the others, that first failure stands in.
        margins = _own_margins(pilot, normals[:, curved, None] * _BRANCH_RADII, curved)
        radii = np.where(margins <= 0, _BRANCH_RADII, np.inf).min(axis=1)
        order = np.argsort(radii, kind="stable")
        for k, radius in zip(curved[order[affordable:]], radii[order[affordable:]], strict=True):
            if np.isfinite(radius):
                points.append(DesignPoint((radius - 0.05) * normals[:, k], normals[:, k], int(k), converged=False))
            else:
                found.dropped |= bool(betas[k] < _BRANCH_RADII[-1])
        curved = curved[order[:affordable]]
    for i in range(0, len(curved), _BRANCHES_TOGETHER):
        some, iterations = curved[i : i + _BRANCHES_TOGETHER], min(steps // len(curved), 60)
        starts = np.repeat(start, len(some), axis=1)
        points += search(pilot.branches, starts, some, iterations=iterations, tolerance=tolerance)
    return points


def _own_margins(pilot: Pilot, points: Floats, branch: NDArray[np.intp]) -> Floats:
    """In batches, since every point is evaluated on every branch."""
    batches = [slice(i, i + _BRANCHES_TOGETHER) for i in range(0, len(branch), _BRANCHES_TOGETHER)]
    return np.vstack([own_margins(pilot.branches, points[:, some], branch[some]) for some in batches])


def _add(pilot: Pilot, found: Exploration, points: list[DesignPoint]) -> None:
    """File new points by whether the model fails just beyond them, and is safe just before."""
    if not points:
        return
    points = sorted(points, key=lambda point: (not point.converged, float(point.u @ point.u)))
    u, normals = np.array([p.u for p in points]).T, np.array([p.normal for p in points]).T
    beyond, before = pilot.margins(np.hstack([u + 0.1 * normals, u - 0.1 * normals])).reshape(2, -1)
    on_surface = (beyond <= 0) & (before > 0)
    _add_distinct(found.design_points, [point for point, on in zip(points, on_surface, strict=True) if on])
    _add_distinct(found.side_points, [point for point, on in zip(points, on_surface, strict=True) if not on])
    found.design_points.sort(key=lambda point: float(point.u @ point.u))
    chances = special.ndtr([-point.beta for point in found.design_points])
    found.dropped |= bool(chances[_MOST_DESIGN_POINTS:].sum() > 1e-3 * chances.sum())
    del found.design_points[_MOST_DESIGN_POINTS:]


def _add_distinct(kept: list[DesignPoint], points: list[DesignPoint]) -> None:
    u = np.array([point.u for point in kept + points])
    is_kept = np.arange(len(u)) < len(kept)
    squares = (u * u).sum(axis=-1)
    for i, point in enumerate(paced(points), len(kept)):
        distances = squares[:i] - 2 * (u[:i] @ point.u) + squares[i]
        if distances.min(where=is_kept[:i], initial=np.inf) > (_SAME_POINT if point.converged else 1.0) ** 2:
            is_kept[i] = True
            kept.append(point)


def _scattered_failures(pilot: Pilot) -> Floats:
    """Failures among points of widened scatter and on the axes. This needs no help from the margin's values."""
    d, count = pilot.dimension, max(pilot.part(0.15), 1)
    u = pilot.stream.normal(d, count)
    u *= np.resize(_SCATTERS, count)
    if 2 * d * len(_AXIS_RADII) <= count:
        u = np.hstack([u, np.kron(np.concatenate([_AXIS_RADII, -_AXIS_RADII]), np.eye(d))])
    return u[:, pilot.margins(u) <= 0]


def _unexplained(u: Floats, found: Exploration) -> Floats:
    planes = [point for point in found.design_points if point.converged]
    if not planes:
        return u
    normals, betas = np.array([point.normal for point in planes]), np.array([[point.beta] for point in planes])
    lots = np.array_split(u, u.shape[1] // _POINTS_AT_ONCE + 1, axis=1)
    reach = np.concatenate([(normals @ lot - betas).max(axis=0) for lot in paced(lots)])
    return u[:, reach < -PLANE_SLACK]


def _nearest(u: Floats) -> Floats:
    return u[:, np.argsort((u * u).sum(axis=0))[:4096]]


def _denoised(pilot: Pilot, strays: Floats) -> Floats:
    """Failures along the mean directions of groups of strays.

    In many dimensions a stray is mostly noise, and a stepped margin has no gradient to remove it; a mean does.
    """
    d, u = pilot.dimension, _nearest(strays)
    if d < 5 or u.shape[1] < 64 or pilot.part(0.05) < 42 * len(_RAY_RADII):
        return u[:, :0]
    u = u / np.linalg.norm(u, axis=0)
    centres = []
    for count in (2, 8, 32):  # spherical k-means
        means = u[:, :count]
        for _ in range(6):
            means = u @ np.eye(count)[(means.T @ u).argmax(axis=0)]
            means /= np.maximum(np.linalg.norm(means, axis=0), 1e-12)
        centres.append(means)
    rays = np.hstack(centres)[:, :, None] * _RAY_RADII
    failed = pilot.margins(rays.reshape(d, -1)).reshape(rays.shape[1:]) <= 0
    hit = np.flatnonzero(failed.any(axis=1))
    return rays[:, hit, failed[hit].argmax(axis=1)]


def leaders(u: Floats, most: int) -> Floats:
    """The nearest failure, then the nearest that does not lie beyond an earlier one, and so on."""
    u = _nearest(u)
    remaining, chosen = np.ones(u.shape[1], dtype=bool), list[int]()
    while remaining.any() and len(chosen) < most:
        chosen.append(int(remaining.argmax()))
        leader = u[:, chosen[-1]]
        remaining &= leader @ u < 0.9 * (leader @ leader)
        remaining[chosen[-1]] = False
    return u[:, chosen]


def pulled_in(pilot: Pilot, u: Floats) -> Floats:
    """Each failed point, moved towards the origin for as long as it seems to stay failed."""
    for fractions in (np.arange(1, 9) / 8, 1 - np.arange(7, -1, -1) / 64):
        failed = pilot.margins((u[:, :, None] * fractions).reshape(len(u), -1)).reshape(-1, len(fractions)) <= 0
        failed[:, -1] = True
        u = u * fractions[failed.argmax(axis=1)]
    return u


def _search_from_strays(pilot: Pilot, found: Exploration, tolerance: float) -> None:
    d, end = pilot.dimension, pilot.budget.pilot_evaluations + pilot.part(0.3)
    tried: set[bytes] = set()
    for _ in range(_SEARCH_ROUNDS):
        if found.design_points and d <= 8:  # with more dimensions, a point's distance says little of its region's
            limit = np.sum(found.design_points[0].u ** 2) + 2 * _IRRELEVANT
            found.strays = found.strays[:, (found.strays**2).sum(axis=0) < limit]
        count = min((end - pilot.budget.pilot_evaluations) // (10 * (2 * d + 8)), _STARTS_A_ROUND)
        fresh = [start for start in leaders(found.strays, count + len(tried)).T if start.tobytes() not in tried]
        if count < 1 or not fresh:
            return
        starts = np.array(fresh[:count]).T
        tried.update(start.tobytes() for start in starts.T)
        known, count = len(found.design_points), starts.shape[1]
        iterations = min(_iterations(pilot, count, 0.3), 20 if tolerance > 1e-4 else 60)
        branch = np.zeros(count, dtype=np.intp)
        points = search(
            pilot.as_one_branch, pulled_in(pilot, starts), branch, iterations=iterations, tolerance=tolerance
        )
        _add(pilot, found, [DesignPoint(p.u, p.normal, -1, p.converged) for p in points])
        found.strays = _unexplained(found.strays, found)
        if len(found.design_points) == known:
            return
