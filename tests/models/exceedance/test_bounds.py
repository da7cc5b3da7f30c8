"""The analytic checks of an exceedance model: what is called rigorous must be true."""

import numpy as np
import pytest
from scipy import stats

import mcsim
from mcsim import Blocks, Exceedance, Normal
from models.exceedance.rare_cases import BAND, BAND_RATE, PHI, UNIT, Z

LOADS = {"X": BAND, "Y": BAND}


def bounds(g, variables=None, loads=LOADS, duration=3600):
    model = Exceedance(g, variables or {}, loads, duration=duration)
    return {each.name: each for each in mcsim.simulate(model, method="crude", samples=1, seed=1, n_jobs=1).bounds}


def crossings(level, duration):
    return duration * BAND_RATE * np.exp(-0.5 * level**2)


def phase(level, duration):
    """The chance to begin above the level, and the mean number of crossings."""
    return stats.norm.sf(level) + crossings(level, duration)


def moving(level, t):
    omega = 2 * np.pi * BAND_RATE
    speed = np.gradient(level, t) / omega
    rate = omega * stats.norm.pdf(level) * (stats.norm.pdf(speed) - speed * stats.norm.sf(speed))
    return stats.norm.sf(level[0]) + np.trapezoid(rate, t)


NEAR = np.linspace(-3, 3, 6001)
EARLY = np.geomspace(1e-7, 3600, 20_001)


@pytest.mark.parametrize(
    ("g", "pf"),
    [
        ("where(t < 5, 5, 8) - X", phase(5, 5) + crossings(8, 3595)),
        ("where(t > 3599.99, 5, 8) - X", phase(5, 0.01) + crossings(8, 3600)),
        ("8 - abs(X) * (1 + 0.6 * (abs(t - 1000) < 0.5))", 2 * phase(5, 1) + 2 * crossings(8, 3600)),
        ("where(t % 100 < 0.1, 5, 8) - X", 36 * phase(5, 0.1) + crossings(8, 3600)),
        ("8 - 3 * exp(-((t - 777) / 0.5)**2) - X", moving(8 - 3 * np.exp(-4 * NEAR**2), NEAR)),
        ("8 - 3 * exp(-t / 2) - X", moving(8 - 3 * np.exp(-EARLY / 2), EARLY)),
    ],
)
def test_rice_s_bound_counts_short_phases_and_jumps(g, pf):
    rice = bounds(g)["Rice"]
    assert rice.rigorous and 0.9995 * pf <= rice.upper <= 1.02 * pf


def test_rice_s_bound_counts_a_change_of_load():
    """Two independent loads in turn give a second chance to begin above the barrier."""
    rice = bounds("5 - X * (t < 0.05) - Y * (t >= 0.05)", duration=0.1)["Rice"]
    assert rice.upper >= 2 * phase(5, 0.05)


def test_rice_s_bound_over_a_random_strength_and_duration():
    variables = {"R": Normal(7, 0.4), "T": mcsim.Uniform(low=100, high=300)}
    rice = bounds("R * where(t < 2, 0.8, 1) - X", variables, duration="T")["Rice"]
    pf = PHI @ (phase(0.8 * (7 + 0.4 * Z), 2) + crossings(7 + 0.4 * Z, 198))
    assert rice.rigorous and pf <= rice.upper <= 1.2 * pf


@pytest.mark.parametrize(
    ("g", "variables", "pf"),
    [
        ("where(A > 5, 2, 7) - X", {"A": UNIT}, stats.norm.sf(5)),
        ("R - X", {"R": mcsim.Mixture(components=[Normal(8, 0.2), 1], weights=[1 - 1e-7, 1e-7])}, 1e-7),
        ("R - X", {"R": mcsim.Empirical([1, 8], [1e-7, 1])}, 1e-7),
        ("where(t > T0, 1, 8) - X", {"T0": mcsim.Exponential(mean=3.6e10)}, 1e-7),
        ("min(8 + 0.2 * A, 1000 * (5 - B)) - X", {"A": UNIT, "B": UNIT}, stats.norm.sf(5)),
        ("min(8 - X, abs(X - 5.5) - 0.2)", {}, phase(5.3, 3600)),
        ("where((X > 5.51) & (X < 5.52), -1, 8 - X)", {}, phase(5.51, 3600)),
    ],
)
def test_no_rigorous_bound_misses_a_rare_branch(g, variables, pf):
    for bound in bounds(g, variables).values():
        assert not bound.rigorous or (bound.lower or 0) <= 1.01 * pf <= 1.02 * (bound.upper or 1)


def test_the_point_in_time_is_the_worst_phase():
    lower = bounds("where(abs(t - 7.3) < 1e-4, 3, 6) - L", loads={"L": Blocks(interval=1, intensity=UNIT)}, duration=50)
    assert 0.9 * stats.norm.sf(3) < lower["Point in time"].lower <= stats.norm.sf(3)
