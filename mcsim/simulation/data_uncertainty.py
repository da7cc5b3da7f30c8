"""How far pf would move if other data had been measured: its statistical uncertainty, apart from simulation error.

Each posterior is a map from standard normal numbers z to parameters. The limits of pf at a confidence level are its
least and greatest values on the sphere |z| = the normal quantile, as in a profile likelihood. They are found by a
few dozen short runs that share one seed.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcsim.data.fitted import Fitted
from mcsim.errors import ModelError, brief
from mcsim.models.base import Model
from mcsim.results.estimate import Estimate, finished
from mcsim.results.findings import Findings, plain
from mcsim.results.notes import data_uncertainty_notes
from mcsim.runner.budget import Budget
from mcsim.runner.options import Options
from mcsim.simulation.run import run_model
from mcsim.statistics.intervals import normal_quantile, reliability_index
from mcsim.variables.distribution import Distribution

_SIDE_COV = 0.04
_SIDE_NANOSECONDS = 1e8  # Nominal work that each side run may do, however short the main run was.
_USUAL_RUNS, _SPARE_SECONDS = 40, 2.0
_STEP = 0.5
_MOST_TURNS = 4
_FEW_FAILURES = 10


@dataclass(frozen=True)
class DataUncertainty:
    """The interval that the data leave for pf, and each variable's share of the index's variance.

    `fitted_pf` takes the fitted parameters as true; `predictive_pf` averages over what they may be.
    """

    ci: tuple[float, float]
    beta_ci: tuple[float, float]
    confidence: float
    fitted_pf: float
    predictive_pf: float
    shares: dict[str, float]
    evaluations: int
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """The result, ready for strict JSON."""
        return plain(self)

    def __str__(self) -> str:
        return "\n".join(data_uncertainty_notes(vars(self)))


def data_uncertainty(model: Model, **options: Any) -> DataUncertainty:
    """What the data behind the model's `Fitted` variables leave unknown of its pf.

    `simulate` reports this too, from short runs. Here `options`, those of `simulate`, apply to each run,
    so that it can be made more precise; the default is a cov of 0.02 for up to 10 seconds.
    """
    if not isinstance(model, Model) or not _fitted(model):
        raise ModelError(f"data_uncertainty needs a model with a variable from data, not {brief(model)}")
    defaults = Options.over({key: model.run[key] for key in ("seed", "confidence") if key in model.run}, options)
    limits = {"target_cov": 0.02, "max_seconds": 10} if defaults.open_ended else {}
    given = {key: value for key, value in vars(defaults).items() if value is not None}
    return _Study(model, limits | given).result()


def add_data_uncertainty(model: Model, estimate: Estimate, options: Options, budget: Budget) -> Estimate:
    """`estimate` with the data's uncertainty beside its own; `options` and `budget` are those of its run."""
    variables = _fitted(model)

    def with_study(estimate: Estimate) -> Estimate:
        if options.max_evaluations:
            raise ModelError("that would exceed max_evaluations")
        found = _Study(model, _side_options(model, estimate, options, budget), estimate).result()
        kinds = (f"{name} is {'predictive' if law.predictive else 'as fitted'}" for name, law in variables.items())
        notes = (
            f"The interval above is simulation error only; {', '.join(kinds)}.",
            *data_uncertainty_notes(vars(found)),
        )
        return estimate.including(Findings(details={"data_uncertainty": found}, notes=notes, warnings=found.warnings))

    return budget.extended(estimate, "what the data leave unknown", with_study)


def settled(model: Model) -> Model:
    """The same model without its ties to data, for searches that run it many times."""
    laws = {name: law.settled() for name, law in _fitted(model).items()}
    return dataclasses.replace(model, variables={**model.variables, **laws}) if laws else model


def _fitted(model: Model) -> dict[str, Fitted]:
    return {name: law for name, law in model.joint.distributions.items() if isinstance(law, Fitted)}


def _side_options(model: Model, estimate: Estimate, options: Options, budget: Budget) -> dict[str, Any]:
    """Limits by evaluations, not by the clock, so that a seed repeats; only the user's own time limit applies."""
    free = 0 if model.opaque else _SIDE_NANOSECONDS / max(model.cost, 1)
    evaluations = max(min(estimate.evaluations / 8, 50 * free or math.inf), free, min(estimate.evaluations, 2000))
    seconds = options.max_seconds
    if seconds is not None:
        seconds = min(seconds, max(seconds - budget.working_seconds, 0) + _SPARE_SECONDS) / _USUAL_RUNS
    limits = {"target_cov": _SIDE_COV, "max_evaluations": math.ceil(evaluations), "max_seconds": seconds}
    return limits | {name: getattr(options, name) for name in ("method", "n_jobs", "seed", "confidence")}


