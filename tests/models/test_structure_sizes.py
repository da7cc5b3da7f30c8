"""Large frames, long lives and long tables: right, stoppable, and refused past their limits."""

import contextlib

import numpy as np
import pytest
from scipy import stats

import mcsim
from mcsim import Load, ModelError, turns
from mcsim.heartbeat import Stopped, listening
from mcsim.mechanics import analysis
from mcsim.stream import Stream
from models.frames.builders import beam, building
from support import assert_near

WAVES = mcsim.GaussianProcess(std=1, spectrum=mcsim.Spectrum(hz=[0.1, 0.5], density=[1, 1]))
STORMS = mcsim.Pulses(rate=1, intensity=mcsim.Exponential(scale=1))
SCALE = {"B": mcsim.LogNormal(mu=0, sigma=0.2)}


@contextlib.contextmanager
def stopped_after(beats):
    def listener(_):
        nonlocal beats
        beats -= 1
        if beats < 0:
            raise Stopped

    with pytest.raises(Stopped), listening(listener):
        yield


def exceedance(duration, level=4.5):
    return mcsim.Exceedance(f"{level} * B - X", SCALE, {"X": WAVES}, duration=duration)


def fatigue(duration, process=WAVES, critical=1.0):
    given = {"stress": "B * X", "processes": {"X": process}, "duration": duration, "route": "histories"}
    return mcsim.Fatigue(variables=SCALE, **given, curve={"m": 3, "k": 10 * duration}, critical_damage=critical)


def moving_load():
    variables = {"P": mcsim.Normal(mean=5, std=1)}
    return beam([1, 1], ["pinned", "roller", "roller"], [Load(along=[0, 1, 2], fy="-P")], variables=variables)


@pytest.mark.parametrize(
    ("make", "method"),
    [
        (lambda: exceedance(500), "crude"),
        (lambda: exceedance(500, 8), "conditional"),
        (lambda: fatigue(500), "crude"),
        (lambda: fatigue(400, STORMS, 1.2), "conditional"),
        (moving_load, "crude"),
    ],
)
def test_pauses_change_no_result(monkeypatch, make, method):
    def run():
        return mcsim.simulate(make(), method=method, samples=100, seed=1, n_jobs=1)

    whole = run()
    monkeypatch.setattr(turns, "_FIRST_WORK", 0)
    monkeypatch.setattr(turns, "_GROWTH", 1)
    paused = run()
    assert whole.pf > 0
    assert (paused.pf, paused.ci, paused.notes) == (whole.pf, whole.ci, whole.notes)


@pytest.mark.parametrize("make", [exceedance, fatigue])
def test_one_long_life_can_be_stopped(monkeypatch, make):
    monkeypatch.setattr(turns, "_GROWTH", 0)
    model = make(1e8)
    with stopped_after(1000):
        model.sample(Stream(0, 0), 1)


def test_a_time_limit_on_a_very_long_life(monkeypatch):
    monkeypatch.setattr("mcsim.runner.budget._GRACE_SECONDS", 0)
    result = mcsim.simulate(exceedance(1e8), max_seconds=0.1, seed=1)
    assert result.status == "max_seconds"
    assert result.ci[1] > 0.9


def test_a_frame_of_a_thousand_members_can_be_stopped():
    frame = building(40, 12, line_loads=True)
    with stopped_after(5):
        frame.sample(Stream(0, 0), 1)


def test_stopped_paths_leave_the_other_details(monkeypatch):
    def stop(*_):
        raise Stopped

    monkeypatch.setattr(mcsim.Exceedance, "sample_paths", stop)
    model = mcsim.Exceedance("3 - X", processes={"X": STORMS}, duration=5, paths=3)
    result = mcsim.simulate(model, samples=1000, seed=1)
    assert result.pf_over_time["pf"][-1] == pytest.approx(result.pf)
    assert any("lacks the sample paths" in warning for warning in result.warnings)


