"""Crack growth by Paris' law."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mcsim.errors import ModelError, located
from mcsim.expressions.formulas import (
    ONE,
    TINY,
    ZERO,
    at_medians,
    exp,
    first_root,
    growth,
    inserted,
    is_zero,
    listed,
    log_of,
    positive_quantity,
    size_quantity,
    split_affine,
    switches,
    total,
)
from mcsim.expressions.graph import (
    Expr,
    Operand,
    as_expr,
    clip,
    evaluate,
    inputs_of,
    maximum,
    minimum,
    substitute,
    symbol,
    where,
)
from mcsim.expressions.quantity import Quantity, Scope, to_graph
from mcsim.files.keys import Section
from mcsim.models.fatigue.base import LifeModel
from mcsim.models.fatigue.curves import read_slopes
from mcsim.models.fatigue.cyclic_load import CyclicLoad
from mcsim.models.fatigue.detail import LifeCourse
from mcsim.models.fatigue.lives import LONGEST_LOG, MARGIN_SCALE, NEVER, pace, scattered
from mcsim.models.fatigue.overload import Peaks
from mcsim.models.fatigue.power_law import NO_THRESHOLD, PowerLaw
from mcsim.variables.scipy_law import is_distribution

#: The name by which `geometry` refers to the crack's depth.
DEPTH = "a"
_GAUSS = [((point + 1) / 2, weight / 2) for point, weight in zip(*np.polynomial.legendre.leggauss(3), strict=True)]
_FRACTURE_SCAN, _MOST_DIPS, _HALVINGS = 16, 8, 16
_FEWEST_STEPS, _CAPACITY_STEPS = 8, 64
_LOG_ROOT_PI = math.log(math.pi) / 2
# A crack without a critical depth is followed until ln a has grown by this much, and its K some 3,000 times.
_ENDLESS_GROWTH = 16.0


@dataclass(eq=False, kw_only=True)
class CrackGrowth(LifeModel):
    """Fails when a crack grows from its `initial` depth to the `critical` one, or a peak's K reaches the `toughness`.

    da/dN = c dK^m, with dK = geometry * range * sqrt(pi a); `geometry` may use the depth `a`. `paris` holds c and m,
    and perhaps a `threshold` on dK. For two stages c and m are lists, the stage of low dK first; they meet where
    their rates are equal, or at a `transition`. Loads and `details` are as for `Fatigue`. The order of the cycles
    is taken to play no part: no overload slows the crack.
    """

    initial: Quantity
    paris: Mapping[str, Any]
    critical: Quantity | None = None
    geometry: Quantity = 1.0
    toughness: Quantity | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        scope = self.joint.scope
        if self.critical is None and self.toughness is None:
            raise ModelError("give critical, the depth at which the crack fails, or toughness, or both")
        self.law = _paris_law(self.paris, scope)
        self._log_initial = log_of(positive_quantity("initial", self.initial, scope))
        self._log_critical, self._log_toughness = (
            None if given is None else log_of(positive_quantity(name, given, scope))
            for name, given in (("critical", self.critical), ("toughness", self.toughness))
        )
        if self._log_critical is not None and at_medians(self._log_critical - self._log_initial) <= 0:
            raise ModelError("critical must be deeper than initial")
        self._geometry = to_graph("geometry", self.geometry, {**scope, DEPTH: symbol(DEPTH)})
        self._check_geometry()
        self._prepare()

    def _check_geometry(self) -> None:
        if DEPTH in self.joint.scope and self._varies:
            raise ModelError(f"a variable may not be named {DEPTH!r}, which geometry uses for the crack's depth")
        if self._varies and self._log_critical is None:
            raise ModelError("critical is missing: it is the depth up to which geometry holds")
        ends = [at_medians(each) for each in (self._log_initial, self._log_critical) if each is not None]
        depths = np.exp(np.linspace(ends[0], ends[-1], 257))
        values = evaluate(self._geometry, dict.fromkeys(inputs_of(self._geometry), 0.0) | {DEPTH: depths})
        if not (values > 0).all():
            at = np.argmin(values > 0)
            raise ModelError(f"geometry must be positive, and is {values[at]:g} at a depth of {depths[at]:.4g}")

    @property
    def _varies(self) -> bool:
        return DEPTH in inputs_of(self._geometry)

    @property
    def has_strength(self) -> bool:
        return self.toughness is not None

    @property
    def needs_steps(self) -> bool:
        return self._varies or not self.law.is_straight

    @property
    def log_initial_scale(self) -> Expr:
        return self._log_intensity(self._log_initial)

    def _log_intensity(self, log_depth: Expr) -> Expr:
        """ln K for a unit stress."""
        return log_of(substitute(self._geometry, {DEPTH: exp(log_depth)})) + log_depth / 2 + _LOG_ROOT_PI

    def _log_final(self, peak: Expr | None) -> tuple[Expr, Expr]:
        """ln of the depth at which the crack fails, and whether that is by fracture."""
        if peak is None or self._log_toughness is None:
            if self._log_critical is None:
                raise ModelError("critical is missing: under random peaks, no one depth breaks the detail")
            return self._log_critical, ZERO
        log_limit = self._log_toughness - log_of(peak)
        if not self._varies:
            fracture = minimum(2 * (log_limit - self._log_intensity(ZERO)), LONGEST_LOG)
            critical = math.inf if self._log_critical is None else self._log_critical
            return minimum(fracture, critical), fracture < critical
        start, end = self._log_initial, self._log_critical
        assert end is not None
        final = first_root(lambda depth: self._log_intensity(depth) >= log_limit, start, end, _FRACTURE_SCAN)
        return final, final < end - 1e-9

    @property
    def steps(self) -> int:
        return _FEWEST_STEPS * 2 ** (self.fineness + is_distribution(self.peak))

    def _log_k(self, x: Operand) -> Expr:
        """ln K for a unit stress, once ln a has grown by x."""
        return self._log_intensity(self._log_initial + x)

    def _nodes(self, span: Expr, steps: int, first_scale: Expr = ONE) -> list[Expr]:
        """Growths of ln a from 0 to `span`, in steps that widen from the start, where most of the life is spent."""
        rate = log_of(1 + span / first_scale) / steps
        nodes = [ZERO, *(first_scale * (exp(step * rate) - 1) for step in range(1, steps)), span]
        return inserted(nodes, switches(self._geometry, DEPTH, lambda x: exp(self._log_initial + x), span))

    def _times(self, log_growth: Callable[[Expr], Expr], nodes: Sequence[Expr]) -> list[Expr]:
        """The time to reach each node, given ln(growth in a design life) as a function of ln K."""

        def slowness(x: Expr) -> Expr:
            return exp(clip(self._log_initial + x - log_growth(self._log_k(x)), -LONGEST_LOG, LONGEST_LOG))

        def time(start: Expr, width: Expr) -> Expr:
            return ZERO if is_zero(width) else width * total(w * slowness(start + point * width) for point, w in _GAUSS)

        return list(itertools.accumulate((time(a, b - a) for a, b in itertools.pairwise(nodes)), initial=ZERO))

    def _log_straight_integral(self, span: Expr) -> Expr:
        """ln of the integral of da / (K for a unit stress)^m, where the geometry is the same at all depths."""
        m = self.law.slopes[0]
        return self._log_initial - m * self.log_initial_scale + log_of(growth(1 - m / 2, span))

    def capacity(self) -> Expr | None:
        if not self.law.is_straight or self._log_critical is None:
            return None
        span = maximum(self._log_critical - self._log_initial, 1e-100)
        if not self._varies:
            return exp(self._log_straight_integral(span))
        return self._sums(self._nodes(span, _CAPACITY_STEPS))[-1]

    def _sums(self, nodes: Sequence[Expr]) -> list[Expr]:
        """The sum of c S^m that takes the crack to each node, where the law is straight."""
        return self._times(lambda log_k: self.law.slopes[0] * log_k, nodes)

    def growth_tables(self, steps: int) -> tuple[list[Expr], list[Expr], list[Expr]]:
        """The damage is the part of ln(critical / initial) that has grown."""
        start, end = self._log_initial, self._log_critical
        span = as_expr(_ENDLESS_GROWTH) if end is None else maximum(end - start, 1e-100)
        damages = [as_expr(step / steps) for step in range(steps + 1)]
        depths = [start + damage * span for damage in damages]
        intensities = [self._log_intensity(depth) for depth in depths]
        strengths = [] if self._log_toughness is None else [exp(self._log_toughness - each) for each in intensities]
        log_span = log_of(span)
        return damages, strengths, [*intensities, *(-depth - log_span for depth in depths)]

    def strength_nodes(self, steps: int) -> tuple[list[Expr], list[Expr]]:
        assert self._log_critical is not None
        nodes = self._nodes(maximum(self._log_critical - self._log_initial, 1e-100), steps)
        sums = self._sums(nodes)
        return [each / sums[-1] for each in sums], self._tracks(nodes)["residual_strength"]

    def _tracks(self, nodes: Sequence[Expr]) -> dict[str, list[Expr]]:
        tracks = {"crack_depth": [exp(self._log_initial + x) for x in nodes]}
        if self._log_toughness is not None:
            tracks["residual_strength"] = [exp(self._log_toughness - self._log_k(x)) for x in nodes]
        return tracks

    def _slowest(self, span: Expr) -> Expr:
        """The growth of ln a at which K is least: the start, unless the geometry dips."""
        if not self._varies:
            return ZERO
        assert self._log_critical is not None
        log_depths = np.linspace(at_medians(self._log_initial) - 5, at_medians(self._log_critical) + 1, 8193)
        graph = self._log_intensity(symbol(DEPTH))
        log_k = evaluate(graph, dict.fromkeys(inputs_of(graph), 0.0) | {DEPTH: log_depths})
        dips = 1 + np.flatnonzero((log_k[1:-1] < log_k[:-2]) & (log_k[1:-1] <= log_k[2:]))
        places = [log_depths[dip] - self._log_initial for dip in dips[np.argsort(log_k[dips])][:_MOST_DIPS]]
        form = split_affine(self._geometry, {DEPTH})
        if form is None or not is_zero(form.offset):  # the variables move the dips
            places += [k / self.steps / 2 * span for k in range(1, 2 * self.steps)]

        def lower(best: Expr, x: Expr) -> Expr:
            x = clip(x, 0.0, span)
            return where(self._log_k(x) < self._log_k(best), x, best)

        best = functools.reduce(lower, [span, *places], ZERO)
        for halving in range(_HALVINGS if places else 0):
            step = span / self.steps / 2 ** (halving + 2)
            best = lower(lower(best, best - step), best + step)
        return best

    def _path(
        self, load: CyclicLoad, log_growth: Callable[[Expr], Expr], span: Expr, slowest: Expr, steps: int
    ) -> list[Expr]:
        """Nodes that suit the load: closer where growth sets in steeply, and at each jump in its rate."""
        if self.law.is_straight:
            return self._nodes(span, steps)
        start = self.log_initial_scale
        slope = (log_growth(start + 1e-6) - log_growth(start)) / 1e-6
        nodes = self._nodes(span, steps, clip(3 / maximum(slope, 3.0), 1e-6, 1.0))
        starts = self.law.starts if self.law.has_threshold else self.law.starts[1:]
        levels = [knee - log_range for knee in starts for log_range in load.spectrum.log_jumps]

        def crossing(level: Expr) -> Expr:
            if not self._varies:
                return 2 * (level - start)
            return first_root(lambda x: self._log_k(x) >= level, slowest, span, halvings=_HALVINGS)

        return inserted(nodes, [slowest, *map(crossing, levels)])

    def _excess(self, load: CyclicLoad, nodes: Sequence[Expr], times: Sequence[Expr]) -> Expr:
        """The sum's scatter: its law at the initial depth, and the variance of each depth for the time spent there."""
        law = self.law
        excess = load.excess(law, self.log_initial_scale, self.fineness)
        if law.is_straight or not load.scatters:
            return excess

        def variance(x: Expr) -> Expr:
            return maximum(load.moments(law, load.lifted(law, self._log_k(x))).variance, 1e-100)

        steps = zip(itertools.pairwise(nodes), itertools.pairwise(times), strict=True)
        summed = total((end - start) * variance(low + 0.5 * (high - low)) for (low, high), (start, end) in steps)
        return excess * (summed / maximum(times[-1], TINY) / variance(ZERO)) ** 0.5

    def course(self, load: CyclicLoad, peak: Expr | Peaks | None, steps: int, *, traced: bool = False) -> LifeCourse:
        law, traced = self.law, traced or isinstance(peak, Peaks)
        log_final, overloaded = self._log_final(peak if isinstance(peak, Expr) else None)
        span = maximum(log_final - self._log_initial, 1e-30)
        first = [] if self._log_critical is None else [MARGIN_SCALE * (self._log_critical - self._log_initial)]
        if isinstance(peak, Expr) and self._log_toughness is not None:
            first.append(MARGIN_SCALE * (self._log_toughness - log_of(peak) - self.log_initial_scale))
        log_unit_growth = load.spectrum.log_sum(law) if law.is_straight else ZERO

        def log_growth(log_k: Expr) -> Expr:
            if law.is_straight:
                return log_unit_growth + law.slopes[0] * log_k
            return load.spectrum.log_sum(law, load.lifted(law, log_k))

        slowest = self._slowest(span) if law.has_threshold else ZERO
        gap, arrest = load.log_gap(law, self._log_k(slowest)), span
        nodes = self._path(load, log_growth, span, slowest, steps) if traced or self.needs_steps else []
        if traced and law.has_threshold:
            stop = first_root(lambda x: load.log_gap(law, self._log_k(x)) > 0, ZERO, slowest, halvings=_HALVINGS)
            arrest = where(gap > 0, stop, span)
            nodes = inserted(nodes, [arrest])
        times = self._times(log_growth, nodes)
        log_mean_life = log_of(times[-1]) if self.needs_steps else self._log_straight_integral(span) - log_unit_growth
        excess = self._excess(load, nodes, times)
        log_life = scattered(log_mean_life, excess)
        if not traced:
            return LifeCourse([log_life], log_life, gap, overloaded, first)
        times = [where(x > arrest, NEVER, time / pace(excess)) for x, time in zip(nodes, times, strict=True)]
        tracks = self._tracks([minimum(x, arrest) for x in nodes])
        return LifeCourse([log_life], log_life, gap, overloaded, first, times, tracks)


