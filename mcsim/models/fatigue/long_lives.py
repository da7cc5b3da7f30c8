"""Long lives under stationary loads. One long history is counted, and gives the moments of every life's damage."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from mcsim.arrays import Floats
from mcsim.expressions.formulas import ZERO, Affine, at_medians, exp, log_of, split_affine
from mcsim.expressions.graph import Expr, evaluate, inputs_of, substitute, symbol
from mcsim.models.fatigue.counting import Cycles
from mcsim.models.fatigue.cyclic_load import CyclicLoad
from mcsim.models.fatigue.detail import Detail
from mcsim.models.fatigue.fleet import Fleet
from mcsim.models.fatigue.lives import FormulaLives
from mcsim.models.fatigue.sums import SUM_INPUT
from mcsim.models.fatigue.surveys import Classes, joined, shortcut_of, spectrum_of, stress_history, windows
from mcsim.processes import History, Process, Record
from mcsim.processes.base import DRAW, TIME, Source
from mcsim.results.findings import Findings
from mcsim.statistics.design_points import gradients, search
from mcsim.statistics.tally import Rate, Tally
from mcsim_kernels.histories.layout import SHOTS, SPIKES
from mcsim_kernels.histories.shots import KNOT_COLUMNS

#: The points of the long history, by the processes' own steps; an event costs about as much as this many.
PILOT_POINTS, _EVENT_COST = 6e7, 2.0
_FEWEST_WINDOWS = 32
# A process must change this often in the long history, or its own scatter would pass for a constant.
_FEWEST_CHANGES = 3000
# A law is evaluated in cells of its normal number. Those in which it jumps most are cut into many parts.
_EDGES, _MOST_JUMPS, _PARTS = np.linspace(-9, 9, (1 << 15) + 1), 16, 1 << 10
# Pulses count as cycles of their own if no more than this share of them goes the other way.
_CONTRARY = 1e-5
# The third cumulant is only estimated from the second, so this part of its effect is taken as an error.
_SKEW_DOUBT = 0.5
_SMALLEST_PF = 1e-15


class Stationary(NamedTuple):
    """The stress as offset + scale * core, where the core is the history at the medians, run at a random pace."""

    stress: Affine
    log_pace: Expr
    processes: Mapping[str, Process]
    #: The length of the long history.
    duration: float
    #: If the load is instantaneous pulses that are each a cycle, the cycles to be expected in a life.
    pulses: Cycles | None


def points_per_time(source: Source) -> float:
    """At the medians."""
    gridded = source.frequency is not None or source.volatility is not None
    return gridded / at_medians(source.step) + 2 * at_medians(source.event_rate)


def stationary_form(
    model: Detail, stress: Expr, processes: Mapping[str, Process], sources: Mapping[str, Source]
) -> Stationary | str:
    """The form that the route needs, or the reason why there is none."""
    laws = [law for source in sources.values() for law in source.laws]
    if TIME in inputs_of(stress, *laws) or any(isinstance(p, Record) for p in processes.values()):
        return "the load changes with t or holds a record, so it is not stationary"
    if model.has_strength and model.peak is None:
        return "a falling strength then needs peak, the distribution of the highest stress in a year, say"
    work = sum(points_per_time(s) + 2 * (_EVENT_COST - 1) * at_medians(s.event_rate) for s in sources.values())
    duration, log_pace = PILOT_POINTS / (work or 1.0), ZERO
    for name, source in sources.items():
        if source.frequency is None and source.volatility is None:
            if _is_random(model, name, processes[name], 100 / (points_per_time(source) or 1.0)):
                return f"the parameters of {name} are random, where only a factor on it may be"
            continue
        pace = 1 / source.step if source.frequency is None else source.frequency
        if not pace.is_constant and len(sources) == 1 and source.frequency is not None and not model.by_level:
            log_pace = log_of(pace) - at_medians(log_of(pace))
        elif not pace.is_constant:
            return f"the frequencies of {name} are random"
        if not (source.bandwidth is None or source.bandwidth.is_constant):
            return f"the damping of {name} is random"
        standard = (symbol(name) - at_medians(source.mean)) / (at_medians(source.std) or 1.0)
        stress = substitute(stress, {name: source.mean + source.std * standard})
    form = split_affine(stress, sources)
    if form is None:
        return "stress is not offset + factor * history, with only the offset and the factor random"
    pulses = None if model.by_level else _pulse_cycles(form.core, sources, model.end)
    for name, source in sources.items():
        if pulses is None and points_per_time(source) * duration < _FEWEST_CHANGES:
            return f"{name} changes too slowly beside the other processes"
    return Stationary(form, log_pace, processes, duration, pulses)


def _is_random(model: Detail, name: str, process: Process, duration: float) -> bool:
    history = History(name, {name: process}, model.joint, duration, name="stress")
    graphs = [*history.sources[name].laws, *history.parameters[name]]
    return not inputs_of(*graphs).isdisjoint(model.joint.inputs)


def _drawn(law: Expr, normals: Floats | float) -> Floats:
    return evaluate(law, dict.fromkeys(inputs_of(law), 0.0) | {DRAW: normals})


def _cells(law: Expr) -> tuple[Floats, Floats]:
    """Values of a law and their chances. The weight of a mixture's rare part must be right, as pf is its high power."""
    steps = np.nan_to_num(np.abs(np.diff(_drawn(law, _EDGES))))
    jumps = np.argsort(2 * (np.roll(steps, 1) + np.roll(steps, -1)) - steps)[:_MOST_JUMPS]
    edges = np.union1d(_EDGES, np.linspace(_EDGES[jumps], _EDGES[jumps + 1], _PARTS + 1))
    return _drawn(law, (edges[1:] + edges[:-1]) / 2), np.abs(np.diff(special.ndtr(-np.abs(edges))))