def test_the_route_of_large_frames_gives_the_same_load_factors(monkeypatch):
    plain = [each.sample_load_factors(100) for each in (building(3, 2, line_loads=True), moving_load())]
    monkeypatch.setattr(analysis, "_LARGE", 0)
    large = [each.sample_load_factors(100) for each in (building(3, 2, line_loads=True), moving_load())]
    assert np.array(large) == pytest.approx(np.array(plain), rel=1e-8)


def test_rare_failures_of_a_large_frame(monkeypatch):
    """Each span fails alone, where 16 < w."""
    monkeypatch.setattr(analysis, "_LARGE", 0)
    variables = {f"w{i}": mcsim.Gumbel(loc=4, scale=1) for i in range(12)}
    loads = [Load(member=(i, i + 1), qy=f"-w{i}") for i in range(12)]
    frame = beam([1] * 12, ["fixed", *["roller"] * 11, "fixed"], loads, variables=variables)
    result = mcsim.simulate(frame, target_cov=0.05, seed=1, n_jobs=1)
    assert (result.method, result.status) == ("importance", "converged")
    assert_near(result, 1 - stats.gumbel_r.cdf(12) ** 12)


def endurance(ranges):
    return 1e12 / ranges**3 * (1 + (40 / ranges) ** 2)


def test_a_table_of_twenty_thousand_points():
    ranges = np.geomspace(300, 10, 20_000)
    curve = mcsim.SNCurve(ranges=ranges, cycles=endurance(ranges))
    assert curve.endurance(ranges) == pytest.approx(endurance(ranges), rel=1.1e-5)
    model = mcsim.Fatigue(variables=SCALE, ranges="50 * B", cycles=endurance(80), curve=curve)
    assert_near(mcsim.simulate(model, target_cov=0.05, seed=1, n_jobs=1), stats.norm.sf(np.log(1.6) / 0.2))


def test_a_ragged_table_is_refused_with_advice_that_works():
    ranges = np.geomspace(300, 10, 20_000)
    cycles = endurance(ranges) * (1 + 1e-4 * (-1) ** np.arange(20_000))
    with pytest.raises(ModelError, match=r"limit is 5,000.*every tenth"):
        mcsim.SNCurve(ranges=ranges, cycles=cycles)
    assert mcsim.SNCurve(ranges=ranges[::10], cycles=cycles[::10]).endurance(50) == pytest.approx(endurance(50), 1e-3)


def test_a_long_histogram_with_means():
    ranges, cycles, means = np.random.default_rng(1).uniform(1, 100, (3, 300_000))
    model = mcsim.Fatigue(ranges=ranges, cycles=cycles, mean=means, goodman=400, curve={"m": 3, "k": 1e13})
    damage = cycles @ (ranges / (1 - means / 400)) ** 3 / 1e13
    assert mcsim.simulate(model, samples=10, seed=1).damage == pytest.approx(damage, rel=1e-6)


def many_terms():
    ranges = np.geomspace(300, 10, 400)
    curve = {"ranges": ranges, "cycles": endurance(ranges)}
    return mcsim.Fatigue(variables=SCALE, ranges=[f"B + {i}" for i in range(400)], cycles=[1] * 400, curve=curve)


@pytest.mark.parametrize(
    "make",
    [
        lambda: beam([1] * 1001, ["fixed"], [Load(node=1, fy=1)]),
        lambda: beam([1], ["fixed"], [Load(node=1, fy=1)] * 5001),
        lambda: beam([1] * 100, ["fixed"], [Load(along=range(101), fy=1)]),
        lambda: mcsim.Spectrum(hz=np.arange(5_000_001), density=[1, 1]),
        lambda: mcsim.Exceedance("1 - X0", processes={f"X{i}": STORMS for i in range(201)}, duration=1),
        lambda: mcsim.Fatigue(ranges=["1"] * 200_001, cycles=[1] * 200_001, curve={"m": 3, "k": 1}),
        lambda: exceedance(1e10),
        many_terms,
    ],
)
def test_sizes_past_a_limit_are_refused(make):
    with pytest.raises(ModelError, match="the limit is"):
        make()