def _paris_law(paris: Any, scope: Scope) -> PowerLaw:
    table = Section(dict(paris) if isinstance(paris, Mapping) else paris, "paris", Path())
    table.allow("c", "m", "threshold", "transition")
    factors, exponents = table.need("c"), table.need("m")
    with located("paris"):
        logs = [log_of(positive_quantity("c", each, scope)) for each in listed("c", factors)]
        slopes = read_slopes(exponents, scope)
        if len(logs) != len(slopes) or len(logs) > 2:
            raise ModelError(f"c and m must each hold one stage or two, not {len(logs)} and {len(slopes)}")
        if len(logs) == 1:
            if "transition" in table:
                raise ModelError("transition has no use with one stage")
            law = PowerLaw(tuple(slopes), log_factor=logs[0])
        else:
            if "transition" in table:
                meeting = log_of(positive_quantity("transition", table["transition"], scope))
            elif at_medians(slopes[0] - slopes[1]) == 0:
                raise ModelError("stages of one slope never meet; give their transition")
            else:
                meeting = (logs[1] - logs[0]) / (slopes[0] - slopes[1])
            law = PowerLaw(tuple(slopes), (logs[0] - logs[1], ZERO), (NO_THRESHOLD, meeting), logs[1])
        return law.above(log_of(size_quantity("threshold", table["threshold"], scope))) if "threshold" in table else law
