"""The target reliability at which construction cost plus the expected, discounted cost of failure is least."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mcsim.arrays import Floats
from mcsim.design.costs import Cost
from mcsim.design.crossing import WINDOW, Line, TargetSearch
from mcsim.design.parameters import for_searching, parameter_of, varied
from mcsim.design.results import Result, distinct, style_for, verdict, verification_lines
from mcsim.design.runs import Runs, Target, index_error
from mcsim.design.sizing import line_of
from mcsim.errors import ModelError, located, number, positive, whole
from mcsim.expressions.quantity import Quantity
from mcsim.models.base import Model
from mcsim.results.estimate import Estimate
from mcsim.statistics.intervals import normal_quantile
from mcsim.terminal import aligned

_FIRST_STEP = 0.1
_MOST_PROBES, _MOST_WINDOWS = 60, 8
#: The index changes by this much from the middle of the precise window to an end.
_HALF_RISE = 0.25
#: A design that is likelier to fail than to stand is no optimum, however cheap.
_MOST_PF = 0.5
_TOO_CHEAP = "failure costs so little that the total falls until the structure is as likely to fail as to stand"


@dataclass(frozen=True, kw_only=True, repr=False)
class OptimalTarget(Result):
    """`pf` and `beta` are the best target for the model as given, and `value` the size that meets it."""

    pf: float
    pf_ci: tuple[float, float]
    beta: float
    beta_ci: tuple[float, float]
    parameter: str
    value: float
    ci: tuple[float, float]
    #: That of all `members` together, over the model's own period.
    system_pf: float
    cost: float
    expected_failure_cost: float
    total_cost: float
    #: Whether `verification`, a fresh run at `value`, agrees with `pf`.
    verified: bool
    verification: Estimate
    #: The model with `value` in place.
    model: Model = field(compare=False)

    def _sections(self) -> list[list[str]]:
        style = style_for(self.ci)
        parts = f"{self.cost:.6g} to build + {self.expected_failure_cost:.4g} expected from failure"
        rows = [
            ("Best target pf", f"{self.pf:.3e}", self._interval(self.pf_ci, ".3e")),
            ("Best index", f"{self.beta:.4f}", self._interval(self.beta_ci, ".4f")),
            (self.parameter, f"{self.value:{style}}", self._interval(self.ci, style)),
            *([("System pf", f"{self.system_pf:.3e}", "")] if not math.isclose(self.system_pf, self.pf) else []),
            ("Total cost", f"{self.total_cost:.6g}", parts),
        ]
        claim = f"with {self.parameter} = {self.value:{style}}, pf agrees with this target"
        return [aligned(rows), verification_lines(self.verification, self.verified, claim)]


@dataclass(frozen=True)
class _Exposure:
    """From the model's pf to the present value of a failure cost of one."""

    members: int
    fail_count: int
    #: The continuous rate of discount, and the life, both with the model's period as the unit of time.
    rate: float
    life: float

    @classmethod
    def of(cls, members: int, fail_count: int, discount_rate: float, life: Any, period: Any) -> _Exposure:
        if whole("fail_count", fail_count) > whole("members", members):
            raise ModelError(f"fail_count is {fail_count}, more than the number of members ({members})")
        if not 0 <= number("discount_rate", discount_rate) < 1:
            raise ModelError(f"discount_rate must be a fraction a year, such as 0.03, not {discount_rate:g}")
        if life is None:
            if discount_rate or period is not None:
                raise ModelError("life is missing: discount_rate and period need the years in service")
            return cls(int(members), int(fail_count), 0.0, 1.0)
        if not number("life", life, allow_infinite=True) > 0:
            raise ModelError(f"life must be positive, not {life:g}")
        if math.isinf(life) and not (discount_rate and period):
            raise ModelError("an endless life needs a discount_rate, and the period that the model's pf is for")
        period = positive("period", life if period is None else period)
        return cls(int(members), int(fail_count), math.log1p(discount_rate) * period, life / period)

    def system_pf(self, pf: float) -> float:
        return float(special.betainc(self.fail_count, self.members - self.fail_count + 1, pf))

    def __call__(self, pf: float) -> float:
        """The integral over the life of hazard exp(-(hazard + rate) t), for a constant hazard."""
        hazard = -math.log1p(-min(self.system_pf(pf), 1 - 1e-16))
        return hazard and hazard / (hazard + self.rate) * -math.expm1(-(hazard + self.rate) * self.life)


