"""What the form of an expression says about its course between events."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from mcsim.expressions.graph import Expr, apply, as_expr, inputs_of, is_square, linear, rebuild, symbol, walk, where
from mcsim.expressions.simplify import share_equal_nodes
from mcsim.processes.base import TIME

STEPPED = ("less", "less_equal", "equal", "floor")
CORNERED = (*STEPPED, "absolute", "minimum", "maximum")
#: Functions that make no narrow feature out of a wide one.
_GENTLE = (*CORNERED, "input", "linear", "multiply", "where")
# Stands for any whole number, in the times of something that repeats.
_LAP = "(lap)"
_MOST_PIECES = 32
_INVERSES: dict[str, Callable[[Expr], Expr]] = {
    "exp": lambda y: apply("log", y),
    "log": lambda y: apply("exp", y),
    "expm1": lambda y: apply("log1p", y),
    "log1p": lambda y: apply("expm1", y),
    "log10": lambda y: 10.0**y,
    "sqrt": lambda y: y * y,
    "arctan": lambda y: apply("tan", y),
    "tanh": lambda y: 0.5 * apply("log", (1 + y) / (1 - y)),
}


class SpecialTime(NamedTuple):
    """The instants `time` + k `period` for every whole k, as graphs of u. A period of 0 means `time` alone."""

    time: Expr
    period: Expr
    #: Whether the expression may jump or have a corner there. If not, it may have a narrow smooth peak.
    sharp: bool


class _NoFormulaError(Exception):
    pass


def dependents(roots: Sequence[Expr], names: Collection[str]) -> list[Expr]:
    """The nodes that depend on any of the named inputs, each after its arguments."""
    found: dict[int, Expr] = {}
    for node in walk(roots):
        if (node.op == "input" and node.value in names) or any(id(arg) in found for arg in node.args):
            found[id(node)] = node
    return list(found.values())


def special_times(root: Expr, processes: Collection[str]) -> tuple[list[SpecialTime], list[Expr]]:
    """Where an expression of t, u and the named `processes` may jump, have a corner or have a narrow peak.

    These are the times at which a comparison, floor, abs, min or max switches, and those at which the argument of
    exp, a divisor or the like turns. A time may be NaN or infinite in a life that lacks it, lie outside the life,
    or be one at which nothing happens after all. The two sides of a time are best seen halfway to its neighbours.

    The second list has the functions whose zeros are such times too, but have no formula, each after those that it
    contains. Among them are all the switches that depend on a process.
    """
    nodes = dependents(share_equal_nodes([root]), [TIME, *processes])
    moving = {id(node) for node in nodes}
    steep = [node for node in nodes if node.op not in _GENTLE]
    inner = {id(each) for node in steep for each in walk(node.args[1:] if node.op == "divide" else node.args)}
    times, unsolved = [], []
    for node in nodes:
        sharp = node.op in CORNERED
        if sharp:
            function = node.args[0] - node.args[1] if len(node.args) == 2 else node.args[0]
            level = symbol(_LAP) if node.op == "floor" else as_expr(0.0)
        elif id(node) in inner and node.op in ("sin", "cos"):
            function, level = node.args[0] / math.pi - (0.5 if node.op == "sin" else 0.0), symbol(_LAP)
        elif id(node) in inner and is_square(node):
            function, level = node.args[0], as_expr(0.0)
        elif id(node) in inner and sum(id(arg) in moving for arg in node.args) > 1 and _is_parabola(node, processes):
            _, slope, bend = _polynomial(node, TIME)
            function, level = slope + 2 * bend * symbol(TIME), as_expr(0.0)
        else:
            continue
        try:
            if inputs_of(function).intersection(processes):
                raise _NoFormulaError
            times += [_repeating(time, sharp) for piece in _pieces(function, level) for time in _solve(piece, level)]
        except _NoFormulaError:
            unsolved.append(function if level.is_constant else apply("sin", math.pi * function))
    shared = share_equal_nodes([graph for each in times for graph in each[:2]])
    distinct = {
        (id(time), id(period), each.sharp): SpecialTime(time, period, each.sharp)
        for each, time, period in zip(times, shared[::2], shared[1::2], strict=True)
    }
    return list(distinct.values()), unsolved


def slope_in_time(root: Expr) -> Expr | None:
    """The slope of an expression that is straight in t; None for any other."""
    try:
        coefficients = _polynomial(root, TIME)
    except _NoFormulaError:
        return None
    return [*coefficients, as_expr(0.0)][1] if len(coefficients) < 3 else None


def _is_parabola(node: Expr, processes: Collection[str]) -> bool:
    try:
        return len(_polynomial(node, TIME)) == 3 and not inputs_of(node).intersection(processes)
    except _NoFormulaError:
        return False


def _polynomial(root: Expr, name: str) -> list[Expr]:
    """The coefficients of a constant, a line or a parabola in the named input, from the lowest power up."""
    known: dict[int, list[Expr]] = {}
    for node in dependents([root], [name]):
        args = [known.get(id(arg), [arg]) for arg in node.args]
        if node.op == "input":
            own = [as_expr(0.0), as_expr(1.0)]
        elif node.op == "linear":
            powers = enumerate(itertools.zip_longest(*args, fillvalue=as_expr(0.0)))
            own = [linear(0.0 if k else node.value[0], zip(node.value[1:], each, strict=True)) for k, each in powers]
        elif node.op == "multiply" and len(args[0]) + len(args[1]) <= 4:
            own = [as_expr(0.0)] * (len(args[0]) + len(args[1]) - 1)
            for (i, a), (j, b) in itertools.product(enumerate(args[0]), enumerate(args[1])):
                own[i + j] += a * b
        elif node.op == "divide" and len(args[1]) == 1:
            own = [each / args[1][0] for each in args[0]]
        elif node.op == "where" and len(args[0]) == 1:
            own = [where(args[0][0], a, b) for a, b in itertools.zip_longest(*args[1:], fillvalue=as_expr(0.0))]
        else:
            raise _NoFormulaError
        known[id(node)] = own
    return known.get(id(root), [root])


def _pieces(root: Expr, level: Expr) -> list[Expr]:
    """Smooth functions of t and _LAP, one of which equals the expression at any time."""
    nodes = dependents([root], [TIME])
    if sum(node.op == "floor" for node in nodes) + (not level.is_constant) > 1:
        raise _NoFormulaError
    known: dict[int, list[Expr]] = {}
    for node in nodes:
        args = [known.get(id(arg), [arg]) for arg in node.args]
        if node.op in STEPPED:
            own = [symbol(_LAP)] if node.op == "floor" else [as_expr(0.0), as_expr(1.0)]
        elif node.op in ("minimum", "maximum", "where"):
            own = args[-2] + args[-1]
        elif node.op == "absolute":
            own = args[0] + [-each for each in args[0]]
        elif is_square(node):
            own = [each * each for each in args[0]]
        else:
            own = [rebuild(node, each) for each in itertools.islice(itertools.product(*args), _MOST_PIECES + 1)]
        if len(own) > _MOST_PIECES:
            raise _NoFormulaError
        known[id(node)] = own
    return known.get(id(root), [root])


def _solve(root: Expr, level: Expr) -> list[Expr]:
    """The times at which a smooth function equals `level`, by undoing its operations from the outside in."""
    moving = {id(node) for node in dependents([root], [TIME])}
    node, levels = root, [level] if moving else []
    while levels and node.op != "input":
        timed = [k for k, arg in enumerate(node.args) if id(arg) in moving]
        if len(levels) > _MOST_PIECES:
            raise _NoFormulaError
        if len(timed) > 1 and not is_square(node):
            return [time for each in levels for time in _solve_polynomial(node, each)]
        node, levels = node.args[timed[0]], [value for each in levels for value in _undo(node, timed[0], each)]
    return levels


def _solve_polynomial(node: Expr, level: Expr) -> list[Expr]:
    constant, slope, *bend = _polynomial(node, TIME)
    if not bend:
        return [(level - constant) / slope]
    # The form of the quadratic formula that does not cancel.
    root = apply("sqrt", slope * slope - 4 * bend[0] * (constant - level))
    half = -0.5 * (slope + where(slope < 0, -root, root))
    return [half / bend[0], (constant - level) / half]


def _undo(node: Expr, k: int, level: Expr) -> list[Expr]:
    """The values of argument k at which the node equals `level`."""
    if node.op in _INVERSES:
        return [_INVERSES[node.op](level)]
    if is_square(node):
        return [apply("sqrt", level), -apply("sqrt", level)]
    if node.op == "linear":
        others = [term for i, term in enumerate(zip(node.value[1:], node.args, strict=True)) if i != k]
        return [(level - linear(node.value[0], others)) / node.value[1 + k]]
    if node.op == "multiply":
        return [level / node.args[1 - k]]
    if node.op == "divide":
        return [node.args[0] / level if k else level * node.args[1]]
    if node.op == "power":
        if k:
            return [apply("log", level) / apply("log", node.args[0])]
        return [abs(level) ** (1 / node.args[1]), -(abs(level) ** (1 / node.args[1]))]
    if node.op in ("sin", "cos") and _LAP not in inputs_of(node, level):
        crest = 2 * math.pi * symbol(_LAP) + (math.pi / 2 if node.op == "sin" else 0.0)
        return [crest - apply("arccos", level), crest + apply("arccos", level)]
    raise _NoFormulaError


def _repeating(time: Expr, sharp: bool) -> SpecialTime:
    first, period, *bend = *_polynomial(time, _LAP), as_expr(0.0)
    if len(bend) > 1:
        raise _NoFormulaError
    return SpecialTime(first, abs(period), sharp)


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
            folded = node.op == "absolute" or is_square(node)
            convex = (node.op == "maximum" and convex) or (folded and straight)
            known[id(node)] = convex, node.op == "minimum" and concave
    return known.get(id(root), (True, True))


def between_switches(
    roots: Sequence[Expr], moving: Collection[str], spared: Collection[str]
) -> tuple[list[Expr], dict[str, Expr]]:
    """The graphs as they are between one switch and the next: each choice is an input, which the dict defines.

    This covers the comparisons, floors and corners that depend on `moving` inputs, and on none of the `spared`.
    """
    kept, new, choices = {id(node) for node in dependents(roots, spared)}, dict[int, Expr](), dict[str, Expr]()

    def choice(definition: Expr) -> Expr:
        choices[name := f"(choice {len(choices)})"] = definition
        return symbol(name)

    for node in dependents(roots, moving):
        args = [new.get(id(arg), arg) for arg in node.args]
        if id(node) in kept or node.op not in CORNERED:
            new[id(node)] = rebuild(node, args)
        elif node.op in STEPPED:
            new[id(node)] = choice(node)
        elif node.op == "absolute":
            new[id(node)] = where(choice(node.args[0] < 0), -args[0], args[0])
        else:
            new[id(node)] = where(choice(node == node.args[0]), *args)
    return [new.get(id(root), root) for root in roots], choices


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
