"""The flags that every simulating command takes."""

from __future__ import annotations

import argparse
from typing import Any

from mcsim.modelfile.reader import ModelFile
from mcsim.models.base import Model
from mcsim.runner.budget import Budget
from mcsim.runner.options import METHODS, Options
from mcsim.statistics.intervals import INTERVAL_METHODS

# A model that builds this quickly leaves the limit as it was given, and so the report's command too.
_FREE_SECONDS = 2.0


def count(text: str) -> int | float:
    """A whole number, which may be written as 1e9."""
    try:
        return int(text)
    except ValueError:
        return float(text)


def add_run_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--method", metavar="M", help=f"{', '.join(METHODS)} (default: auto)")
    add("--samples", type=count, metavar="N", help="stop after N samples, such as 1e9")
    add("--target-cov", type=float, metavar="C", help="stop when the standard error is C times pf (default: 0.01)")
    add("--max-seconds", type=float, metavar="S", help="stop after S seconds")
    add("--max-evaluations", type=count, metavar="N", help="stop after N evaluations of the model")
    add("--confidence", type=float, metavar="P", help="level of the intervals (default: 0.95)")
    add("--interval", metavar="I", help=f"for crude sampling: {', '.join(INTERVAL_METHODS)}")
    add("--sensitivities", action=argparse.BooleanOptionalAction, help="default: on, except for the method crude")
    add("--seed", type=int, metavar="K", help="repeat a run exactly (default: a fresh one, which is reported)")
    add("--jobs", type=int, metavar="J", dest="n_jobs", help="number of workers (default: all cores)")


def run_options(args: argparse.Namespace) -> dict[str, Any]:
    """The flags that were given, as arguments of `simulate`."""
    return {name: getattr(args, name) for name in Options.names() if getattr(args, name, None) is not None}


def load_for_run(args: argparse.Namespace) -> tuple[Model, dict[str, Any]]:
    """The model in `args.file`, and the `run_options`. Building the model counts against the time limit."""
    file, options = ModelFile(args.file), run_options(args)
    limit = options.get("max_seconds", file.run.get("max_seconds"))
    budget = Budget(Options(max_seconds=limit), progress=None)
    with budget.enforced(f"building the model in {args.file}"):
        model = file.build()
    if budget.interrupted:
        raise KeyboardInterrupt
    if limit is not None and budget.working_seconds > _FREE_SECONDS:
        options["max_seconds"] = max(limit - budget.working_seconds, limit / 10)
    return model, options
