"""What S-N damage and crack growth share: how their lives are sampled."""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Self

from mcsim.arrays import Flags, Floats
from mcsim.errors import ModelError, positive, whole
from mcsim.expressions.formulas import as_numbers
from mcsim.expressions.quantity import to_constant, to_graph
from mcsim.heartbeat import heartbeat
from mcsim.models.base import Model
from mcsim.models.fatigue.curves import SCATTER_INPUT
from mcsim.models.fatigue.detail import Detail
from mcsim.models.fatigue.lives import FormulaLives, Lives, Outcomes
from mcsim.models.fatigue.loads import range_load, written_blocks
from mcsim.models.fatigue.overload import PEAK_INPUT
from mcsim.models.fatigue.results import life_findings, tally_failures, tally_lives
from mcsim.models.fatigue.spectra import MOST_BLOCKS
from mcsim.models.fatigue.sums import SUM_INPUT
from mcsim.results.findings import Findings
from mcsim.statistics.tally import Rate, Tally, merge, weighted_sums
from mcsim.stream import Stream
from mcsim.variables.scipy_law import is_distribution

_BLOCK_NUMBERS = 1 << 16
# A program of more instructions is not refined: the next would take many seconds to build.
_LONGEST_REFINED = 30_000
# A smaller share of pf that only the inner details of a fleet give is not worth a note.
_LEAST_INNER_SHARE = 1e-3
_ROW_NAMES = {SCATTER_INPUT: "S-N scatter", SUM_INPUT: "damage sum", PEAK_INPUT: "peaks"}


