"""What the form of an expression says about its course between events."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np

from mcsim.arrays import Floats
from mcsim.expressions.graph import Expr, linear, rebuild, walk
from mcsim.expressions.program import Program
from mcsim.models.processes.base import TIME

STEPPED = ("less", "less_equal", "equal", "floor")
CORNERED = (*STEPPED, "absolute", "minimum", "maximum")
_FEWEST_STEPS, _PROBES, _MOST_PROBED = 64, 1 << 14, 16
#: A grid resolves a function of time if, within each step, it leaves its end values by under this part of its range.
_HIDDEN = 0.02


def dependents(roots: Sequence[Expr], names: Collection[str]) -> list[Expr]:
    """The nodes that depend on any of the named inputs, each after its arguments."""
    found: dict[int, Expr] = {}
    for node in walk(roots):
        if (node.op == "input" and node.value in names) or any(id(arg) in found for arg in node.args):
            found[id(node)] = node
    return list(found.values())


def curvature(root: Expr, moving: Collection[str]) -> tuple[bool, bool]:
    """Whether the expression is surely (convex, concave) in the named inputs; it is straight if both."""
    known: dict[int, tuple[bool, bool]] = {}
    for node in dependents([root], moving):
        args = [known.get(id(arg), (True, True)) for arg in node.args]
        straight, fixed = all(map(all, args)), [id(arg) not in known for arg in node.args]
        if node.op == "linear":
            args = [arg if factor >= 0 else arg[::-1] for factor, arg in zip(node.value[1:], args, strict=True)]
        convex, concave = all(arg[0] for arg in args), all(arg[1] for arg in args)
        if node.op in ("input", "linear") or (node.op == "where" and fixed[0]):
            known[id(node)] = convex, concave
        elif (node.op == "multiply" and any(fixed)) or (node.op == "divide" and fixed[1]):
            known[id(node)] = straight, straight
        else:
            folded = node.op == "absolute" or (node.op == "multiply" and node.args[0] is node.args[1])
            convex = (node.op == "maximum" and convex) or (folded and straight)
            known[id(node)] = convex, node.op == "minimum" and concave
    return known.get(id(root), (True, True))


def can_hide_minimum(root: Expr, moving: Collection[str]) -> bool:
    """Whether samples can show no sign of a dip between them, as when min() picks a margin in smaller units."""
    loaded = dependents([root], set(moving) - {TIME})
    choices = [node for node in dependents([root], moving) if node.op in ("minimum", "maximum")]
    return any(node.op in STEPPED for node in loaded) or any(
        not any(arg.is_constant for arg in node.args) for node in choices
    )


def hoisted(roots: Sequence[Expr], varying: Collection[str], name: Callable[[Expr], Expr]) -> list[Expr]:
    """The graphs, with each largest part that is fixed for a life replaced by name(part)."""
    new: dict[int, Expr] = {}

    def stand_in(node: Expr) -> Expr:
        return new[id(node)] if id(node) in new else node if node.is_constant else name(node)

    for node in dependents(roots, varying):
        if node.op == "linear":
            terms = list(zip(node.value[1:], node.args, strict=True))
            fixed = linear(node.value[0], [term for term in terms if id(term[1]) not in new])
            moving = [(factor, new[id(arg)]) for factor, arg in terms if id(arg) in new]
            new[id(node)] = linear(0.0, [(1.0, stand_in(fixed)), *moving])
        else:
            new[id(node)] = rebuild(node, [stand_in(arg) for arg in node.args])
    return [stand_in(root) for root in roots]


def steps_for_time(root: Expr, duration: Floats, others: Mapping[str, Floats], most: float) -> int:
    """The steps of an even grid that hides no rise or dip of the expression's functions of t.

    `duration` and the other inputs are given for a few lives. A feature narrower than 1e-5 of a life can be missed.
    """
    nodes = [node for node in dependents([root], [TIME]) if node.op not in ("input", "linear")]
    nodes = nodes if len(nodes) <= _MOST_PROBED else nodes[: _MOST_PROBED // 2] + nodes[-_MOST_PROBED // 2 :]
    program = Program([*nodes, root], [TIME, *others])
    lives, count = len(duration), len(duration) * _PROBES
    life = np.arange(count) % lives
    inputs = np.array([duration, *others.values()])[:, life]
    parts = (np.arange(count) + np.random.default_rng(0).random(count)) / count

    def at(fractions: Floats) -> Floats:
        inputs[0] = fractions * duration[life]
        values = program(inputs).reshape(-1, _PROBES, lives)
        return np.where(np.isfinite(values), values, 0.0)

    inside, steps = at(parts), _FEWEST_STEPS
    allowed = _HIDDEN * np.ptp(inside, axis=1, keepdims=True) + 1e-12 * np.abs(inside).max(axis=1, keepdims=True)
    while steps <= most:
        left, right = at(np.floor(parts * steps) / steps), at((np.floor(parts * steps) + 1) / steps)
        hidden = np.maximum(np.minimum(left, right) - inside, inside - np.maximum(left, right)) > allowed
        # A pole or a cusp is never resolved, but it soon hides from all but a few probes.
        if np.count_nonzero(hidden.any(axis=0)) <= (0 if steps < count else 8):
            break
        steps *= 2
    return steps
