"""Lives by formula where the untypical decides: mixtures, sums, peaks, thresholds and the weakest of many."""

import dataclasses
import math

import numpy as np
import pytest
from scipy import integrate, special, stats

import mcsim
from mcsim import CrackGrowth, Empirical, Fatigue, LogNormal, Mixture, Normal, SNCurve, Uniform, Weibull
from mcsim.models.fatigue.fleet import Fleet
from mcsim.models.fatigue.sums import exact_excess
from support import assert_near

U = np.linspace(-9, 9, 3601)
WEIGHTS = stats.norm.pdf(U) * (U[1] - U[0])
CRACK = {"initial": "a0", "critical": 15, "geometry": 1.12, "paris": {"c": 5e-13, "m": 3, "threshold": 63}}


def run(model, cov=0.015, **options):
    result = mcsim.simulate(model, target_cov=cov, seed=1, n_jobs=1, max_evaluations=1e7, **options)
    assert result.status == "converged"
    return result


def log_normal(median, sigma):
    return LogNormal(mu=math.log(median), sigma=sigma)


def survival(*parts):
    return lambda s: sum(weight * law.sf(s) for weight, law in parts)


def between(sf, low, high):
    return lambda s: (sf(np.clip(s, low, high)) - sf(high)) / (sf(low) - sf(high))


LIGHT, HEAVY = Weibull(shape=1.2, scale="8 * B"), LogNormal(mu="log(60 * B)", sigma=0.15)


def light_and_heavy(b, w):
    return survival((1 - w, stats.weibull_min(1.2, scale=8 * b)), (w, stats.lognorm(0.15, scale=60 * b)))


@pytest.mark.parametrize(
    ("ranges", "tail"),
    [
        (Mixture([LIGHT, HEAVY], ["1 - W", "W"]), light_and_heavy),
        (Mixture([LIGHT, HEAVY], ["1 - W", "W"], truncate=(5, 70)), lambda b, w: between(light_and_heavy(b, w), 5, 70)),
        (
            Mixture([0, Empirical([45, 90]), Mixture([LIGHT, HEAVY], [0.9, 0.1])], [0.6, "W", "0.4 - W"]),
            lambda b, w: lambda s: w * ((s < 45) / 2 + (s < 90) / 2) + (0.4 - w) * light_and_heavy(b, 0.1)(s),
        ),
        (
            Mixture([stats.gamma(2, scale=5), Normal("80 * B", 5)], [0.999, 0.001]),
            lambda b, w: survival((0.999, stats.gamma(2, scale=5)), (0.001, stats.norm(80 * b, 5))),
        ),
        (Weibull(shape=1.2, scale="8 * B", loc=20), lambda b, w: stats.weibull_min(1.2, 20, 8 * b).sf),
        (Uniform(low=0, high="70 * B"), lambda b, w: stats.uniform(0, 70 * b).sf),
        (
            mcsim.Frechet(shape=2, scale="8 * B", truncate=(0, 200)),
            lambda b, w: between(stats.invweibull(2, scale=8 * b).sf, 0, 200),
        ),
    ],
)
def test_mean_damage_of_mixed_and_bounded_laws(ranges, tail):
    curve = SNCurve(standard="EN 1993-1-9", category=71)
    variables = {"B": log_normal(1, 0.2), "W": log_normal(0.02, 0.5)}
    model = Fatigue(ranges=ranges, cycles=1e16, curve=curve, variables=variables)
    edges = np.geomspace(20, 2000, 200_000)
    for u in (-2, 0, 3):
        shares = -np.diff(tail(math.exp(0.2 * u), 0.02 * math.exp(0.5 * u))(edges))
        expected = 1e16 * np.sum(shares / curve.endurance((edges[1:] + edges[:-1]) / 2))
        log_life = model.lives.outcomes(np.array([[u], [u], [0.0]]), strict=True).log_life[0]
        assert math.exp(-log_life) == pytest.approx(expected, rel=3e-4)


@pytest.mark.parametrize(("count", "poisson"), [(1, False), (200, False), (1e8, False), (0.01, True), (30, True)])
def test_the_law_of_a_sum_of_exponential_terms(count, poisson):
    v, normals, numbers = np.linspace(-8, 12, 5001), np.array([3.0, 5.0, 6.0]), np.arange(1, 200)[:, None]
    sums = count * (1 + exact_excess(-special.log_ndtr(-v), count * stats.norm.pdf(v) / 250, normals, poisson=poisson))
    mixed = (stats.poisson(count).pmf(numbers) * stats.gamma(numbers).sf(sums)).sum(axis=0)
    assert (mixed if poisson else stats.gamma(count).sf(sums)) == pytest.approx(special.ndtr(-normals), rel=2e-3)


