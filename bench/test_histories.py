"""Lives a second, beside NumPy, SciPy and OpenTURNS on one core."""

import functools
import math
import os
import tracemalloc

import numpy as np
import pytest
from scipy import fft, linalg, signal

import mcsim
from harness import CASES, Work
from mcsim.stream import Stream
from models.exceedance.misleading_cases import HARD
from models.exceedance.rare_cases import CASES as RARE

RNG = np.random.default_rng(1)


def case(name):
    return mcsim.load(CASES / "lifetime" / f"{name}.toml")


def ours(model, lives):
    return Work(lambda: mcsim.simulate(model, method="crude", samples=lives, seed=1, n_jobs=1), lives)


def batched(count_failures, batch, batches, pf):
    """A baseline, which must first show that it solves the same problem."""
    work = Work(lambda: sum(count_failures(batch) for _ in range(batches)), batch * batches)
    assert abs(work.call() - pf * work.units) < 5 * math.sqrt(pf * work.units) + 0.05 * pf * work.units
    return work


def openturns_lives(process, failed, batch, batches, pf):
    import peers  # noqa: F401 - makes OpenTURNS quiet and single-threaded

    def count(size):
        return sum(failed(np.asarray(process.getRealization().getValues())) for _ in range(size))

    return batched(count, batch, batches, pf)


def test_oscillator(race):
    omega, zeta, step, steps = 7.85, 0.02, 0.02, 1500
    transition = linalg.expm(step * np.array([[0, 1], [-(omega**2), -2 * zeta * omega]]))
    gain, poles = transition[0, 1] * math.sqrt(2 * math.pi * step), np.poly(transition)

    def count(size):
        x = signal.lfilter([gain], poles, RNG.standard_normal((size, steps)))
        return np.count_nonzero(np.abs(x).max(axis=1) >= 1.5)

    race("oscillator", ours(case("oscillator"), 100_000), {"lfilter": batched(count, 64, 100, 0.0206)}, unit="life")


def test_gusts(race):
    """Equal accuracy is a bias under 1 % of pf.

    Samples 0.156 s apart with a parabola through each peak reach that, and are the fastest way to; plain samples
    would have to be 0.05 s apart.
    """
    import openturns as ot

    n, period = 4096, 640
    used = slice(round(0.1 * period), round(0.5 * period))
    bands, points = used.stop - used.start, n * 600 // period + 1

    def count(size):
        coefficients = np.zeros((size, n // 2 + 1), complex)
        coefficients[:, used] = RNG.standard_normal((size, 2 * bands)).view(complex) / (2 * math.sqrt(bands))
        x = fft.irfft(coefficients, norm="forward")
        life, at = np.nonzero(x[:, :points] > 3.7)
        left, top, right = x[life, at - 1], x[life, at], x[life, at + 1]
        peak = top + (right - left) ** 2 / (8 * (2 * top - left - right))
        return len(np.unique(life[(top >= left) & (top > right) & (peak >= 4)]))

    grid = ot.RegularGrid(0, 0.05, 12_000)
    hz = ot.RegularGrid(0.0005, 0.001, 10_000)
    density = ot.HermitianMatrixCollection()
    for f in hz.getValues():
        entry = ot.HermitianMatrix(1)
        entry[0, 0] = 1.25 if 0.1 < f < 0.5 else 1e-12
        density.add(entry)
    process = ot.SpectralGaussianProcess(ot.UserDefinedSpectralModel(hz, density), grid)
    baselines = {
        "scipy.fft": batched(count, 32, 200, 0.0624),
        "OpenTURNS": openturns_lives(process, lambda x: x.max() >= 4, 20, 5, 0.0624),
    }
    race("gusts", ours(case("gusts"), 50_000), baselines, unit="life")


def test_combined_loads(race):
    import openturns as ot

    import peers  # noqa: F401

    model = case("combined_loads")
    strength = model.variables["R"].parameters
    first, second = (model.processes[name].intensity.parameters for name in ("Q1", "Q2"))

    def count(size):
        # The logarithm of an exponential draw is three times as fast as Generator.gumbel.
        draws = np.log(RNG.standard_exponential((2, 100, size)))
        load = first["loc"] + second["loc"] - (first["scale"] * draws[0] + second["scale"] * draws[1]).min(axis=0)
        return np.count_nonzero(
            RNG.lognormal(strength["mu"], strength["sigma"], size) - RNG.normal(1, 0.05, size) <= load
        )

    def count_plainly(size):
        load = sum(RNG.gumbel(each["loc"], each["scale"], (100, size)) for each in (first, second)).max(axis=0)
        return np.count_nonzero(
            RNG.lognormal(strength["mu"], strength["sigma"], size) - RNG.normal(1, 0.05, size) <= load
        )

    def count_by_openturns(size):
        load = sum(np.asarray(ot.Gumbel(each["scale"], each["loc"]).getSample(100 * size)) for each in (first, second))
        spare = np.asarray(ot.LogNormal(strength["mu"], strength["sigma"]).getSample(size)) - np.asarray(
            ot.Normal(1, 0.05).getSample(size)
        )
        return np.count_nonzero(spare[:, 0] <= load.reshape(size, 100).max(axis=1))

    baselines = {
        "chunked NumPy": batched(count_plainly, 256, 150, 0.01004),
        "tuned NumPy": batched(count, 256, 300, 0.01004),
        "OpenTURNS": batched(count_by_openturns, 256, 40, 0.01004),
    }
    race("combined_loads", ours(model, 1_000_000), baselines, unit="life")


@pytest.mark.parametrize("name", ["gusts", "oscillator", "storms"])
def test_time_is_linear_and_memory_constant(name, figure):
    model, seconds, peaks = case(name), [], []
    for factor in (1000, 10_000):
        longer = mcsim.Exceedance(model.g, model.variables, model.processes, duration=factor * model.duration)
        lives = max(int(2e7 / 1000 / model.cost), 1)
        work = Work(functools.partial(longer.sample, Stream(1), lives), lives)  # without a run's fixed set-up
        work.call()
        seconds.append(min(work.seconds_per_unit() for _ in range(3)))
        tracemalloc.start()
        work.call()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    figure(f"{name}, ten times as long: {seconds[1] / seconds[0]:.1f}x the time, {peaks[1] / peaks[0]:.2f}x the memory")


@pytest.mark.parametrize(("title", "cases"), [("rare", RARE), ("hard", HARD)], ids=["rare", "hard"])
def test_rare_coverage(title, cases, figure):
    """How often the 95 % interval holds the reference, stopping rule included; and the time to a cov of 0.05."""
    seeds, covered = int(os.environ.get("MCSIM_SEEDS", 20)), []
    for name, build in cases.items():
        model, pf = build()
        results = [
            mcsim.simulate(model, method="conditional", target_cov=0.05, seed=seed, n_jobs=1, sensitivities=False)
            for seed in range(seeds)
        ]
        covered.append(np.mean([result.ci[0] <= pf <= result.ci[1] for result in results]))
        ratio, seconds = np.mean([each.pf for each in results]) / pf, np.median([each.seconds for each in results])
        figure(f"{name}: pf {pf:.1e}, {covered[-1]:.0%} of {seeds} covered, mean {ratio:.3f} of it, {seconds:.2g} s")
    figure(f"{title} histories: {np.mean(covered):.1%} covered")
