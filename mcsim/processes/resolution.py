"""The points that the history of an expression needs, beyond its processes' own. They follow from its graph."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

from mcsim.arrays import Floats
from mcsim.expressions.graph import (
    Expr,
    apply,
    as_expr,
    clip,
    inputs_of,
    is_square,
    maximum,
    substitute,
    substitute_all,
    where,
)
from mcsim.expressions.simplify import share_equal_nodes
from mcsim.processes import structure
from mcsim.processes.base import TIME, Source

# The most that a step may change the argument of sin, exp or the like, or the logarithm of a divisor.
_CHANGE = math.pi / 8
# Beyond this argument exp and tanh have nothing more to show.
_SATURATED = 16.0
_FEWEST_TIME_STEPS, _FEWEST_GAUSSIAN_STEPS = 64, 32
# If every probed life needs fewer even steps than this for an exponential, they are cheaper than a gauge.
_CHEAP_STEPS = 256
_WAVES = ("sin", "cos", "tan")
_EXPONENTIALS = ("exp", "expm1", "sinh", "cosh", "tanh", "ndtr")


class Resolution:
    """An even grid for what is alike all through a life; marks, gauges and switches for the rest.

    mcsim_kernels.histories.refining says what those three are. `spread` gives a graph's values in some lives: it
    chooses between equally safe ways, and nothing that a life needs depends on it.
    """

    def __init__(
        self,
        graph: Expr,
        sources: Mapping[str, Source],
        duration: Expr,
        spread: Callable[[Expr], Floats],
        *,
        least_only: bool,
        refinement: float,
    ) -> None:
        self._duration, self._spread = duration, spread
        self.smooth = [name for name, source in sources.items() if source.frequency is not None]
        self.rough = [name for name, source in sources.items() if source.volatility is not None]
        sloped = [name for name, source in sources.items() if source.sloped]
        gaussian = self.smooth + self.rough
        self.moving = [TIME, *sloped, *gaussian]
        self.marks, unsolved = structure.special_times(graph, sources)
        self.marks.sort(key=lambda mark: not mark.sharp)
        # A concave margin is least at an end of a step, whatever corners lie between.
        plain = least_only and TIME not in inputs_of(graph) and not (self.rough and sloped)
        if plain and structure.curvature(graph, self.moving)[1]:
            self.switches, pieces, choices = [], [graph], dict[str, Expr]()
        else:
            unsolved = [each for each in unsolved if inputs_of(each).isdisjoint(gaussian)]
            pieces, choices = structure.between_switches([graph, *unsolved], [TIME, *sloped], gaussian)
            changing = [k for k, piece in enumerate(pieces[1:]) if inputs_of(piece).intersection(self.moving)]
            self.switches, pieces = [unsolved[k] for k in changing], [pieces[0], *(pieces[1 + k] for k in changing)]
        convex, concave = structure.curvature(pieces[0], self.moving)
        #: Whether the expression can have an extreme between points, other than a Gaussian source's own.
        self.bent = not (concave and (convex or least_only))
        #: Whether a switch can cross zero and come back between points.
        self.dips = not all(all(structure.curvature(each, self.moving)) for each in pieces[1:])
        operations = {node.op for node in structure.dependents(pieces[:1], self.moving)}
        cornered = not operations.isdisjoint(structure.CORNERED)
        #: Whether a Gaussian source makes it jump between points.
        self.jumps = not operations.isdisjoint(structure.STEPPED)
        #: Whether a minimum can lie at a corner that has no point, since a Gaussian source makes it.
        self.cornered = cornered and not concave

        #: The rough sources that may pass through a narrow dip of the expression between points, unseen.
        self.banded = [name for name in self.rough if self.bent and _has_band(graph, name)]

        if self.rough:
            finer = 10.0  # a bridge takes the rest of the expression to be straight
        elif least_only:
            finer = 10.0 if structure.can_hide_minimum(pieces[0], self.moving) else 1.0
        else:
            finer = 8.0 if cornered else 2.0 if self.bent or len(gaussian) < len(sources) else 1.0

        self.gauges: list[Expr] = []
        #: The points that marks and gauges add to a life, roughly.
        self.points = sum((4 * where(mark.period > 0, duration / mark.period, 1.0) for mark in self.marks), as_expr(0))
        #: The even steps that the expression's functions of t need.
        self.time_steps = as_expr(1.0)
        if self.dips or not (convex and concave):
            calm = substitute_all(pieces, {name: sources[name].mean for name in gaussian})
            self._follow_functions(share_equal_nodes(calm), sloped, {*sources, *choices})
        self.gauges = [substitute(each, choices) * (finer * refinement / _CHANGE) for each in self.gauges]

        needs = [finer * duration / sources[name].step for name in self.smooth]
        needs += [duration / sources[name].step for name in self.rough]
        if (self.dips or not (convex and concave)) and TIME in inputs_of(*pieces):
            self.time_steps = maximum(_FEWEST_TIME_STEPS, self.time_steps)
            needs.append(finer * self.time_steps)
        #: The least number of even steps.
        self.steps = refinement * maximum(_FEWEST_GAUSSIAN_STEPS * finer if gaussian else 1, *needs)

        curved = self.bent or self.dips or (bool(self.rough) and not convex)
        #: Whether the points that it adds lie off the even grid.
        self.uneven = bool(self.marks or self.switches or self.gauges or (curved and sloped))
        #: The least number of steps from one event or corner to the next.
        self.fewest_parts = 1
        if self.uneven and (curved or self.smooth):
            across_segment = 64 if self.rough else 8 if least_only else 16
            across_window = 2 if least_only else 16
            self.fewest_parts = math.ceil(refinement * (across_segment if curved and sloped else across_window))

    def _follow_functions(self, roots: list[Expr], sloped: list[str], varying: set[str]) -> None:
        """Give each function of t, or of a sloped source, even steps or a gauge."""
        frequencies: dict[int, Expr] = {}
        nodes = structure.dependents(roots, [TIME, *sloped])
        moving = {id(node) for node in nodes}
        for node in nodes:
            inner = [frequencies[id(arg)] for arg in node.args if id(arg) in frequencies]
            if inner:
                # The n-th power of a wave is as narrow as a wave of sqrt(n) times its frequency.
                both = node.op == "multiply" and len(inner) == 2
                frequencies[id(node)] = apply("sqrt", inner[0] ** 2 + inner[1] ** 2) if both else maximum(*inner)
            if node.op == "divide" and id(node.args[1]) in moving:
                self.gauges.append(apply("log", abs(node.args[1])))
            elif node.op == "arctan":
                self.gauges.append(where(node.args[0] < 0, -1.0, 1.0) * apply("log", 1 + abs(node.args[0])))
            elif node.op in _WAVES:
                if (pace := _steady_pace(node.args[0], sloped, varying)) is not None:
                    frequencies[id(node)] = pace
                else:
                    self._add_phase(node.args[0], varying)
            elif (exponent := _exponent(node, moving)) is not None:
                pace = _steady_pace(exponent, sloped, varying)
                if pace is not None and self._spread(self._steps_at(pace)).max() <= _CHEAP_STEPS:
                    self.time_steps = maximum(self.time_steps, self._steps_at(pace))
                else:
                    self.gauges.append(clip(exponent, -_SATURATED, _SATURATED))
        for root in roots:
            self.time_steps = maximum(self.time_steps, self._steps_at(frequencies.get(id(root), as_expr(0.0))))

    def _steps_at(self, pace: Expr) -> Expr:
        return pace * self._duration / _CHANGE

    def _add_phase(self, phase: Expr, varying: set[str]) -> None:
        self.gauges.append(phase)
        if not inputs_of(phase) & varying:
            self.points += abs(substitute(phase, {TIME: self._duration}) - substitute(phase, {TIME: 0.0})) / _CHANGE


def _has_band(graph: Expr, name: str) -> bool:
    """Whether the expression may single out a range of the named input, as exp(-(X - a)**2) or a < X < b do."""
    nodes = structure.dependents(share_equal_nodes([graph]), [name])
    moving, turned = {id(node) for node in nodes}, set[int]()
    for node in nodes:
        if any(id(arg) in turned for arg in node.args):
            divides = node.op == "divide" and id(node.args[1]) in turned
            if divides or node.op in (*structure.STEPPED, "minimum", "maximum") or _exponent(node, moving) is not None:
                return True
            turned.add(id(node))
        elif node.op == "absolute" or is_square(node):
            turned.add(id(node))
    return any(node.op in _WAVES for node in nodes) or sum(node.op in ("less", "less_equal") for node in nodes) > 1


def _steady_pace(argument: Expr, sloped: list[str], varying: set[str]) -> Expr | None:
    """The size of its slope in t, if that is the same all through a life."""
    slope = structure.slope_in_time(argument) if inputs_of(argument).isdisjoint(sloped) else None
    return None if slope is None or inputs_of(slope) & varying else abs(slope)


def _exponent(node: Expr, moving: set[int]) -> Expr | None:
    """x, if the node is like exp(x). A positive power is built as exp(n log), but has no scale of its own."""
    if node.op == "power" and id(node.args[1]) in moving:
        return node.args[1] * apply("log", node.args[0])
    if node.op not in _EXPONENTIALS:
        return None
    x = node.args[0]
    return None if x.op == "linear" and [arg.op for arg in x.args] == ["log"] and x.value[1] > 0 else x
