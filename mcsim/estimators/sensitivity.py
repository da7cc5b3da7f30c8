"""Which variables drive failure, and the derivatives of pf, from the failures that a run has already found."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mcsim.arrays import Floats
from mcsim.errors import ModelError
from mcsim.expressions.graph import Expr, evaluate, inputs_of, symbol
from mcsim.models.base import Model
from mcsim.statistics.estimate import Estimate, Findings
from mcsim.statistics.summary import aligned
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
_MOST_DIFFERENTIATED, _MOST_PRINTED = 24, 8
_X = symbol("x")


def sensitivity_findings(model: Model, points: Floats, result: Estimate, may_evaluate: bool) -> tuple[Findings, int]:
    """The findings for a tally's FAILED_POINTS, and the evaluations of the model that they took."""
    if not model.joint.dimension or not points[0].sum() > 0:
        return Findings(), 0
    failures = _Failures(model, points, may_evaluate)
    if 1 / np.sum(failures.weights**2) < _LEAST_EFFECTIVE:
        return Findings(), 0
    importance = failures.importance()
    rows = []
    for rank, i in enumerate(np.argsort(-importance, kind="stable")):
        row: dict[str, Any] = {"name": model.joint.names[i], "importance": importance[i]}
        for moment, found in failures.log_derivatives(i, cheap_only=rank >= _MOST_DIFFERENTIATED).items():
            row[f"d_{moment}"] = found and result.pf * found[0]
            row[f"d_{moment}_error"] = found and result.pf * math.hypot(found[1], found[0] * result.cov)
        rows.append(row)
    return Findings(details={"sensitivities": rows}, notes=_table(rows)), failures.evaluations


def _table(rows: list[dict[str, Any]]) -> tuple[str, ...]:
    def cell(row: dict[str, Any], key: str) -> str:
        return "" if row[key] is None else f"{row[key]:+.3g} +- {row[key + '_error']:.2g}"

    lines = [
        (row["name"], f"{100 * row['importance']:5.1f} %", cell(row, "d_mean"), cell(row, "d_std"))
        for row in rows[:_MOST_PRINTED]
    ]
    return ("", *aligned([("Variable", "Importance", "d pf / d mean", "d pf / d std"), *lines]))


class _Failures:
    def __init__(self, model: Model, points: Floats, may_evaluate: bool) -> None:
        self.model, self.weights, self.u = model, points[0] / points[0].sum(), points[1:]
        factor = model.joint.factor
        #: The variables' own normal numbers, and the gradient of -log density with respect to them.
        self.z, self.pull, self.unmix = self.u, self.u, None
        self.evaluations = 0
        self._may_evaluate = may_evaluate and model.dimension == len(self.u)
        self._singular = factor is not None and np.diag(factor).min() <= 0
        if factor is not None:
            self.z = factor @ self.u
            self.unmix = np.linalg.pinv(factor)
            self.pull = self.unmix.T @ self.u

    def importance(self) -> Floats:
        """In proportion to mean^2 + |variance - 1| of each normal number, given failure.

        For a linear margin these are FORM's squared direction cosines; unlike those, they also see symmetric regions.
        """
        means = self.z @ self.weights
        shifts = means**2 + np.abs(self.z**2 @ self.weights - means**2 - 1)
        return shifts / shifts.sum()

    def _mean(self, values: Floats, weights: Floats | None = None) -> tuple[float, float]:
        weights = self.weights if weights is None else weights
        mean = float(values @ weights)
        return mean, float(np.linalg.norm(weights * (values - mean)))

    def log_derivatives(self, i: int, cheap_only: bool) -> dict[str, tuple[float, float] | None]:
        """d ln pf / d mean and d ln pf / d std with their standard errors; None where there is none."""
        joint, found = self.model.joint, dict.fromkeys(("mean", "std"))
        law = joint.distributions[joint.names[i]]
        if self._singular:
            return found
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
