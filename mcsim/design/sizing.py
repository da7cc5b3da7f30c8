"""The value of one number at which a model meets a target."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from mcsim.design.crossing import Line, TargetSearch
from mcsim.design.parameters import Parameter, described, for_searching, parameter_of, varied
from mcsim.design.results import Result, distinct, style_for, verdict, verification_lines
from mcsim.design.runs import Runs, Target
from mcsim.models.base import Model
from mcsim.results.estimate import Estimate
from mcsim.terminal import aligned

#: Without a range, a search goes this factor either side of the model's own value.
REACH = 1e6


@dataclass(frozen=True, kw_only=True, repr=False)
class Solution(Result):
    """`value` meets the target, and `ci` is its simulation error. `safe_value` is the end of `ci` with the lower pf."""

    parameter: str
    value: float
    ci: tuple[float, float]
    safe_value: float
    target_pf: float
    target_beta: float
    #: Whether `verification`, a fresh run at `value`, agrees with the target within the errors of both.
    verified: bool
    verification: Estimate
    #: The model with `value` in place.
    model: Model = field(compare=False)

    def _sections(self) -> list[list[str]]:
        style = style_for(self.ci)
        rows = [
            (self.parameter, f"{self.value:{style}}   {self._interval(self.ci, style)}"),
            ("Target", str(Target(self.target_pf, self.target_beta))),
        ]
        claim = f"with {self.parameter} = {self.value:{style}}, pf agrees with the target"
        return [aligned(rows), verification_lines(self.verification, self.verified, claim)]


def solve(
    model: Model,
    vary: str,
    *,
    pf: float | None = None,
    beta: float | None = None,
    between: Sequence[float] | None = None,
    **options: Any,
) -> Solution:
    """The value of a constant, or of a parameter such as "R.mean", at which the model has the target `pf` or `beta`.

    The search stays `between` (low, high), or else starts from the model's own value and keeps its sign.
    `options` are those of `simulate`: `samples` and `target_cov` set the precision, and the limits are for all runs.
    """
    parameter, target = parameter_of(model, vary, between), Target.of(pf, beta)
    runs = Runs(model, options)
    with runs.searching():
        crossing = TargetSearch(line_of(for_searching(model), parameter), target, runs).precise()
        value, safe, unsafe = (parameter.value(t) for t in (crossing.t, crossing.safe, crossing.unsafe))
        designed = varied(model, [parameter], [value])
        fresh = runs.verify(designed)
    verified, warnings = verdict(fresh, target.beta, crossing.error, approximate=runs.approximates)
    return Solution(
        parameter=vary,
        value=value,
        ci=(min(safe, unsafe), max(safe, unsafe)),
        safe_value=safe,
        target_pf=target.pf,
        target_beta=target.beta,
        verified=verified,
        verification=fresh,
        model=designed,
        warnings=distinct(warnings + crossing.warnings),
        **runs.record(model),
    )


def line_of(model: Model, parameter: Parameter) -> Line:
    return Line(
        lambda t: varied(model, [parameter], [parameter.value(t)]),
        lambda t: described([parameter], [parameter.value(t)]),
        parameter.start,
        *parameter.limits(REACH),
        bounded=parameter.between is not None,
    )
