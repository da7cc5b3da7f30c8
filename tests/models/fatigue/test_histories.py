"""Damage under histories: records, simulated lives and long lives."""

import dataclasses
import math
import pickle

import numpy as np
import pytest
from scipy import special, stats
from scipy.signal import resample

import mcsim
from mcsim import Fatigue, GaussianProcess, LogNormal, Normal, Record, SNCurve
from mcsim.models.fatigue import long_lives
from mcsim.processes import History
from mcsim.stream import Stream
from mcsim.variables.joint import Joint
from mcsim_kernels.fatigue.damage import SPACE, fill_path
from support import CASES, DATA, assert_near, reference

BAND = {"hz": [0.1, 0.5], "density": [1, 1]}
WAVES = {"X": GaussianProcess(std=30, spectrum=BAND)}
SIGNAL = np.random.default_rng(2).normal(20, 25, 5000)
EUROCODE = SNCurve(standard="EN 1993-1-9", category=71)
B = {"B": LogNormal(mu=0, sigma=0.2)}


@pytest.fixture(autouse=True)
def short_pilot(monkeypatch):
    monkeypatch.setattr(long_lives, "PILOT_POINTS", 6e6)


def run(model, samples=10_000, method="crude"):
    return mcsim.simulate(model, method=method, samples=samples, seed=1, n_jobs=1)


def margin(model, *u):
    return model.margins(np.array([*u, *[0.0] * (model.dimension - len(u))])[:, None])[0]


def outcomes(model, count):
    return model.lives.outcomes(np.zeros((model.lives.fleet.dimension, count)), strict=True, stream=Stream(1))


def dirlik_cubes():
    """The sum of S^3 in unit time for WAVES, by Dirlik's closed form."""
    m0, m1, m2, m4 = ((0.5 ** (k + 1) - 0.1 ** (k + 1)) / (k + 1) for k in (0, 1, 2, 4))
    gamma, x = m2 / math.sqrt(m0 * m4), m1 / m0 * math.sqrt(m2 / m4)
    d1 = 2 * (x - gamma**2) / (1 + gamma**2)
    r = (gamma - x - d1**2) / (1 - gamma - d1 + d1**2)
    d2 = (1 - gamma - d1 + d1**2) / (1 - r)
    q = 1.25 * (gamma - (1 - d1 - d2) - d2 * r) / d1
    return math.sqrt(m4 / m2) * 60**3 * (6 * d1 * q**3 + 2**1.5 * math.gamma(2.5) * (d2 * abs(r) ** 3 + 1 - d1 - d2))


def test_random_history():
    result = run(mcsim.load(CASES / "fatigue/random_history.toml"), 60_000)
    assert_near(result, *reference("fatigue/random_history"))
    narrow = 600 * math.sqrt(0.124 / 1.2) * (2 * math.sqrt(2) * 30) ** 3 * math.gamma(2.5) / (2.1e8 / 1.01**0.5)
    assert result.spectral_damage["narrow_band"] == pytest.approx(narrow, rel=1e-5)
    assert result.spectral_damage["dirlik"] == pytest.approx(dirlik_cubes() * 600 / (2.1e8 / 1.01**0.5), rel=1e-5)
    assert result.bounds[0].lower == pytest.approx(special.ndtr(math.log(narrow) / math.log(1.01) ** 0.5), rel=1e-3)


@pytest.mark.skipif(not DATA.exists(), reason="needs the public data files")
def test_turbine_record():
    result = run(mcsim.load(DATA.parent / "cases/fatigue/turbine_record.toml"), 1e6)
    assert_near(result, 0.0021646)
    assert result.bounds[0].lower == pytest.approx(0.0021646, rel=1e-4)


@pytest.mark.parametrize(
    ("repeats", "options", "tolerance"), [(1, {}, 1e-9), (2, {}, 1e-9), (7, {}, 1e-9), (1, {"goodman": 400}, 1e-3)]
)
def test_a_repeated_record_is_the_record_laid_end_to_end(repeats, options, tolerance):
    processes = {"M": Record(values=SIGNAL)}
    model = Fatigue(
        stress="10 - B * M * -2", processes=processes, repeats=repeats, curve=EUROCODE, variables=B, **options
    )
    for u in (-3, 0, 2):
        cycles = mcsim.rainflow(10 + 2 * math.exp(0.2 * u) * np.tile(SIGNAL, repeats))
        assert -margin(model, u) == pytest.approx(math.log(cycles.damage(EUROCODE, **options)), abs=tolerance)


