"""Variables from data: predictive laws, updating, proof loads, and what the data leave unknown of pf."""

import json
import pickle

import numpy as np
import pytest
from scipy import optimize, special, stats

import mcsim
from mcsim.data.families import FAMILIES, scipy_law
from mcsim.simulation.data_uncertainty import extremes_on_sphere, settled
from support import assert_near

TESTS = [31.2, 28.4, 33.9, 30.1, 29.5, 35.0]
MAXIMA = np.random.default_rng(1).gumbel(10, 2, 30)
TAILS = np.array([1e-5, 0.01, 0.5, 0.99, 1 - 1e-5])
U = np.linspace(-8, 8, 3201)


def with_moments(mean, std, count):
    return mean + std * stats.zscore(stats.norm.ppf((np.arange(count) + 0.5) / count))


def exact_pf(strength, load):
    return float(strength.cdf(load.from_normal(U)) @ special.softmax(-(U**2) / 2))


@pytest.mark.parametrize(("count", "pf"), [(5, 0.07697), (10, 0.03654), (50, 0.01589)])
def test_furuta(count, pf):
    strength, load = (
        mcsim.Fitted("normal", with_moments(*moments, count), predictive=True) for moments in [(2200, 220), (1400, 280)]
    )
    assert exact_pf(strength, load) == pytest.approx(pf, abs=1e-5)
    result = mcsim.simulate(mcsim.LimitState("R - S", {"R": strength, "S": load}), seed=1, n_jobs=1)
    assert_near(result, pf)
    assert result.data_uncertainty["fitted_pf"] == pytest.approx(0.01233, rel=0.16)
    assert result.data_uncertainty["predictive_pf"] == result.pf


def grid_predictive(data, log_density, cdf, first, second, x, log_prior=0):
    """P(X <= x) by quadrature over two parameters."""
    a, b = (each.ravel() for each in np.meshgrid(first, second))
    log_prior = log_prior(a, b) if callable(log_prior) else log_prior
    weights = special.softmax(log_density(np.array(data)[:, None], a, b).sum(axis=0) + log_prior)
    return cdf(np.array(x)[:, None], a, b) @ weights


def assert_levels(found, expected, tolerance):
    assert special.ndtri(found) == pytest.approx(special.ndtri(expected), abs=tolerance)


@pytest.mark.parametrize("count", [None, 50])
def test_a_predictive_law_matches_quadrature_and_its_maxima_share_parameters(count):
    law = mcsim.Fitted("gumbel", MAXIMA, predictive=True, max_of=count)
    grid = np.linspace(7, 13, 200), np.geomspace(0.8, 7, 200)

    def cdf(x, loc, scale):
        return stats.gumbel_r.cdf(x, loc, scale) ** (count or 1)

    assert_levels(grid_predictive(MAXIMA, stats.gumbel_r.logpdf, cdf, *grid, law.ppf(TAILS)), TAILS, 0.01)


def test_predictive_laws_in_closed_form():
    lives = MAXIMA[:8]
    exponential = mcsim.Fitted("exponential", lives, predictive=True)
    assert_levels(stats.lomax.cdf(exponential.ppf(TAILS), 8, scale=lives.sum()), TAILS, 0.01)
    uniform = mcsim.Fitted("uniform", lives, predictive=True)
    beyond = lives.max() + np.ptp(lives) * np.array([0, 0.5, 2])
    assert_levels(uniform.sf(beyond), (1 / np.array([1, 1.5, 3])) ** 7 / 9, 0.01)
    one_of_one = mcsim.Fitted("lognormal", TESTS, predictive=True, max_of=1)
    assert_levels(mcsim.update_strength(TESTS, "lognormal").cdf(one_of_one.ppf(TAILS)), TAILS, 0.02)


