"""What S-N damage and crack growth share: their loads, their peaks, and how lives are sampled."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

from mcsim.arrays import Flags, Floats
from mcsim.errors import ModelError, brief, located, positive, unknown, whole
from mcsim.expressions.graph import Expr
from mcsim.expressions.quantity import Quantity, to_constant, to_graph
from mcsim.heartbeat import heartbeat
from mcsim.models.base import Model
from mcsim.models.fatigue.curves import SCATTER_INPUT, MeanStressRule
from mcsim.models.fatigue.graphs import ZERO, as_numbers, at_medians, listed, positive_quantity
from mcsim.models.fatigue.lives import Course, FormulaLives, Lives, Outcomes
from mcsim.models.fatigue.loads import Load, range_load, written_blocks
from mcsim.models.fatigue.overload import PEAK_INPUT, Peaks, with_compiled_levels
from mcsim.models.fatigue.power_law import PowerLaw
from mcsim.models.fatigue.results import life_findings, tally_failures, tally_lives
from mcsim.models.fatigue.spectra import MOST_BLOCKS
from mcsim.models.fatigue.sums import SUM_INPUT
from mcsim.statistics.estimate import Findings
from mcsim.statistics.tally import Rate, Tally, merge, weighted_sums
from mcsim.stream import Stream
from mcsim.variables.law import Law
from mcsim.variables.scipy_law import as_distribution, is_distribution

if TYPE_CHECKING:
    from mcsim.runner.budget import Budget
    from mcsim.runner.options import Options
    from mcsim.runner.sampler import Sampler

_BLOCK_NUMBERS = 1 << 16
# A program of more instructions is not refined: the next would take many seconds to build.
_LONGEST_REFINED = 30_000
# A smaller share of pf that only the inner details of a fleet give is not worth a note.
_LEAST_INNER_SHARE = 1e-3
_ROW_NAMES = {SCATTER_INPUT: "S-N scatter", SUM_INPUT: "damage sum", PEAK_INPUT: "peaks"}


@dataclass(eq=False, kw_only=True)
class LifeModel(Model):
    """A detail that wears out under `ranges` with their `cycles`, or under a `stress` made of `processes`."""

    ranges: Any = None
    cycles: Quantity | Sequence[Quantity] | None = None
    mean: Quantity | Sequence[Quantity] | None = None
    stress: Quantity | None = None
    processes: Mapping[str, Any] = field(default_factory=dict)
    duration: Quantity | None = None
    repeats: Quantity | None = None
    route: str | None = None
    peak: Any = None
    peaks: Quantity | None = None
    details: int = 1
    independent: Sequence[str] = ()

    #: The rate of damage or of growth, which a subclass sets before it calls `_prepare`.
    law = PowerLaw(())
    mean_stress = MeanStressRule()
    #: Whether the law applies to the level of the stress for a time, and not to the range of a cycle.
    by_level = False
    #: Whether the sum of the law is a damage, which the result can show.
    sums_damage = False

    @property
    @abstractmethod
    def has_strength(self) -> bool:
        """Whether a peak can break the detail."""

    @property
    def needs_steps(self) -> bool:
        """Whether the life has no closed form."""
        return False

    @property
    def order_matters(self) -> bool:
        """Whether the same cycles do more in one order than in another, as to a crack with a threshold."""
        return not (self.sums_damage or self.law.is_straight)

    @property
    def log_initial_scale(self) -> Expr:
        """ln of what turns a stress range into the law's argument, at the start."""
        return ZERO

    @property
    @abstractmethod
    def steps(self) -> int:
        """In how many steps a `course` is followed at this fineness."""

    @abstractmethod
    def course(self, load: Load, peak: Expr | Peaks | None, steps: int, *, traced: bool = False) -> Course:
        """The life under the load, and a `peak` that recurs throughout.

        What has no closed form is integrated in `steps`. Random peaks do not end the course; for them, and if it is
        `traced`, it holds times and tracks too.
        """

    @abstractmethod
    def capacity(self) -> Expr | None:
        """The sum of the law over the cycles at which the detail fails; None if no single sum decides."""

    @abstractmethod
    def strength_nodes(self, steps: int) -> tuple[Sequence[Expr], Sequence[Expr]]:
        """Rising fractions of the capacity, from 0 to 1, and the strength when so much is used."""

    def own_findings(self, largest: float, damage: float) -> Findings:
        """What the kind of model adds to the result, given a typical life's largest range and its sum of the law."""
        return Findings()

    def _prepare(self) -> None:
        self.details = whole("details", self.details)
        if (self.ranges is None) == (self.stress is None):
            raise ModelError("give the load either as ranges with cycles, or as stress with duration or repeats")
        self._refuse_unused()
        heartbeat("preparing the sum of damage")
        #: The design life, and its unit.
        self.end, self.unit = self._time_axis()
        self.lives: Lives
        self._unused: list[str] = []
        if self.stress is None:
            self.lives = FormulaLives(self, range_load(self, self.law, self.mean_stress, ordered=self.has_strength))
        else:
            from mcsim.models.fatigue.histories import history_lives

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

    def overloads(self, load: Load) -> Expr | Peaks | None:
        """What the strength must bear: one peak that recurs, or random peaks."""
        if not self.has_strength:
            return None
        scope, peak = self.joint.scope, load.peak
        if is_distribution(self.peak):
            with located("peak"):
                peak = with_compiled_levels(as_distribution(self.peak).law(scope))
        elif self.peak is not None:
            return to_graph("peak", self.peak, scope)
        if peak is None:
            advice = "" if self.stress is not None else ", or mean, the stress about which the ranges swing"
            raise ModelError(f"peak is missing: give the highest stress or its distribution{advice}")
        if not isinstance(peak, Law):
            return peak
        if self.peak is None and load.draws is not None:
            return Peaks(peak, load.draws)
        if self.peaks is None:
            raise ModelError("peaks is missing: say how many times in the life a peak is drawn")
        count = positive_quantity("peaks", self.peaks, scope)
        if at_medians(count) < 1:
            raise ModelError(f"peaks must be at least 1, not {at_medians(count):g}")
        return Peaks(peak, count)

    def own_rows(self, inputs: Sequence[str]) -> list[int]:
        """The rows of u that each detail draws for itself."""
        if self.details == 1:
            return []
        names = self.joint.names
        for name in (chosen := listed("independent", self.independent) if self.independent != () else []):
            if not isinstance(name, str) or name not in names:
                raise ModelError(f"independent: {unknown('random variable', name, names)}")
        rows = [row for row, name in enumerate(names) if name in chosen]
        if self.joint.factor is not None:
            for row, column in zip(*self.joint.factor.nonzero(), strict=True):
                if (row in rows) != (column in rows):
                    raise ModelError(f"independent: list both or none of the correlated {names[row]}, {names[column]}")
        rows += [inputs.index(SCATTER_INPUT)] if SCATTER_INPUT in inputs else []
        if not rows:
            raise ModelError(f"independent is missing: list the variables of {brief(names)} that differ among details")
        return rows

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

    def rare_sampler(self, options: Options, budget: Budget) -> Sampler | None:
        return self.lives.rare_sampler(options, budget)

    def findings(self, tally: Tally, rate: Rate) -> Findings:
        warnings = tuple(f"the process {name} is not used in stress" for name in self._unused)
        return life_findings(self, tally, rate) + Findings(warnings=warnings)