def test_a_record_for_a_duration():
    processes = {"M": Record(values=SIGNAL, step=0.1)}
    ends = {1500: [*np.tile(SIGNAL, 3), SIGNAL[0]], 100.05: [*SIGNAL[:1001], SIGNAL[1000:1002].mean()]}
    for duration, signal in ends.items():
        model = Fatigue(stress="M", processes=processes, duration=duration, curve=EUROCODE)
        assert -margin(model) == pytest.approx(math.log(mcsim.rainflow(signal).damage(EUROCODE)))


def test_records_whose_mixture_is_random_are_counted_again():
    first, second = SIGNAL[:300], SIGNAL[300:600]
    processes = {"M": Record(values=first), "N": Record(values=second)}
    model = Fatigue(stress="B * M + N", processes=processes, repeats=1e5, curve=EUROCODE, variables=B)
    for u in (-1, 2):
        damage = 1e5 * mcsim.rainflow(math.exp(0.2 * u) * first + second, "repeat").damage(EUROCODE)
        assert -margin(model, u) == pytest.approx(math.log(damage), abs=1e-4)
    assert run(model, 100).route == "recounted"


@pytest.mark.parametrize("options", [{}, {"goodman": 400}, {"gerber": 300}])
@pytest.mark.parametrize("envelope", [False, True])
def test_the_kernel_counts_as_rainflow_does(options, envelope):
    signal = (-1.0) ** np.arange(5000) * np.linspace(60, 10, 5000) if envelope else SIGNAL
    processes = {"M": Record(values=signal, step=1)}
    model = Fatigue(stress="M", processes=processes, repeats=1, curve=EUROCODE, route="histories", **options)
    assert math.exp(-outcomes(model, 1).margin[0]) == pytest.approx(mcsim.rainflow(signal).damage(EUROCODE, **options))
    for end in (3, 511, 3000):
        limit = mcsim.rainflow(signal[: end + 1]).damage(EUROCODE, **options) * (1 - 1e-9)
        time = 4999 * math.exp(outcomes(dataclasses.replace(model, critical_damage=limit), 1).log_life[0])
        damages = [mcsim.rainflow(signal[: k + 1]).damage(EUROCODE, **options) for k in (int(time), int(time) + 1)]
        assert damages[0] <= limit <= damages[1]


def test_eimer_rate_for_a_gaussian_load():
    model = Fatigue(stress="X", processes=WAVES, duration=600, eimer={"b": 1e-6})
    damages = np.exp(-outcomes(model, 2000).margin)
    expected = 600e-6 * math.sqrt(2 / math.pi) * 30 * 2 * math.pi * math.sqrt(0.124 / 1.2)
    assert damages.mean() == pytest.approx(expected, rel=4 * damages.std() / damages.mean() / 2000**0.5 + 1e-3)


def test_overload_and_damage_interact():
    """Against a plain loop over pulses: each adds b |d load| on its way up and again on its way down."""
    pulses = mcsim.Pulses(rate=1, intensity=mcsim.Exponential(scale=10))
    model = Fatigue(stress="P", processes={"P": pulses}, duration=30, eimer={"b": 5e-4}, strength="90 * (1 - damage)")
    generator = np.random.default_rng(3)
    loads = generator.exponential(10, (50_000, 70)) * (np.arange(70) < generator.poisson(30, (50_000, 1)))
    pf = np.any(loads >= 90 * (1 - 5e-4 * (2 * loads.cumsum(axis=1) - loads)), axis=1).mean()
    assert_near(run(model, 50_000), pf, math.sqrt(pf / 50_000))


