"""The plain simulator against closed forms, at the steps that the generator gives it."""

import json
import math
import subprocess
import sys

import numpy as np
import pytest
import rainflow
from scipy import integrate, linalg, special, stats

from generated import damage, laws, loads
from generated.parts import lognormal, mixture, uniform
from generated.simulator import Plan, simulate
from support import ROOT

GUMBEL = {"dist": "gumbel", "loc": 70, "scale": 10}
UNUSED = {"U": uniform(0, 1)}
ONE = np.ones((1, 1))


def assert_pf(model, plan, pf, bias=0.003):
    found, error = simulate(model, plan)
    assert error < 0.03 * pf
    assert abs(found - pf) <= 4 * error + bias * pf


def exceedance(process, g, duration):
    return {"variables": UNUSED, "processes": {"X": process}, "exceedance": {"duration": duration, "g": g}}


def test_it_never_imports_mcsim():
    code = "import sys, generated.models; sys.exit(any(name.startswith('mcsim') for name in sys.modules))"
    subprocess.run([sys.executable, "-c", code], cwd=ROOT / "tests", check=True)


@pytest.mark.parametrize(
    ("law", "frozen"),
    [
        (GUMBEL, stats.gumbel_r(70, 10)),
        (lognormal(2, 0.3), stats.lognorm(math.sqrt(math.log(1.09)), scale=2 / math.sqrt(1.09))),
        ({"dist": "normal", "mean": 2, "cov": 0.5, "truncate": [1, 5]}, stats.truncnorm(-1, 3, 2, 1)),
        ({"dist": "weibull", "shape": 2, "scale": 3}, stats.weibull_min(2, scale=3)),
        ({"dist": "frechet", "shape": 5, "scale": 3}, stats.invweibull(5, scale=3)),
        ({"dist": "exponential", "mean": 3}, stats.expon(scale=3)),
        (uniform(2, 5), stats.uniform(2, 3)),
    ],
)
def test_laws(law, frozen):
    q = np.array([1e-9, 0.01, 0.5, 0.999])
    assert laws.draw(law, {}, q) == pytest.approx(frozen.isf(q))
    assert laws.sf(law, {}, frozen.isf(q)) == pytest.approx(q, rel=1e-5)
    assert frozen.cdf(laws.draw(law | {"max_of": 7}, {}, q)) ** 7 == pytest.approx(1 - q)
    assert frozen.sf(laws.draw(law | {"min_of": 7}, {}, q)) ** 7 == pytest.approx(q)


def test_rainflow_counts_as_astm():
    signals = np.random.default_rng(1).integers(-4, 5, (200, 40)).astype(float)
    for signal, ranges, means, counts in zip(signals, *damage.rainflow(signals), strict=True):
        expected = sum(count * size**3 * (9 + mean) for size, mean, count, _, _ in rainflow.extract_cycles(signal))
        assert counts @ (ranges**3 * (9 + means)) == pytest.approx(expected)


@pytest.mark.parametrize("by_formula", [False, True])
def test_pulses_in_a_short_window(by_formula):
    model = exceedance({"type": "pulses", "rate": 2, "intensity": GUMBEL}, "130 - 60 * (t > 3 and t < 3.1) - X", 10)
    over = stats.gumbel_r(70, 10).sf
    plan = Plan(horizon=10, times=(3, 3.1), by_formula=by_formula)
    assert_pf(model, plan, -math.expm1(-2 * (9.9 * over(130) + 0.1 * over(70))))


@pytest.mark.parametrize("by_formula", [False, True])
def test_blocks_under_a_falling_barrier(by_formula):
    model = exceedance({"type": "blocks", "interval": 2, "intensity": GUMBEL}, "110 - 2 * t - X", 7)
    plan = Plan(horizon=7, by_formula=by_formula)
    assert_pf(model, plan, 1 - stats.gumbel_r(70, 10).cdf([106, 102, 98, 96]).prod())


def test_jumping_processes():
    over, plan = stats.gumbel_r(70, 10).sf(100), Plan(horizon=5)
    renewal = {"type": "renewal", "rate": 1, "intensity": GUMBEL}
    assert_pf(exceedance(renewal, "100 - X", 5), plan, 1 - (1 - over) * math.exp(-5 * over))
    blocks = {"type": "blocks", "interval": 1, "intensity": GUMBEL, "flip": 1, "start": "negative"}
    assert_pf(exceedance(blocks, "100 - X", 5), plan, 1 - (1 - over) ** 2)
    lasting = {"type": "pulses", "rate": 0.05, "intensity": 1, "duration": {"dist": "exponential", "mean": 2}}
    assert_pf(exceedance(lasting, "0.5 - X", 5), plan, -math.expm1(-0.05 * (5 + 2)))


def test_traffic_is_steady_from_the_start():
    line = {"x": [0, 4, 4, 10], "y": [0, -0.2, 0.6, 0]}
    table = {"type": "traffic", "rate": 0.5, "speed": 4, "spacing": 5, "weight": 3, "influence": line}
    effect = loads.traffic(table, {}, Plan(20_000, horizon=6), np.random.default_rng(1)).at(np.array([[0, 2.2, 6]]))
    assert (abs(effect.mean(axis=0) - 3 * 1.4 * 0.5 / 4) < 4 * stats.sem(effect)).all()


def test_steps_of_a_smooth_process_lose_few_crossings():
    """Rice's rate at 3.5 standard deviations, against that of the sampled pairs by Owen's T."""
    table = {"type": "gaussian", "spectrum": {"hz": [0.8, 1, 1.2], "density": [0, 1, 0]}}
    factor = loads._factor(json.dumps(table), 2, 2 * 96)
    rho = factor[:, 50] @ factor[:, 51]
    rice = math.sqrt(1 + 0.2**2 / 6) * math.exp(-(3.5**2) / 2)
    assert 96 * 2 * special.owens_t(3.5, math.sqrt((1 - rho) / (1 + rho))) == pytest.approx(rice, rel=0.003)


