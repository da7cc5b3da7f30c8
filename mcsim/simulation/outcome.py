"""From a run's tally to its `Estimate`."""

from __future__ import annotations

import dataclasses
import functools
import math
import platform
from collections.abc import Callable

import numba
import numpy as np
import scipy

from mcsim import __version__
from mcsim.arrays import Floats
from mcsim.estimators.sensitivity import sensitivity_findings
from mcsim.models.base import Model
from mcsim.results.estimate import Estimate
from mcsim.results.findings import Bound, Findings
from mcsim.runner.budget import Budget
from mcsim.runner.loop import Run
from mcsim.runner.options import Options
from mcsim.statistics.intervals import normal_quantile
from mcsim.statistics.tally import FAILED_POINTS, Proportion, Rate

_FEW_FAILURES = 10
# An estimate contradicts a rigorous bound this many standard errors away, and an approximation this factor away.
_ALLOWED_ERRORS, _FAR_FACTOR = 4.0, 10.0
_STOPPED_BY = {
    "max_samples": "the limit on samples",
    "max_evaluations": "the limit on evaluations",
    "max_seconds": "the time limit",
}


def headline_estimate(run: Run, status: str) -> Estimate:
    """The figures that need nothing but the tally."""
    sampler, tally = run.sampler, run.state.tally
    pf = _whole_rate(run)(tally["pf"])
    if status == "converged" and not sampler.is_complete(tally):
        status = "not_converged"
    result = Estimate(
        pf=float(pf.value),
        std_error=float(pf.std_error),
        ci=(float(pf.low), float(pf.high)),
        confidence=run.options.confidence,
        method=sampler.method,
        samples=run.state.samples,
        evaluations=int(tally["evaluations"]) + run.budget.pilot_evaluations,
        failures=int(tally["failures"]),
        seed=run.options.seed,
        status=status,
        seconds=run.budget.elapsed,
        title=sampler.model.title,
    )
    history = [row for row in run.state.history if row[0] < result.samples] + [(result.samples, result.pf, *result.ci)]
    convergence = dict(zip(("samples", "pf", "low", "high"), zip(*history, strict=True), strict=True))
    warnings = run.warnings + _warnings(result, run.options)
    result = result.including(Findings(details={"convergence": convergence}, warnings=warnings))
    return _with_fixed_errors(result, run)


def _whole_rate(run: Run) -> Rate:
    """The sampler's rate, widened by the errors that sampling does not show."""
    sampler, tally = run.sampler, run.state.tally
    error = math.hypot(*sampler.fixed_errors(tally).values())

    def rate(sums: Floats) -> Proportion:
        return sampler.rate(tally, sums).widened(error, run.options.confidence)

    return rate


def _with_fixed_errors(result: Estimate, run: Run) -> Estimate:
    """Name the errors that the interval holds beside that of sampling; those that outweigh it are warnings."""
    sampler, tally = run.sampler, run.state.tally
    errors = {cause: error for cause, error in sampler.fixed_errors(tally).items() if error > 0}
    if not errors or not result.pf:
        return result
    sampling = sampler.rate(tally, tally["pf"]).std_error / result.pf
    unsettled = not sampler.settled and sampler.shortcut_error > sampling
    notes, warnings = [], []
    for cause, error in errors.items():
        text = f"interval includes a standard error of {100 * error:.2g} % from {cause}"
        if error > max(sampling, run.options.goal_cov or 0) or (unsettled and cause == sampler.model.shortcut):
            warnings.append(f"the {text}, which more samples do not reduce")
        else:
            notes.append(f"The {text}.")
    if result.status == "converged" and unsettled:
        result = dataclasses.replace(result, status="not_converged")
    return result.including(Findings(details={"fixed_errors": errors}, notes=tuple(notes), warnings=tuple(warnings)))


def unknown_estimate(model: Model, options: Options, budget: Budget) -> Estimate:
    """The result of a run that was stopped before its first sample."""
    return Estimate(
        pf=math.nan,
        std_error=math.nan,
        ci=(0.0, 1.0),
        confidence=options.confidence,
        method=options.method,
        samples=0,
        evaluations=budget.pilot_evaluations,
        failures=0,
        seed=options.seed,
        status=budget.stop_status,
        seconds=budget.elapsed,
        title=model.title,
        warnings=(f"{budget.stop_cause}, before there was an estimate",),
    ).including(provenance(model, options))