def _pulse_cycles(core: Expr, sources: Mapping[str, Source], life: float) -> Cycles | None:
    """Pulses without duration never meet. If they all go one way, each is a cycle from the level at rest."""
    if any(source.kind != SPIKES for source in sources.values()):
        return None
    at_rest = dict.fromkeys(sources, 0.0)
    level, parts = evaluate(core, at_rest), []
    for name, source in sources.items():
        values, chances = _cells(source.laws[0])
        rises = evaluate(core, at_rest | {name: values}) - level
        parts.append(Cycles(rises, level + rises / 2, life * at_medians(source.event_rate) / 2 * chances))
    pulses = joined(parts)
    up, down = pulses.counts[pulses.ranges > 0].sum(), pulses.counts[pulses.ranges < 0].sum()
    if not np.isfinite(pulses.ranges).all() or min(up, down) > _CONTRARY * max(up, down):
        return None
    return dataclasses.replace(pulses, ranges=np.abs(pulses.ranges))


class LongLives(FormulaLives):
    """Lives whose damage sum is drawn from a law. `expected_error` is the part of pf that this leaves in doubt."""

    route = "moments"

    def __init__(self, model: Detail, form: Stationary, extra: Findings) -> None:
        self.expected_error = self._tail_error = 0.0
        if form.pulses is not None:
            spectrum, merged = spectrum_of(model, form.pulses, form.stress, ZERO)
            note = f"Each pulse is a cycle, and the sum over their Poisson number is drawn from its own law.{merged}"
            super().__init__(model, CyclicLoad(spectrum, "moments", note, poisson=True), extra)
            return
        history = stress_history(model, form.stress.core, form.processes, form.duration)
        load, variance_error = _counted_load(model, form, history)
        sizes, counts = load.spectrum.typical()
        events, harms = _single_events(model, form.stress, history)
        # Events that are too rare to have shown in the long history belong to its error all the same.
        unseen = events * (events[::-1].cumsum()[::-1] * form.duration < model.end)
        damage = float(counts @ _rates(model, sizes) + unseen @ harms) or 1.0
        load = dataclasses.replace(load, error=math.hypot(load.error, unseen @ harms / damage))
        super().__init__(model, load, extra)
        if SUM_INPUT not in self.inputs:
            return
        if model.fineness:
            self.take_fleet(Fleet(model.details, model.own_rows(self.inputs), len(self.inputs), self._rank))
        cov, skew = map(at_medians, load.cov_and_skew(model.law, model.log_initial_scale))
        beta, cosine = self._design_point()
        # The failures lie this many standard deviations up the law of the sum.
        height = cosine * min(max(beta, 1.0), -special.ndtri(_SMALLEST_PF))
        pf, shifts = max(special.ndtr(-beta), _SMALLEST_PF), cosine / cov * np.log1p(harms / damage)
        # Three moments cannot stand for events of which one makes failure several times likelier.
        by_one_event = (events * (shifts * max(beta, 1.0) > 1)) @ special.ndtr(shifts - beta) / pf
        of_moments = (variance_error * height**2 / 2, _SKEW_DOUBT * skew * (height**3 + height) / 6)
        self._tail_error = math.hypot(by_one_event, *of_moments)
        self.expected_error = math.hypot(self._tail_error, load.error * height / cov)

    def _design_point(self) -> tuple[float, float]:
        """Its distance, and the cosine between it and the normal number of the sum; from a plane if none is found."""

        def margins(u: Floats) -> Floats:
            return self.outcomes(u, strict=False).margin[None]

        origin, branch, row = np.zeros((self.fleet.dimension, 1)), np.zeros(1, np.intp), self.inputs.index(SUM_INPUT)
        if points := search(margins, origin, branch, iterations=30, tolerance=1e-3):
            return points[0].beta, abs(float(points[0].normal[row]))
        with np.errstate(all="ignore"):
            gradient = np.nan_to_num(gradients(margins, origin, branch)[:, 0], posinf=0.0, neginf=0.0)
        slope = float(np.linalg.norm(gradient))
        return (float(margins(origin)[0, 0]) / slope, abs(gradient[row]) / slope) if slope else (math.inf, 0.0)

    def fixed_errors(self, tally: Tally, rate: Rate) -> dict[str, float]:
        errors = super().fixed_errors(tally, rate)
        return errors | {"the law of the damage sum": self._tail_error} if self._tail_error > 1e-4 else errors