class _Study:
    """Runs of one model with other laws in place of its fitted variables."""

    def __init__(self, model: Model, options: Mapping[str, Any], main: Estimate | None = None) -> None:
        self._model, self._options, self._main, self._variables = model, options, main, _fitted(model)
        self._edges = np.cumsum([law.posterior.dimension for law in self._variables.values()])
        self._runs: dict[bytes, Estimate] = {}
        self._evaluations = 0

    def _run(self, laws: Mapping[str, Distribution]) -> Estimate:
        model = dataclasses.replace(self._model, variables={**self._model.variables, **laws}, run={})
        result = run_model(model, {**self._options, "sensitivities": False})
        self._evaluations += result.evaluations
        return finished(result)

    def _at(self, z: np.ndarray) -> Estimate:
        if z.tobytes() not in self._runs:
            parts = zip(self._variables.items(), np.split(z, self._edges[:-1]), strict=True)
            laws = {name: law.with_parameters(law.posterior.at(part)) for (name, law), part in parts}
            self._runs[z.tobytes()] = self._run(laws)
        return self._runs[z.tobytes()]

    def _index(self, z: np.ndarray) -> float:
        """Finite even where no sample failed, or all did."""
        run = self._at(z)
        return reliability_index(min(run.pf or run.ci[1] / 10, 1 - 1e-9) or 1e-300)

    def _pf(self, predictive: bool) -> float:
        if self._main is not None and all(law.predictive == predictive for law in self._variables.values()):
            return self._main.pf
        laws = self._variables.items()
        return self._run({name: law.as_predictive() if predictive else law.with_parameters() for name, law in laws}).pf

    def result(self) -> DataUncertainty:
        confidence = self._options["confidence"]
        dimension, radius = int(self._edges[-1]), normal_quantile(confidence)
        slopes, *points = extremes_on_sphere(self._index, dimension, radius, lambda z: self._at(z).failures > 0)
        worst, best = map(self._at, points)
        fitted_pf, predictive_pf = self._pf(predictive=False), self._pf(predictive=True)
        # Where a run saw few failures, its own interval stands in for its estimate.
        low = min(best.pf if best.failures >= _FEW_FAILURES else best.ci[0], fitted_pf)
        high = max(worst.pf if worst.failures >= _FEW_FAILURES else worst.ci[1], fitted_pf)
        parts = np.add.reduceat(slopes**2, [0, *self._edges[:-1]])
        shares = dict(zip(self._variables, (parts / (parts.sum() or 1)).tolist(), strict=True))
        warnings = []
        if worst.cov > 0.25:
            warnings.append("the interval that the data leave for pf is rough, as its runs saw few failures")
        if fitted_pf and predictive_pf > 2 * fitted_pf and not any(law.predictive for law in self._variables.values()):
            warnings.append(
                f"the data are few: allowing for that makes pf {predictive_pf / fitted_pf:.3g} times as large. "
                "To design for it, give the variables predictive = true"
            )
        beta_ci = (reliability_index(high), reliability_index(low))
        return DataUncertainty(
            (low, high), beta_ci, confidence, fitted_pf, predictive_pf, shares, self._evaluations, tuple(warnings)
        )


def extremes_on_sphere(
    index: Callable[[np.ndarray], float],
    dimension: int,
    radius: float,
    resolved: Callable[[np.ndarray], bool] = lambda _: True,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean slopes of a noisy `index`, and the points with |z| = `radius` where it is least and greatest.

    A search ends early at a point where the index is not `resolved`.
    """
    axes = radius * np.eye(dimension)
    slopes = np.array([index(axis) - index(-axis) for axis in axes]) / (2 * radius)
    starts = [*axes, *-axes]
    least = _descend(index, slopes, starts, radius, resolved)
    return slopes, least, _descend(lambda z: -index(z), -slopes, starts, radius, resolved)


def _descend(
    value: Callable[[np.ndarray], float],
    slopes: np.ndarray,
    starts: list[np.ndarray],
    radius: float,
    resolved: Callable[[np.ndarray], bool],
) -> np.ndarray:
    """Turn the point against the local slopes for as long as that gains."""

    def on_sphere(direction: np.ndarray) -> list[np.ndarray]:
        length = np.linalg.norm(direction)
        return [radius * direction / length] if length > 0 else []

    point = min([*on_sphere(-slopes), *starts], key=value)
    for _ in range(_MOST_TURNS if len(point) > 1 else 0):
        if not resolved(point):
            break
        # Steps lead inwards, where parameters are tame.
        steps = np.where(point > 0, -_STEP, _STEP)
        slopes = np.array([value(point + move) - value(point) for move in np.diag(steps)]) / steps
        turned = on_sphere(-slopes)
        candidates = [point, *turned, *(half for full in turned for half in on_sphere(full + point))]
        before, point = value(point), min(candidates, key=value)
        if before - value(point) < 0.02:
            break
    return point
