"""Damage under given ranges, against closed forms, quadrature and plain simulation."""

import dataclasses
import json
import math
import pickle

import numpy as np
import pytest
from scipy import integrate, special, stats

import mcsim
from mcsim import Fatigue, LogNormal, Normal, SNCurve, Weibull
from support import CASES, assert_near, reference

JCSS = {"K": LogNormal(1e13, cov=0.58), "Delta": LogNormal(1, cov=0.3)}
WELD = {"curve": {"m": 3, "k": "K"}, "critical_damage": "Delta", "variables": JCSS}
# The mean and standard deviation of ln(K Delta).
SIGMA = math.sqrt(math.log(1.3364) + math.log(1.09))
MU = math.log(1e13) - SIGMA**2 / 2


def run(model, samples=200_000, method="crude", **options):
    return mcsim.simulate(model, method=method, samples=samples, seed=1, n_jobs=1, **options)


def damage(model, *u):
    """Over the critical damage, with the rest of the normal numbers at zero."""
    point = np.zeros((model.dimension, 1))
    point[: len(u), 0] = u
    return math.exp(-model.margins(point)[0])


@pytest.mark.parametrize("case", ["constant_range", "offshore_weibull", "crack_growth"])
@pytest.mark.parametrize("method", ["crude", "importance"])
def test_reference_cases(case, method):
    result = run(mcsim.load(CASES / f"fatigue/{case}.toml"), 2e6 if method == "crude" else 1e5, method)
    assert_near(result, *reference(f"fatigue/{case}"))
    assert result.pf_over_time["pf"][-1] == pytest.approx(result.pf)
    assert sum(json.loads(result.to_json())["cycle_histogram"]["share"]) == pytest.approx(1)


@pytest.mark.parametrize("method", ["crude", "importance", "subset"])
def test_course_life_and_closed_form(method):
    result = run(Fatigue(ranges=100, cycles=3e6, duration=50, **WELD), method=method, confidence=0.9999)
    life = stats.lognorm(SIGMA, scale=math.exp(MU) / 3e12 * 50)
    assert result.bounds[0].lower == pytest.approx(life.cdf(50)) and result.bounds[0].rigorous
    course = result.pf_over_time
    for k in (30, 40, 50):
        assert course["low"][k] <= life.cdf(course["t"][k]) <= course["high"][k]
    quantiles = result.life["quantiles"]
    assert quantiles["life"][2:] == pytest.approx(life.ppf(quantiles["probability"][2:]), rel=0.02)
    assert quantiles["low"][5] < quantiles["life"][5] < quantiles["high"][5]
    assert result.life["at_medians"] == pytest.approx(life.median())
    assert np.array(result.sn_curve["cycles"]) * np.power(result.sn_curve["ranges"], 3) == pytest.approx(8.65e12, 1e-3)


def test_a_rare_case_by_the_default_method():
    result = mcsim.simulate(Fatigue(ranges=60, cycles=1e6, **WELD), target_cov=0.02, seed=1, n_jobs=1)
    assert_near(result, special.ndtr((math.log(60**3 * 1e6) - MU) / SIGMA))
    assert result.pf < 1e-8


def test_curve_with_shift_and_scatter():
    curve = {"standard": "EN 1993-1-9", "category": 71, "shift": 0.4, "scatter": 0.2}
    assert_near(run(Fatigue(ranges=71, cycles=2e6, curve=curve)), special.ndtr(-2))


@pytest.mark.parametrize("ranges", [["100 * B", "40 * B", "25 * B"], ["100 * B", "40 * B", "25 * B + 0 * Delta"]])
def test_blocks_across_knee_and_cutoff(ranges):
    curve, counts = SNCurve(standard="EN 1993-1-9", category=71), [1e4, 1e6, 1e8]
    variables = {"B": LogNormal(mu=0, sigma=0.3), "Delta": JCSS["Delta"]}
    model = Fatigue(ranges=ranges, cycles=counts, repeats=2, curve=curve, variables=variables)
    for u in (-3, -1, 0, 0.5, 3):
        expected = 2 * np.sum(counts / curve.endurance(np.array([100, 40, 25]) * math.exp(0.3 * u)))
        assert damage(model, u) == pytest.approx(expected, rel=1e-9)


