"""Helpers that the tests share."""

import json
import subprocess
import sys
from pathlib import Path

import mcsim

ROOT = Path(__file__).parents[1]
CASES = Path(mcsim.__file__).parent / "reference"
#: Public data files, which are not part of the project; tests that need them skip where they are absent.
DATA = ROOT.parent / "shared" / "data"


def assert_near(result, pf, reference_error=0.0, errors=4):
    """The estimate lies within `errors` combined standard errors of pf."""
    allowed = errors * (result.std_error**2 + reference_error**2) ** 0.5
    assert abs(result.pf - pf) <= allowed, f"{result.pf} +- {result.std_error} against {pf}"


def reference(case):
    """(pf, its standard error) of a shipped case, such as "limit_states/r_minus_s"."""
    entry = json.loads((CASES / "expected.json").read_text())[case]
    return entry["pf"], entry["std_error"]


def command(*args, **options):
    """Run the mcsim command in a new process."""
    argv = [sys.executable, "-m", "mcsim", *map(str, args)]
    return subprocess.run(argv, capture_output=True, text=True, timeout=300, **options)
