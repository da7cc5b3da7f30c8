"""Algebra on graphs. Fatigue is a chain of products and powers, so its graphs work in logarithms."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mcsim.arrays import Floats
from mcsim.errors import ModelError, brief
from mcsim.expressions.graph import (
    Expr,
    Operand,
    apply,
    as_expr,
    clip,
    evaluate,
    inputs_of,
    linear,
    maximum,
    rebuild,
    substitute,
    walk,
    where,
)
from mcsim.expressions.quantity import Quantity, Scope, positive_graph, to_graph
from mcsim.expressions.simplify import share_equal_nodes
from mcsim.expressions.tables import CELL_EDGES, PolynomialTable
from mcsim_kernels.tape import TABLE_DEGREE, TABLE_REACH

#: Stands in for zero under a logarithm.
TINY = 1e-300
ZERO, ONE = as_expr(0.0), as_expr(1.0)
_HALVINGS, _MOST_SWITCHES = 36, 8
#: Normal numbers by the name of their input; those left out are zero.
Point = Mapping[str, float]
MEDIANS: Point = {}


def exp(x: Operand) -> Expr:
    return apply("exp", x)


def total(terms: Iterable[Operand]) -> Expr:
    return linear(0.0, [(1.0, term) for term in terms])


def is_positive(x: Expr) -> bool:
    """Whether the graph's form shows that it is above zero everywhere."""
    pending, seen = [x], set()
    while pending:
        node = pending.pop()
        if id(node) in seen or node.op == "exp" or (node.is_constant and node.value > 0):
            continue
        adds = node.op == "linear" and node.value[0] >= 0 and min(node.value[1:]) > 0
        if not adds and node.op not in ("multiply", "divide", "sqrt"):
            return False
        seen.add(id(node))
        pending += node.args
    return True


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


def first_root(holds: Callable[[Expr], Expr], low: Expr, high: Expr, scan: int = 1, halvings: int = _HALVINGS) -> Expr:
    """The least x at which `holds` becomes true, or `high`: by a scan in equal steps, then by bisection."""
    start, step = low, (high - low) / scan
    low = high - step
    for k in range(scan - 1, 0, -1):
        low = where(holds(start + k * step), start + (k - 1) * step, low)
    for _ in range(halvings):
        step = step / 2
        low = where(holds(low + step), low, low + step)
    return low + step


def switches(graph: Expr, name: str, value: Callable[[Expr], Expr], high: Expr) -> list[Expr]:
    """For each comparison of the input `name` = value(x), the first x from 0 at which it turns, or else `high`."""

    def turn(comparison: Expr) -> Expr:
        start = substitute(comparison, {name: value(ZERO)})
        return first_root(lambda x: substitute(comparison, {name: value(x)}) != start, ZERO, high, scan=8)

    comparisons = [node for node in walk([graph]) if node.op in ("less", "less_equal") and name in inputs_of(node)]
    return [turn(comparison) for comparison in comparisons[:_MOST_SWITCHES]]


def inserted(nodes: Sequence[Expr], others: Iterable[Expr]) -> list[Expr]:
    """Rising nodes with the others in their places. Those beyond an end repeat it."""
    for x in others:
        nodes = [nodes[0], *(clip(x, low, high) for low, high in itertools.pairwise(nodes)), nodes[-1]]
    return list(nodes)


def broken_line(knots: Floats, values: Floats, beyond: float) -> PolynomialTable:
    edges = np.union1d(CELL_EDGES, knots[np.abs(knots) < TABLE_REACH])
    heights = np.interp(edges, knots, values, right=beyond)
    pieces = np.zeros((len(edges) - 1, TABLE_DEGREE + 2))
    pieces[:, 0], pieces[:, 1], pieces[:, 2] = edges[:-1], heights[:-1], np.diff(heights) / np.diff(edges)
    return PolynomialTable(pieces)


def value_at(x: Operand, point: Point) -> float:
    x = as_expr(x)
    return float(evaluate(x, {name: point.get(name, 0.0) for name in inputs_of(x)}))


def at_medians(x: Operand) -> float:
    """The value at u = 0."""
    return value_at(x, MEDIANS)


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


def as_numbers(value: Any) -> Floats | None:
    """A list of plain, finite numbers as an array; None for anything else."""
    if isinstance(value, list | tuple) and not set(map(type, value)) <= {int, float, np.float64}:
        return None
    array = np.asarray(value)
    return array.astype(float) if array.ndim == 1 and array.dtype.kind in "iuf" and np.isfinite(array).all() else None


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
