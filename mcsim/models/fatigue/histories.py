"""Loads that are histories: which route a life takes, and the route for measured records."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from mcsim.arrays import Floats
from mcsim.errors import ModelError, brief, choice, located
from mcsim.expressions.graph import Expr, as_expr, evaluate, inputs_of, maximum
from mcsim.expressions.quantity import to_graph
from mcsim.models.fatigue.counting import Cycles, RainflowCounter
from mcsim.models.fatigue.graphs import ZERO, Affine, at_medians, log_of, positive_quantity, split_affine
from mcsim.models.fatigue.lives import FormulaLives, Lives
from mcsim.models.fatigue.loads import Load, counted_spectrum, level_spectrum
from mcsim.models.fatigue.long_lives import long_life_load, points_per_time, stationary_form, time_at_levels
from mcsim.models.fatigue.simulated import RecountedLives, SimulatedLives
from mcsim.models.fatigue.spectral import spectral_findings
from mcsim.models.processes import History, Process, Record
from mcsim.models.processes.base import TIME, Source
from mcsim.models.processes.history import history_scope
from mcsim.statistics.estimate import Findings

if TYPE_CHECKING:
    from mcsim.models.fatigue.base import LifeModel

#: Lives of up to this many points are simulated whole, and none of more than the second number unless asked for.
SHORT_LIFE, LONGEST_LIFE = 1e5, 1e8
# With fewer passes than this, it matters where in a record its peak lies.
_FEW_PASSES = 100


def history_lives(model: LifeModel) -> tuple[Lives, list[str]]:
    """The lives under the model's `stress`, and the processes that it leaves unused."""
    assert model.stress is not None
    route = choice("route", "auto" if model.route is None else model.route, ("auto", "histories", "moments"))
    if not isinstance(model.processes, Mapping) or not all(isinstance(p, Process) for p in model.processes.values()):
        raise ModelError(f"processes must be a table of processes such as mcsim.Record, not {brief(model.processes)}")
    for name in model.processes.keys() & {*model.joint.scope, TIME}:
        raise ModelError(f"{name} cannot name a process: it is the time, or a variable")
    stress = to_graph("stress", model.stress, history_scope(model.processes, model.joint))
    used = {name: process for name, process in model.processes.items() if name in inputs_of(stress)}
    if not used and TIME not in inputs_of(stress) and not model.by_level:
        raise ModelError("stress uses no process and no t, so it has no cycles; for a constant range give ranges")
    unused = [name for name in model.processes if name not in used]
    records = {name: process for name, process in used.items() if isinstance(process, Record)}
    if records and len(records) == len(used):
        if route == "moments":
            raise ModelError('route = "moments" is for random processes; a record is counted exactly')
        return _record_lives(model, stress, records, whole=route == "histories"), unused
    if model.duration is None or model.repeats is not None:
        raise ModelError("give duration, the length of the life; repeats goes with a stress made of records alone")
    sources = {}
    for name, process in used.items():
        with located(f"processes.{name}"):
            sources[name] = process.source(model.joint.scope)
    return _random_lives(model, stress, used, sources, route), unused


def _random_lives(
    model: LifeModel, stress: Expr, used: Mapping[str, Process], sources: Mapping[str, Source], route: str
) -> Lives:
    extra = spectral_findings(model, stress, used, sources) + _roughness(model, sources)
    points = model.end * sum(map(points_per_time, sources.values()))
    against_whole, form = _against_whole_lives(model), stationary_form(model, stress, used, sources)
    if route == "auto":
        possible = not isinstance(form, str)
        if not possible and points > LONGEST_LIFE:
            raise ModelError(
                f"a life has about {points:.2g} points, too many to simulate, and its damage cannot be drawn from its "
                f'moments: {form}. Change that, give a distribution of ranges, or insist with route = "histories"'
            )
        route = "moments" if possible and (against_whole or points > SHORT_LIFE) else "histories"
    if route == "moments":
        if isinstance(form, str):
            raise ModelError(f"the damage cannot be drawn from its moments: {form}")
        return FormulaLives(model, long_life_load(model, form), extra)
    if against_whole:
        also = f"; nor can the damage be drawn from its moments: {form}" * isinstance(form, str)
        raise ModelError(f"whole histories cannot be simulated, since {against_whole}{also}")
    return SimulatedLives(model, History(stress, used, model.joint, model.end, name="stress"), extra)


def _against_whole_lives(model: LifeModel) -> str | None:
    if model.capacity() is None:
        return "that needs one stage of growth, no threshold, and a critical depth"
    return "peak is given apart from the stress" if model.peak is not None else None


