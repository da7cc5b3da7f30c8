"""Lives that are simulated: each history is made and counted inside one kernel."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from mcsim.arrays import Floats
from mcsim.errors import ModelError
from mcsim.expressions.graph import Expr, inputs_of, maximum
from mcsim.expressions.program import Program
from mcsim.models.fatigue.fleet import Fleet
from mcsim.models.fatigue.graphs import at_medians, exp, log_of
from mcsim.models.fatigue.lives import MARGIN_SCALE, Lives, Outcomes, all_inputs
from mcsim.models.fatigue.long_lives import survey
from mcsim.models.processes import History
from mcsim.statistics.estimate import Findings
from mcsim.stream import PREPARATION, Stream
from mcsim_kernels.fatigue import damage as kernels
from mcsim_kernels.fatigue.damage import DAMAGE, END, OVERLOADED, RESERVE

if TYPE_CHECKING:
    from mcsim.models.fatigue.base import LifeModel
    from mcsim.runner.budget import Budget
    from mcsim.runner.options import Options
    from mcsim.runner.sampler import Sampler

_STRENGTH_STEPS = 96
_BLOCK_NUMBERS = 1 << 18
_SURVEYED_POINTS = 1e6
# Nominal nanoseconds to count a point.
_COUNTING_COST = 1.0


class SimulatedLives(Lives):
    """Lives with a history of their own, so that the variables alone do not settle them."""

    def __init__(self, model: LifeModel, history: History, extra: Findings) -> None:
        self.model, self._history, self._extra = model, history, extra
        law, capacity = model.law, model.capacity()
        assert capacity is not None
        log_capacity = log_of(capacity) - law.log_factor
        columns = [1 / maximum(model.mean_stress.ultimate, 1e-100)]
        for start, c, m in zip(law.starts, law.intercepts, law.slopes, strict=True):
            columns += [exp(start), exp((c - log_capacity) / m), m]
        damages, strengths = model.strength_nodes(_STRENGTH_STEPS) if model.has_strength else ((), ())
        self._unit = MARGIN_SCALE / (abs(at_medians(strengths[0])) or 1.0) if strengths else 0.0
        self._inputs = all_inputs(model.joint, columns)
        self._program = Program([*columns, *damages, *strengths], self._inputs)
        straight = all(source.frequency is source.volatility is None for source in history.sources.values())
        kind = kernels.CYCLES if not model.by_level else kernels.STRAIGHT_LEVEL if straight else kernels.SAMPLED_LEVEL
        self._rule = kernels.Rule(kind, len(law.slopes), len(damages), model.mean_stress.power, 1.0)
        others = [model.mean_stress.ultimate, *law.starts, *law.intercepts, *law.slopes, *damages, *strengths]
        self.fleet = self._fleet(log_capacity, others)
        self.dimension = None
        self.cost = history.cost + _COUNTING_COST * history.points + self._program.cost * self.fleet.copies

    def _fleet(self, log_capacity: Expr, others: list[Expr]) -> Fleet:
        """Details that share one history can be ranked beforehand only if they differ in capacity alone."""
        model, rows = self.model, self.model.own_rows(self._inputs)
        probes = Stream(0, PREPARATION).normal(model.joint.dimension, 32)
        for row in rows:
            moved = probes + np.eye(len(self._inputs))[: len(probes), row, None]
            if (
                self._inputs[row] in inputs_of(*others)
                or (self._history.lives(moved) != self._history.lives(probes)).any()
            ):
                raise ModelError(
                    f"independent: where histories are simulated, details may differ only by a factor on their life, "
                    f"and {model.joint.names[row]} does more"
                )
        return Fleet(model.details, rows, len(self._inputs), _FirstRow(Program([log_capacity], self._inputs)))

    def _simulate(self, history: History, u: Floats, stream: Stream, limit: float) -> Floats:
        """The kernel's results, a row each."""
        joint, rule = self.model.joint, self._rule._replace(limit=limit)
        walker, space = history.walker(stream, peaks=not self.model.by_level), np.zeros(kernels.SPACE)
        results, width = np.empty((u.shape[1], 4)), max(_BLOCK_NUMBERS // len(self._program.rows), 1)
        for start in range(0, u.shape[1], width):
            part = u[:, start : start + width]
            details = np.ascontiguousarray(self._program(part).T)
            if np.isnan(details).any():
                raise joint.undefined("the detail's resistance", part[:, np.isnan(details).any(axis=1).argmax()])
            lives = history.lives(part[: joint.dimension])
            broken = kernels.simulate_damage(walker, lives, rule, details, space, results[start : start + width])
            if broken >= 0:
                raise history.undefined(walker, part[:, broken])
        return results.T

    def outcomes(self, u: Floats, *, strict: bool, stream: Stream | None = None) -> Outcomes:
        if stream is None:
            raise ModelError("each life here has a random history of its own, so this method cannot be used")
        results = self._simulate(self._history, self.fleet.weakest(u), stream, 1.0)
        failed = results[END] < math.inf
        with np.errstate(divide="ignore", invalid="ignore"):
            # Only a peak, or a jump, can end a life at t = 0.
            log_life = np.log(results[END])
            spare = np.fmin(-np.log(results[DAMAGE]), self._unit * results[RESERVE])
        margin = np.where(failed, np.minimum(log_life, 0), np.maximum(spare, 1e-300))
        return Outcomes(margin, log_life, results[OVERLOADED] if self.model.has_strength else None)

    def typical(self) -> tuple[Floats, Floats]:
        lives = int(np.clip(_SURVEYED_POINTS / self._history.points, 1, 50))
        found = [survey(self.model, self._history, key=key) for key in range(lives)]
        sizes, means, counts = (np.concatenate(column) for column in zip(*(each[:3] for each in found), strict=True))
        return np.maximum(self.model.mean_stress.corrected_values(sizes, means), 0), counts / lives

    def findings(self, times: Floats) -> Findings:
        how = "integrated" if self.model.by_level else "counted by rainflow, with its residue as half cycles"
        note = f"Route: histories. Each life's history of about {self._history.points:,.0f} points is {how}."
        return Findings(details={"route": "histories"}, notes=(note,)) + self._extra

    def rare_sampler(self, options: Options, budget: Budget) -> Sampler | None:
        from mcsim.models.fatigue.rare import plan_shifted

        return plan_shifted(self, options, budget) if self.dimension is None and self.fleet.dimension else None


class RecountedLives(SimulatedLives):
    """A repeated record whose shape depends on the variables. Every pass after the first adds what the second does."""

    def __init__(self, model: LifeModel, once: History, twice: History, passes: Expr) -> None:
        super().__init__(model, once, Findings())
        self._twice, self._passes = twice, Program([maximum(passes, 1.0)], self._inputs)
        self._median_passes = at_medians(passes)
        self.dimension, self.cost = self.fleet.dimension, 3 * self.cost

    def outcomes(self, u: Floats, *, strict: bool, stream: Stream | None = None) -> Outcomes:
        u, unused = self.fleet.weakest(u), Stream(0, PREPARATION)
        try:
            once, twice = (self._simulate(each, u, unused, math.inf)[DAMAGE] for each in (self._history, self._twice))
        except ModelError:
            if strict:
                raise
            if u.shape[1] == 1:
                return Outcomes(np.full(1, np.nan), np.full(1, np.nan))
            halves = [self.outcomes(half, strict=False) for half in np.array_split(u, 2, axis=1)]
            return Outcomes(*(np.concatenate(rows) for rows in zip(*(half[:2] for half in halves), strict=True)))
        with np.errstate(all="ignore"):
            passes = np.where(once < 1, 1 + (1 - once) / np.maximum(twice - once, 1e-100), 1 / once)
            log_life = np.log(passes / self._passes(u)[0])
        return Outcomes(log_life, log_life)

    def typical(self) -> tuple[Floats, Floats]:
        sizes, means, counts = survey(self.model, self._twice)[:3]
        return np.maximum(self.model.mean_stress.corrected_values(sizes, means), 0), counts * self._median_passes / 2

    def findings(self, times: Floats) -> Findings:
        note = "Route: recounted. The record is counted again for each sample, and its damage is scaled to the life."
        return Findings(details={"route": "recounted"}, notes=(note,))


class _FirstRow:
    """A program as a function with one result; unlike a closure, it pickles."""

    def __init__(self, program: Program) -> None:
        self._program = program

    def __call__(self, u: Floats) -> Floats:
        return self._program(u)[0]
