"""Piecewise-polynomial tables, which stand in for costly functions of one standard normal number."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mcsim.arrays import Floats
from mcsim.errors import ModelError, at_most
from mcsim.expressions.graph import Expr, evaluate, rebuild, symbol, walk
from mcsim.expressions.smooth import interpolated
from mcsim.heartbeat import heartbeat
from mcsim_kernels.tape import TABLE_CELLS, TABLE_DEGREE, TABLE_REACH

CELL_EDGES = np.linspace(-TABLE_REACH, TABLE_REACH, TABLE_CELLS + 1)

# Chebyshev-Lobatto points on [0, 1]: the even ones are interpolated, the odd ones check the result.
_POINTS = (1 - np.cos(np.linspace(0, np.pi, 2 * TABLE_DEGREE + 1))) / 2
_POWERS = np.vander(_POINTS, TABLE_DEGREE + 1, increasing=True)
_FIT = np.linalg.inv(_POWERS[::2])
_TIGHT_REACH = 12.0
_TIGHT, _LOOSE = 1e-10, 1e-6
_MOST_LEVELS = 40
MAX_STEPS = 5_000_000
_SLOW_OPERATIONS = {"gammaincinv", "gammainccinv", "betaincinv"}


@dataclass(frozen=True, eq=False)
class PolynomialTable:
    """Rows of (left end, coefficients of a polynomial in x - left); every cell edge starts a row."""

    pieces: Floats
    #: Whether some values are taken with positive probability.
    stepped: bool = False

    def __call__(self, x: Any) -> Any:
        x = np.clip(x, -TABLE_REACH, TABLE_REACH)
        rows = self.pieces[np.searchsorted(self.pieces[:, 0], x, side="right") - 1]
        value = rows[..., -1]
        for column in range(TABLE_DEGREE, 0, -1):
            value = value * (x - rows[..., 0]) + rows[..., column]
        return value

    def at(self, x: Expr) -> Expr:
        return rebuild(Expr("table", value=self), [x])

    @classmethod
    def of_steps(cls, jumps: Floats, values: Floats) -> PolynomialTable:
        """The function that is values[i] from jumps[i - 1] up to jumps[i]."""
        at_most(MAX_STEPS, len(values), "distinct values in a law", "round them, or fit a law to them")
        lefts = np.union1d(CELL_EDGES[:-1], jumps[np.abs(jumps) < TABLE_REACH])
        pieces = np.zeros((len(lefts), TABLE_DEGREE + 2))
        pieces[:, 0], pieces[:, 1] = lefts, values[np.searchsorted(jumps, lefts, side="right")]
        return cls(pieces, stepped=True)

    @classmethod
    def of_function(
        cls, function: Callable[[Floats], Floats], *, stepped: bool = False, breaks: ArrayLike = (), splits: int = 16
    ) -> PolynomialTable:
        """A monotone function, halving pieces until each is right to within a shift of x by 1e-10.

        Beyond |x| = 12 that shift is 1e-6. A piece that never passes, at a jump or where the function
        itself is noisy, becomes a straight line; where the function overflows, the table levels off.
        Pieces also start at `breaks`, and at least `splits` of them may be halved at each level.
        """
        edges = np.union1d(CELL_EDGES, np.clip(breaks, -TABLE_REACH, TABLE_REACH))
        left, width = edges[:-1], np.diff(edges)
        finished = []
        for level in range(_MOST_LEVELS + 1):
            heartbeat()
            with np.errstate(all="ignore"):
                pieces, error = _fit_pieces(function, left, width)
            # Noise can fail any number of pieces, so the most probable ones come first.
            failing = np.flatnonzero(error > 0)
            priority = np.log(error[failing]) - np.minimum(left**2, (left + width) ** 2)[failing] / 2
            split = failing[np.argsort(-priority)][: max(1024 >> level, splits) if level < _MOST_LEVELS else 0]
            finished.append(np.delete(pieces, split, axis=0))
            if not split.size:
                break
            half = width[split] / 2
            left, width = np.concatenate([left[split], left[split] + half]), np.tile(half, 2)
        pieces = np.concatenate(finished)
        return cls(_level_off(pieces[np.argsort(pieces[:, 0])]), stepped)


@dataclass(frozen=True, eq=False)
class SetUpFunction:
    """A Python function of arrays in a table's place. Its graph can be evaluated or tabulated, but not compiled."""

    function: Callable[[Any], Any]
    stepped = True

    def __call__(self, x: Any) -> Any:
        return self.function(x)

    def at(self, x: Expr) -> Expr:
        return rebuild(Expr("table", value=self), [x])


def _fit_pieces(function: Callable[[Floats], Floats], left: Floats, width: Floats) -> tuple[Floats, Floats]:
    """Interpolating pieces, and for those that fail their check, the error as a shift of x."""
    x = left[:, None] + width[:, None] * _POINTS
    y = function(x.ravel()).reshape(x.shape)
    rise = y - y[:, :1]
    coefficients = rise[:, ::2] @ _FIT.T
    miss = np.abs(coefficients @ _POWERS.T - rise).max(axis=1)
    slope = np.abs(rise[:, -1]) / width
    allowed = slope * np.where(np.abs(left) < _TIGHT_REACH, _TIGHT, _LOOSE) + 1e-14 * np.abs(y).max(axis=1) + 1e-290
    failed = miss > allowed
    coefficients[failed] = 0
    coefficients[failed, 1] = rise[failed, -1]
    coefficients /= width[:, None] ** np.arange(TABLE_DEGREE + 1)
    coefficients[:, 0] = y[:, 0]
    return np.column_stack([left, coefficients]), np.where(failed, np.minimum(miss / slope, width), 0.0)


def _level_off(pieces: Floats) -> Floats:
    """Hold the last finite value outwards from the middle."""
    broken = np.flatnonzero(~np.isfinite(pieces).all(axis=1))
    if np.any(np.abs(pieces[broken, 0]) < 5):
        raise ModelError("the law has no finite quantiles with these parameters")
    below, above = broken[pieces[broken, 0] < 0], broken[pieces[broken, 0] > 0]
    if below.size:
        pieces[: below[-1] + 1, 1:] = 0
        pieces[: below[-1] + 1, 1] = pieces[below[-1] + 1, 1]
    if above.size:
        last = pieces[above[0] - 1]
        pieces[above[0] :, 1:] = 0
        pieces[above[0] :, 1] = np.polynomial.polynomial.polyval(pieces[above[0], 0] - last[0], last[1:])
    return pieces


def tabulated(function: Callable[..., Expr], x: Expr, *parameters: Expr) -> Expr:
    """function(x, *parameters): a shared table if the parameters are constants, else the exact graph.

    `function` must be monotone in x, and a module-level function, since it is the key of the cache.
    """
    if all(parameter.is_constant for parameter in parameters):
        return _shared_table(function, *(parameter.value for parameter in parameters)).at(x)
    return function(x, *parameters)


@functools.lru_cache(maxsize=256)
def _shared_table(function: Callable[..., Expr], *parameters: float) -> PolynomialTable:
    graph = function(symbol("x"), *(Expr("constant", value=value) for value in parameters))

    def exact(x: Floats) -> Floats:
        return evaluate(graph, {"x": x})

    is_slow = any(node.op in _SLOW_OPERATIONS for node in walk([graph]))
    return PolynomialTable.of_function(interpolated(exact, TABLE_REACH) if is_slow else exact)
