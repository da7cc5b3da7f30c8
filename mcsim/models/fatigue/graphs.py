"""Algebra on graphs. Fatigue is a chain of products and powers, so its graphs work in logarithms."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable
from typing import Any, NamedTuple

import numpy as np

from mcsim.arrays import Floats
from mcsim.errors import ModelError, brief
from mcsim.expressions.graph import (
    Expr,
    Operand,
    apply,
    as_expr,
    evaluate,
    inputs_of,
    linear,
    maximum,
    rebuild,
    walk,
    where,
)
from mcsim.expressions.quantity import Quantity, Scope, positive_graph, to_graph
from mcsim.expressions.simplify import share_equal_nodes

#: Stands in for zero under a logarithm.
TINY = 1e-300
ZERO, ONE = as_expr(0.0), as_expr(1.0)
_HALVINGS = 36


def exp(x: Operand) -> Expr:
    return apply("exp", x)


def total(terms: Iterable[Operand]) -> Expr:
    return linear(0.0, [(1.0, term) for term in terms])


def is_positive(x: Expr) -> bool:
    """Whether the graph's form shows that it is above zero everywhere."""
    positive: dict[int, bool] = {}
    for node in walk([x]):
        args = all(positive[id(arg)] for arg in node.args)
        if node.op == "linear":
            positive[id(node)] = args and node.value[0] >= 0 and min(node.value[1:]) > 0
        else:
            products = node.op in ("multiply", "divide", "sqrt") and args
            positive[id(node)] = node.op == "exp" or products or (node.is_constant and node.value > 0)
    return positive[id(x)]


def multiple_of(x: Expr) -> tuple[float, Expr]:
    """(c, y) with x = c y; y is ONE for a constant."""
    factor = 1.0
    while x.op == "linear" and len(x.args) == 1 and x.value[0] == 0:
        factor, x = factor * x.value[1], x.args[0]
    return (factor * x.value, ONE) if x.is_constant else (factor, x)


def log_of(x: Operand) -> Expr:
    """ln max(x, TINY). Products are taken apart, so that one of lognormal variables becomes linear in u."""
    x = as_expr(x)
    factor, rest = multiple_of(x)
    if factor > 0 and not rest.is_constant and is_positive(rest):
        if rest.op == "exp":
            return math.log(factor) + rest.args[0]
        powers = {"multiply": (1.0, 1.0), "divide": (1.0, -1.0), "sqrt": (0.5,)}.get(rest.op)
        if powers and len(walk([rest])) < 100:  # the recursion must stay shallow
            return linear(math.log(factor), zip(powers, map(log_of, rest.args), strict=True))
    return apply("log", maximum(x, TINY))


def log_size(x: Expr) -> Expr:
    """ln |x|."""
    factor, rest = multiple_of(x)
    return log_of(abs(factor) * rest if is_positive(rest) else abs(x))


def growth(rate: Expr, span: Operand) -> Expr:
    """The integral of exp(rate x) from 0 to `span`."""
    power = rate * span
    return where(abs(power) < 1e-5, span * (1 + power / 2), (exp(power) - 1) / rate)


def first_root(holds: Callable[[Expr], Expr], low: Expr, high: Expr, scan: int = 1) -> Expr:
    """The least x at which `holds` becomes true, or `high`: by a scan in equal steps, then by bisection."""
    start, step = low, (high - low) / scan
    low = high - step
    for k in range(scan - 1, 0, -1):
        low = where(holds(start + k * step), start + (k - 1) * step, low)
    for _ in range(_HALVINGS):
        step = step / 2
        low = where(holds(low + step), low, low + step)
    return low + step


def at_medians(x: Operand) -> float:
    """The value at u = 0."""
    x = as_expr(x)
    return float(evaluate(x, dict.fromkeys(inputs_of(x), 0.0)))


def values_at_medians(graphs: Iterable[Expr]) -> Floats:
    return np.array([at_medians(graph) for graph in graphs])


def positive_quantity(name: str, quantity: Quantity, scope: Scope) -> Expr:
    """The graph of a quantity that is positive, at least at the medians; its far tail may reach zero."""
    graph = to_graph(name, quantity, scope)
    if not graph.is_constant and not (median := at_medians(graph)) > 0:
        raise ModelError(f"{name} must be positive, and is {median:g} with the variables at their medians")
    return positive_graph(name, graph) if graph.is_constant else graph


def size_quantity(name: str, quantity: Quantity, scope: Scope) -> Expr:
    """As `positive_quantity`, but a constant may be zero."""
    graph = to_graph(name, quantity, scope)
    if graph.is_constant and graph.value < 0:
        raise ModelError(f"{name} must be zero or more, not {graph.value:g}")
    return graph if graph.is_constant else positive_quantity(name, graph, scope)


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def listed(name: str, value: Any) -> list[Any]:
    """One quantity or several, as a list."""
    entries = list(value) if is_list(value) else [value]
    if not entries:
        raise ModelError(f"{name} must hold at least one value, not {brief(value)}")
    return entries


class Affine(NamedTuple):
    """offset + scale * core."""

    offset: Expr
    scale: Expr
    core: Expr


def split_affine(root: Expr, inner: Collection[str]) -> Affine | None:
    """`root` as an `Affine` whose core uses only the `inner` inputs, and the rest none of them; None if it is not."""
    forms: dict[int, Affine | None] = {}
    uses: dict[int, set[bool]] = {}
    root = share_equal_nodes([root])[0]
    for node in walk([root]):
        used = {node.value in inner} if node.op == "input" else set().union(*(uses[id(arg)] for arg in node.args))
        uses[id(node)] = used
        if len(used) < 2:
            forms[id(node)] = Affine(ZERO, ONE, node) if True in used else Affine(node, ZERO, ZERO)
        else:
            parts = [form for arg in node.args if (form := forms[id(arg)]) is not None]
            forms[id(node)] = _combined(node, parts) if len(parts) == len(node.args) else None
    return forms[id(root)]


def is_zero(x: Expr) -> bool:
    return x.is_constant and x.value == 0


def _combined(node: Expr, parts: list[Affine]) -> Affine | None:
    varying = [k for k, part in enumerate(parts) if part.core is not ZERO]
    offsets, first = [part.offset for part in parts], parts[varying[0]]
    if node.op == "linear":
        scales = [(node.value[k + 1], *multiple_of(parts[k].scale), parts[k].core) for k in varying]
        if all(common is scales[0][2] for _, _, common, _ in scales):
            core = linear(0.0, [(weight * factor, core) for weight, factor, _, core in scales])
            return Affine(rebuild(node, offsets), scales[0][2], core)
    elif len(varying) == 1 and (node.op, varying[0]) in (("multiply", 0), ("multiply", 1), ("divide", 0)):
        scale = rebuild(node, [first.scale if k in varying else offset for k, offset in enumerate(offsets)])
        return Affine(ZERO if is_zero(first.offset) else rebuild(node, offsets), scale, first.core)
    elif node.op == "multiply" and all(map(is_zero, offsets)):
        return Affine(ZERO, parts[0].scale * parts[1].scale, parts[0].core * parts[1].core)
    elif node.op == "exp" and first.scale.is_constant:
        return Affine(ZERO, exp(first.offset), exp(first.scale * first.core))
    elif node.op == "absolute" and is_zero(first.offset):
        return Affine(ZERO, first.scale if is_positive(first.scale) else abs(first.scale), abs(first.core))
    return None
