"""S-N lines from fatigue tests, with run-outs censored."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtri

from mcsim.arrays import refuse_masked
from mcsim.data.likelihood import Peak
from mcsim.data.samples import as_sample, with_readings
from mcsim.errors import ModelError, at_most, brief, fraction, positive
from mcsim.files.reading import Reading, origin
from mcsim.results.findings import plain

MAX_TESTS = 100_000
_SAME_LEVEL = 1e-3  # Stresses within about 0.2 % of each other are one level.


@dataclass(frozen=True, eq=False)
class SNFit:
    """The line log10 N = log10_k - m log10 S, about which log10 N is normal with the std `std_log10_n`."""

    parameters: dict[str, float]
    std_errors: dict[str, float]
    m_ci: tuple[float, float]
    confidence: float
    log_likelihood: float
    warnings: tuple[str, ...]
    stresses: np.ndarray = field(repr=False)
    cycles: np.ndarray = field(repr=False)
    runouts: np.ndarray = field(repr=False)
    data_read: tuple[Reading, ...] = ()

    _shown_as = "sn"

    @property
    def m(self) -> float:
        return self.parameters["m"]

    @property
    def log10_k(self) -> float:
        return self.parameters["log10_k"]

    @property
    def std_log10_n(self) -> float:
        return self.parameters["std_log10_n"]

    def life(self, stress: Any, survival: float = 0.5) -> Any:
        """The cycles that this share of specimens outlasts at `stress`, taking the fitted line as true."""
        shift = self.std_log10_n * ndtri(fraction("survival", survival))
        return 10 ** (self.log10_k - self.m * np.log10(stress) - shift)

    def model_line(self, name: str = "K") -> str:
        """The variable that carries the scatter and the curve that uses it, for a model file."""
        mu, sigma = math.log(10) * self.log10_k, math.log(10) * self.std_log10_n
        return (
            f'{name} = {{ dist = "lognormal", mu = {mu:.9g}, sigma = {sigma:.6g} }}  # under [variables]\n'
            f'curve = {{ m = {self.m:.9g}, k = "{name}" }}  # under [fatigue], if the stresses are ranges'
        )

    def to_dict(self) -> dict[str, Any]:
        """The result without its data, ready for strict JSON."""
        names = ("parameters", "std_errors", "m_ci", "confidence", "log_likelihood", "warnings")
        counts = {"dist": "sn", "n": len(self.cycles), "runouts": self.runouts.sum()}
        extras = {"model_line": self.model_line(), "data_read": self.data_read}
        return plain(counts | {name: getattr(self, name) for name in names} | extras)

    def _heading(self) -> str:
        return f"S-N line N = k S^-m from {len(self.cycles)} tests, {self.runouts.sum()} of them run-outs"

    def __str__(self) -> str:
        lines = [self._heading()]
        lines += [
            f"  {name:<12}{value:<10.5g} +- {self.std_errors[name]:.3g}" for name, value in self.parameters.items()
        ]
        lines.append(
            f"  m lies in {self.m_ci[0]:.4g} to {self.m_ci[1]:.4g} ({100 * self.confidence:g} % profile interval)"
        )
        return with_readings(lines, self.data_read)


def fit_sn(stresses: Any, cycles: Any, runouts: Any = None, *, confidence: float = 0.95) -> SNFit:
    """Fit N = k S^-m with lognormal scatter by maximum likelihood.

    `runouts` is a flag for each test that was stopped unbroken, or the number of cycles at which tests were
    stopped. A run-out says only that the life exceeds its cycles. The line is in the measure of stress given;
    fatigue models expect ranges.
    """
    confidence, data_read = fraction("confidence", confidence), origin(stresses, cycles, runouts)
    stresses, cycles = as_sample("stresses", stresses, 3, "an S-N line"), as_sample("cycles", cycles)
    if len(stresses) != len(cycles):
        raise ModelError(f"there are {len(stresses)} stresses but {len(cycles)} counts of cycles")
    at_most(MAX_TESTS, len(cycles), "tests in an S-N fit")
    positive("each stress", stresses.min())
    positive("each count of cycles", cycles.min())
    stopped = _flags(runouts, cycles)
    x, y = np.log10(stresses), np.log10(cycles)
    _check_design(stresses, stopped)
    peak = _peak((x - x.mean()) / x.std(), y - y.mean(), stopped)

    def line(point: np.ndarray) -> np.ndarray:
        m = -point[1] / x.std()
        return np.array([m, y.mean() + point[0] + m * x.mean(), np.exp(point[2])])

    names, values = ("m", "log10_k", "std_log10_n"), line(peak.best)
    if values[0] <= 0:
        raise ModelError(f"life does not fall as stress rises in these tests (m = {values[0]:.3g}): check the columns")
    m_ci = peak.profile_interval(lambda point: float(line(point)[0]), confidence)
    return SNFit(
        parameters=dict(zip(names, values.tolist(), strict=True)),
        std_errors=dict(zip(names, peak.std_errors(line).tolist(), strict=True)),
        m_ci=m_ci,
        confidence=confidence,
        log_likelihood=-float(peak.cost(peak.best)),
        warnings=_warnings(cycles, stopped, m_ci, flagged=runouts is not None),
        stresses=stresses,
        cycles=cycles,
        runouts=stopped,
        data_read=data_read,
    )


def _flags(runouts: Any, cycles: np.ndarray) -> np.ndarray:
    if runouts is None:
        return np.zeros(len(cycles), bool)
    if np.ndim(runouts) == 0:
        return cycles >= positive("the cycles of a run-out", runouts)
    refuse_masked("runouts", runouts)
    flags = np.asarray(runouts)
    if flags.shape != cycles.shape or not set(flags.tolist()) <= {0, 1}:
        raise ModelError(f"runouts must be True or False for each of the {len(cycles)} tests, not {brief(runouts)}")
    return flags.astype(bool)


def _check_design(stresses: np.ndarray, stopped: np.ndarray) -> None:
    if np.ptp(np.log10(stresses)) < _SAME_LEVEL:
        raise ModelError(f"all tests are at one stress level ({stresses[0]:g}): a slope needs two or more")
    if np.sum(~stopped) < 3:
        raise ModelError(f"too few failures: a line and its scatter need at least 3, not {np.sum(~stopped)}")
    if np.ptp(np.log10(stresses[~stopped])) < _SAME_LEVEL:
        raise ModelError(f"all failures are at one stress level ({stresses[~stopped][0]:g}): a slope needs two or more")


def _peak(x: np.ndarray, y: np.ndarray, stopped: np.ndarray) -> Peak:
    """The maximum over the intercept, the slope and the log of the std."""

    def cost(points: np.ndarray) -> np.ndarray:
        log_std = points[..., [2]]
        z = (y - points[..., [0]] - points[..., [1]] * x) * np.exp(-log_std)
        return np.where(stopped, -log_ndtr(-z), log_std + 0.5 * (z * z + math.log(2 * math.pi))).sum(axis=-1)

    slope = np.mean(x * y)
    peak = Peak.find(cost, np.array([[0, slope, np.log(np.std(y - slope * x) + 1e-3)]]), len(x))
    if peak is None or peak.best[2] < math.log(1e-5):
        raise ModelError("the fit does not converge: the failures lie on one exact line, so they show no scatter")
    return peak


def _warnings(cycles: np.ndarray, stopped: np.ndarray, m_ci: tuple[float, float], flagged: bool) -> tuple[str, ...]:
    found = []
    if not flagged and (repeats := np.sum(cycles == cycles.max())) > 1:
        found.append(
            f"{repeats} tests end at exactly {cycles.max():g} cycles, yet count as failures: are they run-outs?"
        )
    if stopped.any() and np.median(cycles[stopped]) < np.median(cycles[~stopped]):
        found.append("the run-outs lasted less long than the failures: are the flags the right way round?")
    if (failures := np.sum(~stopped)) < 10:
        found.append(f"with only {failures} failures the scatter is underestimated and the errors are rough")
    if m_ci[0] <= 0:
        found.append("the tests do not show that life falls with stress: the interval of m includes 0")
    return tuple(found)