def test_a_simulated_life_may_fail_on_its_first_loading():
    blocks = {"L": mcsim.Blocks(interval=1, intensity=Normal(1, 0.1))}
    result = run(Fatigue(stress="L", processes=blocks, duration=3, eimer={"b": 1e-9}, strength=1.1), 40_000)
    assert_near(result, 1 - (1 - 0.158655) ** 3)
    assert result.first_loading["pf"] == pytest.approx(0.158655, abs=0.008)


@pytest.mark.parametrize(("intensity", "rate"), [(0.1, 1.822886), (0.3, 32.85633)])
def test_glass(intensity, rate):
    processes = {"U": GaussianProcess(std=1, spectrum=BAND)}
    model = Fatigue(stress=f"1 + {intensity} * U", processes=processes, duration=600, time_integral={"n": 12, "k": 6e8})
    damages = np.exp(-outcomes(model, 3000).margin) * 1e6
    assert abs(damages.mean() - rate) < 4 * damages.std() / 3000**0.5
    long = dataclasses.replace(model, duration=6e10)
    assert abs(-margin(long) - math.log(100 * rate)) < 4 * long.lives.error


@pytest.mark.parametrize("route", ["auto", "histories"])
def test_time_integral_of_a_record(route):
    processes = {"P": Record(values=[0, 2, -2, 0], step=1)}
    model = Fatigue(stress="P", processes=processes, duration=40, time_integral={"n": 3, "k": 100}, route=route)
    assert math.exp(-outcomes(model, 1).margin[0]) == pytest.approx(10 * (2 + 1) / 100, rel=1e-4)


TRAFFIC = {"X": mcsim.Traffic(rate=0.02, weight=LogNormal(5, 2), span=24)}


@pytest.mark.parametrize(("processes", "duration"), [(WAVES, 3000), (TRAFFIC, 1e5)])
def test_a_long_life_has_the_mean_and_scatter_of_whole_histories(processes, duration):
    whole = Fatigue(stress="X", processes=processes, duration=duration, curve=EUROCODE)
    damages, long = np.exp(-outcomes(whole, 1000).margin), dataclasses.replace(whole, route="moments")
    result = run(long, 10)
    assert (run(whole, 10).route, result.route) == ("histories", "moments")
    cov = damages.std() / damages.mean()
    assert result.damage == pytest.approx(damages.mean(), rel=4 * math.hypot(cov / 1000**0.5, long.lives.error))
    assert result.damage_sum_cov == pytest.approx(cov, rel=0.2)


def test_a_long_life_follows_random_height_and_period():
    variables = {"H": LogNormal(mu=1, sigma=0.2), "T": LogNormal(mu=2, sigma=0.1)}
    sea = {"X": GaussianProcess(spectrum={"name": "jonswap", "hs": "H", "tp": "T"})}
    model = Fatigue(stress="10 * X", processes=sea, duration=1e9, curve=SNCurve(3, 2e12), variables=variables)
    assert model.cost < 100
    assert margin(model, 1, 2) - margin(model) == pytest.approx(-3 * 0.2 + 2 * 0.1, abs=1e-5)
    result = run(model, 100_000)
    assert 0.8 < result.damage / result.spectral_damage["narrow_band"] < 1
    assert_near(result, special.ndtr(math.log(result.damage) / math.hypot(0.6, 0.1)))
    assert result.damage_rate_error["pf"] > result.damage_rate_error["damage"] > 0


def test_a_rare_failure_of_simulated_lives():
    """One block of load does the damage |L|^3 / 2, so the answer is a quadrature."""
    pulses = {"L": mcsim.Blocks(interval=1, intensity="where(t > 0.5, 1, 0)")}
    factor = {"Y": mcsim.Blocks(interval=5, intensity=LogNormal(mu=0, sigma=0.1))}
    variables = {"K": LogNormal(mu=3.5, sigma=0.5)} | B
    model = Fatigue(
        stress="B * L * Y", processes=pulses | factor, duration=2, curve=SNCurve(3, "K"), variables=variables
    )
    result = mcsim.simulate(model, target_cov=0.03, seed=1, n_jobs=1)
    assert result.method == "conditional" and result.pf < 1e-6
    assert_near(result, special.ndtr(-(3.5 + math.log(2)) / math.hypot(0.5, 0.6, 0.3)))
    assert result.pf_over_time["pf"][24:26] == pytest.approx([0, result.pf])