def optimal_target(
    model: Model,
    vary: str,
    cost: Quantity,
    failure_cost: Quantity,
    *,
    discount_rate: float = 0.0,
    life: float | None = None,
    period: float | None = None,
    members: int = 1,
    fail_count: int = 1,
    between: Sequence[float] | None = None,
    **options: Any,
) -> OptimalTarget:
    """The pf, and the value of `vary`, that minimise `cost` + the expected present value of `failure_cost`.

    Both costs are as in `minimise_cost`. Without `life` the total is cost + failure_cost * pf. With it, the model's
    pf is for `period` years (by default the life), failure comes at a constant hazard h = -ln(1 - pf) / period, and
    pf gives way to h (1 - exp(-(h + d) life)) / (h + d), with d = ln(1 + discount_rate).
    With `members`, the model is one of that many independent members, of which `fail_count` must fail.
    """
    parameter = parameter_of(model, vary, between)
    exposure = _Exposure.of(members, fail_count, discount_rate, life, period)
    building = Cost("cost", cost, model, [parameter])
    losing = Cost("failure_cost", failure_cost, model, [parameter])
    if building.ignored:
        raise ModelError(f"cost does not depend on {vary}, so no target is best")
    positive("failure_cost", losing([parameter.value(parameter.start)]))
    runs = Runs(model, options)

    def total(t: float, beta: float) -> float:
        x = [parameter.value(t)]
        return building(x) + losing(x) * exposure(float(special.ndtr(-beta)))

    line = line_of(for_searching(model), parameter)
    with runs.searching():
        best = _measured(line, total, runs, *_located(line, total, runs))
        value, pf = parameter.value(best.t), float(special.ndtr(-best.beta))
        designed = varied(model, [parameter], [value])
        fresh = runs.verify(designed)
    verified, warnings = verdict(fresh, best.beta, best.error, approximate=runs.approximates)
    z = math.nan if runs.approximates else normal_quantile(runs.options.confidence)
    ends = [parameter.value(best.t + side * z * best.t_error) for side in (-1, 1)]
    beta_ci = best.beta - z * best.beta_error, best.beta + z * best.beta_error
    return OptimalTarget(
        pf=pf,
        pf_ci=(float(special.ndtr(-beta_ci[1])), float(special.ndtr(-beta_ci[0]))),
        beta=best.beta,
        beta_ci=beta_ci,
        parameter=vary,
        value=value,
        ci=(min(ends), max(ends)),
        system_pf=exposure.system_pf(pf),
        cost=building([value]),
        expected_failure_cost=losing([value]) * exposure(pf),
        total_cost=total(best.t, best.beta),
        verified=verified,
        verification=fresh,
        model=designed,
        warnings=distinct(warnings + best.warnings),
        **runs.record(model),
    )


_Total = Callable[[float, float], float]


class _Optimum(NamedTuple):
    t: float
    beta: float
    t_error: float
    beta_error: float
    #: The standard error of the index at a given t.
    error: float
    warnings: tuple[str, ...]


