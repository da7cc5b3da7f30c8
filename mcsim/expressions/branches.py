"""Splits a margin at its `min`, `abs` and `where` into smooth pieces, each of which may have a design point."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

from mcsim.expressions.graph import Expr, linear
from mcsim.expressions.simplify import simplify
from mcsim.pacing import paced

_DEEPEST = 6
_MOST_COMBINATIONS = 64


def branches_of(margins: Sequence[Expr]) -> list[Expr]:
    """Graphs one of which equals a margin wherever that is low. They guide searches, and decide nothing."""
    return [piece for margin in paced(simplify(margins)) for piece in _pieces(margin, True, _DEEPEST)]


def _pieces(node: Expr, low: bool, depth: int) -> list[Expr]:
    """Alternatives for a node whose low (or else high) values lead to failure."""
    if depth == 0:
        return [node]
    if node.op == ("minimum" if low else "maximum"):
        return [piece for operand in _operands_of_chain(node) for piece in _pieces(operand, low, depth - 1)]
    if node.op == "where" and not all(arg.is_constant for arg in node.args[1:]):
        return [piece for arm in node.args[1:] if not arm.is_constant for piece in _pieces(arm, low, depth - 1)]
    if node.op == "absolute" and not low:
        return [node.args[0], -node.args[0]]
    if node.op == "linear" and any(arg.args for arg in node.args):
        offset, *coefficients = node.value
        choices = [_pieces(arg, low == (c > 0), depth - 1) for c, arg in zip(coefficients, node.args, strict=True)]
        sizes = [len(choice) for choice in choices]
        if 1 < math.prod(sizes) <= max(_MOST_COMBINATIONS, *sizes):
            return [linear(offset, zip(coefficients, terms, strict=True)) for terms in itertools.product(*choices)]
    return [node]


def _operands_of_chain(node: Expr) -> list[Expr]:
    operands, stack, seen = [], [node], set()
    while stack:
        if id(each := stack.pop()) not in seen:
            seen.add(id(each))
            if each.op == node.op:
                stack += reversed(each.args)
            else:
                operands.append(each)
    return operands
