"""The public way to run a model."""

from __future__ import annotations

import os

from mcsim.errors import ModelError, brief
from mcsim.models.base import Model
from mcsim.results.estimate import Estimate
from mcsim.runner.options import Options
from mcsim.simulation.run import run_model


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
    if not any(law.from_data for law in model.joint.distributions.values()):
        return run_model(model, given, progress, checkpoint, scheduler)
    from mcsim.simulation.data_uncertainty import add_data_uncertainty  # the fitting code is slow to import

    return run_model(model, given, progress, checkpoint, scheduler, add_data_uncertainty)
