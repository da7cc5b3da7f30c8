"""What design results share: their record of the work, their JSON, and the verdict of the fresh run."""

from __future__ import annotations

import dataclasses
import json
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from mcsim.design.runs import index_error
from mcsim.errors import ModelError
from mcsim.files.reading import Reading
from mcsim.results.estimate import CUT_OFF, Estimate
from mcsim.results.findings import plain
from mcsim.terminal import aligned, printable

#: In standard errors: a fresh run agrees within the first (999 times in 1,000), and refutes beyond the second.
_AGREES, _REFUTES = 3.3, 5.5


@dataclass(frozen=True, kw_only=True, repr=False)
class Result(ABC):
    confidence: float
    seed: int
    evaluations: int
    seconds: float = field(compare=False)
    title: str = ""
    warnings: tuple[str, ...] = ()
    data_read: tuple[Reading, ...] = ()

    _shown_as = "design"

    @abstractmethod
    def _sections(self) -> list[list[str]]: ...

    @property
    def _level(self) -> str:
        return f"{100 * self.confidence:.6g} % interval"

    def _interval(self, ends: Sequence[float], style: str) -> str:
        if math.isnan(ends[0]):
            return "an approximation, whose error is unknown"
        return f"{self._level} {ends[0]:{style}} to {ends[1]:{style}}"

    def to_dict(self) -> dict[str, Any]:
        """The keys and values of the JSON form, with None for what is not finite."""
        return _as_data(self)

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)

    def _work(self) -> str:
        return f"{self.evaluations:,} evaluations, seed {self.seed}, {self.seconds:.2f} s"

    def _body(self) -> str:
        """The text below the title."""
        sections = [*self._sections(), [*map(str, self.data_read), self._work()]]
        return "\n\n".join("\n".join(map(printable, section)) for section in sections if section)

    def __str__(self) -> str:
        return f"{printable(self.title)}\n\n{self._body()}" if self.title else self._body()

    def __repr__(self) -> str:
        return str(self)


def _as_data(value: Any) -> Any:
    if isinstance(value, Estimate):
        return value.to_dict()
    if dataclasses.is_dataclass(value):
        names = [each.name for each in dataclasses.fields(value) if each.name != "model"]
        record = [each.name for each in dataclasses.fields(Result)]
        return {name: _as_data(getattr(value, name)) for name in sorted(names, key=record.__contains__)}
    if isinstance(value, Mapping):
        return {key: _as_data(item) for key, item in value.items()}
    return [_as_data(item) for item in value] if isinstance(value, tuple) else plain(value)


def discrepancy(fresh: Estimate, beta: float, error: float) -> float:
    """By how many standard errors the fresh run's index exceeds `beta`, which has the standard error `error`."""
    if math.isfinite(fresh.beta):
        return (fresh.beta - beta) / max(math.hypot(index_error(fresh), error), 1e-12)
    low, high = fresh.beta_ci
    return math.nan if low <= beta <= high else fresh.beta


def agrees(fresh: Estimate, beta: float, error: float) -> bool:
    return abs(discrepancy(fresh, beta, error)) <= _AGREES


def verdict(
    fresh: Estimate, beta: float, error: float, *, at_least: bool = False, approximate: bool = False
) -> tuple[bool, tuple[str, ...]]:
    """Whether the fresh run bears out the index `beta` (or more, if `at_least`), and warnings.

    A search by sampling that the run plainly refutes has failed, and raises.
    """
    if fresh.status in CUT_OFF or math.isnan(fresh.pf):
        return False, ("not verified: the fresh simulation of the design was stopped", *fresh.warnings)
    gap = discrepancy(fresh, beta, error)
    if at_least and (gap > 0 or fresh.beta_ci[0] >= beta):
        gap = 0.0
    if abs(gap) <= _AGREES:
        return True, fresh.warnings
    found = f"a fresh simulation of the design gave pf = {fresh.pf:.4g} (index {fresh.beta:.4g}, not {beta:.4g})"
    if abs(gap) > _REFUTES and not approximate:
        raise ModelError(f"the search failed: {found}. pf may jump there, or the method may miss a way to fail")
    advice = "search by a sampling method" if approximate else "run again, with another seed or higher limits"
    return False, (f"not verified: {found}; {advice}", *fresh.warnings)


def verification_lines(fresh: Estimate, verified: bool, claim: str) -> list[str]:
    if math.isnan(fresh.pf):
        return ["NOT VERIFIED  the fresh simulation was stopped before it had an estimate"]
    low, high = fresh.ci
    found = (
        f"pf {fresh.pf:.4e} ({low:.4e} to {high:.4e}), index {fresh.beta:.4f}" if fresh.pf else f"pf below {high:.3e}"
    )
    rows = [
        (
            "Verified" if verified else "NOT VERIFIED",
            f"by a fresh simulation: {claim}" if verified else "a fresh simulation does not bear this design out",
        ),
        ("Fresh run", f"{found}; {fresh.method}, {fresh.samples:,} samples"),
    ]
    if data := fresh.details.get("data_uncertainty"):
        rows.append(("Data leave", "pf {:.2e} to {:.2e}; only more data narrow this".format(*data["ci"])))
        rows.append(("Their shares", ", ".join(f"{name} {100 * part:.0f} %" for name, part in data["shares"].items())))
    return aligned(rows)


def style_for(ends: Sequence[float]) -> str:
    """A format with enough digits to tell the ends of an interval apart."""
    ratio = max(map(abs, ends)) / (ends[1] - ends[0]) if ends[1] > ends[0] else 1
    return f".{min(max(math.ceil(math.log10(ratio)) + 2, 6), 16)}g"


def distinct(warnings: Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(warnings))
