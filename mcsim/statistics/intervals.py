"""Confidence intervals for a probability, and the sample size for a given precision."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from mcsim.errors import ModelError, choice, fraction, positive, whole

INTERVAL_METHODS = ("clopper-pearson", "wilson", "lind")


def normal_quantile(confidence: float) -> float:
    """The z with P(|u| < z) = confidence."""
    return float(-special.ndtri((1 - confidence) / 2))


def reliability_index(pf: float) -> float:
    """beta = -Phi^-1(pf)."""
    return float(-special.ndtri(pf)) + 0.0


def binomial_limits(k: Any, n: float, confidence: float, method: str) -> tuple[Any, Any]:
    """`binomial_interval` for an array of counts, unchecked."""
    k, tail, z = np.asarray(k, dtype=float), (1 - confidence) / 2, normal_quantile(confidence)
    none_seen = -math.expm1(math.log(tail) / n)
    if method == "clopper-pearson":
        low = special.betaincinv(np.maximum(k, 1e-300), n - k + 1, tail)
        high = special.betainccinv(k + 1, np.maximum(n - k, 1e-300), tail)
    elif method == "wilson":
        spread = z * np.sqrt(k * (n - k) / n + z * z / 4)
        low, high = (k + z * z / 2 - spread) / (n + z * z), (k + z * z / 2 + spread) / (n + z * z)
    else:
        low, high = (k - z * np.sqrt(k)) / n, np.where(k > 0, (k + z * np.sqrt(k)) / n, none_seen)
    return np.where(k > 0, np.maximum(low, 0), 0.0), np.where(k < n, np.minimum(high, 1), 1.0)


def binomial_interval(
    failures: int, samples: int, *, confidence: float = 0.95, method: str = "clopper-pearson"
) -> tuple[float, float]:
    """Two-sided limits (low, high) on a probability, from k `failures` in n independent `samples`.

    "clopper-pearson" covers at least as often as it says. "wilson" is narrower and covers about as often.
    "lind" is (k / n)(1 -+ z / sqrt(k)), meant for k > 9; at k = 0, where it has no width, Clopper and
    Pearson's upper limit stands in.
    """
    k, n = whole("failures", failures, least=0), whole("samples", samples)
    if k > n:
        raise ModelError(f"failures ({k}) cannot exceed samples ({n})")
    low, high = binomial_limits(k, n, fraction("confidence", confidence), choice("interval", method, INTERVAL_METHODS))
    return float(low), float(high)


def samples_needed(pf: float, *, rel_width: float = 0.1, confidence: float = 0.95) -> int:
    """Lind's rule, n = (2 z / rel_width)^2 / pf, where `rel_width` is the interval's full width over pf."""
    ratio = 2 * normal_quantile(fraction("confidence", confidence)) / positive("rel_width", rel_width)
    needed = ratio * ratio / (1.0 if pf == 1 else fraction("pf", pf))
    if math.isinf(needed):
        raise ModelError("the number of samples is too large to state")
    return math.ceil(needed)
