"""The cheapest design under a limit on the system's pf.

On a fixed set of weighted samples the index is a function of the design without noise between calls, which a
trust-region method can follow. Each round draws a set for the current design and moves a limited distance.
The last step scales all sizes together on fresh samples, so an optimum fitted to its samples cannot flatter pf.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcsim.arrays import Floats
from mcsim.design.costs import Cost
from mcsim.design.crossing import Crossing, Line, TargetSearch, Unreachable
from mcsim.design.parameters import Parameter, described, for_searching, parameter_of, varied
from mcsim.design.results import Result, distinct, verdict, verification_lines
from mcsim.design.runs import Runs, Target
from mcsim.errors import ModelError, brief
from mcsim.estimators import importance
from mcsim.expressions.quantity import Quantity
from mcsim.models.base import Model
from mcsim.results.estimate import Estimate
from mcsim.runner.budget import Budget
from mcsim.statistics.intervals import reliability_index
from mcsim.stream import SHARDS, Stream
from mcsim.terminal import aligned

MAX_PARAMETERS = 30
_REACH = 1e3
_MOST_ROUNDS = 20
#: The farthest that one round moves a parameter, as a logarithm.
_MOVE = 0.8
#: Nominal nanoseconds for the samples of one trial design, while travelling; the last rounds take `_FINER` times more.
_TRIAL_WORK, _FINER = 4e6, 4
_FEWEST_SAMPLES, _MOST_SAMPLES, _OPAQUE_SAMPLES = 2000, 20_000, 1000
_HISTORY_COV = 0.04
_AT_LIMIT = 2e-3


@dataclass(frozen=True, kw_only=True, repr=False)
class LeastCost(Result):
    """`values` lie at the safe end of the simulation error; `cost_ci` is what it costs just to meet the limit."""

    values: Mapping[str, float]
    cost: float
    cost_ci: tuple[float, float]
    target_pf: float
    target_beta: float
    #: Those that ended at an end of their range.
    at_limit: tuple[str, ...]
    #: Whether the limit on pf decides the design; if not, the ranges alone do.
    active: bool
    #: Whether `verification`, a fresh run of the design, is within the limit, to within its error.
    verified: bool
    verification: Estimate
    #: The model with `values` in place.
    model: Model = field(compare=False)

    def _sections(self) -> list[list[str]]:
        values = [
            (name, f"{value:.6g}", "at the end of its range" if name in self.at_limit else "")
            for name, value in self.values.items()
        ]
        note = f"just to meet the limit: {self._interval(self.cost_ci, '.6g')}"
        note = note if self.active else "the ranges decide it, not the limit"
        rows = [("Cost", f"{self.cost:.6g}   {note}"), ("Limit", str(Target(self.target_pf, self.target_beta)))]
        claim = "pf is within the limit. That no other design is cheaper rests on a local search"
        return [aligned(values), aligned(rows), verification_lines(self.verification, self.verified, claim)]


def minimise_cost(
    model: Model,
    vary: Sequence[str] | Mapping[str, Sequence[float] | None],
    cost: Quantity,
    *,
    pf: float | None = None,
    beta: float | None = None,
    **options: Any,
) -> LeastCost:
    """The values of several constants or parameters that minimise `cost` while the model's pf stays within a limit.

    `vary` lists their names, or maps each to its range (low, high). `cost` is text or a function of the constants,
    in which R.mean is called R_mean. The search is local, from the model's own values. `options` are as for `solve`.
    """
    parameters, target = _parameters(model, vary), Target.of(pf, beta)
    runs = Runs(model, options)
    space = _Space(for_searching(model), parameters, Cost("cost", cost, model, parameters), target, runs)
    with runs.searching():
        z, costs, crossing = space.design()
        values, at_limit = space.values(z), space.at_limit(z)
        designed = varied(model, parameters, values)
        fresh = runs.verify(designed)
    error = crossing.error if crossing else 0.0
    verified, warnings = verdict(fresh, target.beta, error, at_least=True, approximate=runs.approximates)
    unranged = [each.name for each, ended in zip(parameters, at_limit, strict=True) if ended and not each.between]
    if unranged:
        warnings += (f"{', '.join(unranged)} ran to a factor of {_REACH:g} from the start; give a range",)
    return LeastCost(
        values={each.name: value for each, value in zip(parameters, values, strict=True)},
        cost=space.cost(z),
        cost_ci=(min(costs), max(costs)),
        target_pf=target.pf,
        target_beta=target.beta,
        at_limit=tuple(each.name for each, ended in zip(parameters, at_limit, strict=True) if ended),
        active=crossing is not None,
        verified=verified,
        verification=fresh,
        model=designed,
        warnings=distinct(warnings + (crossing.warnings if crossing else ())),
        **runs.record(model),
    )


def _parameters(model: Model, vary: Any) -> list[Parameter]:
    vary = [vary] if isinstance(vary, str) else vary
    if not isinstance(vary, Mapping | list | tuple) or not 0 < len(vary) <= MAX_PARAMETERS:
        raise ModelError(f"vary must list 1 to {MAX_PARAMETERS} names, or map them to ranges, not {brief(vary)}")
    parameters = [parameter_of(model, name, vary[name] if isinstance(vary, Mapping) else None) for name in vary]
    if len({each.name for each in parameters}) < len(parameters):
        raise ModelError(f"vary names a number twice: {brief(vary)}")
    return parameters


class _Space:
    """Designs as vectors z of the parameters' positions."""

    def __init__(self, model: Model, parameters: list[Parameter], cost: Cost, target: Target, runs: Runs) -> None:
        if len(cost.ignored) == len(parameters):
            raise ModelError(f"cost depends on none of {', '.join(cost.ignored)}")
        self._model, self._parameters, self._cost, self._target, self._runs = model, parameters, cost, target, runs
        self._start = np.array([each.start for each in parameters])
        self._low, self._high = np.array([each.limits(_REACH) for each in parameters]).T

    def values(self, z: Floats) -> list[float]:
        return [each.value(t) for each, t in zip(self._parameters, z, strict=True)]

    def model(self, z: Floats) -> Model:
        return varied(self._model, self._parameters, self.values(z))

    def cost(self, z: Floats) -> float:
        return self._cost(self.values(z))

    def at_limit(self, z: Floats) -> np.ndarray:
        return (z < self._low + _AT_LIMIT) | (z > self._high - _AT_LIMIT)

    def _cost_slopes(self, z: Floats) -> Floats:
        steps = 1e-3 * np.eye(len(z))
        ups, downs = np.minimum(z + steps, self._high), np.maximum(z - steps, self._low)
        return np.array([self.cost(up) - self.cost(down) for up, down in zip(ups, downs, strict=True)]) / 2e-3

    def design(self) -> tuple[Floats, list[float], Crossing | None]:
        """The best design, the costs at the ends of its interval, and the crossing if the limit on pf decides it."""
        if not self._is_plainly_safe(z := self._cheapest()):
            line, along = self._scaling(self._optimum())
            try:
                crossing = TargetSearch(line, self._target, self._runs).precise()
            except Unreachable as error:
                if not error.all_safe:
                    raise
                z = along(line.low)
            else:
                if self._runs.approximates:
                    return along(crossing.t), [math.nan], crossing
                return along(crossing.safe), [self.cost(along(t)) for t in (crossing.unsafe, crossing.safe)], crossing
        return z, [self.cost(z)], None

    def _cheapest(self) -> Floats:
        """The least cost with no regard to pf."""
        from scipy import optimize

        scale = np.abs(self._cost_slopes(self._start)).sum() or 1.0
        with suppress(ModelError):
            bounds, exact = optimize.Bounds(self._low, self._high), {"gtol": 1e-10, "ftol": 1e-14, "maxiter": 200}
            return optimize.minimize(lambda z: self.cost(z) / scale, self._start, bounds=bounds, options=exact).x
        return np.full_like(self._start, np.nan)

    def _is_plainly_safe(self, z: Floats) -> bool:
        with suppress(ModelError):  # a model that is invalid there is not safe
            if not np.isnan(z).any():
                run = self._runs.rough(self.model(z), self._target.pf)
                return (run.pf if self._runs.approximates else run.ci[1]) < self._target.pf
        return False

    def _scaling(self, z: Floats, *, hold_limits: bool = True) -> tuple[Line, Callable[[float], Floats]]:
        """The line through z on which all sizes grow together, towards greater cost."""
        direction = np.sign(self._cost_slopes(z))
        free = direction * ~self.at_limit(z)
        direction = free if hold_limits and free.any() else direction
        if not direction.any():
            direction = np.ones(len(z))
        room = np.array([self._low - z, self._high - z])[:, direction != 0] * direction[direction != 0]

        def along(t: float) -> Floats:
            return np.clip(z + t * direction, self._low, self._high)

        def label(t: float) -> str:
            return described(self._parameters, self.values(along(t)))

        return Line(lambda t: self.model(along(t)), label, 0.0, room.min(), room.max()), along

    def _near_target(self, z: Floats) -> tuple[Floats, Crossing | None]:
        line, along = self._scaling(z, hold_limits=False)
        try:
            crossing = TargetSearch(line, self._target, self._runs).rough()
        except Unreachable as error:
            return along(error.nearest), None
        return along(crossing.t), crossing

    def _optimum(self) -> Floats:
        z, crossing = self._near_target(self._start)
        # The move that changes the index by about a half, when all sizes make it.
        unit = min(0.5 / abs(crossing.slope), _MOVE / 2) if crossing else 0.1
        move, fine, last_gap = _MOVE, False, math.inf
        for _ in range(_MOST_ROUNDS):
            before, (z, gap) = z, self._round(z, move, unit, fine)
            travelling = np.abs(z - before).max() > 0.9 * move
            if gap < -0.05 and not travelling and gap < last_gap + 0.02 < math.inf:
                pf = Target.of(None, max(self._target.beta + gap, -5)).pf
                raise ModelError(
                    f"the limit {self._target} cannot be met: the search got no lower than about {pf:.2g}, "
                    f"with {described(self._parameters, self.values(z))}"
                )
            last_gap = gap if gap < -0.05 else math.inf
            if fine and not travelling and gap >= -0.05:
                return z
            fine = not travelling and gap >= -0.05
            move = min(4 * unit, _MOVE) if fine else _MOVE
        raise ModelError(
            f"the search did not settle in {_MOST_ROUNDS} rounds; it ended with "
            f"{described(self._parameters, self.values(z))}. Give ranges, or start nearer the optimum"
        )

    def _round(self, z: Floats, move: float, unit: float, fine: bool) -> tuple[Floats, float]:
        """The best design within `move` of z, and by how much its index exceeds the target."""
        from scipy import optimize

        index = self._index_near(z, fine)
        base, scale = self.cost(z), unit * np.abs(self._cost_slopes(z)).sum() or 1.0

        @functools.cache
        def gap(*step: float) -> float:
            return float(np.clip(index(z + unit * np.array(step)) - self._target.beta, -10, 10))

        found = optimize.minimize(
            lambda step: (self.cost(z + unit * step) - base) / scale,
            np.zeros(len(z)),
            method="COBYQA",
            bounds=optimize.Bounds(np.maximum(self._low - z, -move) / unit, np.minimum(self._high - z, move) / unit),
            constraints=optimize.NonlinearConstraint(lambda step: gap(*step), 0, np.inf),
            options={
                "initial_tr_radius": 0.3 if fine else 1.0,
                "final_tr_radius": 0.02 if fine else 0.2,
                "feasibility_tol": 5e-4 if fine else 0.02,
                "maxfev": (20 if fine else 10) * (len(z) + 2),
            },
        )
        return z + unit * found.x, gap(*found.x)

    def _index_near(self, z: Floats, fine: bool) -> Callable[[Floats], float]:
        """The index of designs near z, always from the same random numbers."""
        runs, model = self._runs, self.model(z)
        if runs.approximates:
            return lambda z: runs.rough(self.model(z)).beta
        if not model.dimension:
            return functools.partial(self._history_index, runs.fresh_seed(), _HISTORY_COV / (1 + fine))
        options = dataclasses.replace(runs.limited(0.04, seed=runs.fresh_seed()), method="importance", interval=None)
        budget = Budget(options)
        sampler = importance.plan(model, options, budget)
        runs.evaluations += budget.pilot_evaluations
        count = np.clip(_TRIAL_WORK / model.margin_cost, _FEWEST_SAMPLES, _MOST_SAMPLES)
        count = int(_OPAQUE_SAMPLES if model.opaque else count) * (_FINER if fine else 1)
        if options.max_evaluations is not None:
            count = max(min(count, options.max_evaluations // (4 * (len(z) + 2))), 1)
        stream = Stream(options.seed, SHARDS, 0)
        u, weights = stream.normal(model.dimension, count), np.ones(count)
        if isinstance(sampler, importance.Importance):
            u = sampler.proposal.draw(stream, count)
            weights = sampler.proposal.weights(u)

        def index(z: Floats) -> float:
            runs.check_time()
            runs.evaluations += count
            return reliability_index(min(float(weights @ ~(self.model(z).margins(u) > 0)) / count, 1.0))

        return index

    def _history_index(self, seed: int, cov: float, z: Floats) -> float:
        self._runs.check_time()
        return self._runs.rough(self.model(z), self._target.pf, cov=cov, seed=seed).beta