def test_a_search_finds_its_way_from_under_the_cutoff():
    variables = {"S": LogNormal(mu=math.log(30), sigma=0.1)}
    model = Fatigue(ranges="S", cycles=1e12, curve={"m": 3, "k": 1e12, "cutoff": 50}, variables=variables)
    assert np.all(np.diff(model.margins(np.linspace(0, 8, 50)[None])) < 0)
    assert_near(run(model, 20_000, "importance"), special.ndtr(math.log(30 / 50) / 0.1))
    assert run(model, 1000).life["at_medians"] is None
    assert run(Fatigue(ranges=50, cycles=1e12, curve=model.curve), 10).pf == 1


@pytest.mark.parametrize(("rule", "factor"), [("goodman", 0.75), ("gerber", 15 / 16)])
def test_mean_stress(rule, factor):
    model = Fatigue(ranges=[100, 50], cycles=[1, 8], mean=[100, -100], curve=SNCurve(3, 1e6), **{rule: 400})
    assert damage(model) == pytest.approx(factor**-3 + 1)


@pytest.mark.parametrize("shape", [0.9, "H"])
@pytest.mark.parametrize("curve", [{"standard": "EN 1993-1-9", "category": 56}, {"m": "M", "k": 1e12}])
def test_distribution_of_ranges_against_quadrature(shape, curve):
    variables = {"B": LogNormal(mu=0, sigma=0.3), "H": Normal(0.9, 0.05), "M": Normal(3, 0.1)}
    model = Fatigue(ranges=Weibull(shape=shape, scale="6 * B"), cycles=1e16, curve=curve, variables=variables)
    for u in (-2, 0, 3):
        law = stats.weibull_min(0.9 + 0.05 * u * (shape == "H"), scale=6 * math.exp(0.3 * u))
        fixed = SNCurve(**curve) if "standard" in curve else SNCurve(3 + 0.1 * u, 1e12)
        edges = np.append(0, np.geomspace(1e-3, 3000, 400_000))
        expected = 1e16 * np.sum(-np.diff(law.sf(edges)) / fixed.endurance((edges[1:] + edges[:-1]) / 2))
        assert damage(model, u, u, u) == pytest.approx(expected, rel=3e-4)


def test_discrete_ranges():
    ranges = mcsim.Empirical([10, 50, 100], [0.99, 0.00999, 0.00001])
    model = Fatigue(ranges=ranges, cycles=1e16, curve=SNCurve(3, 1e19, cutoff=20))
    assert damage(model) == pytest.approx(1e-3 * (0.00999 * 50**3 + 10), rel=1e-5)


@pytest.mark.parametrize("cycles", [20, 400])
def test_few_cycles_keep_their_own_scatter(cycles):
    # Squared Rayleigh ranges are exponential, so their sum has a gamma law.
    limit = stats.gamma(cycles).isf(0.002)
    model = Fatigue(ranges=Weibull(shape=2, scale=1), cycles=cycles, curve=SNCurve(2, limit))
    result = run(model, 500_000)
    assert_near(result, 0.002)
    assert result.route == ("drawn" if cycles == 20 else "moments")


@pytest.mark.parametrize("cutoff", [None, 30])
@pytest.mark.parametrize("slope", [Normal(3, 0.4), LogNormal(3, cov=0.1), mcsim.Uniform(low=2, high=5)])
def test_a_random_slope_over_many_ranges(slope, cutoff):
    ranges = np.random.default_rng(1).weibull(1.0, 3000) * 20
    variables, u = {"m": slope, "B": LogNormal(mu=0, sigma=0.2)}, np.array([[-6, -1, 0, 2, 7], [3, 0, -2, 1, -4.0]])
    curve = SNCurve("m", 1e12, cutoff=cutoff)
    record = mcsim.Record(values=np.append(np.column_stack([0 * ranges, ranges]), 0))
    model = Fatigue(stress="B * X", processes={"X": record}, repeats=1, curve=curve, variables=variables)
    slopes = mcsim.LimitState("m", {"m": slope}).margins(u[:1])
    scaled = np.outer(ranges, np.exp(0.2 * u[1]))
    expected = (scaled**slopes * (scaled >= (cutoff or 0))).sum(axis=0) / 1e12
    assert np.exp(-model.margins(u)) == pytest.approx(expected, rel=1e-5, abs=0)


