"""Rare failures of every kind of process. Each function gives a model and its pf, found without mcsim."""

import math

import numpy as np
from scipy import linalg, stats

import mcsim
from mcsim import Blocks, Exceedance, GaussianProcess, Gumbel, Normal, Oscillator, Pulses, Record, Renewal, Traffic

UNIT = Normal(0, 1)
LOAD = Gumbel(loc=100, scale=10)
BAND = GaussianProcess(std=1, spectrum={"hz": [0.1, 0.5], "density": [1, 1]})
#: Upcrossings of the mean in unit time. Far out they come singly, so Rice's mean number is pf.
BAND_RATE = math.sqrt((0.5**3 - 0.1**3) / 1.2)
Z = np.linspace(-9, 9, 1801)
PHI = stats.norm.pdf(Z) * (Z[1] - Z[0])
CASES = {}


def case(function):
    CASES[function.__name__] = function
    return function


def beyond(strength):
    return stats.gumbel_r.sf(strength, 100, 10)


def rice(level, duration):
    return -np.expm1(-stats.norm.sf(level) - duration * BAND_RATE * np.exp(-0.5 * np.maximum(level, 0) ** 2))


@case
def gusts():
    return Exceedance("6.5 - X", {}, {"X": BAND}, duration=600), rice(6.5, 600)


@case
def long_gusts_both_ways():
    return Exceedance("6.5 - abs(X)", {}, {"X": BAND}, duration=3000), 2 * rice(6.5, 3000)


@case
def random_strength():
    return Exceedance("R - X", {"R": Normal(8, 0.8)}, {"X": BAND}, duration=200), PHI @ rice(8 + 0.8 * Z, 200)


@case
def weak_member_under_ordinary_loads():
    return Exceedance("R - X", {"R": Normal(30, 5)}, {"X": BAND}, duration=200), PHI @ rice(30 + 5 * Z, 200)


@case
def moving_barrier():
    t, omega = np.linspace(0, 300, 3001), 2 * np.pi * BAND_RATE
    bump = 3 * np.exp(-(((t - 100) / 15) ** 2))
    speed = -np.gradient(bump, t) / omega
    rate = omega * stats.norm.pdf(9 - bump) * (stats.norm.pdf(speed) - speed * stats.norm.sf(speed))
    return Exceedance("9 - 3 * exp(-((t - 100) / 15)**2) - X", {}, {"X": BAND}, duration=300), np.trapezoid(rate, t)


@case
def resultant_of_two():
    rate = math.sqrt(2 * math.pi) * BAND_RATE * 6 * math.exp(-18)
    return Exceedance("6 - hypot(X, Y)", {}, {"X": BAND, "Y": BAND}, duration=50), math.exp(-18) + 50 * rate


@case
def two_ways_in_different_units():
    loads = {"X": BAND, "W": Pulses(rate=0.4, intensity=LOAD)}
    return Exceedance("min(1e6 * (6 - X), 1e-3 * (280 - W))", {}, loads, duration=20), rice(6, 20) + 8 * beyond(280)


@case
def random_period():
    sea = GaussianProcess(std=1, spectrum={"name": "pierson_moskowitz", "tp": "T"})
    x = np.linspace(0.4, 10, 20_001)
    rate = math.sqrt(np.average(x**2, weights=x**-5 * np.exp(-1.25 / x**4))) * math.log(2) / 6
    model = Exceedance("6 - X", {"T": mcsim.Uniform(low=6, high=12)}, {"X": sea}, duration=300)
    return model, stats.norm.sf(6) + 300 * rate * math.exp(-18)


@case
def damped_oscillator():
    """Crossings of so high a level clump only through the roughness of the velocity, by under a percent."""
    load = Oscillator(omega=2, zeta=0.2, s0=3.2 / math.pi)
    pf = stats.norm.sf(6) + 60 / math.pi * math.exp(-18)
    return Exceedance("6 - X", {}, {"X": load}, duration=60), pf


