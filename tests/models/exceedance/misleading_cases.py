"""Ways to fail that no gradient leads to. Each function gives a model and its pf, found without mcsim."""

import math

import numpy as np
from scipy import integrate, stats

import mcsim
from mcsim import Blocks, Exceedance, Normal, Pulses, Record
from models.exceedance.rare_cases import (
    BAND,
    LOAD,
    PHI,
    UNIT,
    Z,
    beyond,
    rice,
)

HARD = {}
STRENGTH = Normal(300, 15)
SPIKES = {"W": Pulses(rate=1, intensity=UNIT)}
STORMS = {"W": Pulses(rate=1, intensity=LOAD)}
FLIPPED = {"A": Blocks(interval=1, intensity=Normal(5, 1), flip=1e-9)}


def hard(function):
    HARD[function.__name__] = function
    return function


def storms_in(*phases):
    """pf under STORMS, for phases of (length, part of STRENGTH)."""
    return PHI @ -np.expm1(-sum(length * beyond(part * (300 + 15 * Z)) for length, part in phases))


def normal_pulses(level, exposure):
    return -np.expm1(-exposure * stats.norm.sf(level))


@hard
def weak_first_minute():
    model = Exceedance("R * where(t < 2e-6, 0.4, 1) - W", {"R": STRENGTH}, STORMS, duration=50)
    return model, storms_in((2e-6, 0.4), (50, 1))


@hard
def weak_last_days():
    def g(R, W, t):
        return R * (0.6 if t > 49.99 else 1) - W

    return Exceedance(g, {"R": STRENGTH}, STORMS, duration=50), storms_in((0.01, 0.6), (49.99, 1))


@hard
def concrete_that_hardens():
    t = np.geomspace(1e-9, 50, 4001)
    exposure = np.trapezoid(stats.norm.sf(6.5 - 3 * np.exp(-t / 1e-4)), t)
    return Exceedance("6.5 - 3 * exp(-t / 1e-4) - W", {}, SPIKES, duration=50), exposure


@hard
def rare_loss_of_strength():
    t = np.linspace(0, 50, 201)
    given = [storms_in((each, 1), (50 - each, 0.3)) for each in t]
    pf = storms_in((50, 1)) + np.trapezoid(given * stats.expon.pdf(t, scale=2e7), t)
    variables = {"R": STRENGTH, "T0": mcsim.Exponential(mean=2e7)}
    return Exceedance("R * (1 - 0.7 * (t > T0)) - W", variables, STORMS, duration=50), pf


@hard
def rare_onset_of_corrosion():
    onset, age = np.linspace(0, 50, 501), np.linspace(0, 50, 501)
    exposure = integrate.cumulative_trapezoid(stats.norm.sf(6.5 - 0.2 * age), age, initial=0)[::-1]
    pf = normal_pulses(6.5, 50) + np.trapezoid(-np.expm1(-exposure), onset) / 1e10
    variables = {"T0": mcsim.Uniform(low=0, high=1e10)}
    return Exceedance("6.5 - 0.2 * max(t - T0, 0) - W", variables, SPIKES, duration=50), pf


@hard
def rare_short_fire():
    g = "where((t > T0) & (t < T0 + 1e-4), 1, 6.5) - W"
    pf = normal_pulses(6.5, 50) + 50 / 1e5 * normal_pulses(1, 1e-4)
    return Exceedance(g, {"T0": mcsim.Uniform(low=0, high=1e5)}, SPIKES, duration=50), pf


@hard
def narrow_bump_at_a_random_time():
    s = np.linspace(-6, 6, 1201)
    bump = 1e-4 * np.trapezoid(stats.norm.sf(7 - 4 * np.exp(-(s**2))), s)
    variables = {"T0": mcsim.Uniform(low=5, high=45)}
    return Exceedance("7 - 4 * exp(-((t - T0) / 1e-4)**2) - W", variables, SPIKES, duration=50), bump + normal_pulses(
        7, 50
    )


@hard
def an_hour_every_year():
    model = Exceedance("where(t % 1 < 1e-4, 4, 6) - W", {}, SPIKES, duration=50)
    return model, normal_pulses(4, 50e-4) + normal_pulses(6, 50)


