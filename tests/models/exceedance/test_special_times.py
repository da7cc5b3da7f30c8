"""Steps, corners and narrow features are in every life's path, wherever they fall."""

import itertools
import math

import numpy as np
import pytest
from scipy import integrate, stats

import mcsim
from mcsim import Blocks, Exceedance, GaussianProcess, Normal, Oscillator, Pulses, Record, Renewal, Traffic, Uniform
from mcsim.expressions.graph import evaluate
from mcsim.processes import History
from mcsim.stream import Stream
from mcsim.variables.joint import Joint
from support import assert_near

UNIT = Normal(0, 1)
BAND = GaussianProcess(std=1, spectrum={"hz": [0.1, 0.5], "density": [1, 1]})
BAND_RATE = math.sqrt((0.5**3 - 0.1**3) / 1.2)
ROUGH = GaussianProcess(std=1, correlation={"name": "exponential", "time": 1})
M = Record(values=[0, 100, -90, 110, -3, 80, -105, 0], times=[0, 1, 1.001, 3, 4, 4.2, 6, 10])
N = Record(values=[-50, 70, -20, 40], step=10 / 3)


def crude(model, samples):
    return mcsim.simulate(model, method="crude", samples=samples, seed=1, n_jobs=1)


def lives(model, count):
    """The variables, the least margin and the time of failure."""
    u, least, first = (np.hstack(each) for each in zip(*model.lives.blocks(Stream(1), count), strict=True))
    return model.joint.values(u), least, first


def path(expression, processes, duration=10, peaks=True, **options):
    history = History(expression, processes, Joint({}), duration, name="y", **options)
    return history, *history.path(history.walker(Stream(1), peaks=peaks), history.lives(np.zeros((0, 1)))[0])


def traced(t, T0, w):
    if t < T0:
        return 0.0
    return 1.0 if t - T0 < w else 0.0


@pytest.mark.parametrize("life", [50, 1e9, 1e-6])
@pytest.mark.parametrize(
    "event",
    [
        "t > T0 and t < T0 + w",
        "abs(t - T0) < w",
        "(t - T0)**2 < w**2",
        "abs(t - T0)**3 < w**3",
        "(t - T0)**3 * (t - T0 - w) < 0",
        "max(0, 1 - abs(t - T0) / w)",
        "sqrt(max(0, 1 - ((t - T0) / w)**2))",
        "(exp(-t / T0) < exp(-1)) * (log(t + w) < log(T0 + 2 * w))",
        "floor(t / T0) - floor(t / (T0 + w)) > 0",
        "(t + w) % (T0 + w) < w / 2",
        "cos(pi * (t / T0 - 1)) > 1 - 1e-12",
        "t / T0 * exp(1 - t / T0) > 1 - 1e-9",
        "exp(-((t - T0) / w)**2)",
        "1 / (1 + ((t - T0) / w)**2)",
        "tanh((t - T0) / w + 9) / 2 - tanh((t - T0) / w - 9) / 2",
        "where(t > T0, (t - T0) / w * exp(1 - (t - T0) / w), 0)",
        "exp(-(log((t + w) / T0) * T0 / w)**2)",
        "exp(1e10 * (cos(pi * (t / T0 - 1)) - 1))",
        traced,
    ],
)
def test_a_brief_event_at_a_random_time_is_met_in_every_life_that_has_it(event, life):
    variables = {"T0": Uniform(low=0.1 * life, high=3 * life), "w": 1e-7 * life}
    g = f"0.99 - ({event})" if isinstance(event, str) else lambda t, T0, w: 0.99 - traced(t, T0, w)
    (start,), least, first = lives(Exceedance(g, variables, duration=life), 200)
    inside = start < life
    assert np.array_equal(least <= 0, inside)
    assert np.allclose(least[inside], -0.01, atol=0.005) and np.allclose(
        first[inside], start[inside], rtol=1e-4, atol=0
    )


