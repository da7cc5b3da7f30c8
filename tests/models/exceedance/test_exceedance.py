"""Lifetime failure probabilities, against closed forms, quadrature and plain NumPy."""

import dataclasses
import json
import math
import pickle

import numpy as np
import pytest
from scipy import fft, integrate, stats

import mcsim
from mcsim import Blocks, Exceedance, GaussianProcess, Gumbel, Normal, Oscillator, Pulses, Record, Renewal, Traffic
from mcsim.statistics.tally import Proportion
from support import CASES, assert_near, reference

UNIT = Normal(0, 1)
BAND = GaussianProcess(std=1, spectrum={"hz": [0.1, 0.5], "density": [1, 1]})
BAND_RATE = math.sqrt((0.5**3 - 0.1**3) / 1.2)
Z = np.linspace(-9, 9, 3601)
PHI = stats.norm.pdf(Z) * (Z[1] - Z[0])


def crude(model, samples=50_000):
    return mcsim.simulate(model, method="crude", samples=samples, seed=1, n_jobs=1)


def case(name):
    return mcsim.load(CASES / "lifetime" / f"{name}.toml")


def checks(result):
    return {bound.name: bound.lower if bound.upper is None else bound.upper for bound in result.bounds}


def rough(std=1):
    return GaussianProcess(std=std, correlation={"name": "exponential", "time": 1})


@pytest.mark.parametrize(
    "name", ["combined_loads", "decaying_strength", "gusts", "occupancy", "oscillator", "rough_process", "storms"]
)
def test_reference_case_and_its_bounds(name):
    result, (pf, error) = crude(case(name)), reference(f"lifetime/{name}")
    assert_near(result, pf, error)
    for bound in result.bounds:
        assert not bound.rigorous or (bound.lower or 0) <= pf <= (bound.upper or 1)
    assert result.pf_over_time["pf"][-1] == result.pf
    json.loads(result.to_json())


@pytest.mark.parametrize(("g", "pf"), [("200 * (1 - 0.005 * t) - W", 0.067911), ("200 - W", 2.267422e-3)])
def test_fixed_strength(g, pf):
    load = Blocks(interval=1, intensity=Gumbel(loc=100, scale=10))
    assert_near(crude(Exceedance(g, {}, {"W": load}, duration=50), 1_000_000), pf)


@pytest.mark.parametrize(("flip", "pf"), [(0, 0.058238), (0.5, 0.029604), (1, 0.029556)])
def test_sign_reversal(flip, pf):
    load = Blocks(interval=1, intensity=mcsim.Uniform(low=0, high=1), flip=flip, start="negative")
    assert_near(crude(Exceedance("0.9999 + P", {}, {"P": load}, duration=600), 40_000), pf)


@pytest.mark.parametrize("flip", [0, 1e-300], ids=["side by side", "one life at a time"])
def test_blocks_whose_changes_coincide_only_up_to_rounding(flip):
    loads = {"A": Blocks(interval=0.1, intensity=UNIT, flip=flip), "B": Blocks(interval=0.3, intensity=UNIT)}
    result = crude(Exceedance("4 - A - B", {}, loads, duration=9))
    assert_near(result, 1 - (PHI @ stats.norm.cdf(4 - Z) ** 3) ** 30)


@pytest.mark.parametrize("flip", [0, 1e-300])
def test_a_step_in_time_falls_on_the_same_side_as_a_block(flip):
    model = Exceedance("where(t < 2, 2, 9) - A", {}, {"A": Blocks(interval=1, intensity=UNIT, flip=flip)}, duration=5)
    assert_near(crude(model, 20_000), 1 - stats.norm.cdf(2) ** 2)


def test_parameters_that_depend_on_variables_and_time():
    loads = {"W": Pulses(rate="exp(0.5 * U)", intensity=Normal("U + 0.1 * t", 1))}
    t = np.linspace(0, 10, 201)[:, None]
    expected = np.exp(0.5 * Z) * np.trapezoid(stats.norm.sf(5 - Z - 0.1 * t), t, axis=0)
    assert_near(crude(Exceedance("5 - W", {"U": UNIT}, loads, duration=10)), PHI @ -np.expm1(-expected))


