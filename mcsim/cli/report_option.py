"""The `--report` option, for any command."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mcsim.errors import ModelError
from mcsim.report.document import check_destination, save_report
from mcsim.report.subject import Subject


def add_report_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--report", metavar="FILE.html", help="also write a report with pictures (needs matplotlib)")


def check_report(args: argparse.Namespace) -> None:
    """Call before the work starts."""
    if args.report is None:
        return
    check_destination(args.report)
    for name, role in (("file", "the input"), ("checkpoint", "the checkpoint")):
        if (other := getattr(args, name, None)) and Path(other).resolve() == Path(args.report).resolve():
            raise ModelError(f"the report would overwrite {role} {other}")


@contextmanager
def then_report(args: argparse.Namespace, result: Any, **known: Any) -> Iterator[None]:
    """Print the result inside this, so that the report cannot lose it. `known` are fields of `Subject`."""
    try:
        yield
        sys.stdout.flush()
    finally:  # A reader that stops early, such as `head`, must not cost the report either.
        if args.report is not None:
            save_report(Subject(result, command=("mcsim", *sys.argv[1:]), **known), args.report)
