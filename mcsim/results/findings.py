"""What a model or an estimator adds to a result."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np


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