@case
def rough_process():
    """Kolmogorov's backward equation for the chance of a crossing, by implicit steps."""
    x = np.linspace(-7, 6, 2601)[:-1]
    h, step, chance = x[1] - x[0], 0.01, np.zeros(len(x))
    up, down = step * (1 / h**2 - x / (2 * h)), step * (1 / h**2 + x / (2 * h))
    down[0] = 0
    bands = np.array([np.roll(-up, 1), 1 + up + down, np.roll(-down, -1)])
    for _ in range(2000):
        chance[-1] += up[-1]
        chance = linalg.solve_banded((1, 1), bands, chance)
    load = GaussianProcess(std=1, correlation={"name": "exponential", "time": 1})
    return Exceedance("6 - X", {}, {"X": load}, duration=20), stats.norm.sf(6) + h * stats.norm.pdf(x) @ chance


@case
def storms():
    model = Exceedance("R - W", {"R": Normal(320, 25)}, {"W": Pulses(rate=0.4, intensity=LOAD)}, duration=50)
    return model, PHI @ -np.expm1(-20 * beyond(320 + 25 * Z))


@case
def rare_arrivals():
    model = Exceedance("120 - W", {}, {"W": Pulses(rate=1e-8, intensity=LOAD)}, duration=50)
    return model, 5e-7 * beyond(120)


@case
def brief_exposure():
    model = Exceedance("where((t > 3) & (t < 3.03), 5, 30) - W", {}, {"W": Pulses(rate=1, intensity=UNIT)}, duration=50)
    return model, 0.03 * stats.norm.sf(5)


@case
def no_process():
    return Exceedance("R - t", {"R": Normal(11, 1)}, duration=5), stats.norm.sf(6)


@case
def one_likely_chance_or_many_unlikely():
    model = Exceedance("min(R, 6.2 - X)", {"R": Normal(5, 1)}, {"X": BAND}, duration=300)
    return model, stats.norm.sf(5) + rice(6.2, 300)


@case
def occupancy():
    model = Exceedance("R - L", {"R": Normal(300, 15)}, {"L": Renewal(rate=0.2, intensity=LOAD)}, duration=50)
    tail = beyond(300 + 15 * Z)
    return model, PHI @ (1 - (1 - tail) * np.exp(-10 * tail))


@case
def decaying_strength():
    loads = {"W": Blocks(interval=1, intensity=LOAD)}
    tails = beyond((400 + 30 * Z[:, None]) * (1 - 0.005 * np.arange(1, 51)))
    pf = PHI @ (1 - np.prod(1 - tails, axis=1))
    return Exceedance("R * (1 - 0.005 * t) - W", {"R": Normal(400, 30)}, loads, duration=50), pf


@case
def gusts_on_a_sustained_load():
    loads = {"X": BAND, "L": Blocks(interval=40, intensity=UNIT)}
    return Exceedance("8.5 - X - L", {}, loads, duration=200), 5 * PHI @ rice(8.5 - Z, 40)


@case
def pulses_on_gusts():
    loads = {"X": BAND, "W": Pulses(rate=0.05, intensity=Normal(1, 1))}
    return Exceedance("8 - X - W", {}, loads, duration=100), 5 * stats.norm.sf(7 / math.sqrt(2)) + rice(8, 100)


@case
def pulses_on_a_record():
    loads = {"T": Record(values=[0, 1, 0, 2, 0], step=10), "W": Pulses(rate=2, intensity=UNIT)}
    t = np.linspace(0, 40, 4001)
    pf = 2 * np.trapezoid(stats.norm.sf(7.5 - np.interp(t, [0, 10, 20, 30, 40], [0, 1, 0, 2, 0])), t)
    return Exceedance("7.5 - T - W", {}, loads, duration=40), pf


