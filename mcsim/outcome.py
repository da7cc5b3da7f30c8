"""From a run's tally to its `Estimate`."""

from __future__ import annotations

import dataclasses
import functools
import platform
from typing import Any

import numba
import numpy as np
import scipy

from mcsim import __version__
from mcsim.estimators.sensitivity import sensitivity_findings
from mcsim.runner.loop import Run
from mcsim.runner.options import Options
from mcsim.statistics.estimate import Estimate, Findings
from mcsim.statistics.tally import FAILED_POINTS

_FEW_FAILURES = 10
_STOPPED_BY = {
    "max_samples": "the limit on samples",
    "max_evaluations": "the limit on evaluations",
    "max_seconds": "the time limit",
}


def headline_estimate(run: Run, status: str) -> Estimate:
    """The figures that need nothing but the tally."""
    sampler, tally = run.sampler, run.state.tally
    pf = sampler.rate(tally, tally["pf"])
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
    return result.including(Findings(details={"convergence": convergence}, warnings=_warnings(result, run.options)))


def full_estimate(run: Run, status: str) -> Estimate:
    sampler, tally, model = run.sampler, run.state.tally, run.sampler.model
    findings = (
        model.findings(tally, functools.partial(sampler.rate, tally)) + sampler.planning + sampler.findings(tally)
    )
    result = headline_estimate(run, status).including(findings)
    if FAILED_POINTS in tally:
        limited = run.options.max_evaluations or run.budget.interrupted or model.opaque
        found, evaluations = sensitivity_findings(model, tally[FAILED_POINTS], result, may_evaluate=not limited)
        result = dataclasses.replace(result.including(found), evaluations=result.evaluations + evaluations)
    return result


def provenance(options: Options) -> Findings:
    """What it takes to repeat the run. The workers are left out, since they change nothing."""
    given: dict[str, Any] = {
        name: value for name, value in vars(options).items() if value is not None and name != "n_jobs"
    }
    versions = {"mcsim": __version__, "python": platform.python_version(), "machine": platform.machine()}
    versions |= {module.__name__: module.__version__ for module in (np, scipy, numba)}
    return Findings(details={"options": given, "versions": versions})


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
