"""Failures that need a rare history, and details that share one. The answers are sums over Poisson counts."""

import dataclasses
import math

import numpy as np
import pytest
from scipy import special, stats

import mcsim
from mcsim import Blocks, Fatigue, GaussianProcess, LogNormal, Mixture, Normal, Pulses, Renewal, SNCurve
from mcsim.estimators.severe_lives import Component
from mcsim.estimators.severe_lives import LifeMixture as Proposal
from mcsim.models.fatigue import long_lives
from mcsim.models.fatigue.tilts import Tilts
from mcsim.stream import Stream
from support import assert_near

COUNTS = np.arange(400)


def rare(model, **options):
    result = mcsim.simulate(model, **{"method": "conditional", "target_cov": 0.05, "seed": 1, "n_jobs": 1} | options)
    assert result.status == "converged" and not result.warnings
    return result


def storms(stress="P", intensity=1.0, **given):
    """Fifty are to be expected. On a curve of slope 1, a storm of height S does the damage S / k."""
    return Fatigue(stress=stress, processes={"P": Pulses(rate=1, intensity=intensity)}, duration=50, **given)


@pytest.mark.parametrize("route", ["auto", "moments"])
@pytest.mark.parametrize("peak", [{"strength": "900 - 800 * damage", "peak": 300}, {"critical_damage": 0.75}])
def test_many_storms_that_are_high(peak, route):
    model = storms(intensity=mcsim.Exponential(scale=1), curve=SNCurve(1, 160), route=route, **peak)
    assert_near(rare(model, method="auto"), stats.poisson(50).pmf(COUNTS[1:]) @ stats.gamma(COUNTS[1:]).sf(120))


def test_random_peaks_on_a_simulated_life():
    """Two peaks come, at t = 0 and 25."""
    model = storms(curve=SNCurve(1, 200), strength="10 - 8 * damage", peak=Normal(5, 0.7), peaks=2)
    later = stats.poisson(25).pmf(COUNTS) @ special.ndtr((8 * COUNTS / 200 - 5) / 0.7)
    result = rare(model)
    assert_near(result, later + special.ndtr(-5 / 0.7))
    assert result.route == "histories" and result.pf_over_time["pf"][25] == pytest.approx(result.pf)


@pytest.mark.parametrize("split", [False, True])
def test_rare_heavy_storms(split):
    """Ordinary storms alone, and one, two or three heavy ones, all matter."""
    model = storms(intensity=Mixture([1, 30], [1 - 1e-5, 1e-5]), curve=SNCurve(1, 100.5))
    if split:
        processes = {"P": Pulses(rate=1 - 1e-5, intensity=1), "Q": Pulses(rate=1e-5, intensity=30)}
        model = dataclasses.replace(model, stress="P + Q", processes=processes)
    heavy = np.arange(6)
    assert_near(rare(model), stats.poisson(5e-4).pmf(heavy) @ stats.poisson(50 - 5e-4).sf(100 - 30 * heavy))


def test_a_process_that_never_acts():
    processes = {"P": Pulses(rate=1, intensity=1), "Q": Pulses(rate=0, intensity=1)}
    model = Fatigue(stress="P + Q", processes=processes, duration=20, curve=SNCurve(1, 50.5))
    assert_near(rare(model), stats.poisson(20).sf(50))


def test_a_rare_branch_beside_a_rare_history():
    variables = {name: Normal(0, 1) for name in "WXYZ"}
    model = storms(
        stress="where(Z > 4, 1.3, 1) * where(Y < -4.2, 1.4, 1) * P", curve=SNCurve(1, 94.5), variables=variables
    )
    chances = [1, special.ndtr(-4), special.ndtr(-4.2)]
    assert_near(rare(model), chances @ stats.poisson(50).sf(94.5 / np.array([1, 1.3, 1.4])))


def test_an_overload_beside_fatigue():
    model = storms(intensity=mcsim.Exponential(scale=1), curve=SNCurve(1, 115), strength=19)
    fatigue = stats.poisson(50).pmf(COUNTS[1:]) @ stats.gamma(COUNTS[1:]).sf(115)
    assert_near(rare(model), fatigue + 50 * math.exp(-19))


