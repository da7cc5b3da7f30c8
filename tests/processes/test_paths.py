"""Simulated paths have the spectra, moments and crossing rates that their processes call for."""

import math

import numpy as np
import pytest
from scipy import signal, stats

import mcsim
from mcsim import Blocks, GaussianProcess, Normal, Oscillator, Pulses, Record, Renewal, Spectrum, Traffic
from mcsim.processes import History
from mcsim.stream import Stream
from mcsim.variables.joint import Joint

BAND = GaussianProcess(std=1, spectrum=Spectrum(hz=[0.1, 0.5], density=[1, 1]))
MAEDA = mcsim.Mixture(components=[Normal(20, 6), Normal(10, 4), Normal(2, 1.2)], weights=[0.02, 0.23, 0.75])


def paths(process, duration, count=1, expression="X", variables=None, peaks=False):
    history, stream = History(expression, {"X": process}, Joint(variables or {}), duration, name="y"), Stream(1)
    walker = history.walker(stream, peaks=peaks)
    return [history.path(walker, life) for life in history.lives(stream.normal(history.joint.dimension, count))]


def assert_mean(samples, expected, slack=0.0):
    assert abs(np.mean(samples) - expected) <= 4 * stats.sem(samples) + slack * abs(expected)


def jonswap(f):
    x = 8 * f
    return x**-5 * np.exp(-1.25 * x**-4) * 3.3 ** np.exp(-0.5 * ((x - 1) / np.where(x < 1, 0.07, 0.09)) ** 2)


def gaussian(**arguments):
    return GaussianProcess(**{"std": 1} | arguments)


SPECTRA = {
    "points": (
        gaussian(spectrum={"hz": [0, 1, 3], "density": [1, 4, 0]}),
        lambda f: np.interp(f, [0, 1, 3], [1, 4, 0]),
        3,
    ),
    "jonswap": (GaussianProcess(spectrum=Spectrum(name="jonswap", hs=4, tp=8)), jonswap, 1.25),
    "pierson_moskowitz": (
        GaussianProcess(spectrum=Spectrum(name="pierson_moskowitz", hs=4, tp=8)),
        lambda f: f**-5 * np.exp(-1.25 * (8 * f) ** -4),
        1.25,
    ),
    "davenport": (
        gaussian(spectrum=Spectrum(name="davenport", speed=30, cutoff=1)),
        lambda f: f / (1 + (40 * f) ** 2) ** (4 / 3),
        1,
    ),
    "kaimal": (
        gaussian(spectrum=Spectrum(name="kaimal", speed=20, length=100, cutoff=1)),
        lambda f: (1 + 30 * f) ** (-5 / 3),
        1,
    ),
    "gaussian": (gaussian(correlation={"name": "gaussian", "time": 2}), lambda f: np.exp(-((2 * np.pi * f) ** 2)), 1),
    "function": (gaussian(correlation="1 / (1 + lag**2)"), lambda f: np.exp(-2 * np.pi * f), 3),
    "matern32": (gaussian(correlation={"name": "matern32", "time": 1}), lambda f: (1 + (2 * np.pi * f) ** 2) ** -2, 99),
    "oscillator": (
        Oscillator(omega=2, zeta=0.1, s0=1.6 / np.pi),
        lambda f: 1 / ((4 - (2 * np.pi * f) ** 2) ** 2 + (0.8 * np.pi * f) ** 2),
        200,
    ),
}