def test_random_duration():
    model = Exceedance("1 - W", {"T": mcsim.Exponential(mean=2)}, {"W": Pulses(rate=0.1, intensity=2)}, duration="T")
    assert_near(crude(model), 0.2 / 1.2)


@pytest.mark.parametrize(("method", "rate"), [("crude", 0.02), ("crude", 1.5), ("conditional", 1e-7)])
def test_the_figures_over_time_of_a_life_of_random_length(method, rate):
    loads = {"W": Pulses(rate=1 if rate < 1 else 4, intensity=UNIT)}
    level = stats.norm.isf(rate / loads["W"].rate)
    model = Exceedance(f"{level} - W", {"T": mcsim.Uniform(low=20, high=80)}, loads, duration="T")
    result = mcsim.simulate(model, method=method, samples=40_000, seed=1, n_jobs=1)
    t = np.linspace(0, 80, 8001)
    at_risk = integrate.cumulative_trapezoid(np.minimum((80 - t) / 60, 1) * np.exp(-rate * t), t, initial=0)
    assert result.time_to_failure["mean_time_survived"] == pytest.approx(at_risk[-1], rel=0.02 if rate > 1 else 0.012)
    curve, hazard = result.pf_over_time, {key: np.array(each, float) for key, each in result.hazard.items()}
    assert np.allclose(curve["pf"], rate * np.interp(curve["t"], t, at_risk), atol=0.03 * result.pf)
    seen = hazard["rate"] > 0
    assert seen[-1] == (rate < 1) and np.all(abs(hazard["rate"] - rate)[seen] < (hazard["high"] - hazard["low"])[seen])


@pytest.mark.parametrize(
    "load",
    [
        Pulses(rate=2, intensity="1 + sqrt(t)", duration=3),
        Pulses(rate=2, intensity=1, duration="3 + sqrt(t)"),
        Traffic(rate=2, weight="1 + t**0.3", influence={"x": [0, 3], "y": [1, 1]}),
    ],
)
def test_loads_under_way_at_the_start_have_the_law_of_the_start(load):
    assert_near(crude(Exceedance("8.5 - W", {}, {"W": load}, duration=1e-20), 5000), stats.poisson.sf(8, 6))


@pytest.mark.parametrize(
    "g", ["R - A - B", "R * (1 - 0.03 * t) - A * B", "R - 0.02 * t**2 - A - B", "min(R, 6 - 0.4 * t) - A - B * t / 9"]
)
def test_lives_side_by_side_agree_with_single_ones(g):
    def run(flip):
        loads = {"A": Blocks(interval=4, intensity=UNIT, flip=flip), "B": Blocks(interval=2.5, intensity=UNIT)}
        return crude(Exceedance(g, {"R": Normal(3, 0.3)}, loads, duration=9), 40_000)

    fast, general = run(0), run(1e-300)
    assert np.allclose(fast.pf_over_time["pf"], general.pf_over_time["pf"], atol=4 * math.sqrt(2) * fast.std_error)


@pytest.mark.parametrize(("time", "size"), [(1e9, 1e12), (1e-7, 1e-12)])
@pytest.mark.parametrize(
    "g", ["X + W + M", "Y * exp(-t / T) + L", "Z * (abs(t / T - 0.3) < 0.01) + L", "abs(M) * t / T"]
)
def test_units_change_nothing(g, time, size):
    def least_margins(time, size):
        loads = {
            "X": GaussianProcess(std=size, spectrum={"hz": [0.1 / time, 0.5 / time], "density": [1, 1]}),
            "Y": Oscillator(omega=3 / time, zeta=0.05, s0=size**2 / time**3),
            "Z": GaussianProcess(std=size, correlation={"name": "exponential", "time": 0.97 * time}),
            "L": Blocks(interval=3 * time, intensity=Normal(0, size)),
            "W": Pulses(rate=0.7 / time, intensity=Normal(0, size), duration=0.1 * time),
            "M": Traffic(rate=0.4 / time, weight=Normal(0, size), span=4, speed=1 / time),
        }
        model = Exceedance(f"{3 * size} - ({g})", {"T": 20.1 * time}, loads, duration="T")
        return next(model.lives.blocks(mcsim.stream.Stream(1), 200))[1] / size

    assert np.allclose(least_margins(time, size), least_margins(1, 1), atol=1e-3)