@pytest.mark.parametrize(
    ("window", "count"),
    [("t % 1 < 0.001", 50), ("sin(2 * pi * t) > 0.9999", 50), ("sin(2 * pi * t) + 1e-9 * t > 0.9999", 50)],
)
def test_a_window_that_repeats_meets_each_block(window, count):
    model = Exceedance(f"3 - where({window}, L, 0)", {}, {"L": Blocks(interval=1, intensity=UNIT)}, duration=50)
    assert_near(crude(model, 5000), 1 - stats.norm.cdf(3) ** count)


@pytest.mark.parametrize("event", ["max(0, 1 - abs(t - T0)) * (t > 5)", "where(t + 1e11 > T0 + 1e11, exp(T0 - t), 0)"])
def test_a_second_in_thirty_years_keeps_its_height(event):
    _, least, _ = lives(Exceedance(f"2 - {event}", {"T0": Uniform(low=10, high=1e9)}, duration=1e9), 100)
    assert np.allclose(least, 1, atol=0.011 if "1e11" in event else 1e-4)


def test_a_window_whose_time_a_process_sets():
    loads = {"L": Blocks(interval=1, intensity=Uniform(low=0, high=20))}
    model = Exceedance("0.5 - (abs(t % 1 - L) < 1e-6)", {}, loads, duration=10)
    assert_near(crude(model, 5000), 1 - 0.95**10)


def test_a_random_period_gets_its_own_steps():
    model = Exceedance("1 - 1.01 * sin(2 * pi * t / P) * t", {"P": mcsim.LogNormal(mean=0.05, cov=9)}, duration=1)
    (periods,), least, _ = lives(model, 60)
    for period, found in zip(periods, least, strict=True):
        t = np.linspace(max(1 - 1.5 * period, 0), 1, 10_001)
        assert found == pytest.approx((1 - 1.01 * np.sin(2 * np.pi * t / period) * t).min(), abs=2e-3)


@pytest.mark.parametrize("window", ["abs(t - T0) < 0.15", "abs(t - T0)**3 + (t - T0)**2 < 0.15**3 + 0.15**2"])
def test_a_smooth_process_is_resolved_in_a_window_shorter_than_its_step(window):
    model = Exceedance(f"2 - where({window}, X, 0)", {"T0": Uniform(low=1, high=9)}, {"X": BAND}, duration=10)
    assert_near(crude(model, 60_000), stats.norm.sf(2) + 0.3 * BAND_RATE * math.exp(-2))


def test_a_rough_process_is_resolved_in_a_window_shorter_than_its_step():
    """In so short a time it is a Brownian motion, whose greatest rise is half normal."""
    model = Exceedance(
        "1 - where(abs(t - T0) < 0.005, X, 0)", {"T0": Uniform(low=1, high=9)}, {"X": ROUGH}, duration=10
    )
    pf = stats.norm.sf(1) + stats.norm.pdf(1) * math.sqrt(4 * 0.01 / math.pi) + stats.norm.pdf(1) * 0.01 / 2
    assert_near(crude(model, 30_000), pf)


@pytest.mark.parametrize(
    ("load", "warns"),
    [
        ("exp(-(99 * (X - 2))**2)", True),
        ("2 < X < 2.01", True),
        ("X * abs(X) * t", False),
        ("where(X > 2, 1, 0)", False),
    ],
)
def test_a_narrow_range_of_a_rough_process_is_warned_of(load, warns):
    result = crude(Exceedance(f"0.5 - ({load})", {}, {"X": ROUGH}, duration=1), 1000)
    assert any("narrow range" in each for each in result.warnings) == warns


def test_a_narrow_range_of_a_smooth_process_is_found_by_the_check():
    model = Exceedance("0.5 - (abs(X - 2) < 0.004)", {}, {"X": BAND}, duration=1)
    result = mcsim.simulate(model, method="crude", target_cov=0.03, seed=1, n_jobs=1)
    hz, t = np.linspace(0.11, 0.49, 20), np.linspace(0, 1, 41)
    angles = 2 * np.pi * np.outer(hz, t)
    x = np.random.default_rng(1).standard_normal((100_000, 40)) @ np.vstack([np.cos(angles), np.sin(angles)]) / 20**0.5
    pf = np.mean((x.min(axis=1) < 2.004) & (x.max(axis=1) > 1.996))
    assert_near(result, pf, math.sqrt(pf / len(x)))