def test_oscillator_from_rest():
    table = {"type": "oscillator", "omega": 5, "zeta": 0.05, "s0": 2, "start": "rest"}
    x = loads.gaussian(table, {}, Plan(20_000, horizon=1, steps=96), np.random.default_rng(1)).at(0.5 * ONE)
    motion = np.array([[0, 1], [-25, -0.5]])
    variance = 2 * np.pi * 2 * integrate.quad(lambda t: linalg.expm(motion * t)[0, 1] ** 2, 0, 0.5)[0]
    assert x.var() == pytest.approx(variance, rel=4 * math.sqrt(2 / 20_000))


def test_rough_process():
    """The chance that it stays below its mean is arcsin(exp(-t / time)) / pi."""
    process = {"type": "gaussian", "std": 2, "correlation": {"name": "exponential", "time": 3}}
    found, error = simulate(exceedance(process, "-X", 1.5), Plan(8192, horizon=1.5, steps=30))
    assert abs(1 - found - math.asin(math.exp(-0.5)) / math.pi) < 4 * error


def lognormal_tail(mean, cov, x):
    return float(laws.sf(lognormal(mean, cov), {}, x))


@pytest.mark.parametrize(("k", "rare"), [(6e11, False), (4e12, True)])
def test_mixed_ranges(k, rare):
    ranges = mixture((0.95, lognormal(4, 0.2)), (0.05, lognormal(40, 0.15)))
    table = {"ranges": ranges, "cycles": 1e8, "curve": {"m": 3, "k": k, "scatter": 0.2}}
    mean = 1e8 * (0.95 * (4 * 1.04) ** 3 + 0.05 * (40 * 1.0225) ** 3) / k
    assert_pf({"variables": {}, "fatigue": table}, Plan(4096, rare=rare), special.ndtr(math.log10(mean) / 0.2))


def test_knees_cut_offs_and_mean_stress():
    table = {"curve": {"standard": "EN 1993-1-9", "category": 71}, "goodman": 200}
    knee = 71 * 0.4 ** (1 / 3)
    found = damage.miner(table, {}, np.array([71, 35.5, 40, 28]), np.array([-50, 100, 0, 0]))
    assert found == pytest.approx([1 / 2e6, 1 / 2e6, (40 / knee) ** 5 / 5e6, 0])


@pytest.mark.parametrize("duration", [2.5, 4000.5])
def test_passes_of_a_record(duration):
    """|M| rises to 100 and falls to 0 twice in a pass of 4, from a start at 50."""
    record = {"type": "record", "values": [50, 100, -100, 0], "step": 1, "repeat": True}
    halves = {2.5: 50**3 + 2 * 100**3 + 50**3, 4000.5: 50**3 + 3999 * 100**3 + 75**3}[duration]
    table = {"stress": "B * abs(M)", "duration": duration, "curve": {"m": 3, "k": halves / 2 * 1.1**3}}
    model = {"variables": {"B": lognormal(1, 0.1)}, "processes": {"M": record}, "fatigue": table}
    plan = Plan(256, horizon=16, times=(1.5, 5.5, 9.5, 13.5), period=4 if duration > 16 else None)
    assert_pf(model, plan, lognormal_tail(1, 0.1, 1.1))


def test_time_integral_of_a_ramp():
    table = {"stress": "B * t", "duration": 1, "time_integral": {"n": 16, "k": 1.1**16 / 17}}
    model = {"variables": {"B": lognormal(1, 0.05)}, "fatigue": table}
    assert_pf(model, Plan(512, steps=500), lognormal_tail(1, 0.05, 1.1))


def test_few_peaks_on_the_weakest_of_some_details():
    table = {"ranges": 1, "cycles": 1, "curve": {"m": 3, "k": "K"}, "strength": "150 * (1 - damage)"}
    table |= {"peak": GUMBEL, "peaks": 4, "details": 3, "independent": ["K"]}

    def failing(k):
        return (1 - stats.gumbel_r(70, 10).cdf(150 * (1 - np.arange(4) / 4 / k)).prod()) * 3 * (3 - k) ** 2

    assert_pf({"variables": {"K": uniform(2, 3)}, "fatigue": table}, Plan(), integrate.quad(failing, 2, 3)[0])


def test_life_of_a_crack():
    """Two stages, a threshold, a geometry and bounded ranges, against nested quadrature."""
    table = {"initial": 0.3, "critical": 20, "geometry": "1.12 + a / 20"}
    table["paris"] = {"c": [1e-12 / 150**2, 1e-12], "m": [5, 3], "threshold": 63}

    def cycles_per_depth(a):
        top = (1.12 + a / 20) * math.sqrt(math.pi * a) * 80
        return top / integrate.quad(lambda dk: 1e-12 * dk**3 * min(1, dk / 150) ** 2, 63, top)[0]

    life, rng = integrate.quad(cycles_per_depth, 0.3, 20, epsrel=1e-5)[0], np.random.default_rng(1)
    ranges, weights = (
        np.vstack(each) for each in zip(*(laws.nodes(uniform(0, 80), {}, rng) for _ in range(200)), strict=True)
    )
    factors = np.linspace(0.95, 1.05, 200)[:, None]
    broken, _ = damage.crack(table, {}, ranges, weights * life * factors, ONE)
    assert broken.mean() == pytest.approx(0.5, abs=0.04)  # the life is right to 0.4 %
