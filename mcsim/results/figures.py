"""The figures of a run, from which its text and its tables are made."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from mcsim.results.findings import Bound, Mode
from mcsim.statistics.intervals import reliability_index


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
    #: What the model or the method adds; each entry is an attribute too.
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

    def __getattr__(self, name: str) -> Any:
        try:
            return self.__dict__["details"][name]
        except KeyError:
            raise AttributeError(f"this result has no {name!r}") from None
