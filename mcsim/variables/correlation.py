"""Correlation by Nataf's model: the variables' own normal numbers are jointly normal."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcsim.arrays import Floats
from mcsim.errors import ModelError, brief, choice, located, unknown
from mcsim.expressions.quantity import Quantity, Scope, to_constant
from mcsim.variables.distribution import NORMAL_GRID, NORMAL_WEIGHTS, moments_on_grid

_HERMITE_TERMS = 128
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Correlation:
    """The correlation `rho` of every pair in `between`.

    `kind` is "pearson" (of the variables), "spearman" (of their ranks) or "normal" (of their normal numbers).
    """

    between: Sequence[str]
    rho: Quantity
    kind: str = "pearson"

    def __post_init__(self) -> None:
        choice("kind of correlation", self.kind, ["pearson", "spearman", "normal"])
        names = self.between
        if not isinstance(names, list | tuple) or len(names) < 2 or not all(isinstance(name, str) for name in names):
            raise ModelError(f"between must list two or more variables, not {brief(names)}")
        if len(set(names)) < len(names):
            raise ModelError(f"between names a variable twice: {brief(names)}")


Correlations = Sequence[Correlation] | Mapping[tuple[str, ...], Quantity]


def as_correlations(given: Any) -> list[Correlation]:
    if isinstance(given, Mapping):
        return [Correlation(between, rho) for between, rho in given.items()]
    if not isinstance(given, list | tuple) or not all(isinstance(each, Correlation) for each in given):
        raise ModelError("correlations must be a list of Correlation, or a dict such as {('R', 'S'): 0.5}")
    return list(given)


class _Marginal:
    """A standardised variable on the quadrature grid, and its Hermite series."""

    def __init__(self, name: str, values: Floats | None) -> None:
        if values is None:
            raise ModelError(f"{name} has random parameters, so its correlation needs kind = 'normal'")
        mean, std = moments_on_grid(values)
        if not 0 < std < np.inf:
            raise ModelError(f"{name} has no finite, positive variance, so its correlation needs kind = 'spearman'")
        self.values = (values - mean) / std
        weighted = self.values * NORMAL_WEIGHTS
        self.series = np.zeros(_HERMITE_TERMS)
        previous, hermite = np.ones_like(NORMAL_GRID), NORMAL_GRID
        for k in range(1, _HERMITE_TERMS):
            self.series[k] = hermite @ weighted
            previous, hermite = hermite, (NORMAL_GRID * hermite - math.sqrt(k) * previous) / math.sqrt(k + 1)


def _normal_correlation(first: _Marginal, second: _Marginal, pearson: float) -> float:
    """Solve Mehler's formula, pearson = sum of a_k b_k r^k, for r."""
    least, most = (float(first.values * other @ NORMAL_WEIGHTS) for other in (second.values[::-1], second.values))
    if not least - _ROUNDING <= pearson <= most + _ROUNDING:
        raise ModelError(f"{pearson:g} is impossible for these laws, which allow {least:.4g} to {most:.4g}")
    series = first.series * second.series
    # What the series misses for stepped laws goes to two higher powers, so that r = -1 and 1 stay exact.
    even, odd = (most + least) / 2 - series[::2].sum(), (most - least) / 2 - series[1::2].sum()
    series = np.append(series, [even, odd])
    powers = np.append(np.arange(_HERMITE_TERMS), [2 * _HERMITE_TERMS, 2 * _HERMITE_TERMS + 1])
    low, high = -1.0, 1.0
    for _ in range(48):
        middle = (low + high) / 2
        low, high = (middle, high) if series @ middle**powers < pearson else (low, middle)
    return round((low + high) / 2, 13)


class _Nataf:
    """Converts Pearson correlations, once for each pair of shapes."""

    def __init__(self, values_on_grid: Callable[[str], Floats | None]) -> None:
        self._values_on_grid = values_on_grid
        self._by_name: dict[str, _Marginal] = {}
        self._by_shape: dict[bytes, _Marginal] = {}
        self._solved: dict[tuple[_Marginal, _Marginal, float], float] = {}

    def _marginal(self, name: str) -> _Marginal:
        if name not in self._by_name:
            marginal = _Marginal(name, self._values_on_grid(name))
            self._by_name[name] = self._by_shape.setdefault((marginal.series.round(11) + 0.0).tobytes(), marginal)
        return self._by_name[name]

    def convert(self, first: str, second: str, pearson: float) -> float:
        key = (self._marginal(first), self._marginal(second), pearson)
        if key not in self._solved:
            with located(f"between {first} and {second}"):
                self._solved[key] = _normal_correlation(*key)
        return self._solved[key]


def correlation_factor(
    correlations: Sequence[Correlation],
    names: Sequence[str],
    scope: Scope,
    values_on_grid: Callable[[str], Floats | None],
) -> Floats:
    """The lower-triangular L for which L u has the normal correlations that give the asked ones.

    `values_on_grid` gives a variable at NORMAL_GRID, or None if its parameters are random.
    """
    index = {name: i for i, name in enumerate(names)}
    matrix = np.full((len(names), len(names)), np.nan)
    nataf = _Nataf(values_on_grid)
    for correlation in correlations:
        for name in correlation.between:
            if name not in index:
                raise unknown("random variable", name, names)
        rho = to_constant("rho", correlation.rho, scope)
        if abs(rho) > 1:
            raise ModelError(f"rho must lie between -1 and 1, not {rho:g}")
        for first, second in itertools.combinations(correlation.between, 2):
            i, j = index[first], index[second]
            if not math.isnan(matrix[i, j]):
                raise ModelError(f"the correlation between {first} and {second} is given twice")
            if correlation.kind == "pearson" and rho:
                matrix[i, j] = matrix[j, i] = nataf.convert(first, second, rho)
            else:
                matrix[i, j] = matrix[j, i] = 2 * math.sin(math.pi * rho / 6) if correlation.kind == "spearman" else rho
    np.fill_diagonal(matrix, 1.0)
    return _cholesky(np.nan_to_num(matrix), names)


def _cholesky(matrix: Floats, names: Sequence[str]) -> Floats:
    """Unlike LAPACK's, this allows perfect correlation, and knows which variable is the first not to fit."""
    factor = np.zeros_like(matrix)
    for j, name in enumerate(names):
        rest = matrix[j:, j] - factor[j:, :j] @ factor[j, :j]
        if rest[0] > _ROUNDING:
            factor[j:, j] = rest / math.sqrt(rest[0])
        elif rest[0] < -_ROUNDING or np.abs(rest).max() > math.sqrt(_ROUNDING):
            raise ModelError(
                f"the correlations of {name} are impossible together with the others: "
                "their matrix is not positive semi-definite (pairs that are not listed count as zero)"
            )
    return factor
