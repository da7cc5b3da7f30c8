"""From normal numbers to the end of a life, where that is a formula."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import special

from mcsim.arrays import Floats
from mcsim.expressions.graph import Expr, apply, clip, inputs_of, maximum, minimum, walk, where
from mcsim.expressions.program import Program
from mcsim.expressions.simplify import linear_form
from mcsim.models.fatigue.fleet import Fleet
from mcsim.models.fatigue.graphs import ZERO, at_medians, exp, is_zero, log_of
from mcsim.models.fatigue.loads import SUM_INPUT, Load
from mcsim.models.fatigue.overload import Peaks
from mcsim.statistics.estimate import Bound, Findings
from mcsim.statistics.tally import Rate, Tally
from mcsim.stream import AFTERWARDS, Stream

if TYPE_CHECKING:
    from mcsim.models.fatigue.base import LifeModel
    from mcsim.runner.budget import Budget
    from mcsim.runner.options import Options
    from mcsim.runner.sampler import Sampler
    from mcsim.variables.joint import Joint

#: Lives are cut off at exp(+-this) design lives, to stay within floating point.
LONGEST_LOG = 150.0
_FEWEST_STEPS, _MOST_STEPS, _TRACK_STEPS = 8, 256, 64
_MOST_NODES = 30_000
_TOLERANCE = 3e-4
_PROBES, _TRACK_SAMPLES = 256, 2000
# A margin that says by what fraction a stress falls short is scaled by this, to be of a size with ln life.
MARGIN_SCALE = 10.0


class Outcomes(NamedTuple):
    """How lives end, an entry a sample."""

    margin: Floats
    #: ln(life / design life): -inf for a failure on the first loading, and inf if no end is known.
    log_life: Floats
    #: 1 if a peak ended the life, and 0 if it wore out.
    overloaded: Floats | None = None
    #: The chance that the peak would have broken the undamaged detail too.
    intact_share: Floats | None = None


@dataclass(frozen=True, eq=False)
class Course:
    """A life as graphs. Times are fractions of the design life."""

    margin: Expr
    log_life: Expr
    overloaded: Expr
    #: Margins that are negative if the first loading breaks the detail.
    first: Sequence[Expr]
    #: By what fraction the load's damage exceeds its mean.
    excess: Expr
    #: Rising times at the mean rate of damage, and quantities at those times, such as "residual_strength".
    times: Sequence[Expr] = ()
    tracks: Mapping[str, Sequence[Expr]] = field(default_factory=dict)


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


def effect_on_pf(error: float, tally: Tally, rate: Rate) -> float:
    """The relative error of pf that follows from a relative `error` of every life's damage."""
    share = min(float(rate(tally["marginal"]).value / (rate(tally["pf"]).value or 1.0)), 0.99)
    return -math.log1p(-share) * error / marginal_width(error)


class Lives(ABC):
    """A way to find how lives end."""

    fleet: Fleet
    dimension: int | None
    cost: float
    #: The relative standard error of the damage that is common to all lives.
    error: float = 0.0
    #: As `Model.shortcut`.
    shortcut: str | None = None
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

    def fixed_errors(self, tally: Tally, rate: Rate) -> dict[str, float]:
        """As `Model.fixed_errors`."""
        if "marginal" not in tally:
            return {}
        return {"the one long history": effect_on_pf(self.error, tally, rate)}

    def tail_error(self, pf: float) -> float:
        """Roughly, the fraction by which an approximate law of the damage sum moves pf."""
        return 0.0

    def rare_sampler(self, options: Options, budget: Budget) -> Sampler | None:
        return None