@pytest.mark.parametrize("cycles", [200, 5000])
def test_the_far_tail_of_a_sum(cycles):
    curve = SNCurve(2, stats.gamma(cycles).isf(1e-9))
    result = run(Fatigue(ranges=Weibull(shape=2, scale=1), cycles=cycles, curve=curve))
    assert_near(result, 1e-9)
    assert not result.warnings and result.cov < 0.02


def test_one_vast_range_among_many():
    # So far out, the sum is its largest term and the mean of the rest.
    limit = math.exp(1.5 * 7.0) + 999 * math.exp(1.5**2 / 2)
    assert_near(run(Fatigue(ranges=log_normal(1, 0.5), cycles=1000, curve=SNCurve(3, limit))), 1e3 * special.ndtr(-7))


def test_few_cycles_pass_a_cutoff():
    # Squared Rayleigh ranges are exponential. A binomial number pass, each by an exponential amount.
    variables = {"B": log_normal(1, 0.05)}
    curve, numbers, squares = SNCurve(2, 60, cutoff=3), np.arange(1, 60)[:, None], np.exp(0.1 * U)
    model = Fatigue(ranges=Weibull(shape=2, scale="B"), cycles=1000, curve=curve, variables=variables)
    given = stats.binom(1000, np.exp(-9 / squares)).pmf(numbers) * stats.gamma(numbers).sf((60 - 9 * numbers) / squares)
    assert_near(run(model), given.sum(axis=0) @ WEIGHTS)


def test_drawn_ranges_agree_with_their_sum():
    curve = {"m": [3, 5], "k": 4e7, "knees": [3e2]}
    model = Fatigue(
        ranges=Weibull(shape=1.1, scale="40 * B"), cycles=50, curve=curve, variables={"B": log_normal(1, 0.15)}
    )
    drawn, summed = (run(each, method="crude") for each in (model, dataclasses.replace(model, cycles="50 + 0 * B")))
    assert (drawn.route, summed.route) == ("drawn", "moments")
    assert_near(drawn, summed.pf, summed.std_error)
    assert model.random_loads == "ranges"


def pf_of_peaks(peak, strength, count, lives):
    """For a lognormal life. Vast numbers of peaks are taken in a few thousand equal groups."""
    times = np.arange(count) / count if count <= 2000 else (np.arange(2000) + 0.5) / 2000
    with np.errstate(all="ignore"):
        logs = np.log1p(-peak.sf(strength(np.minimum(times / lives[:, None], 1)))).mean(axis=1)
    return np.where(lives > 1, -np.expm1(count * logs), 1.0)


RAYLEIGH = (Weibull(shape=2, scale=70), stats.weibull_min(2, scale=70))


@pytest.mark.parametrize(
    ("strength", "count", "laws", "life"),
    [
        (lambda damage: 300 * (1 - damage), 1, RAYLEIGH, 9),
        (lambda damage: 400 * (1 - damage), 3, RAYLEIGH, 4),
        (lambda damage: 500 - 150 * damage**0.1, 1000, RAYLEIGH, 50),
        (lambda damage: 500 * (1 - damage**4) ** 0.25, 10**9, RAYLEIGH, 2.5),
        (lambda damage: np.where(damage > 0.3, 250, 400), 1000, RAYLEIGH, 7),
        (lambda damage: 400 - 50 * np.floor(5 * damage), 60, RAYLEIGH, 6),
        (lambda damage: 400 * (1 - damage), 10**5, (Uniform(low=0, high=200), stats.uniform(0, 200)), 5),
        (lambda damage: 400 * (1 - damage), 20, (stats.gamma(9, scale=12),) * 2, 6),
        (lambda damage: 400 * (1 - damage), 20, (stats.binom(300, 0.5),) * 2, 4),
    ],
)
def test_peaks_come_at_their_times(strength, count, laws, life):
    model = Fatigue(
        ranges=1,
        cycles=1,
        curve=SNCurve(3, "K"),
        strength=strength,
        peak=laws[0],
        peaks=count,
        variables={"K": log_normal(life, 0.25)},
    )
    u = np.linspace(-7, 7, 1401)
    given = pf_of_peaks(laws[1], strength, count, life * np.exp(0.25 * u))
    assert_near(run(model), given @ stats.norm.pdf(u) / 100)


