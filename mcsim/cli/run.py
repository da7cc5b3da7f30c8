"""`mcsim run`."""

from __future__ import annotations

import argparse

from mcsim.cli.output import warn
from mcsim.cli.report_option import add_report_option, check_report, then_report
from mcsim.cli.run_options import add_run_options, load_for_run
from mcsim.errors import located
from mcsim.simulation.simulate import simulate

_EXIT_CODES = {"interrupted": 130, "workers_lost": 1}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help="a TOML model file")
    add_run_options(parser)
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    add_report_option(parser)
    parser.add_argument("--checkpoint", metavar="FILE", help="save to FILE every second, and resume from it")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster, such as tcp://host:8786")


def run(args: argparse.Namespace) -> int:
    model, options = load_for_run(args)
    check_report(args)
    with located(args.file):
        result = simulate(model, checkpoint=args.checkpoint, scheduler=args.scheduler, **options)
    with then_report(args, result, model=model):
        print(result.to_json() if args.json else result)
        warn(result.warnings)
    return _EXIT_CODES.get(result.status, 0)
