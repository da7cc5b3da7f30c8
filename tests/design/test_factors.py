"""Load and resistance factors."""

import numpy as np
import pytest
from scipy import special

import mcsim
from support import CASES, ROOT

RUN = {"seed": 1, "n_jobs": 1}
TANG = mcsim.load(ROOT / "examples/load_combinations.toml")
FURUTA = mcsim.LimitState("R - S", {"R": mcsim.Normal(2200, cov=0.1), "S": mcsim.Normal(1400, 280)})


def test_tang_shah_and_benjamin():
    needed = {"D+L": 118.09, "D+W": 112.11, "D+E": 99.34, "D+L+W": 176.34, "D+L+E": 163.08}
    result = mcsim.load_factors(TANG, "R.mean", beta=3.72, combinations=list(needed), **RUN)
    assert {name: each.value for name, each in result.combinations.items()} == pytest.approx(needed, abs=0.005)
    assert result.governing == "D+L+W" and result.value == result.combinations["D+L+W"].value and result.verified
    for name, each in result.combinations.items():
        factored = sum(each.factors[load] * TANG.variables[load].mean for load in name.split("+"))
        assert each.factors["R"] * each.value == pytest.approx(factored, rel=1e-5)


def test_furuta():
    (only,) = mcsim.load_factors(FURUTA, "R.mean", beta=3.09, **RUN).combinations.values()
    assert only.value == pytest.approx(2575.5, abs=0.1)
    assert (only.value - 1400) / np.hypot(0.1 * only.value, 280) == pytest.approx(3.09, abs=1e-5)
    assert only.factors == pytest.approx({"R": 0.791, "S": 1.455}, abs=5e-4)
    assert only.sized_by == "form" and only.verified


def test_nominal_values():
    result = mcsim.load_factors(FURUTA, "R.mean", beta=3.09, fractiles={"R": 0.05}, nominal={"S": 1800}, **RUN)
    expected = {"R": 0.791 / (1 - 0.1645), "S": 1.455 * 1400 / 1800}
    assert result.combinations["all loads"].factors == pytest.approx(expected, abs=1e-3)


def test_the_least_allowed_load_governs():
    model = mcsim.LimitState("R - k * (D + L + W)", {**TANG.variables, "k": 1})
    result = mcsim.load_factors(model, "k", beta=3, combinations=[["D", "L"], ["D", "L", "W"]], **RUN)
    assert result.governing == "D+L+W" and result.value < result.combinations["D+L"].value


def test_simulation_takes_over_where_form_is_wrong():
    model = mcsim.LimitState("a - X - 0.1 * Y**2", {"a": 1, "X": mcsim.Normal(1, 1), "Y": mcsim.Normal(0, 1)})
    (only,) = mcsim.load_factors(model, "a", beta=3.5, **RUN).combinations.values()
    y = np.linspace(-9, 9, 1801)
    pf = np.average(special.ndtr(1 + 0.1 * y**2 - only.value), weights=np.exp(-(y**2) / 2))
    assert only.sized_by == "simulation" and pf == pytest.approx(special.ndtr(-3.5), rel=0.04)
    assert only.factors["X"] == pytest.approx(only.value, rel=1e-3) and np.isnan(only.factors["Y"])


@pytest.mark.parametrize(("count", "has_mean"), [(24, True), (4, False)])
def test_nominal_value_of_a_predictive_strength(count, has_mean):
    tests = np.exp(0.15 * special.ndtri((np.arange(count) + 0.5) / count))
    variables = {"a": 3, "R": mcsim.update_strength(tests, "lognormal"), "S": mcsim.Normal(1, 0.2)}
    result = mcsim.load_factors(mcsim.LimitState("a * R - S", variables), "a", beta=2.5, **RUN)
    assert result.combinations["all loads"].nominal["R"] == pytest.approx(1.013 if has_mean else 1, abs=2e-3)
    assert any("median" in warning for warning in result.warnings) != has_mean


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"combinations": ["D+X"]}, "unknown load 'X'"),
        ({"combinations": "D+L"}, "must be a list"),
        ({"combinations": ["R+D", "D"]}, "belongs to a load that it leaves out"),
        ({"nominal": {"Q": 1}}, "unknown random variable 'Q'"),
        ({"nominal": {"R": 1}, "fractiles": {"R": 0.05}}, "not both"),
        ({"fractiles": {"R": 5}}, "between 0 and 1"),
        ({"beta": 11}, "cannot be reached"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(mcsim.ModelError, match=message):
        mcsim.load_factors(TANG, "R.mean", **{"beta": 3.72} | options, **RUN)


@pytest.mark.parametrize(
    ("case", "name"), [("lifetime/combined_loads", "R.mean"), ("limit_states/floor_two_of_four", "R1.mean")]
)
def test_no_factors_without_a_design_point(case, name):
    with pytest.raises(mcsim.ModelError, match="gives no factors"):
        mcsim.load_factors(mcsim.load(CASES / f"{case}.toml"), name, pf=0.03, **RUN)