@dataclass(eq=False, kw_only=True)
class LifeModel(Detail):
    """A detail with the way of finding its `lives` that suits its load."""

    def _prepare(self) -> None:
        self.details = whole("details", self.details)
        if (self.ranges is None) == (self.stress is None):
            raise ModelError("give the load either as ranges with cycles, or as stress with duration or repeats")
        self._refuse_unused()
        heartbeat("preparing the sum of damage")
        self.end, self.unit = self._time_axis()
        self.lives: Lives
        self._unused: list[str] = []
        if self.stress is None:
            self.lives = FormulaLives(self, range_load(self, self.law, self.mean_stress, ordered=self.has_strength))
        else:
            from mcsim.models.fatigue.histories import history_lives

            self.family = "fatigue history"
            self.lives, self._unused = history_lives(self)

    def _refuse_unused(self) -> None:
        reasons: dict[str, str] = {}
        if self.stress is None:
            reasons |= dict.fromkeys(("processes", "route"), "beside ranges; it goes with stress")
        else:
            reasons |= dict.fromkeys(("cycles", "mean"), "beside stress; it goes with ranges")
        if not self.has_strength:
            reasons |= dict.fromkeys(("peak", "peaks"), "without a strength or toughness to exceed")
        elif not is_distribution(self.peak):
            reasons["peaks"] = "unless peak is a distribution"
        if not self.mean_stress.power and (not self.has_strength or self.peak is not None):
            reasons.setdefault("mean", "here: it serves a mean-stress correction, or sets the peak if none is given")
        if self.details == 1:
            reasons["independent"] = "for a single detail"
        for name, reason in reasons.items():
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Mapping | tuple) and not value):
                raise ModelError(f"{name} has no use {reason}")
        if self.mean_stress.power and self.stress is None and self.mean is None:
            raise ModelError("a mean-stress correction needs mean, the stress about which the ranges swing")

    def _time_axis(self) -> tuple[float, str]:
        scope = self.joint.scope
        if self.duration is not None:
            return positive("duration", to_constant("duration", self.duration, scope)), "time"
        name, given = ("cycles", self.cycles) if self.repeats is None else ("repeats", self.repeats)
        if (numbers := as_numbers(given)) is not None and len(numbers) > MOST_BLOCKS:
            return float(numbers.sum()), name
        counts = [] if given is None else [to_graph(name, each, scope) for each in written_blocks(name, given)]
        if counts and all(count.is_constant for count in counts):
            return sum(count.value for count in counts), name
        return 1.0, "design lives"

    @property
    def dimension(self) -> int | None:
        return self.lives.dimension

    @property
    def cost(self) -> float:
        return self.lives.cost

    @property
    def shortcut(self) -> str | None:
        return self.lives.shortcut

    def refined(self) -> Self:
        if isinstance(self.lives, FormulaLives) and len(self.lives.program.tape.code) > _LONGEST_REFINED:
            raise ModelError("the life's formula is too long to refine")
        pinned = copy.copy(self)
        pinned.route = self.lives.route or self.route
        finer = Model.refined(pinned)
        if isinstance(finer.lives, FormulaLives):
            finer.lives.take_fleet(self.lives.fleet)
        return finer

    def with_dimension(self) -> Self:
        if not self.lives.moments_would_do:
            return self
        by_moments = replace(self, route="moments")
        by_moments.source = self.source
        return by_moments

    def fixed_errors(self, tally: Tally, rate: Rate) -> dict[str, float]:
        errors = self.lives.fixed_errors(tally, rate)
        if "inner" in tally and tally["inner"][0] > _LEAST_INNER_SHARE * tally["pf"][0]:
            errors["the details that are not drawn"] = float(tally["inner"][0] / tally["pf"][0])
        return errors

    @property
    def sensitivity_rows(self) -> dict[str, int]:
        return {_ROW_NAMES[name]: row for row, name in enumerate(self.lives.inputs) if name in _ROW_NAMES}

    def shown_rows(self, u: Floats) -> Floats:
        return super().shown_rows(self.lives.fleet.standardised(u))

    @property
    def repeated_variables(self) -> Collection[str]:
        return [self.joint.names[row] for row in self.own_rows(self.lives.inputs) if row < self.joint.dimension]

    @property
    def random_loads(self) -> str | None:
        if self.dimension is None:
            return ", ".join(name for name in self.processes if name not in self._unused) or None
        return "ranges" if len(self.lives.inputs) > self.joint.dimension + len(self.sensitivity_rows) else None

    def branches(self, u: Floats) -> Floats:
        return self.lives.branches(u)

    def margins(self, u: Floats) -> Floats:
        return self.lives.outcomes(u, strict=False).margin

    def assess(self, u: Floats, weights: Floats | None = None) -> tuple[Flags, Tally]:
        outcomes = self.lives.outcomes(u, strict=True)
        return outcomes.margin <= 0, self._tally_failures(u, outcomes, weights)

    def _tally_failures(self, u: Floats, outcomes: Outcomes, weights: Floats | None) -> Tally:
        tally = tally_failures(outcomes, weights, self.lives.error)
        if self.lives.fleet.is_partly_drawn:
            inner = outcomes.margin <= 0
            if inner.any():
                inner[inner] = self.lives.fleet.outer_half_survives(u[:, inner])
            tally["inner"] = weighted_sums(inner, weights)
        return tally

    def sample(self, stream: Stream, count: int, keep_failures: bool = False) -> Tally:
        block = max(_BLOCK_NUMBERS // max(self.lives.fleet.dimension, 1), 64)
        tally: Tally = {}
        for start in range(0, count, block):
            u = stream.normal(self.lives.fleet.dimension, min(block, count - start))
            outcomes = self.lives.outcomes(u, strict=True, stream=stream)
            part = self._tally_failures(u, outcomes, None) | tally_lives(outcomes)
            tally = merge(tally, part | self._failures_in(u, outcomes.margin <= 0, keep_failures))
        return tally

    def findings(self, tally: Tally, rate: Rate) -> Findings:
        warnings = tuple(f"the process {name} is not used in stress" for name in self._unused)
        return life_findings(self, self.lives, tally, rate) + Findings(warnings=warnings)
