"""Where the index meets a target along a line of designs, with an interval.

Rough runs bracket the place and narrow it down. Three precise points around it, on random numbers that the search
has not seen, then give the index with its confidence band. The interval is where that band holds the target, so it
covers the true place exactly when the band covers the true index there.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcsim.arrays import Floats
from mcsim.design.runs import Runs, Target, index_error
from mcsim.errors import ModelError, located
from mcsim.models.base import Model
from mcsim.results.estimate import Estimate

_FIRST_STEP = 0.15
_MOST_EXPANSIONS, _MOST_NARROWINGS, _MOST_WINDOWS = 60, 40, 8
_INNER_PROBES = 7
#: The index changes by this much from the middle of the precise window to an end, if the noise allows.
_HALF_RISE = 0.1
#: How near an approximation's index must come; with several design points it is noisy.
_EXACT, _NEARLY_EXACT = 1e-6, 1e-3
_FEW_FAILURES = 30
#: Positions in a window of three points.
WINDOW = np.array([-1.0, 0.0, 1.0])


class Unreachable(ModelError):
    """No design on the line meets the target; `nearest` is the position that came closest."""

    def __init__(self, message: str, nearest: float = 0.0, all_safe: bool = False) -> None:
        super().__init__(message)
        self.nearest, self.all_safe = nearest, all_safe


@dataclass(frozen=True)
class Line:
    """Designs along t, from `low` to `high`."""

    model: Callable[[float], Model]
    label: Callable[[float], str]
    start: float
    low: float
    high: float
    #: Whether the user gave the ends, which must then be valid and hold one solution.
    bounded: bool = False

    def window(self, middle: float, half: float) -> Floats:
        half = min(half, (self.high - self.low) / 2)
        return min(max(middle, self.low + half), self.high - half) + half * WINDOW


class Probe(NamedTuple):
    t: float
    #: The index less the target.
    gap: float
    estimate: Estimate


@dataclass(frozen=True)
class Crossing:
    t: float
    #: The interval's ends: that with the higher pf, and that with the lower. NaN for an approximation.
    unsafe: float = math.nan
    safe: float = math.nan
    #: The index's slope along t, and its standard error.
    slope: float = math.nan
    error: float = 0.0
    warnings: tuple[str, ...] = ()


class TargetSearch:
    def __init__(self, line: Line, target: Target, runs: Runs, *, by_form: bool = False) -> None:
        self._line, self._target, self._runs, self._by_form = line, target, runs, by_form
        self._exact = by_form or runs.approximates
        self._probes: list[Probe] = []

    def _probe(self, t: float) -> Probe:
        model = self._line.model(t)
        with located(f"with {self._line.label(t)}"):
            estimate = self._runs.design_point(model) if self._by_form else self._runs.rough(model, self._target.pf)
        self._probes.append(Probe(t, estimate.beta - self._target.beta, estimate))
        return self._probes[-1]

    def _shown(self, probe: Probe) -> str:
        run = probe.estimate
        pf = f"{run.pf:.3g}" if run.pf or self._exact else f"below {run.ci[1]:.2g}"
        return f"{pf} with {self._line.label(probe.t)}"

    def precise(self) -> Crossing:
        rough = self.rough()
        return rough if self._exact else self._measure(rough.t, rough.slope)

    def rough(self) -> Crossing:
        """To within the noise of rough runs, which for an approximation is none."""
        try:
            best = self._narrow(*(self._between_ends() if self._line.bounded else self._outwards()))
        except Unreachable:
            # A near miss is for the precise runs to judge.
            best = min(self._probes, key=lambda probe: abs(probe.gap))
            if len(self._probes) < 2 or not abs(best.gap) < min(4 * index_error(best.estimate), 0.3):
                raise
        others = [probe for probe in self._probes if probe.t != best.t and abs(probe.gap - best.gap) > 2 * _HALF_RISE]
        other = min(others or [each for each in self._probes if each.t != best.t], key=lambda p: abs(p.t - best.t))
        slope = float(np.clip(other.gap - best.gap, -10, 10) / (other.t - best.t)) or 1.0
        if self._exact:
            return Crossing(best.t, slope=slope, warnings=best.estimate.warnings)
        nearby = [probe.t for probe in self._probes]
        return Crossing(float(np.clip(best.t - best.gap / slope, min(nearby), max(nearby))), slope=slope)

    def _between_ends(self) -> tuple[Probe, Probe]:
        line = self._line
        first, last = self._probe(line.low), self._probe(line.high)
        if (first.gap > 0) != (last.gap > 0):
            return first, last
        for t in np.linspace(line.low, line.high, _INNER_PROBES + 2)[1:-1]:
            inner = self._probe(t)
            if (inner.gap > 0) != (first.gap > 0) and not abs(inner.gap) < 3 * index_error(inner.estimate) < math.inf:
                raise ModelError(
                    f"pf meets the target more than once: it is {self._shown(first)}, {self._shown(inner)} and "
                    f"{self._shown(last)}. Give a range that holds one solution"
                )
        raise self._unreachable("")

    def _outwards(self) -> tuple[Probe, Probe]:
        """Step away from the start, on whichever side looks nearer the target, backing off from invalid models."""
        line = self._line
        first = self._probe(line.start)
        fronts, steps = {1: first, -1: first}, {1: _FIRST_STEP, -1: _FIRST_STEP}
        walls, refusal = {1: line.high, -1: line.low}, ""
        for _ in range(_MOST_EXPANSIONS):
            sides = [side for side in fronts if side * (walls[side] - fronts[side].t) > 1e-3]
            if not sides:
                break
            side = min(sides, key=lambda side: (round(min(abs(fronts[side].gap), 99), 1), steps[side]))
            t = fronts[side].t + side * min(steps[side], side * (walls[side] - fronts[side].t))
            try:
                probe = self._probe(t)
            except ModelError as error:
                walls[side], refusal = fronts[side].t + 0.75 * (t - fronts[side].t), f" ({error})"
                continue
            if (probe.gap > 0) != (first.gap > 0):
                return fronts[side], probe
            fronts[side], steps[side] = probe, 2 * steps[side]
        raise self._unreachable(refusal)

    def _unreachable(self, refusal: str) -> Unreachable:
        ordered = sorted(self._probes, key=lambda probe: probe.t)
        nearest = min(ordered, key=lambda probe: (abs(probe.gap), abs(probe.t - self._line.start)))
        shown = [ordered[0], *([nearest] if ordered[0].t < nearest.t < ordered[-1].t else []), ordered[-1]]
        if len({probe.estimate.pf for probe in ordered}) == 1 and math.isfinite(nearest.gap):
            refusal += "; it does not depend on what is varied"
        message = f"the target {self._target} cannot be reached: pf is {', '.join(map(self._shown, shown))}{refusal}"
        return Unreachable(message, nearest.t, nearest.gap > 0)

    def _narrow(self, one: Probe, other: Probe) -> Probe:
        """Secant steps inside the bracket, with bisection whenever they stall."""
        unsafe, safe = sorted((one, other), key=lambda probe: probe.gap)
        last, widths = (one, other), [math.inf, math.inf]
        for _ in range(_MOST_NARROWINGS):
            best = min(unsafe, safe, key=lambda probe: abs(probe.gap))
            if math.isfinite(best.gap) and abs(best.gap) <= _tolerance(best.estimate):
                return best
            self._check_resolved(unsafe, safe)
            widths.append(abs(safe.t - unsafe.t))
            if widths[-1] < 1e-7:
                break
            t, rise = (unsafe.t + safe.t) / 2, last[1].gap - last[0].gap
            if math.isfinite(rise) and rise and widths[-1] < 0.7 * widths[-3]:
                secant = last[1].t - last[1].gap * (last[1].t - last[0].t) / rise
                t = secant if min(unsafe.t, safe.t) < secant < max(unsafe.t, safe.t) else t
            last = best, self._probe(t)
            unsafe, safe = (unsafe, last[1]) if last[1].gap > 0 else (last[1], safe)
        # FORM samples its planes where there are many, and a rough run may be a few errors off.
        if abs(best.gap) < (0.01 if self._exact else min(5 * index_error(best.estimate), 0.5)):
            return best
        raise ModelError(
            f"no value meets {self._target}: pf jumps from {unsafe.estimate.pf:.3g} to {self._shown(safe)}"
        )

    def _check_resolved(self, unsafe: Probe, safe: Probe) -> None:
        method = self._runs.options.method
        blind = not safe.estimate.pf and safe.estimate.ci[1] > self._target.pf
        if blind and unsafe.estimate.failures < _FEW_FAILURES and unsafe.estimate.samples >= safe.estimate.samples:
            raise ModelError(
                f"the target {self._target} is too rare for these runs ({safe.estimate.method}, "
                f"{safe.estimate.samples:,} samples): pf is {self._shown(unsafe)}, and {self._shown(safe)}. "
                "Allow more samples, evaluations or seconds" + (", or use the method auto" if method != "auto" else "")
            )

    def _measure(self, t: float, slope: float) -> Crossing:
        half, target = _HALF_RISE / abs(slope), self._target.beta
        for _ in range(_MOST_WINDOWS):
            window = self._line.window(t, half)
            middle, half = window[1], window[2] - window[1]
            estimates = self._runs.precise([self._line.model(each) for each in window])
            gaps = np.array([each.beta - target for each in estimates])
            if not np.isfinite(gaps).all():
                half /= 3
                continue
            error, rise = max(map(index_error, estimates)), (gaps[2] - gaps[0]) / 2
            straight = abs(gaps[0] - 2 * gaps[1] + gaps[2]) <= 6 * error
            safe, unsafe = (_root(np.array(end) - target) for end in zip(*(e.beta_ci for e in estimates), strict=True))
            centre = _root(gaps)
            if straight and math.isfinite(safe + unsafe + centre):
                notes = tuple(note for each in estimates for note in each.warnings)
                t, unsafe, safe = middle + half * np.array([centre, unsafe, safe])
                return Crossing(t, unsafe, safe, rise / half, error, notes)
            self._check_inside(window, estimates)
            if abs(rise) > 3 * error:
                t = middle + half * (centre if math.isfinite(centre) else float(np.clip(-gaps[1] / rise, -3, 3)))
            # As narrow as the noise allows if the curve bends, and wider if the band did not fit.
            half *= min(max(8 * error / max(abs(rise), 1e-12), 1.0 if straight else 0.3), 3.0 if straight else 0.7)
        found = ", ".join(self._shown(Probe(t, 0, each)) for t, each in zip(window, estimates, strict=True))
        raise ModelError(
            f"the search found no interval for {self._target}: pf is {found}. It may jump or level off there, "
            "the solution may lie beyond the range, or the limits may be too tight"
        )

    def _check_inside(self, window: Floats, estimates: list[Estimate]) -> None:
        """Trying again until an interval happens to fit inside the range would spoil its coverage."""
        probes = [Probe(t, run.beta - self._target.beta, run) for t, run in zip(window, estimates, strict=True)]
        for end, other in ((probes[0], probes[2]), (probes[2], probes[0])):
            if min(end.t - self._line.low, self._line.high - end.t) > 1e-9:
                continue
            if end.estimate.ci[0] <= self._target.pf <= end.estimate.ci[1]:
                message = f"{self._target} is met at the very end of the range, to within the simulation's error"
            elif end.gap * other.gap > 0 and abs(other.gap) - abs(end.gap) > 3 * index_error(end.estimate):
                message = f"the target {self._target} cannot be reached"
            else:
                continue
            raise Unreachable(f"{message}: pf is {self._shown(end)}. Widen the range", end.t, other.gap > 0)


def _tolerance(estimate: Estimate) -> float:
    least = _NEARLY_EXACT if len(estimate.details.get("design_points", ())) > 1 else _EXACT
    return max(min(2 * index_error(estimate), 0.3), least)


def _root(values: Floats) -> float:
    """Where the parabola through three values on WINDOW is zero, if they straddle zero; else NaN."""
    if not (np.isfinite(values).all() and values[0] * values[2] < 0):
        return math.nan
    slope, bend = (values[2] - values[0]) / 2, (values[0] + values[2]) / 2 - values[1]
    return float(-2 * values[1] / (slope + math.copysign(math.sqrt(slope**2 - 4 * bend * values[1]), slope)))
