"""Rare failures within a lifetime."""

import pickle

import numpy as np
import pytest
from scipy import integrate, stats

import mcsim
from mcsim import Exceedance, Normal, Pulses
from mcsim.estimators.auto import own_sampler
from mcsim.estimators.first_passage.learning import learn
from mcsim.models.exceedance.timeline import Timeline
from mcsim.runner.budget import Budget
from mcsim.runner.options import Options
from mcsim.stream import Stream
from models.exceedance.misleading_cases import HARD, SPIKES, dips
from models.exceedance.rare_cases import BAND, CASES, MIXTURES, UNIT, mixture
from support import CASES as REFERENCE
from support import assert_near, reference

QUICK = [
    "weak_first_minute",
    "rare_loss_of_strength",
    "rare_short_fire",
    "an_hour_every_year",
    "brief_weakness_under_blocks",
    "brief_dips_in_a_short_record",
    "fading_effect_of_a_rare_event",
    "rare_bad_batch",
    "rare_kind_of_load",
    "rare_value_between_common_ones",
    "three_faults_together",
    "one_pair_among_five_loads",
    "rare_busy_site",
    "rare_long_life",
    "unlikely_reversal",
    "events_of_different_laws_that_meet",
    "narrow_resonance",
]


def rare(model, **options):
    return mcsim.simulate(
        model, **{"method": "conditional", "samples": 1200, "sensitivities": False, "seed": 1, "n_jobs": 1} | options
    )


@pytest.mark.parametrize("name", ["combined_loads_rare", "oscillator_rare"])
def test_reference_case(name):
    result = rare(mcsim.load(REFERENCE / "lifetime" / f"{name}.toml"), samples=None, target_cov=0.05)
    assert result.method == "conditional" and result.status == "converged" and not result.warnings
    assert_near(result, *reference(f"lifetime/{name}"))
    assert result.pf_over_time["pf"][-1] == pytest.approx(result.pf)


@pytest.mark.parametrize("name", CASES)
def test_against_an_independent_value(name):
    model, pf = CASES[name]()
    result = rare(model)
    assert_near(result, pf)
    assert result.cov < 0.2 and not result.warnings


@pytest.mark.parametrize("name", QUICK)
def test_a_way_to_fail_that_no_gradient_leads_to(name):
    model, pf = HARD[name]()
    result = rare(model, samples=6000)
    assert_near(result, pf)
    assert result.cov < 0.2 and not result.warnings


def test_a_narrow_way_to_fail_keeps_the_interval_wide_until_it_has_been_met():
    model = Exceedance("where(abs(A - B) < 0.003, 1, 6) - W", {"A": UNIT, "B": UNIT}, SPIKES, duration=5)
    pf = (1 - 2 * stats.norm.sf(0.003 / 2**0.5)) * -np.expm1(-5 * stats.norm.sf(1))
    result = rare(model, samples=3000)
    assert result.ci[0] <= pf <= result.ci[1] and result.warnings


def test_a_way_to_fail_that_is_too_narrow_is_reported():
    model = Exceedance("where(abs(A - B) < 1e-7, 1, 6) - W", {"A": UNIT, "B": UNIT}, SPIKES, duration=5)
    result = rare(model)
    assert result.ci[1] > 1e-7 and any("too narrow" in each for each in result.warnings)


def test_more_brief_peaks_of_a_record_than_can_be_aimed_at_are_reported():
    model, pf = dips(100, 1e-6)
    result = rare(model)
    assert result.ci[1] > pf and sum("too low" in each for each in result.warnings) == 1


def test_quantiles_of_failure_times_that_gather_in_a_brief_phase():
    result = rare(Exceedance("where(t < 0.01, 4, 9) - W", {}, SPIKES, duration=50))
    assert result.time_to_failure["quantiles"]["0.5"] == pytest.approx(0.005, rel=0.2)


def test_point_masses_among_a_law_that_uses_t():
    load = mcsim.Mixture(components=[0, Normal("0.1 * t", 1), 2], weights=[0.6, 0.3, 0.1])
    for level, masses in [(-1, 0.7), (1, 0.1), (2, 0.1), (7, 0)]:
        model = Exceedance(
            f"{level} - W + 20 * (t < 9)", {}, {"W": mcsim.Blocks(interval=1, intensity=load)}, duration=10
        )
        result = rare(model, method="crude" if masses else "conditional", samples=5000)
        assert_near(result, masses + 0.3 * stats.norm.sf(level - 0.9))


def test_a_search_that_cannot_list_every_regime_says_so():
    faults = dict.fromkeys((f"A{k}" for k in range(16)), UNIT)
    model = Exceedance(
        "8 - W - 0.5 * (" + " + ".join(f"({each} > 1)" for each in faults) + ")", faults, SPIKES, duration=5
    )
    assert any("could be aimed at" in each for each in rare(model).warnings)