def _chain(rate, ending, size):
    """The generator and the stationary law of the number of pulses with exponential durations."""
    generator = np.diag(np.full(size - 1, rate), 1) + np.diag(ending * np.arange(1.0, size), -1)
    return generator - np.diag(generator.sum(axis=1)), stats.poisson.pmf(np.arange(size), rate / ending)


@case
def five_pulses_at_once():
    generator, start = _chain(0.1, 4, 6)
    generator[5] = 0
    load = Pulses(rate=0.1, intensity=1, duration=mcsim.Exponential(mean=0.25))
    return Exceedance("4.5 - W", {}, {"W": load}, duration=50), start @ linalg.expm(50 * generator)[:, 5]


@case
def coincidence_of_brief_pulses():
    """Overlaps are so rare that they come singly and in pairs only."""
    lasting = {"A": mcsim.Exponential(mean=2e-5), "B": 1e-5}
    loads = {name: Pulses(rate=1, intensity=Normal(5, 0.5), duration=lasting[name]) for name in "AB"}
    return Exceedance("27 - A * B", {}, loads, duration=0.1), 0.1 * 3e-5 * (
        PHI @ stats.norm.sf((27 / (5 + 0.5 * Z) - 5) / 0.5)
    )


@case
def heavy_tailed_pulses():
    load = Pulses(rate=1, intensity=mcsim.LogNormal(mu=0, sigma=1), duration=mcsim.LogNormal(mean=0.01, cov=1))
    return Exceedance("400 - W", {}, {"W": load}, duration=50), 50.01 * stats.norm.sf(math.log(400))


@case
def one_vehicle_at_a_time():
    lane = Traffic(rate=0.02, spacing=25, weight=mcsim.LogNormal(mu=2, sigma=0.4), span=24)
    model = Exceedance("R - M", {"R": Normal(600, 50)}, {"M": lane}, duration=5000)
    return model, PHI @ -np.expm1(-100.1 * stats.norm.sf((np.log((600 + 50 * Z) / 6) - 2) / 0.4))


@case
def crowded_span():
    """A box-shaped line holds eight vehicles only if they all but touch: seven waits must sum to under 3."""
    lane = Traffic(rate=0.02, spacing=10, weight=1, influence={"x": [0, 73], "y": [1, 1]})
    eight = stats.gamma.cdf(3, 7, scale=40)
    waits = np.linspace(0, 3, 3001)
    # A platoon of nine holds two such eights, and counts once.
    nine = np.trapezoid(stats.gamma.pdf(waits, 6, scale=40) * stats.expon.cdf(3 - waits, scale=40) ** 2, waits)
    return Exceedance("7.5 - M", {}, {"M": lane}, duration=20_000), 400 * (eight - nine)


