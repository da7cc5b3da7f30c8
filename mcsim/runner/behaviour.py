"""What a model's Python functions and SciPy laws give at fixed points.

A fingerprint cannot see the tables, attributes and modules that such objects read. Their results show a change in any.
"""

from __future__ import annotations

import dataclasses
import functools
import inspect
import time
import types
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from mcsim.arrays import Floats
from mcsim.errors import ModelError
from mcsim.expressions.black_box import values_at
from mcsim.expressions.graph import symbol
from mcsim.expressions.parse import look_up
from mcsim.expressions.trace import Call, names_in
from mcsim.heartbeat import heartbeat
from mcsim.models.base import Model
from mcsim.results.saved import tally_from_json, tally_to_json
from mcsim.runner.fingerprint import digest
from mcsim.stream import PREPARATION, Stream
from mcsim.variables.scipy_law import classic, is_scipy_law

# Points are taken in lots, until the time or the room for them is used.
_LOT, _MOST_POINTS, _MOST_NUMBERS, _SECONDS = 16, 512, 8192, 0.3
#: Standard deviations of the points, in turn: failure lies further out than most samples.
_SPREADS = (1.0, 2.0, 3.0, 2.0)
#: An argument that is no variable, such as a time, a depth or a load, lies between these powers of ten.
_DECADES = (-4.0, 9.0)
_TOLERANCE, _NOISE_FACTOR = 1e-7, 10.0


class Behaviour:
    def __init__(self, model: Model) -> None:
        self._model = model
        #: The functions and laws, by their place in the model.
        self._objects = dict(_foreign_objects(model, ""))
        self._arguments: dict[str, Floats] = {}

    def record(self) -> dict[str, Any]:
        """For a checkpoint: a digest of each object's code, and its results."""
        start, lots = time.perf_counter(), [self._results(0)]
        most = min(_MOST_POINTS, _MOST_NUMBERS // max(len(self._objects), 1))
        while len(lots) * _LOT < most and time.perf_counter() - start < _SECONDS:
            lots.append(self._results(len(lots)))
        return {"code": self._code(), "results": tally_to_json({"lots": np.array(lots)})}

    def change_from(self, record: Mapping[str, Any]) -> str | None:
        """What differs from a `record`, if anything."""
        code = self._code()
        for place in record["code"] | code:
            if code.get(place) != record["code"].get(place):
                return f"the code of {place} has changed"
        for lot, before in enumerate(tally_from_json(record["results"])["lots"]):
            now = self._results(lot)
            gaps = _gaps(before, now)
            gaps[np.isclose(before, now, rtol=_TOLERANCE, atol=0)] = 0
            if gaps.any():
                # A solver with noise of its own does not repeat itself either.
                noise = _gaps(now, self._results(lot)).max(axis=1, keepdims=True)
                changed = np.argwhere(gaps > _NOISE_FACTOR * noise)
                if len(changed):
                    row, column = changed[0]
                    then, since = before[row, column], now[row, column]
                    return f"{list(self._objects)[row]} gives {since:.10g} at a point where it gave {then:.10g}"
        return None

    def _code(self) -> dict[str, str]:
        return {place: digest(_code_reached(each)) for place, each in self._objects.items()}

    def _results(self, lot: int) -> Floats:
        """A row for each object, at the points of one lot."""
        columns = slice(lot * _LOT, (lot + 1) * _LOT)
        results = np.empty((len(self._objects), _LOT))
        for row, each in zip(results, self._objects.values(), strict=True):
            heartbeat()
            row[:] = _quantiles(each, lot) if is_scipy_law(each) else self._call(each, columns)
        return results

    def _call(self, function: Callable[..., Any], columns: slice) -> Floats | float:
        scope = dict(self._symbols)
        try:
            for name, parameter in inspect.signature(function).parameters.items():
                is_named = parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
                if is_named and parameter.default is parameter.empty and look_up(name, scope) is None:
                    scope[name] = symbol(name)
            call = Call(function, scope)
        except (TypeError, ValueError, ModelError):
            return np.nan
        rows = [self._values_of(argument.value)[columns] for argument in call.arguments.values()]
        return values_at(call, np.reshape(rows, (len(rows), _LOT)))

    @functools.cached_property
    def _symbols(self) -> dict[str, Any]:
        names = list(self._model.joint.scope)
        if processes := getattr(self._model, "processes", None):
            names += [*processes, "t"]
        return {name: symbol(name) for name in names}

    def _values_of(self, name: str) -> Floats:
        if not self._arguments:
            joint = self._model.joint
            u = Stream(0, PREPARATION).normal(joint.dimension, _MOST_POINTS) * np.resize(_SPREADS, _MOST_POINTS)
            values = joint.function(list(joint.scope.values()))(u) if joint.scope else u
            self._arguments = dict(zip(joint.scope, values, strict=True))
        if name not in self._arguments:
            sizes, signs = Stream(0, PREPARATION, *name.encode()).uniform(2, _MOST_POINTS)
            self._arguments[name] = np.where(signs < 0.25, -1, 1) * 10 ** np.interp(sizes, (0, 1), _DECADES)
        return self._arguments[name]


def _quantiles(law: Any, lot: int) -> Floats | float:
    """One lot says enough of a law, whose quantiles can be slow."""
    if lot:
        return 0.0
    tail = np.geomspace(1e-7, 0.4, _LOT // 2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return classic(law).ppf(np.concatenate([tail, 1 - tail]))
        except Exception:  # SciPy's root finders give up in many ways
            return np.nan


def _foreign_objects(value: Any, place: str) -> Iterator[tuple[str, Any]]:
    is_own = type(value).__module__.startswith("mcsim.")
    if not is_own and (is_scipy_law(value) or callable(value)):
        yield place.lstrip("."), value
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        for field in dataclasses.fields(value):
            if field.init:
                yield from _foreign_objects(getattr(value, field.name), f"{place}.{field.name}")
    elif isinstance(value, Mapping | list | tuple):
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            if not isinstance(item, int | float | str):
                yield from _foreign_objects(item, f"{place}.{key}")


def _code_reached(function: Any) -> list[types.CodeType]:
    """The code of a function, method or callable object, and of the methods and helpers beside it that it names."""
    if is_scipy_law(function):
        return []
    while isinstance(function, functools.partial):
        function = function.func
    function = inspect.unwrap(function)
    owner = type(getattr(function, "__self__", function))
    reached = [getattr(function, "__func__", function if inspect.isfunction(function) else owner.__call__)]
    for each in reached:  # it grows meanwhile
        for name in sorted(names_in(each.__code__)) if inspect.isfunction(each) else ():
            for helper in (each.__globals__.get(name), getattr(owner, name, None)):
                if inspect.isfunction(helper) and helper.__globals__ is each.__globals__ and helper not in reached:
                    reached.append(helper)
    return [each.__code__ for each in reached if inspect.isfunction(each)]


def _gaps(first: Floats, second: Floats) -> Floats:
    """|first - second|: zero where both are NaN, and infinite where only one is."""
    with np.errstate(invalid="ignore"):
        gaps = np.nan_to_num(np.abs(first - second), nan=np.inf, posinf=np.inf)
    return np.where((first == second) | (np.isnan(first) & np.isnan(second)), 0.0, gaps)