def test_blocks_under_a_time_integral():
    processes = {"L": Blocks(interval=1, intensity=mcsim.Exponential(scale=1))}
    model = Fatigue(stress="L", processes=processes, duration=40, time_integral={"n": 1, "k": 85})
    assert_near(rare(model), stats.gamma(40).sf(85))


def test_vehicles_that_never_meet():
    processes = {"M": mcsim.Traffic(rate=1e-5, weight=mcsim.Weibull(shape=3, scale=1), span=4)}
    model = Fatigue(stress="M", processes=processes, duration=4e6, curve=SNCurve(3, 100))
    assert_near(rare(model), stats.poisson(40).pmf(COUNTS[1:]) @ stats.gamma(COUNTS[1:]).sf(100))


def test_a_short_gaussian_history():
    """Far from zero, the integral of the stress is normal."""
    processes = {"X": GaussianProcess(mean=20, std=1, correlation={"name": "gaussian", "time": 1})}
    spread = math.sqrt(10 * math.sqrt(math.pi) - 1)
    model = Fatigue(stress="X", processes=processes, duration=10, time_integral={"n": 1, "k": 200 + 4 * spread})
    assert_near(rare(model, target_cov=0.1), special.ndtr(-4))


@pytest.mark.parametrize(
    "process",
    [
        Pulses(rate=2, intensity=Normal(1, 1)),
        Pulses(rate="R", intensity=Normal(1, 1), duration=mcsim.Exponential(scale=0.5)),
        Renewal(rate=0.3, intensity=Normal(1, 1)),
        Blocks(interval=0.7, intensity=Normal(1, 1), flip=0.3),
        mcsim.Traffic(rate=0.5, weight=Normal(1, 1), span=3, spacing=1.2),
        GaussianProcess(std=1, spectrum={"hz": [0.1, 0.5], "density": [1, 1]}),
    ],
)
def test_tilted_histories_weigh_as_the_model_s_own(process):
    variables = {"R": LogNormal(1, 0.3)}
    lives = Fatigue(stress="P", processes={"P": process}, duration=4, curve=SNCurve(1, 1e3), variables=variables).lives
    tilts, count = Tilts(lives.history), 10_000
    gaussian = isinstance(process, GaussianProcess)
    parameters = [
        np.array([60.0, 1]) if gaussian else np.append(np.linspace(-2, 2, 80), 0.5 * (tilt.rate_column is not None))
        for tilt in tilts.parts
    ]
    proposal = Proposal.even([Component(np.array([0.3]), 1.1, parameters)], tilts)
    drawn = proposal.draw(lives, Stream(1), count)
    weights = np.exp(proposal.log_weights(lives, drawn))
    assert abs(weights.mean() - 1) < 4 * weights.std() / count**0.5
    own = np.exp(-lives.outcomes(Stream(2).normal(1, count), strict=True, stream=Stream(3)).margin)
    tilted = weights * np.exp(-drawn.outcomes.margin)
    assert abs(tilted.mean() - own.mean()) < 4 * math.hypot(tilted.std(), own.std()) / count**0.5


@pytest.mark.parametrize("evaluations", [100, 1000, 10_000])
def test_a_small_budget_gives_an_interval_that_holds(evaluations):
    model = storms(intensity=Mixture([1, 60], [1 - 1e-7, 1e-7]), curve=SNCurve(1, 100.5))
    result = mcsim.simulate(model, max_evaluations=evaluations, seed=1, n_jobs=1, confidence=0.999)
    assert result.ci[0] <= 5e-6 * stats.poisson(50).sf(40) <= result.ci[1]


def first_of(count, survives):
    """pf among so many details, given the chance that one survives each number of storms."""
    return stats.poisson(50).pmf(COUNTS[1:]) @ -np.expm1(count * np.log(survives))


OWN = {"F": LogNormal(mu=0, sigma=0.05), "K": LogNormal(mu=math.log(130), sigma=0.1), "U": Normal(0, 1)}