MAEDA = mcsim.Mixture(components=[Normal(20, 6), Normal(10, 4), Normal(2, 1.2)], weights=[0.02, 0.23, 0.75])
_SHEAR = {"x": [0, 10, 10, 30], "y": [0, -1 / 3, 2 / 3, 0]}
_ROUGH = GaussianProcess(std=1, correlation={"name": "damped_cosine", "time": 2, "hz": 0.1})
_FLOOR = {
    "L": Renewal(rate=0.2, intensity=mcsim.Gamma(mean=0.6, std=0.4)),
    "W": Pulses(rate=1, intensity=mcsim.Exponential(mean=0.45), duration=mcsim.Exponential(mean=0.005)),
}
#: Models with no closed form, as (margin with the strength C, variables, processes, duration, C for a pf near 1e-2,
#: C for a rare one). At the first strength crude sampling checks them.
MIXTURES = {
    "free traffic": ("C - M", {}, {"M": Traffic(rate=0.02, weight=MAEDA, span=40)}, 5000, 450, 900),
    "dense traffic": ("C - M", {}, {"M": Traffic(rate=0.08, spacing=8, weight=MAEDA, span=120)}, 2000, 1900, 3200),
    "shear both ways": (
        "C - abs(V)",
        {},
        {"V": Traffic(rate=0.05, spacing=4, weight=Normal(5, 6), influence=_SHEAR)},
        500,
        19,
        36,
    ),
    "uncertain traffic": (
        "C * R - M",
        {"R": Normal(1, 0.05), "N": mcsim.LogNormal(mean=0.04, cov=0.3)},
        {"M": Traffic(rate="min(N, 0.15)", spacing=5, weight=mcsim.LogNormal(mean=5, cov=0.5), span=30)},
        1000,
        190,
        450,
    ),
    "two lanes and wind": (
        "C - A - B - 20 * X",
        {},
        {
            "A": Traffic(rate=0.2, speed=20, weight=MAEDA, span=24),
            "B": Traffic(rate=0.1, speed=10, spacing=9, weight=MAEDA, span=24),
            "X": BAND,
        },
        60,
        240,
        500,
    ),
    "floor": ("C * R - L - W", {"R": mcsim.LogNormal(mean=1, cov=0.1)}, _FLOOR, 50, 5.2, 12),
    "overlapping pulses": (
        "C - W",
        {"D": mcsim.LogNormal(mean=1, cov=0.3)},
        {"W": Pulses(rate=3, intensity=Normal(1, 1), duration=mcsim.Exponential(mean="D"))},
        10,
        18,
        45,
    ),
    "two renewals": (
        "C - A - B",
        {},
        {"A": Renewal(rate=3, intensity=UNIT), "B": Renewal(rate=0.3, intensity=UNIT)},
        10,
        4.8,
        8.5,
    ),
    "reversing blocks": (
        "C - A - B",
        {},
        {
            "A": Blocks(interval=1, intensity=Normal(2, 1), flip=0.2),
            "B": Blocks(interval=2.5, intensity=Normal("0.05 * t", 1)),
        },
        20,
        7,
        11,
    ),
    "rough, smooth and pulses": (
        "C - X - Y - W",
        {},
        {"X": BAND, "Y": _ROUGH, "W": Pulses(rate=0.2, intensity=UNIT, duration=1)},
        10,
        5,
        10,
    ),
    "uncertain oscillator": (
        "C - abs(X) * exp(-t / 10)",
        {"w": mcsim.LogNormal(mean=2, cov=0.1)},
        {"X": Oscillator(omega="w", zeta=0.05, s0=0.25, start="rest")},
        15,
        1.6,
        4,
    ),
    "two spectra": (
        "C - X - Y**2 / 3",
        {},
        {"X": BAND, "Y": GaussianProcess(std=1, spectrum={"hz": [0, 0.03], "density": [1, 0]})},
        50,
        5,
        13,
    ),
    "seasons and an event": (
        "C - 1.5 * (t % 4 < 0.3) - 2 * exp(-abs(t - T0)) - L - 0.5 * X",
        {"T0": mcsim.Exponential(mean=60), "T": mcsim.Uniform(low=10, high=30)},
        {"L": Renewal(rate=0.5, intensity=UNIT), "X": BAND},
        "T",
        4.8,
        9,
    ),
    "traffic during repairs": (
        "C * where((t > T0) & (t < T0 + 7), 0.5, 1) - M",
        {"T0": Normal(100, 80)},
        {"M": Traffic(rate=0.02, weight=MAEDA, span=40)},
        300,
        370,
        1200,
    ),
    "seldom reversed": (
        "C + A",
        {},
        {"A": Blocks(interval=1, intensity=Normal(2, 1), flip=0.003)},
        12,
        2.5,
        7,
    ),
    "pass or fail": ("where(X + L < C, 1, -1)", {}, {"X": BAND, "L": Renewal(rate=0.2, intensity=UNIT)}, 10, 4.3, 8),
}


def mixture(name, rare=False):
    g, variables, processes, duration, *strengths = MIXTURES[name]
    return Exceedance(g, variables | {"C": strengths[rare]}, processes, duration=duration)
