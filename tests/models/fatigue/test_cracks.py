"""Crack growth, against closed forms and adaptive quadrature."""

import math

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import mcsim
from mcsim import CrackGrowth, LogNormal
from support import assert_near

WELD = {"initial": 0.15, "critical": 20, "paris": {"c": 5.86e-13, "m": 2.88}, "geometry": 1.12}
FREUDENTHAL = {"initial": 0.001, "paris": {"c": 1e-11, "m": 3}, "toughness": 60, "ranges": 100}
TWO_STAGES = {"c": [4.8e-18, 5.86e-13], "m": [5.1, 2.88], "threshold": 63}
GEOMETRY = "1.12 + 0.8 * exp(-a) + (a / 25) ** 2"


def run(model, samples=200_000):
    return mcsim.simulate(model, method="crude", samples=samples, seed=1, n_jobs=1)


def life(model):
    """Over the design life, at the medians."""
    return math.exp(model.margins(np.zeros((model.dimension, 1)))[0])


def intensity(a):
    return (1.12 + 0.8 * math.exp(-a) + (a / 25) ** 2) * math.sqrt(math.pi * a)


def two_stage_rate(k):
    return np.where(k < 63, 0, np.minimum(4.8e-18 * k**5.1, 5.86e-13 * k**2.88))


def test_paris_law():
    assert life(CrackGrowth(ranges=100, cycles=1e6, **WELD)) == pytest.approx(1.905037, abs=1e-6)


def test_a_slope_of_two():
    model = CrackGrowth(ranges=10, cycles=1e6, initial=1, critical=20, paris={"c": 1e-8, "m": 2})
    assert life(model) == pytest.approx(math.log(20) / math.pi)


def test_fracture_and_residual_strength():
    result = run(CrackGrowth(peak=200, cycles=1e6, **FREUDENTHAL), 10)
    assert result.life["at_medians"] == pytest.approx(923_602, abs=1)
    cycles, strength = np.array(result.residual_strength["t"]), result.residual_strength["median"]
    assert strength == pytest.approx(np.where(cycles < 923_602, 1070.47 * (1 - cycles / 1_135_809), 0), rel=1e-5)
    assert [mode.name for mode in result.modes if mode.pf] == ["overload"]


@pytest.mark.parametrize(
    ("load", "rate", "tolerance"),
    [
        ({"ranges": 100, "cycles": 1e6}, lambda k: 1e6 * two_stage_rate(100 * k), 3e-4),
        (
            {"ranges": [100, 30], "cycles": [1e5, 1e7]},
            lambda k: 1e5 * two_stage_rate(100 * k) + 1e7 * two_stage_rate(30 * k),
            3e-3,
        ),
        (
            {"ranges": mcsim.Exponential(scale=10), "cycles": 1e14},
            lambda k: 1e14 * integrate.quad(lambda s: two_stage_rate(s * k) * math.exp(-s / 10) / 10, 63 / k, 600)[0],
            1e-3,
        ),
    ],
)
def test_two_stages_threshold_and_geometry(load, rate, tolerance):
    model = CrackGrowth(**WELD | {"paris": TWO_STAGES, "geometry": GEOMETRY} | load)
    depths = np.geomspace(0.15, 20, 4001 if tolerance > 1e-3 else 201)
    expected = integrate.simpson([a / rate(intensity(a)) for a in depths], x=np.log(depths))
    assert life(model) == pytest.approx(expected, rel=tolerance)


def test_a_random_slope_and_a_threshold_under_many_ranges():
    ranges = np.random.default_rng(1).uniform(10, 100, 500)
    paris, variables = {"c": 5.86e-13, "m": "m", "threshold": 40}, {"m": mcsim.Normal(3, 0.1)}
    model = CrackGrowth(ranges=ranges, cycles=[1e3] * 500, variables=variables, **WELD | {"paris": paris})
    depths = np.geomspace(0.15, 20, 2001)
    k = np.outer(ranges, 1.12 * np.sqrt(np.pi * depths))
    expected = integrate.simpson(depths / (5.86e-10 * k**3.2 * (k >= 40)).sum(axis=0), x=np.log(depths))
    assert math.exp(model.margins(np.array([[2.0]]))[0]) == pytest.approx(expected, rel=5e-4)
    assert model.cost < 5000


def test_fracture_where_geometry_varies():
    model = CrackGrowth(ranges=100, cycles=1e6, mean=150, toughness=1500, **WELD | {"geometry": GEOMETRY})
    depth = optimize.brentq(lambda a: 200 * intensity(a) - 1500, 1, 20)
    expected = integrate.quad(lambda a: 1 / (5.86e-7 * (100 * intensity(a)) ** 2.88), 0.15, depth)[0]
    assert life(model) == pytest.approx(expected, rel=1e-4)


def test_a_crack_below_the_threshold_never_grows():
    paris, variables = WELD["paris"] | {"threshold": 112}, {"a0": LogNormal(mu=-2, sigma=0.5)}
    result = run(CrackGrowth(ranges=100, cycles=1e12, variables=variables, **WELD | {"initial": "a0", "paris": paris}))
    assert_near(result, special.ndtr((-2 + math.log(math.pi)) / 0.5))


def test_a_crack_that_is_too_deep_at_the_start():
    model = CrackGrowth(ranges=1, cycles=1, variables={"a0": LogNormal(mu=2, sigma=0.5)}, **WELD | {"initial": "a0"})
    result = run(model)
    assert_near(result, special.ndtr((2 - math.log(20)) / 0.5))
    assert result.first_loading["pf"] == result.pf


def test_fatigue_sensitivity():
    peak = stats.gumbel_r(400, 80)
    model = CrackGrowth(peak=mcsim.Gumbel(loc=400, scale=80), peaks=50, cycles=3e5, critical=0.05, **FREUDENTHAL)

    hazards = -peak.logcdf(1070.47 * (1 - 3e5 * np.arange(50) / 50 / 1_135_809))
    result = run(model)
    assert_near(result, -math.expm1(-hazards.sum()))
    expected = [hazards[5 * span + 1 : 5 * span + 6].mean() / hazards[0] - 1 for span in range(1, 10)]
    assert result.fatigue_sensitivity["ratio"][1:] == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"critical": None}, "give critical"),
        ({"critical": 0.1}, "deeper than initial"),
        ({"initial": 0}, "initial must be positive"),
        ({"paris": {"c": 1}}, "m is missing"),
        ({"paris": {"c": 1, "m": -3}}, "slope m must be positive"),
        ({"paris": {"c": [1, 2], "m": 3}}, "one stage or two"),
        ({"paris": {"c": [1, 2], "m": [3, 3]}}, "never meet"),
        ({"geometry": "sqrt(1 - a / 10)"}, "geometry must be positive"),
        ({"toughness": 60}, "peak is missing"),
        ({"variables": {"a": 1}, "geometry": "1 + a"}, "may not be named 'a'"),
    ],
)
def test_bad_models(change, message):
    with pytest.raises(mcsim.ModelError, match=message):
        CrackGrowth(**{"ranges": 100, "cycles": 1e6} | WELD | change)
