"""From normal numbers to the end of a life, where that is a formula."""

from __future__ import annotations

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mcsim.arrays import Floats
from mcsim.expressions.formulas import Point, at_medians, exp, is_zero, log_of
from mcsim.expressions.graph import Expr, apply, clip, inputs_of, maximum, minimum, where
from mcsim.expressions.program import Program
from mcsim.expressions.simplify import linear_form
from mcsim.models.fatigue.cyclic_load import CyclicLoad
from mcsim.models.fatigue.detail import Detail
from mcsim.models.fatigue.fleet import Fleet
from mcsim.models.fatigue.overload import Peaks
from mcsim.results.findings import Bound, Findings
from mcsim.statistics.design_points import nearest_of_each_branch
from mcsim.statistics.tally import Rate, Tally
from mcsim.stream import AFTERWARDS, Stream
from mcsim.variables.joint import Joint

#: Lives are cut off at exp(+-this) design lives, to stay within floating point.
LONGEST_LOG = 150.0
#: The time, in design lives, of what never happens.
NEVER = math.exp(LONGEST_LOG)
# Tracks take this many steps, unless a life's program has more instructions than the second number.
_TRACK_STEPS, _LONG_PROGRAM = 64, 2000
_TRACK_SAMPLES = 2000
# A damage sum of more than the first cov is far from growing evenly; one of less than the second is nearly fixed.
_UNEVEN_COV, _SLIGHT_COV = 0.1, 0.005
# A margin that says by what fraction a stress falls short is scaled by this, to be of a size with ln life.
MARGIN_SCALE = 10.0
LONG_HISTORY = "the one long history"
_MIXED_EVENLY = (
    "a few large cycles grow the crack and their order matters, but they are taken as mixed evenly, so pf may be far "
    'off. Give a stress of pulses, with route = "histories", to follow them one by one'
)


class Outcomes(NamedTuple):
    """How lives end, an entry a sample."""

    margin: Floats
    #: ln(life / design life): -inf for a failure on the first loading, and inf if no end is known.
    log_life: Floats
    #: 1 if a peak ended the life, and 0 if it wore out.
    overloaded: Floats | None = None
    #: The chance that the peak would have broken the undamaged detail too.
    intact_share: Floats | None = None


def pace(excess: Expr) -> Expr:
    """The rate of damage over its mean, if the sum's `excess` is spread evenly."""
    return maximum(1 + excess, 1e-12)


def scattered(log_mean_life: Expr, excess: Expr) -> Expr:
    """ln t for the life t at which t + excess sqrt(t) is the mean life: the sum's scatter grows as sqrt(t)."""
    if is_zero(excess):
        return log_mean_life
    log_mean_life = clip(log_mean_life, -LONGEST_LOG, LONGEST_LOG)
    half = excess * exp(-log_mean_life / 2) / 2
    return log_mean_life + where(half < 0, 2.0, -2.0) * apply("log", abs(half) + (half * half + 1) ** 0.5)


def all_inputs(joint: Joint, graphs: Sequence[Expr]) -> list[str]:
    """The variables' inputs, then any others that the graphs use."""
    return [*joint.inputs, *sorted(inputs_of(*graphs) - set(joint.inputs))]


def lognormal_closed_form(margin: Expr, copies: Fleet | None = None) -> float | None:
    """Phi(-beta), if the margin is linear in the normal numbers."""
    form = linear_form(margin)
    if form is None or (copies is not None and copies.count > 1) or not (spread := math.hypot(*form[1].values())):
        return None
    return float(special.ndtr(-form[0] / spread))


def marginal_width(error: float) -> float:
    """Failures within this much ln life of the end show how pf would move with the damage."""
    return max(error, 0.01)


class Lives(ABC):
    """A way to find how lives end."""

    fleet: Fleet
    dimension: int | None
    cost: float
    #: The relative standard error of the damage that is common to all lives.
    error: float = 0.0
    #: As `Model.shortcut`.
    shortcut: str | None = None
    #: The route that a refined model must take, where that was a matter of judgement.
    route: str | None = None
    #: Whether lives are simulated only by preference, so that a method which cannot take them may have "moments".
    moments_would_do = False
    #: The names of the first rows of u: the variables' inputs, then any others of one detail.
    inputs: Sequence[str] = ()

    @abstractmethod
    def outcomes(self, u: Floats, *, strict: bool, stream: Stream | None = None) -> Outcomes:
        """The lives of the columns of u; histories come from `stream`. If `strict`, a NaN raises."""

    @abstractmethod
    def typical(self) -> tuple[Floats, Floats]:
        """The ranges of a design life and their numbers, with the variables at their medians."""

    @abstractmethod
    def findings(self, times: Floats) -> Findings:
        """What the route adds to the result; `times` are fractions of the design life."""

    def branches(self, u: Floats) -> Floats:
        """As `Model.branches`."""
        return self.outcomes(u, strict=False).margin[None]

    def fixed_errors(self, tally: Tally, rate: Rate) -> dict[str, float]:
        """As `Model.fixed_errors`."""
        return {}


