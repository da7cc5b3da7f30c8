"""FORM and SORM: the failure surface replaced by a plane, or a paraboloid, at each design point."""

from __future__ import annotations

import dataclasses
import math
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import special

from mcsim.arrays import Floats
from mcsim.errors import ModelError
from mcsim.estimators import importance
from mcsim.estimators.exploration import PLANE_SLACK, Exploration, explore, leaders, pulled_in
from mcsim.estimators.pilot import Pilot, Spent
from mcsim.expressions.graph import symbol, weighted_sum
from mcsim.heartbeat import Stopped
from mcsim.models.base import Model
from mcsim.models.limit_state import LimitState
from mcsim.models.mode_bounds import Planes
from mcsim.pacing import paced
from mcsim.results.estimate import Estimate
from mcsim.results.findings import Findings
from mcsim.results.notes import design_point_notes
from mcsim.runner.budget import Budget
from mcsim.runner.loop import Run
from mcsim.runner.options import Options
from mcsim.statistics.design_points import DesignPoint, search
from mcsim.variables.common import Normal

_CURVATURE_STEP = 0.02
_MOST_CURVED_POINTS, _MOST_CURVED_DIMENSIONS = 32, 200
_MOST_DESCRIBED = 250_000  # design points x variables in the details; pf rests on all the points
_PLANES_COV = 0.003