def test_a_crack_under_pulses():
    pulses = {"P": mcsim.Pulses(rate=1, intensity=100)}
    model = mcsim.CrackGrowth(stress="P", processes=pulses, duration=170, initial=0.15, critical=20, geometry=1.12,
                              paris={"c": 5.86e-9, "m": 2.88})  # fmt: skip
    assert_near(run(model, 20_000), stats.poisson(170).sf(190))
    # Fracture after 92.36 cycles of a straight law: the next peak is that of pulse 93.
    model = mcsim.CrackGrowth(stress="P", processes=pulses, duration=80, initial=0.001, critical=0.1, toughness=30,
                              paris={"c": 1e-7, "m": 3})  # fmt: skip
    assert_near(run(model, 20_000), stats.poisson(80).sf(92))


def test_details_share_one_history():
    pulses = {"P": mcsim.Pulses(rate=1, intensity=1)}
    model = Fatigue(stress="P", processes=pulses, duration=20, curve=SNCurve(3, 100, scatter=0.2), details=50)
    counts = np.arange(1, 80)
    pf = stats.poisson(20).pmf(counts) @ (1 - special.ndtr(np.log10(100 / counts) / 0.2) ** 50)
    result = run(model, 40_000)
    assert_near(result, pf)
    assert result == run(pickle.loads(pickle.dumps(model)), 40_000)


ROUGH = {"X": GaussianProcess(std=1, correlation={"name": "exponential", "time": 1})}
SLOW = WAVES | {"Y": mcsim.Blocks(interval=3e7, intensity=Normal(1, 0.3))}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"stress": "Z"}, "unknown"),
        ({"stress": "B"}, "uses no process"),
        ({"stress": "sqrt(X)"}, "is NaN"),
        ({"duration": None}, "give duration"),
        ({"cycles": 10}, "cycles has no use"),
        ({"route": "fast"}, "known: auto"),
        ({"route": ""}, "known: auto"),
        ({"duration": 1e9, "stress": "X * t"}, "not stationary"),
        ({"duration": 1e9, "stress": "max(X, B)"}, "only the offset and the factor random"),
        ({"duration": 1e9, "stress": "X * Y", "processes": SLOW}, "Y changes too slowly"),
        ({"duration": 1e12, "processes": {"X": mcsim.Pulses(rate=1, intensity="B")}}, "parameters of X are random"),
        ({"processes": ROUGH, "curve": SNCurve(2, 1)}, "endless damage"),
        ({"processes": {"X": Record(values=[1, 2])}}, "no times"),
        ({"processes": {"X": mcsim.Pulses(rate="B", intensity=1)}, "details": 2, "independent": ["B"]}, "times of X"),
    ],
)
def test_bad_models(change, message):
    given = {"stress": "X", "processes": WAVES, "duration": 100, "curve": EUROCODE, "variables": B}
    with pytest.raises(mcsim.ModelError, match=message):
        run(Fatigue(**given | change), 10)


def test_peaks_between_samples_keep_their_damage():
    """Against the same samples, interpolated to 32 times as many by a Fourier transform."""
    history = History("X", WAVES, Joint({}), 6000, name="stress")
    life, sharp = history.lives(np.zeros((0, 1)))[0], np.zeros((2, 20_000))
    size = fill_path(history.walker(Stream(1)), life, True, np.zeros(SPACE), sharp)
    fine = resample(history.path(history.walker(Stream(1), peaks=False), life)[1], 32 * size)
    loads = [mcsim.rainflow(path).equivalent_range(3, 1) for path in (sharp[1, 99 : size - 99], fine[3168:-3199])]
    assert loads[0] == pytest.approx(loads[1], rel=1e-4)


@pytest.mark.parametrize("method", ["form", "importance"])
def test_methods_of_fixed_dimension_take_the_moments_of_a_life_with_a_peak(method):
    model = mcsim.load(CASES / "traps/few_storms.toml")
    result = mcsim.simulate(model, method=method, seed=1, n_jobs=1)
    assert result.pf == pytest.approx(reference("traps/few_storms")[0], rel=0.25 if method == "form" else 0.045)
