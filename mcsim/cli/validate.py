"""`mcsim validate`."""

from __future__ import annotations

import argparse
import json
import math
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

from mcsim.cli.run_options import add_run_options, run_options
from mcsim.errors import located, unknown
from mcsim.modelfile.reader import load
from mcsim.results.estimate import Estimate, finished
from mcsim.results.findings import plain
from mcsim.simulation.simulate import simulate

_CASES = Path(__file__).parents[1] / "reference"
_ALLOWED_ERRORS = 4
_DEFAULTS: dict[str, Any] = {"target_cov": 0.03, "seed": 1}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("cases", nargs="*", metavar="CASE", help="a name or pattern, such as 'frames/*' (default: all)")
    add_run_options(parser)
    parser.add_argument("--json", action="store_true", help="print the comparison as JSON")


def run(args: argparse.Namespace) -> int:
    references = json.loads((_CASES / "expected.json").read_text(encoding="utf-8"))
    rows = []
    names = _chosen(args.cases or ["*"], list(references))
    if not args.json:
        print(f"{'Case':34}{'Estimate':>12}{'Reference':>12}{'Errors':>8}  {'Rigorous bounds':24}Verdict")
    for name in names:
        with located(name):
            result = finished(simulate(load(_CASES / f"{name}.toml"), **_DEFAULTS | run_options(args)))
        rows.append({"case": name} | _compare(result, references[name]))
        if not args.json:
            print(_line(rows[-1]), flush=True)
    missed = sum(row["verdict"] != "ok" for row in rows)
    print(json.dumps(plain(rows), indent=2) if args.json else f"{len(rows) - missed} passed, {missed} failed")
    return 1 if missed else 0


def _chosen(patterns: list[str], names: list[str]) -> list[str]:
    def matches(name: str, pattern: str) -> bool:
        return fnmatch(name, pattern) or pattern in name.split("/")

    for pattern in patterns:
        if not any(matches(name, pattern) for name in names):
            raise unknown("case", pattern, names)
    return [name for name in names if any(matches(name, pattern) for pattern in patterns)]


def _compare(result: Estimate, reference: dict[str, Any]) -> dict[str, Any]:
    """A case holds if the run converged, within four standard errors of the reference and of every rigorous bound."""
    rigorous = [bound for bound in result.bounds if bound.rigorous]
    lower = max((bound.lower or 0.0 for bound in rigorous), default=0.0)
    upper = min((1.0 if bound.upper is None else bound.upper for bound in rigorous), default=1.0)
    errors = (result.pf - reference["pf"]) / math.hypot(result.std_error, reference["std_error"])
    slack = _ALLOWED_ERRORS * result.std_error
    verdict = "ok"
    if result.status != "converged":
        verdict = f"MISS: {result.status}"
    elif not abs(errors) <= _ALLOWED_ERRORS:
        verdict = "MISS"
    elif not lower - slack <= result.pf <= upper + slack:
        verdict = "MISS: outside the bounds"
    return {
        "pf": result.pf,
        "std_error": result.std_error,
        "method": result.method,
        "reference": reference["pf"],
        "how": reference["how"],
        "errors": errors,
        "bounds": (lower, upper) if rigorous else None,
        "verdict": verdict,
    }


def _line(row: dict[str, Any]) -> str:
    bounds = "{:.3e} to {:.3e}".format(*row["bounds"]) if row["bounds"] else ""
    return (
        f"{row['case']:34}{row['pf']:12.4e}{row['reference']:12.4e}{row['errors']:+8.1f}  {bounds:24}{row['verdict']}"
    )
