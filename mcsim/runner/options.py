"""The options of a run."""

from __future__ import annotations

import dataclasses
import numbers
import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mcsim.errors import ModelError, choice, fraction, positive, unknown, whole
from mcsim.statistics.intervals import INTERVAL_METHODS

#: The methods that draw no samples, and all of them.
APPROXIMATIONS = ("form", "sorm")
METHODS = ("auto", "crude", "importance", "subset", "directional", "sobol", "lhs", "conditional", *APPROXIMATIONS)
DEFAULT_TARGET_COV = 0.01
#: Time limits for a run that was given no limit at all, and for one that was given only a target.
DEFAULT_SECONDS, TARGET_ONLY_SECONDS = 60.0, 600.0
_TRUE_OF_EVERY_METHOD = (("n_jobs", 1), ("sensitivities", False))
_GOALS = ("samples", "target_cov")


@dataclass(frozen=True, kw_only=True)
class Options:
    """The checked arguments of `simulate`."""

    method: str = "auto"
    samples: int | None = None
    target_cov: float | None = None
    max_seconds: float | None = None
    max_evaluations: int | None = None
    confidence: float = 0.95
    interval: str | None = None
    sensitivities: bool | None = None
    # 53 bits, so that every JSON reader keeps a drawn seed exact.
    seed: int = dataclasses.field(default_factory=lambda: secrets.randbits(53))
    n_jobs: int | None = None

    def __post_init__(self) -> None:
        choice("method", self.method, METHODS)
        checks: dict[str, Any] = {
            "samples": whole,
            "target_cov": fraction,
            "max_seconds": positive,
            "max_evaluations": whole,
            "confidence": fraction,
            "interval": lambda name, value: choice(name, value, INTERVAL_METHODS),
            "seed": lambda name, value: whole(name, value, least=0),
            "n_jobs": _checked_jobs,
        }
        for name, check in checks.items():
            if getattr(self, name) is not None:
                object.__setattr__(self, name, check(name, getattr(self, name)))
        if not isinstance(self.sensitivities, bool | None):
            raise ModelError(f"sensitivities must be true or false, not {self.sensitivities!r}")
        for name in self.ignored_by(self.method):
            if getattr(self, name) is not None and (name, getattr(self, name)) not in _TRUE_OF_EVERY_METHOD:
                raise ModelError(f"the method {self.method!r} would ignore {name}")

    @staticmethod
    def ignored_by(method: object) -> tuple[str, ...]:
        if method in APPROXIMATIONS:
            return (*_GOALS, "interval", "sensitivities", "n_jobs")
        return () if method in ("auto", "crude") else ("interval",)

    @property
    def wants_sensitivities(self) -> bool:
        return self.method != "crude" if self.sensitivities is None else self.sensitivities

    @classmethod
    def names(cls) -> list[str]:
        return [field.name for field in dataclasses.fields(cls)]

    @classmethod
    def over(cls, defaults: Mapping[str, Any], given: Mapping[str, Any]) -> Options:
        """The options that are `given` and not None, over a model's `defaults`.

        A given goal, samples or target_cov, replaces both of the model's, and a given method drops what it cannot use.
        """
        chosen = {name: value for name, value in given.items() if value is not None}
        if chosen.keys() & _GOALS:
            defaults = {name: value for name, value in defaults.items() if name not in _GOALS}
        if "method" in chosen:
            defaults = {name: value for name, value in defaults.items() if name not in cls.ignored_by(chosen["method"])}
        if strangers := [name for name in (*defaults, *chosen) if name not in cls.names()]:
            raise unknown("option", strangers[0], cls.names())
        return cls(**{**defaults, **chosen})

    @property
    def open_ended(self) -> bool:
        """Whether the user set no limit on the work."""
        return self.samples is None and self.max_seconds is None and self.max_evaluations is None

    @property
    def goal_cov(self) -> float | None:
        return DEFAULT_TARGET_COV if self.open_ended and self.target_cov is None else self.target_cov

    @property
    def time_limit(self) -> float | None:
        if self.open_ended:
            return DEFAULT_SECONDS if self.target_cov is None else TARGET_ONLY_SECONDS
        return self.max_seconds


def _checked_jobs(name: str, value: Any) -> int:
    if value != -1 and (isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < 1):
        raise ModelError(f"{name} must be a number of workers, or -1 for all cores, not {value!r}")
    return int(value)
