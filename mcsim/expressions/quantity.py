"""A quantity is whatever may stand for a number: a number, text, or a function of named variables."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from mcsim.errors import ModelError, brief, located, number
from mcsim.expressions.black_box import BlackBox, agree, values_at
from mcsim.expressions.graph import Expr, as_expr, evaluate, evaluate_all, inputs_of, where
from mcsim.expressions.parse import parse
from mcsim.expressions.trace import MAX_TRACED_NODES, Call, trace

Quantity = float | str | Callable[..., Any] | Expr
Scope = Mapping[str, Expr]

_TEST_POINTS = 8


def to_graph(name: str, quantity: Quantity, scope: Scope, *, allow_infinite: bool = False) -> Expr:
    """The graph of a quantity; errors are prefixed with `name`."""
    result = to_graph_or_black_box(name, quantity, scope)
    if isinstance(result, BlackBox):
        raise ModelError(
            f"{name}: this function cannot be traced; write it with arithmetic and NumPy's functions, "
            f"in up to {MAX_TRACED_NODES:,} operations, or as text"
        )
    if result.is_constant:
        number(name, result.value, allow_infinite=allow_infinite)
    return result


def to_graph_or_black_box(name: str, quantity: Quantity, scope: Scope) -> Expr | BlackBox:
    if isinstance(quantity, Expr):
        return quantity
    if isinstance(quantity, str):
        with located(name):
            return parse(quantity, scope)
    if isinstance(quantity, type):
        raise ModelError(f"{name}: {quantity.__name__} must be called with its parameters")
    if callable(quantity):
        with located(name):
            return _from_function(Call(quantity, scope))
    if isinstance(quantity, Mapping | list | tuple) or quantity is None:
        raise ModelError(f"{name} must be a number or an expression, not {brief(quantity)}")
    return as_expr(number(name, quantity, allow_infinite=True))


def _from_function(user: Call) -> Expr | BlackBox:
    """The traced graph if it gives the function's own results at some test points, which hidden state would not."""
    generator = np.random.default_rng(0)
    inputs = {
        name: 1.5 * generator.standard_normal(_TEST_POINTS) for name in sorted(inputs_of(*user.arguments.values()))
    }
    points = np.zeros((len(user.arguments), _TEST_POINTS))
    for row, values in zip(points, evaluate_all(list(user.arguments.values()), inputs), strict=True):
        row[:] = values
    expected = values_at(user, points)
    graph = trace(user)
    if graph is not None and agree(evaluate(graph, inputs) + np.zeros(_TEST_POINTS), expected):
        return graph
    return BlackBox(user, points, expected)


def graphs_within(given: Any, scope: Scope) -> list[Expr]:
    """The graphs of all expressions in an input, however deep in its tables, lists and dataclasses."""
    if is_dataclass(given):
        given = [getattr(given, each.name, None) for each in fields(given)]
    elif isinstance(given, Mapping):
        given = list(given.values())
    if isinstance(given, list | tuple):
        return [graph for each in given for graph in graphs_within(each, scope)]
    if isinstance(given, str) or callable(given):
        with suppress(ModelError):  # other text, such as the name of a curve
            return [to_graph("", given, scope)]
    return []


def to_constant(name: str, quantity: Quantity, scope: Scope, *, allow_infinite: bool = False) -> float:
    """The value of a quantity that may use constants, but nothing random."""
    graph = to_graph(name, quantity, scope, allow_infinite=allow_infinite)
    if not graph.is_constant:
        raise ModelError(f"{name} must not be random")
    return graph.value


def required(value: Expr, condition: Expr, message: str) -> Expr:
    """`value`, given `condition`. A constant one is checked now; a random one makes NaN where it fails."""
    if condition.is_constant and condition.value != 1:
        raise ModelError(message + (f", not {value.value:g}" if value.is_constant else ""))
    return where(condition, value, np.nan)


def positive_graph(name: str, value: Expr) -> Expr:
    return required(value, value > 0, f"{name} must be positive")
