"""Loads that are histories: which route a life takes."""

from __future__ import annotations

from collections.abc import Mapping

from mcsim.errors import ModelError, brief, choice, located
from mcsim.expressions.formulas import at_medians
from mcsim.expressions.graph import Expr, inputs_of
from mcsim.expressions.quantity import to_graph
from mcsim.models.fatigue.detail import Detail
from mcsim.models.fatigue.lives import Lives
from mcsim.models.fatigue.long_lives import LongLives, points_per_time, stationary_form
from mcsim.models.fatigue.records import fixed_lives
from mcsim.models.fatigue.simulated import SimulatedLives
from mcsim.models.fatigue.spectral import spectral_findings
from mcsim.models.fatigue.surveys import points_of, stress_history
from mcsim.processes import Process, Record
from mcsim.processes.base import TIME, Source
from mcsim.processes.history import history_scope
from mcsim.results.findings import Findings

#: Lives of up to this many points are simulated whole, and none of more than the second number unless asked for.
SHORT_LIFE, LONGEST_LIFE = 1e5, 1e8
# A longer life is simulated too if its moments leave more than this error in pf. The error that is put up with grows
# with the points beyond the second number, and any is put up with beyond the third.
_TOLERATED_ERROR, _AFFORDABLE, _BARELY_AFFORDABLE = 0.02, 3e5, 1e7


def history_lives(model: Detail) -> tuple[Lives, list[str]]:
    """The lives under the model's `stress`, and the processes that it leaves unused."""
    assert model.stress is not None
    route = choice("route", "auto" if model.route is None else model.route, ("auto", "histories", "moments"))
    if not isinstance(model.processes, Mapping) or not all(isinstance(p, Process) for p in model.processes.values()):
        raise ModelError(f"processes must be a table of processes such as mcsim.Record, not {brief(model.processes)}")
    if taken := model.processes.keys() & {*model.joint.scope, TIME}:
        raise ModelError(f"{min(taken)} cannot name a process: it is the time, or a variable")
    stress = to_graph("stress", model.stress, history_scope(model.processes, model.joint))
    used = {name: process for name, process in model.processes.items() if name in inputs_of(stress)}
    if not used and TIME not in inputs_of(stress) and not model.by_level:
        raise ModelError("stress uses no process and no t, so it has no cycles; for a constant range give ranges")
    unused = [name for name in model.processes if name not in used]
    records = {name: process for name, process in used.items() if isinstance(process, Record)}
    if (not records or len(records) < len(used)) and (model.duration is None or model.repeats is not None):
        raise ModelError("give duration, the length of the life; repeats goes with a stress made of records alone")
    if len(records) == len(used):
        if route == "moments":
            raise ModelError(
                'route = "moments" is for random processes; a record or a function of t is counted as it is'
            )
        return fixed_lives(model, stress, records, whole=route == "histories"), unused
    sources = {}
    for name, process in used.items():
        with located(f"processes.{name}"):
            sources[name] = process.source(model.joint.scope)
    return _random_lives(model, stress, used, sources, route), unused


def _random_lives(
    model: Detail, stress: Expr, used: Mapping[str, Process], sources: Mapping[str, Source], route: str
) -> Lives:
    extra = spectral_findings(model, stress, used, sources) + _roughness(model, sources)
    points = model.end * sum(map(points_per_time, sources.values()))
    form = stationary_form(model, stress, used, sources)
    if isinstance(form, str):
        if route == "moments":
            raise ModelError(f"the damage cannot be drawn from its moments: {form}")
    elif route == "moments" or (route == "auto" and points > SHORT_LIFE):
        lives = LongLives(model, form, extra)
        tolerated = _TOLERATED_ERROR * max(points / _AFFORDABLE, 1)
        if route == "moments" or points > _BARELY_AFFORDABLE or lives.expected_error <= tolerated:
            return lives
    history = None if route == "auto" and points > LONGEST_LIFE else stress_history(model, stress, used, model.end)
    # The steps that functions of t need show only in the history.
    points = points if history is None else points_of(history)
    if history is None or (route == "auto" and points > LONGEST_LIFE):
        raise ModelError(
            f"a life has about {points:.2g} points, too many to simulate, and its damage cannot be drawn from its "
            f'moments: {form}. Change that, give a distribution of ranges, or insist with route = "histories"'
        )
    simulated = SimulatedLives(model, history, extra)
    simulated.route = "histories"
    if route == "auto" and not isinstance(form, str):
        simulated.moments_would_do = points > SHORT_LIFE or model.peak is not None or model.capacity() is None
    return simulated


def _roughness(model: Detail, sources: Mapping[str, Source]) -> Findings:
    rough = [name for name, source in sources.items() if source.volatility is not None]
    if not rough or model.by_level:
        return Findings()
    if at_medians(model.law.slopes[0]) <= 2 and not model.law.has_threshold:
        raise ModelError(f"{rough[0]} is rough: its endless small cycles do endless damage at a slope of 2 or less")
    return Findings(warnings=(f"{rough[0]} is rough, and the damage of its cycles within a time step is left out",))