@pytest.mark.parametrize("count", [5, 10**6])
def test_peaks_on_a_growing_crack(count):
    # At a slope of 2 the depth grows exponentially.
    peak, variables = stats.gumbel_r(100, 10), {"C": log_normal(1e-9, 0.2)}
    model = CrackGrowth(
        ranges=10,
        cycles=2e6,
        initial=1,
        critical=1e4,
        paris={"c": "C", "m": 2},
        toughness=1100,
        peak=mcsim.Gumbel(loc=100, scale=10),
        peaks=count,
        variables=variables,
    )
    lives = math.log(1e4) / (0.2 * math.pi * np.exp(0.2 * U))
    given = pf_of_peaks(peak, lambda share: 1100 / np.sqrt(math.pi * 1e4**share), count, lives)
    assert_near(run(model), given @ WEIGHTS)


@pytest.mark.parametrize(
    "ranges",
    [
        Uniform(low=0, high="28 * B"),
        Uniform(low="10 * B", high="28 * B"),
        Weibull(shape=2, scale=20, truncate=(0, "28 * B")),
    ],
)
def test_bounded_ranges_below_a_threshold(ranges):
    variables = {"a0": log_normal(0.25, 0.3), "B": log_normal(1, 0.05)}
    result = run(CrackGrowth(ranges=ranges, cycles=1e11, variables=variables, **CRACK), 0.02)
    assert_near(result, special.ndtr(math.log(0.25 * math.pi * (28 * 1.12 / 63) ** 2) / math.hypot(0.3, 0.1)))
    assert not result.warnings


def test_the_slow_start_of_a_crack_near_its_threshold():
    model = CrackGrowth(ranges=Uniform(low=0, high=28), cycles=1e14, **CRACK | {"initial": 1.286})

    def slowness(a):
        k = 1.12 * math.sqrt(math.pi * a)
        return 4 * 28 * k / (5e-13 * ((28 * k) ** 4 - 63**4))

    expected = integrate.quad(slowness, 1.286, 15, points=[1.29, 1.3, 1.5])[0] / 1e14
    assert math.exp(model.margins(np.zeros((1, 1)))[0]) == pytest.approx(expected, rel=2e-3)


def test_discrete_ranges_below_a_cutoff():
    curve = SNCurve(3, 1e6, cutoff="S0")
    model = Fatigue(ranges=Empirical([10, 20, 30]), cycles=1e6, curve=curve, variables={"S0": log_normal(50, 0.1)})
    assert_near(run(model), special.ndtr(math.log(30 / 50) / 0.1))


@pytest.mark.parametrize("place", ["3", "P"])
def test_a_dip_in_the_geometry_arrests_a_crack(place):
    variables = {"S": log_normal(30, 0.1), "P": Empirical([3])}
    crack = CRACK | {"initial": 2, "geometry": f"1.12 - 0.7 * exp(-((a - {place}) / 0.03) ** 2)"}
    result = run(CrackGrowth(ranges="S", cycles=1e12, variables=variables, **crack))
    assert_near(result, special.ndtr(math.log(30 * 0.42 * math.sqrt(3 * math.pi) / 63) / 0.1))


def test_an_arrested_crack_keeps_its_strength():
    crack = CRACK | {"initial": 2, "geometry": "where(a > 3, 0.2, 1.12)"}
    model = CrackGrowth(ranges=30, cycles=1e12, toughness=600, peak=Normal(100, 20), peaks=10, **crack)
    # The crack stops just past the step, where K is low. So only the first peak matters.
    assert_near(run(model), stats.norm(100, 20).sf(600 / 1.12 / math.sqrt(2 * math.pi)))


