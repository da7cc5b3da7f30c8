"""Rare failures: whether the intervals cover, and the time to a true 1 % error beside OpenTURNS.

"True" means measured against the reference over repeated runs, not taken from a method's own error bar.
"""

import functools
import time
from typing import NamedTuple

import numpy as np
import openturns as ot
import pytest

import mcsim
from estimators.generated_systems import system
from estimators.hard_cases import HARD_CASES
from harness import CASES, duration
from peers import openturns_event
from support import reference

RARE = sorted(f"rare/{path.stem}" for path in (CASES / "rare").glob("*.toml"))
SEEDS, HARD_SEEDS, PEER_RUNS = 200, 50, 20
TARGET = 0.01
SYSTEMS = range(1000, 1100)


class Study(NamedTuple):
    coverage: float
    #: Root-mean-square error over pf.
    error: float
    seconds: float


def study(model, pf, seeds, target):
    mcsim.simulate(model, target_cov=0.3, n_jobs=1)
    runs = [mcsim.simulate(model, target_cov=target, seed=seed, n_jobs=1) for seed in seeds]
    covered = np.mean([run.ci[0] <= pf <= run.ci[1] for run in runs])
    return Study(
        covered, np.sqrt(np.mean([(run.pf / pf - 1) ** 2 for run in runs])), np.mean([r.seconds for r in runs])
    )


@functools.cache
def reference_study(case):
    # Each case has seeds of its own, so that the cases' misses are independent.
    first = SEEDS * RARE.index(case)
    return study(mcsim.load(CASES / f"{case}.toml"), reference(case)[0], range(first, first + SEEDS), TARGET)


def test_coverage(figure):
    studies = {case: reference_study(case) for case in RARE}
    for case, each in studies.items():
        figure(f"{case}: {each.coverage:.1%} of {SEEDS} intervals cover; true error {each.error:.2%}")
    overall = np.mean([each.coverage for each in studies.values()])
    figure(f"coverage over rare/: {overall:.1%}")
    assert min(each.coverage for each in studies.values()) >= 0.9 and 0.93 <= overall <= 0.98


def test_coverage_on_hard_cases(figure):
    coverages = []
    for k, (name, make) in enumerate(HARD_CASES.items()):
        each = study(*make(), range(k * HARD_SEEDS, (k + 1) * HARD_SEEDS), 0.05)
        coverages.append(each.coverage)
        figure(
            f"{name}: {each.coverage:.0%} of {HARD_SEEDS} cover; true error {each.error:.1%}; {duration(each.seconds)}"
        )
    figure(f"coverage over the hard cases, at a cov of 0.05: {np.mean(coverages):.1%}")
    assert np.mean(coverages) >= 0.92


@pytest.mark.parametrize("traced", [True, False])
def test_generated_systems(figure, traced):
    """An answer is wrong if it lies four standard errors from the truth. Untraced functions are reported only."""
    covered, modes, errors, unwarned = [], [], [], []
    for seed in SYSTEMS:
        made = system(seed, traced=traced)
        run = mcsim.simulate(made.model, target_cov=0.05, max_seconds=60, seed=seed, n_jobs=1, sensitivities=False)
        covered.append(run.ci[0] <= made.pf <= run.ci[1])
        modes += [mode.interval[0] <= pf <= mode.interval[1] for mode, pf in zip(run.modes, made.modes, strict=True)]
        errors.append((abs(run.pf / made.pf - 1), made.name))
        if abs(run.pf - made.pf) > 4 * run.std_error and not run.warnings:
            unwarned.append(made.name)
    figure(
        f"{len(SYSTEMS)} generated systems, {'as text' if traced else 'untraced'}: {np.mean(covered):.0%} cover, and "
        f"{np.mean(modes):.1%} of {len(modes)} modes; worst error {max(errors)[0]:.0%} ({max(errors)[1]}); "
        f"{len(unwarned)} wrong without a warning {unwarned}"
    )
    assert not traced or (np.mean(covered) >= 0.88 and np.mean(modes) >= 0.92 and not unwarned)


def run_blocks(algorithm, blocks, size):
    algorithm.setBlockSize(size)
    algorithm.setMaximumOuterSampling(blocks)
    algorithm.setMaximumCoefficientOfVariation(0)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate()


def subset(event):
    return run_blocks(ot.SubsetSampling(event), 10, 1000)


def crude(event):
    return run_blocks(ot.ProbabilitySimulationAlgorithm(event, ot.MonteCarloExperiment()), 50, 4096)


def importance_at_design_point(event):
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint(
        event.getAntecedent().getDistribution().getMean() + [0.01] * event.getFunction().getInputDimension()
    )
    form = ot.FORM(solver, event)
    form.run()
    return run_blocks(ot.PostAnalyticalImportanceSampling(form.getResult()), 20, 1000)


def directional(event):
    return run_blocks(ot.DirectionalSampling(event), 1, 2000)


def seconds_to_target(method, event, pf):
    """Time a run x (true error / 1 %)^2; infinite if the method fails, or has a bias that more samples would keep."""
    ot.RandomGenerator.SetSeed(1)
    start = time.perf_counter()
    try:
        errors = np.array([method(event) / pf - 1 for _ in range(PEER_RUNS)])
    except Exception:  # OpenTURNS raises several kinds when a search fails
        return np.inf
    seconds = (time.perf_counter() - start) / PEER_RUNS
    biased = abs(errors.mean()) > max(4 * errors.std(ddof=1) / np.sqrt(PEER_RUNS), TARGET)
    # Subset simulation is the yardstick, so it gets the benefit of the doubt.
    return np.inf if biased and method is not subset else seconds * np.mean(errors**2) / TARGET**2


@pytest.mark.filterwarnings("ignore")
def test_time_to_one_per_cent(figure):
    ratios = []
    for case in RARE:
        event, pf = openturns_event(case), reference(case)[0]
        methods = [subset, importance_at_design_point, directional, *[crude] * (pf > 1e-4)]
        # Timed again before and after OpenTURNS, so that a change in the machine's speed hits both.
        timing = functools.partial(study, mcsim.load(CASES / f"{case}.toml"), pf, range(10), TARGET)
        before = timing().seconds
        theirs = {method.__name__: seconds_to_target(method, event, pf) for method in methods}
        ours = (before + timing().seconds) / 2 * max(reference_study(case).error / TARGET, 1) ** 2
        best = min(theirs, key=theirs.get)
        ratios.append([theirs["subset"] / ours, theirs[best] / ours])
        figure(
            f"{case}: {duration(ours)}; OpenTURNS subset {duration(theirs['subset'])} ({ratios[-1][0]:.3g}x), "
            f"best ({best}) {duration(theirs[best])} ({ratios[-1][1]:.2g}x)"
        )
    general, picked = np.exp(np.log(ratios).mean(axis=0))
    figure(f"time to 1 %, geometric mean: {general:.3g}x OpenTURNS' subset simulation, {picked:.2g}x its best method")
