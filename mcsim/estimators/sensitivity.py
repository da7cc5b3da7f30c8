"""Which variables drive failure, and the derivatives of pf, from the failures that a run has already found."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from mcsim.arrays import Floats
from mcsim.errors import ModelError
from mcsim.expressions.graph import Expr, evaluate, inputs_of, symbol
from mcsim.heartbeat import heartbeat
from mcsim.models.base import Model
from mcsim.pacing import paced
from mcsim.results.estimate import Estimate
from mcsim.results.findings import Findings
from mcsim.results.notes import sensitivity_notes
from mcsim.variables.common import Exponential, Normal
from mcsim.variables.distribution import NORMAL_GRID, Distribution, moments_on_grid
from mcsim.variables.family import Family

#: (x, a change of the parameter) -> the normal number of x under the changed law.
Changed = Callable[[Floats, float], Floats]

_LEAST_EFFECTIVE = 20
_RELATIVE_STEP = 1e-5
# A nudge starts at this many standard deviations, and shrinks until about this share of failures turn safe.
_LONGEST_NUDGE, _FREED_SHARE, _MOST_NUDGES = 0.05, 0.04, 8
_MOST_NUDGED_WORK = 3e8
_MOST_DIFFERENTIATED = 24
_X = symbol("x")


def sensitivity_findings(model: Model, points: Floats, result: Estimate, may_evaluate: bool) -> tuple[Findings, int]:
    """The findings for a tally's FAILED_POINTS, and the evaluations of the model that they took."""
    if len(points) < 2 or not points[0].sum() > 0:
        return Findings(), 0
    heartbeat("finding the sensitivities")
    # One memory layout, so that the sums round alike after a checkpoint.
    failures = _Failures(model, np.ascontiguousarray(points), may_evaluate)
    if 1 / np.sum(failures.weights**2) < _LEAST_EFFECTIVE:
        return Findings(), 0
    names, importance = [*model.joint.names, *model.sensitivity_rows], failures.importance(result.pf)
    if model.random_loads is not None:
        names.append(model.random_loads)
    rows = []
    for rank, i in enumerate(paced(np.argsort(-importance, kind="stable"))):
        row: dict[str, Any] = {"name": names[i], "importance": importance[i]}
        for moment, found in failures.log_derivatives(i, cheap_only=rank >= _MOST_DIFFERENTIATED).items():
            row[f"d_{moment}"] = found and result.pf * found[0]
            row[f"d_{moment}_error"] = found and result.pf * math.hypot(found[1], found[0] * result.cov)
        rows.append(row)
    return Findings(details={"sensitivities": rows}, notes=sensitivity_notes(rows)), failures.evaluations


