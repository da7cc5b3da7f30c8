"""Common random numbers: several models of one shape, all judged on the same weighted samples.

The samples come from a mixture of the models' own proposals, so a rare point is as precise as a common one.
A sample that fails at one point fails at every worse one, with the same weight: the curve cannot wobble.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mcsim.arrays import Floats
from mcsim.estimators.cross_entropy import OWN_SHARE
from mcsim.estimators.crude import Crude
from mcsim.estimators.importance import NOTHING_FOUND, Importance
from mcsim.estimators.pilot import HANDLING_COST
from mcsim.estimators.proposal import Proposal
from mcsim.estimators.weighted import LEAST_EFFECTIVE, NOT_THOROUGH, by_bound, mean_of_sums
from mcsim.heartbeat import Stopped
from mcsim.models.base import Model, block_size
from mcsim.results.estimate import Estimate
from mcsim.runner.budget import Budget
from mcsim.runner.loop import Run
from mcsim.runner.options import Options
from mcsim.runner.sampler import Sampler
from mcsim.simulation.planning import plan
from mcsim.statistics.tally import Proportion, Tally, merge, weighted_sums
from mcsim.stream import PREPARATION, Stream

_TRIAL_SAMPLES = 1000
# A neighbour's proposal serves a point if it raises the variance by less than this factor.
_TOLERATED_LOSS = 2.0
# Nominal nanoseconds a point after which one with no failure stops holding up the rest.
_PATIENCE = 1e9


@dataclass
class Shared(Sampler):
    """Tallies "curve", the weighted sums of each point. `model` and "pf" only tell the runner that it has begun."""

    #: Each point's own sampler.
    points: Sequence[Crude | Importance]
    #: None for plain sampling.
    proposal: Proposal | None

    @property
    def method(self) -> str:
        return "crude" if self.proposal is None else "importance"

    @property
    def cost(self) -> float:
        drawing = HANDLING_COST * (self.model.dimension or 0) + (self.proposal.cost if self.proposal else 0)
        return drawing + sum(point.model.cost + HANDLING_COST for point in self.points)

    def run(self, stream: Stream, count: int) -> Tally:
        dimension = self.model.dimension or 0
        block = block_size(dimension)
        tally: Tally = {"samples": count, "evaluations": count}
        for start in range(0, count, block):
            size = min(block, count - start)
            u = self.proposal.draw(stream, size) if self.proposal else stream.normal(dimension, size)
            weights = self.proposal.weights(u) if self.proposal else np.ones(size)
            table = np.array([self._judged(point, u, weights) for point in self.points]).T
            part = {"curve": table[:2], "counts": table[2], "all": weighted_sums(1.0, weights)}
            tally = merge(tally, part | {"pf": table[:2].mean(axis=1)})
        return tally

    def _judged(self, point: Crude | Importance, u: Floats, weights: Floats) -> tuple[float, float, float]:
        """The sums of the weights of failures and of their squares, and their number."""
        model = point.model
        # `assess` has shortcuts where margins are dear, and knows what to do about undefined ones.
        if model.margin_cost <= model.cost and not np.isnan(margins := model.margins(u)).any():
            failed = weights[margins <= 0]
        elif isinstance(point, Importance):
            tally = point.tally_points(u, weights, len(weights))
            return tally["pf"][0], tally["pf"][1], tally["failures"]
        else:
            failed = weights[self._failed_common(model, u, weights)]
        return failed.sum(), float(failed @ failed), len(failed)

    def _failed_common(self, model: Model, u: Floats, weights: Floats) -> np.ndarray:
        """Other points' proposals reach far out, where a common point's margin may be undefined and not matter."""
        if self.proposal is None or model.margin_cost > model.cost:
            return model.assess(u)[0]
        margins = model.margins(u)
        if weights[np.isnan(margins)].sum() > 1e-4 * len(weights):
            model.assess(u)  # raises, naming the point
        return ~(margins > 0)

    def rate(self, tally: Tally, sums: Floats) -> Proportion:
        n, confidence = tally["samples"], self.options.confidence
        if self.proposal is None:
            return Crude(self.model, self.options).rate(tally, sums)
        none_seen = -math.log((1 - confidence) / 2) / n / OWN_SHARE
        if all(isinstance(point, Importance) for point in self.points):
            return mean_of_sums(sums, n, confidence, none_seen)
        # The curve runs up to common failures: as a share of all weights it ends at exactly 1.
        total, squares = tally["all"]
        p = np.where(sums[0] < (1 - 1e-12) * total, sums[0] / total, 1.0)
        variance = n * (sums[1] * (1 - p) ** 2 + np.maximum(squares - sums[1], 0) * p**2) / total**2
        lesser = np.minimum(p, 1 - p)
        tail = mean_of_sums(n * np.array([lesser, variance + lesser**2]), n, confidence, none_seen)
        low, high = np.where(p > 0.5, 1 - tail.high, tail.low), np.where(p > 0.5, 1 - tail.low, tail.high)
        return Proportion(p, tail.std_error, low, high)

    def fixed_errors(self, tally: Tally) -> dict[str, float]:
        return {}  # each point has its own

    def effective(self, tally: Tally) -> Floats:
        total, squares = tally["curve"]
        return total**2 / np.maximum(squares, 1e-300)

    def cov(self, tally: Tally) -> float:
        """That of the least precise point."""
        n, curve = tally["samples"], self.rate(tally, tally["curve"])
        worst = 0.0
        for point, pf, error, size in zip(self.points, *curve[:2], self.effective(tally), strict=True):
            hopeless = point.planning.details.get("reason") == NOTHING_FOUND or n * point.model.cost > _PATIENCE
            if not pf and hopeless and n >= _TRIAL_SAMPLES:
                continue
            if size < LEAST_EFFECTIVE or n < getattr(point, "least_samples", 0):
                return math.inf
            # One more survivor than was seen, so that a short run of failures does not pass for pf = 1.
            worst = max(worst, math.hypot(error / pf, 1 / n))
        return worst


def on_shared_samples(models: Sequence[Model], options: Options, progress: bool | None) -> list[Estimate] | None:
    """An estimate for each model, or None if they cannot share samples.

    The limit on time is for all together, and that on evaluations for each.
    """
    if options.method not in ("auto", "crude", "importance") or len({model.dimension for model in models}) > 1:
        return None
    if not models[0].dimension:
        return None
    budget = Budget(options, progress)
    if options.max_seconds is None:
        budget.max_seconds *= len(models)
    with budget.watching():
        points = _planned(models, options, budget)
        if budget.interrupted:
            raise KeyboardInterrupt
        if points is None:
            return None
        sampler = Shared(models[0], options, points, _mixture(points, options.seed))
        run = Run(sampler, budget)
        status = run.finish()
    if not run.state.shards:
        raise Stopped
    return _estimates(sampler, run, status)


def _planned(models: Sequence[Model], options: Options, budget: Budget) -> list[Crude | Importance] | None:
    """Each point has a pilot of its own, since failure may come from another region at each."""
    seconds = options.max_seconds and options.max_seconds / len(models)
    each = dataclasses.replace(options, max_seconds=seconds)
    spent = [0] * len(models)

    def plan_point(i: int, method: str) -> Sampler | Estimate:
        own = Budget(each)
        own.pilot_evaluations = spent[i]
        with own.watching():
            sampler = plan(models[i], each, own, method)
        spent[i] = own.pilot_evaluations
        return sampler

    points: list[Crude | Importance] = []
    for i in range(len(models)):
        if not isinstance(sampler := plan_point(i, options.method), Crude | Importance):
            return None
        points.append(sampler)
    if options.method == "auto" and any(isinstance(point, Importance) for point in points):
        # Plain samples will be only a small part of the mixture.
        for i, point in enumerate(points):
            if isinstance(point, Crude) and point.planning.details.get("reason") != NOTHING_FOUND:
                points[i] = plan_point(i, "importance")  # type: ignore[call-overload]
    budget.pilot_evaluations = max(spent)
    return points


def _mixture(points: Sequence[Crude | Importance], seed: int) -> Proposal | None:
    """The points' proposals in equal shares, less those that a neighbour's can stand in for."""
    kept: list[Proposal] = []
    for point in points:
        if isinstance(point, Importance) and not (kept and _serves(kept[-1], point, seed)):
            kept.append(point.proposal)
    if kept and any(isinstance(point, Crude) for point in points):
        dimension = kept[0].means.shape[1]
        kept.append(Proposal(np.ones(1), np.zeros((1, dimension)), np.ones((1, dimension))))
    return Proposal.joining(*((1.0, proposal) for proposal in kept)) if kept else None


def _serves(other: Proposal, point: Importance, seed: int) -> bool:
    """Compares the second moments of the two proposals' weights, on failures drawn from the point's own."""
    if point.model.opaque:  # its calls are too dear
        return False
    u = point.proposal.draw(Stream(seed, PREPARATION), _TRIAL_SAMPLES)
    u = np.ascontiguousarray(u[:, ~(point.model.margins(u) > 0)])
    own = point.proposal.weights(u)
    return bool(own @ other.weights(u) < _TOLERATED_LOSS * (own @ own))


def _estimates(sampler: Shared, run: Run, status: str) -> list[Estimate]:
    tally, budget = run.state.tally, run.budget
    options, curve, effective = sampler.options, sampler.rate(tally, tally["curve"]), sampler.effective(tally)
    estimates = []
    for i, point in enumerate(sampler.points):
        fixed = point.model.fixed_errors({"pf": tally["curve"][:, i]}, functools.partial(sampler.rate, tally))
        own = Proportion(*(column[i] for column in curve))
        own = own.widened(math.hypot(point.shortcut_error, *fixed.values()), options.confidence)
        warnings = [*run.warnings, *point.model.joint.warnings, *point.model.warnings, *point.planning.warnings]
        is_thorough = not isinstance(point, Importance) or point.thorough
        if not is_thorough:
            own = by_bound(own, tally["samples"], options.confidence, 1 / OWN_SHARE)
            warnings.append(NOT_THOROUGH)
        pf, error, low, high = map(float, own)
        if status == "interrupted":
            warnings.append("interrupted: this is the estimate so far")
        elif pf and options.goal_cov and status != "converged" and error > options.goal_cov * pf:
            warnings.append(f"a limit stopped the run short of the target cov {options.goal_cov:g}")
        if not pf:
            warnings.append("no failure was seen: pf is not known to be zero, only to be below its upper limit")
        elif effective[i] < LEAST_EFFECTIVE:
            warnings.append("few samples failed: go by the interval, not by pf")
        estimates.append(
            Estimate(
                pf=pf,
                std_error=error,
                ci=(low, high),
                confidence=options.confidence,
                method=sampler.method,
                samples=int(tally["samples"]),
                evaluations=int(tally["evaluations"]) + budget.pilot_evaluations,
                failures=int(tally["counts"][i]),
                seed=options.seed,
                status="not_converged" if status == "converged" and not is_thorough else status,
                seconds=budget.elapsed,
                warnings=tuple(warnings),
            )
        )
    return estimates