def _rates(model: Detail, sizes: Floats) -> Floats:
    """The damage of cycles of these ranges, or of a unit of time at these levels, at the medians and at the start."""
    return model.law.median_rates(sizes * at_medians(exp(model.log_initial_scale)))


def _single_events(model: Detail, stress: Affine, history: History) -> tuple[Floats, Floats]:
    """The numbers of events to be expected in a life, and the damage that each would do alone, in rising order."""
    sources, offset, scale = history.sources, at_medians(stress.offset), at_medians(stress.scale)
    usual = {name: _drawn(each.laws[0], 0.0) if each.laws else at_medians(each.mean) for name, each in sources.items()}
    numbers, harms = [np.zeros(0)], [np.zeros(0)]
    for name, source in sources.items():
        if not source.laws:
            continue
        (values, chances), rate, rest = _cells(source.laws[0]), at_medians(source.event_rate), usual[name]
        length = 1 / rate
        if source.kind == SPIKES:
            rate, length, rest = rate / 2, 0.0, 0.0
        elif source.kind == SHOTS:
            _, jumps, _, ordinates, _ = history.places[name][1].reshape(-1, KNOT_COLUMNS).T
            rate, length, rest = rate / len(jumps), float(_drawn(source.laws[1], 0.0)), 0.0
            values = values * max(*ordinates, *(ordinates - jumps), key=abs)
        levels, level = (offset + scale * evaluate(stress.core, usual | {name: each}) for each in (values, rest))
        numbers.append(rate * model.end * chances)
        harms.append(length * _rates(model, levels) if model.by_level else _rates(model, np.abs(levels - level)))
    order = np.argsort(np.concatenate(harms))
    return np.concatenate(numbers)[order], np.nan_to_num(np.concatenate(harms)[order], posinf=1e100)


def _counted_load(model: Detail, form: Stationary, history: History) -> tuple[CyclicLoad, float]:
    """The load, and the relative standard error of the variance of its sum."""
    offset, scale, m = at_medians(form.stress.offset), at_medians(form.stress.scale), at_medians(model.law.slopes[-1])

    def powers(sizes: Floats) -> Floats:
        return (np.maximum(offset + scale * sizes, 0) if model.by_level else sizes) ** m

    classes, spans, sums = None, [], []
    for window in windows(model, history):
        classes = (classes or Classes(model, window.values)).add(window.cycles)
        spans.append(window.end - window.start)
        sums.append(window.cycles.counts @ powers(window.cycles.ranges))
    assert classes is not None
    cycles = classes.add(window.counter.finish()).cycles()
    unit = powers(cycles.ranges).max(initial=0.0) or 1.0
    rest, settled = _independent((np.array(sums) - np.array(spans) * sum(sums) / sum(spans)) / unit)
    # Cycles that came in clusters of this size would give that variance, and their third cumulant is taken too.
    cluster = float(rest @ rest / (cycles.counts @ (powers(cycles.ranges) / unit) ** 2 or 1.0))
    spectrum, merged = spectrum_of(model, cycles, form.stress, log_of(model.end / form.duration) + form.log_pace)
    sizes, counts = spectrum.typical()
    rates = _rates(model, sizes)
    rates = rates / rates.max() if rates.any() else (sizes / sizes.max()) ** at_medians(model.law.slopes[0])
    error = np.sqrt(cluster * (counts @ rates**2) * model.end / form.duration) / (counts @ rates or 1.0)
    note = (
        f"One history of {form.duration / model.end:.2g} lives was counted, and each life's damage is drawn "
        f"from the moments that it gave.{merged}"
    )
    warnings = () if settled else ("the load has a long memory, so the scatter of the damage sum is understated",)
    load = CyclicLoad(spectrum, "moments", note, cumulants=(cluster, cluster**2), error=float(error), warnings=warnings)
    variance_error = float(np.std(rest**2) * math.sqrt(len(rest)) / (rest @ rest or 1.0))
    return dataclasses.replace(load, shortcut=shortcut_of(model, history)), variance_error


def _independent(rest: Floats) -> tuple[Floats, bool]:
    """The windows' departures from the mean, joined until neighbours are uncorrelated; and whether they became so."""
    while True:
        settled = bool(rest[1:] @ rest[:-1] <= 2.5 * (rest @ rest) / len(rest) ** 0.5)
        if settled or len(rest) < 2 * _FEWEST_WINDOWS:
            return rest, settled
        rest = rest[: len(rest) // 2 * 2].reshape(-1, 2).sum(axis=1)
