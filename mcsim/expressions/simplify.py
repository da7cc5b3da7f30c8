"""Rewrites that make a graph cheaper to run."""

from __future__ import annotations

import itertools
from array import array
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from mcsim.expressions.graph import Expr, linear_of_random, walk
from mcsim.pacing import paced

_STEPPED = {"minimum", "maximum", "less", "less_equal", "equal", "where", "floor"}


def share_equal_nodes(roots: Sequence[Expr]) -> list[Expr]:
    """The same graphs, with equal sub-expressions as one node."""
    by_key: dict[Any, Expr] = {}
    new: dict[Expr, Expr] = {}
    for node in paced(walk(roots)):
        args = tuple([new[arg] for arg in node.args])
        identities = array("Q", map(id, args)).tobytes()  # far smaller than a tuple of them
        new[node] = by_key.setdefault((node.op, node.value, identities), Expr(node.op, args, node.value))
    return [new[root] for root in roots]


def fuse_linear_nodes(roots: Sequence[Expr]) -> list[Expr]:
    """The same graphs, with nested sums and scalings flattened.

    Flattening changes rounding, so it spares values that can tie with positive probability,
    such as empirical samples: there, a margin of exactly zero must stay exactly zero.
    """
    order = walk(roots)
    uses = Counter(itertools.chain(roots, *(node.args for node in order)))
    inputs = {node for node in order if node.op == "input"}
    continuous: dict[Expr, bool] = {}
    new: dict[Expr, Expr] = {}
    # Sums stay open until a node needs them, so that a long chain a + b + ... extends one dict.
    sums: dict[Expr, tuple[float, dict[Expr, float]]] = {}

    def closed(node: Expr) -> Expr:
        if node not in new:
            offset, terms = sums.pop(node)
            new[node] = linear_of_random(offset, list(terms.values()), list(terms))
        return new[node]

    for node in paced(order):
        continuous[node] = _is_continuous(node, map(continuous.__getitem__, node.args))
        if node in inputs:
            new[node] = node
            continue
        if node.op != "linear":
            new[node] = Expr(node.op, tuple(map(closed, node.args)), node.value)
            continue
        if len(node.args) > 2 and inputs.issuperset(node.args) and len(set(node.args)) == len(node.args):
            new[node] = Expr("linear", node.args, node.value)  # as for a correlated variable: nothing to flatten
            continue
        offset, terms = node.value[0], dict[Expr, float]()
        for coefficient, arg in zip(node.value[1:], node.args, strict=True):
            if arg in sums and continuous[arg] and uses[arg] == 1 and not _is_bare(*sums[arg]):
                inner_offset, inner = sums.pop(arg)
            elif (term := new[arg] if arg in new else closed(arg)).op == "linear" and (
                continuous[arg] and (uses[arg] == 1 or len(term.args) == 1)
            ):
                inner_offset, inner = term.value[0], dict(zip(term.args, term.value[1:], strict=True))
            else:
                # A coefficient that cancels stays, as zero, so that a NaN still shows.
                terms[term] = terms.get(term, 0.0) + coefficient
                continue
            offset += coefficient * inner_offset
            if coefficient == 1 and not terms:
                terms = inner
            elif not terms:
                terms = {term: coefficient * factor for term, factor in inner.items()}
            else:
                for term, factor in inner.items():
                    terms[term] = terms.get(term, 0.0) + coefficient * factor
        sums[node] = offset, terms
        if uses[node] > 1:
            closed(node)
    return [closed(root) for root in roots]


def _is_bare(offset: float, terms: dict[Expr, float]) -> bool:
    """Whether a sum is just its one term."""
    return offset == 0 and len(terms) == 1 and 1 in terms.values()


def _is_continuous(node: Expr, args_continuous: Iterable[bool]) -> bool:
    if node.op == "input":
        return True
    if node.op in _STEPPED or (node.op == "table" and node.value.stepped):
        return False
    return all(args_continuous) if node.op == "multiply" else any(args_continuous)


def simplify(roots: Sequence[Expr]) -> list[Expr]:
    return fuse_linear_nodes(share_equal_nodes(roots))


def linear_form(root: Expr) -> tuple[float, dict[str, float]] | None:
    """(offset, coefficient of each input) if `root` is linear in its inputs, else None."""
    weights = {root: 1.0}
    offset = 0.0
    coefficients: dict[str, float] = {}
    for node in paced(reversed(walk([root]))):
        weight = weights.get(node, 0.0)
        if node.op == "input":
            coefficients[node.value] = coefficients.get(node.value, 0.0) + weight
        elif node.op == "linear":
            offset += weight * node.value[0]
            for coefficient, arg in zip(node.value[1:], node.args, strict=True):
                weights[arg] = weights.get(arg, 0.0) + weight * coefficient
        elif node.op == "divide" and node.args[1].is_constant and node.args[1].value:
            weights[node.args[0]] = weights.get(node.args[0], 0.0) + weight / node.args[1].value
        elif node.is_constant:
            offset += weight * node.value
        else:
            return None
    return offset, coefficients
