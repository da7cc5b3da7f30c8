"""Derivatives of pf against differences of quadrature."""

import itertools

import numpy as np
import pytest
from scipy import integrate, stats

import mcsim
from mcsim import LimitState, Normal


def by_name(model, **options):
    return {row["name"]: row for row in mcsim.simulate(model, seed=1, **options).sensitivities}


def assert_derivative(row, moment, expected, bias=0.0):
    assert abs(row[f"d_{moment}"] - expected) < 4 * row[f"d_{moment}_error"] + bias * abs(expected)
    assert row[f"d_{moment}_error"] < 0.2 * abs(expected)


@pytest.mark.parametrize(("method", "gap"), [("importance", 20), ("crude", 8), ("subset", 15)])
@pytest.mark.parametrize("rho", [0, 0.4])
def test_normal_variables(method, gap, rho):
    variables = {"R": Normal(10 + gap, 3), "S": Normal(10, 4), "idle": Normal(0, 1)}
    rows = by_name(LimitState("R - S", variables, correlations={("R", "S"): rho}), method=method, sensitivities=True)
    spread = np.sqrt(25 - 24 * rho)
    density = stats.norm.pdf(gap / spread) / spread
    assert_derivative(rows["R"], "mean", -density)
    assert_derivative(rows["S"], "std", density * gap * (4 - 3 * rho) / spread**2)
    assert [rows[name]["importance"] for name in variables] == pytest.approx([0.36, 0.64, 0], abs=0.03)


@pytest.mark.parametrize(
    ("make", "bias"),
    [
        (mcsim.Gumbel, 0),
        (mcsim.LogNormal, 0),
        (mcsim.Weibull, 0),
        (lambda mean, std: mcsim.Gamma(mean, std, max_of=5), 0),
        (lambda mean, std: mcsim.SciPyLaw(stats.logistic(mean, std * np.sqrt(3) / np.pi)), 0),
        (mcsim.Uniform, 0.05),
        (mcsim.Exponential, 0.05),
    ],
)
def test_other_laws(make, bias):
    def pf(mean, std):
        r = np.linspace(5, 35, 30_001)
        return integrate.trapezoid(make(mean, std).sf(r) * stats.norm.pdf(r, 20, 1.5), r)

    row = by_name(LimitState("R - S", {"R": Normal(20, 1.5), "S": make(10, 2)}), method="importance")["S"]
    assert_derivative(row, "mean", (pf(10.01, 2) - pf(9.99, 2)) / 0.02, bias)
    assert_derivative(row, "std", (pf(10, 2.005) - pf(10, 1.995)) / 0.01, bias)


@pytest.mark.parametrize("order", ["ABCD", "DBCA", "CDAB"])
@pytest.mark.parametrize("method", ["auto", "crude"])
def test_importance_under_correlation_follows_the_slopes(order, method):
    means = {"A": 200, "B": 200, "C": 130, "D": 100}
    pairs = dict.fromkeys(itertools.combinations(order, 2), 0.5)
    model = LimitState("A - B + C", {name: Normal(means[name], 30) for name in order}, correlations=pairs)
    rows = by_name(model, method=method, sensitivities=True)
    assert [rows[name]["importance"] for name in "ABCD"] == pytest.approx([1 / 3, 1 / 3, 1 / 3, 0], abs=0.03)


def test_many_idle_variables_take_no_importance():
    rows = by_name(LimitState("3 - x0", {f"x{i}": Normal(0, 1) for i in range(300)}))
    assert rows["x0"]["importance"] > 0.97


def test_symmetric_region_and_discrete_variable():
    rows = by_name(LimitState("5 - abs(u) + 0 * n", {"u": Normal(0, 1), "n": mcsim.Empirical([1, 2])}))
    assert rows["u"]["importance"] > 0.99 and rows["n"]["d_mean"] is None


def test_variables_of_a_load_history():
    def pf(mean):
        r = np.linspace(-4, 10, 2001)
        return integrate.trapezoid((1 - stats.norm.cdf(r) ** 20) * stats.norm.pdf(r, mean, 0.5), r)

    model = mcsim.Exceedance(
        "R - Q", {"R": Normal(3, 0.5)}, {"Q": mcsim.Blocks(interval=1, intensity=Normal(0, 1))}, duration=20
    )
    assert_derivative(by_name(model)["R"], "mean", (pf(3.01) - pf(2.99)) / 0.02)
