"""Fatigue by a sum of damage: Miner's rule on an S-N curve, Eimer's rule, or a time integral."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mcsim.arrays import Floats
from mcsim.errors import ModelError, located
from mcsim.expressions.formulas import (
    ONE,
    ZERO,
    at_medians,
    exp,
    first_root,
    inserted,
    is_positive,
    log_of,
    positive_quantity,
    switches,
)
from mcsim.expressions.graph import (
    Expr,
    Operand,
    clip,
    evaluate,
    inputs_of,
    minimum,
    substitute,
    symbol,
    where,
)
from mcsim.expressions.quantity import Quantity, positive_graph, to_graph
from mcsim.files.keys import Section
from mcsim.models.fatigue.base import LifeModel
from mcsim.models.fatigue.curves import SNCurve, as_curve, mean_stress_rule
from mcsim.models.fatigue.cyclic_load import CyclicLoad
from mcsim.models.fatigue.detail import LifeCourse
from mcsim.models.fatigue.lives import LONGEST_LOG, MARGIN_SCALE, NEVER, pace, scattered
from mcsim.models.fatigue.overload import Peaks
from mcsim.models.fatigue.power_law import PowerLaw
from mcsim.results.findings import Findings

#: The name by which `strength` refers to the damage sum over the critical damage.
DAMAGE = "damage"
_RULES = ("curve", "eimer", "time_integral")
_FEWEST_STEPS = 16


@dataclass(eq=False, kw_only=True)
class Fatigue(LifeModel):
    """Fails when the damage sum reaches `critical_damage`, or a peak reaches the `strength` that is left.

    The load is `ranges` (a value, a list of blocks or a distribution) with `cycles`, or `stress`, an expression of
    `processes`, with `duration` or `repeats`. Damage comes from one of

    - `curve`: 1 / N(S) a rainflow cycle, after a `goodman` or `gerber` correction with that ultimate strength;
    - `eimer = {"b": b}`: b |d stress|, which is 2 b S a cycle of range S;
    - `time_integral = {"n": n, "k": k}`: max(stress, 0)^n dt / k.

    `strength` may use `damage`, which runs from 0 to 1. With `details` = N the result is for the first of N
    details to fail; they share the load and all variables but those listed as `independent`.
    """

    curve: SNCurve | Mapping[str, Any] | None = None
    eimer: Mapping[str, Quantity] | None = None
    time_integral: Mapping[str, Quantity] | None = None
    critical_damage: Quantity = 1.0
    goodman: Quantity | None = None
    gerber: Quantity | None = None
    strength: Quantity | None = None

    sums_damage = True

    def __post_init__(self) -> None:
        super().__post_init__()
        scope = self.joint.scope
        if sum(getattr(self, name) is not None for name in _RULES) != 1:
            raise ModelError("give one rule for the damage: curve, eimer or time_integral")
        self.mean_stress = mean_stress_rule(self.goodman, self.gerber, scope)
        if self.mean_stress.power and self.curve is None:
            raise ModelError("a mean-stress correction goes with a curve")
        self.law, self.by_level = self._damage_law(), self.time_integral is not None
        if self.by_level and self.stress is None:
            raise ModelError("time_integral needs a stress history, not ranges")
        self._critical = positive_quantity("critical_damage", self.critical_damage, scope)
        #: The strength as a graph of u and DAMAGE.
        self.residual_strength = None if self.strength is None else self._read_strength(self.strength)
        self._prepare()

    def _damage_law(self) -> PowerLaw:
        scope = self.joint.scope
        if self.curve is not None:
            self.curve = as_curve(self.curve)
            with located("curve"):
                return self.curve.law(scope)
        if self.eimer is not None:
            (b,) = read_factors("eimer", self.eimer, ("b",), self)
            return PowerLaw((ONE,), log_factor=log_of(2 * b))
        n, k = read_factors("time_integral", self.time_integral, ("n", "k"), self)
        return PowerLaw((positive_graph("n", n),), log_factor=-log_of(k))

    def _read_strength(self, strength: Quantity) -> Expr:
        if DAMAGE in self.joint.scope:
            raise ModelError(f"a variable may not be named {DAMAGE!r}, which strength uses for the damage sum")
        graph = to_graph("strength", strength, {**self.joint.scope, DAMAGE: symbol(DAMAGE)})
        damages = np.linspace(0, 1, 257)
        values = evaluate(graph, dict.fromkeys(inputs_of(graph), 0.0) | {DAMAGE: damages})
        if np.isnan(values).any():
            raise ModelError(f"strength is NaN at {DAMAGE} = {damages[np.isnan(values).argmax()]:g}")
        if (rises := np.diff(values) > 1e-9 * abs(values[0])).any():
            raise ModelError(f"strength must not rise with damage, as it does at {damages[rises.argmax()]:.3g}")
        return graph

    @property
    def has_strength(self) -> bool:
        return self.strength is not None

    def capacity(self) -> Expr:
        return self._critical

    def _strength_at(self, damage: Operand) -> Expr:
        assert self.residual_strength is not None
        return substitute(self.residual_strength, {DAMAGE: damage})

    @property
    def steps(self) -> int:
        # Where the strength or the law of the peaks has steps of its own, the error falls only as fast as the step.
        return _FEWEST_STEPS * 4**self.fineness

    def strength_nodes(self, steps: int, last: Expr = ONE) -> tuple[list[Expr], list[Expr]]:
        return self._with_strengths([last * share for share in _graded(steps)])

    def _with_strengths(self, damages: list[Expr]) -> tuple[list[Expr], list[Expr]]:
        """Rising damages, with both sides of each step in the strength among them, and the strength at each."""
        assert self.residual_strength is not None
        turns = switches(self.residual_strength, DAMAGE, lambda damage: damage, ONE)
        damages = inserted(damages, [turn + side for turn in turns for side in (-1e-10, 1e-10)])
        return damages, [self._strength_at(damage) for damage in damages]

    def _damages_at_peaks(self, peaks: Peaks, life: Expr, steps: int) -> list[Expr]:
        """Nodes within the design life, which alone decide pf: at each peak if they are few. Then some to the end."""
        if peaks.count.is_constant and (count := max(peaks.count.value, 1.0)) <= 4 * steps:
            damages = [minimum(k / count / life, 1.0) for k in range(math.ceil(count) + 1)]
        else:
            damages = [share * minimum(1 / life, 1.0) for share in _graded(steps)]
        last = damages[-1]
        return damages + [1 - (1 - last) * (1 - share) for share in _graded(_FEWEST_STEPS)[1:]]

    def course(self, load: CyclicLoad, peak: Expr | Peaks | None, steps: int, *, traced: bool = False) -> LifeCourse:
        gap, excess = load.log_gap(self.law), load.excess(self.law, ZERO, self.fineness)
        log_mean_life = log_of(self._critical) - load.spectrum.log_sum(self.law, load.lifted(self.law))
        even_life = exp(clip(log_mean_life, -LONGEST_LOG, LONGEST_LOG)) / pace(excess)
        first = [] if is_positive(self._critical) else [MARGIN_SCALE / at_medians(self._critical) * self._critical]
        log_life = scattered(log_mean_life, excess)
        margins, last, overloaded = [log_life], ONE, ZERO
        if isinstance(peak, Expr):
            unit = MARGIN_SCALE / (abs(at_medians(self._strength_at(0.0))) or 1.0)
            first.append(unit * (self._strength_at(0.0) - peak))
            overloaded = self._strength_at(1.0) <= peak
            last = where(overloaded, first_root(lambda damage: self._strength_at(damage) <= peak, ZERO, ONE), 1.0)
            log_life = scattered(log_mean_life + log_of(last), excess)
            margins.append(unit * (self._strength_at(minimum(1 / even_life, 1.0)) - peak))
        life = where(gap > 0, NEVER, even_life)
        if isinstance(peak, Peaks):
            damages, strengths = self._with_strengths(self._damages_at_peaks(peak, life, steps))
        elif traced and self.has_strength:
            damages, strengths = self.strength_nodes(steps, last)
        else:
            return LifeCourse(margins, log_life, gap, overloaded, first)
        times = [damage * life for damage in damages]
        return LifeCourse(margins, log_life, gap, overloaded, first, times, {"residual_strength": strengths})

    def own_findings(self, largest: float, damage: float) -> Findings:
        if self.by_level:
            return Findings(details={"damage": damage})
        knees = np.exp([at_medians(start) for start in self.law.starts])
        points = np.union1d([largest / 100, 2 * largest], knees[(knees > 0) & (knees < np.inf)] * (1 + 1e-9))
        rates = self.law.median_rates(points)
        curve = {"ranges": points[rates > 0], "cycles": 1 / rates[rates > 0], "cutoff": knees[0]}
        notes = [f"Damage in the design life, with the variables at their medians: {damage:.4g}."]
        if isinstance(self.curve, SNCurve) and self.curve.standard and self.curve.shift is None:
            notes.append("A standard's curve lies below the mean of the tests; shift and scatter make it a random one.")
        return Findings(details={"damage": damage, "sn_curve": curve}, notes=tuple(notes))


def _graded(steps: int) -> Floats:
    """Shares from 0 to 1, closest at both ends, where a strength is most often steep."""
    return (1 - np.cos(np.linspace(0, np.pi, steps + 1))) / 2


def read_factors(name: str, entries: Any, keys: tuple[str, ...], model: LifeModel) -> list[Expr]:
    """The positive quantities of a small table."""
    table = Section(dict(entries) if isinstance(entries, Mapping) else entries, name, Path())
    table.allow(*keys)
    given = [table.need(key) for key in keys]
    with located(name):
        return [positive_quantity(key, each, model.joint.scope) for key, each in zip(keys, given, strict=True)]
