"""From a model to an estimate."""

from __future__ import annotations

import dataclasses
import functools
import pkgutil

from mcsim.errors import ModelError, brief
from mcsim.estimators import METHODS
from mcsim.estimators.sensitivity import sensitivity_findings
from mcsim.models.base import Model
from mcsim.runner.budget import Budget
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


def simulate(
    model: Model,
    *,
    method: str | None = None,
    samples: int | float | None = None,
    target_cov: float | None = None,
    max_seconds: float | None = None,
    max_evaluations: int | float | None = None,
    confidence: float | None = None,
    interval: str | None = None,
    sensitivities: bool | None = None,
    seed: int | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Estimate the model's failure probability. An option left at None comes from `model.run`, or has its default.

    The run stops at the first of `samples`, `target_cov` (standard error over pf), `max_seconds` and
    `max_evaluations`. With none of them it aims at a cov of 0.01 for up to a minute; with `target_cov`
    alone, for up to ten. Ctrl-C returns the estimate so far.

    `method` is "auto" and `confidence` 0.95 by default. `interval` is "clopper-pearson", "wilson" or "lind",
    for crude sampling. `sensitivities` are on by default, except for the method "crude".
    A `seed` gives the same result for any `n_jobs`, which is all cores by default.
    `progress` turns the bar on or off; by default it shows in a terminal.
    """
    given = {name: value for name, value in locals().items() if name in Options.names()}
    if not isinstance(model, Model):
        raise ModelError(f"{brief(model)} is not a model; mcsim.load reads one from a file")
    options = Options.over(model.run, given)
    budget = Budget(options)
    with budget.watching():
        planned = pkgutil.resolve_name(METHODS[options.method])(model, options, budget)
        if isinstance(planned, Estimate):
            return planned
        run = Run(planned, budget)
        status = run.finish(progress)
    return _estimate(run, status)


def _estimate(run: Run, status: str) -> Estimate:
    sampler, tally = run.sampler, run.state.tally
    rate = functools.partial(sampler.rate, tally)
    pf = rate(tally["pf"])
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
        seconds=0.0,
        title=sampler.model.title,
    )
    history = [row for row in run.state.history if row[0] < result.samples] + [(result.samples, result.pf, *result.ci)]
    own = Findings(
        details={"convergence": dict(zip(("samples", "pf", "low", "high"), zip(*history, strict=True), strict=True))},
        warnings=_warnings(result, run.options),
    )
    result = result.including(sampler.model.findings(tally, rate) + sampler.planning + sampler.findings(tally) + own)
    extra = 0
    if FAILED_POINTS in tally:
        limited = run.options.max_evaluations or run.budget.interrupted or sampler.model.opaque
        found, extra = sensitivity_findings(sampler.model, tally[FAILED_POINTS], result, may_evaluate=not limited)
        result = result.including(found)
    return dataclasses.replace(result, evaluations=result.evaluations + extra, seconds=run.budget.elapsed)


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
