"""A detail as it was given, and how it resists: all that the ways of finding its lives need to know."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from mcsim.errors import ModelError, brief, located, unknown
from mcsim.expressions.formulas import ZERO, at_medians, listed, positive_quantity
from mcsim.expressions.graph import Expr
from mcsim.expressions.quantity import Quantity, to_graph
from mcsim.models.base import Model
from mcsim.models.fatigue.curves import SCATTER_INPUT, MeanStressRule
from mcsim.models.fatigue.cyclic_load import CyclicLoad
from mcsim.models.fatigue.overload import Peaks, with_compiled_levels
from mcsim.models.fatigue.power_law import PowerLaw
from mcsim.results.findings import Findings
from mcsim.variables.law import Law
from mcsim.variables.scipy_law import as_distribution, is_distribution


@dataclass(frozen=True, eq=False)
class LifeCourse:
    """A life as graphs. Times are fractions of the design life."""

    #: Of each way to fail in the course of time. These and `log_life` are for the load as `CyclicLoad.lifted` gives it.
    margins: Sequence[Expr]
    log_life: Expr
    #: By how much the load falls short of the threshold, where it does so most. If positive, the life is endless.
    log_gap: Expr
    overloaded: Expr
    #: Margins that are negative if the first loading breaks the detail.
    first: Sequence[Expr]
    #: Rising times, and quantities at those times, such as "residual_strength".
    times: Sequence[Expr] = ()
    tracks: Mapping[str, Sequence[Expr]] = field(default_factory=dict)


@dataclass(eq=False, kw_only=True)
class Detail(Model):
    """Wears out under `ranges` with their `cycles`, or under a `stress` made of `processes`."""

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
    #: The design life, and its unit.
    end, unit = 1.0, "design lives"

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
    def course(self, load: CyclicLoad, peak: Expr | Peaks | None, steps: int, *, traced: bool = False) -> LifeCourse:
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

    def growth_tables(self, steps: int) -> tuple[list[Expr], list[Expr], list[Expr]]:
        """For a detail without a `capacity`: the damages, strengths and growth of the kernel's `Rule`."""
        raise NotImplementedError

    def own_findings(self, largest: float, damage: float) -> Findings:
        """What the kind of model adds to the result, given a typical life's largest range and its sum of the law."""
        return Findings()

    def overloads(self, load: CyclicLoad) -> Expr | Peaks | None:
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