class _Failures:
    def __init__(self, model: Model, points: Floats, may_evaluate: bool) -> None:
        self.model, self.weights = model, points[0] / points[0].sum()
        #: The normal numbers of the variables, and those that the model shows beside them.
        self.u, self.others = np.split(points[1:], [model.joint.dimension])
        factor = model.joint.factor
        #: The variables' own normal numbers, and the gradient of -log density with respect to them.
        self.z, self.pull, self.unmix = self.u, self.u, model.joint.unmixing
        self.evaluations = 0
        self._may_evaluate = may_evaluate and model.dimension == len(self.u)
        self._singular = factor is not None and np.diag(factor).min() <= 0
        if factor is not None and self.unmix is not None:
            self.z = factor @ self.u
            self.pull = self.unmix.T @ self.u

    def importance(self, pf: float) -> Floats:
        """Shares of the variables, the model's other rows, and its random loads if it has any. They sum to 1.

        A share follows mean^2 + |change of variance| of a normal number given failure. For a linear margin these are
        FORM's squared direction cosines; unlike those, they also see symmetric regions. Correlated variables divide
        their joint share by `pull`, whose mean follows the margin's slope whatever their order. Random loads have no
        single normal number, and get what is missing from the total that a linear margin has at this pf.
        """
        beta = -float(special.ndtri(min(pf, 1 - 1e-9)))
        mean = math.exp(-beta * beta / 2 - special.log_ndtr(-beta)) / math.sqrt(2 * math.pi)
        narrowing = 1 - beta / mean  # the loss of variance over mean^2, for a normal number beyond beta
        shifts = self._shifts(self.u, 1.0, narrowing)
        if self.unmix is not None:
            own = self._shifts(self.pull, (self.unmix**2).sum(axis=0), narrowing)
            shifts = own * shifts.sum() / (own.sum() or 1)
        shifts = np.append(shifts, self._shifts(self.others, 1.0, narrowing))
        if self.model.random_loads is not None:
            shifts = np.append(shifts, max((1 + narrowing) * mean**2 - shifts.sum(), 0))
        return shifts / shifts.sum() if shifts.any() else np.full(len(shifts), 1 / len(shifts))

    def _shifts(self, rows: Floats, usual_variances: Floats | float, narrowing: float) -> Floats:
        """mean^2 + |change of variance| of each row, without the noise that many idle variables would add up."""
        means = rows @ self.weights
        deviations = (rows - means[:, None]) ** 2
        squares = np.maximum(means**2 - deviations @ self.weights**2, 0)
        variances = deviations @ self.weights
        noise = np.maximum(variances, usual_variances) * math.sqrt(2) * np.linalg.norm(self.weights)
        changes, if_linear = np.abs(variances - usual_variances), narrowing * squares
        return squares + np.where(np.abs(changes - if_linear) > 3 * noise, changes, if_linear)

    def _mean(self, values: Floats, weights: Floats | None = None) -> tuple[float, float]:
        weights = self.weights if weights is None else weights
        mean = float(values @ weights)
        return mean, float(np.linalg.norm(weights * (values - mean)))

    def log_derivatives(self, i: int, cheap_only: bool) -> dict[str, tuple[float, float] | None]:
        """d ln pf / d mean and d ln pf / d std with their standard errors; None where there is none."""
        joint, found = self.model.joint, dict.fromkeys(("mean", "std"))
        if self._singular or i >= joint.dimension or joint.names[i] in self.model.repeated_variables:
            return found
        law = joint.distributions[joint.names[i]]
        if type(law) is Normal and not law.needs_scope() and law.truncate is None and law.max_of is None:
            std = law.parameters["std"]
            return {"mean": self._mean(self.pull[i] / std), "std": self._mean((self.z[i] * self.pull[i] - 1) / std)}
        if cheap_only:
            return found
        resolved = law.law(joint.scope)
        quantile = resolved.from_normal(_X)
        if resolved.discrete or inputs_of(quantile) != {"x"}:
            return found
        for moment, (changed, step) in _changes(law, joint.scope, quantile).items():
            try:
                found[moment] = self._by_score(i, quantile, changed, step) or self._by_nudging(
                    i, quantile, changed, step
                )
            except ModelError:  # the law sits at the edge of its valid parameters
                continue
        return found

    def _by_score(self, i: int, quantile: Expr, changed: Changed, step: float) -> tuple[float, float] | None:
        """The mean score over failures. It holds only if the law's range stays put; otherwise None."""
        grid = np.linspace(min(self.z[i].min(), -6.5), max(self.z[i].max(), 6.5), 513)
        x = evaluate(quantile, {"x": grid})
        with np.errstate(invalid="ignore"):
            drift = (changed(x, -step) - changed(x, step)) / (2 * step)
        if not np.abs(drift * step).max() < 0.01:
            return None
        slope = np.gradient(drift, grid)
        return self._mean(np.interp(self.z[i], grid, drift) * self.pull[i] - np.interp(self.z[i], grid, slope))

    def _by_nudging(self, i: int, quantile: Expr, changed: Changed, step: float) -> tuple[float, float] | None:
        """From the failures that turn safe when the parameter moves a little either way; the bias is a few per cent."""
        count = min(len(self.weights), int(_MOST_NUDGED_WORK / _MOST_DIFFERENTIATED / self.model.margin_cost))
        if not self._may_evaluate or count < 100:
            return None
        kept = np.linspace(0, len(self.weights) - 1, count).astype(int)
        u, z, weights = self.u[:, kept], self.z[i, kept], self.weights[kept] / self.weights[kept].sum()
        x = evaluate(quantile, {"x": z})
        direction = np.eye(1, len(u), i).T if self.unmix is None else self.unmix[:, i : i + 1]
        step *= _LONGEST_NUDGE / _RELATIVE_STEP
        for _ in range(_MOST_NUDGES):
            moves = [np.clip(changed(x, change), np.minimum(z, -9), np.maximum(z, 9)) - z for change in (step, -step)]
            freed = np.array([self.model.margins(u + direction * move) > 0 for move in moves])
            self.evaluations += 2 * count
            shares = freed @ weights
            if shares.max() < 2 * _FREED_SHARE:
                # In a tail, pf changes by a factor rather than by a sum.
                slope = float(np.log1p(-shares[1]) - np.log1p(-shares[0])) / step
                return slope, self._mean((1.0 * freed[0] - freed[1]) / step, weights)[1]
            step *= _FREED_SHARE / shares.max() if shares.max() < 0.9 else 0.01
        return None


def _changes(law: Distribution, scope: Any, quantile: Expr) -> dict[str, tuple[Changed, float]]:
    """For each moment, the changed law and a small step. A family keeps its form; another law shifts or stretches."""

    def to_normal(variant: Distribution, x: Floats) -> Floats:
        return evaluate(variant.law(scope).to_normal(_X), {"x": x})

    if isinstance(law, Family):
        parent = dataclasses.replace(law, truncate=None, max_of=None)
        quantile = quantile if parent == law else parent.law(scope).from_normal(_X)
    mean, std = moments_on_grid(evaluate(quantile, {"x": NORMAL_GRID}))
    if not np.isfinite(std):
        return {}
    step = _RELATIVE_STEP * std
    if not isinstance(law, Family):
        return {
            "mean": (lambda x, change: to_normal(law, x - change), step),
            "std": (lambda x, change: to_normal(law, mean + (x - mean) * std / (std + change)), step),
        }
    kept = {
        name: value for name, value in law.given().items() if name not in (*law.replaced, "mean", "std", "cov", "rate")
    }
    family: Any = type(law)
    if isinstance(law, Exponential) and law.std is None and law.cov is None:  # one parameter: the std follows the mean
        return {"mean": (lambda x, change: to_normal(family(mean=mean + change, **kept, loc=law.loc), x), step)}
    return {
        "mean": (lambda x, change: to_normal(family(mean=mean + change, std=std, **kept), x), step),
        "std": (lambda x, change: to_normal(family(mean=mean, std=std + change, **kept), x), step),
    }
