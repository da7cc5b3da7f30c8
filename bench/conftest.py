"""Fixtures that time mcsim beside its baselines, and print the ratios when the run ends."""

import os

# One core for the baselines too. This must precede the first import of NumPy.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from collections.abc import Callable, Mapping
from typing import Any

import pytest

from harness import Work, duration

_lines: list[str] = []


@pytest.fixture
def figure() -> Callable[[str], None]:
    """figure(text) adds a line to the closing report."""
    return _lines.append


@pytest.fixture
def race(benchmark: Any) -> Callable[..., dict[str, float]]:
    """race(name, ours, baselines) times all in turns, so that noise hits them alike, and takes the best of each.

    It returns each baseline's time over ours. pytest-benchmark records ours, with the ratios as extra_info.
    """

    def run(
        name: str, ours: Work, baselines: Mapping[str, Work], *, unit: str = "sample", rounds: int = 5
    ) -> dict[str, float]:
        times: dict[str, list[float]] = {label: [] for label in baselines}

        def time_baselines() -> None:
            for label, work in baselines.items():
                times[label].append(work.seconds_per_unit())

        ours.call()
        benchmark.pedantic(ours.call, setup=time_baselines, rounds=rounds)
        own = benchmark.stats.stats.min / ours.units
        ratios = {label: min(each) / own for label, each in times.items()}
        benchmark.extra_info.update(seconds_per_unit=own, unit=unit, ratios=ratios)
        against = [f"{ratio:.3g}x {label} ({duration(ratio * own)})" for label, ratio in ratios.items()]
        _lines.append("; ".join([f"{name}: {duration(own)} a {unit}", *against]))
        return ratios

    return run


def pytest_terminal_summary(terminalreporter: Any) -> None:
    if _lines:
        terminalreporter.section("ratios and figures")
        for line in _lines:
            terminalreporter.line(line)
