"""Correlation by Nataf's model: the variables' own normal numbers are jointly normal."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mcsim.arrays import Floats
from mcsim.errors import ModelError, at_most, brief, choice, unknown
from mcsim.expressions.quantity import Quantity, Scope, to_constant
from mcsim.heartbeat import heartbeat
from mcsim.pacing import paced
from mcsim.variables.factor import factor_of
from mcsim.variables.nataf import Nataf, ValuesAt

MAX_CORRELATED = 2500
_KINDS = {"pearson": 1, "spearman": 2, "normal": 3}
# To make a matrix valid, a correlation may move by the rounding of four decimals. It may move further, with a
# warning, only if the stated matrix was valid and the conversion to normal numbers has spoilt it.
_ROUNDED, _LARGEST_MOVE = 2e-4, 0.05
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Correlation:
    """The correlation `rho` of every pair in `between`; or their `matrix`, with its rows in that order.

    `kind` is "pearson" (of the variables), "spearman" (of their ranks) or "normal" (of their normal numbers).
    """

    between: Sequence[str]
    rho: Quantity | None = None
    kind: str = "pearson"
    matrix: ArrayLike | None = None

    def __post_init__(self) -> None:
        choice("kind of correlation", self.kind, _KINDS)
        names = self.between
        if not isinstance(names, list | tuple) or len(names) < 2 or not all(isinstance(name, str) for name in names):
            raise ModelError(f"between must list two or more variables, not {brief(names)}")
        if len(set(names)) < len(names):
            raise ModelError(f"between names a variable twice: {brief(names)}")
        if self.matrix is None:
            if self.rho is None:
                raise ModelError("rho is missing: give one for all pairs, or a matrix")
        elif self.rho is not None:
            raise ModelError("give rho or matrix, not both")
        else:
            object.__setattr__(self, "matrix", _checked_matrix(self.matrix, names))


def _checked_matrix(given: Any, names: Sequence[str]) -> Floats:
    labels = list(getattr(given, "columns", names))
    if labels != list(names) and set(labels) == set(names):
        raise ModelError("the columns of matrix are in another order than between")
    try:
        matrix = np.array(given)
    except ValueError:
        matrix = np.empty(0)
    if matrix.shape != (len(names), len(names)) or matrix.dtype.kind not in "fiu":
        raise ModelError(f"matrix must be {len(names)} rows of {len(names)} numbers, one for each name in between")
    faults = {
        "must lie between -1 and 1": ~(np.abs(matrix) <= 1 + _ROUNDING),
        "must have 1 on its diagonal": np.diag(np.abs(np.diag(matrix) - 1) > _ROUNDING),
        "must be symmetric": ~np.isclose(matrix, matrix.T, rtol=0, atol=_ROUNDING),
    }
    for rule, broken in faults.items():
        if broken.any():
            i, j = np.argwhere(broken)[0]
            raise ModelError(f"matrix {rule}, and has {matrix[i, j]:g} in row {names[i]}, column {names[j]}")
    return np.clip((matrix + matrix.T) / 2, -1, 1)


Correlations = Sequence[Correlation] | Mapping[tuple[str, ...], Quantity]


def as_correlations(given: Any) -> list[Correlation]:
    if isinstance(given, Mapping):
        return [Correlation(between, rho) for between, rho in given.items()]
    if not isinstance(given, list | tuple) or not all(isinstance(each, Correlation) for each in given):
        raise ModelError("correlations must be a list of Correlation, or a dict such as {('R', 'S'): 0.5}")
    return list(given)


def restricted(correlation: Correlation, names: Sequence[str]) -> Correlation:
    """The same correlation, between some of its variables."""
    if correlation.matrix is None:
        return replace(correlation, between=names)
    rows = [correlation.between.index(name) for name in names]
    return replace(correlation, between=names, matrix=np.asarray(correlation.matrix)[np.ix_(rows, rows)])


def correlation_factor(
    correlations: Correlations, names: Sequence[str], scope: Scope, values_at: ValuesAt
) -> tuple[Floats, tuple[str, ...]]:
    """The L for which L u has the normal correlations that give the asked ones, and warnings."""
    heartbeat("correlating the variables")
    stated, kinds = _stated(correlations, names, scope)
    rows = np.flatnonzero(stated.any(axis=1))
    at_most(MAX_CORRELATED, len(rows), "correlated variables")
    factor, warnings = np.eye(len(names)), tuple[str, ...]()
    if rows.size:
        block, own_names = np.ix_(rows, rows), [names[row] for row in rows.tolist()]
        stated = stated[block] + np.eye(len(rows))
        normal = _of_normal_numbers(stated, kinds[block], own_names, values_at)
        factor[block], warnings = _checked_factor(normal, stated, own_names)
    return factor, warnings


def _entries(correlations: Correlations) -> Iterator[tuple[Sequence[str], Any, str]]:
    """(names, rho or matrix, kind). A dict may hold millions of plain pairs, which are spared a `Correlation` each."""
    if isinstance(correlations, Mapping):
        for between, rho in correlations.items():
            if type(between) is not tuple or len(between) != 2 or between[0] == between[1]:
                Correlation(between, rho)
            yield between, rho, "pearson"
    else:
        for each in as_correlations(correlations):
            yield each.between, each.rho if each.matrix is None else each, each.kind


def _stated(correlations: Correlations, names: Sequence[str], scope: Scope) -> tuple[Floats, np.ndarray]:
    """The matrices of the correlations as given, and of their `_KINDS`. Both are zero on the diagonal."""
    index = {name: i for i, name in enumerate(names)}
    stated, kinds = np.zeros((len(names), len(names))), np.zeros((len(names), len(names)), dtype=np.int8)
    for between, rho, kind in paced(_entries(correlations)):
        try:
            rows = [index[name] for name in between]
        except KeyError as error:
            raise unknown("random variable", error.args[0], names) from None
        if not (isinstance(rho, float) and -1 <= rho <= 1):
            rho = rho.matrix if isinstance(rho, Correlation) else _constant_rho(rho, scope)
        if len(rows) == 2 and isinstance(rho, float) and not kinds[rows[0], rows[1]]:  # far quicker than a block
            i, j = rows
            stated[i, j] = stated[j, i] = rho
            kinds[i, j] = kinds[j, i] = _KINDS[kind]
            continue
        block = np.ix_(rows, rows)
        if kinds[block].any():
            i, j = np.argwhere(kinds[block])[0]
            raise ModelError(f"the correlation between {between[i]} and {between[j]} is given twice")
        stated[block], kinds[block] = rho, _KINDS[kind]
        stated[rows, rows] = kinds[rows, rows] = 0
    return stated, kinds


def _constant_rho(given: Quantity, scope: Scope) -> float:
    rho = to_constant("rho", given, scope)
    if abs(rho) > 1:
        raise ModelError(f"rho must lie between -1 and 1, not {rho:g}")
    return rho


def _of_normal_numbers(stated: Floats, kinds: np.ndarray, names: Sequence[str], values_at: ValuesAt) -> Floats:
    normal, ranks = stated.copy(), kinds == _KINDS["spearman"]
    normal[ranks] = 2 * np.sin(np.pi * stated[ranks] / 6)
    pearson = (kinds == _KINDS["pearson"]) & (stated != 0)
    if (rows := np.flatnonzero(pearson.any(axis=1))).size:
        nataf = Nataf([names[row] for row in rows.tolist()], values_at)
        first, second = np.nonzero(np.triu(pearson[np.ix_(rows, rows)]))
        i, j = rows[first], rows[second]
        normal[i, j] = normal[j, i] = nataf.normal_correlations(first, second, stated[i, j])
    return normal


def _checked_factor(normal: Floats, stated: Floats, names: Sequence[str]) -> tuple[Floats, tuple[str, ...]]:
    factor, moves = factor_of(normal)
    factor[np.abs(factor) < 1e-16] = 0  # such terms would only cost time
    move, name = _largest(moves, names)
    if move <= _ROUNDED:
        return factor, ()
    stated_move, stated_name = _largest(factor_of(stated)[1], names)
    if stated_move > _ROUNDED:
        raise ModelError(
            f"the correlations of {stated_name} are impossible together with the others: their matrix is not positive "
            f"semi-definite, by about {stated_move:.1g} in an entry (pairs that are not listed count as zero)"
        )
    if move > _LARGEST_MOVE:
        raise ModelError(
            f"the correlations of {name} are impossible together with the others for these laws: the matrix of their "
            f"normal numbers is not positive semi-definite, by about {move:.1g} in an entry; kind = 'normal' would do"
        )
    return factor, (
        f"these laws cannot have quite these correlations, so those of their normal numbers were moved by up to "
        f"{move:.1g}, most for {name}; kind = 'normal' would need no move",
    )


def _largest(moves: Floats, names: Sequence[str]) -> tuple[float, str]:
    """The largest move, and the last variable that has it."""
    return float(moves.max()), names[np.flatnonzero(moves >= 0.999 * moves.max())[-1]]
