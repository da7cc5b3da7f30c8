"""`mcsim design`."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np

from mcsim import design
from mcsim.cli.output import warn
from mcsim.cli.report_option import add_report_option, check_report, then_report
from mcsim.cli.run_options import add_run_options, load_for_run
from mcsim.design.fragility import MAX_POINTS
from mcsim.design.results import Result
from mcsim.errors import ModelError, located
from mcsim.models.base import Model

_VARY = "a constant, or a parameter such as R.mean"
_Add = Callable[..., Any]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    tasks = parser.add_subparsers(dest="task", required=True, metavar="TASK")
    for name, (purpose, add_own, _) in _TASKS.items():
        task = tasks.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.")
        task.add_argument("file", help="a TOML model file")
        add_own(task.add_argument)
        task.add_argument("--json", action="store_true", help="print the result as JSON")
        add_report_option(task)
        add_run_options(task)


def run(args: argparse.Namespace) -> int:
    model, options = load_for_run(args)
    check_report(args)
    with located(args.file):
        result = _TASKS[args.task][2](model, args, **options)
    with then_report(args, result, model=model):
        print(result.to_json() if args.json else result)
        warn(result.warnings)
    return 130 if getattr(getattr(result, "verification", result), "status", "") == "interrupted" else 0


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of numbers such as 1,1.5,2") from None


def _named_number(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=NUMBER") from None


def _named_range(text: str) -> tuple[str, list[float] | None]:
    name, equals, ends = text.partition("=")
    try:
        return name.strip(), [float(end) for end in ends.split(":")] if equals else None
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME or NAME=LOW:HIGH") from None


def _table(flag: str, pairs: list[tuple[str, Any]] | None) -> dict[str, Any]:
    names = [name for name, _ in pairs or ()]
    for name in names:
        if names.count(name) > 1:
            raise ModelError(f"{flag} names {name} twice")
    return dict(pairs or ())


def _add_one_number(add: _Add, between: str = "the range to search (default: outwards from the model's value)") -> None:
    add("--vary", required=True, metavar="NAME", help=_VARY)
    add("--between", type=float, nargs=2, metavar=("LOW", "HIGH"), help=between)


def _add_target(add: _Add) -> None:
    add("--pf", type=float, metavar="P", help="the target failure probability")
    add("--beta", type=float, metavar="B", help="or the target reliability index")


def _add_sweep(add: _Add) -> None:
    _add_one_number(add, "the ends of evenly spaced values")
    add("--points", type=int, metavar="N", help="how many of them (default: 11)")
    add("--log", action="store_true", help="space them evenly in the logarithm")
    add("--values", type=_numbers, metavar="X,X", help="or the values themselves")


def _sweep(model: Model, args: argparse.Namespace, **options: Any) -> Result:
    if (args.values is None) == (args.between is None):
        raise ModelError("give either --between LOW HIGH or --values X,X,...")
    if args.values is not None:
        if args.points is not None or args.log:
            raise ModelError("--points and --log go with --between, not with --values")
        return design.sweep(model, args.vary, args.values, **options)
    points = 11 if args.points is None else args.points
    if not 2 <= points <= MAX_POINTS:
        raise ModelError(f"--points must lie between 2 and {MAX_POINTS:,}, not {points}")
    if not np.isfinite(args.between).all() or (args.log and min(args.between) <= 0):
        raise ModelError("--between needs finite numbers, and with --log positive ones")
    values = (np.geomspace if args.log else np.linspace)(args.between[0], args.between[1], points)
    return design.sweep(model, args.vary, [float(f"{value:.15g}") for value in values], **options)


def _add_solve(add: _Add) -> None:
    _add_one_number(add)
    _add_target(add)


def _solve(model: Model, args: argparse.Namespace, **options: Any) -> Result:
    return design.solve(model, args.vary, pf=args.pf, beta=args.beta, between=args.between, **options)


def _add_minimise(add: _Add) -> None:
    names = {"nargs": "+", "action": "extend", "metavar": "NAME[=LOW:HIGH]"}
    add("--vary", required=True, type=_named_range, help=f"each {_VARY}, with its range if it has one", **names)
    add("--cost", required=True, metavar="EXPRESSION", help="the cost or weight, from the constants")
    _add_target(add)


def _minimise(model: Model, args: argparse.Namespace, **options: Any) -> Result:
    return design.minimise_cost(model, _table("--vary", args.vary), args.cost, pf=args.pf, beta=args.beta, **options)


def _add_factors(add: _Add) -> None:
    _add_solve(add)
    several = {"nargs": "+", "action": "extend"}
    add("--combinations", metavar="D+L", help="the loads that act together in each (default: all)", **several)
    add("--nominal", type=_named_number, metavar="NAME=X", help="nominal values (default: the means)", **several)
    add("--fractiles", type=_named_number, metavar="NAME=P", help="or nominal levels, such as R=0.05", **several)


def _factors(model: Model, args: argparse.Namespace, **options: Any) -> Result:
    options |= {name: getattr(args, name) for name in ("pf", "beta", "between", "combinations")}
    options |= {name: _table(f"--{name}", getattr(args, name)) for name in ("nominal", "fractiles")}
    return design.load_factors(model, args.vary, **options)


def _add_optimal_target(add: _Add) -> None:
    _add_one_number(add)
    add("--cost", required=True, metavar="EXPRESSION", help="the cost of construction, from the constants")
    add("--failure-cost", required=True, metavar="EXPRESSION", help="the cost of a failure, when it happens")
    add("--discount-rate", type=float, default=0.0, metavar="R", help="a year, such as 0.03 (default: 0)")
    add("--life", type=float, metavar="YEARS", help="the years in service; may be inf")
    add("--period", type=float, metavar="YEARS", help="the years that the model's pf is for (default: the life)")
    add("--members", type=int, default=1, metavar="N", help="the model is one of N independent members")
    add("--fail-count", type=int, default=1, metavar="M", help="of which M must fail (default: 1)")


def _optimal_target(model: Model, args: argparse.Namespace, **options: Any) -> Result:
    own = ("discount_rate", "life", "period", "members", "fail_count", "between")
    options |= {name: getattr(args, name) for name in own}
    return design.optimal_target(model, args.vary, args.cost, args.failure_cost, **options)


#: Each task's purpose, what adds its flags, and what runs it.
_TASKS: dict[str, tuple[str, Callable[[_Add], None], Callable[..., Result]]] = {
    "sweep": ("give pf against one number: a fragility curve", _add_sweep, _sweep),
    "solve": ("find the value that meets a target pf or index", _add_solve, _solve),
    "minimise": ("find the least cost or weight under a limit on pf", _add_minimise, _minimise),
    "factors": ("give load and resistance factors for a target", _add_factors, _factors),
    "target": ("find the target with the least total cost", _add_optimal_target, _optimal_target),
}
