"""`mcsim fit`."""

from __future__ import annotations

import argparse
import dataclasses
import json
from typing import Any

from mcsim.cli.output import warn
from mcsim.cli.report_option import add_report_option, check_report, then_report
from mcsim.cli.table_options import add_table_options, table_options
from mcsim.data.extremes import fit_peaks
from mcsim.data.families import FAMILIES
from mcsim.data.fitting import METHODS, TAILS, Fit, fit
from mcsim.data.record_file import read_annual, read_dated
from mcsim.data.sn import SNFit, fit_sn
from mcsim.data.sn_file import read_tests
from mcsim.errors import ModelError, choice, collected_warnings, located
from mcsim.files.histogram import as_counts, read_values
from mcsim.variables.joint import check_name

_HELD = ("loc", "low", "high")
_LAW = ("method", "return_periods", "tail", "column", "time")
#: Each way to fit: how it is asked for, and the options that only some ways take.
_WAYS = {
    "values": ("a plain fit", (*_LAW, *_HELD, "weights", "total")),
    "annual": ("--annual", (*_LAW, *_HELD, "annual", "min_coverage")),
    "peaks": ("--threshold", (*_LAW, "threshold", "decluster", "years")),
    "sn": ("--dist sn", ("stress", "cycles", "runouts", "runout_at")),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", help="a data file")
    add("--dist", type=str.lower, help=f"{', '.join(FAMILIES)}, or sn for an S-N line")
    add("--method", choices=METHODS, help="maximum likelihood (the default) or L-moments")
    add("--return-periods", type=_numbers, metavar="T,T", help="for laws of extremes, 10,50,100 by default")
    add("--tail", choices=TAILS, help="maxima and high levels, or minima and low ones (default: lower for gumbel_min)")
    add("--weights", metavar="NAME", help="the column that counts how often each value was observed, or 'none'")
    add("--total", type=float, metavar="N", help="the number of observations, if the weights are shares of it")
    add("--confidence", type=float, default=0.95, help="the level of the intervals (default: 0.95)")
    add("--loc", type=float, help="where weibull, frechet, gamma, exponential or gpd starts (default: 0)")
    add("--low", type=float, help="beta's lower bound (default: 0)")
    add("--high", type=float, help="beta's upper bound (default: 1)")
    add("--name", help="the variable's name in the line for a model file")
    add("--json", action="store_true", help="print the result as JSON")
    add_report_option(parser)
    add = parser.add_argument_group("extremes of a record").add_argument
    add("--annual", action="store_true", default=None, help="fit each calendar year's extreme (default law: gev)")
    add("--min-coverage", type=float, metavar="SHARE", help="leave out years with less than this share of their days")
    add("--threshold", type=float, metavar="U", help="fit the peaks above U, or troughs below (default law: gpd)")
    add("--decluster", metavar="PAUSE", help="exceedances within 48h, 3d or this many rows are one storm")
    add("--years", type=float, help="the time observed, if the dates do not give it")
    add = parser.add_argument_group("S-N lines").add_argument
    add("--stress", metavar="NAME", help="the column of stress ranges")
    add("--cycles", metavar="NAME", help="the column of cycles")
    add("--runouts", metavar="NAME[=MARK]", help="the column that marks run-outs, and with what; or 'none'")
    add("--runout-at", type=float, metavar="N", help="tests that reached N cycles are run-outs")
    add_table_options(parser)


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of numbers such as 10,50,100") from None


def run(args: argparse.Namespace) -> int:
    way = _way(args)
    name = args.name or ("K" if way == "sn" else "X")
    check_name("variable", name)
    check_report(args)
    with collected_warnings() as notes:
        result = _fit_line(args) if way == "sn" else _fit_law(args, way)
    result = dataclasses.replace(result, warnings=tuple(dict.fromkeys((*notes, *result.warnings))))
    with then_report(args, result, data_file=args.file, name=args.name or "", column=str(args.column or "")):
        if args.json:
            print(json.dumps(result.to_dict() | {"model_line": result.model_line(name)}, indent=2, allow_nan=False))
        else:
            print(f"{result}\n\nFor a model file:\n{result.model_line(name)}")
        warn(result.warnings)
    return 0


def _given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def _way(args: argparse.Namespace) -> str:
    """What is to be fitted; an option that it would ignore is refused."""
    if args.dist is not None:
        choice("distribution to fit", args.dist, (*FAMILIES, "sn"))
    way = "annual" if args.annual else "peaks" if args.threshold is not None else "values"
    if args.dist == "sn" or (args.dist is None and _given(args, *_WAYS["sn"][1])):
        way = "sn"
    if way == "values" and args.dist is None:
        raise ModelError(f"say what to fit with --dist: {', '.join(FAMILIES)}, or sn for an S-N line")
    label, allowed = _WAYS[way]
    for name in _given(args, *(name for _, names in _WAYS.values() for name in names if name not in allowed)):
        home = next(other for other, names in _WAYS.values() if name in names)
        raise ModelError(f"--{name.replace('_', '-')} goes with {home}, not with {label}")
    if args.runouts is not None and args.runout_at is not None:
        raise ModelError("give --runouts or --runout-at, not both")
    return way


def _fit_line(args: argparse.Namespace) -> Fit | SNFit:
    tests = read_tests(args.file, args.stress, args.cycles, args.runouts, args.runout_at, **table_options(args))
    with located(args.file):
        return fit_sn(*tests, confidence=args.confidence)


def _fit_law(args: argparse.Namespace, way: str) -> Fit | SNFit:
    options = _given(args, "method", "return_periods", "tail", "confidence", "years", "decluster", *_HELD)
    file, reading = args.file, table_options(args)
    if way == "peaks":
        values, dates = read_dated(file, args.decluster, **reading)
        with located(file):
            return fit_peaks(values, args.threshold, dates, dist=args.dist or "gpd", **options)
    if way == "annual":
        values = read_annual(file, args.dist or "gev", args.tail, args.min_coverage, **reading)
        with located(file):
            result = fit(values, args.dist or "gev", **options)
        return dataclasses.replace(result, _noun="annual maxima" if result.tail == "upper" else "annual minima")
    values, weights = read_values(file, weights=args.weights, **reading)
    with located(file):
        return fit(values, args.dist, weights=as_counts(weights, args.total), **options)
