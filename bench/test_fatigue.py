"""Cycle counting beside its peers, and fatigue models beside NumPy and SciPy."""

import numpy as np
import pylife.stress.rainflow as pylife
import pytest
import rainflow
import typhoon
from scipy import fft, signal

import mcsim
from harness import CASES, Work, duration

POINTS = 2_000_000


def count_with_pylife(values):
    recorder = pylife.LoopValueRecorder()
    return recorder, pylife.FourPointDetector(recorder=recorder).process(values)


def envelope(points):
    """Grows, then shrinks: no cycle closes, and every point stays in the residue."""
    steps = np.arange(points)
    return (-1.0) ** steps * (points / 2 - np.abs(steps - points / 2))


def spiral(points):
    """Shrinks, then grows: the cycles close one inside another."""
    return (-1.0) ** np.arange(points) * (1 + np.abs(np.arange(points) - points / 2))


@pytest.mark.parametrize("name", ["white", "low-pass"])
def test_counting(race, name):
    values = np.random.default_rng(1).standard_normal(POINTS)
    if name == "low-pass":
        values = signal.lfilter(*signal.butter(4, 0.4), values)
    single, part = values.astype(np.float32), values[: POINTS // 20].tolist()
    peers = {
        "pyLife": Work(lambda: count_with_pylife(values), POINTS),
        # Bins are typhoon's fast path: it then counts into a small table, where mcsim lists every cycle.
        "typhoon, float32 in bins of 0.1": Work(lambda: typhoon.rainflow(single, bin_size=0.1), POINTS),
        "typhoon, unbinned": Work(lambda: typhoon.rainflow(single[: POINTS // 10]), POINTS // 10),
        "rainflow": Work(lambda: list(rainflow.extract_cycles(part)), len(part)),
    }
    race(f"rainflow, {name} noise", Work(lambda: mcsim.rainflow(values), POINTS), peers, unit="point")


@pytest.mark.parametrize("make", [envelope, spiral])
def test_counting_is_linear(figure, make):
    seconds = []
    for values in (make(POINTS // 2), make(5 * POINTS)):
        work = Work(lambda values=values: mcsim.rainflow(values), len(values))
        seconds.append(min(work.seconds_per_unit() for _ in range(3)))
    figure(f"rainflow, {make.__name__}: {duration(seconds[0])} a point at 1e6, {duration(seconds[1])} at 1e7")


def fft_and_pylife(lives, points, batch=64):
    """The damages of `random_history`. Each life is one period, which favours this baseline."""
    generator, hz = np.random.default_rng(1), fft.rfftfreq(points, 600 / points)
    band = np.flatnonzero((hz >= 0.1) & (hz < 0.5))
    coefficients, damages = np.zeros((batch, len(hz)), dtype=complex), []
    for _ in range(lives // batch):
        normals = generator.standard_normal((batch, 2 * len(band))).view(complex)
        coefficients[:, band] = normals * (30 * points / 2 / len(band) ** 0.5)
        for path in fft.irfft(coefficients, points):
            recorder, detector = count_with_pylife(path)
            closed, residue = np.abs(recorder.values_from - recorder.values_to), np.abs(np.diff(detector.residuals))
            damages.append(closed @ closed**2 + residue @ residue**2 / 2)
    return np.array(damages)


def test_random_history(race):
    model, lives = mcsim.load(CASES / "fatigue/random_history.toml"), 20_000
    # Sampled peaks are low: the damage is 5 % short at 2,048 points a life and 0.3 % at 8,192; mcsim's is 0.03 %.
    baselines = {
        f"scipy.fft of {points:,} points and pyLife": Work(lambda points=points: fft_and_pylife(1024, points), 1024)
        for points in (8192, 2048)
    }
    ours = Work(lambda: mcsim.simulate(model, method="crude", samples=lives, seed=1, n_jobs=1), lives)
    race("random_history", ours, baselines, unit="life")


def test_constant_range(race):
    model, samples = mcsim.load(CASES / "fatigue/constant_range.toml"), 20_000_000

    def chunked_numpy(chunk=1 << 14):
        generator = np.random.default_rng(1)
        return sum(
            np.count_nonzero(
                generator.lognormal(29.79, 0.5385, chunk) * generator.lognormal(-0.043, 0.2936, chunk) <= 1e12
            )
            for _ in range(128)
        )

    ours = Work(lambda: mcsim.simulate(model, method="crude", samples=samples, seed=1, n_jobs=1), samples)
    race("constant_range", ours, {"chunked NumPy, pf only": Work(chunked_numpy, 128 << 14)})


def test_cost_does_not_grow_with_the_life(figure):
    sea = {"X": mcsim.GaussianProcess(std=6, spectrum={"hz": [0.1, 0.5], "density": [1, 1]})}
    curve = mcsim.SNCurve(standard="DNV-RP-C203", category="D", scatter=0.2)
    for seconds in (3e6, 3e8):
        model = mcsim.Fatigue(stress="X", processes=sea, duration=seconds, curve=curve)
        work = Work(lambda model=model: mcsim.simulate(model, method="crude", samples=2e6, seed=1, n_jobs=1), 2e6)
        figure(f"a life of {seconds / 3:.0e} cycles: {duration(min(work.seconds_per_unit() for _ in range(3)))}")