def approximate(model: Model, options: Options, budget: Budget) -> Estimate:
    pilot = Pilot(model, options, budget, share=1.0)
    if options.method == "sorm" and pilot.dimension > _MOST_CURVED_DIMENSIONS:
        raise ModelError(f"sorm takes up to {_MOST_CURVED_DIMENSIONS} variables, and this model has {pilot.dimension}")
    origin_fails = bool(model.assess(np.zeros((pilot.dimension, 1)))[0][0])
    budget.pilot_evaluations += 1
    found = explore(pilot, tolerance=1e-6)
    points = _points(pilot, found)
    rows = [_describe(model, point) for point in points[: _MOST_DESCRIBED // pilot.dimension]]
    betas, warnings = np.array([point.beta for point in points]), [*model.joint.warnings, *model.warnings]
    if options.method == "sorm":
        warnings += _add_curvatures(pilot, points, rows, betas)
    status = "converged" if points and points[0].converged else "not_converged" if points else "no_design_point"
    pf = _system_pf(points, betas, model.branches_to_fail, options.seed) if points else float(origin_fails)
    if status == "no_design_point":
        warnings.append("no design point was found: pf only says whether the median point fails; use a sampling method")
    elif status == "not_converged":
        warnings.append(
            "the nearest point is a corner or a step of the margin, where this approximation can be far off"
        )
    if found.descent is not None and found.descent.pf:
        rough = found.descent.pf
        if not rough / (factor := 2 + len(found.descent.levels)) < pf < rough * factor:
            warnings.append(f"a short subset simulation gave about {rough:.1g} instead; use a sampling method")
    if points and _lies_elsewhere(found, points, pf):
        warnings.append("failures behind a step or a peak of the margin may be missing from pf; use a sampling method")
    if pilot.cut_short or found.dropped:
        warnings.append("the search for design points was not complete")
    details = {"hasofer_lind": points[0].beta if points else None, "design_points": rows}
    return Estimate(
        pf=pf,
        std_error=math.nan,
        ci=(math.nan, math.nan),
        confidence=options.confidence,
        method=options.method,
        samples=0,
        evaluations=budget.pilot_evaluations,
        failures=0,
        seed=options.seed,
        status="interrupted" if budget.interrupted else status,
        seconds=budget.elapsed,
        title=model.title,
    ).including(Findings(details=details, notes=design_point_notes(rows, len(points)), warnings=tuple(warnings)))


def _lies_elsewhere(found: Exploration, points: list[DesignPoint], pf: float) -> bool:
    """Whether a region behind events is near enough to matter, and lies beyond no design point's plane."""
    centres = [component.means[0] for component in found.hidden if not component.shapes]
    near = [u for u in centres if special.ndtr(-np.linalg.norm(u)) > 0.1 * pf]
    return any(all(point.normal @ u < point.beta - PLANE_SLACK for point in points) for u in near)


def _points(pilot: Pilot, found: Exploration) -> list[DesignPoint]:
    """The design points that the approximation rests on, nearest first."""
    if pilot.model.branches_to_fail > 1:  # each mode's own
        own = {point.branch: point for point in [*found.side_points, *found.design_points] if point.branch >= 0}
        return sorted(own.values(), key=lambda point: point.beta)
    points = [point for point in found.design_points if point.converged]
    with suppress(Spent):
        # A mode's own design point counts even where another mode has failed before it.
        if inner := [point for point in found.side_points if point.converged and point.beta > 0]:
            failed = pilot.margins(np.array([point.u + 0.01 * point.normal for point in inner]).T) <= 0
            points += [point for point, fails in zip(inner, failed, strict=True) if fails]
        rough = [point.u for point in found.design_points if not point.converged]
        rough = [u for u in rough if all(point.normal @ u < point.beta - 0.2 for point in points)][:8]
        if rough:
            branch = np.zeros(len(rough), dtype=np.intp)
            points += search(pilot.as_one_branch, np.array(rough).T, branch, iterations=pilot.allowance // 1000 + 20)
        if not points and found.strays.size and pilot.margins(np.zeros((pilot.dimension, 1)))[0] > 0:
            nearest = pulled_in(pilot, leaders(found.strays, 1))[:, 0]
            points = [DesignPoint(nearest, nearest, -1, converged=False)]
    distinct: list[DesignPoint] = []
    kept = np.empty((len(points), pilot.dimension))
    squares = np.empty(len(points))
    for point in paced(sorted(points, key=lambda point: (not point.converged, float(point.u @ point.u)))):
        if not point.converged and point.beta > 0:  # at a corner, the gradient belongs to one side only
            point = dataclasses.replace(point, normal=point.u / np.linalg.norm(point.u))
        n = len(distinct)
        kept[n], squares[n] = point.u, point.u @ point.u
        if np.all(squares[:n] - 2 * (kept[:n] @ point.u) + squares[n] > 0.15**2):
            distinct.append(point)
    return sorted(distinct, key=lambda point: abs(point.beta))


def _system_pf(points: list[DesignPoint], betas: Floats, together: int, seed: int) -> float:
    """The probability beyond the planes: their union's Ditlevsen bound where that is tight, else by sampling them."""
    normals = np.array([point.normal for point in points])
    if together > len(points):
        return 0.0
    if together == 1 and betas[0] < 0:  # the points bound the safe regions
        return 1 - _system_pf(points, np.abs(betas), 1, seed)
    lower, upper = list(Planes(betas, normals).bounds(together).values())[-1]
    if upper <= (1 + _PLANES_COV) * lower:
        return upper
    variables = {f"x{i}": Normal(0, 1) for i in range(normals.shape[1])}
    inputs = [symbol(f"u[{name}]") for name in variables]
    planes = {str(k): weighted_sum(beta, -normals[k], inputs) for k, beta in enumerate(paced(betas))}
    options = Options(method="importance", target_cov=_PLANES_COV, max_seconds=20, seed=seed, sensitivities=False)
    budget = Budget(options)
    run = Run(importance.plan(LimitState(planes, variables, fail_count=together), options, budget), budget)
    run.finish()
    if not run.state.shards:
        raise Stopped
    return float(run.sampler.rate(run.state.tally, run.state.tally["pf"]).value)


def _describe(model: Model, point: DesignPoint) -> dict[str, Any]:
    joint = model.joint
    u, alpha = point.u[: joint.dimension], point.normal[: joint.dimension]
    if joint.unmixing is not None:  # the gradient in the variables' own normal numbers, so that order does not matter
        own = joint.unmixing.T @ alpha
        alpha = own * np.linalg.norm(alpha) / (np.linalg.norm(own) or 1)
    return {
        "beta": point.beta,
        "pf": float(special.ndtr(-point.beta)),
        "converged": point.converged,
        "values": dict(zip(joint.names, (joint.values(u[:, None])[:, 0] + 0.0).tolist(), strict=True)),
        "alpha": dict(zip(joint.names, alpha.tolist(), strict=True)),
        "importance": dict(zip(joint.names, (alpha**2).tolist(), strict=True)),
    }


def _add_curvatures(pilot: Pilot, points: list[DesignPoint], rows: list[dict[str, Any]], betas: Floats) -> list[str]:
    """Replace `betas` by the indices of Hohenbichler's formula, Phi(-beta) prod (1 + psi k)^(-1/2).

    psi = phi(beta) / Phi(-beta); Breitung's formula has beta in its place. Returns warnings.
    """
    left_flat = max(len(points) - _MOST_CURVED_POINTS, 0)
    for i, point in enumerate(points[:_MOST_CURVED_POINTS]):
        try:
            curvatures = _curvatures(pilot, point) if point.converged else np.full(1, np.nan)
        except Spent:
            curvatures = np.full(1, np.nan)
        side, distance = math.copysign(1, point.beta), abs(point.beta)
        log_tail = special.log_ndtr(-distance)
        psi = math.exp(-(distance**2) / 2 - log_tail) / math.sqrt(2 * math.pi)
        with np.errstate(all="ignore"):
            logs = [log_tail - np.log1p(side * factor * curvatures).sum() / 2 for factor in (psi, distance)]
        if not logs[0] < 0:
            left_flat += 1
            continue
        betas[i] = -side * special.ndtri_exp(logs[0])
        breitung = math.exp(logs[1]) if side > 0 else -math.expm1(logs[1])
        rows[i] |= {"pf": float(special.ndtr(-betas[i])), "pf_breitung": breitung, "curvatures": curvatures}
    cause = "the surface there has a corner or bends round the origin, or a limit was reached"
    return [f"FORM stands in for SORM at {left_flat} design point(s): {cause}"] if left_flat else []


def _curvatures(pilot: Pilot, point: DesignPoint) -> Floats:
    """Principal curvatures, positive where the surface bends away from the safe side, by second differences."""

    def margins(offsets: Floats) -> Floats:
        u = point.u[:, None] + _CURVATURE_STEP * offsets
        return pilot.branches(u)[point.branch] if point.branch >= 0 else pilot.margins(u)

    count = pilot.dimension - 1
    if not count:
        return np.zeros(0)
    tangents = np.linalg.svd(point.normal[None])[2][1:].T
    first, second = np.triu_indices(count, 1)
    lines = np.hstack([tangents, tangents[:, first] + tangents[:, second]])
    before, middle, beyond = margins(point.normal[:, None] * [-1.0, 0.0, 1.0])
    bends = margins(lines) + margins(-lines) - 2 * middle
    hessian = np.diag(bends[:count])
    hessian[first, second] = hessian[second, first] = (bends[count:] - bends[first] - bends[second]) / 2
    hessian /= _CURVATURE_STEP * (before - beyond) / 2
    return np.linalg.eigvalsh(hessian) if np.isfinite(hessian).all() else np.full(count, np.nan)
