"""Crack growth by Paris' law."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mcsim.errors import ModelError, located
from mcsim.expressions.graph import Expr, clip, evaluate, inputs_of, maximum, minimum, substitute, symbol
from mcsim.expressions.quantity import Quantity, Scope, to_graph
from mcsim.files.keys import Section
from mcsim.models.fatigue.base import LifeModel
from mcsim.models.fatigue.curves import read_slopes
from mcsim.models.fatigue.graphs import (
    ZERO,
    at_medians,
    exp,
    first_root,
    growth,
    listed,
    log_of,
    positive_quantity,
    size_quantity,
    total,
)
from mcsim.models.fatigue.lives import LONGEST_LOG, MARGIN_SCALE, Course, scattered
from mcsim.models.fatigue.loads import Load
from mcsim.models.fatigue.power_law import NO_THRESHOLD, PowerLaw

#: The name by which `geometry` refers to the crack's depth.
DEPTH = "a"
_GAUSS = [((point + 1) / 2, weight / 2) for point, weight in zip(*np.polynomial.legendre.leggauss(3), strict=True)]
_FRACTURE_SCAN = 16
_CAPACITY_STEPS = 64
_LOG_ROOT_PI = math.log(math.pi) / 2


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

    def _times(self, log_growth: Callable[[Expr], Expr], span: Expr, steps: int) -> list[Expr]:
        """The time to reach the end of each step of ln a, given ln(growth in a design life) as a function of ln K."""
        width = span / steps

        def pace(log_depth: Expr) -> Expr:
            return exp(clip(log_depth - log_growth(self._log_intensity(log_depth)), -LONGEST_LOG, LONGEST_LOG))

        parts = (
            width * total(weight * pace(self._log_initial + (step + point) * width) for point, weight in _GAUSS)
            for step in range(steps)
        )
        return list(itertools.accumulate(parts, initial=ZERO))

    def _log_straight_integral(self, span: Expr) -> Expr:
        """ln of the integral of da / (K for a unit stress)^m, where the geometry is the same at all depths."""
        m = self.law.slopes[0]
        return self._log_initial - m * self.log_initial_scale + log_of(growth(1 - m / 2, span))

    def capacity(self) -> Expr | None:
        if not self.law.is_straight or self._log_critical is None:
            return None
        span = maximum(self._log_critical - self._log_initial, 1e-100)
        return self._sums(span, _CAPACITY_STEPS)[-1] if self._varies else exp(self._log_straight_integral(span))

    def _sums(self, span: Expr, steps: int) -> list[Expr]:
        """The sum of c S^m that takes the crack to the end of each step, where the law is straight."""
        return self._times(lambda log_k: self.law.slopes[0] * log_k, span, steps)

    def strength_nodes(self, steps: int) -> tuple[list[Expr], list[Expr]]:
        assert self._log_critical is not None
        span = maximum(self._log_critical - self._log_initial, 1e-100)
        sums = self._sums(span, steps)
        return [each / sums[-1] for each in sums], self._tracks(span, steps)["residual_strength"]

    def _tracks(self, span: Expr, steps: int) -> dict[str, list[Expr]]:
        depths = [self._log_initial + step / steps * span for step in range(steps + 1)]
        tracks = {"crack_depth": [exp(depth) for depth in depths]}
        if self._log_toughness is not None:
            tracks["residual_strength"] = [exp(self._log_toughness - self._log_intensity(depth)) for depth in depths]
        return tracks

    def course(self, load: Load, log_lift: Expr, peak: Expr | None, steps: int, *, traced: bool = False) -> Course:
        law, spectrum = self.law, load.spectrum
        log_final, overloaded = self._log_final(peak)
        span = maximum(log_final - self._log_initial, 1e-30)
        first = [] if self._log_critical is None else [MARGIN_SCALE * (self._log_critical - self._log_initial)]
        if peak is not None and self._log_toughness is not None:
            first.append(MARGIN_SCALE * (self._log_toughness - log_of(peak) - self.log_initial_scale))
        log_unit_growth = spectrum.log_sum(law, log_lift) if law.is_straight else ZERO

        def log_growth(log_k: Expr) -> Expr:
            return (
                log_unit_growth + law.slopes[0] * log_k if law.is_straight else spectrum.log_sum(law, log_k + log_lift)
            )

        times = self._times(log_growth, span, steps) if traced or self.needs_steps else []
        log_mean_life = log_of(times[-1]) if self.needs_steps else self._log_straight_integral(span) - log_unit_growth
        # Most of the life is spent near the initial depth, so the load's scatter is taken there.
        excess = load.excess(law, self.log_initial_scale + log_lift)
        log_life = scattered(log_mean_life, excess)
        if not traced:
            return Course(log_life, log_life, overloaded, first, excess)
        return Course(log_life, log_life, overloaded, first, excess, times, self._tracks(span, steps))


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