@pytest.mark.parametrize("name", SPECTRA)
def test_spectrum_and_upcrossing_rate(name):
    process, density, top = SPECTRA[name]
    f = np.linspace(1e-6, top, 400_001)
    variances = density(f) / density(f).sum()
    edges = np.interp([0.02, 0.25, 0.5, 0.75, 0.98], np.cumsum(variances), f)
    shares = []
    for t, x in paths(process, 5000, 24):
        hz, power = signal.periodogram(x, 1 / t[1], window="hann", detrend=False)
        shares.append(np.diff(np.interp(edges, hz + hz[1] / 2, np.cumsum(power) * hz[1])))
    for share, expected in zip(np.transpose(shares), [0.23, 0.25, 0.25, 0.23], strict=True):
        assert_mean(share, expected, 0.003)
    rates = [np.count_nonzero((x[:-1] < 1) & (x[1:] >= 1)) / 5000 for _, x in paths(process, 5000, 24, peaks=True)]
    # The briefest crossings leave no peak among the samples.
    assert_mean(rates, math.sqrt(variances @ f**2) * math.exp(-0.5), 0.04 if name == "matern32" else 0.01)


@pytest.mark.parametrize("hz", [0, 0.4])
def test_rough_correlation(hz):
    correlation = {"name": "damped_cosine", "time": 2, "hz": hz} if hz else {"name": "exponential", "time": 2}
    lives = paths(gaussian(correlation=correlation), 500, 60)
    for lag in (0, 10, 100):
        time = lives[0][0][lag]
        expected = math.exp(-time / 2) * math.cos(2 * math.pi * hz * time)
        assert_mean([np.mean(x[lag:] * x[: len(x) - lag]) for _, x in lives], expected)


def test_a_long_life_is_stationary_and_gaussian_and_never_repeats():
    x = np.array([x for _, x in paths(BAND, 6000, 200)])
    for part in np.array_split(x, 40, axis=1):
        assert_mean((part**2).mean(axis=1), 1)
    assert_mean((x > 3).mean(axis=1), stats.norm.sf(3))
    correlation = signal.correlate(x[0], x[0])[len(x[0]) - 1 :] / len(x[0])
    assert np.abs(correlation[500:]).max() < 0.08
    assert abs(np.mean(x[0::2] * x[1::2])) < 0.005


def test_a_short_life_keeps_the_variance_of_slow_frequencies():
    x = np.array([x for _, x in paths(SPECTRA["kaimal"][0], 3, 4000)])
    assert_mean(x[:, 0] ** 2, 1)
    f = np.linspace(0, 1, 100_001)
    assert_mean(x[:, 0] * x[:, -1], np.average(np.cos(6 * np.pi * f), weights=SPECTRA["kaimal"][1](f)))


def test_oscillator_from_rest_builds_up():
    omega, zeta = 3.0, 0.05
    lives = paths(Oscillator(omega=omega, zeta=zeta, s0=2, start="rest"), 8, 3000)
    t, x, damped = lives[0][0], np.array([x for _, x in lives]), omega * math.sqrt(1 - zeta**2)
    for k in (1, 10, len(t) - 1):
        s = np.linspace(0, t[k], 5001)
        assert_mean(
            x[:, k] ** 2, 4 * np.pi * np.trapezoid((np.exp(-zeta * omega * s) * np.sin(damped * s) / damped) ** 2, s)
        )


def test_a_random_period_sets_each_life_s_frequency():
    sea = GaussianProcess(spectrum=Spectrum(name="jonswap", hs=4, tp="T"))
    lives = paths(sea, 40_000, 12, variables={"T": mcsim.Empirical([8, 16])})
    f = np.linspace(1e-3, 1.25, 100_000)
    rate = math.sqrt(np.average(f**2, weights=jonswap(f)))
    ratios = np.array([np.count_nonzero(np.diff(x > 0)) / 80_000 / rate for _, x in lives])
    assert set(np.round(ratios, 1)) == {0.5, 1.0}


@pytest.mark.parametrize(("span", "mean", "variance"), [(24, 6.048, 227.40), (40, 16.8, 1052.8)])
def test_traffic_moments(span, mean, variance):
    lives = paths(Traffic(rate=0.02, weight=MAEDA, span=span), 200_000, 60)
    instants = np.linspace(0, 200_000, 5000)
    moments = np.array([np.interp(instants, t, x) for t, x in lives])
    assert_mean(moments.mean(axis=1), mean)
    assert_mean(((moments - mean) ** 2).mean(axis=1), variance)


