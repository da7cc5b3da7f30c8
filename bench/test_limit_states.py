"""Crude sampling of limit states, through the public interface."""

import os
import subprocess
import sys
import time

import numpy as np
import openturns as ot
import pytest

import mcsim
from harness import CASES, Work
from peers import openturns_event
from support import reference

R_MINUS_S = "limit_states/r_minus_s"
BASELINE_SAMPLES = 1 << 22


def ours(model, samples, n_jobs=1):
    return Work(lambda: mcsim.simulate(model, method="crude", samples=samples, seed=1, n_jobs=n_jobs), samples)


def at_best_size(case, estimate, samples, sizes):
    """The baseline at its fastest block size, once it has shown that it solves the same problem."""
    pf, error = reference(case)
    assert abs(estimate(sizes[-1], samples) - pf) < 5 * np.sqrt(pf / samples + error**2)
    candidates = [Work(lambda size=size: estimate(size, samples), samples) for size in sizes]
    return min(candidates, key=lambda work: min(work.seconds_per_unit() for _ in range(2)))


def numpy_chunks(case, margins):
    def estimate(size, samples):
        generator = np.random.Generator(np.random.SFC64(1))  # NumPy's fastest
        return sum(np.count_nonzero(margins(generator, size) <= 0) for _ in range(samples // size)) / samples

    return at_best_size(case, estimate, BASELINE_SAMPLES, [1 << 11, 1 << 13, 1 << 15])


def openturns(case, samples):
    event = openturns_event(case)

    def estimate(size, samples):
        algorithm = ot.ProbabilitySimulationAlgorithm(event, ot.MonteCarloExperiment())
        algorithm.setBlockSize(size)
        algorithm.setMaximumOuterSampling(samples // size)
        algorithm.setMaximumCoefficientOfVariation(0)
        algorithm.run()
        return algorithm.getResult().getProbabilityEstimate()

    return at_best_size(case, estimate, samples, [1 << 8, 1 << 10, 1 << 12, 1 << 14, 1 << 16])


@pytest.mark.parametrize("form", ["text", "lambda"])
def test_r_minus_s(race, form):
    variables = mcsim.load(CASES / f"{R_MINUS_S}.toml").variables
    model = mcsim.LimitState("R - S" if form == "text" else lambda R, S: R - S, variables)
    baselines = {
        "NumPy": numpy_chunks(R_MINUS_S, lambda g, n: (4 + g.standard_normal(n)) - (2 + g.standard_normal(n))),
        "OpenTURNS": openturns(R_MINUS_S, 1 << 21),
    }
    race(f"r_minus_s from {form}", ours(model, 10**8), baselines, rounds=20)


def test_rp8(race):
    model = mcsim.load(CASES / "rare/rp8.toml")
    mu, sigma = np.array([[law.parameters[key] for law in model.variables.values()] for key in ("mu", "sigma")])
    coefficients = np.array([1.0, 2, 2, 1, -5, -5])

    def margins(generator, n):
        return coefficients @ np.exp(mu[:, None] + sigma[:, None] * generator.standard_normal((6, n)))

    baselines = {"NumPy": numpy_chunks("rare/rp8", margins), "OpenTURNS": openturns("rare/rp8", 1 << 19)}
    race("rp8", ours(model, 3 * 10**7), baselines)


@pytest.mark.parametrize("name", ["portal_correlated", "cladding_metal"])
def test_other_laws(race, name):
    case = f"limit_states/{name}"
    race(name, ours(mcsim.load(CASES / f"{case}.toml"), 10**7), {"OpenTURNS": openturns(case, 1 << 18)})


def test_two_workers(race):
    model = mcsim.load(CASES / f"{R_MINUS_S}.toml")
    race("r_minus_s on two workers", ours(model, 10**9, n_jobs=2), {"one worker": ours(model, 10**9)}, rounds=3)


def run_command(samples, **env):
    """Seconds and peak megabytes of `mcsim run`."""
    report = "print(next(line.split()[1] for line in open('/proc/self/status') if 'VmHWM' in line))"
    code = f"from mcsim.cli.main import script; script(); {report}"
    argv = ["run", CASES / f"{R_MINUS_S}.toml", "--method", "crude", "--samples", samples]
    start = time.perf_counter()
    out = subprocess.check_output([sys.executable, "-c", code, *argv], env=os.environ | env, stderr=subprocess.DEVNULL)
    return time.perf_counter() - start, int(out.split()[-1]) / 1024


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_start_up_and_memory(figure, tmp_path):
    cold = run_command("1e5", NUMBA_CACHE_DIR=str(tmp_path))[0]
    warm = min(run_command("1e5")[0] for _ in range(5))
    figure(f"a small `mcsim run`: {warm:.2f} s, and {cold:.1f} s with an empty kernel cache")
    figure(f"peak memory: {run_command('1e7')[1]:.0f} MB for 1e7 samples, {run_command('1e10')[1]:.0f} MB for 1e10")