@hard
def brief_exposure_to_gusts():
    """The window is far shorter than a wave."""
    model = Exceedance("where(abs(t - 31.3) < 0.01, 4.5, 6) - X", {}, {"X": BAND}, duration=100)
    return model, rice(4.5, 0.02) + rice(6, 100)


@hard
def brief_weakness_under_blocks():
    loads = {"L": Blocks(interval=1, intensity=UNIT)}
    model = Exceedance("where((t > 7.3) & (t < 7.30001), 5, 6) - L", {}, loads, duration=50)
    return model, stats.norm.sf(5) + 49 * stats.norm.sf(6)


@hard
def early_storm_season():
    loads = {"W": Pulses(rate=1, intensity=Normal("where(t < 0.001, 2.5, 0)", 1))}
    return Exceedance("6.5 - W", {}, loads, duration=50), normal_pulses(4, 0.001) + normal_pulses(6.5, 50)


@hard
def one_spike_in_a_long_record():
    values = np.zeros(20_001)
    values[12_345] = 3
    loads = {"T": Record(values=values, step=0.001, between="hold"), **SPIKES}
    return Exceedance("7 - T - W", {}, loads, duration=20), normal_pulses(4, 0.001) + normal_pulses(7, 20)


def dips(count, length):
    """A record of 50 years that falls from 1 to 0.6 so many times, for that long each."""
    starts = np.linspace(1, 49, count)
    times = [0, *np.column_stack([starts, starts + length]).ravel(), 50]
    record = Record(values=[1, *[0.6, 1] * count, 1], times=times, between="hold")
    model = Exceedance("R * H - W", {"R": STRENGTH}, {"H": record, **STORMS}, duration=50)
    return model, storms_in((50 - count * length, 1), (count * length, 0.6))


@hard
def brief_dips_in_a_short_record():
    return dips(3, 0.001)


@hard
def fading_effect_of_a_rare_event():
    g = "6.5 - W - 5 * (t > T0) * exp(-abs(t - T0) / 0.05)"
    model = Exceedance(g, {"T0": mcsim.Uniform(low=0, high=5e4)}, SPIKES, duration=50)
    after = integrate.quad(lambda t: stats.norm.sf(6.5 - 5 * np.exp(-t / 0.05)), 0, 0.5)[0]
    return model, normal_pulses(6.5, 50) + 1e-3 * after


@hard
def rare_bad_batch():
    strength = mcsim.Mixture(components=[STRENGTH, Normal(120, 6)], weights=[1 - 2e-6, 2e-6])
    pf = storms_in((50, 1)) + 2e-6 * storms_in((50, 0.4))
    return Exceedance("R - W", {"R": strength}, STORMS, duration=50), pf


@hard
def rare_kind_of_load():
    load = mcsim.Mixture(components=[UNIT, Normal(8, 1)], weights=[1 - 1e-9, 1e-9])
    model = Exceedance("R - W", {"R": Normal(9, 1)}, {"W": Pulses(rate=1, intensity=load)}, duration=50)
    return model, PHI @ normal_pulses(9 + Z, 50) + 5e-8 * stats.norm.sf(1 / math.sqrt(2))


@hard
def rare_kind_of_lasting_load():
    load = Pulses(rate=1, intensity=mcsim.Empirical([1, 2, 50], [0.5, 0.5, 1e-10]), duration=1e-3)
    return Exceedance("20 - W", {}, {"W": load}, duration=50), 5e-9


@hard
def rare_value_between_common_ones():
    variables = {"K": mcsim.Empirical([1, 2, 3], [0.3, 1e-6, 0.7])}
    model = Exceedance("where(K == 2, 3, 6) - W", variables, SPIKES, duration=50)
    return model, normal_pulses(6, 50) + 1e-6 * normal_pulses(3, 50)


@hard
def three_faults_together():
    variables = dict.fromkeys("ABC", UNIT) | {f"D{k}": Normal(0, 0.1) for k in range(9)}
    g = "where((A > 2.5) & (B < -2.5) & (C > 2.5), 2, 6.3) - W - " + " - ".join(list(variables)[3:])
    pf = PHI @ (normal_pulses(6.3 + 0.3 * Z, 50) + stats.norm.sf(2.5) ** 3 * normal_pulses(2 + 0.3 * Z, 50))
    return Exceedance(g, variables, SPIKES, duration=50), pf