def test_traffic_keeps_its_spacing_and_rate_and_is_flowing_at_the_start():
    box = {"x": [0, 25], "y": [1, 1]}
    lives = paths(Traffic(rate=0.16, speed=2, spacing=10, weight=1, influence=box), 500, 2000)
    assert max(x.max() for _, x in lives) == 3
    assert min(np.diff(t[1:][np.diff(x) > 0]).min() for t, x in lives) >= 5 - 1e-9
    for end in (0, -1):
        assert_mean([x[end] for _, x in lives], 0.16 * 12.5)


def test_many_overlapping_pulses_add_up():
    lives = paths(Pulses(rate=40, intensity=Normal(1, 1), duration=mcsim.Exponential(mean=2)), 50, 300)
    for end in (0, -1):
        assert_mean([x[end] for _, x in lives], 80)
        assert_mean([(x[end] - 80) ** 2 for _, x in lives], 160)


def test_instantaneous_pulses_take_no_time():
    ((t, x),) = paths(Pulses(rate=3, intensity=mcsim.Uniform(low=1, high=2)), 1000)
    assert np.trapezoid(x, t) == 0 and abs(np.count_nonzero(x) - 3000) < 4 * math.sqrt(3000)


def test_a_record_is_reproduced_and_repeats():
    values = np.random.default_rng(1).normal(size=1500)
    ((t, x),) = paths(Record(values=values, step=0.1, repeat=True), 400, peaks=True)
    assert np.allclose(np.interp(0.1 * np.arange(4000), t, x), np.resize(values, 4000), atol=1e-9)


def test_peaks_are_lifted_to_their_true_height():
    ((_, x),) = paths(Renewal(rate=0, intensity=0), 1000, expression="sin(2.7 * t)", peaks=True)
    tops = x[1:-1][(x[1:-1] > x[:-2]) & (x[1:-1] > x[2:])]
    assert len(tops) == 430 and np.abs(tops - 1).max() < 1e-4


def test_lifted_peaks_give_the_mean_travel_of_a_gaussian_path():
    second_moment = (0.5**3 - 0.1**3) / 1.2
    travel = [np.abs(np.diff(x)).sum() / 6000 for _, x in paths(BAND, 6000, 400, peaks=True)]
    assert_mean(travel, math.sqrt(8 * math.pi * second_moment), 0.001)


@pytest.mark.parametrize("seed", range(8))
def test_any_mixture_runs_in_order_from_start_to_end(seed):
    rng = np.random.default_rng(seed)
    pool = [
        Blocks(interval=rng.uniform(0.05, 9), intensity=Normal(1, 1), flip=0.3),
        Renewal(rate=rng.uniform(0.1, 9), intensity=Normal(1, 1)),
        Pulses(rate=rng.uniform(0.1, 9), intensity=Normal(1, 1)),
        Pulses(rate=rng.uniform(0.1, 9), intensity=Normal(1, 1), duration=0.7),
        Traffic(rate=rng.uniform(0.1, 2), weight=Normal(1, 1), span=4),
        BAND,
        Oscillator(omega=3, zeta=0.3, s0=1),
        gaussian(correlation={"name": "exponential", "time": 5}),
    ]
    processes = {f"X{k}": pool[k] for k in rng.choice(len(pool), 3, replace=False)}
    history, stream = History(" + ".join(processes), processes, Joint({}), 300, name="y"), Stream(seed)
    t, x = history.path(history.walker(stream), history.lives(stream.normal(0, 1))[0])
    raw = np.hstack(list(history.chunks(history.walker(Stream(seed)), history.lives(stream.normal(0, 1))[0], raw=True)))
    assert t[0] == 0 and t[-1] == 300 and (np.diff(t) >= 0).all() and np.isfinite(x).all()
    assert np.array_equal(raw[0], t) and np.allclose(raw[1], raw[2:].sum(axis=0))
