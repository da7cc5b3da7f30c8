"""One run of a model, with or without a checkpoint."""

from __future__ import annotations

import dataclasses
import math
import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any

from mcsim.blas import one_blas_thread
from mcsim.errors import ModelError
from mcsim.models.base import Model
from mcsim.results.estimate import CUT_OFF, Estimate
from mcsim.results.findings import Findings
from mcsim.runner.budget import Budget
from mcsim.runner.checkpoint import Checkpoint, open_checkpoint
from mcsim.runner.cluster import on_cluster
from mcsim.runner.loop import Run
from mcsim.runner.options import Options
from mcsim.runner.sampler import Sampler
from mcsim.simulation.outcome import full_estimate, headline_estimate, provenance, unknown_estimate
from mcsim.simulation.planning import plan

#: Adds to a finished estimate, by further runs.
Study = Callable[[Model, Estimate, Options, Budget], Estimate]
# The part of max_seconds that is kept for it.
_SHARE_FOR_STUDY = 0.2


def run_model(
    model: Model,
    given: Mapping[str, Any],
    progress: bool | None = False,
    checkpoint: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
    afterwards: Study | None = None,
) -> Estimate:
    """`simulate` with the options that are `given`. The study `afterwards` shares the run's limits and checkpoint."""
    with ExitStack() as stack:
        if scheduler is not None:
            if given.get("n_jobs") is not None:
                raise ModelError("a scheduler would ignore n_jobs: all the cluster's workers take part")
            stack.enter_context(on_cluster(scheduler))
            given = {**given, "n_jobs": -1}
        if not model.opaque:
            stack.enter_context(one_blas_thread())
        saved = None if checkpoint is None else stack.enter_context(open_checkpoint(checkpoint))
        options = saved.options(model, given) if saved else Options.over(model.run, given)
        budget = Budget(options, progress)
        stack.enter_context(budget.watching())
        if saved is None:
            result = _plain(model, options, budget, afterwards)
        else:
            result = _with_checkpoint(model, options, budget, saved, afterwards)
    if result.status == "interrupted" and math.isnan(result.pf):
        raise KeyboardInterrupt
    return result


def _plain(model: Model, options: Options, budget: Budget, afterwards: Study | None) -> Estimate:
    planned = budget.attempt(lambda: plan(model, options, budget))
    if planned is None:
        return unknown_estimate(model, options, budget)
    if isinstance(planned, Estimate):
        was_stopped = budget.interrupted or budget.working_seconds > budget.max_seconds
        if was_stopped and not planned.design_points:  # its pf of 0 or 1 would say nothing of the model
            return unknown_estimate(model, options, budget)
        return planned.including(provenance(model, options))
    run = _new_run(planned, budget, afterwards)
    return _result(run, run.finish(), afterwards)


def _with_checkpoint(
    model: Model, options: Options, budget: Budget, checkpoint: Checkpoint, afterwards: Study | None
) -> Estimate:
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
        run = _new_run(sampler, budget, afterwards)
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
    result = timed(_result(run, status, afterwards))
    checkpoint.save(run, result)
    return result.including(Findings(warnings=checkpoint.warnings))


def _new_run(sampler: Sampler, budget: Budget, afterwards: Study | None) -> Run:
    run = Run(sampler, budget)
    if sampler.options.max_seconds and afterwards:
        budget.max_seconds *= 1 - _SHARE_FOR_STUDY
    return run


def _result(run: Run, status: str, afterwards: Study | None) -> Estimate:
    model, budget = run.sampler.model, run.budget
    if not run.state.shards:
        return unknown_estimate(model, run.options, budget)
    budget.renew_grace()
    result = full_estimate(run, status)
    if afterwards and status not in CUT_OFF:
        result = afterwards(model, result, run.options, budget)
    status = "interrupted" if budget.interrupted else result.status
    return dataclasses.replace(result.including(provenance(model, run.options)), status=status, seconds=budget.elapsed)
