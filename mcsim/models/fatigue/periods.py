"""What repeats in a stress of t and records, as its graph shows."""

from __future__ import annotations

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from mcsim.arrays import Floats
from mcsim.expressions.graph import Expr, as_expr, evaluate, linear, rebuild, replace_nodes, substitute, walk
from mcsim.processes.base import TIME
from mcsim.variables.joint import Joint

# The change of its argument after which a function repeats. A floor has then risen by 1.
_CYCLES = {"sin": 2 * math.pi, "cos": 2 * math.pi, "tan": math.pi, "floor": 1.0}
_PROBES, _PROBE_SPREAD = 64, 3.0
_MOST_CYCLES, _TOLERANCE = 100_000, 1e-13


class _Motion(NamedTuple):
    """A node that grows by `rate` * P when t grows by any common multiple P of the `periods`."""

    rate: Expr | None
    periods: tuple[Expr, ...]


class Rhythm:
    """`records` gives the period of each. Periods may be random, as long as their ratios are not."""

    def __init__(self, stress: Expr, records: Mapping[str, float], joint: Joint) -> None:
        probes = _PROBE_SPREAD * np.random.default_rng(0).standard_normal((joint.dimension, _PROBES))
        probes[:, 0] = 0.0
        self._stress, self._probes = stress, dict(zip(joint.inputs, probes, strict=True))
        #: The smallest parts of the graph that repeat, such as a record, sin(t) or t % 1, each with its periods.
        self._waves: list[tuple[Expr, tuple[Expr, ...]]] = []
        motions: dict[int, _Motion | None] = {}
        for node in walk([stress]):
            moving = [motions[id(arg)] for arg in node.args if id(arg) in motions]
            motion: _Motion | None = None
            if node.op == "input" and node.value == TIME:
                motion = _Motion(as_expr(1.0), ())
            elif node.op == "input" and node.value in records:
                motion = _Motion(None, (as_expr(records[node.value]),))
            elif not moving:
                continue
            elif None not in moving:
                motion = self._motion(node, [motions.get(id(arg)) for arg in node.args])
            motions[id(node)] = motion
            if (
                motion
                and motion.rate is None
                and (not moving or any(each and each.rate is not None for each in moving))
            ):
                self._waves.append((node, motion.periods))
        whole = motions.get(id(stress))
        #: The period of the whole stress, if it has one.
        self.period = self._common(whole.periods) if whole and whole.rate is None and whole.periods else None

    def _values(self, graph: Expr) -> Floats:
        """In some lives, the first being that at the medians."""
        return np.broadcast_to(evaluate(graph, self._probes), _PROBES)

    def _motion(self, node: Expr, args: list[_Motion | None]) -> _Motion | None:
        """That of a node, from those of its arguments; one that is fixed for a life has none."""
        periods = tuple({id(period): period for arg in args if arg for period in arg.periods}.values())
        rates = {k: arg.rate for k, arg in enumerate(args) if arg and arg.rate is not None}
        if not rates:
            return _Motion(None, periods)
        if node.op == "linear":
            terms = [(node.value[k + 1], rate) for k, rate in rates.items()]
            sizes = np.array([factor * self._values(rate) for factor, rate in terms])
            cancel = not (np.abs(sizes.sum(axis=0)) > _TOLERANCE * np.abs(sizes).sum(axis=0)).any()
            return _Motion(None if cancel else linear(0.0, terms), periods)
        if node.op in _CYCLES:
            return _Motion(rates[0] if node.op == "floor" else None, (*periods, _CYCLES[node.op] / abs(rates[0])))
        scaled = node.op == "multiply" or (node.op == "divide" and 0 in rates)
        if scaled and None in args:
            return _Motion(rebuild(node, [rates.get(k, arg) for k, arg in enumerate(node.args)]), periods)
        return None

    def _common(self, periods: tuple[Expr, ...]) -> Expr | None:
        """The least common multiple, if there is one of not too many cycles."""
        longest, multiple = max(periods, key=lambda period: self._values(period)[0]), 1
        with np.errstate(all="ignore"):
            ratios = np.array([self._values(longest) / self._values(period) for period in periods])
        if not np.isfinite(ratios[:, 0]).all():
            return None
        for ratio in ratios:
            fraction = Fraction(ratio[0]).limit_denominator(_MOST_CYCLES)
            if (np.abs(ratio - float(fraction)) > _TOLERANCE * ratio).any():
                return None
            multiple = math.lcm(multiple, fraction.denominator)
        return multiple * longest if multiple * ratios[:, 0].max() <= _MOST_CYCLES else None

    def fastest(self, longest: float) -> tuple[list[Expr], float]:
        """The fastest wave, with those that share a period of at most `longest` with it; and that period."""
        nodes: list[Expr] = []
        periods: tuple[Expr, ...] = ()
        period = math.inf
        for node, own in sorted(self._waves, key=lambda wave: min(self._values(each)[0] for each in wave[1])):
            common = self._common(periods + own)
            if common is not None and self._values(common)[0] <= longest:
                nodes, periods, period = [*nodes, node], periods + own, float(self._values(common)[0])
        return nodes, period

    def replaced(self, nodes: list[Expr], replacements: Mapping[str, Expr | float]) -> Expr:
        """The stress, with inputs replaced inside these nodes only."""
        new = {id(node): substitute(node, replacements) for node in nodes}
        return replace_nodes([self._stress], lambda node: new.get(id(node)))[0]
