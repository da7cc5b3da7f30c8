"""From a model to an estimate."""

from __future__ import annotations

import dataclasses
import math
import os
from contextlib import ExitStack

from mcsim.blas import one_blas_thread
from mcsim.errors import ModelError, brief
from mcsim.models.base import Model
from mcsim.outcome import full_estimate, headline_estimate, provenance, unknown_estimate
from mcsim.planning import plan
from mcsim.runner.budget import Budget
from mcsim.runner.checkpoint import Checkpoint, open_checkpoint
from mcsim.runner.cluster import on_cluster
from mcsim.runner.loop import Run
from mcsim.runner.options import Options
from mcsim.runner.sampler import Sampler
from mcsim.statistics.estimate import CUT_OFF, Estimate, Findings

# The part of max_seconds that is kept for finding what a model's data leave unknown.
_SHARE_FOR_DATA = 0.2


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
    checkpoint: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
) -> Estimate:
    """Estimate the model's failure probability. An option left at None comes from `model.run`, or has its default.

    The run stops at the first of `samples`, `target_cov` (standard error over pf), `max_seconds` and
    `max_evaluations`. With none of them it aims at a cov of 0.01 for up to a minute; with `target_cov`
    alone, for up to ten. Ctrl-C returns the estimate so far.
    If `max_seconds` runs out before the first sample, pf is NaN and its interval is 0 to 1.

    `method` is "auto" and `confidence` 0.95 by default. `interval` is "clopper-pearson", "wilson" or "lind",
    for crude sampling. `sensitivities` are on by default, except for the method "crude".
    A `seed` gives the same result for any `n_jobs`, which is all cores by default.
    `progress` turns the bar on or off; by default it shows in a terminal.
    `checkpoint` is a file that the run saves to every second, and resumes from.
    `scheduler` is the address of a Dask cluster to run on.
    """
    given = {name: value for name, value in locals().items() if name in Options.names()}
    if not isinstance(model, Model):
        raise ModelError(f"{brief(model)} is not a model; mcsim.load reads one from a file")
    with ExitStack() as stack:
        if scheduler is not None:
            if n_jobs is not None:
                raise ModelError("a scheduler would ignore n_jobs: all the cluster's workers take part")
            stack.enter_context(on_cluster(scheduler))
            given["n_jobs"] = -1
        if not model.opaque:
            stack.enter_context(one_blas_thread())
        saved = None if checkpoint is None else stack.enter_context(open_checkpoint(checkpoint))
        options = saved.options(model, given) if saved else Options.over(model.run, given)
        budget = Budget(options, progress)
        stack.enter_context(budget.watching())
        result = _with_checkpoint(model, options, budget, saved) if saved else _plain(model, options, budget)
    if result.status == "interrupted" and math.isnan(result.pf):
        raise KeyboardInterrupt
    return result


def _plain(model: Model, options: Options, budget: Budget) -> Estimate:
    planned = budget.attempt(lambda: plan(model, options, budget))
    if planned is None:
        return unknown_estimate(model, options, budget)
    if isinstance(planned, Estimate):
        was_stopped = budget.interrupted or budget.working_seconds > budget.max_seconds
        if was_stopped and not planned.design_points:  # its pf of 0 or 1 would say nothing of the model
            return unknown_estimate(model, options, budget)
        return planned.including(provenance(model, options))
    run = _new_run(planned, budget)
    return _result(run, run.finish())


def _with_checkpoint(model: Model, options: Options, budget: Budget, checkpoint: Checkpoint) -> Estimate:
    def timed(result: Estimate) -> Estimate:
        return dataclasses.replace(result, seconds=result.seconds + checkpoint.earlier_seconds)

    def prepare() -> Run | None:
        checkpoint.check_model(model)
        first_options = checkpoint.replay(options, budget)
        sampler = plan(model, first_options, budget)
        assert not isinstance(sampler, Estimate), "a checkpoint refuses approximations"
        if budget.interrupted:  # a pilot that was cut short could not be repeated
            return None
        sampler.options = options
        run = _new_run(sampler, budget)
        checkpoint.attach(run, first_options)
        return run

    if (run := budget.attempt(prepare)) is None:
        return checkpoint.estimate_so_far(budget) or unknown_estimate(model, options, budget)

    def save_headline(status: str) -> None:
        checkpoint.save(run, timed(headline_estimate(run, status).including(provenance(model, options))))

    status = run.finish(lambda: save_headline("interrupted") if checkpoint.due() else None)
    if not run.state.shards:
        return unknown_estimate(model, options, budget)
    save_headline(status)
    result = timed(_result(run, status))
    checkpoint.save(run, result)
    return result.including(Findings(warnings=checkpoint.warnings))


def _new_run(sampler: Sampler, budget: Budget) -> Run:
    run = Run(sampler, budget)
    if sampler.options.max_seconds and _has_data(sampler.model):
        budget.max_seconds *= 1 - _SHARE_FOR_DATA
    return run


def _has_data(model: Model) -> bool:
    return any(law.from_data for law in model.joint.distributions.values())


def _result(run: Run, status: str) -> Estimate:
    model, budget = run.sampler.model, run.budget
    if not run.state.shards:
        return unknown_estimate(model, run.options, budget)
    budget.renew_grace()
    result = full_estimate(run, status)
    if _has_data(model) and status not in CUT_OFF:
        from mcsim.data.uncertainty import add_data_uncertainty

        result = add_data_uncertainty(model, result, run.options, budget)
    status = "interrupted" if budget.interrupted else result.status
    return dataclasses.replace(result.including(provenance(model, run.options)), status=status, seconds=budget.elapsed)
