"""Builds and briefly runs each kind of input, from its usual size to past its limit, under caps on memory and time.

    python bench/limits.py                  # every case
    python bench/limits.py lognormals modes:2000 --method form

Each size runs in a process of its own. It prints the seconds to build and to run, the longest silence between
heartbeats, and the peak memory; then pf and the status, or the refusal.
"""

from __future__ import annotations

import argparse
import itertools
import math
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import limits_structures
import mcsim
from mcsim.heartbeat import listening
from mcsim.models.base import Model

MIXED = ("Gumbel", "Weibull", "Gamma", "LogNormal")


def laws(n: int, kinds: tuple[str, ...] = ("LogNormal",)) -> dict:
    """Variables of mean 1, each with its own cov."""
    return {f"x{i}": getattr(mcsim, kinds[i % len(kinds)])(mean=1, cov=0.1 + 0.2 * i / n) for i in range(n)}


def sum_margin(n: int, rho: float) -> str:
    """About three standard deviations above the sum of `laws`."""
    groups = [" + ".join(f"x{i}" for i in range(start, min(start + 500, n))) for start in range(0, n, 500)]
    return f"{n + 0.7 * math.sqrt(n + rho * n * (n - 1))} - ({') - ('.join(groups)})"


def independent(n: int) -> mcsim.LimitState:
    return mcsim.LimitState(sum_margin(n, 0), laws(n, MIXED))


def one_rho(n: int, kinds: tuple[str, ...]) -> mcsim.LimitState:
    variables = laws(n, kinds)
    return mcsim.LimitState(sum_margin(n, 0.3), variables, correlations={tuple(variables): 0.3})


def matrix(n: int) -> mcsim.LimitState:
    """Squared-exponential, and so all but singular."""
    variables, x = laws(n), np.linspace(0, 5, n)
    field = mcsim.Correlation(list(variables), matrix=np.exp(-(np.subtract.outer(x, x) ** 2)), kind="spearman")
    return mcsim.LimitState(sum_margin(n, 0.3), variables, correlations=[field])


def pairs(n: int) -> mcsim.LimitState:
    variables = laws(n)
    listed = dict.fromkeys(itertools.combinations(variables, 2), 0.3)
    return mcsim.LimitState(sum_margin(n, 0.3), variables, correlations=listed)


def correlated_file(n: int) -> mcsim.LimitState:
    lines = [f'{name} = {{ dist = "{law.kind}", mean = 1, cov = {law.cov} }}' for name, law in laws(n, MIXED).items()]
    lines += ["[[correlations]]", f"between = {[f'x{i}' for i in range(n)]}", "rho = 0.3"]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.toml")
        path.write_text("\n".join(["[variables]", *lines, "[limit_state]", f'g = "{sum_margin(n, 0.3)}"']))
        return mcsim.load(path)


def modes(n: int) -> mcsim.LimitState:
    variables = {f"x{i}": mcsim.Normal(0, 1) for i in range(n)}
    return mcsim.LimitState({name: f"5 - {name}" for name in variables}, variables)


