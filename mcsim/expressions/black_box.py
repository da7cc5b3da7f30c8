"""Runs a Python function that has no graph: on whole arrays, compiled by Numba, or point by point."""

from __future__ import annotations

import functools
import inspect
import math
import numbers
import warnings
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from mcsim.arrays import Floats
from mcsim.errors import ModelError, brief
from mcsim.expressions.trace import Call, with_globals
from mcsim.heartbeat import heartbeat
from mcsim.pacing import paced

_NOMINAL_COSTS = {"numpy": 50.0, "numba": 50.0, "python": 25_000.0}


def describe_point(names: list[str], values: Floats, most: int = 30) -> str:
    shown = ", ".join(f"{name} = {value:.6g}" for name, value in zip(names[:most], values, strict=False))
    return shown + (", ..." if len(names) > most else "")


def agree(first: Floats, second: Floats) -> bool:
    """Whether two ways of computing a function match, wherever the second has a value."""
    finite = np.abs(second[np.isfinite(second)])
    slack = 1e-9 * np.median(finite) if finite.size else 0.0
    return bool(np.all(np.isclose(first, second, rtol=1e-9, atol=slack) | np.isnan(second)))


def values_at(user: Call, points: Floats) -> Floats:
    """The function's own result for each column, NaN where it fails."""
    results = np.full(points.shape[1], np.nan)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for i, point in enumerate(paced(points.T.tolist())):
            try:
                results[i] = user(point)
            except Exception:  # reported if sampling meets it
                continue
    return results


class BlackBox:
    """The quickest way to run the function that gives its own results at some test `points`."""

    def __init__(self, user: Call, points: Floats, expected: Floats) -> None:
        self.user = user
        self.repeatable = agree(values_at(user, points[:, :2]), expected[:2])
        comparable = self.repeatable and not np.isnan(expected).all()
        self.engine = "python"
        for engine in ("numpy", "numba") if comparable else ():
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    if agree(self._on_arrays(engine, points), expected):
                        self.engine = engine
                        break
            except Exception:  # this engine cannot run the user's code
                continue
        self.cost = _NOMINAL_COSTS[self.engine]

    def __call__(self, points: Floats, *, strict: bool) -> Floats:
        """The function at each column. Where it raises, the result is NaN, or a ModelError if `strict`."""
        if self.engine != "python":
            try:
                return self._on_arrays(self.engine, points)
            except Exception:  # point by point, the error can name its point
                pass
        function = with_globals(self.user.function, {min: _keeping_nan(min), max: _keeping_nan(max)})
        with np.errstate(all="ignore"):
            return np.array([self._on_point(function, point, strict) for point in paced(points.T.tolist())])

    def _on_point(self, function: Callable[..., Any], point: list[float], strict: bool) -> float:
        try:
            result = self.user(point, function)
        except Exception as error:
            if not strict:
                return math.nan
            raise ModelError(f"the function raised {error!r} at {self._describe(point)}") from error
        if type(result) is float:
            return result
        if isinstance(result, np.ndarray) and result.size == 1:
            result = result.item()
        if isinstance(result, complex):  # a fractional power of a negative number
            return math.nan
        if isinstance(result, bool) or not isinstance(result, numbers.Real):
            raise ModelError(f"the function returned {brief(result)}, not a real margin, at {self._describe(point)}")
        return float(result)

    def _describe(self, point: list[float]) -> str:
        return describe_point(list(self.user.arguments), np.array(point))

    def _on_arrays(self, engine: str, points: Floats) -> Floats:
        heartbeat()
        with np.errstate(all="ignore"):
            # Copies, since the function may change its arguments in place.
            result = self.user(list(points.copy())) if engine == "numpy" else self._compiled(*points)
        if np.shape(result) != points.shape[1:] or np.asarray(result).dtype.kind not in "fi":
            raise TypeError("not one real number a sample")
        return np.asarray(result, dtype=float)

    @functools.cached_property
    def _compiled(self) -> Callable[..., Floats]:
        function = getattr(self.user.function, "py_func", self.user.function)
        if list(inspect.signature(function).parameters) != list(self.user.arguments):
            raise TypeError("Numba needs plain positional arguments")
        # Numba's min and max drop a NaN, so a function that uses them gets NumPy's.
        function = with_globals(function, {min: _numba_extreme(np.minimum), max: _numba_extreme(np.maximum)}, depth=1)
        return numba.vectorize([numba.float64(*[numba.float64] * len(self.user.arguments))])(function)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_compiled"}


def _keeping_nan(extreme: Callable[..., Any]) -> Callable[..., Any]:
    def checked(*args: Any, **options: Any) -> Any:
        items = list(args[0] if len(args) == 1 else args)
        return math.nan if any(isinstance(x, float) and x != x for x in items) else extreme(items, **options)

    return checked


@functools.cache
def _numba_extreme(pairwise: np.ufunc) -> Callable[..., Any]:
    return numba.njit(lambda a, b: pairwise(a, b))
