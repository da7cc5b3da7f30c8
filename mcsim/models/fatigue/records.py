"""Stresses that the variables settle: records and functions of t. What repeats is counted once."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from mcsim.arrays import Floats
from mcsim.errors import ModelError, located
from mcsim.expressions.formulas import (
    TINY,
    ZERO,
    Affine,
    at_medians,
    exp,
    is_positive,
    is_zero,
    log_of,
    positive_quantity,
    split_affine,
    values_at_medians,
)
from mcsim.expressions.graph import Expr, apply, as_expr, inputs_of, maximum, minimum, symbol
from mcsim.models.fatigue.counting import Cycles
from mcsim.models.fatigue.cyclic_load import CyclicLoad
from mcsim.models.fatigue.detail import Detail
from mcsim.models.fatigue.lives import FormulaLives, Lives, Outcomes
from mcsim.models.fatigue.periods import Rhythm
from mcsim.models.fatigue.power_law import PowerLaw
from mcsim.models.fatigue.simulated import RepeatedLives, SimulatedLives
from mcsim.models.fatigue.surveys import (
    WINDOW,
    Classes,
    joined,
    points_of,
    shortcut_of,
    spectrum_of,
    stress_history,
    windows,
)
from mcsim.processes import History, Record
from mcsim.processes.base import TIME
from mcsim.results.findings import Findings
from mcsim.stream import Stream
from mcsim.variables.scipy_law import is_distribution
from mcsim_kernels.histories.layout import PARTS

# From this many passes on, the damage may be taken to grow evenly.
_MANY_PASSES = 2000
# Limits in points: of a history that is cheap to count for each sample, of one whose cycles are kept as they are,
# of one that may be counted for each sample, and of one that may be counted once.
_SHORT, _UNMERGED, _LONGEST_EACH, _LONGEST_ONCE = 5e3, 2e6, 1e7, 1e8
_CLOCK_STEPS = 500
# The clock runs on below a threshold, at a rate that is lower by this much in its logarithm.
_BELOW_THRESHOLD = 20.0
# A fast wave is slowed to no fewer cycles than this, and only if that spares the given factor.
_FEWEST_CYCLES, _LEAST_SAVING = 500, 4


def fixed_lives(model: Detail, stress: Expr, records: Mapping[str, Record], *, whole: bool) -> Lives:
    """With `whole`, each life is walked from its start to its end."""
    records, periods, duration = _timed(model, stress, records)
    if whole:
        return SimulatedLives(model, stress_history(model, stress, records, duration), Findings())
    rhythm = Rhythm(stress, periods, model.joint)
    period = rhythm.period
    if period is not None and at_medians(period) <= max([at_medians(duration), *periods.values()]):
        lives = _periodic_lives(model, stress, records, period, duration)
        if lives is not None:
            return lives
    stress, records, factor = _slowed(model, rhythm, stress, records, duration)
    weight, extra = 1.0 if model.by_level else factor, Findings()
    if factor > 1:
        extra = Findings(notes=(f"The fastest wave is slowed, and each of its cycles stands for {factor:,.4g}.",))
    form, history = split_affine(stress, {TIME, *records}), stress_history(model, stress, records, duration)
    if form is not None and duration.is_constant and _suits_formula(model, form, history, factor > 1):
        _check_length(points_of(history), _LONGEST_ONCE, "even once")
        counted = _count(model, form, records, duration.value, clocked=True)
        load = _load(model, form, counted, as_expr(math.log(weight)), "The history is counted once and scaled.")
        clock = _Clock(counted.times / duration.value, counted.damages / (counted.damages[-1] or 1.0), None)
        lives = CountedLives(model, load, extra, clock, exact=factor == 1 and not counted.merged)
    else:
        _check_length(points_of(history), _LONGEST_EACH, "for each sample")
        lives = SimulatedLives(model, history, extra, weight)
    if factor > 1:
        lives.shortcut = "the slowing of the fastest wave"
    return lives


def _timed(
    model: Detail, stress: Expr, records: Mapping[str, Record]
) -> tuple[dict[str, Record], dict[str, float], Expr]:
    """The records with times and set to repeat, their periods, and the length of the life."""
    if model.duration is None and model.repeats is None:
        raise ModelError("give repeats, the number of times that the record is applied, or duration")
    scope, repeated, clocks = model.joint.scope, {}, {}
    timed = model.repeats is None or model.by_level or TIME in inputs_of(stress)
    for name, record in records.items():
        untimed = record.times is None and record.step is None and not timed
        with located(f"processes.{name}"):
            repeated[name] = dataclasses.replace(record, repeat=True, step=1.0 if untimed else record.step)
            clocks[name] = repeated[name].clock(scope)
    periods = {name: period for name, (_, period) in clocks.items()}
    if model.repeats is None:
        return repeated, periods, as_expr(model.end)
    period = max(periods.values())
    if not math.isclose(min(periods.values()), period):
        raise ModelError("records with different times have no common pass to repeat; give duration instead")
    # The last pass ends at the record's last point, not on the way back to its first.
    gap = min(period - clocks[name][0][-1] if each.between == "linear" else 0.0 for name, each in records.items())
    passes = maximum(positive_quantity("repeats", model.repeats, scope), 1e-9)
    return repeated, periods, minimum(passes * period, -apply("floor", -passes) * period - gap)


def _check_length(points: float, most: float, how: str) -> None:
    if points > most:
        raise ModelError(
            f"a life has about {points:.2g} points, too many to count {how}, and the stress does not repeat within "
            'fewer. Make it periodic, give ranges with their cycles, or insist with route = "histories"'
        )


def _suits_formula(model: Detail, form: Affine, history: History, slowed: bool = False) -> bool:
    """Whether one sum decides pf, and one clock gives the time of failure: exactly, or for a history that is long."""
    if model.has_strength or model.capacity() is None:
        return False
    shape_is_fixed = not model.by_level or (is_zero(form.offset) and is_positive(form.scale))
    law = model.law
    one_clock = law.is_straight and law.slopes[0].is_constant and not model.mean_stress.power and shape_is_fixed
    return one_clock or slowed or points_of(history) > _SHORT


def _periodic_lives(
    model: Detail, stress: Expr, records: Mapping[str, Record], period: Expr, duration: Expr
) -> Lives | None:
    """None if the order of the passes matters too much for any to be skipped."""
    form, passes = split_affine(stress, {TIME, *records}), duration / period
    once, many = stress_history(model, stress, records, period), at_medians(passes) >= _MANY_PASSES
    if form is not None and (many or (passes.is_constant and _suits_formula(model, form, once))):
        return _scaled_lives(model, form, records, period.value, passes, many)
    if model.capacity() is None or is_distribution(model.peak) or (passes.is_constant and passes.value <= 3):
        return None
    _check_length(3 * points_of(once), _LONGEST_EACH, "for each sample")
    return RepeatedLives(model, [once, *(stress_history(model, stress, records, k * period) for k in (2, 3))], passes)


def _scaled_lives(
    model: Detail, form: Affine, records: Mapping[str, Record], period: float, passes: Expr, many: bool
) -> Lives:
    """The cycles of one to two passes, and those of a closed loop for each further one."""

    def count(length: float, residue: str = "half", clocked: bool = False) -> _Counted:
        return _count(model, form, records, length * period, residue, clocked)

    note = "One period is counted and scaled; cycles that span two periods are included."
    loop = count(1.0, "repeat")
    if not passes.is_constant:
        return CountedLives(model, _load(model, form, loop, log_of(passes), note), Findings(), None, exact=False)
    # A life that ends with a pass must not be taken past it by rounding.
    skipped = max(math.ceil(passes.value * (1 - 1e-14)) - 2, 0)
    ends = count(min(passes.value - skipped, 2.0))
    cycles = ends.cycles + dataclasses.replace(loop.cycles, counts=skipped * loop.cycles.counts)
    clock = None
    if not many:
        twice = count(2.0, clocked=True)
        total = ends.damages[-1] + skipped * loop.damages[-1] or 1.0
        clock = _Clock(twice.times / period / passes.value, twice.damages / total, loop.damages[-1] / total)
    load = _load(model, form, ends._replace(cycles=cycles), ZERO, note)
    return CountedLives(model, load, Findings(), clock, exact=not (ends.merged or loop.merged or model.has_strength))


def _slowed(
    model: Detail, rhythm: Rhythm, stress: Expr, records: Mapping[str, Record], duration: Expr
) -> tuple[Expr, Mapping[str, Record], float]:
    """The stress and its records with the fastest wave slowed by some factor, and that factor.

    Where the rest of the stress changes little from one cycle to the next, a few of the cycles stand for all. The
    error falls as their number rises.
    """
    life = at_medians(duration)
    nodes, period = rhythm.fastest(life / (_FEWEST_CYCLES * _LEAST_SAVING))
    if not nodes:
        return stress, records, 1.0
    fast = inputs_of(*nodes) - {TIME}
    frozen = rhythm.replaced(nodes, {TIME: period / math.e} | {name: math.e for name in fast if name in records})
    others = History(frozen, records, model.joint, duration, name="stress").points
    cycles = max(_FEWEST_CYCLES, 4 * math.ceil(others)) * 4**model.fineness
    if (factor := life / period / cycles) < _LEAST_SAVING:
        return stress, records, 1.0
    slowed = {
        name: dataclasses.replace(record, times=factor * record.clock(model.joint.scope)[0], step=None)
        for name, record in records.items()
        if name in fast
    }
    return rhythm.replaced(nodes, {TIME: symbol(TIME) / factor}), {**records, **slowed}, factor


class _Counted(NamedTuple):
    cycles: Cycles
    lowest: float
    highest: float
    #: Rising times, and the damage until then at the variables' medians, in some unit.
    times: Floats
    damages: Floats
    merged: bool
    shortcut: str | None


def _count(
    model: Detail,
    form: Affine,
    records: Mapping[str, Record],
    duration: float,
    residue: str = "half",
    clocked: bool = False,
) -> _Counted:
    """The history of the core. Unless `clocked`, the damage is given at few times."""
    history = stress_history(model, form.core, records, duration, _CLOCK_STEPS if clocked else 1)
    offset, scale = at_medians(form.offset), at_medians(form.scale)
    rate, initial = _median_rate(model.law), at_medians(exp(model.log_initial_scale))

    def damage(cycles: Cycles) -> float:
        means = offset + scale * cycles.means
        sizes = means if model.by_level else model.mean_stress.corrected_values(abs(scale) * cycles.ranges, means)
        return float(cycles.counts @ rate(initial * sizes)) if sizes.size else 0.0

    points = points_of(history) * history.status[PARTS]
    merged, size = points > _UNMERGED, min(math.ceil(points / _CLOCK_STEPS), WINDOW)
    parts, times, damages, closed, lowest, highest = [], [0.0], [0.0], 0.0, math.inf, -math.inf
    for window in windows(model, history, points=size if clocked else WINDOW):
        parts.append(Classes(model, window.values).add(window.cycles).cycles() if merged else window.cycles)
        lowest, highest = min(lowest, window.values.min()), max(highest, window.values.max())
        closed += damage(parts[-1])
        times.append(window.end)
        damages.append(closed + damage(window.counter.finish()))
    parts.append(window.counter.finish(residue))
    damages[-1] = closed + damage(parts[-1])
    shortcut = shortcut_of(model, history)
    return _Counted(joined(parts), lowest, highest, np.array(times), np.array(damages), merged, shortcut)


def _median_rate(law: PowerLaw) -> Callable[[Floats], Floats]:
    """The law at the medians. It is never quite zero, since other lives may pass a threshold that this one does not."""
    starts, intercepts, slopes = (values_at_medians(each) for each in (law.starts, law.intercepts, law.slopes))
    log_factor = at_medians(law.log_factor)

    def rate(sizes: Floats) -> Floats:
        logs = np.log(np.maximum(sizes, TINY))
        piece = np.searchsorted(starts[1:], logs, side="right")
        log_rates = log_factor + intercepts[piece] + slopes[piece] * logs
        return np.exp(np.minimum(log_rates, 600.0) - _BELOW_THRESHOLD * (logs < starts[0]))

    return rate


def _load(model: Detail, form: Affine, counted: _Counted, log_count: Expr, note: str) -> CyclicLoad:
    spectrum, merged = spectrum_of(model, counted.cycles, form, log_count)
    peak = form.offset + maximum(form.scale * counted.highest, form.scale * counted.lowest)
    return CyclicLoad(spectrum, "record", note + merged, peak, shortcut=counted.shortcut)


class _Clock(NamedTuple):
    """The damage over time, both as fractions of the design life's."""

    times: Floats
    damages: Floats
    #: If the table spans two periods, the damage of each later one; None if the history ends with the table.
    rate: float | None

    def time_of(self, damages: Floats) -> Floats:
        """When each damage is first reached."""
        skipped: Floats | float = 0.0
        if self.rate is not None:
            skipped = np.ceil(np.maximum(damages - self.damages[-1], 0) / max(self.rate, TINY))
            damages = np.minimum(damages - skipped * self.rate, self.damages[-1])
        reached = np.maximum.accumulate(self.damages)
        after = np.clip(np.searchsorted(reached, damages), 1, len(reached) - 1)
        share = (damages - reached[after - 1]) / np.maximum(reached[after] - reached[after - 1], TINY)
        times = self.times[after - 1] + share * (self.times[after] - self.times[after - 1])
        return np.where(share > 1 + 1e-9, math.inf, times + skipped * self.times[-1] / 2)


class CountedLives(FormulaLives):
    """Lives under a history that was counted once. The `clock` says how its damage comes, unless that is evenly."""

    def __init__(self, model: Detail, load: CyclicLoad, extra: Findings, clock: _Clock | None, *, exact: bool) -> None:
        super().__init__(model, load, extra)
        self._clock, self._exact = clock, exact

    def outcomes(self, u: Floats, *, strict: bool, stream: Stream | None = None) -> Outcomes:
        outcomes = super().outcomes(u, strict=strict)
        if self._clock is None:
            return outcomes
        with np.errstate(all="ignore"):
            warped = np.log(self._clock.time_of(np.exp(outcomes.log_life)))
        return outcomes._replace(log_life=np.where(np.isfinite(outcomes.log_life), warped, outcomes.log_life))

    def findings(self, times: Floats) -> Findings:
        found = super().findings(times)
        if self._exact:
            return found
        note = "rests on cycles that stand for others"
        bounds = tuple(dataclasses.replace(bound, rigorous=False, note=note) for bound in found.bounds)
        return dataclasses.replace(found, bounds=bounds)
