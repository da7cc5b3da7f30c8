"""Counts as weights, histograms in files, and very long samples."""

import dataclasses
import re
import shlex

import numpy as np
import pytest
from scipy import stats

import mcsim
from mcsim.data import counted
from mcsim.data.families import FAMILIES
from mcsim.data.lmoments import FROM_LMOMENTS
from mcsim.heartbeat import listening

SPEEDS = np.arange(1, 16)
HOURS = np.array([473, 871, 1137, 1248, 1215, 1074, 873, 658, 462, 303, 186, 107, 58, 29, 14])


def table(names, *columns):
    return "\n".join([names, *(",".join(map(str, row)) for row in zip(*columns, strict=True))])


def figures(result):
    levels = [x for each in result.return_levels for x in (each.level, *each.ci)]
    good = dataclasses.astuple(result.goodness)
    return [result.n, *result.parameters.values(), *result.std_errors.values(), result.aic, *good, *levels]


@pytest.mark.parametrize(("dist", "method"), [(d, "mle") for d in FAMILIES] + [(d, "lmoments") for d in FROM_LMOMENTS])
def test_counts_give_what_the_values_give_written_out(dist, method):
    rng = np.random.default_rng(1)
    values = rng.permutation(stats.t.ppf((np.arange(40) + 0.5) / 40, 3) / 12 + 0.5)
    values = rng.exponential(size=40) if dist in ("gpd", "exponential") else values
    counts = rng.integers(0, 5, 40)
    options = {"method": method, "return_periods": [50] if dist in ("gumbel", "weibull") else ()}
    expected = mcsim.fit(np.repeat(values, counts), dist, **options)
    assert figures(mcsim.fit(values, dist, weights=counts, **options)) == pytest.approx(figures(expected), rel=1e-4)


@pytest.mark.parametrize(
    ("dist", "prior"), [("lognormal", None), ("gumbel", None), ("uniform", None), ("normal", {"cov": 0.5})]
)
def test_and_leave_the_same_unknown(dist, prior):
    counts = HOURS // 200
    weighted = mcsim.Fitted(dist, SPEEDS, weights=counts, prior=prior, predictive=True)
    full = mcsim.Fitted(dist, np.repeat(SPEEDS, counts), prior=prior, predictive=True)
    z = np.array([1.0, -2.0])[: full.posterior.dimension]
    assert weighted.posterior.at(z) == pytest.approx(full.posterior.at(z), rel=1e-5)
    assert dataclasses.replace(weighted).isf(1e-4) == pytest.approx(full.isf(1e-4), rel=1e-4)


def test_huge_counts_only_shrink_the_errors():
    few, many = (mcsim.fit(SPEEDS, "weibull", weights=HOURS * times, return_periods=[100]) for times in (1, 10**8))
    assert many.parameters == pytest.approx(few.parameters, rel=1e-6)
    assert many.std_errors["shape"] == pytest.approx(few.std_errors["shape"] / 1e4, rel=1e-3)
    assert np.ptp(many.return_levels[0].ci) == pytest.approx(np.ptp(few.return_levels[0].ci) / 1e4, rel=0.01)


@pytest.mark.parametrize("dist", ["gev", "weibull", "student", "gamma"])
def test_a_long_sample_is_summed_by_quadrature_without_loss(dist, monkeypatch):
    rng, beats = np.random.default_rng(1), []
    values = np.append(rng.lognormal(1, 0.4, 19_000), rng.normal(30, 0.01, 1000))
    with listening(beats.append):
        quick = mcsim.fit(values, dist, return_periods=())
    monkeypatch.setattr(counted, "_MOST_EXACT", 10**6)
    exact = mcsim.fit(values, dist, return_periods=())
    for name, error in exact.std_errors.items():
        assert abs(quick.parameters[name] - exact.parameters[name]) < 1e-3 * error
    assert quick.std_errors == pytest.approx(exact.std_errors, rel=1e-4)
    assert "fitting a law to data" in beats


def test_too_many_values_are_refused(monkeypatch):
    monkeypatch.setattr(counted, "MAX_VALUES", 10)
    with pytest.raises(mcsim.ModelError, match="too many values in a fit: 15"):
        mcsim.fit(SPEEDS, "normal")
    with pytest.raises(mcsim.ModelError, match="too many tests"):
        mcsim.fit_sn(np.ones(100_001), np.ones(100_001))


