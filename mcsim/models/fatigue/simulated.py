"""Lives that are simulated: each history is made and counted inside one kernel."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcsim.arrays import Floats
from mcsim.errors import ModelError
from mcsim.expressions.formulas import at_medians
from mcsim.expressions.graph import Expr
from mcsim.expressions.program import Program
from mcsim.models.fatigue.detail import Detail
from mcsim.models.fatigue.lives import LONGEST_LOG, Lives, Outcomes
from mcsim.models.fatigue.ranking import SharedHistory
from mcsim.models.fatigue.resistance import Resistance
from mcsim.models.fatigue.surveys import is_sampled, points_of, shortcut_of, typical_cycles
from mcsim.models.fatigue.tilts import Tilted
from mcsim.processes import History
from mcsim.results.findings import Findings
from mcsim.stream import PREPARATION, Stream
from mcsim_kernels.fatigue import damage as kernels
from mcsim_kernels.fatigue import detail
from mcsim_kernels.fatigue.damage import DAMAGE, END, FINISH, HIGHEST, INTACT, OVERLOADED, SHARPEN, STOP
from mcsim_kernels.histories.layout import RECORD, TILTED
from mcsim_kernels.random import STATE_WORDS

_BLOCK_NUMBERS = 1 << 18
_SURVEYED_POINTS = 1e6
# Nominal nanoseconds to count a point, and for a step of a crack's growth.
_COUNTING_COST, _GROWTH_COST = 1.0, 200.0
# Nominal nanoseconds of a life from which the general estimators' searches would hang.
_TOO_COSTLY_TO_SEARCH = 1e7
# In a life of more passes than this, it does not matter when in a pass it ends, unless that decides whether it fails.
_MANY_PASSES = 1000


class Lot(NamedTuple):
    """Details to simulate together."""

    #: Their normal numbers, a column each, and the sample that each belongs to.
    u: Floats
    samples: NDArray[np.intp]
    #: A row each.
    details: Floats
    seeds: NDArray[np.uint64]
    tilted: Tilted | None
    #: Whether a NaN raises.
    strict: bool

    def part(self, chosen: NDArray[np.intp]) -> Lot:
        return Lot(self.u[:, chosen], self.samples[chosen], self.details[chosen], self.seeds[chosen], *self[4:])


class SimulatedLives(Lives):
    """Each life's history is walked from its start to its end. A cycle of it stands for `weight` cycles."""

    fleet: SharedHistory

    def __init__(self, model: Detail, history: History, extra: Findings, weight: float = 1.0) -> None:
        self.model, self.history, self._extra, self._weight = model, history, extra, weight
        kind = detail.CYCLES
        if model.by_level:
            kind = detail.SAMPLED_LEVEL if is_sampled(history) else detail.STRAIGHT_LEVEL
        self.resistance = Resistance(model, kind, weight)
        self.inputs, self.fleet = self.resistance.inputs, SharedHistory(model, history, self.resistance)
        self.shortcut = shortcut_of(model, history) or self.resistance.shortcut
        #: Whether the history is still random once the variables are drawn.
        self.random = any(source.kind != RECORD for source in history.sources.values())
        self._set_cost([history])

    def _set_cost(self, histories: Sequence[History]) -> None:
        rule = self.resistance.rule
        walks = sum(history.cost + _COUNTING_COST * points_of(history) for history in histories)
        growth = _GROWTH_COST * rule.nodes if rule.growth else 0.0
        self.cost = (walks + growth + self.resistance.program.cost) * self.fleet.simulated + 2 * self.fleet.dimension
        self.dimension = None if self.random or self.cost > _TOO_COSTLY_TO_SEARCH else self.fleet.dimension

    def outcomes(self, u: Floats, *, strict: bool, stream: Stream | None = None) -> Outcomes:
        if stream is None and self.random:
            raise ModelError("each life here has a random history of its own, so this method cannot be used")
        return self.simulate(u, stream or Stream(0, PREPARATION), strict=strict)[0]

    def simulate(
        self, u: Floats, stream: Stream, *, strict: bool, tilted: Tilted | None = None
    ) -> tuple[Outcomes, Floats]:
        """The outcomes, and the normal numbers of the detail that is first or nearest to fail."""
        count, program = u.shape[1], self.resistance.program
        # An even number, since two lives may share a pair of frames.
        width = 2 * max(_BLOCK_NUMBERS // (2 * len(program.rows) * self.fleet.copies), 1)
        rows, weakest, bits = (
            np.empty((4, count)),
            np.empty((len(self.inputs), count)),
            stream.generator().bit_generator,
        )
        for start in range(0, count, width):
            part = slice(start, min(start + width, count))
            samples, own = self.fleet.candidates(u[:, part])
            seeds = bits.random_raw((part.stop - start, STATE_WORDS if self.random else 0))[samples]
            found = self._ends(Lot(own, start + samples, np.ascontiguousarray(program(own).T), seeds, tilted, strict))
            if len(samples) > part.stop - start:
                firsts = np.flatnonzero(np.diff(samples, prepend=-1))
                first, margins = np.lexsort((*found[:2], samples))[firsts], np.minimum.reduceat(found[0], firsts)
                found, own = np.vstack([margins, found[1:, first]]), own[:, first]
            rows[:, part], weakest[:, part] = found, own
        overloaded = rows[2] if self.model.has_strength else None
        intact = rows[3] if self.resistance.rule.peaks == detail.RANDOM_PEAKS else None
        return Outcomes(rows[0], rows[1], overloaded, intact), weakest

    def _ends(self, lot: Lot) -> Floats:
        """The rows of `Outcomes`."""
        results = self._walk(self.history, lot, STOP if self.random else SHARPEN)
        margins = self.resistance.margins(lot.details, results)
        margins = np.where(results[:, END] < math.inf, np.clip(margins, -LONGEST_LOG, 0), np.maximum(margins, 1e-300))
        with np.errstate(divide="ignore"):
            # Only a peak, or a jump, can end a life at t = 0.
            return np.array([margins, np.log(results[:, END]), results[:, OVERLOADED], results[:, INTACT]])

    def _walk(self, history: History, lot: Lot, mode: int, rule: detail.Rule | None = None) -> Floats:
        """The kernel's results, a row a life; NaN where the life is undefined."""
        joint, results = self.model.joint, np.full((len(lot.samples), kernels.RESULTS), np.nan)
        lives, valid = history.lives_and_validity(lot.u[: joint.dimension])
        resists = ~np.isnan(lot.details).any(axis=1)
        if not (valid & resists).all():
            if lot.strict:
                history.lives(lot.u[: joint.dimension])
                raise joint.undefined("the detail's resistance", lot.u[:, resists.argmin()])
            kept = np.flatnonzero(valid & resists)
            if kept.size:
                results[kept] = self._walk(history, lot.part(kept), mode, rule)
            return results
        walker, tilted = history.walker(Stream(0, PREPARATION), peaks=not self.model.by_level), lot.tilted
        tilts, samples, given = np.empty((len(lives), 0)), np.empty((len(lives), 0)), np.zeros(len(walker.sources), int)
        if tilted is not None:
            lives[:, tilted.rate_columns] *= tilted.rate_factors[lot.samples]
            tilts, samples, given = tilted.rows[lot.samples], tilted.samples[lot.samples], tilted.given
            walker = walker._replace(extra=np.zeros(tilts.shape[1]))
            walker.status[TILTED] = tilted.first_law
        period = 2 if self.fleet.copies == 1 else 1
        histories = kernels.Histories(lives, lot.seeds, tilts, samples, given, walker.sources.copy(), period)
        arguments = (rule or self.resistance.rule, mode, lot.details, np.zeros(kernels.SPACE), results)
        for turn in history.turns(len(lives)):
            if (broken := kernels.simulate_damage(walker, histories, *arguments, turn)) >= 0:
                if lot.strict:
                    raise history.undefined(walker, lot.u[:, broken])
                results[broken] = np.nan
        if tilted is not None:
            tilted.rows[lot.samples] = tilts
        return results

    def typical(self) -> tuple[Floats, Floats]:
        lives = int(np.clip(_SURVEYED_POINTS / points_of(self.history), 1, 50)) if self.random else 1
        ranges, counts = typical_cycles(self.model, self.history, lives)
        return ranges, counts * self._weight

    def findings(self, times: Floats) -> Findings:
        how = "integrated" if self.model.by_level else "counted by rainflow, with its residue as half cycles"
        note = f"Route: histories. Each life's history of about {points_of(self.history):,.0f} points is {how}."
        return Findings(details={"route": "histories"}, notes=(note,)) + self._extra


class RepeatedLives(SimulatedLives):
    """A periodic stress. Every pass after the first adds what the second does, so those before the last are skipped.

    `histories` last one, two and three periods, and the life lasts so many `passes`.
    """

    def __init__(self, model: Detail, histories: Sequence[History], passes: Expr) -> None:
        super().__init__(model, histories[0], Findings())
        self._histories, self._passes = histories, Program([passes], self.inputs)
        self._median_passes = at_medians(passes)
        self._set_cost(histories if self._median_passes < _MANY_PASSES else histories[:2])

    def _ends(self, lot: Lot) -> Floats:
        rule, passes = self.resistance.rule._replace(strengths=0), self._passes(lot.u)[0]
        once, twice = (self._walk(history, lot, FINISH, rule) for history in self._histories[:2])
        limit = self.resistance.damage_at_overload(lot.details, twice[:, HIGHEST])
        first, rate = once[:, DAMAGE], np.maximum(twice[:, DAMAGE] - once[:, DAMAGE], 1e-100)
        with np.errstate(all="ignore"):
            # The passes after the first until the damage reaches its limit, if it grew evenly.
            later = np.maximum(limit - first, 0) / rate
            life, overloaded = 1 + later, limit < 1
            near = np.flatnonzero((life < _MANY_PASSES) | (np.abs(life - passes) < 3))
            if near.size:
                skipped, last = np.maximum(np.ceil(later[near]) - 1, 0), lot.part(near)
                last.details[:, detail.FIRST_DAMAGE] = skipped * rate[near]
                results = self._walk(self._histories[2], last, STOP)
                life[near] = np.where(results[:, END] < math.inf, skipped + 3 * results[:, END], life[near])
                overloaded[near] = results[:, OVERLOADED] > 0
            # A jump at the very end of the life belongs to the next pass.
            log_life = np.log(life / passes) + 1e-13
        margins = np.clip(log_life, -LONGEST_LOG, LONGEST_LOG)
        if (column := self.resistance.rule.strengths) > 0:
            # The life falls from long to none as a peak nears the first strength. A search needs to see that coming.
            peaks = lot.details[:, detail.PEAK] if rule.peaks == detail.ONE_PEAK else twice[:, HIGHEST]
            spare = self.resistance.unit * (lot.details[:, column] - peaks)
            margins = np.where(spare > 0, np.minimum(margins, spare), margins)
        return np.array([margins, log_life, overloaded, np.zeros(len(life))])

    def typical(self) -> tuple[Floats, Floats]:
        ranges, counts = typical_cycles(self.model, self.history, 1, "repeat")
        return ranges, counts * self._median_passes

    def findings(self, times: Floats) -> Findings:
        note = "Route: recounted. A few periods are counted for each sample, and those between them are skipped."
        return Findings(details={"route": "recounted"}, notes=(note,))