@pytest.mark.parametrize("details", [10**4, 10**6])
@pytest.mark.parametrize("independent", [["a0"], ["a0", "C"]])
def test_many_flaws_of_which_few_grow(details, independent):
    variables = {"a0": mcsim.Exponential(scale=0.9 / math.log(details)), "C": log_normal(5e-13, 0.4)}
    crack = CRACK | {"paris": {"c": "C", "m": 3, "threshold": 63}}
    model = CrackGrowth(ranges=30, cycles=1e7, details=details, independent=independent, variables=variables, **crack)
    # Each c has a least depth that both grows and fails in time.
    reach = 1e7 * 5e-13 * np.exp(0.4 * U) * (30 * 1.12 * math.sqrt(math.pi)) ** 3 / 2
    one = details ** -(np.maximum((15**-0.5 + reach) ** -2, (63 / 30 / 1.12) ** 2 / math.pi) / 0.9)
    expected = 1 - (1 - one @ WEIGHTS) ** details if "C" in independent else (1 - (1 - one) ** details) @ WEIGHTS
    assert_near(run(model, 0.05, method="crude"), expected)


@pytest.mark.parametrize(
    ("capacity", "chance"),
    [
        ("where(X < -4.6, 0.5, 5.5 - X)", special.ndtr(-4.5) + special.ndtr(-4.6)),
        ("exp(3 + X / 2) * where(Y > 4.6, 1e-4, 1)", special.ndtr(-4.6)),
    ],
)
def test_details_that_are_weak_in_a_rare_way(capacity, chance):
    variables = {"X": Normal(0, 1), "Y": Normal(0, 1)}
    own = [name for name in variables if name in capacity]
    model = Fatigue(
        ranges=1,
        cycles=1,
        curve=SNCurve(3, 1),
        critical_damage=capacity,
        details=10**5,
        independent=own,
        variables=variables,
    )
    assert_near(run(model, 0.02), 1 - (1 - chance) ** 1e5)


def test_many_details_whose_worst_values_are_not_extreme_are_refused():
    with pytest.raises(mcsim.ModelError, match="random numbers a sample"):
        Fatigue(
            ranges="100 / (0.01 + abs(X - 1))",
            cycles=1,
            curve=SNCurve(3, 1e12),
            details=10**5,
            independent=["X"],
            variables={"X": Normal(0, 1)},
        )


def test_the_scatter_of_the_curve_has_its_importance():
    variables = {"B": LogNormal(1, cov=0.1), "Delta": LogNormal(1, cov=0.3)}
    curve = SNCurve(standard="DNV-RP-C203", category="D", shift=0.4, scatter=0.2)
    result = run(Fatigue(ranges="70 * B", cycles=2e6, curve=curve, critical_damage="Delta", variables=variables))
    shares = {row["name"]: row["importance"] for row in result.sensitivities}
    assert shares == pytest.approx({"S-N scatter": 0.546, "B": 0.231, "Delta": 0.222}, abs=0.02)


def test_a_closed_form_on_steps_is_not_rigorous():
    crack = {"initial": 1, "critical": 15, "ranges": 100, "cycles": 1e5, "paris": {"c": "C", "m": 3}}
    for geometry, exact in ((1.12, True), ("1.12 + a / 9", False)):
        result = run(CrackGrowth(geometry=geometry, variables={"C": log_normal(5e-13, 0.4)}, **crack), 0.05)
        assert all(bound.rigorous == exact for bound in result.bounds) and (result.bounds or not exact)


def test_units_change_nothing():
    def models(stress, length):
        k = stress * math.sqrt(length)
        ranges = Mixture([Weibull(shape=1, scale=f"{20 * stress} * B"), 90 * stress], [0.99, 0.01])
        load = {"ranges": ranges, "cycles": 300, "peak": stats.gumbel_r(200 * stress, 20 * stress), "peaks": 20}
        load["variables"] = {"B": log_normal(1, 0.2)}
        curve = SNCurve([5, 9], 1e12 * stress**5, knees=[1e3], cutoff=30 * stress)
        paris = {"c": 1e-8 * length / k**3, "m": 3, "threshold": 63 * k}
        crack = {"initial": length, "critical": 15 * length, "geometry": f"1 + a / {9 * length}", "toughness": 900 * k}
        return Fatigue(curve=curve, strength=f"{400 * stress} * (1 - damage)", **load), CrackGrowth(
            paris=paris, **crack, **load
        )

    u = np.random.default_rng(1).standard_normal((3, 50))
    for usual, extreme in zip(models(1.0, 1.0), models(1e6, 1e-3), strict=True):
        assert extreme.margins(u) == pytest.approx(usual.margins(u), abs=1e-4)


