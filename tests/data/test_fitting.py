"""Fits against SciPy, closed forms and published figures."""

import json
import pickle
import tomllib

import numpy as np
import pytest
from scipy import optimize, stats

import mcsim
from mcsim.data.families import FAMILIES, scipy_law
from mcsim.data.lmoments import FROM_LMOMENTS
from mcsim.variables.by_name import DISTRIBUTIONS
from support import DATA

needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the public data files are absent")

TRUE = {
    "normal": {"mean": 5, "std": 1},
    "lognormal": {"mu": 1, "sigma": 0.3},
    "gumbel": {"loc": 3, "scale": 1},
    "gumbel_min": {"loc": 3, "scale": 1},
    "frechet": {"shape": 4, "scale": 2},
    "weibull": {"shape": 12, "scale": 3},
    "gamma": {"shape": 3, "scale": 2},
    "gev": {"loc": 1, "scale": 1, "shape": 0.2},
    "gpd": {"scale": 2, "shape": -0.2},
    "exponential": {"scale": 2},
    "beta": {"a": 2, "b": 5, "low": 0, "high": 1},
    "student": {"df": 4, "loc": 1, "scale": 2},
    "uniform": {"low": 1, "high": 3},
}


def sample(dist, size, seed=1):
    """Drawn by the engine's own law, so that a fit's parameters are shown to mean the same there."""
    return DISTRIBUTIONS[dist](**TRUE[dist]).from_normal(np.random.default_rng(seed).normal(size=size))


def quick_fit(data, dist, **options):
    return mcsim.fit(data, dist, return_periods=(), **options)


@pytest.mark.parametrize(("dist", "method"), [(d, "mle") for d in FAMILIES] + [(d, "lmoments") for d in FROM_LMOMENTS])
def test_the_true_law_is_found_in_any_unit(dist, method):
    data = sample(dist, 500)
    result = quick_fit(data, dist, method=method)
    for name, error in result.std_errors.items():
        assert 0 < error < 1.5
        assert abs(result.parameters[name] - TRUE[dist][name]) < 4 * error
    levels = [0.01, 0.5, 0.99]
    for unit in (1e-9, 1e12):
        scaled = quick_fit(data * unit, dist, method=method, **({"high": unit} if dist == "beta" else {}))
        assert scaled.law.ppf(levels) / unit == pytest.approx(result.law.ppf(levels), rel=1e-6)
        assert scaled.goodness.anderson_darling == pytest.approx(result.goodness.anderson_darling, rel=1e-4)
    declared = tomllib.loads(result.model_line("R"))["R"]
    pasted = DISTRIBUTIONS[declared.pop("dist")](**declared)
    assert pasted.ppf(levels) == pytest.approx(result.law.ppf(levels), rel=1e-4)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["parameters"] == result.parameters
    assert pickle.loads(pickle.dumps(result)).data.tolist() == data.tolist()


@pytest.mark.parametrize("dist", [dist for dist in FAMILIES if dist != "uniform"])
def test_no_other_optimiser_finds_a_higher_likelihood(dist):
    data = sample(dist, 60)
    result = quick_fit(data, dist)
    names = list(result.std_errors)

    def cost(values):
        return -scipy_law(dist, result.parameters | dict(zip(names, values, strict=True))).logpdf(data).sum()

    other = optimize.minimize(cost, [TRUE[dist][name] for name in names], method="Nelder-Mead")
    assert result.log_likelihood == pytest.approx(-other.fun, abs=1e-4)
    assert result.log_likelihood >= -other.fun - 1e-9


def test_closed_forms():
    data = 1e6 + sample("normal", 40)
    result = mcsim.fit(data, "normal")
    assert list(result.parameters.values()) == pytest.approx([data.mean(), data.std()], rel=1e-8)
    assert list(result.std_errors.values()) == pytest.approx(data.std() / np.sqrt([40, 80]), rel=1e-5)
    assert result.goodness.ks == pytest.approx(stats.kstest(data, result.law.cdf).statistic)
    known = {"loc": data.mean(), "scale": data.std()}
    peer = stats.goodness_of_fit(stats.norm, data, known_params=known, n_mc_samples=1)
    assert result.goodness.anderson_darling == pytest.approx(peer.statistic)
    assert tomllib.loads(result.model_line())["X"]["mean"] == pytest.approx(data.mean(), abs=1e-3)


def test_a_wild_outlier_does_not_stop_a_fit_that_exists():
    data = np.append(sample("normal", 20), 1e6)
    assert quick_fit(data, "normal").parameters["std"] == pytest.approx(data.std())
    assert list(quick_fit(data, "gumbel").parameters.values()) == pytest.approx(stats.gumbel_r.fit(data), rel=1e-5)


