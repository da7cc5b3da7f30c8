"""Stopping, workers and the result."""

import dataclasses
import json
import math
import os
import signal
import threading
import time
import tracemalloc

import joblib
import pytest
from scipy import special

import mcsim
from mcsim import LimitState, ModelError, Normal
from support import CASES

MODEL = LimitState("2 - u", {"u": Normal(0, 1)})
PF = special.ndtr(-2)


def crude(model=MODEL, **options):
    return mcsim.simulate(model, **{"method": "crude", "seed": 1} | options)


@pytest.mark.parametrize("goal", [{"samples": 20_000_001}, {"target_cov": 0.001}])
def test_workers_change_nothing(goal):
    model = mcsim.load(CASES / "limit_states/floor_two_of_four.toml")
    assert crude(model, n_jobs=1, **goal) == crude(model, n_jobs=2, **goal) == crude(model, n_jobs=5, **goal)


def test_processes_change_nothing():
    model = LimitState(lambda u: 2 - math.fsum([u]), {"u": Normal(0, 1)})
    alone = crude(model, samples=30_000)
    assert alone == crude(model, samples=30_000, n_jobs=2)
    with joblib.parallel_config("loky", n_jobs=2):
        configured = crude(samples=10**6)
    assert configured == crude(samples=10**6)


def test_drawn_seed_repeats_the_run():
    first = crude(samples=10**5, seed=None)
    assert first == crude(samples=10**5, seed=first.seed)
    assert first.seed != crude(samples=10, seed=None).seed


def test_stops():
    assert (crude(samples=1e5).samples, crude(samples=1e5).status) == (100_000, "converged")
    assert 0.007 < crude().cov <= 0.01
    assert 0.0018 < crude(target_cov=0.002).cov <= 0.002
    short = crude(samples=1000, target_cov=0.001)
    assert (short.samples, short.status) == (1000, "max_samples") and "short of the target" in short.warnings[0]
    assert crude(samples=10**6, max_evaluations=5000).status == "max_evaluations"
    assert crude(samples=10**15, max_seconds=0.05).status == "max_seconds"


def test_slow_function_is_not_buried():
    def slow(u):
        time.sleep(0.01)
        return 1 - math.fsum([u])

    assert crude(LimitState(slow, {"u": Normal(0, 1)}), max_seconds=0.3).samples <= 48


def test_intervals_cover_with_the_stopping_rule():
    model = LimitState("3.7 - u", {"u": Normal(0, 1)})
    runs = [crude(model, target_cov=0.1, seed=seed, n_jobs=1) for seed in range(400)]
    covered = sum(run.ci[0] <= special.ndtr(-3.7) <= run.ci[1] for run in runs)
    assert covered > 380 - 4 * math.sqrt(400 * 0.95 * 0.05)


def test_certain_failure():
    result = crude(LimitState("u - 100", {"u": Normal(0, 1)}))
    assert (result.pf, result.ci[1], result.status) == (1, 1, "converged") and result.ci[0] < 1
    assert json.loads(result.to_json())["beta"] is None


def test_no_failures_gives_an_upper_limit():
    result = crude(LimitState("1 + u**2", {"u": Normal(0, 1)}), samples=1000)
    assert result.status == "no_failures" and result.ci == pytest.approx((0, 0.003682), abs=1e-6)
    assert "below 3.682e-03" in str(result) and "+-" not in str(result)
    assert json.loads(result.to_json())["cov"] is None


def test_open_ended_run_gives_up_on_a_safe_model(monkeypatch):
    monkeypatch.setattr("mcsim.runner.loop._PATIENCE", 1e7)
    assert crude(LimitState("1", {}), target_cov=0.01).status == "no_failures"


def test_result():
    result = crude(samples=10**6, confidence=0.9, interval="wilson")
    assert result.ci == mcsim.binomial_interval(result.failures, 10**6, confidence=0.9, method="wilson")
    assert result.beta_ci[0] < result.beta < result.beta_ci[1]
    assert special.ndtr(-result.beta) == pytest.approx(result.pf)
    assert f"+-{164.485 / math.sqrt(result.failures):.3g} % (Lind)" in str(result)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.pf = 0


def test_memory_does_not_grow_with_samples():
    crude(samples=10**8, n_jobs=2)
    tracemalloc.start()
    crude(samples=3 * 10**8, n_jobs=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e6


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_interrupt_returns_the_estimate_so_far(n_jobs):
    crude(samples=10)
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
    result = crude(samples=10**14, n_jobs=n_jobs)
    assert result.status == "interrupted" and result.failures == crude(samples=result.samples).failures
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_progress_bar(capsys, monkeypatch):
    monkeypatch.setattr("mcsim.runner.progress._QUIET_SECONDS", 0)
    crude(samples=10**7)
    assert capsys.readouterr() == ("", "")
    crude(samples=10**7, progress=True)
    assert "samples, pf 2." in capsys.readouterr().err


@pytest.mark.parametrize(
    "options",
    [
        {"samples": 0},
        {"samples": 1.5},
        {"target_cov": -1},
        {"confidence": 95},
        {"n_jobs": 0},
        {"seed": -1},
        {"method": "x"},
    ],
)
def test_bad_options(options):
    with pytest.raises(ModelError, match=next(iter(options))):
        crude(**options)


def test_every_result_says_what_was_read(tmp_path):
    (tmp_path / "loads.csv").write_text("load\n1.2\n0.7\n1.9\n1.1\n1.4\n0.9\n")
    load = mcsim.Fitted("normal", file=tmp_path / "loads.csv")
    model = LimitState("R - S", {"R": 2.0, "S": load})
    for result in crude(model, samples=1000), mcsim.simulate(model, method="form"), mcsim.sweep(model, "R", [2]):
        (read,) = json.loads(result.to_json())["data_read"]
        assert (read["columns"], read["first_row"], read["last_row"], read["count"]) == (["load"], 2, 7, 6)
        assert "rows 2 to 7" in str(result)