@pytest.mark.parametrize("cutoff", [0, 30])
def test_a_random_slope_over_a_law_of_ranges(cutoff):
    curve, u = SNCurve("m", 1e12, cutoff=cutoff or None), np.array([[-5, 0, 1, 6.0], [0, 0, 0, 0]])
    model = Fatigue(ranges=Weibull(shape=0.9, scale=10), cycles=1e16, curve=curve, variables={"m": Normal(3, 0.3)})
    m = 3 + 0.3 * u[0]
    expected = 1e4 * 10**m * special.gamma(1 + m / 0.9) * special.gammaincc(1 + m / 0.9, (cutoff / 10) ** 0.9)
    assert np.exp(-model.margins(u)) == pytest.approx(expected, rel=2e-5)


def test_the_scatter_of_a_sum_grows_as_the_root_of_time():
    result = run(Fatigue(ranges=Weibull(shape=2, scale=1), cycles=2000, curve=SNCurve(2, 1000)))
    assert result.pf_over_time["pf"][24] == pytest.approx(stats.gamma(960).sf(1000), rel=0.04)


def test_a_critical_damage_below_zero_is_a_failure():
    model = Fatigue(ranges=1, cycles=1, curve=SNCurve(3, 10), critical_damage="D", variables={"D": Normal(1, 0.5)})
    result = run(model)
    assert_near(result, special.ndtr(-1.8))
    assert result.first_loading["pf"] == pytest.approx(special.ndtr(-2), rel=0.06)


def test_first_loading_is_reported_apart():
    variables = {"R": Normal(1.1, 0.1)}
    model = Fatigue(
        ranges=1, mean=0.5, cycles=100, curve=SNCurve(3, 1000), strength="R * (1 - damage)", variables=variables
    )
    result = run(model, confidence=0.9999)
    assert result.first_loading["low"] < 0.158655 < result.first_loading["high"]
    assert_near(result, special.ndtr((1 / 0.9 - 1.1) / 0.1))
    assert result.pf_over_time["pf"][25] == pytest.approx(special.ndtr((1 / 0.95 - 1.1) / 0.1), rel=0.02)
    assert [(mode.name, mode.pf > 0) for mode in result.modes] == [
        ("first loading", True),
        ("overload", True),
        ("fatigue", False),
    ]


def test_eimer_cycles_last_one_over_4bs():
    assert run(Fatigue(ranges=2 * 50, cycles=1, eimer={"b": 1e-6}), 10).life["at_medians"] == pytest.approx(5000)


@pytest.mark.parametrize("method", ["crude", "importance"])
def test_random_peaks_on_a_falling_strength(method):
    peak = mcsim.Gumbel(loc=150, scale=15)
    model = Fatigue(
        ranges=100, cycles=6e5, curve=SNCurve(3, 1e12), strength="300 * sqrt(1 - damage / 2)", peak=peak, peaks=500
    )

    def hazard(t):
        return 500 * math.exp(-(300 * math.sqrt(1 - 0.3 * t) - 150) / 15)

    result = run(model, method=method)
    assert_near(result, -math.expm1(-integrate.quad(hazard, 0, 1)[0]))
    assert result.fatigue_sensitivity["ratio"][-1] == pytest.approx(hazard(0.95) / hazard(0) - 1, rel=0.03)
    assert result.fatigue_sensitivity["class"][::9] == ["moderately sensitive", "highly sensitive"]


def test_each_cycle_may_be_the_overload():
    model = Fatigue(ranges=Weibull(shape=1, scale=10), mean=20, cycles=1e4, curve=SNCurve(3, 1e30), strength=80)
    assert_near(run(model), 1 - (1 - math.exp(-12)) ** 1e4)