def _roughness(model: LifeModel, sources: Mapping[str, Source]) -> Findings:
    rough = [name for name, source in sources.items() if source.volatility is not None]
    if not rough or model.by_level:
        return Findings()
    if at_medians(model.law.slopes[0]) <= 2 and not model.law.has_threshold:
        raise ModelError(f"{rough[0]} is rough: its endless small cycles do endless damage at a slope of 2 or less")
    return Findings(warnings=(f"{rough[0]} is rough, and the damage of its cycles within a time step is left out",))


def _record_lives(model: LifeModel, stress: Expr, records: Mapping[str, Record], *, whole: bool) -> Lives:
    if model.duration is None and model.repeats is None:
        raise ModelError("give repeats, the number of times that the record is applied, or duration")
    scope, lead = model.joint.scope, next(iter(records.values()))
    timed = model.repeats is None or model.by_level or TIME in inputs_of(stress)
    clocks = []
    for name, record in records.items():
        untimed = record.times is None and record.step is None and not timed
        with located(f"processes.{name}"):
            repeated = dataclasses.replace(record, repeat=True, step=1.0 if untimed else record.step)
            records = {**records, name: repeated}
            clocks.append(repeated.clock(scope))
    times, period = clocks[0]
    aligned = all(len(each) == len(times) and np.allclose(each, times) for each, _ in clocks)
    if not aligned and model.repeats is not None:
        raise ModelError("records with different times have no common pass to repeat; give duration instead")
    passes = (
        as_expr(model.end / period) if model.repeats is None else positive_quantity("repeats", model.repeats, scope)
    )
    # The last pass ends at the record's last point, not on the way back to its first.
    gap = period - times[-1] if lead.between == "linear" and model.repeats is not None else 0.0
    ordered = model.has_strength and model.peak is None and passes.is_constant and passes.value < _FEW_PASSES
    periodic = aligned and TIME not in inputs_of(stress) and not whole
    form = split_affine(stress, records)
    if periodic and form is not None and not (ordered and model.capacity() is not None):
        return FormulaLives(model, _record_load(model, form, records, (times, period), passes))

    def history(count: float) -> History:
        return History(stress, records, model.joint, count * period - gap, name="stress")

    if reason := _against_whole_lives(model):
        raise ModelError(f"the stress is no multiple of one fixed history, and cannot be simulated, since {reason}")
    if periodic and not model.has_strength and at_medians(passes) > 2:
        return RecountedLives(model, history(1), history(2), passes)
    if not passes.is_constant:
        raise ModelError("repeats must not be random where the history is simulated whole")
    return SimulatedLives(model, history(passes.value), Findings())


def _record_load(
    model: LifeModel, form: Affine, records: Mapping[str, Record], clock: tuple[Floats, float], passes: Expr
) -> Load:
    (times, period), lead = clock, next(iter(records.values()))
    signal = evaluate(form.core, {name: record.values for name, record in records.items()})
    if not np.isfinite(signal).all():
        raise ModelError(f"stress is not finite at point {np.isfinite(signal).argmin() + 1} of the record")
    if passes.is_constant and passes.value < 1:
        end = passes.value * period
        signal, times, period, passes = signal[times <= end], times[times <= end], end, as_expr(1.0)
    if model.by_level:
        levels, spent = signal, np.diff(times, append=period)
        if lead.between == "linear":
            found = time_at_levels(np.append(signal, signal[0]), spent, True, 10 if len(signal) < 2e5 else 2)
            levels, spent = found.ranges, found.counts
        spectrum, merged = level_spectrum(levels, spent, form, log_of(passes), model.law, model.fineness)
    else:
        cycles, log_count = repeated_cycles(signal, passes)
        columns = (cycles.ranges, cycles.means, cycles.counts)
        spectrum, merged = counted_spectrum(*columns, form, log_count, model.law, model.mean_stress, model.fineness)
    peak = form.offset + maximum(form.scale * signal.max(), form.scale * signal.min())
    even = " Its damage is taken to grow evenly within a pass." * (at_medians(passes) < _FEW_PASSES)
    note = f"The record is counted once and scaled; cycles that span two passes are included.{merged}{even}"
    return Load(spectrum, "record", note, peak)


def repeated_cycles(signal: Floats, passes: Expr) -> tuple[Cycles, Expr]:
    """The cycles of the signal laid end to end, and ln of a multiplier on their counts.

    Each joint closes one residue, and one is left as half cycles. With a random number of passes all are closed.
    """
    counter = RainflowCounter()
    closed, joined = counter.feed(signal), counter.finish("repeat")
    if not passes.is_constant:
        return closed + joined, log_of(passes)
    closed, joined = (
        dataclasses.replace(cycles, counts=cycles.counts * number)
        for cycles, number in ((closed, passes.value), (joined, passes.value - 1))
    )
    return closed + joined + counter.finish("half"), ZERO