def test_the_loads_have_their_share_of_the_importance():
    model = Exceedance("R - Q", {"R": Normal(10, 3)}, {"Q": Blocks(interval=1, intensity=Normal(0, 4))}, duration=1)
    result = mcsim.simulate(model, method="crude", samples=300_000, seed=1, n_jobs=1, sensitivities=True)
    assert {row["name"]: row["importance"] for row in result.sensitivities} == pytest.approx(
        {"R": 0.36, "Q": 0.64}, abs=0.04
    )


def test_the_bias_of_gaussian_steps_is_in_the_interval_once_it_can_matter():
    model = Exceedance("2.5 - X", {}, {"X": BAND}, duration=1.5)
    assert "fixed_errors" not in crude(model, 10_000).details
    precise = Proportion(0.03, 3e-6, 0.03, 0.03)
    assert 1e-4 < sum(model.fixed_errors({"pf": None}, lambda _: precise).values()) < 0.01


def test_pulses_on_a_sustained_load():
    loads = {"L": Blocks(interval=5, intensity=UNIT), "W": Pulses(rate=2, intensity=UNIT)}
    survival = PHI @ (np.exp(-10 * stats.norm.sf(4 - Z)) * (Z < 4))
    assert_near(crude(Exceedance("4 - L - W", {}, loads, duration=20)), 1 - survival**4)


def test_coincidence_of_two_pulse_loads():
    """Exponential durations make the numbers of pulses a Markov chain."""
    from scipy import linalg

    loads = {name: Pulses(rate=0.2, intensity=1, duration=mcsim.Exponential(mean=0.25)) for name in "AB"}
    counts = np.arange(8)
    alone = np.diag(np.full(7, 0.2), 1) + np.diag(4.0 * counts[1:], -1)
    alone -= np.diag(alone.sum(axis=1))
    safe = (np.outer(counts, counts) == 0).ravel()
    both = (np.kron(alone, np.eye(8)) + np.kron(np.eye(8), alone))[safe][:, safe]
    start = np.outer(*[stats.poisson.pmf(counts, 0.05)] * 2).ravel()[safe]
    assert_near(crude(Exceedance("0.5 - A * B", {}, loads, duration=10)), 1 - (start @ linalg.expm(10 * both)).sum())


def test_traffic_peaks_are_exact():
    """With one vehicle on the span at a time, the life fails if the heaviest to pass midspan does."""
    lane = Traffic(rate=1 / 12.0001, spacing=12, weight=UNIT, influence={"x": [0, 3, 8], "y": [0, 2, 0]})
    assert_near(crude(Exceedance("6 - M", {}, {"M": lane}, duration=1200), 20_000), 1 - stats.norm.cdf(3) ** 100)


@pytest.mark.parametrize(
    ("g", "least", "first"),
    [
        ("(t - 3.3137)**2 + 1", 1, None),
        ("abs(t - 3.3137) - 1e-6", -1e-6, 3.3137),
        ("1 - 1.5 * exp(-((t - 7.77) / 0.002)**2)", -0.5, 7.77),
        ("where((t > 5.5) & (t < 5.503), -1, 1)", -1, 5.5),
        ("1 - 1.0001 * sin(40 * t) * (t > 6)", -1e-4, 6.008),
        ("abs(X - 0.4321) - 1e-5", -1e-5, 2.16),
        ("0.5 - X", -0.5, 2.5),
    ],
)
def test_a_dip_between_steps_is_found(g, least, first):
    model = Exceedance(g, {}, {"X": Record(values=[0, 1, 0], step=5)}, duration=10)
    _, found, time = next(model.lives.blocks(mcsim.stream.Stream(1), 1))
    assert (found[0] <= 0) == (least <= 0) and found[0] == pytest.approx(least, abs=1e-3)
    assert time[0] == (math.inf if first is None else pytest.approx(first, abs=0.01))