def half_of_modes(n: int) -> mcsim.LimitState:
    margins = {f"m{i}": f"{2 + 2 * i / n} - x - {i % 7 / 10} * y" for i in range(n)}
    return mcsim.LimitState(margins, {name: mcsim.Normal(0, 1) for name in "xy"}, fail_count=n // 2)


def characters(n: int) -> mcsim.LimitState:
    return mcsim.LimitState(f"3 - max({', '.join(f'x0*{1 - i / n:.5f}' for i in range(n // 12 - 1))})", laws(1))


def traced(n: int) -> mcsim.LimitState:
    def margin(x0):
        total = x0
        for _ in range(n // 2):
            total = (total * x0) / x0
        return 1.3 - total

    return mcsim.LimitState(margin, laws(1))


def mixture(n: int) -> mcsim.LimitState:
    return mcsim.LimitState("4 - x", {"x": mcsim.Mixture([mcsim.Normal(i / n, 1) for i in range(n)], [1 / n] * n)})


def empirical(n: int) -> mcsim.LimitState:
    return mcsim.LimitState("0.99 - x", {"x": mcsim.Empirical(np.linspace(0, 1, n))})


def discrete(n: int) -> mcsim.LimitState:
    from scipy import stats

    return mcsim.LimitState(f"{0.99 * n} - x", {"x": stats.randint(0, n)})


def fit(n: int) -> None:
    mcsim.fit(np.random.default_rng(1).gumbel(10, 1, n), "gev")


#: A function of the size, which returns a model to run or does all the work itself; and the sizes: the usual one,
#: ten times that, large ones, and one past the limit.
CASES: dict[str, tuple[Callable[[int], object], tuple[int, ...]]] = {
    "independent": (independent, (20, 200, 3000, 3001)),
    "lognormals": (lambda n: one_rho(n, ("LogNormal",)), (20, 200, 2000, 2500, 2501)),
    "mixed": (lambda n: one_rho(n, MIXED), (20, 200, 2000)),
    "gammas": (lambda n: one_rho(n, ("Gamma",)), (20, 200, 2000)),
    "normals": (lambda n: one_rho(n, ("Normal",)), (20, 200, 2000)),
    "matrix": (matrix, (12, 120, 2000)),
    "pairs": (pairs, (20, 200, 2000)),
    "correlated_file": (correlated_file, (20, 200, 2000)),
    "modes": (modes, (20, 200, 2000, 2001)),
    "half_of_modes": (half_of_modes, (20, 200, 2000)),
    "characters": (characters, (200, 2000, 200_000, 201_000)),
    "traced": (traced, (100, 1000, 100_000, 900_000, 1_100_000)),
    "mixture": (mixture, (3, 30, 300, 1001)),
    "empirical": (empirical, (1000, 10_000, 5_000_000, 5_000_001)),
    "fit": (fit, (100, 1000, 10_000_000, 10_000_001)),
    "discrete": (discrete, (100, 1000, 2_000_000, 3_000_000)),
    **limits_structures.CASES,
}


def measure(name: str, size: int, method: str, seconds: float) -> str:
    beats = [time.perf_counter()]
    start, built, silence = beats[0], math.nan, 0.0
    try:
        with listening(lambda _: beats.append(time.perf_counter())):
            made = CASES[name][0](size)
        built, silence = time.perf_counter(), np.diff([*beats, time.perf_counter()]).max()
        outcome = "done"
        if isinstance(made, Model) and seconds:
            cov = None if method in ("form", "sorm") else 0.05
            result = mcsim.simulate(made, method=method, target_cov=cov, max_seconds=seconds, seed=1, progress=False)
            outcome = f"pf {result.pf:.3g}, {result.method}, {result.status}"
    except mcsim.ModelError as error:
        built, outcome = time.perf_counter() if math.isnan(built) else built, f"refused: {error}"
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return f"{built - start:8.2f}{silence:8.2f}{time.perf_counter() - built:8.2f}{megabytes:7.0f}  {outcome}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=list(CASES), metavar="CASE[:SIZE]")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--run-seconds", type=float, default=30, help="max_seconds of each run; 0 only builds")
    parser.add_argument("--timeout", type=float, default=120)
    parser.add_argument("--gigabytes", type=float, default=4, help="the cap on each process's address space")
    parser.add_argument("--here", action="store_true", help="run one CASE:SIZE in this process")
    args = parser.parse_args()
    if args.here:
        resource.setrlimit(resource.RLIMIT_AS, (int(args.gigabytes * 2**30),) * 2)
        name, size = args.cases[0].split(":")
        print(measure(name, int(size), args.method, args.run_seconds))
        return
    options = [f"--method={args.method}", f"--run-seconds={args.run_seconds}", f"--gigabytes={args.gigabytes}"]
    print(f"{'Case':18}{'Size':>18}{'Build':>8}{'Silence':>8}{'Run':>8}{'MB':>7}  Outcome")
    for name, _, chosen in (case.partition(":") for case in args.cases):
        for size in [int(chosen)] if chosen else CASES[name][1]:
            command = [sys.executable, __file__, f"{name}:{size}", "--here", *options]
            try:
                done = subprocess.run(command, capture_output=True, text=True, timeout=args.timeout, check=False)
                line = done.stdout.rstrip() or f"  FAILED with code {done.returncode}: {done.stderr[-200:].strip()}"
            except subprocess.TimeoutExpired:
                line = f"  FAILED: no answer in {args.timeout:g} s"
            print(f"{name:18}{size:18,}{line}", flush=True)


if __name__ == "__main__":
    main()
