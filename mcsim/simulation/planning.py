"""Plans a run: the method's own pilot, then a check of the model's shortcut on the samples that fail.

A grid or a quadrature that suits typical samples can be wrong for the untypical ones that fail. So the planned sampler
takes the model and its refined twin through the same random numbers, and their failures are compared.
"""

from __future__ import annotations

import math
import pkgutil
from typing import NamedTuple

import numpy as np

from mcsim.errors import ModelError
from mcsim.estimators import PLANNERS
from mcsim.models.base import Model
from mcsim.results.estimate import Estimate
from mcsim.results.findings import Findings
from mcsim.runner.budget import Budget
from mcsim.runner.options import DEFAULT_TARGET_COV, Options
from mcsim.runner.sampler import Sampler
from mcsim.stream import CHECKS, Stream

#: The bias that a shortcut may leave, as a fraction of pf.
TOLERATED_BIAS = 0.01
_MOST_REFINEMENTS = 5
# A check's size: this part of the failures that the target cov needs, and at most this part of any limit.
_SHARE_OF_FAILURES, _SHARE_OF_LIMITS = 0.08, 0.04
_FEWEST_FAILURES, _MOST_FAILURES = 50, 20_000
# Nominal nanoseconds that any check may take to see more failures, and after which one that sees none gives up.
_FREE_WORK, _FREE_FAILURES, _PATIENCE = 1e7, 2000, 1e9
_FIRST_WORK = 5e5
# Their chains, rays and designs do not stay in step once one sample differs.
_UNPAIRED_METHODS = ("subset", "directional")
_FOR_WHOLE_HISTORIES = ("auto", "crude", "conditional")


class _Change(NamedTuple):
    """By what fraction a refinement moves pf, the standard error of that, and the failures that it rests on."""

    size: float
    error: float
    failures: int

    def is_tolerable(self, cov: float) -> bool:
        """Whether it is under 1 %, and not clearly over a third of the run's standard error."""
        return self.size < TOLERATED_BIAS and self.size - 2 * self.error < cov / 3


def plan(model: Model, options: Options, budget: Budget, method: str | None = None) -> Sampler | Estimate:
    """A sampler that is ready to run, on a model that may have been refined; or an approximation's result."""
    method = method or options.method
    if method not in _FOR_WHOLE_HISTORIES:
        model = model.with_dimension()
    planned = _by_method(method, model, options, budget)
    if isinstance(planned, Estimate):
        return _settled_approximation(planned, model, options, budget)
    change = None
    while model.shortcut is not None and (finer := _finer(model)) is not None:
        paired = planned
        if planned.method in _UNPAIRED_METHODS:
            paired = _by_method("importance", model, options, budget)
        if (measured := _compare(paired, paired.on(finer), budget)) is None:
            break
        change = measured
        if change.is_tolerable(options.goal_cov or DEFAULT_TARGET_COV):
            break
        model, planned = finer, _by_method(method, finer, options, budget)
    if model.shortcut is not None:
        _record(planned, change)
    return planned


def _by_method(method: str, model: Model, options: Options, budget: Budget) -> Sampler:
    return pkgutil.resolve_name(PLANNERS[method])(model, options, budget)


def _finer(model: Model) -> Model | None:
    if model.fineness >= _MOST_REFINEMENTS:
        return None
    try:
        return model.refined()
    except ModelError:  # past a limit on steps or points
        return None


def _settled_approximation(result: Estimate, model: Model, options: Options, budget: Budget) -> Estimate:
    """FORM or SORM, repeated on finer models until its pf stays put."""
    while model.shortcut is not None and result.status == "converged" and (finer := _finer(model)) is not None:
        again = pkgutil.resolve_name(PLANNERS[options.method])(finer, options, budget)
        if again.status != "converged":
            break
        if math.isclose(again.pf, result.pf, rel_tol=TOLERATED_BIAS):
            return again
        model, result = finer, again
    return result


def _compare(coarse: Sampler, fine: Sampler, budget: Budget) -> _Change | None:
    """Runs both on the same streams, in growing batches. None if the limits leave no room for one."""
    options = coarse.options
    cost, evaluations = coarse.cost + fine.cost, 2 * coarse.evaluations_per_sample
    wanted = _SHARE_OF_FAILURES / (options.goal_cov or DEFAULT_TARGET_COV) ** 2
    wanted = min(max(wanted, _FEWEST_FAILURES), _MOST_FAILURES)
    allowed = min(
        max(_SHARE_OF_LIMITS * (options.samples or math.inf), _FREE_WORK / cost, coarse.granule),
        _SHARE_OF_LIMITS * (budget.max_evaluations - budget.pilot_evaluations) / coarse.evaluations_per_sample,
    )
    deadline = budget.used_seconds + 2 * _SHARE_OF_LIMITS * budget.max_seconds
    sums, differences, samples, failures = np.zeros((2, 2)), list[float](), 0, 0
    while not budget.interrupted:
        size = int(min(max(_FIRST_WORK / cost, samples / 4, coarse.granule), allowed - samples))
        if (size := size // coarse.granule * coarse.granule) < 1:
            break
        key = (CHECKS, coarse.model.fineness, len(differences))
        pair = [sampler.run(Stream(options.seed, *key), size) for sampler in (coarse, fine)]
        sums += [tally["pf"] for tally in pair]
        differences.append(pair[1]["pf"][0] - pair[0]["pf"][0])
        samples, failures = samples + size, failures + max(tally["failures"] for tally in pair)
        budget.pilot_evaluations += int(size * evaluations)
        total, squares = sums[sums[:, 0].argmax()]
        effective = total**2 / squares if squares else 0.0
        if effective >= wanted and (effective >= _FREE_FAILURES or samples * cost > _FREE_WORK):
            break
        if budget.used_seconds > deadline or (not failures and samples * cost > _PATIENCE):
            break
    if not differences:
        return None
    if not (total := sums[:, 0].max()):
        return _Change(0.0, 0.0, 0)
    shares = np.array(differences) / total
    return _Change(abs(float(shares.sum())), float(np.std(shares) * math.sqrt(len(shares))), failures)


def _record(sampler: Sampler, change: _Change | None) -> None:
    """Tell the sampler what is left of the bias: the last change, which later refinements would add a third to."""
    shortcut = sampler.model.shortcut
    if change is None:
        sampler.planning += Findings(warnings=(f"the limits left no room to check {shortcut}; pf may be biased",))
        return
    sampler.shortcut_error = 4 / 3 * math.hypot(change.size, change.error)
    sampler.settled = change.size < TOLERATED_BIAS
    if change.failures:
        note = f"Refining {shortcut} moved pf by {100 * change.size:.2g} %, in a check of {change.failures:,} failures."
        sampler.planning += Findings(notes=(note,))
