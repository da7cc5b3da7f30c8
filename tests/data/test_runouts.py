"""A column that may mark run-outs is used or asked about."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mcsim

TESTS = pd.read_csv(Path(__file__).parent / "files" / "runout_flag.csv")
STOPPED = TESTS.pop("Runout flag") == 1
LEAST_SQUARES = np.polyfit(np.log10(TESTS["Stress range"]), np.log10(TESTS["Cycles"]), 1)
RIGHT = (3, pytest.approx(6.172, abs=5e-4))


def marked(name, broken, stopped):
    return TESTS.assign(**{name: np.where(STOPPED, stopped, broken)})


def line(fitted, content, *options):
    result = fitted(content, "--dist", "sn", *options)
    return result["runouts"], result["parameters"]["m"]


@pytest.mark.parametrize(
    "marks",
    [
        ("Runout flag", 0, 1),
        ("is_runout", "no", "yes"),
        ("Run-out?", "", "*"),
        ("failed", 1, 0),
        ("Failed (Y/N)", "Y", "N"),
        ("failed", "T", "F"),
        ("not failed", 0, 1),
        ("Durchläufer", "nein", "ja"),
        ("Rupture", "oui", "non"),
        ("Ergebnis", "Bruch", "kein Bruch"),
        ("result", "failure", "no failure"),
    ],
    ids=str,
)
def test_a_column_that_tells_is_used(fitted, marks):
    assert line(fitted, marked(*marks)) == RIGHT
    assert fitted(marked(*marks), "--dist", "sn")["data_read"][0]["columns"] == ["Stress range", "Cycles", marks[0]]


@pytest.mark.parametrize(
    "marks",
    [
        ("flag", 0, 1),
        ("status", 1, 0),
        ("RO", 0, 1),
        ("code", 1, 2),
        ("tulos", "murtui", "ehjä"),
        ("state", "F", "S"),
        ("remark", "", "stopped by hand"),
        ("Bruch", "x", ""),
        ("remark", [f"crack {k} mm from the toe" for k in range(15)], "no crack was found"),
        ("origin", ["toe", "root", "pore"] * 5, "none"),
    ],
    ids=str,
)
def test_any_other_is_asked_about_and_the_advice_works(fitted, marks):
    with pytest.raises(mcsim.ModelError, match="--runouts none") as refusal:
        line(fitted, marked(*marks))
    advice = shlex.split(re.search(r"give (--runouts .*?);", str(refusal.value))[1])
    assert line(fitted, marked(*marks), *advice) == RIGHT
    assert line(fitted, marked(*marks), "--runout-at", 2e6) == RIGHT
    assert line(fitted, marked(*marks), "--runouts", "none") == (0, pytest.approx(-LEAST_SQUARES[0]))


def test_what_cannot_be_right_draws_a_warning(fitted):
    def warnings(content, *options):
        return " ".join(fitted(content, "--dist", "sn", *options)["warnings"])

    assert "right way round" in warnings(marked("flag", 1, 0), "--runouts", "flag")
    assert "other run-outs" in warnings(marked("runout", 0, 1), "--runout-at", 2.1e6)
    assert "'batch' groups the tests" in warnings(TESTS.assign(batch=list("ABC") * 5))
    assert warnings(TESTS.assign(specimen=range(15), R=0.1)) == ""
