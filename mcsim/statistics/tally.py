"""Tallies: what a shard reports. They are sums, so shards merge by addition."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mcsim.arrays import Floats

#: Arrays or numbers by name. A name that is absent counts as zero. Names that start with "max:" merge by maximum.
Tally = dict[str, Any]


class Proportion(NamedTuple):
    """An estimated probability, or an array of them, with standard error and confidence limits."""

    value: Any
    std_error: Any
    low: Any
    high: Any


#: An estimator's rule for turning `weighted_sums` into a probability with its interval.
Rate = Callable[[Floats], Proportion]


def weighted_sums(outcomes: Any, weights: Floats | None = None) -> Floats:
    """[sum of w y, sum of (w y)^2] over the last axis of the outcomes y; without weights, w = 1."""
    terms = np.asarray(outcomes, dtype=float) if weights is None else outcomes * weights
    return np.stack([terms.sum(axis=-1), (terms * terms).sum(axis=-1)])


def counted(counts: Any) -> Floats:
    """The `weighted_sums` of unweighted events that happened `counts` times."""
    return np.array([counts, counts], dtype=float)


def merge(first: Tally, second: Tally) -> Tally:
    merged = dict(first)
    for name, value in second.items():
        if name in merged:
            value = np.maximum(merged[name], value) if name.startswith("max:") else merged[name] + value
        merged[name] = value
    return merged
