"""Turns a Python function into a graph, by calling it on `Expr` arguments."""

from __future__ import annotations

import functools
import inspect
import math
import types
from collections.abc import Callable, Mapping
from typing import Any

from mcsim.errors import ModelError, unknown
from mcsim.expressions.graph import Expr, as_expr, branch_oracle, call, maximum, minimum, where
from mcsim.expressions.parse import NUMPY_NAMES, look_up
from mcsim.expressions.size import limited_nodes
from mcsim.heartbeat import heartbeat

#: A function that makes more is run as it is.
MAX_TRACED_NODES = 1_000_000
_MOST_PATHS = 64
_MOST_DECISIONS = 32


class Call:
    """A user's function, with the entries of a scope that its argument names ask for."""

    def __init__(self, function: Callable[..., Any], scope: Mapping[str, Expr]) -> None:
        try:
            parameters = inspect.signature(function).parameters.values()
        except (TypeError, ValueError):
            raise ModelError("the function must have arguments named after the variables") from None
        self.function = function
        self.arguments: dict[str, Expr] = {}
        self._positional = 0
        for position, parameter in enumerate(parameters):
            if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
                self.arguments |= {name: scope[name] for name in scope if name not in self.arguments}
                if parameter.kind is parameter.VAR_POSITIONAL:
                    self._positional = len(self.arguments)
            elif (found := look_up(parameter.name, scope)) is not None:
                self.arguments[parameter.name] = found
                unbroken = self._positional == position and parameter.kind is not parameter.KEYWORD_ONLY
                self._positional += unbroken
            elif parameter.default is parameter.empty:
                raise unknown("variable among the function's arguments:", parameter.name, scope)

    def __call__(self, values: list[Any], function: Callable[..., Any] | None = None) -> Any:
        """Call the function, or a stand-in for it, with a value for each of `arguments`."""
        if self._positional == len(values):
            return (function or self.function)(*values)
        named = dict(list(zip(self.arguments, values, strict=True))[self._positional :])
        return (function or self.function)(*values[: self._positional], **named)


def trace(user: Call) -> Expr | None:
    """The function's graph, or None if it has none. Each `if` is followed both ways and becomes a `where`."""
    function = with_globals(user.function, _TRACING_NAMES)
    values = [each.value if each.is_constant else each for each in user.arguments.values()]
    paths = 0

    def follow(decisions: list[bool]) -> Expr:
        nonlocal paths
        paths += 1
        heartbeat()
        conditions: list[Expr] = []

        def decide(condition: Expr) -> bool:
            conditions.append(condition)
            if len(conditions) > _MOST_DECISIONS or paths > _MOST_PATHS:
                raise TypeError("too many branches")
            return decisions[len(conditions) - 1] if len(conditions) <= len(decisions) else True

        token = branch_oracle.set(decide)
        try:
            result = as_expr(user(values, function))
        finally:
            branch_oracle.reset(token)
        for depth in reversed(range(len(decisions), len(conditions))):
            other_way = [*decisions, *[True] * (depth - len(decisions)), False]
            result = where(conditions[depth], result, follow(other_way))
        return result

    try:
        with limited_nodes(MAX_TRACED_NODES, "operations in a function"):
            return follow([])
    except Exception:  # whatever the user's code makes of a symbol
        return None


def with_globals(function: Any, names: Mapping[Any, Any], depth: int = 3) -> Any:
    """A copy of a plain function in which the keys of `names`, wherever it refers to them, are replaced."""
    if not isinstance(function, types.FunctionType) or depth == 0:
        return function

    def replaced(value: Any) -> Any:
        if isinstance(value, types.ModuleType | types.BuiltinFunctionType):
            return names.get(value, value)
        is_own_helper = isinstance(value, types.FunctionType) and value.__globals__ is function.__globals__
        return with_globals(value, names, depth - 1) if is_own_helper else value

    def replaced_cell(cell: types.CellType) -> types.CellType:
        try:
            value = replaced(cell.cell_contents)
        except ValueError:  # not yet assigned
            return cell
        return cell if value is cell.cell_contents else types.CellType(value)

    space = {"min": min, "max": max} | function.__globals__
    space |= {name: replaced(space[name]) for name in names_in(function.__code__) if name in space}
    closure = tuple(map(replaced_cell, function.__closure__ or ()))
    copy = types.FunctionType(function.__code__, space, function.__name__, function.__defaults__, closure)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def names_in(code: types.CodeType) -> set[str]:
    return set(code.co_names).union(*(names_in(each) for each in code.co_consts if isinstance(each, types.CodeType)))


def _symbolic(on_graphs: Callable[..., Expr], plain: Callable[..., Any]) -> Callable[..., Any]:
    def either(*args: Any, **options: Any) -> Any:
        if plain in (min, max) and len(args) == 1:
            args = (list(args[0]),)
        items = args[0] if len(args) == 1 and isinstance(args[0], list) else args
        return on_graphs(*items) if not options and any(isinstance(x, Expr) for x in items) else plain(*args, **options)

    return either


def _math_function(name: str, *args: Expr) -> Expr:
    if name == "log" and len(args) == 2:
        return call("log", args[0]) / call("log", args[1])
    return call(NUMPY_NAMES.get(name, "power" if name == "pow" else name), *args)


_MATH = {
    name: _symbolic(functools.partial(_math_function, name), value) if callable(value) else value
    for name, value in vars(math).items()
    if not name.startswith("_")
}
_TRACING_NAMES: dict[Any, Any] = {
    math: types.SimpleNamespace(**_MATH),
    min: _symbolic(minimum, min),
    max: _symbolic(maximum, max),
} | {getattr(math, name): value for name, value in _MATH.items() if callable(value)}
