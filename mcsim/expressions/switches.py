"""Reads from a graph where its value can change abruptly: the places that no slope at the medians leads to."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcsim.arrays import Floats
from mcsim.expressions.graph import Expr, evaluate, inputs_of, is_square, walk
from mcsim.expressions.simplify import share_equal_nodes
from mcsim.expressions.tables import PolynomialTable
from mcsim.pacing import paced

_REACH = 8.5
_MOST_JUMPS, _LARGEST_JUMPS = 16, 4
_LADDER = np.array([-6.0, -5, -4, -3, -2, -1, 1, 2, 3, 4, 5, 6])
SIGMOIDS = ("tanh", "arctan", "erf", "erfc", "ndtr")


class Switch(NamedTuple):
    """Something happens where `graph` reaches one of `levels`."""

    graph: Expr
    levels: Sequence[float]
    #: "step" if it happens beyond a level, "peak" if only near it, and "jump" for a step within a variable's law.
    kind: str
    #: The switches that lie within `graph`, as bits by their position.
    inner: int


def switches_of(margins: Sequence[Expr], laws: Sequence[Expr]) -> tuple[list[Switch], list[int]]:
    """The switches of some graphs, inner ones first, and the groups of them that meet in one term, as bits.

    `laws` are the graphs of the random variables. Only their tables count: the rest is how a quantile is computed.
    """
    shared = share_equal_nodes([*margins, *laws])
    roots, order = shared[: len(margins)], walk(shared[: len(margins)])
    in_laws = {id(node) for node in walk(shared[len(margins) :])}
    bent = {id(node) for node in walk([arg for node in order if _bends(node) for arg in node.args])}
    signs = _signs(roots, order)
    switches: list[Switch] = []
    within: dict[int, int] = {}
    for node in paced(order):
        bits = 0
        for arg in node.args:
            if arg.args:
                bits |= within[id(arg)]
        if node.op == "table" or id(node) not in in_laws:
            for graph, levels, kind in _own_switches(node, id(node) in bent, 1 in signs[id(node)]):
                switches.append(Switch(graph, levels, kind, bits))
                bits |= 1 << (len(switches) - 1)
        within[id(node)] = bits
    terms = [node for node in order if node.op != "linear"] + roots
    return switches, sorted({within[id(node)] for node in terms if within[id(node)].bit_count() > 1}, key=int.bit_count)


def _bends(node: Expr) -> bool:
    """Whether it can hide its arguments' slopes from a search. Sums and extremes do not, but a clip does."""
    if node.op in ("minimum", "maximum"):
        return any(arg.is_constant for arg in node.args)
    return node.op not in ("linear", "absolute")


def _signs(roots: Sequence[Expr], order: Sequence[Expr]) -> dict[int, set[int]]:
    """The signs with which each operation can enter the roots."""
    signs: dict[int, set[int]] = {id(node): set() for node in order} | {id(root): {1} for root in roots}
    for node in paced(reversed(order)):
        for i, arg in enumerate(node.args):
            if not arg.args:
                continue
            if node.op == "linear":
                signs[id(arg)] |= {sign if node.value[1 + i] > 0 else -sign for sign in signs[id(node)]}
            else:
                signs[id(arg)] |= signs[id(node)] if node.op in ("minimum", "maximum") else {-1, 1}
    return signs


def _own_switches(node: Expr, is_bent: bool, is_added: bool) -> list[tuple[Expr, Sequence[float], str]]:
    """(graph, levels, kind) for a node, which may lie within one that bends, or add to the margin."""
    op, args = node.op, node.args
    if op == "table":
        return [(args[0], _jumps(node.value).tolist(), "jump")] if node.value.stepped else []
    if op in ("less", "less_equal"):
        return [(args[0] - args[1], [0.0], "step")]
    if op in ("minimum", "maximum") and (is_bent or _bends(node)):
        return [(args[0] - args[1], [0.0], "step")]
    if op == "floor":
        usual = float(evaluate(args[0], dict.fromkeys(inputs_of(node), 0.0)))
        return [(args[0], [math.floor(usual) + k for k in (-1, 0, 1, 2, 3)], "step")] if math.isfinite(usual) else []
    if op in SIGMOIDS or (op == "exp" and is_bent and args[0].op != "log"):
        return [(args[0], [0.0], "step")]
    if (op == "absolute" and is_added) or (is_square(node) and is_bent and is_added):
        return [(args[0], [0.0], "peak")]
    if op == "divide" and not args[1].is_constant:  # a pole, from either side
        return [(args[1], [0.0], "peak"), (args[1], [0.0], "step")]
    return []


def _jumps(table: PolynomialTable) -> Floats:
    """Where a discrete law steps, or a mixture passes from one component to the next: all of a few, or a choice."""
    pieces = table.pieces[np.abs(table.pieces[:, 0]) < _REACH]
    if pieces[:, 2:].any():
        x = np.arange(-_REACH, _REACH, 1 / 16)
        rises = np.diff(table(x))
        steepest = (rises[1:-1] > 1.001 * rises[:-2]) & (rises[1:-1] >= rises[2:])
        places, sizes = x[1:-2][steepest] + 1 / 32, rises[1:-1][steepest]
        places += np.sign(places) / 8
    else:
        rises = np.abs(np.diff(pieces[:, 1]))
        places, sizes = pieces[1:, 0][rises > 0], rises[rises > 0]
    if len(places) <= _MOST_JUMPS:
        return places
    spread = np.abs(places[:, None] - _LADDER).argmin(axis=0)
    return places[np.union1d(spread, np.argsort(sizes)[-_LARGEST_JUMPS:])]
