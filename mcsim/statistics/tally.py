"""Tallies: what a shard reports. They are sums, so shards merge by addition."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mcsim.arrays import Flags, Floats
from mcsim.statistics.intervals import normal_quantile

#: Arrays or numbers by name. A name that is absent counts as zero. Names that start with "max:" merge by maximum.
Tally = dict[str, Any]

#: The one entry that is no sum: early failures, a column each, as a weight above the model's `shown_rows`.
FAILED_POINTS = "failed points"
_MOST_POINTS, _MOST_NUMBERS = 8192, 1 << 18
_FEW_FAILURES = 20


class Proportion(NamedTuple):
    """An estimated probability, or an array of them, with standard error and confidence limits."""

    value: Any
    std_error: Any
    low: Any
    high: Any

    def widened(self, relative_error: float, confidence: float) -> Proportion:
        """With a further, independent error in ln p; it adds in squares to the distance to each limit."""
        if not relative_error:
            return self
        reach = normal_quantile(confidence) * relative_error
        with np.errstate(all="ignore"):
            low = self.value * np.exp(-np.hypot(np.log(np.divide(self.value, self.low)), reach))
            high = self.value * np.exp(np.hypot(np.log(np.divide(self.high, self.value)), reach))
        low, high = np.where(self.value > 0, low, 0.0), np.where(self.value > 0, np.minimum(high, 1), self.high)
        return Proportion(self.value, np.hypot(self.std_error, relative_error * self.value), low, high)


#: An estimator's rule for turning `weighted_sums` into a probability with its interval.
Rate = Callable[[Floats], Proportion]


def rate_of_modes(rate: Rate, sums: Floats, series: Floats | None) -> Proportion:
    """The probabilities of ways to fail. `series` is the system's sums, if it fails whenever one of them does.

    A few weighted failures say little of a mode's variance, so its upper limit is at least that for none.
    """
    own = rate(sums)
    is_scarce = sums[0] ** 2 <= _FEW_FAILURES * sums[1]
    high = np.where(is_scarce, np.maximum(own.high, rate(np.zeros(2)).high), own.high)
    return own._replace(high=high if series is None else np.minimum(high, rate(series).high))


def weighted_sums(outcomes: Any, weights: Floats | None = None) -> Floats:
    """[sum of w y, sum of (w y)^2] over the last axis of the outcomes y; without weights, w = 1."""
    terms = np.asarray(outcomes, dtype=float) if weights is None else outcomes * weights
    return np.stack([terms.sum(axis=-1), (terms * terms).sum(axis=-1)])


def binned_sums(positions: Any, size: int, weights: Floats | None = None) -> Floats:
    """The `weighted_sums` of falling into each of `size` bins; a position's whole part is its bin."""
    bins = positions.astype(np.intp, copy=False)
    first = np.bincount(bins, weights, size).astype(float)
    return np.stack([first, first if weights is None else np.bincount(bins, weights * weights, size)])


def counted(counts: Any) -> Floats:
    """The `weighted_sums` of unweighted events that happened `counts` times."""
    return np.array([counts, counts], dtype=float)


def points_to_keep(dimension: int) -> int:
    """How many failures a run keeps, and so the most that one shard should offer."""
    return min(_MOST_POINTS, _MOST_NUMBERS // (dimension + 1))


def kept_points(u: Floats, failed: Flags, weights: Floats | None = None, most: int | None = None) -> Floats:
    """The FAILED_POINTS entry: all failed columns, or evenly spaced ones that are weighted to stand for all."""
    columns = np.flatnonzero(failed)
    stride = max(-(-len(columns) // (most or points_to_keep(len(u)))), 1)
    kept = columns[stride // 2 :: stride]
    return np.vstack([stride * (np.ones(len(kept)) if weights is None else weights[kept]), u[:, kept]])


def merge(first: Tally, second: Tally) -> Tally:
    merged = dict(first)
    for name, value in second.items():
        if name == FAILED_POINTS and name in merged:
            full = merged[name].shape[1] >= points_to_keep(len(value) - 1)
            value = merged[name] if full else np.hstack([merged[name], value])
        elif name in merged:
            value = np.maximum(merged[name], value) if name.startswith("max:") else merged[name] + value
        merged[name] = value
    return merged