def full_estimate(run: Run, status: str) -> Estimate:
    sampler, tally, model, budget = run.sampler, run.state.tally, run.sampler.model, run.budget

    def with_details(result: Estimate) -> Estimate:
        return _held_against_bounds(result.including(model.findings(tally, _whole_rate(run))))

    def with_sensitivities(result: Estimate) -> Estimate:
        limited = run.options.max_evaluations or budget.interrupted or model.opaque
        found, evaluations = sensitivity_findings(model, tally[FAILED_POINTS], result, may_evaluate=not limited)
        return dataclasses.replace(result.including(found), evaluations=result.evaluations + evaluations)

    result = headline_estimate(run, status).including(Findings(warnings=model.joint.warnings + model.warnings))
    result = budget.extended(result, "the model's details and bounds", with_details)
    for what, find in model.extras().items():
        result = budget.extended(result, what, functools.partial(_including, find))
    result = result.including(sampler.planning + sampler.findings(tally))
    return budget.extended(result, "the sensitivities", with_sensitivities) if FAILED_POINTS in tally else result


def _including(find: Callable[[], Findings], result: Estimate) -> Estimate:
    return result.including(find())


def _held_against_bounds(result: Estimate) -> Estimate:
    """An estimate that a rigorous bound rules out has not converged, and its interval reaches over that bound."""
    low, high = result.ci
    least, most = _plausible_range(result)
    bounds, warnings = [], []
    for bound in result.bounds:
        lower, upper = bound.lower or 0.0, 1.0 if bound.upper is None else bound.upper
        if bound.rigorous and (lower > most or upper < least):
            low, high = (low, upper) if lower > most else (lower, high)
            warnings.append(f"pf lies outside the rigorous bound '{bound.name}': go by the interval, not by pf")
        is_far = not bound.rigorous and (lower > _FAR_FACTOR * high or upper < low / _FAR_FACTOR)
        bounds.append(_marked_as_far(bound) if is_far else bound)
    status = "outside_bounds" if warnings and result.status == "converged" else result.status
    ci = min(low, result.ci[0]), max(high, result.ci[1])
    result = dataclasses.replace(result, bounds=tuple(bounds), ci=ci, status=status)
    return result.including(Findings(warnings=tuple(warnings)))


def _plausible_range(result: Estimate) -> tuple[float, float]:
    """The interval, stretched in ln pf to `_ALLOWED_ERRORS` standard errors."""
    (low, high), stretch = result.ci, _ALLOWED_ERRORS / normal_quantile(result.confidence)
    if not result.pf:
        return 0.0, stretch**2 * high
    with np.errstate(over="ignore"):
        least, most = result.pf * (np.array([low, high]) / result.pf) ** stretch
    return float(least), float(most)


def _marked_as_far(bound: Bound) -> Bound:
    remark = "far from the estimate, so its assumptions do not hold here"
    return dataclasses.replace(bound, note=f"{bound.note}; {remark}" if bound.note else remark)


def provenance(model: Model, options: Options) -> Findings:
    """What it takes to repeat the run, and what was read for it. The workers are left out, as they change nothing."""
    given = {name: value for name, value in vars(options).items() if value is not None and name != "n_jobs"}
    return model.data_findings + Findings(details={"options": given, "versions": versions()})


def versions() -> dict[str, str]:
    own = {"mcsim": __version__, "python": platform.python_version(), "machine": platform.machine()}
    return own | {module.__name__: module.__version__ for module in (np, scipy, numba)}


def _warnings(result: Estimate, options: Options) -> tuple[str, ...]:
    warnings = []
    if result.status == "interrupted":
        warnings.append("interrupted: this is the estimate so far")
    elif result.status in _STOPPED_BY and result.pf and options.goal_cov:
        cause = _STOPPED_BY[result.status]
        warnings.append(f"stopped by {cause} at a cov of {result.cov:.2g}, short of the target {options.goal_cov:g}")
    elif result.status in _STOPPED_BY and options.samples:
        warnings.append(f"stopped by {_STOPPED_BY[result.status]}, short of {options.samples:,} samples")
    if not result.pf:
        warnings.append(f"no failure was seen: pf is not known to be zero, only to be below {result.ci[1]:.3g}")
    elif result.failures < _FEW_FAILURES:
        warnings.append(f"only {result.failures} of the samples failed: go by the interval, not by pf")
    return tuple(warnings)
