"""Laws that take given values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from mcsim.arrays import Floats, refuse_masked
from mcsim.errors import ModelError, brief
from mcsim.expressions.graph import Expr, as_expr, where
from mcsim.expressions.quantity import Scope
from mcsim.expressions.tables import PolynomialTable, SetUpFunction
from mcsim.files.reading import origin, with_origin
from mcsim.variables.distribution import Distribution
from mcsim.variables.law import Law

#: Up to this many atoms, `to_normal` is a chain of comparisons, which a tape can run.
_MOST_COMPILED_ATOMS = 8


def finite_vector(name: str, values: Any) -> Floats:
    """A non-empty list of finite numbers, as an array of its own."""
    refuse_masked(name, values)
    try:
        array = np.array(values)
    except ValueError:
        array = np.empty((0, 0))
    has_truth_value = isinstance(values, list | tuple) and bool in set(map(type, values))
    if array.ndim != 1 or array.size == 0 or array.dtype.kind not in "fiu" or has_truth_value:
        raise ModelError(f"{name} must be a list of numbers, not {brief(values)}")
    if (bad := np.flatnonzero(~np.isfinite(array))).size:
        raise ModelError(f"{name} must be finite, and entry {bad[0] + 1} is {array[bad[0]]}")
    return array.astype(float)


def law_of_atoms(values: Floats, weights: Floats) -> Law:
    """The law that takes each value with a probability in proportion to its weight."""
    values, index = np.unique(values[weights > 0], return_inverse=True)
    shares = np.bincount(index, weights[weights > 0]) / weights.sum()
    below, above = np.cumsum(shares)[:-1], np.cumsum(shares[::-1])[-2::-1]
    jumps = np.where(below < above, 1, -1) * special.ndtri(np.minimum(below, above))
    levels = np.concatenate([[-np.inf], jumps, [np.inf]])
    look_up = SetUpFunction(lambda x: np.where(np.isnan(x), np.nan, levels[np.searchsorted(values, x, side="right")]))

    def to_normal(x: Expr) -> Expr:
        if len(values) > _MOST_COMPILED_ATOMS:
            return look_up.at(x)
        level = as_expr(-np.inf)
        for value, reached in zip(values, levels[1:], strict=True):
            level = where(x >= value, reached, level)
        return level

    return Law(PolynomialTable.of_steps(jumps, values).at, to_normal, discrete=True, atoms=values)


@dataclass(frozen=True, repr=False, eq=False)
class Empirical(Distribution):
    """Draws from `values`, equally or by `weights`. It has no tail: nothing lies beyond the extreme values."""

    values: ArrayLike
    weights: ArrayLike | None = None

    kind = "empirical"

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", with_origin(finite_vector("values", self.values), origin(self.values)))
        if self.weights is not None:
            object.__setattr__(self, "weights", checked_weights(self.weights, np.size(self.values), "values"))
        super().__post_init__()

    def parent_law(self, scope: Scope) -> Law:
        values = np.asarray(self.values)
        return law_of_atoms(values, np.ones(len(values)) if self.weights is None else np.asarray(self.weights))


def checked_weights(weights: Any, count: int, of_what: str) -> Floats:
    array = finite_vector("weights", weights)
    if len(array) != count:
        raise ModelError(f"there are {len(array)} weights for {count} {of_what}")
    if array.min() < 0 or array.sum() == 0:
        raise ModelError("weights must not be negative, nor all zero")
    return array