def test_first_of_many_weibull_details():
    cycles = 1e6 / mcsim.scatter_factor(4, details=100, reliability=0.99)
    variables = {"K": Weibull(shape=4, scale=1e6)}
    model = Fatigue(ranges=1, cycles=cycles, curve=SNCurve(3, "K"), details=100, independent=["K"], variables=variables)
    assert model.dimension == 1
    assert_near(run(model), 0.01)


def test_many_details_share_their_load():
    variables = JCSS | {"B": LogNormal(mu=0, sigma=0.2)}
    model = Fatigue(
        ranges="50 * B", cycles=1e6, details=10**5, independent=["K", "Delta"], **WELD | {"variables": variables}
    )

    def given_load(u):
        return stats.norm.pdf(u) * -math.expm1(1e5 * special.log_ndtr((MU - math.log(1.25e11) - 0.6 * u) / SIGMA))

    assert_near(run(model), integrate.quad(given_load, -8, 8)[0])


def test_details_that_differ_in_several_ways():
    variables = {"K": Weibull(shape=4, scale=1e6), "D": Normal(1, 0.2)}
    one = Fatigue(ranges=1, cycles=3e5, curve=SNCurve(3, "K"), critical_damage="D", variables=variables)
    pf = integrate.quad(lambda d: stats.norm.pdf(d, 1, 0.2) * -math.expm1(-((0.3 / d) ** 4)), 1e-9, 3)[0]
    five = dataclasses.replace(one, details=5, independent=["K", "D"])
    assert five.dimension == 10
    assert_near(run(five), 1 - (1 - pf) ** 5)


def test_workers_and_pickling_change_nothing():
    model = mcsim.load(CASES / "fatigue/offshore_weibull.toml")
    assert run(model) == mcsim.simulate(
        pickle.loads(pickle.dumps(model)), method="crude", samples=2e5, seed=1, n_jobs=2
    )


def test_blocks_and_curve_from_files(tmp_path):
    (tmp_path / "b.csv").write_text("range,count\n100,1000\n200,100\n")
    (tmp_path / "c.csv").write_text("S,N\n100,2000000\n200,250000\n")
    (tmp_path / "m.toml").write_text(
        '[fatigue]\nranges = { file = "b.csv", column = "range" }\ncycles = { file = "b.csv", column = "count" }\n'
        'curve = { ranges = { file = "c.csv", column = "S" }, cycles = { file = "c.csv", column = "N" } }'
    )
    assert damage(mcsim.load(tmp_path / "m.toml")) == pytest.approx(9e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cycles": None}, "cycles is missing"),
        ({"cycles": 0}, "cycles must be positive"),
        ({"ranges": -1}, "ranges must be zero or more"),
        ({"ranges": [1, 2]}, "2 ranges for 1 numbers"),
        ({"ranges": None}, "give the load"),
        ({"ranges": mcsim.Frechet(shape=2, scale=1)}, "heavy a tail"),
        ({"curve": None}, "one rule"),
        ({"curve": "D"}, "must be an S-N curve"),
        ({"curve": {"m": 3, "K": 1}}, "did you mean 'k'"),
        ({"curve": {"m": "-Delta", "k": 1}}, "slope m must be positive"),
        ({"critical_damage": 0}, "critical_damage must be positive"),
        ({"critical_damage": "sqrt(Delta - 0.9)"}, "the life is NaN at"),
        ({"mean": 10}, "mean has no use"),
        ({"goodman": 400}, "needs mean"),
        ({"peak": 10}, "peak has no use"),
        ({"route": "moments"}, "route has no use"),
        ({"strength": 100}, "peak is missing"),
        ({"strength": "100 + damage", "peak": 1}, "must not rise"),
        ({"strength": 100, "peak": Normal(1, 1)}, "peaks is missing"),
        ({"details": 3}, "independent is missing"),
        ({"details": 3, "independent": ["k"]}, "did you mean 'K'"),
        ({"independent": ["K"]}, "independent has no use"),
    ],
)
def test_bad_models(change, message):
    with pytest.raises(mcsim.ModelError, match=message):
        run(Fatigue(**{"ranges": 100, "cycles": 1e6} | WELD | change), 1000)
