"""The conditions under which a history takes another form, read from its graphs.

Each is a graph whose sign tells on which side of it a point lies. A gradient shows nothing of the other side.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from mcsim.arrays import Floats
from mcsim.expressions.branches import branches_of
from mcsim.expressions.graph import (
    Expr,
    apply,
    inputs_of,
    is_square,
    linear,
    replace_nodes,
    substitute_all,
    symbol,
    walk,
)
from mcsim.expressions.simplify import share_equal_nodes
from mcsim.expressions.switches import SIGMOIDS
from mcsim.processes import History
from mcsim.processes.base import DRAW, TIME
from mcsim.processes.structure import dependents
from mcsim.variables.joint import Joint

_COMPARISONS = ("less", "less_equal", "equal")
#: The normal numbers, from 0 outwards, at which a law is examined for leaps.
LADDER = np.arange(-8.5, 8.6, 0.5)
_LEAP = 3.0


class Switches(NamedTuple):
    #: The margin's smooth pieces.
    branches: list[Expr]
    #: Comparisons, and the leaps of the variables' laws to a rare value or component.
    jumps: list[Expr]
    #: Corners that the branches do not settle, and the centres of narrow peaks and of smooth steps.
    corners: list[Expr]


def switches_of(history: History) -> Switches:
    """As graphs of u, t and the processes. What a law does with its own normal number counts only if it leaps."""
    joint, sources = history.joint, history.sources.values()
    settings = [history.duration]
    for source in sources:
        settings += [*source.laws, source.event_rate, source.mean, source.std]
        settings += [] if source.frequency is None else [source.frequency]
    variables = [joint.scope[name] for name in joint.names]
    margin, *settings = _by_name([history.graph, *settings], joint)
    branches = branches_of([margin])
    jumps = _conditions([margin, *settings], history.sources, [DRAW])[0]
    corners = _conditions([*branches, *settings], history.sources, [DRAW])[1]
    used = inputs_of(history.graph, *substitute_all(settings, joint.scope))
    for row, (own, law) in enumerate(zip(joint.inputs, variables, strict=True)):
        if own in used:
            of_parameters = _conditions([law], (), [own])
            jumps += [*of_parameters[0], *_leaps_of_variable(joint, row)]
            corners += of_parameters[1]
    return Switches(*(_distinct(substitute_all(each, joint.scope)) for each in (branches, jumps, corners)))


def leaps(values: Floats, normal: Expr) -> list[Expr]:
    """Where a law, given at the normal numbers of LADDER, moves far more than it did just before."""
    found, middle = [], len(LADDER) // 2
    for sign in (1, -1):
        steps = np.abs(np.diff(values[::sign]))
        before = np.maximum(steps[middle - 1 : -1], steps[middle - 2 : -2])
        leaping = steps[middle:] > _LEAP * before + 1e-9 * np.abs(values[middle])
        firsts = np.flatnonzero(leaping & ~np.append(False, leaping[:-1]))
        # A leap lies anywhere in its step. The near end bounds the search, and the far end is surely past it.
        found += [sign * normal - LADDER[middle + k + end] for k in firsts for end in (0, 1)]
    return found


def _leaps_of_variable(joint: Joint, row: int) -> list[Expr]:
    direction = np.eye(1, joint.dimension, row)[0] if joint.factor is None else joint.factor[row]
    normal = linear(0.0, [(direction[j], symbol(joint.inputs[j])) for j in np.flatnonzero(direction)])
    return leaps(joint.values(np.outer(direction, LADDER))[row], normal)


def _by_name(roots: Sequence[Expr], joint: Joint) -> list[Expr]:
    """The graphs with each random variable as an input, so that the workings of its law do not show."""
    shared = share_equal_nodes([*roots, *(joint.scope[name] for name in joint.names)])
    new = {id(law): symbol(name) for name, law in zip(joint.names, shared[len(roots) :], strict=True)}
    return replace_nodes(shared[: len(roots)], lambda node: new.get(id(node)))


def _distinct(graphs: Sequence[Expr]) -> list[Expr]:
    return list({id(each): each for each in share_equal_nodes(graphs)}.values())


def _arguments(node: Expr) -> tuple[Expr, ...]:
    """Without a condition that only guards a parameter's range."""
    if node.op == "where" and node.args[2].is_constant and math.isnan(node.args[2].value):
        return node.args[1:2]
    return node.args


def _conditions(roots: Sequence[Expr], loads: Collection[str], own: Collection[str]) -> tuple[list[Expr], list[Expr]]:
    """The jumps and the corners, but for those that depend on the inputs `own`."""
    nodes = walk(roots)
    numeric: set[int] = set()  # all but truth values, and what is made of them alone
    for node in nodes:
        args = node.args[1:] if node.op == "where" else node.args
        if node.op == "input" or (node.op not in _COMPARISONS and any(id(arg) in numeric for arg in args)):
            numeric.add(id(node))
    internal, loaded = ({id(node) for node in dependents(roots, names)} for names in (own, loads))
    reached: set[int] = {id(root) for root in roots}
    steep: set[int] = set()
    jumps, corners = [], []
    for node in reversed(nodes):
        if id(node) not in reached:
            continue
        reached.update(map(id, _arguments(node)))
        if id(node) in internal:
            continue
        if id(node) in steep or node.op in (*_COMPARISONS, "exp", "divide"):
            steep.update(map(id, node.args[1:] if node.op == "divide" and id(node) not in steep else node.args))
        if not any(id(arg) in numeric for arg in node.args):
            continue
        first, last = node.args[0], node.args[-1]
        if node.op in ("less", "equal"):
            jumps.append(last - first)
        if node.op in ("less_equal", "equal"):
            jumps.append(first - last)
        if node.op == "where" and id(first) in numeric and len(_arguments(node)) == 3:
            jumps += [first, -first]
        if node.op in ("minimum", "maximum"):
            corners.append(first - last)
        narrow = is_square(node) and id(node) in steep and id(node) not in loaded
        if node.op == "absolute" or narrow or (node.op in SIGMOIDS and id(node) not in loaded):
            corners.append(first)
        if node.op == "floor" and id(node) not in loaded and TIME not in inputs_of(first):
            jumps.append(apply("sin", math.pi * first))
    return jumps, corners
