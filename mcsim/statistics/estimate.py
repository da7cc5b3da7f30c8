"""The result of a run."""

from __future__ import annotations

import dataclasses
import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcsim.errors import ModelError
from mcsim.files.atomic import save_text
from mcsim.statistics.intervals import reliability_index

RESULT_VERSION = 1
#: The statuses after which no further run should start.
CUT_OFF = ("interrupted", "workers_lost")
_DERIVED = ("cov", "beta", "beta_ci")


@dataclass(frozen=True)
class Mode:
    """One way to fail. `pf` is its own probability; the shares divide the system's failures, and sum to 1."""

    name: str
    pf: float
    interval: tuple[float, float]
    share: float


@dataclass(frozen=True)
class Bound:
    """An analytic check on pf. A side that it lacks is None; an approximation has lower == upper."""

    name: str
    lower: float | None
    upper: float | None
    rigorous: bool
    #: What it assumes or leaves out.
    note: str = ""


@dataclass(frozen=True)
class Findings:
    """What a model or an estimator adds to the result."""

    modes: tuple[Mode, ...] = ()
    bounds: tuple[Bound, ...] = ()
    #: JSON-ready values; each becomes an attribute of the result and a key of its JSON.
    details: Mapping[str, Any] = field(default_factory=dict)
    #: Lines for the printed summary.
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def __add__(self, other: Findings) -> Findings:
        return Findings(
            (*self.modes, *other.modes),
            (*self.bounds, *other.bounds),
            {**self.details, **other.details},
            (*self.notes, *other.notes),
            (*self.warnings, *other.warnings),
        )


@dataclass(frozen=True, kw_only=True, repr=False)
class Estimate:
    """A failure probability with its interval. The interval covers sampling error, not errors of the model."""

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

    def including(self, findings: Findings) -> Estimate:
        """A copy with `findings` added."""
        own = Findings(self.modes, self.bounds, self.details, self.notes, self.warnings)
        return dataclasses.replace(self, **vars(own + dataclasses.replace(findings, details=plain(findings.details))))

    def to_dict(self) -> dict[str, Any]:
        """The keys and values of the JSON form, with None for what is not finite."""
        own = {each.name: getattr(self, each.name) for each in dataclasses.fields(self) if each.name != "details"}
        derived = {name: getattr(self, name) for name in ("pf", *_DERIVED)}
        return plain({"format_version": RESULT_VERSION} | derived | own | dict(self.details))

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> Estimate:
        """The inverse of `to_dict`."""
        details = {key: value for key, value in document.items() if key not in ("format_version", *_DERIVED)}
        own = {each.name: details.pop(each.name) for each in dataclasses.fields(cls) if each.name != "details"}
        pf, error, low, high = (math.nan if x is None else float(x) for x in (own["pf"], own["std_error"], *own["ci"]))
        own |= {
            "pf": pf,
            "std_error": error,
            "ci": (low, high),
            "modes": tuple(Mode(**mode | {"interval": tuple(mode["interval"])}) for mode in own["modes"]),
            "bounds": tuple(Bound(**bound) for bound in own["bounds"]),
            "warnings": tuple(own["warnings"]),
            "notes": tuple(own["notes"]),
        }
        return cls(**own, details=details)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the JSON form, which `mcsim.load_result` reads."""
        save_text(path, self.to_json() + "\n")

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)

    def __str__(self) -> str:
        from mcsim.statistics.summary import summary

        return summary(self)

    def _repr_html_(self) -> str:
        from mcsim.report.notebook import result_html

        return result_html(self)

    def __repr__(self) -> str:
        low, high = self.ci
        return f"<Estimate pf={self.pf:.4g}, ci=({low:.4g}, {high:.4g}), {self.method}, {self.status}>"


def finished(estimate: Estimate) -> Estimate:
    """A run's result for further use; Ctrl-C is passed on, and one that lost its workers or got no estimate raises."""
    if estimate.status == "interrupted":
        raise KeyboardInterrupt
    if estimate.status in CUT_OFF or math.isnan(estimate.pf):
        raise ModelError("; ".join(estimate.warnings))
    return estimate


def plain(value: Any) -> Any:
    """`value` in the types of strict JSON."""
    if type(value) in (str, int, bool, type(None)):
        return value
    if type(value) is float:
        return value if math.isfinite(value) else None
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if dataclasses.is_dataclass(value):
        value = {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