def _located(line: Line, total: _Total, runs: Runs) -> tuple[float, float]:
    """A rough position of the optimum and the index's slope there: walk downhill, then halve the steps."""
    betas: dict[float, float] = {}

    def probe(t: float) -> None:
        model = line.model(t)
        with located(f"with {line.label(t)}"):
            betas[t] = runs.rough(model).beta

    probe(line.start)
    if betas[line.start] < 0.5:
        probe(TargetSearch(line, Target.of(_MOST_PF / 3, None), runs).rough().t)
    for _ in range(_MOST_PROBES):
        ts = sorted(betas)
        i = int(np.argmin([total(t, betas[t]) if betas[t] > 0 else math.inf for t in ts]))
        best, neighbours = ts[i], ts[max(i - 1, 0) : i] + ts[i + 1 : i + 2]
        step = 2 * abs(neighbours[0] - best) if neighbours else _FIRST_STEP
        if best == ts[-1] and best < line.high:
            probe(min(best + step, line.high))
        elif best == ts[0] and best > line.low:
            probe(max(best - step, line.low))
        else:
            rises = [0.0 if betas[t] == betas[best] else abs(betas[t] - betas[best]) for t in neighbours]
            far = max(zip(rises, neighbours, strict=True), key=lambda pair: (pair[0], abs(pair[1] - best)))[1]
            if max(rises) <= 3 * _HALF_RISE and math.isfinite(betas[best]):
                if min(betas[t] for t in neighbours) <= 0:
                    raise ModelError(f"no target is best: {_TOO_CHEAP}")
                return best, max(max(rises), 1e-3) / abs(far - best)
            if abs(far - best) < 1e-4 or not max(rises):
                break
            probe((best + far) / 2)
    if best in (line.low, line.high):
        raise _at_end(line, best)
    raise ModelError(
        f"no target is best: the total is least near {line.label(best)}, where pf jumps or is too rare for these runs"
    )


def _at_end(line: Line, t: float) -> ModelError:
    return ModelError(f"no target is best: the total cost still falls at the end of the range, {line.label(t)}")


def _measured(line: Line, total: _Total, runs: Runs, t: float, slope: float) -> _Optimum:
    """The optimum on a parabola through three precise indices, which must have it near its middle."""
    half = min(_HALF_RISE / slope, 0.5) / (5 if runs.approximates else 1)
    for _ in range(_MOST_WINDOWS * (2 if runs.approximates else 1)):
        window = line.window(t, half)
        half = window[2] - window[1]
        estimates = runs.precise([line.model(each) for each in window])
        betas, errors = np.array([(each.beta, index_error(each)) for each in estimates]).T
        if not np.isfinite(betas).all():
            half /= 2
            continue
        t, beta = found = _least(line, window, betas, total)
        if beta < 0.05:
            raise ModelError(f"no target is best: {_TOO_CHEAP}")
        if min(t - line.low, line.high - t) < 1e-3 * half:
            raise _at_end(line, t)
        if abs(betas[0] - 2 * betas[1] + betas[2]) > 0.05 * abs(betas[2] - betas[0]) + 6 * errors.max():
            half /= 2
        elif abs(t - window[1]) <= 0.6 * half or np.array_equal(line.window(t, half), window):
            # Adding the effects of the three errors allows for any correlation between them.
            spread = np.abs([_least(line, window, betas + shift, total) - found for shift in np.diag(errors)]).sum(0)
            warnings = tuple(note for each in estimates for note in each.warnings)
            return _Optimum(float(t), float(beta), float(spread[0]), float(spread[1]), float(errors.max()), warnings)
    raise ModelError(f"the search for the best target did not settle near {line.label(t)}; allow more samples or time")


def _least(line: Line, window: Floats, betas: Floats, total: _Total) -> Floats:
    """(t, index) of the least total, up to twice the window's width from its middle."""
    from scipy import optimize

    index = np.polynomial.Polynomial.fit(WINDOW, betas, 2)
    middle, half = window[1], window[2] - window[1]
    bounds = max((line.low - middle) / half, -4), min((line.high - middle) / half, 4)
    s = optimize.minimize_scalar(
        lambda s: total(middle + half * s, index(s)), bounds=bounds, method="bounded", options={"xatol": 1e-5}
    ).x
    return np.array([middle + half * s, index(s)])
