"""The figures of a run, from which its text and its tables are made."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from mcsim.results import details as shapes
from mcsim.results.findings import Bound, Mode
from mcsim.statistics.intervals import reliability_index

_Value = TypeVar("_Value")


class _Entry(Generic[_Value]):
    """Declares a key of `details` as an attribute. A result that lacks the key raises AttributeError."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, result: Figures | None, owner: type) -> _Value:
        if result is None:
            return self  # type: ignore[return-value]
        return result.__getattr__(self._name)  # type: ignore[attr-defined]


@dataclass(frozen=True, kw_only=True, repr=False)
class Figures:
    pf: float
    std_error: float
    ci: tuple[float, float]
    confidence: float
    method: str
    samples: int
    evaluations: int
    failures: int
    seed: int
    #: "converged", or why the run stopped short.
    status: str
    seconds: float = field(compare=False)
    title: str = ""
    modes: tuple[Mode, ...] = ()
    bounds: tuple[Bound, ...] = ()
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    #: What the model or the method adds; each entry is declared below as an attribute.
    details: Mapping[str, Any] = field(default_factory=dict)

    @property
    def cov(self) -> float:
        """std_error / pf; infinite when no failure was seen."""
        return self.std_error / self.pf if self.pf else math.inf

    @property
    def beta(self) -> float:
        """The reliability index, -Phi^-1(pf)."""
        return reliability_index(self.pf)

    @property
    def beta_ci(self) -> tuple[float, float]:
        return reliability_index(self.ci[1]), reliability_index(self.ci[0])

    if not TYPE_CHECKING:  # or a type checker would accept any name

        def __getattr__(self, name: str) -> Any:
            """A detail that is not declared, as in a file from a later version."""
            try:
                return self.__dict__["details"][name]
            except KeyError:
                raise AttributeError(f"this result has no {name!r}") from None

    convergence = _Entry[shapes.Convergence]()
    """The estimate as the samples grew."""
    options = _Entry[dict[str, Any]]()
    """The options that repeat the run."""
    versions = _Entry[dict[str, str]]()
    """Of mcsim, Python and the libraries."""
    reason = _Entry[str]()
    """Why this method was chosen."""
    engine = _Entry[str]()
    """How a limit state was evaluated: "tape", "numpy", "numba" or "python"."""
    fixed_errors = _Entry[dict[str, float]]()
    """Errors that more samples do not reduce, by cause, as fractions of pf."""
    effective_sample_size = _Entry[float]()
    """Of weighted failures: (sum of weights)^2 / sum of squared weights."""
    replicates = _Entry[int]()
    """The independent repetitions on which the interval rests."""
    sensitivities = _Entry[list[shapes.Sensitivity]]()
    """The most important variable first."""
    hasofer_lind = _Entry[float | None]()
    """FORM and SORM: the index of the nearest design point."""
    design_points = _Entry[list[shapes.DesignPointDetails]]()
    """FORM and SORM: the nearest first."""
    data_read = _Entry[list[shapes.DataRead]]()
    """What was read from each data file."""
    data_uncertainty = _Entry[shapes.DataUncertaintyDetails]()
    """What the data behind fitted variables leave unknown of pf."""

    mechanisms = _Entry[list[shapes.MechanismDetails]]()
    """A frame's governing mechanisms."""
    load_factor = _Entry[shapes.LoadFactorDistribution]()
    """The distribution of a frame's limit load factor."""
    frame = _Entry[shapes.FrameDrawing]()
    """A frame's geometry and loads, for drawing."""

    pf_over_time = _Entry[shapes.PfOverTime]()
    """The probability of having failed by each time."""
    hazard = _Entry[shapes.Hazard]()
    """The rate at which survivors fail."""
    time_to_failure = _Entry[shapes.TimeToFailure]()
    """The time of first passage, among the realisations that fail."""
    least_margin = _Entry[shapes.Tail]()
    """The chance that the lifetime minimum of g is at or below each value."""
    peak_load = _Entry[shapes.Tail]()
    """The chance that the lifetime maximum of the load reaches each value."""
    paths = _Entry[list[shapes.Realisation]]()
    """Some realisations, if the model asks for `paths`."""

    route = _Entry[str]()
    """How the fatigue damage was found."""
    time_unit = _Entry[str]()
    """The unit of a fatigue model's lives and times."""
    first_loading = _Entry[shapes.FirstLoading]()
    """The part of pf that fails at once."""
    life = _Entry[shapes.LifeDistribution]()
    """The distribution of the fatigue life."""
    damage = _Entry[float]()
    """Miner's sum at the variables' medians."""
    damage_sum_cov = _Entry[float]()
    """The scatter of the damage once the variables are drawn, at their medians."""
    damage_rate_error = _Entry[shapes.DamageRateError]()
    """The relative standard errors of the damage and of pf that one long history leaves."""
    spectral_damage = _Entry[dict[str, float]]()
    """The "narrow_band" and "dirlik" damage at the medians."""
    cycle_histogram = _Entry[shapes.CycleHistogram]()
    """The cycles of a life at the medians, and their shares of the damage."""
    level_histogram = _Entry[shapes.LevelHistogram]()
    """The same for damage that is an integral over time."""
    sn_curve = _Entry[shapes.MedianCurve]()
    """The S-N curve at the medians."""
    residual_strength = _Entry[shapes.Track]()
    """The strength of one detail over time."""
    crack_depth = _Entry[shapes.Track]()
    """The depth of one crack over time."""
    fatigue_sensitivity = _Entry[shapes.FatigueSensitivity]()
    """The hazard that fatigue adds, over the hazard of overload on the undamaged detail."""
