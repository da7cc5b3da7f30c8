"""Mixtures of laws."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mcsim.errors import ModelError, located
from mcsim.expressions.graph import Expr, as_expr, maximum, minimum, where
from mcsim.expressions.quantity import Quantity, Scope, required, to_graph
from mcsim.expressions.tables import tabulated_graph
from mcsim.variables.distribution import Distribution
from mcsim.variables.empirical import Empirical
from mcsim.variables.law import Law, normal_cdf, normal_from_tails
from mcsim.variables.scipy_law import as_distribution

_HALVINGS = 60


@dataclass(frozen=True, repr=False)
class Mixture(Distribution):
    """Draws from components[i] with probability weights[i]; the weights sum to 1. A number is a point mass."""

    components: Sequence[Any]
    weights: Sequence[Quantity]

    kind = "mixture"

    def __post_init__(self) -> None:
        if not all(hasattr(each, "__len__") and not isinstance(each, str) for each in (self.components, self.weights)):
            raise ModelError("components and weights must be lists")
        if len(self.components) != len(self.weights) or not len(self.components):
            raise ModelError(f"there are {len(self.weights)} weights for {len(self.components)} components")
        laws = [
            Empirical([each]) if isinstance(each, int | float) else as_distribution(each) for each in self.components
        ]
        object.__setattr__(self, "components", tuple(laws))
        object.__setattr__(self, "weights", tuple(self.weights))
        super().__post_init__()

    def parent_law(self, scope: Scope) -> Law:
        laws = []
        for position, component in enumerate(self.components, 1):
            with located(f"component {position}"):
                laws.append(component.law(scope))
        weights = [to_graph("weights", weight, scope) for weight in self.weights]
        weights = [required(weight, weight >= 0, "a weight must be zero or more") for weight in weights]
        total = sum(weights, as_expr(0))
        total = required(total, abs(total - 1) < 1e-3, "the weights must sum to 1")
        parts = [(weight / total, law) for weight, law in zip(weights, laws, strict=True)]
        return Law(
            functools.partial(tabulated_graph, functools.partial(_quantile, parts)),
            lambda x: normal_from_tails(_tail(parts, x, as_expr(1)), _tail(parts, x, as_expr(-1))),
            discrete=any(law.discrete for law in laws),
        )


def _tail(parts: list[tuple[Expr, Law]], x: Expr, side: Expr) -> Expr:
    """P(X <= x) for side 1, P(X > x) for side -1."""
    return sum((weight * normal_cdf(side * law.to_normal(x)) for weight, law in parts), as_expr(0))


def _quantile(parts: list[tuple[Expr, Law]], u: Expr) -> Expr:
    """By bisection between the components' own quantiles, which bracket it."""
    quantiles = [law.from_normal(u) for _, law in parts]
    low, high = minimum(*quantiles), maximum(*quantiles)
    side = where(u < 0, 1.0, -1.0)
    target = normal_cdf(side * u)

    def reached(x: Expr) -> Expr:
        return side * (_tail(parts, x, side) - target) >= 0

    high = where(reached(low), low, high)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        beyond = reached(middle)
        low, high = where(beyond, low, middle), where(beyond, middle, high)
    return high
