"""pf against one number of the model: a fragility curve."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from mcsim.design.parameters import for_searching, parameter_of, varied
from mcsim.design.results import Result
from mcsim.design.runs import Runs
from mcsim.errors import ModelError, brief, number
from mcsim.models.base import Model
from mcsim.results.estimate import Estimate
from mcsim.terminal import aligned

MAX_POINTS = 1000
_MOST_NAMED = 4
_COMMON_NUMBERS = {
    "samples": "All points were judged on the same {samples:,} samples ({method}).",
    "seed": "Each point is its own run from one seed ({method}), so the curve may wobble within its intervals.",
    "none": "Each point is an approximation ({method}), whose error is unknown.",
}


@dataclass(frozen=True, kw_only=True, repr=False)
class Sweep(Result):
    """Columns with an entry for each of `values`. `low` and `high` are each point's own interval on pf."""

    parameter: str
    values: tuple[float, ...]
    pf: tuple[float, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]
    std_error: tuple[float, ...]
    beta: tuple[float, ...]
    method: str
    #: The most that a point took.
    samples: int
    #: What the points have in common: their "samples", only their "seed", or "none" for an approximation.
    common_numbers: str
    #: "converged", or why a point stopped short.
    status: str

    _shown_as = "sweep"

    def _sections(self) -> list[list[str]]:
        rows = [(self.parameter, "pf", self._level, "Index")]
        for value, pf, low, high, beta in zip(self.values, self.pf, self.low, self.high, self.beta, strict=True):
            interval = "" if math.isnan(low) else f"{low:.3e} to {high:.3e}"
            index = f"{beta:.4f}" if math.isfinite(beta) else ""
            rows.append((f"{value:.6g}", f"{pf:.4e}" if pf else "not seen", interval, index))
        return [aligned(rows), [self._how()]]

    def _how(self) -> str:
        return _COMMON_NUMBERS[self.common_numbers].format(samples=self.samples, method=self.method)


def sweep(model: Model, vary: str, values: Iterable[float], **options: Any) -> Sweep:
    """pf at each of `values` of a constant, or of a parameter such as "R.mean", on common random numbers.

    `options` are those of `simulate`. `samples` and `target_cov` hold for each point, and the limits for all together.
    Ctrl-C returns the curve so far.
    """
    parameter, points = parameter_of(model, vary), _checked(values)
    if options.get("sensitivities"):
        raise ModelError("a sweep would ignore sensitivities")
    runs, base = Runs(model, options), for_searching(model)
    with runs.searching():
        estimates, shared = runs.curve([varied(base, [parameter], [x]) for x in points], 1.0, runs.options.seed)
    points = points[: len(estimates)]
    statuses = [each.status for each in estimates if each.status != "converged"]
    return Sweep(
        parameter=vary,
        values=points,
        pf=tuple(each.pf for each in estimates),
        low=tuple(each.ci[0] for each in estimates),
        high=tuple(each.ci[1] for each in estimates),
        std_error=tuple(each.std_error for each in estimates),
        beta=tuple(each.beta for each in estimates),
        method=", ".join(dict.fromkeys(each.method for each in estimates)),
        samples=max(each.samples for each in estimates),
        common_numbers="samples" if shared else "none" if runs.approximates else "seed",
        status=statuses[-1] if statuses else "converged",
        warnings=_warnings(model, vary, points, estimates),
        **runs.record(model),
    )


def _checked(values: Iterable[float]) -> tuple[float, ...]:
    if isinstance(values, str) or not isinstance(values, Iterable) or getattr(values, "ndim", 1) != 1:
        raise ModelError(f"values must be a list of numbers, not {brief(values)}")
    points = tuple(number("each of values", value) for value, _ in zip(values, range(MAX_POINTS + 1), strict=False))
    if not 0 < len(points) <= MAX_POINTS:
        raise ModelError(f"a sweep takes 1 to {MAX_POINTS:,} values")
    return points


def _warnings(model: Model, name: str, points: tuple[float, ...], estimates: list[Estimate]) -> tuple[str, ...]:
    """Each warning once, with the points that drew it."""
    places: dict[str, list[str]] = {}
    for value, estimate in zip(points, estimates, strict=True):
        for warning in estimate.warnings:
            places.setdefault(warning, []).append(f"{value:.6g}")
    warnings = [
        f"with {name} = {', '.join(at[:_MOST_NAMED])}{', ...' if len(at) > _MOST_NAMED else ''}: {warning}"
        for warning, at in places.items()
    ]
    if len(set(points)) > 1 and len({each.pf for each in estimates}) == 1 and 0 < estimates[0].pf < 1:
        warnings.append(f"pf is the same at every point: does the model use {name}?")
    return (*warnings, *model.data_findings.warnings)