def test_one_cycle_of_a_law_with_a_random_shape():
    # Hardly ever do two cycles pass the cut-off, so one alone must exceed the capacity.
    variables = {"B": log_normal(1, 0.05), "H": Normal(1.1, 0.03)}
    model = Fatigue(
        ranges=Weibull(shape="H", scale="B"), cycles=200, curve=SNCurve(3, 1.5 * 12**3, cutoff=12), variables=variables
    )
    u, weights = np.polynomial.hermite_e.hermegauss(20)
    given = 200 * np.exp(-((12 * 1.5 ** (1 / 3) / np.exp(0.05 * u)) ** (1.1 + 0.03 * u[:, None])))
    assert_near(run(model), weights @ given @ weights / (2 * math.pi))


def test_a_cutoff_under_a_random_scale_and_a_random_slope():
    variables = {"B": log_normal(10, 0.15), "M": Normal(3, 0.15)}
    curve = SNCurve("M", "60 * 60**M", cutoff=60)
    model = Fatigue(ranges=Weibull(shape=1, scale="B"), cycles=300, curve=curve, variables=variables)
    # A cycle of range S > 60 adds (S / 60)^M to a sum that fails at 60. The damping keeps the sum from wrapping round.
    edges, damping = (np.arange(1024) + 0.5) * 60 / 1023.5, np.exp(-np.arange(1024) / 256)
    u, weights = np.polynomial.hermite_e.hermegauss(24)
    ranges = 60 * np.maximum(edges, 1) ** (1 / (3 + 0.15 * u[:, None, None]))
    one = np.diff(stats.expon.cdf(ranges, scale=10 * np.exp(0.15 * u[:, None])), prepend=0)
    safe = (np.fft.irfft(np.fft.rfft(one * damping, 8192) ** 300)[..., :1024] / damping).sum(axis=-1)
    # The model's own pf, before any refinement: where the sum's normal number begins to fail.
    points = np.array(np.meshgrid(u, u, U[::9], indexing="ij"))
    given = (model.margins(points.reshape(3, -1)) <= 0).reshape(24, 24, -1) @ (9 * WEIGHTS[::9])
    assert weights @ given @ weights == pytest.approx(weights @ (1 - safe) @ weights, rel=0.04)


def test_a_sum_whose_shape_changes_in_three_ways_warns():
    variables = {"B": log_normal(1, 0.15), "M": Normal(3, 0.3), "N": log_normal(300, 0.5)}
    curve = SNCurve("M", "60 * 6**M", cutoff=6)
    model = Fatigue(ranges=Weibull(shape=1, scale="B"), cycles="N", curve=curve, variables=variables)
    result = model.lives.findings(np.linspace(0, 1, 3))
    assert any("only approximate" in warning for warning in result.warnings)


@pytest.mark.parametrize(("cycles", "warns"), [(20, True), (400, True), (1e7, False)])
def test_a_crack_that_few_cycles_grow_past_a_threshold_warns(cycles, warns):
    crack = {"initial": "a0", "critical": 3, "paris": {"c": 4e-7 / cycles, "m": 3, "threshold": 300}}
    model = CrackGrowth(
        ranges=Weibull(shape=1.5, scale=60), cycles=cycles, variables={"a0": log_normal(1, 0.2)}, **crack
    )
    result = mcsim.simulate(model, method="crude", samples=1000, seed=1, n_jobs=1)
    assert any("their order matters" in warning for warning in result.warnings) == warns


def details_of_two_factors(details, k):
    variables = {"S": Normal(100, 10), "K": log_normal(k, 0.3)}
    model = Fatigue(
        ranges="S", cycles=1, curve=SNCurve(3, "K"), details=details, independent=["S", "K"], variables=variables
    )
    one = stats.norm(100, 10).sf((k * np.exp(0.3 * U)) ** (1 / 3)) @ WEIGHTS
    return model, -math.expm1(details * math.log1p(-one))


def test_a_rare_failure_among_a_hundred_details():
    model, expected = details_of_two_factors(100, 1e7)
    assert_near(run(model, 0.04), expected)


def test_too_few_of_the_outermost_details_widen_the_interval(monkeypatch):
    monkeypatch.setattr(Fleet, "_enough_copies", lambda *_: 4)
    model, expected = details_of_two_factors(1000, 3.5e6)
    result = mcsim.simulate(model, method="crude", samples=100_000, seed=1, n_jobs=1)
    assert result.pf < 0.95 * expected < expected < result.ci[1]
    assert any("details that are not drawn" in warning for warning in result.warnings)