@pytest.mark.parametrize("dist", FAMILIES)
def test_every_predictive_law_is_consistent_and_wider(dist):
    data = stats.t.ppf((np.arange(40) + 0.5) / 40, 4) / 10 + 0.5
    data = -np.log((np.arange(40) + 0.5) / 40) if dist in ("gpd", "exponential") else data
    law = pickle.loads(pickle.dumps(mcsim.Fitted(dist, data, predictive=True)))
    assert_levels(law.cdf(law.ppf(TAILS)), TAILS, 0.01)
    assert law.isf(1e-4) > mcsim.Fitted(dist, data).isf(1e-4)


def test_updating_matches_quadrature():
    law = mcsim.update_strength(TESTS, "normal", prior={"mean": 28, "std": 3, "n": 4, "dof": 6})

    def log_prior(mu, sigma):  # On a grid that is even in log sigma.
        return stats.norm.logpdf(mu, 28, sigma / 2) - 6 * np.log(sigma) - 6 * 9 / (2 * sigma**2)

    grid = np.linspace(15, 45, 300), np.geomspace(0.8, 25, 200)
    found = grid_predictive(TESTS, stats.norm.logpdf, stats.norm.cdf, *grid, law.ppf(TAILS), log_prior)
    assert_levels(found, TAILS, 0.002)


def test_updating_with_a_known_scatter_and_with_no_prior():
    known = mcsim.update_strength(TESTS, "normal", prior={"mean": 28, "std": 3, "mean_std": 2})
    precision = 1 / 4 + 6 / 9
    assert known.moments() == pytest.approx(((28 / 4 + sum(TESTS) / 9) / precision, np.sqrt(9 + 1 / precision)))
    logs = np.log(TESTS)
    fractile = logs.mean() + stats.t.ppf(0.05, 5) * logs.std(ddof=1) * np.sqrt(7 / 6)
    assert mcsim.update_strength(TESTS, "lognormal").ppf(0.05) == pytest.approx(np.exp(fractile))
    one_test = mcsim.update_strength([30], "lognormal", prior={"cov": 0.1})
    assert one_test.ppf(stats.norm.cdf(-1)) == pytest.approx(30 * np.exp(-np.sqrt(2 * np.log(1.01))))
    firm = mcsim.update_strength([], "lognormal", prior={"mean": 30, "cov": 0.1, "mean_std": 1e-4})
    assert firm.moments() == pytest.approx((30, 3))
    assert "contradict" in mcsim.update_strength(TESTS, "normal", prior={"mean": 15, "std": 2, "n": 10}).warnings[0]


def test_a_proof_load_conditions_the_predictive_law():
    before, after = (mcsim.update_strength(TESTS, "lognormal", proof_load=load) for load in (None, 27))
    assert after.ppf(1e-12) >= 27
    assert after.sf(29) == pytest.approx(before.sf(29) / before.sf(27))


def test_the_interval_is_the_exact_one_for_a_normal_sample():
    """With a fixed load, the index times sqrt(n) is the noncentrality of Student's statistic."""
    model = mcsim.LimitState("R - 27", {"R": mcsim.Fitted("normal", TESTS)})
    statistic = (np.mean(TESTS) - 27) / stats.sem(TESTS)
    exact = [optimize.brentq(lambda d, p=p: stats.nct.cdf(statistic, 5, d) - p, -5, 15) / 6**0.5 for p in (0.95, 0.05)]
    found = mcsim.data_uncertainty(model, confidence=0.9, seed=1, n_jobs=1)
    assert found.beta_ci == pytest.approx(exact, abs=0.08)
    result = mcsim.simulate(model, confidence=0.9, seed=1, n_jobs=1)
    assert result.data_uncertainty["beta_ci"] == pytest.approx(exact, abs=0.1)
    assert np.ptp(result.beta_ci) < np.ptp(exact) / 20
    assert result == mcsim.simulate(model, confidence=0.9, seed=1, n_jobs=1)
    assert "simulation error only" in str(result)
    assert json.loads(result.to_json())["data_uncertainty"]["shares"] == {"R": 1}
    assert mcsim.simulate(settled(model), seed=1, n_jobs=1).pf == result.pf