@pytest.mark.parametrize(
    ("expression", "tolerance"),
    [
        ("abs(M)", 1e-6),
        ("abs(abs(M) - 50) + max(M, N)", 1e-6),
        ("where(M > N, M, -0.5 * M)", 1e-6),
        ("M * (t % 0.7 < 0.2) + abs(t - 4.1)", 1e-6),
        ("M**2", 1e-3),
        ("M * N", 1e-3),
        ("abs(M * N - 900)", 1e-3),
        ("sin(M / 5)", 2e-3),
        ("sin(3 * t**2)", 1e-3),
        ("floor(3 * sin(t) + t)", 1e-6),
        ("exp(-((t - 3.3) / 1e-4)**2) + sin(t)", 1e-3),
    ],
)
def test_a_path_has_every_extreme_between_the_points_of_its_records(expression, tolerance):
    history, t, y = path(expression, {"M": M, "N": N})
    edges = np.unique([*M.times, 3.299, 3.301, 10 / 3, 20 / 3])
    fine = np.concatenate([np.linspace(a, b, 40_001) for a, b in itertools.pairwise(edges)])
    loads = {"M": np.interp(fine, M.times, M.values), "N": np.interp(fine, np.arange(4) * 10 / 3, N.values)}
    travel = np.abs(np.diff(evaluate(history.graph, loads | {"t": fine}))).sum()
    assert t[0] == 0 and t[-1] == 10 and (np.diff(t) >= 0).all()
    # The plain grid itself cuts each corner by one of its steps.
    assert np.abs(np.diff(y)).sum() == pytest.approx(travel, rel=tolerance + 1e-4)
    assert (history.shortcut is None) == (tolerance < 1e-4 and "sin" not in expression)


@pytest.mark.parametrize("expression", ["where(X > 0, 1, 0) - 1e-3 * X", "exp(-30 * where(M * N > 9, t / 1e4, 1)**2)"])
def test_no_peak_is_lifted_beside_a_jump(expression):
    *_, y = path(expression, {"X": BAND, "M": M, "N": N})
    assert 0.99 < y.max() <= 1 and y.min() >= -1e-9


def test_each_fineness_quarters_the_error_of_an_integral():
    exact = integrate.quad(lambda t: np.interp(t, M.times, M.values) ** 2, 0, 10, points=M.times)[0]
    paths = [path("M**2", {"M": M}, peaks=False, fineness=k)[1:] for k in range(6)]
    errors = np.array([np.trapezoid(y, t) / exact - 1 for t, y in paths])
    assert 0 < errors[0] < 0.01 and np.allclose(errors[1:] / errors[:-1], 0.25, atol=0.02)


@pytest.mark.parametrize("g", ["3 - X * sin(t / 9) - Y", "9 - X * L * V - abs(V - 1) * W - (abs(t - T0) < 0.1) * Y"])
def test_a_finer_look_sees_the_same_lives(g):
    loads = {
        "X": BAND,
        "Y": Oscillator(omega=3, zeta=0.05, s0=0.5),
        "L": Renewal(rate=2, intensity=UNIT),
        "W": Pulses(rate=1, intensity=UNIT, duration=0.5),
        "V": Traffic(rate=0.5, weight=UNIT, span=4),
    }
    model = Exceedance(g, {"T0": Uniform(low=0, high=300)}, loads, duration=300)
    assert model.shortcut is not None
    assert np.allclose(lives(model, 100)[1], lives(model.refined().refined(), 100)[1], atol=0.02)


@pytest.mark.parametrize("g", ["3 - abs(X)", "R * (1 - 0.005 * t) - L", "R - L * (abs(t - R) < 0.1)", "R - L * abs(M)"])
def test_a_plain_margin_has_no_shortcut(g):
    loads = {"X": BAND, "L": Blocks(interval=1, intensity=UNIT), "M": M}
    assert Exceedance(g, {"R": UNIT}, loads, duration=10).shortcut is None


def test_steps_in_time_count_against_the_limit():
    for g in ("2 - sin(t)", "2 - (t % 1 < 0.5)", "2 - sin(t**1.5)"):
        with pytest.raises(mcsim.ModelError, match="steps and events"):
            Exceedance(g, duration=1e10)
