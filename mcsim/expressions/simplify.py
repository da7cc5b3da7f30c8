"""Rewrites that make a graph cheaper to run."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

from mcsim.expressions.graph import Expr, linear, walk

_STEPPED = {"minimum", "maximum", "less", "less_equal", "equal", "where", "floor"}


def share_equal_nodes(roots: Sequence[Expr]) -> list[Expr]:
    """The same graphs, with equal sub-expressions as one node."""
    by_key: dict[Any, Expr] = {}
    new: dict[int, Expr] = {}
    for node in walk(roots):
        args = tuple(new[id(arg)] for arg in node.args)
        key = (node.op, node.value, *map(id, args))
        new[id(node)] = by_key.setdefault(key, Expr(node.op, args, node.value))
    return [new[id(root)] for root in roots]


def fuse_linear_nodes(roots: Sequence[Expr]) -> list[Expr]:
    """The same graphs, with nested sums and scalings flattened.

    Flattening changes rounding, so it spares values that can tie with positive probability,
    such as empirical samples: there, a margin of exactly zero must stay exactly zero.
    """
    order = walk(roots)
    uses = Counter(id(arg) for node in order for arg in node.args) + Counter(map(id, roots))
    continuous: dict[int, bool] = {}
    new: dict[int, Expr] = {}
    for node in order:
        continuous[id(node)] = _is_continuous(node, [continuous[id(arg)] for arg in node.args])
        if node.op != "linear":
            new[id(node)] = Expr(node.op, tuple(new[id(arg)] for arg in node.args), node.value)
            continue
        offset = node.value[0]
        terms: list[tuple[float, Expr]] = []
        for coefficient, arg in zip(node.value[1:], node.args, strict=True):
            term = new[id(arg)]
            if term.op == "linear" and continuous[id(arg)] and (uses[id(arg)] == 1 or len(term.args) == 1):
                offset += coefficient * term.value[0]
                terms += zip([coefficient * c for c in term.value[1:]], term.args, strict=True)
            else:
                terms.append((coefficient, term))
        merged: dict[int, tuple[float, Expr]] = {}
        for coefficient, term in terms:
            # A coefficient that cancels stays, as zero, so that a NaN still shows.
            merged[id(term)] = (merged[id(term)][0] + coefficient if id(term) in merged else coefficient, term)
        new[id(node)] = linear(offset, merged.values())
    return [new[id(root)] for root in roots]


def _is_continuous(node: Expr, args_continuous: list[bool]) -> bool:
    if node.op == "input":
        return True
    if node.op in _STEPPED or (node.op == "table" and node.value.stepped):
        return False
    return all(args_continuous) if node.op == "multiply" else any(args_continuous)


def simplify(roots: Sequence[Expr]) -> list[Expr]:
    return fuse_linear_nodes(share_equal_nodes(roots))


def linear_form(root: Expr) -> tuple[float, dict[str, float]] | None:
    """(offset, coefficient of each input) if `root` is linear in its inputs, else None."""
    weights = {id(root): 1.0}
    offset = 0.0
    coefficients: dict[str, float] = {}
    for node in reversed(walk([root])):
        weight = weights.get(id(node), 0.0)
        if node.op == "input":
            coefficients[node.value] = coefficients.get(node.value, 0.0) + weight
        elif node.op == "linear":
            offset += weight * node.value[0]
            for coefficient, arg in zip(node.value[1:], node.args, strict=True):
                weights[id(arg)] = weights.get(id(arg), 0.0) + weight * coefficient
        elif node.op == "divide" and node.args[1].is_constant and node.args[1].value:
            weights[id(node.args[0])] = weights.get(id(node.args[0]), 0.0) + weight / node.args[1].value
        elif node.is_constant:
            offset += weight * node.value
        else:
            return None
    return offset, coefficients