def test_lmoments_of_the_fitted_law_are_the_samples():
    data = sample("gev", 50)
    levels = (np.arange(400_000) + 0.5) / 400_000
    fitted = quick_fit(data, "gev", method="lmoments").law.ppf(levels)
    moments = [fitted.mean(), fitted @ (2 * levels - 1) / len(levels)]
    moments.append(fitted @ (6 * levels**2 - 6 * levels + 1) / len(levels) / moments[1])
    assert moments == pytest.approx(stats.lmoment(data, [1, 2, 3]), rel=1e-3)


def test_goodness_rejects_the_true_law_rarely_and_a_wrong_one_surely():
    p_values = [quick_fit(sample("gumbel", 30, seed), "gumbel").goodness.anderson_darling_p_value for seed in range(60)]
    assert abs(np.mean(p_values) - 0.5) < 4 * np.sqrt(1 / 12 / 60) + 0.05
    assert "poorly" in quick_fit(sample("exponential", 100), "normal").warnings[0]
    assert "correlated" in quick_fit(np.cumsum(sample("student", 100) - 1), "normal").warnings[-1]


@pytest.mark.parametrize(("size", "seed"), [(25, 1), (25, 2), (100, 3)])
def test_profile_limits_lie_where_the_constrained_likelihood_has_fallen(size, seed):
    data = sample("gev", size, seed)
    result = quick_fit(data, "gev")
    for limit in result.return_level(100).ci:

        def cost(point, limit=limit):
            scale = (limit - point[0]) / stats.genextreme.isf(0.01, -point[1])
            return min(1e9, -stats.genextreme.logpdf(data, -point[1], point[0], scale).sum())

        least = min(optimize.minimize(cost, [1, shape], method="Nelder-Mead").fun for shape in (0.05, 0.7))
        assert 2 * (least + result.log_likelihood) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.01)


@pytest.mark.parametrize(
    ("data", "dist", "options", "message"),
    [
        ([1, 2, 4], "gev", {}, "too few values: a fit of gev needs at least 8, not 3"),
        ([], "normal", {}, "too few"),
        ([0.1] * 9, "gumbel", {}, "no usable scatter"),
        ([1, 2, np.nan], "normal", {}, "index 2"),
        (["1", "2", "3"], "normal", {}, "list of numbers"),
        ([[1, 2], [3, 4]], "normal", {}, "one list"),
        ([0, 1, 2], "lognormal", {}, "above 0"),
        ([1, 2, 3, 4, 5], "beta", {}, "between 0 and 1.*give low and high"),
        ([1, 2, 3], "gumble", {}, "did you mean 'gumbel'"),
        ([1, 2, 3], "normal", {"method": "lmoments"}, "L-moments fit only"),
        ([1, 2, 3], "normal", {"loc": 1}, "loc cannot be given"),
        ([1, 2, 3], "normal", {"return_periods": [1]}, "must exceed 1"),
        (10 - np.linspace(0, 1, 20) ** 4, "gev", {}, "does not converge"),
        ([1] * 9 + [2], "gev", {}, "does not converge"),
        (np.arange(20), "student", {}, "does not converge.*try normal"),
    ],
)
def test_bad_input_is_an_error_and_never_a_number(data, dist, options, message):
    with pytest.raises(mcsim.ModelError, match=message):
        mcsim.fit(data, dist, **options)


@needs_data
@pytest.mark.parametrize("unit", [1, 1000])
def test_port_pirie(unit):
    result = mcsim.fit(unit * mcsim.read_column(DATA / "portpirie.csv"), "gev", return_periods=[100])
    units = np.array([unit, unit, 1])
    assert list(result.parameters.values()) / units == pytest.approx([3.8747, 0.1980, -0.0501], abs=1e-4)
    assert list(result.std_errors.values()) / units == pytest.approx([0.0279, 0.0202, 0.0983], abs=1e-4)
    (century,) = result.return_levels
    assert np.array([century.level, *century.ci]) / unit == pytest.approx([4.688, 4.490, 5.261], abs=1e-3)


@needs_data
def test_battery():
    result = quick_fit(mcsim.read_column(DATA / "battery_annual_maxima.csv"), "gev")
    assert list(result.parameters.values()) == pytest.approx([1.3526, 0.1468, 0.2643], abs=1e-4)
    assert result.return_level(100).level == pytest.approx(2.6706, abs=1e-4)
