"""A sample as values and their counts. Every figure is that of the same values written out in full."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from mcsim.arrays import Floats
from mcsim.data.samples import as_sample
from mcsim.errors import ModelError, at_most
from mcsim.heartbeat import heartbeat

MAX_VALUES, MAX_COUNT = 10_000_000, 1e12
_MOST_EXACT = 10_000  # A longer sum is taken by quadrature.
_GROUPS = 1500  # In each half of the sample.
_BLOCK = 100_000


class Counted:
    """`values`, each of which was observed once, or as often as `weights` says. `size` is their total number."""

    def __init__(self, values: Any, weights: Any = None) -> None:
        self.values = as_sample("values", values, 0)
        at_most(
            MAX_VALUES, len(self.values), "values in a fit", "count them in classes, and give the counts as weights"
        )
        self.weights: Floats | None = None
        self.size = len(self.values)
        if weights is not None:
            counts = _checked_counts(weights, len(self.values))
            self.values, self.weights, self.size = self.values[counts > 0], counts[counts > 0], int(counts.sum())

    @cached_property
    def ordered(self) -> tuple[Floats, Floats]:
        """The values in rising order, and their counts."""
        heartbeat()
        if self.weights is None:
            return np.sort(self.values), np.broadcast_to(1.0, len(self.values))
        order = np.argsort(self.values)
        return self.values[order], self.weights[order]

    def at_ranks(self, ranks: np.ndarray) -> Floats:
        """The values of these ranks from 0."""
        values, counts = self.ordered
        return values[ranks if self.weights is None else np.searchsorted(np.cumsum(counts), ranks, side="right")]

    @cached_property
    def thinned(self) -> Floats:
        """A sample of the same shape and range, without weights and of bounded length."""
        if self.weights is None and self.size <= _MOST_EXACT:
            return self.values
        return self.at_ranks(np.linspace(0, self.size - 1, min(self.size, _MOST_EXACT)).round().astype(np.int64))

    def moments(self, transform: Callable[[Floats], Floats] = np.asarray) -> tuple[float, float]:
        """The mean and the variance, with the divisor n, of a function of the values."""
        values = transform(self.values)
        mean = np.average(values, weights=self.weights)
        return float(mean), float(np.average((values - mean) ** 2, weights=self.weights))

    def mapped(self, function: Callable[[Floats], Floats]) -> Floats:
        """A costly function of the `ordered` values, a block at a time."""
        values = self.ordered[0]
        results = np.empty(len(values))
        for start in range(0, len(values), _BLOCK):
            heartbeat()
            results[start : start + _BLOCK] = function(values[start : start + _BLOCK])
        return results

    def quadrature(self, transform: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
        """Nodes and weights for sums of a smooth function of y = transform(values); of a short sample, y itself.

        A long one is cut into groups of neighbours, which shrink to single values at both ends. Each is replaced by
        Gauss's two points, which keep its first three moments and lie within it.
        """
        if len(self.values) <= _MOST_EXACT:
            return transform(self.values), np.ones(self.size) if self.weights is None else self.weights
        y, counts = self.mapped(transform), self.ordered[1]
        half = np.geomspace(1, len(y) / 2, _GROUPS).astype(int)
        even = np.linspace(0, len(y), _GROUPS).astype(int)
        # An empty stretch, as between two humps, must not lie within a group.
        across = np.searchsorted(y, np.linspace(y[0], y[-1], _GROUPS))
        edges = np.unique(np.concatenate([half, len(y) - half, even, across]))[1:-1]
        groups = zip(np.split(y, edges), np.split(counts, edges), strict=True)
        nodes, weights = np.concatenate([_two_points(*group) for group in groups], axis=1)
        return nodes, weights


def _two_points(values: Floats, counts: Floats) -> Floats:
    """Rows of nodes and of weights."""
    heartbeat()
    total = counts.sum()
    if values[0] == values[-1]:
        return np.array([values[:1], [total]])
    mean = np.sum(counts * values) / total
    scaled = (values - mean) / (values[-1] - values[0])
    variance = np.sum(counts * scaled**2) / total
    lean = np.sum(counts * scaled**2 * scaled) / total / (2 * variance)
    low, high = lean + np.array([-1, 1]) * np.sqrt(variance + lean**2)
    nodes = np.clip(mean + np.array([low, high]) * (values[-1] - values[0]), values[0], values[-1])
    return np.array([nodes, total * np.array([high, -low]) / (high - low)])


def _checked_counts(weights: Any, length: int) -> Floats:
    counts = as_sample("weights", weights, 0)
    if len(counts) != length:
        raise ModelError(f"there are {len(counts):,} weights for {length:,} values")
    if np.any(counts < 0):
        raise ModelError(f"weights are counts, and cannot be negative as {counts.min():g} is")
    at_most(MAX_COUNT, counts.sum(), "observations in the weights")
    if not np.allclose(counts, counts.round(), rtol=1e-12, atol=1e-9):
        raise ModelError(
            "weights must be whole counts. Shares and percentages do not tell how many values were observed, on "
            "which the errors depend: scale them to sum to that number, and round them"
        )
    return counts.round()