class FormulaLives(Lives):
    """Lives that are one graph of a fixed number of normal numbers."""

    def __init__(self, model: LifeModel, load: Load, extra: Findings | None = None) -> None:
        self._model, self._load, self._extra, self.error = model, load, extra or Findings(), load.error
        self._peaks = model.overloads(load)
        self._graphs, self._step_error = self._refined()
        self.inputs = self._inputs = all_inputs(model.joint, self._graphs)
        self.shortcut = load.shortcut
        self._program = Program(self._graphs, self._inputs)
        self.fleet = Fleet(model.details, model.own_rows(self._inputs), len(self._inputs), self._log_lives)
        self.dimension = self.fleet.dimension
        self.cost = 3 + self.dimension + self._program.cost * (self.fleet.copies + (self.fleet.copies > 1))

    def _log_lives(self, u: Floats) -> Floats:
        return np.clip(self._program(u)[1], -LONGEST_LOG, LONGEST_LOG)

    def outcomes(self, u: Floats, *, strict: bool, stream: Stream | None = None) -> Outcomes:
        u = self.fleet.weakest(u)
        rows = self._program(u)
        if strict and np.isnan(rows[:2].min(initial=0)):
            raise self._model.joint.undefined("the life", u[:, np.isnan(rows[:2]).any(axis=0).argmax()])
        return Outcomes(*rows)

    def _build(self, steps: int) -> list[Expr]:
        """The graphs of `Outcomes`, as far as the model has them."""
        model, load = self._model, self._load
        if isinstance(self._peaks, Peaks):
            course = model.course(load, ZERO, None, steps, traced=True)
            pace = maximum(1 + course.excess, 1e-3)
            overload = self._peaks.overload([time / pace for time in course.times], course.tracks["residual_strength"])
            margin = log_life = log_of(overload.time)
            first, rest = [*course.first, overload.first_margin], [overload.happens, overload.intact_share]
        else:
            # Under a threshold the life is endless, and a search would be lost. So the load is lifted to the
            # threshold, and the margin says how far that was.
            gap = self._log_gap()
            course = model.course(load, ZERO if gap is None else maximum(gap + 1e-9, 0), self._peaks, steps)
            margin, log_life = course.margin, course.log_life
            if gap is not None:
                margin, log_life = maximum(margin, MARGIN_SCALE * gap), where(gap > 0, math.inf, log_life)
            first, rest = list(course.first), [course.overloaded] * model.has_strength
        margin = minimum(margin, *(each for each in course.first if not _always_safe(each)))
        for each in first:
            log_life = log_life if _always_safe(each) else where(each <= 0, -math.inf, log_life)
        return [margin, log_life, *rest]

    def _log_gap(self) -> Expr | None:
        """By how much the largest range falls short of the threshold, if it can."""
        model = self._model
        if not model.law.has_threshold or self._load.scatters:
            return None
        gap = model.law.starts[0] - model.log_initial_scale - self._load.spectrum.log_largest - 1e-12
        return None if gap.is_constant and gap.value < 0 else gap

    def _refined(self) -> tuple[list[Expr], float]:
        """The graphs, with steps doubled until the life at some test points stays put; and its last change."""
        steps, graphs = _FEWEST_STEPS, self._build(_FEWEST_STEPS)
        if not self._model.needs_steps and not isinstance(self._peaks, Peaks):
            return graphs, 0.0
        inputs = all_inputs(self._model.joint, graphs)
        probes = 1.5 * np.random.default_rng(0).standard_normal((len(inputs), _PROBES))
        lives = Program(graphs[1:2], inputs)(probes)[0]
        while True:
            steps, finer = 2 * steps, self._build(2 * steps)
            finer_lives = Program(finer[1:2], inputs)(probes)[0]
            useful = (np.abs(lives) < LONGEST_LOG / 3) & np.isfinite(finer_lives)
            # The shorter lives decide pf. The longer ones, near a threshold, are the slowest to settle.
            useful &= lives <= max(np.median(lives[useful]) if useful.any() else 0.0, 1.0)
            change = float(np.abs(finer_lives[useful] - lives[useful]).mean()) if useful.any() else 0.0
            if change < _TOLERANCE / 10:
                return graphs, change
            if change < _TOLERANCE or steps == _MOST_STEPS or 2 * len(walk(finer)) > _MOST_NODES:
                return finer, change
            graphs, lives = finer, finer_lives

    def typical(self) -> tuple[Floats, Floats]:
        return self._load.spectrum.typical()

    def findings(self, times: Floats) -> Findings:
        load, warnings, bounds = self._load, list(self._load.warnings), []
        details: dict[str, Any] = {"route": load.route, **self._tracks(times)}
        if (pf := lognormal_closed_form(self._graphs[0], self.fleet)) is not None:
            bounds.append(Bound("Lognormal closed form", pf, pf, True, "exact for this model"))
        elif load.scatters and (pf := self._mean_damage_closed_form()) is not None:
            bounds.append(Bound("Lognormal closed form", pf, pf, False, "leaves out the scatter of the damage sum"))
        if load.scatters:
            cov, skew = self._cov_and_skew()
            details["damage_sum_cov"] = cov
            if _is_lopsided(cov, skew):
                warnings.append(
                    f"a few large cycles decide the damage sum (cov {cov:.2g}, skewness {skew:.2g}), "
                    "so its tail is only approximate"
                )
        if self._step_error > 3 * _TOLERANCE:
            warnings.append(f"the life is integrated in steps, and may be off by {100 * self._step_error:.2g} %")
        own = Findings((), tuple(bounds), details, (f"Route: {load.route}. {load.note}",), tuple(warnings))
        return own + self._extra

    def _cov_and_skew(self) -> tuple[float, float]:
        cov, skew = self._load.cov_and_skew(self._model.law, self._model.log_initial_scale)
        return at_medians(cov), at_medians(skew)

    def tail_error(self, pf: float) -> float:
        """The next term of Edgeworth's series, for the share of the margin's scatter that comes from the sum."""
        if self._load.draws is None or SUM_INPUT not in self._inputs or not 0 < pf < 0.5:
            return 0.0
        if _is_lopsided(*self._cov_and_skew()):  # the series fails, and `findings` has warned
            return 0.0
        axes = np.eye(len(self._inputs))
        with np.errstate(all="ignore"):
            slopes = np.nan_to_num(self._program(axes)[0] - self._program(-axes)[0])
            cosine = slopes[self._inputs.index(SUM_INPUT)] / (np.linalg.norm(slopes) or 1.0)
        beta = -float(special.ndtri(pf))
        hermite = (beta**3 - 3 * beta) * math.exp(-beta * beta / 2) / math.sqrt(2 * math.pi) / pf
        missed = self._load.missed_kurtosis(self._model.law, self._model.log_initial_scale)
        return float(abs(missed / 24 * cosine**4 * hermite))

    def _mean_damage_closed_form(self) -> float | None:
        model, capacity = self._model, self._model.capacity()
        if capacity is None or model.has_strength:
            return None
        return lognormal_closed_form(log_of(capacity) - self._load.spectrum.log_sum(model.law), self.fleet)

    def _tracks(self, times: Floats) -> dict[str, Any]:
        """Quantiles of the strength and the like over time, for one detail. A broken detail has no strength."""
        peak = None if isinstance(self._peaks, Peaks) else self._peaks
        steps = _TRACK_STEPS if len(walk(self._graphs)) < _MOST_NODES / 8 else 2 * _FEWEST_STEPS
        course = self._model.course(self._load, ZERO, peak, steps, traced=True)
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


def _is_lopsided(cov: float, skew: float) -> bool:
    return cov > 0.05 and skew > 0.5


def _always_safe(margin: Expr) -> bool:
    return margin.is_constant and margin.value > 0
