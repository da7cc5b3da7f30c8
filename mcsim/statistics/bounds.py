"""Bounds on the probability that at least `fail_count` of several modes fail."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr, owens_t

from mcsim.pacing import paced

_PERFECT = 1 - 1e-15
_ROUNDING = 1e-15


def pair_probabilities(betas: np.ndarray, correlations: np.ndarray, side: int = 0) -> np.ndarray:
    """P(U_i > beta_i and U_j > beta_j) for correlated standard normals; the diagonal holds P(U_i > beta_i).

    Owen's formula is exact. But its rounding error is a fraction of the larger single probability, and can swamp
    a far smaller pair's. With `side` -1 or 1, the result is sure to be too low or too high.
    """
    betas = np.clip(np.asarray(betas, float), -40, 40)
    betas = np.where(np.abs(betas) < 1e-100, 1e-100, betas)  # the formula divides by beta
    first, second, single = betas[:, None], betas[None, :], ndtr(-betas)
    most = np.minimum.outer(single, single)
    least = np.maximum(most - ndtr(np.minimum(first, second)), 0)
    rho = np.clip(correlations, -_PERFECT, _PERFECT)
    independent = np.outer(single, single)  # a pair's probability grows with its correlation (Slepian)
    least, most = np.where(rho >= 0, independent, least), np.where(rho <= 0, independent, most)
    half = (second - rho * first) / (first * np.sqrt((1 - rho) * (1 + rho)))
    for i in paced(range(len(betas))):
        half[i] = single[i] / 2 - owens_t(betas[i], half[i])
    pairs = half + half.T - np.where(first * second < 0, 0.5, 0.0)
    pairs += side * _ROUNDING * (4 + np.maximum(np.minimum(first, second), 0) ** 2) * np.maximum.outer(single, single)
    pairs = np.where(rho >= _PERFECT, most, np.where(rho <= -_PERFECT, least, np.clip(pairs, least, most)))
    np.fill_diagonal(pairs, single)
    return pairs


def simple_bounds(probabilities: np.ndarray, fail_count: int = 1) -> tuple[float, float]:
    """The bounds that hold whatever the dependence: for a series system, the largest probability and the sum."""
    ordered = np.sort(probabilities)[::-1]
    extra = fail_count - 1
    lower = (np.cumsum(ordered)[extra:] - extra * (1 + _ROUNDING)) / np.arange(1, len(ordered) - extra + 1)
    upper = min(ordered[dropped:].sum() / (fail_count - dropped) for dropped in range(fail_count))
    return max(float(lower.max()), 0.0), min(float(upper), 1.0)


def ditlevsen_bounds(pairs: np.ndarray) -> tuple[float, float]:
    """Bounds for a series system, with the modes in order of falling probability.

    lower = sum_i max(0, p_i - sum_{j<i} p_ij) and upper = sum_i (p_i - max_{j<i} p_ij).
    """
    order = np.argsort(-np.diag(pairs), kind="stable")
    single, earlier = np.diag(pairs)[order], np.tril(pairs[np.ix_(order, order)], -1)
    lower = np.maximum(single - earlier.sum(axis=1), 0).sum()
    return float(lower), min(float((single - earlier.max(axis=1)).sum()), 1.0)


def count_bounds(pairs: np.ndarray, fail_count: int) -> tuple[float, float]:
    """Bounds on P(N >= fail_count) from the first two moments of N, the number of modes that fail.

    Each is the mean of a parabola in N that lies below, or above, the step at `fail_count` for every whole N.
    """
    k, n, mean = fail_count, len(pairs), np.trace(pairs)
    ordered_pairs = 2 * np.tril(pairs, -1).sum()

    def parabola(a: int, b: int, side: int = 1) -> float:
        """E[(N - a)(N - b)], rounded to one side, since its terms cancel where some modes are all but certain."""
        terms = np.array([ordered_pairs, (1 - a - b) * mean, a * b])
        return float(terms.sum() + side * _ROUNDING * np.abs(terms).sum())

    lower, upper = simple_bounds(np.diag(pairs), k)
    lowers = [1 - parabola(i, i + 1) / ((i - k + 1) * (i - k + 2)) for i in range(k, n)]
    uppers = [parabola(i, i + 1) / ((k - i) * (k - i - 1)) for i in range(k - 1)]
    lower = max(lower, parabola(0, k - 1, -1) / (n * (n - k + 1)), *lowers)
    upper = min(upper, -parabola(0, k + n, -1) / (k * n), *uppers, pairs.min() if k == n else 1.0)
    return min(lower, float(upper)), float(upper)
