"""From a model to an estimate."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from mcsim.blas import one_blas_thread
from mcsim.errors import ModelError, brief
from mcsim.models.base import Model
from mcsim.outcome import full_estimate, headline_estimate, provenance
from mcsim.planning import plan
from mcsim.runner.budget import Budget
from mcsim.runner.checkpoint import Checkpoint
from mcsim.runner.cluster import on_cluster
from mcsim.runner.loop import Run
from mcsim.runner.options import Options
from mcsim.statistics.estimate import Estimate, Findings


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
        if checkpoint is not None:
            return _with_checkpoint(model, given, progress, Checkpoint(checkpoint, model))
        options = Options.over(model.run, given)
        budget = Budget(options)
        with budget.watching():
            planned = plan(model, options, budget)
            if isinstance(planned, Estimate):
                return planned.including(provenance(options))
            run = Run(planned, budget)
            status = run.finish(progress)
        return _result(run, status)


def _with_checkpoint(model: Model, given: Mapping[str, Any], progress: bool | None, checkpoint: Checkpoint) -> Estimate:
    options = checkpoint.options(model, given)
    first_options, budget = checkpoint.planning(options)

    def timed(result: Estimate) -> Estimate:
        return dataclasses.replace(result, seconds=result.seconds + checkpoint.earlier_seconds)

    def save_if_due() -> None:
        if checkpoint.due():
            checkpoint.save(run, timed(headline_estimate(run, "interrupted").including(provenance(options))))

    with budget.watching():
        sampler = plan(model, first_options, budget)
        assert not isinstance(sampler, Estimate), "a checkpoint refuses approximations"
        if budget.interrupted:  # a pilot that was cut short could not be repeated
            raise KeyboardInterrupt
        sampler.options = options
        run = Run(sampler, budget)
        checkpoint.attach(run, first_options)
        status = run.finish(progress, save_if_due)
        checkpoint.save(run, timed(headline_estimate(run, status).including(provenance(options))))
    result = timed(_result(run, status))
    checkpoint.save(run, result)
    if checkpoint.trouble:
        return result.including(Findings(warnings=(f"{checkpoint.trouble}; it still holds its last save",)))
    return result


def _result(run: Run, status: str) -> Estimate:
    model, result = run.sampler.model, full_estimate(run, status)
    if any(law.from_data for law in model.joint.distributions.values()) and status != "interrupted":
        from mcsim.data.uncertainty import add_data_uncertainty

        result = add_data_uncertainty(model, result, run.options)
    return dataclasses.replace(result.including(provenance(run.options)), seconds=run.budget.elapsed)