@hard
def event_during_repairs():
    g = "8 - 3.75 * (abs(t - T0) < 0.005) - 3.75 * (abs(t - 20) < 0.005) - W"
    pf = normal_pulses(4.25, 0.02) + 1e-4 / 40 * stats.norm.sf(0.5)
    return Exceedance(g, {"T0": mcsim.Uniform(low=5, high=45)}, SPIKES, duration=50), pf


@hard
def two_events_that_meet():
    g = "9 - 4 * (abs(t - T0) < 0.05) - 4 * (abs(t - T1) < 0.05) - W"
    variables = {name: mcsim.Uniform(low=5, high=45) for name in ("T0", "T1")}
    overlap = np.linspace(0, 0.1, 101)
    pf = normal_pulses(5, 0.2) + 2 / 40 * np.trapezoid(normal_pulses(1, overlap), overlap)
    return Exceedance(g, variables, SPIKES, duration=50), pf


@hard
def one_pair_among_five_loads():
    loads = {name: Pulses(rate=1, intensity=1, duration=1e-8) for name in "ABCDE"}
    return Exceedance("1.5 - A - B + C + D + E", {}, loads, duration=10), 10 * 4e-8


@hard
def rare_busy_site():
    loads = {"W": Pulses(rate="where(A > 4.5, 20, 1e-5)", intensity=UNIT)}
    model = Exceedance("4 - W", {"A": UNIT}, loads, duration=50)
    return model, normal_pulses(4, 5e-4) + stats.norm.sf(4.5) * normal_pulses(4, 1000)


@hard
def rare_long_life():
    """Only a life that outlasts its coating fails."""
    life = mcsim.LogNormal(mu=2, sigma=0.4)
    z = np.linspace((math.log(50) - 2) / 0.4, 9, 2001)
    pf = np.trapezoid(stats.norm.pdf(z) * normal_pulses(2, np.exp(2 + 0.4 * z) - 50), z)
    pf += PHI @ normal_pulses(6, np.exp(2 + 0.4 * Z))
    return Exceedance("where(t > 50, 2, 6) - W", {"T": life}, SPIKES, duration="T"), pf


@hard
def unlikely_reversal():
    after = np.arange(1, 20)
    pf = 20 * stats.norm.sf(6) + 1e-9 * (1 - stats.norm.cdf(1) ** after).sum()
    return Exceedance("min(11 - A, 6 + A)", {}, FLIPPED, duration=20), pf


@hard
def events_of_different_laws_that_meet():
    g = "9 - 4 * (abs(t - T0) < 5e-4) - 4 * (abs(t - T1) < 5e-4) - W"
    variables = {"T0": mcsim.Exponential(mean=30), "T1": Normal(25, 5)}
    density = PHI @ stats.expon.pdf(25 + 5 * Z, scale=30)
    pf = normal_pulses(5, 1e-3 * (1 + stats.expon.cdf(50, scale=30))) + density * 1e-6 * stats.norm.sf(1)
    return Exceedance(g, variables, SPIKES, duration=50), pf


@hard
def narrow_resonance():
    peak = stats.norm.pdf(3) * 1e-3 * np.trapezoid(normal_pulses(6 - 4 / (1 + Z**2), 50), Z)
    model = Exceedance("6 - W - 4 / (1 + ((A - 3) / 1e-3)**2)", {"A": UNIT}, SPIKES, duration=50)
    return model, normal_pulses(6, 50) + peak


@hard
def window_without_a_formula():
    model = Exceedance("where(abs(t + 0.5 * sin(t) - 6 * pi) < 0.015, 3, 6) - W", {}, SPIKES, duration=50)
    return model, normal_pulses(3, 0.02) + normal_pulses(6, 50)


@hard
def rare_smooth_step():
    model = Exceedance("4 - 2 * tanh(1000 * (A - 5)) - W", {"A": UNIT}, SPIKES, duration=50)
    return model, normal_pulses(6, 50) + stats.norm.sf(5) * normal_pulses(2, 50)