@pytest.mark.parametrize(
    ("weights", "message"),
    [(HOURS / 87.08, "whole counts"), (-HOURS, "negative"), (HOURS[1:], "14 weights"), (0 * HOURS, "too few")],
)
def test_bad_weights(weights, message):
    with pytest.raises(mcsim.ModelError, match=message):
        mcsim.fit(SPEEDS, "weibull", weights=weights)


HISTOGRAMS = {
    "as saved": ("histogram.csv", []),
    "classes named": ("histogram.csv", ["--column", "1"]),
    "no names": (table("", SPEEDS, HOURS).replace(",", " "), []),
    "unknown words": (table("tuuli,tuntia", SPEEDS, HOURS), []),
    "falling": (table("v,count", SPEEDS[::-1], HOURS[::-1]), ["--column", "v"]),
    "ranges": (table("class,n", [f"{v - 0.5}-{v + 0.5}" for v in SPEEDS], HOURS), []),
    "intervals": (table("class,n", [f'"({v - 0.5}, {v + 0.5}]"' for v in SPEEDS], HOURS), []),
}


@pytest.mark.parametrize(("content", "options"), HISTOGRAMS.values(), ids=HISTOGRAMS)
def test_a_histogram_is_asked_about_and_the_advice_works(fitted, content, options):
    with pytest.raises(mcsim.ModelError, match="looks like a histogram") as refusal:
        fitted(content, "--dist", "weibull", *options)
    advice = shlex.split(re.search(r"--weights \S+", str(refusal.value))[0])
    result = fitted(content, "--dist", "weibull", *options, *advice)
    assert [result["parameters"][name] for name in ("shape", "scale")] == pytest.approx([2.06, 6.02], abs=0.005)
    assert result["n"] == HOURS.sum()
    assert fitted(content, "--dist", "weibull", *options, "--weights", "none")["n"] == 15


def test_bounds_percentages_and_open_classes(fitted):
    options = ("--dist", "normal", "--weights", "f")
    mean = pytest.approx(np.average(SPEEDS, weights=HOURS), rel=1e-4)
    bounds = table("from,to,f", SPEEDS - 0.5, SPEEDS + 0.5, HOURS)
    assert fitted(bounds, *options)["parameters"]["mean"] == mean
    assert "bounds of classes" in fitted(bounds, *options, "--column", "to")["warnings"][0]
    shares = table("v,f", SPEEDS, (100 * HOURS / HOURS.sum()).round(2))
    with pytest.raises(mcsim.ModelError, match="looks like a histogram"):
        fitted(shares, "--dist", "normal")
    with pytest.raises(mcsim.ModelError, match="--total N"):
        fitted(shares, *options)
    assert fitted(shares, *options, "--total", HOURS.sum())["parameters"]["mean"] == mean
    assert "percentages" in fitted(table("v,f", [1, 2, 3], [30, 50, 20]), *options)["warnings"][0]
    with pytest.raises(mcsim.ModelError, match="row 4: '>4' is not a class"):
        fitted(table("v,f", ["0-2", "2-4", ">4"], [30, 60, 5]), *options)


@pytest.mark.parametrize("seed", range(5))
def test_numbered_specimens_are_no_histogram(fitted, seed):
    rng = np.random.default_rng(seed)
    lives = rng.lognormal(12, 1, rng.integers(5, 15)).round()
    for order in (lives, np.sort(lives), np.sort(lives)[::-1]):
        assert fitted(table("no,cycles", seed + np.arange(len(lives)), order), "--dist", "normal")["n"] == len(lives)


def test_weights_in_a_model(loaded, saved):
    def variable(keys):
        model = f'[variables]\nV = {{ file = "data.csv", {keys} }}\n[limit_state]\ng = "20 - V"'
        return loaded("histogram.csv", model).variables["V"]

    for dist in ("weibull", "empirical"):
        with pytest.raises(mcsim.ModelError, match='weights = "hours"'):
            variable(f'dist = "{dist}"')
    expected = mcsim.fit(SPEEDS, "weibull", weights=HOURS).parameters
    assert variable('dist = "weibull", weights = "hours"').parameters == expected
    assert mcsim.Fitted("weibull", file=saved("histogram.csv"), weights="hours").parameters == expected
    for weights in ('"hours"', f"{HOURS.tolist()}, column = 1"):
        assert variable(f'dist = "empirical", weights = {weights}').cdf(2) == pytest.approx(1344 / 8708)