class FormulaLives(Lives):
    """Lives that are one graph of a fixed number of normal numbers."""

    def __init__(self, model: Detail, load: CyclicLoad, extra: Findings | None = None) -> None:
        self._model, self._load, self._extra, self.error = model, load, extra or Findings(), load.error
        self._peaks = model.overloads(load)
        if load.shapes(model.law, model.log_initial_scale) > 1:
            self._load = dataclasses.replace(load, anchor=self._rough_design_point())
        self._branches, self._graphs = self._build(self._load)
        self.inputs = all_inputs(model.joint, self._graphs)
        self.program = Program(self._graphs, self.inputs)
        shortcuts = [load.shortcut, load.spectrum.shortcut]
        if load.is_independent:
            shortcuts.append("the law of the damage sum")
        if model.needs_steps or isinstance(self._peaks, Peaks):
            shortcuts.append("the steps of the life")
        self.shortcut = " and ".join(filter(None, shortcuts)) or None
        if not model.fineness:
            self.take_fleet(Fleet(model.details, model.own_rows(self.inputs), len(self.inputs), self._rank))

    def take_fleet(self, fleet: Fleet) -> None:
        """A refined model takes the fleet of the coarser one, so that both use the normal numbers alike."""
        self.fleet = fleet.ranked_by(self._rank)
        self.dimension = self.fleet.dimension
        self.cost = 3 + self.dimension + self.program.cost * (self.fleet.copies + (self.fleet.copies > 1))

    def _rank(self, u: Floats) -> Floats:
        """ln life. The margin, which has its sign, parts details whose lives are equal or endless."""
        margin, log_life = np.clip(self.program(u)[:2], -LONGEST_LOG, LONGEST_LOG)
        return log_life + 1e-3 * margin

    def outcomes(self, u: Floats, *, strict: bool, stream: Stream | None = None) -> Outcomes:
        u = self.fleet.weakest(u)
        rows = self.program(u)
        if strict and np.isnan(rows[:2].min(initial=0)):
            raise self._model.joint.undefined("the life", u[:, np.isnan(rows[:2]).any(axis=0).argmax()])
        return Outcomes(*rows)

    @cached_property
    def _branch_program(self) -> Program:
        return self.program if len(self._branches) == 1 else Program(self._branches, self.inputs)

    def branches(self, u: Floats) -> Floats:
        return self._branch_program(self.fleet.weakest(u))[: len(self._branches)]

    def _rough_design_point(self) -> Point:
        """The likeliest failure of one detail, with a law of three moments for the damage sum."""
        cumulants = self._load.cumulants or (1.0, 1.0)
        branches = self._build(dataclasses.replace(self._load, draws=None, poisson=False, cumulants=cumulants))[0]
        inputs = all_inputs(self._model.joint, branches)
        program = Program(branches, inputs)
        found = [point.u for point in nearest_of_each_branch(program, len(inputs)).values()]
        if not found or not program(np.zeros((len(inputs), 1))).min() > 0:
            return {}
        return dict(zip(inputs, np.clip(min(found, key=lambda u: u @ u), -6, 6), strict=True))

    def _build(self, load: CyclicLoad) -> tuple[list[Expr], list[Expr]]:
        """The margins of the ways to fail, and the graphs of `Outcomes` as far as the model has them."""
        course = self._model.course(load, self._peaks, self._model.steps)
        gap = MARGIN_SCALE * course.log_gap
        margins, log_life = list(course.margins), where(gap > 0, math.inf, course.log_life)
        if not (gap.is_constant and gap.value < 0):
            # Below the threshold a margin says how far the load had to be lifted, and what was missing even then.
            margins = [where(gap > 0, maximum(margin, 0) + gap, maximum(margin, gap)) for margin in margins]
        rest = [course.overloaded] if self._model.has_strength else []
        if isinstance(self._peaks, Peaks):
            overload = self._peaks.overload(course.times, course.tracks["residual_strength"])
            margins.append(overload.margin)
            log_life = where(overload.happens, overload.log_time, log_life)
            rest = [overload.happens, overload.intact_share]
        for margin in course.first:
            if not (margin.is_constant and margin.value > 0):
                margins.append(margin)
                log_life = where(margin <= 0, -math.inf, log_life)
        return margins, [minimum(*margins), log_life, *rest]

    def typical(self) -> tuple[Floats, Floats]:
        return self._load.spectrum.typical()

    def fixed_errors(self, tally: Tally, rate: Rate) -> dict[str, float]:
        """An error in every life's damage moves pf by the failures that lie so near the end of the design life."""
        if not self.error or not 0 < (pf := float(rate(tally["pf"]).value)) < 1:
            return {}
        if "marginal" in tally:
            share = min(float(rate(tally["marginal"]).value) / pf, 0.99)
            slope = -math.log1p(-share) / marginal_width(self.error)
        else:  # as if the life were lognormal
            slope = math.exp(-(special.ndtri(pf) ** 2) / 2) / math.sqrt(2 * math.pi) / pf / self._spread
        return {LONG_HISTORY: slope * self.error}

    @cached_property
    def _spread(self) -> float:
        """The standard deviation of ln life, judged by the shorter lives."""
        u = Stream(0, AFTERWARDS).normal(self.fleet.dimension, _TRACK_SAMPLES)
        low, high = np.nanquantile(self._rank(self.fleet.weakest(u)), special.ndtr([-2.0, -1.0]))
        return float(np.clip(high - low, self.error, 3.0))

    def findings(self, times: Floats) -> Findings:
        load, warnings, bounds = self._load, list(self._load.warnings), []
        details: dict[str, Any] = {"route": load.route, **self._tracks(times)}
        if (pf := lognormal_closed_form(self._graphs[0], self.fleet)) is not None:
            exact = self.shortcut is None and not self.error
            note = "exact for this model" if exact else f"rests on {self.shortcut or LONG_HISTORY}"
            bounds.append(Bound("Lognormal closed form", pf, pf, exact, note))
        elif load.scatters and (pf := self._mean_damage_closed_form()) is not None:
            bounds.append(Bound("Lognormal closed form", pf, pf, False, "leaves out the scatter of the damage sum"))
        if load.scatters:
            details["damage_sum_cov"], unchecked = self._sum_findings()
            warnings += unchecked
        elif load.route == "drawn" and self._model.order_matters:
            warnings.append(_MIXED_EVENLY)
        if isinstance(self._peaks, Peaks) and self.fleet.copies > 1:
            warnings.append("pf may be low where one detail is the weakest early in the life, and another later")
        own = Findings((), tuple(bounds), details, (f"Route: {load.route}. {load.note}",), tuple(warnings))
        return own + self._extra

    def _sum_findings(self) -> tuple[float, list[str]]:
        """The cov of the damage sum at the medians, and warnings of what no refinement checks."""
        model, load = self._model, self._load
        moments = load.moments(model.law, load.lifted(model.law, model.log_initial_scale))
        cov, lead, warnings = at_medians(moments.cov_and_skew[0]), "a few large cycles decide the damage sum", []
        untabulated = not load.is_independent or load.shapes(model.law, model.log_initial_scale) > 2
        in_doubt = (untabulated or model.order_matters) and (load.anchor or cov > _SLIGHT_COV)
        if in_doubt and moments.few_decide(load.anchor or self._rough_design_point()):
            approximate = f"{lead}, and its tail is only approximate, so pf may be far off"
            warnings.append(_MIXED_EVENLY if model.order_matters else approximate)
        if cov > _UNEVEN_COV and isinstance(self._peaks, Peaks):
            warnings.append(f"{lead}, but the peaks meet a strength that falls evenly, so pf is only approximate")
        return cov, warnings

    def _mean_damage_closed_form(self) -> float | None:
        model, capacity = self._model, self._model.capacity()
        if capacity is None or model.has_strength:
            return None
        return lognormal_closed_form(log_of(capacity) - self._load.spectrum.log_sum(model.law), self.fleet)

    def _tracks(self, times: Floats) -> dict[str, Any]:
        """Quantiles of the strength and the like over time, for one detail. A broken detail has no strength."""
        peak = None if isinstance(self._peaks, Peaks) else self._peaks
        steps = _TRACK_STEPS if len(self.program.tape.code) < _LONG_PROGRAM else _TRACK_STEPS // 4
        mean_load = dataclasses.replace(self._load, draws=None, cumulants=None, poisson=False)
        course = self._model.course(mean_load, peak, steps, traced=True)
        if not course.tracks:
            return {}
        graphs = [*course.times, *(node for track in course.tracks.values() for node in track)]
        inputs = all_inputs(self._model.joint, graphs)
        rows = Program(graphs, inputs)(Stream(0, AFTERWARDS).normal(len(inputs), _TRACK_SAMPLES))
        nodes, *tracks = rows[:, ~np.isnan(rows).any(axis=0)].reshape(1 + len(course.tracks), len(course.times), -1)
        details = {}
        for name, track in zip(course.tracks, tracks, strict=True):
            after = 0.0 if name == "residual_strength" else None
            paths = [np.interp(times, at, values, right=after) for at, values in zip(nodes.T, track.T, strict=True)]
            levels = np.quantile(paths or [times * np.nan], [0.05, 0.5, 0.95], axis=0)
            details[name] = dict(zip(("t", "q05", "median", "q95"), (times * self._model.end, *levels), strict=True))
        return details