@pytest.mark.parametrize(
    "limit", [{"max_evaluations": 100}, {"max_evaluations": 1000}, {"max_seconds": 1e-3}, {"samples": 20}], ids=str
)
def test_any_budget_gives_an_interval_that_holds(limit):
    model, pf = HARD["rare_loss_of_strength"]()
    intervals = [rare(model, **{"samples": None, "seed": seed} | limit).ci for seed in range(4)]
    assert all(low <= pf <= high for low, high in intervals)


def test_the_course_in_time_has_honest_intervals_where_few_lives_fail():
    result = rare(Exceedance("9 - 0.08 * t - W", {}, SPIKES, duration=50), samples=5000)
    t = np.linspace(0, 50, 5001)
    rate = stats.norm.sf(9 - 0.08 * t)
    curve = integrate.cumulative_trapezoid(rate, t, initial=0)
    for found, true in [(result.pf_over_time, curve[::50]), (result.hazard, np.diff(curve[::200]) / 2)]:
        assert np.all(np.less_equal(true, 1.3 * np.array(found["high"])))
        assert np.mean(np.less_equal(true, found["high"])) >= 0.9
    assert result.pf_over_time["high"][50] < 0.1 * result.pf


def test_a_finer_model_gets_the_same_lives():
    model = Exceedance("R * where(t < 1, 0.9, 1) - X", {"R": Normal(6, 0.3)}, {"X": BAND}, duration=20)
    options = Options(samples=600)
    sampler = own_sampler(model, options, Budget(options))
    twin = sampler.on(model.refined())
    coarse, fine = (each.proposal.draw(Stream(1), 200) for each in (sampler, twin))
    assert twin.proposal.history.fineness == 1 and np.allclose(coarse.weights, fine.weights)


@pytest.mark.parametrize("name", MIXTURES)
def test_against_crude_sampling(name):
    model = mixture(name)
    crude = rare(model, method="crude", samples=min(int(3e7 / model.cost), 100_000))
    assert_near(rare(model, samples=600), crude.pf, crude.std_error)


@pytest.mark.parametrize("name", ["dense traffic", "overlapping pulses", "uncertain oscillator", "two renewals"])
def test_the_weights_of_all_lives_average_one(name):
    options = Options(samples=600)
    history = mixture(name).history
    with np.errstate(all="ignore"):
        proposal = learn(history, Timeline(history), Stream(1), Budget(options), 600).proposal
    weights = proposal.draw(Stream(2), 2000).weights
    assert abs(weights.mean() - 1) < 4 * weights.std() / np.sqrt(len(weights))


def test_intervals_cover():
    model, pf = CASES["occupancy"]()
    intervals = [rare(model, seed=seed, samples=1000).ci for seed in range(20)]
    assert sum(low <= pf <= high for low, high in intervals) >= 16


def test_sensitivity_to_the_strength():
    result = rare(Exceedance("R - W", {"R": Normal(7, 1)}, SPIKES, duration=1), samples=20_000, sensitivities=True)
    # pf is Phi(-7 / sqrt(2)), whose logarithm falls by 3.63 for each unit of the mean.
    (strength,) = (row for row in result.sensitivities if row["name"] == "R")
    assert strength["d_mean"] / result.pf == pytest.approx(-3.63, rel=0.05)


def test_certain_and_impossible_failure():
    assert rare(Exceedance("-1 - X**2", {}, {"X": BAND}, duration=5)).pf == pytest.approx(1, abs=0.05)
    result = rare(Exceedance("1 + W**2", {}, SPIKES, duration=5))
    assert result.pf == 0 < result.ci[1] and any("reached no failure" in each for each in result.warnings)


def test_a_margin_may_be_undefined_only_where_that_cannot_matter():
    assert rare(Exceedance("2 * sqrt(R) - W", {"R": Normal(9, 1)}, SPIKES, duration=5)).pf > 0
    with pytest.raises(mcsim.ModelError, match="NaN at R = -"):
        rare(Exceedance("9 * sqrt(R) - W", {"R": Normal(4, 1)}, SPIKES, duration=5))


def test_pulses_that_cannot_be_aimed_are_reported():
    load = Pulses(rate=1, intensity=UNIT, duration="0.01 + 0.001 * t")
    assert any("could be aimed at" in each for each in rare(Exceedance("3 - W", {}, {"W": load}, duration=5)).warnings)


def test_limits_hold_and_a_seed_repeats_on_any_workers():
    model = mixture("floor", rare=True)
    assert rare(model, max_evaluations=700).evaluations <= 700
    assert rare(model, samples=500) == rare(pickle.loads(pickle.dumps(model)), samples=500, n_jobs=2)
