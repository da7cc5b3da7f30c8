"""Mixtures of laws."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcsim.arrays import Floats
from mcsim.errors import ModelError, at_most, located
from mcsim.expressions.graph import (
    Expr,
    apply,
    as_expr,
    clip,
    evaluate,
    inputs_of,
    maximum,
    minimum,
    substitute,
    symbol,
    where,
)
from mcsim.expressions.quantity import Quantity, Scope, required, to_graph
from mcsim.expressions.tables import PolynomialTable
from mcsim.heartbeat import heartbeat
from mcsim.pacing import paced
from mcsim.variables.distribution import Distribution
from mcsim.variables.empirical import Empirical
from mcsim.variables.law import Law, normal_cdf, normal_from_tails, quantile_table
from mcsim.variables.scipy_law import as_distribution
from mcsim_kernels.tape import TABLE_REACH

MAX_COMPONENTS, MAX_ATOMS = 1000, 500_000
_HALVINGS, _HALVINGS_OF_LOGARITHM = 66, 12
_TINY, _SLIVER = 1e-300, 1e-12
_U = "u of the mixture"

_Parts = list[tuple[Expr, Law]]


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
        at_most(MAX_COMPONENTS, len(self.components), "components in a mixture", "Empirical takes many point masses")
        laws = [
            Empirical(np.array([each])) if isinstance(each, int | float | np.number) else as_distribution(each)
            for each in self.components
        ]
        object.__setattr__(self, "components", tuple(laws))
        object.__setattr__(self, "weights", tuple(self.weights))
        super().__post_init__()

    def parent_law(self, scope: Scope) -> Law:
        laws = []
        for position, component in enumerate(paced(self.components), 1):
            with located(f"component {position}"):
                laws.append(component.law(scope))
        weights = [to_graph("weights", weight, scope) for weight in self.weights]
        weights = [required(weight, weight >= 0, "a weight must be zero or more") for weight in weights]
        total = sum(weights, as_expr(0))
        total = required(total, abs(total - 1) < 1e-3, "the weights must sum to 1")
        parts = [(weight / total, law) for weight, law in zip(weights, laws, strict=True)]
        atoms = np.unique(np.concatenate([law.atoms for law in laws]))
        at_most(MAX_ATOMS, len(atoms), "distinct values in a mixture", "round them, or fit a law to them")
        masses: _Parts = []
        others: _Parts = []
        for component, (weight, law) in zip(self.components, parts, strict=True):
            (masses if isinstance(component, Empirical) and len(law.atoms) == 1 else others).append((weight, law))

        def to_normal(x: Expr) -> Expr:
            return normal_from_tails(_tail(parts, x, as_expr(1)), _tail(parts, x, as_expr(-1)))

        @functools.cache
        def quantile() -> Callable[[Expr], Expr]:
            heartbeat("tabulating a mixture")
            graph = _quantile(parts, symbol(_U))
            if inputs_of(graph) <= {_U}:
                ends = [law.from_normal(as_expr(u)).value for law in laws for u in (-TABLE_REACH, TABLE_REACH)]
                return _table(graph, np.union1d(atoms, np.extract(np.isfinite(ends), ends)), to_normal).at
            if len(others) == 1:
                return lambda u: _quantile_with_masses(others[0], masses, u)
            return lambda u: substitute(graph, {_U: u})

        return Law(lambda u: quantile()(u), to_normal, discrete=any(law.discrete for law in laws), atoms=atoms)


def _tail(parts: _Parts, x: Expr, side: Expr) -> Expr:
    """P(X <= x) for side 1, P(X > x) for side -1."""
    return sum((weight * normal_cdf(side * law.to_normal(x)) for weight, law in parts), as_expr(0))


def _quantile(parts: _Parts, u: Expr) -> Expr:
    """By bisection between the components' own quantiles, which bracket it.

    The first halvings are of the logarithm, so that it ends on the very float, whatever the components' scales.
    """
    quantiles = [law.from_normal(u) for _, law in parts]
    low, high = minimum(*quantiles), maximum(*quantiles)
    side = where(u < 0, 1.0, -1.0)
    target = normal_cdf(side * u)

    def reached(x: Expr) -> Expr:
        return side * (_tail(parts, x, side) - target) >= 0

    high = where(reached(low), low, high)
    for step in paced(range(_HALVINGS)):
        if step == 0:
            middle = clip(0.0, low, high)
        elif step <= _HALVINGS_OF_LOGARITHM:
            size = apply("sqrt", maximum(abs(low), _TINY)) * apply("sqrt", maximum(abs(high), _TINY))
            middle = clip(where(low < 0, -size, size), low, high)
        else:
            middle = (low + high) / 2
        beyond = reached(middle)
        low, high = where(beyond, low, middle), where(beyond, middle, high)
    return high


def _quantile_with_masses(part: tuple[Expr, Law], masses: _Parts, u: Expr) -> Expr:
    """For one law F of weight w among point masses a: the least over j of max(a_j, F^-1((Phi(u) - W_j) / w)).

    W_j is the weight of the masses up to a_j, and the first a_j is minus infinity.
    """
    (weight, law), candidates = part, []
    for mass in (-np.inf, *(each.atoms[0] for _, each in masses)):
        below = normal_cdf(u) - sum((share for share, each in masses if each.atoms[0] <= mass), as_expr(0))
        above = normal_cdf(-u) - sum((share for share, each in masses if each.atoms[0] > mass), as_expr(0))
        own = maximum(law.from_normal(normal_from_tails(below / weight, above / weight)), mass)
        candidates.append(where(below <= 0, mass, where(above <= 0, np.inf, own)))
    return minimum(*candidates)


def _table(graph: Expr, atoms: Floats, to_normal: Callable[[Expr], Expr]) -> PolynomialTable:
    """The quantile `graph` of `_U` as a table, whose pieces end where u enters or leaves an atom.

    The ends of the components count as atoms without probability, since the quantile can jump or turn there.
    """
    bottoms, tops = (evaluate(to_normal(symbol("x")), {"x": x}) for x in (np.nextafter(atoms, -np.inf), atoms))

    def quantile(u: Floats) -> Floats:
        passed = np.searchsorted(tops, u, side="right")
        x, between = np.append(atoms, np.nan)[passed], u < np.append(bottoms, np.inf)[passed]
        if between.any():
            x[between] = evaluate(graph, {_U: u[between]})
        return x

    jumps = np.union1d(bottoms, tops)
    return quantile_table(quantile, stepped=True, breaks=np.concatenate([jumps - _SLIVER, jumps + _SLIVER]))