@pytest.mark.parametrize(
    ("given", "simulated"),
    [
        ({"stress": "F * P", "curve": SNCurve(1, "K")}, 1),
        # The knee lies below every range.
        ({"stress": "F * P", "curve": SNCurve([1, 3], "K", knees=[1e4])}, 4),
        ({"stress": "F * P", "curve": SNCurve(1, 1e3), "strength": "K - 1e3 * damage", "peak": 0}, 4),
        ({"stress": "min(F * P, 5)", "curve": SNCurve(1, "K")}, 8),
    ],
)
def test_details_that_differ_in_any_variables(given, simulated):
    model = storms(variables=OWN, details=8, independent=["F", "K"], **given)
    assert model.lives.fleet.simulated <= simulated
    assert_near(rare(model), first_of(8, special.ndtr(np.log(130 / COUNTS[1:]) / math.hypot(0.05, 0.1))))


def test_details_whose_variable_harms_either_way():
    model = storms(stress="(1 + abs(U) / 10) * P", curve=SNCurve([1, 3], 100, knees=[1e4]), variables=OWN,
                   details=5, independent=["U"])  # fmt: skip
    survives = special.erf(np.maximum(100 / COUNTS[1:] - 1, 1e-9) * 10 / math.sqrt(2))
    assert_near(rare(model), first_of(5, survives))


def test_details_share_a_gaussian_history():
    processes = {"X": GaussianProcess(std=30, spectrum={"hz": [0.1, 0.5], "density": [1, 1]})}
    one = Fatigue(stress="max(X, U - 1e3)", processes=processes, duration=60, curve=SNCurve(3, 1.5e7), variables=OWN)
    alone, many = (
        mcsim.simulate(model, method="crude", samples=3000, seed=1, n_jobs=1)
        for model in (one, dataclasses.replace(one, details=4, independent=["U"]))
    )
    assert_near(many, alone.pf, alone.std_error)


def test_a_crack_with_a_threshold_under_storms():
    """Only the higher storms pass the threshold, at any depth. About 100 of them are needed."""
    cycles = 2 * (0.001**-0.5 - 0.004**-0.5) / (5.68e-8 * (100 * math.sqrt(math.pi)) ** 3)
    processes = {"P": Pulses(rate=1, intensity=100), "Q": Pulses(rate=1, intensity=30)}
    model = mcsim.CrackGrowth(stress="P + Q", processes=processes, duration=60, initial=0.001, critical=0.004,
                              paris={"c": 5.68e-8, "m": 3, "threshold": 4})  # fmt: skip
    assert_near(rare(model, target_cov=0.07), stats.poisson(60).sf(cycles))


def test_a_million_pulses_with_a_hundred_heavy_ones():
    pulses = {"P": Pulses(rate=1, intensity=Mixture([1, 30], [1 - 1e-4, 1e-4]))}
    result = rare(
        Fatigue(stress="P", processes=pulses, duration=1e6, curve=SNCurve(3, 5.2e6)), method="auto", target_cov=0.005
    )
    assert result.route == "moments"
    assert_near(result, stats.poisson(100).pmf(COUNTS) @ stats.poisson(1e6 - 100).sf(5.2e6 - 27_000 * COUNTS))


def test_heavy_events_that_the_long_history_misses(monkeypatch):
    """A life of 50,000 blocks fails if it meets one of them. The long history hardly ever does."""
    monkeypatch.setattr(long_lives, "PILOT_POINTS", 4e6)
    processes = {"L": Blocks(interval=1, intensity=Mixture([Normal(1, 0.1), 1e6], [1 - 1e-9, 1e-9]))}
    model = Fatigue(stress="L", processes=processes, duration=6e4, time_integral={"n": 1, "k": "K"},
                    variables={"K": LogNormal(2e5, cov=0.2)})  # fmt: skip
    assert model.dimension is None
    result = mcsim.simulate(dataclasses.replace(model, route="moments"), target_cov=0.1, seed=1, n_jobs=1)
    assert result.ci[1] > 6e-5 and result.warnings
