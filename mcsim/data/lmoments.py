"""Fits by L-moments, which few or heavy-tailed extremes upset less than they do the likelihood."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import gamma

Array = np.ndarray
_LOG2 = np.log(2)


def sample_lmoments(ordered: Array, counts: Array) -> tuple[Array, Array, Array]:
    """The unbiased mean, L-scale and L-skewness of each sorted sample along the last axis, given its values' counts."""
    size = counts.sum()
    mean = np.average(ordered, axis=-1, weights=counts)
    deviations = (ordered - mean[..., None]) * counts
    # Over the ranks r that equal values take, r has the mean `rank`, and the variance (count^2 - 1) / 12.
    rank = np.cumsum(counts) - (counts + 1) / 2
    first = deviations @ (rank / (size - 1)) / size
    second = deviations @ ((rank * (rank - 1) + (counts**2 - 1) / 12) / ((size - 1) * (size - 2))) / size
    return mean, 2 * first, 3 * (second - first) / first


def _gev(mean: Array, spread: Array, skewness: Array) -> tuple[Array, ...]:
    """Solves skewness = 2 (3^shape - 1) / (2^shape - 1) - 3 by bisection."""
    low, high = np.full_like(mean, -20.0), np.ones_like(mean)
    for _ in range(55):
        shape = (low + high) / 2
        below = 2 * np.expm1(shape * np.log(3)) / np.expm1(shape * _LOG2) - 3 < skewness
        low, high = np.where(below, shape, low), np.where(below, high, shape)
    shape = np.where(np.abs(shape) < 1e-8, 1e-8, shape)
    scale = spread * shape / (np.expm1(shape * _LOG2) * gamma(1 - shape))
    return mean - scale * (gamma(1 - shape) - 1) / shape, scale, shape


def _weibull(mean: Array, spread: Array, skewness: Array) -> tuple[Array, ...]:
    shape = -_LOG2 / np.log1p(-spread / mean)
    return shape, mean / gamma(1 + 1 / shape)


def _frechet(mean: Array, spread: Array, skewness: Array) -> tuple[Array, ...]:
    shape = _LOG2 / np.log1p(spread / mean)
    return shape, mean / gamma(1 - 1 / shape)


# Each gives a family's fitted parameters from the L-moments of the data less any held loc.
FROM_LMOMENTS: dict[str, Callable[[Array, Array, Array], tuple[Array, ...]]] = {
    "gev": _gev,
    "gumbel": lambda mean, spread, _: (mean - np.euler_gamma * spread / _LOG2, spread / _LOG2),
    "gumbel_min": lambda mean, spread, _: (mean + np.euler_gamma * spread / _LOG2, spread / _LOG2),
    "gpd": lambda mean, spread, _: (mean * (mean / spread - 1), 2 - mean / spread),
    "exponential": lambda mean, spread, _: (mean,),
    "weibull": _weibull,
    "frechet": _frechet,
}