@pytest.mark.parametrize(
    ("g", "loads"),
    [
        ("exp(7) - exp(2 * X)", {"X": rough()}),
        ("where(X < 3.5, 1, -1)", {"X": rough()}),
        ("min(3.5 - X, 0.001)", {"X": rough()}),
        ("3.5 - X - Y", {"X": rough(0.6), "Y": rough(0.8)}),
        ("3.5 - X + W", {"X": rough(), "W": Renewal(rate=5, intensity=0)}),
    ],
)
def test_rough_crossings_between_steps_count_in_any_form(g, loads):
    assert_near(crude(Exceedance(g, {}, loads, duration=20), 10_000), *reference("lifetime/rough_process"))


@pytest.mark.parametrize(
    ("g", "loads"),
    [
        ("3 - X", {}),
        ("27 - X**3", {}),
        ("where(X < 3, 1, -1)", {}),
        ("min(3 - X, 0.001 * R)", {}),
        ("3 - X + W", {"W": Pulses(rate=2, intensity=0)}),
        ("3 - 0.6 * X - 0.8 * Y", {"Y": BAND}),
        ("3 - X - Y", {"Y": dataclasses.replace(rough(1e-6), correlation={"name": "exponential", "time": 100})}),
    ],
)
def test_smooth_crossings_between_steps_count_in_any_form(g, loads):
    """In under a period, a second crossing of a high level is so rare that Rice's bound is all but exact."""
    model = Exceedance(g, {"R": Normal(1, 0.01)}, {"X": BAND} | loads, duration=1.5)
    assert_near(crude(model, 50_000), stats.norm.sf(3) + 1.5 * BAND_RATE * math.exp(-4.5))


def test_a_smooth_load_on_jumps_under_an_envelope_agrees_with_a_fine_grid():
    rng, lives, t = np.random.default_rng(1), 4000, np.arange(800) / 40
    coefficients = np.zeros((lives, 1601), np.complex64)
    coefficients[:, 8:41] = rng.standard_normal((lives, 66)).view(complex) * np.sqrt([0.5, *[1] * 31, 0.5]) / 128**0.5
    x = fft.irfft(coefficients, norm="forward")[:, :800]
    changes = np.cumsum(rng.random((lives, 800)) < -math.expm1(-0.5 / 40), axis=1)
    held = np.take_along_axis(rng.standard_normal((lives, changes.max() + 1)), changes, axis=1)
    pf = np.mean((x * np.sin(np.pi * t / 20) + 0.5 * held).max(axis=1) >= 2)
    model = Exceedance(
        lambda X, L, t: 2 - X * np.sin(np.pi * t / 20) - 0.5 * L,
        processes={"X": BAND, "L": Renewal(rate=0.5, intensity=UNIT)},
        duration=20,
    )
    assert_near(crude(model, 30_000), pf, math.sqrt(pf * (1 - pf) / lives))


@pytest.mark.parametrize(("duration", "factor"), [(3600, 3.892), (600, 3.402)])
def test_davenport_s_peak_factor(duration, factor):
    load = GaussianProcess(std=1, spectrum={"hz": [0, 0.3 * math.sqrt(3)], "density": [1, 1]})
    result = crude(Exceedance(f"{factor} - X", {}, {"X": load}, duration=duration), 4000)
    level, beyond = (np.array(result.peak_load[key]) for key in ("value", "probability"))
    assert level[0] + np.trapezoid(beyond, level) == pytest.approx(factor, abs=0.04)
    assert checks(result)["Davenport"] == pytest.approx(1 - math.exp(-math.exp(-0.5772)), abs=0.002)


def test_rice_s_bound_with_a_moving_barrier_and_a_random_strength():
    model = Exceedance("R - 2 * sin(pi * t / 30) - X", {"R": Normal(5.5, 0.4)}, {"X": BAND}, duration=30)
    t, omega = np.linspace(0, 30, 601)[:, None], 2 * np.pi * BAND_RATE
    level, speed = 5.5 + 0.4 * Z - 2 * np.sin(np.pi * t / 30), -np.pi / 15 * np.cos(np.pi * t / 30) / omega
    rate = omega * stats.norm.pdf(level) * (stats.norm.pdf(speed) - speed * stats.norm.sf(speed))
    rice = PHI @ np.minimum(stats.norm.sf(level[0]) + np.trapezoid(rate, t, axis=0), 1)
    result = crude(model)
    assert checks(result)["Rice"] == pytest.approx(rice, rel=0.01)
    assert checks(result)["Point in time"] == pytest.approx(stats.norm.sf(3.5 / 1.16**0.5), rel=0.02)
    assert 0.85 * rice < result.ci[1] and result.ci[0] < rice