@pytest.mark.parametrize(("dist", "true"), [("gumbel", {"loc": 10, "scale": 2}), ("normal", {"mean": 10, "std": 2})])
def test_the_interval_covers_with_ten_values(dist, true):
    rng, law, trials = np.random.default_rng(2), scipy_law(dist, true), 100
    level, covered = law.isf(1e-3), 0
    for _ in range(trials):
        posterior = mcsim.Fitted(dist, law.rvs(10, random_state=rng)).posterior

        def index(z, posterior=posterior):
            loc, scale = posterior.at(z).values()
            return -special.ndtri(law.dist.sf(level, loc, scale))

        _, worst, best = extremes_on_sphere(index, 2, 1.645)
        covered += index(worst) <= -special.ndtri(1e-3) <= index(best)
    assert abs(covered / trials - 0.9) < 3 * np.sqrt(0.09 / trials)


def load(tmp_path, variable):
    days = np.arange("2000-01-01", "2030-01-01", 73, dtype="datetime64[D]")
    rows = "".join(f"{day};{MAXIMA[day.item().year - 2000]:.9f}\n".replace(".", ",") for day in days)
    (tmp_path / "record.csv").write_text(f"Datum;Höhe\n{rows}2029-12-31;-999\n", "cp1252")
    model = f'[variables]\nX = {{ {variable} }}\n[limit_state]\ng = "20 - X"\n'
    (tmp_path / "model.toml").write_text(model, "utf-16")
    return mcsim.load(tmp_path / "model.toml")


def test_a_model_file_names_its_data(tmp_path):
    model = load(tmp_path, 'dist = "gumbel", file = "record.csv", column = "höhe", gaps = "skip", annual = true')
    (tmp_path / "record.csv").unlink()
    result = mcsim.simulate(model, target_cov=0.03, seed=1, n_jobs=1)
    assert_near(result, stats.gumbel_r.sf(20, *stats.gumbel_r.fit(MAXIMA)))
    assert any("X: column 'Höhe': skipped 1 row" in warning for warning in result.warnings)
    assert result.data_uncertainty["ci"][0] < result.pf / 3 < result.pf * 3 < result.data_uncertainty["ci"][1]
    tested = load(tmp_path, f'dist = "lognormal", tests = {TESTS}, prior = {{ cov = 0.1 }}, proof_load = 27')
    expected = mcsim.update_strength(TESTS, "lognormal", prior={"cov": 0.1}, proof_load=27)
    assert tested.variables["X"].ppf(0.01) == expected.ppf(0.01)


@pytest.mark.parametrize(
    ("variable", "message"),
    [
        ('dist = "gev", file = "record.csv"', "record.csv: row 153.*missing = -999"),
        ('dist = "gev", file = "none.csv"', "no such file"),
        ('dist = "gev", file = "record.csv", colum = 2', "did you mean 'column'"),
        ('dist = "gev", file = "record.csv", min_coverage = 0.5', "needs annual"),
        ('dist = "normal", tests = [1, 2]', "too few"),
        ('dist = "normal", tests = [1, 2, 3], column = 2', "unknown key 'column'"),
        ('dist = "normal", tests = [1, 2, 3], mean = 2', "prior"),
        ('dist = "normal", tests = [1, 2, 3], predictive = "yes"', "true or false"),
        ('dist = "normal", tests = [1], prior = { mean = 2, std = 1 }', "either n"),
        ('dist = "normal", tests = [], prior = { std = 1 }', "too few tests"),
        ('dist = "lognormal", tests = [-1, 3], prior = { cov = 0.1 }', "above 0"),
        ('dist = "weibull", tests = [1], prior = { std = 1 }', "law with a prior"),
        ('dist = "normal", tests = [1, 2, 3], proof_load = 1, max_of = 5', "without truncate"),
    ],
)
def test_bad_variables(tmp_path, variable, message):
    with pytest.raises(mcsim.ModelError, match=f"variables.X.*{message}"):
        load(tmp_path, variable)
