"""Lind's distribution-free estimate of pf from measured strengths and loads."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betaincinv

from mcsim.data.samples import as_sample, with_readings
from mcsim.errors import choice, fraction
from mcsim.files.reading import Reading, origin
from mcsim.results.findings import plain

_ENOUGH_FAILURES = 10


@dataclass(frozen=True)
class PairsEstimate:
    """The share of pairs of a strength and a load that fail, with its error."""

    pf: float
    std_error: float
    ci: tuple[float, float]
    confidence: float
    method: str
    pairs: int
    failures: int
    warnings: tuple[str, ...]
    data_read: tuple[Reading, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """The result, ready for strict JSON."""
        return plain(self)

    def __str__(self) -> str:
        line = (
            f"pf = {self.pf:.4g}, {100 * self.confidence:g} % interval {self.ci[0]:.4g} to {self.ci[1]:.4g} "
            f"({self.failures} of {self.pairs} pairs fail; {self.method})"
        )
        return with_readings([line], self.data_read)


def pf_from_data(strengths: Any, loads: Any, *, confidence: float = 0.95, method: str = "all-pairs") -> PairsEstimate:
    """P(strength <= load) from independent measurements of each, with no law assumed.

    "all-pairs" sets every strength against every load (the Mann-Whitney statistic). Those pairs are not
    independent trials: the standard error comes from the statistic's unbiased variance, and the interval allows
    for one more measurement that fails with every partner, or with none. "independent-pairs" uses each
    measurement once, in the order given, and has the Clopper-Pearson interval.
    """
    confidence = fraction("confidence", confidence)
    method = choice("method", method, _METHODS)
    data_read = origin(strengths, loads)
    strengths, loads = as_sample("strengths", strengths, 2), as_sample("loads", loads, 2)
    failures, pairs, variance, evidence, notes = _METHODS[method](strengths, loads)
    pf, fewest = failures / pairs, min(len(strengths), len(loads))
    ci = (_limit(pf, variance, fewest, 0, (1 - confidence) / 2), _limit(pf, variance, fewest, 1, (1 + confidence) / 2))
    if evidence < _ENOUGH_FAILURES:
        basis = f"the failures rest on {evidence} measurement(s)" if failures else "no pair fails"
        notes.append(f"too few data: {basis}, so trust only the upper limit {ci[1]:.3g}, not pf or its standard error")
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return PairsEstimate(pf, math.sqrt(variance), ci, confidence, method, pairs, failures, tuple(notes), data_read)


def _all_pairs(strengths: np.ndarray, loads: np.ndarray) -> tuple[int, int, float, int, list[str]]:
    m, n = len(strengths), len(loads)
    by_strength = n - np.searchsorted(np.sort(loads), strengths, side="left")
    by_load = np.searchsorted(np.sort(strengths), loads, side="right")
    failures = int(by_load.sum())
    pf = failures / (m * n)
    # pf^2 less its unbiased estimate from pairs of pairs that share nothing, arranged so that nothing large cancels.
    variance = (m * by_strength.var() + n * by_load.var() - m * n * pf * (1 - pf)) / (m * (m - 1) * n * (n - 1))
    evidence = min(np.count_nonzero(by_strength), np.count_nonzero(by_load))
    return failures, m * n, max(float(variance), 0.0), int(evidence), []


def _independent_pairs(strengths: np.ndarray, loads: np.ndarray) -> tuple[int, int, float, int, list[str]]:
    count, notes = min(len(strengths), len(loads)), []
    if _is_sorted(strengths) or _is_sorted(loads):
        generator = np.random.default_rng(0)
        strengths, loads = generator.permutation(strengths), generator.permutation(loads)
        notes.append("the measurements are sorted, so they were shuffled before pairing")
    failures = int(np.sum(strengths[:count] <= loads[:count]))
    return failures, count, failures * (count - failures) / count**3, failures, notes


def _is_sorted(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool(len(values) > 5 and steps.any() and (np.all(steps >= 0) or np.all(steps <= 0)))


def _limit(pf: float, variance: float, count: int, extreme: int, level: float) -> float:
    """A quantile of the beta law that has the estimate's mean and variance once one `extreme` outcome is added.

    With a binomial variance this is exactly the Clopper-Pearson limit. A tail that the sample has not yet shown
    is why an interval from the variance alone covers too rarely.
    """
    if pf == extreme:
        return float(extreme)
    weight = 1 / (count + 1)
    mean = pf + weight * (extreme - pf)
    scatter = min(count * variance, pf * (1 - pf)) + weight * (extreme - pf) ** 2
    size = mean * (1 - mean) * (count + 2) / ((1 - weight) * scatter) - 1
    return float(betaincinv(mean * size, (1 - mean) * size, level))


_METHODS = {"all-pairs": _all_pairs, "independent-pairs": _independent_pairs}