def test_rice_s_bound_for_two_barriers_a_transform_and_a_sum():
    one_side = stats.norm.sf(4) + 100 * BAND_RATE * math.exp(-8)
    for g, sides in [("16 - X**2", 2), ("exp(4) - exp(X)", 1), ("4 + 0.6 * X - 0.8 * Y", 1)]:
        result = crude(Exceedance(g, {}, {"X": BAND, "Y": BAND}, duration=100), 1)
        assert checks(result)["Rice"] == pytest.approx(sides * one_side, rel=1e-3)


def test_turkstra_s_rule():
    loads = {"A": Blocks(interval=1, intensity=UNIT), "B": Blocks(interval=10, intensity=UNIT)}
    result = crude(Exceedance("6 - A - B", {}, loads, duration=50), 1)
    assert checks(result)["Turkstra's rule"] == pytest.approx(PHI @ (1 - stats.norm.cdf(6 - Z) ** 50), rel=0.02)
    assert [bound.rigorous for bound in result.bounds] == [True, False]


def test_course_hazard_time_to_failure_and_extreme():
    result = crude(Exceedance("1 - W", {}, {"W": Pulses(rate=0.5, intensity=UNIT)}, duration=20), 200_000)
    rate, curve, peak = 0.5 * stats.norm.sf(1), result.pf_over_time, result.peak_load
    assert np.allclose(curve["pf"], -np.expm1(-rate * np.array(curve["t"])), atol=0.005)
    assert np.all(np.less_equal(curve["low"], curve["pf"]) & np.less_equal(curve["pf"], curve["high"]))
    assert np.allclose(result.hazard["rate"], rate, rtol=0.08)
    pf, time = -math.expm1(-20 * rate), result.time_to_failure
    assert time["mean_time_survived"] == pytest.approx(pf / rate, rel=0.01)
    assert time["quantiles"]["0.5"] == pytest.approx(-math.log1p(-pf / 2) / rate, rel=0.02)
    level = np.array(peak["value"])
    assert np.allclose(peak["probability"], np.where(level > 0, -np.expm1(-10 * stats.norm.sf(level)), 1), atol=0.005)
    assert np.allclose(1 - np.array(result.least_margin["value"])[::-1], level)


def test_pf_at_a_block_s_edge_is_that_of_a_life_of_that_length():
    result = crude(Exceedance("2 - A", {}, {"A": Blocks(interval=1, intensity=UNIT)}, duration=10))
    assert result.pf_over_time["pf"][30] == pytest.approx(1 - stats.norm.cdf(2) ** 3, abs=0.004)


def test_sample_paths_on_request():
    model = dataclasses.replace(case("decaying_strength"), paths=2)
    path = json.loads(crude(model, 10).to_json())["paths"][1]
    strength = path["variables"]["R0"] * (1 - 0.005 * np.array(path["t"]))
    assert np.allclose(path["g"], strength - path["processes"]["W"]) and len(path["t"]) == 100
    long = dataclasses.replace(case("gusts"), duration=20_000)
    (thin,), (full,) = long.sample_paths(points=100), long.sample_paths(points=10**6)
    assert len(thin["t"]) <= 100 and thin["g"].min() == full["g"].min() and thin["t"][-1] == 20_000


def test_a_seed_repeats_on_any_workers_and_after_pickling():
    loads = {"X": BAND, "Y": Oscillator(omega="w", zeta=0.1, s0=1), "M": Traffic(rate=0.1, weight=UNIT, span=4)}
    model = Exceedance("4 - X - Y - M", {"w": mcsim.Uniform(low=2, high=3)}, loads, duration=50)
    other = mcsim.simulate(pickle.loads(pickle.dumps(model)), method="crude", samples=2000, seed=1, n_jobs=2)
    assert crude(model, 2000) == other
