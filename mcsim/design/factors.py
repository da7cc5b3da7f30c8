"""Load and resistance factors: each variable's value at the design point, over its nominal value."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from mcsim.arrays import Floats
from mcsim.design.crossing import Crossing, TargetSearch
from mcsim.design.parameters import Parameter, for_searching, parameter_of, varied
from mcsim.design.results import Result, agrees, distinct, verdict
from mcsim.design.runs import Runs, Target
from mcsim.design.sizing import line_of
from mcsim.errors import ModelError, brief, fraction, located, number, unknown
from mcsim.expressions.graph import evaluate, inputs_of, symbol
from mcsim.models.base import Model
from mcsim.results.estimate import Estimate, finished
from mcsim.stream import PREPARATION, Stream
from mcsim.terminal import aligned
from mcsim.variables.correlation import as_correlations, restricted
from mcsim.variables.distribution import NORMAL_GRID, NORMAL_WEIGHTS

_WHOLE_MODEL = "all loads"
_NO_FACTORS = "so the model gives no factors; use solve for the size alone"
_NOMINAL_NUMBERS = 1 << 22
#: A second design point with this share of the first one's pf is too important to leave out of the factors.
_RIVAL = 0.25


@dataclass(frozen=True, kw_only=True)
class Combination:
    """`value` is the size that this combination needs, and `factors` = `design_point` / `nominal`, by variable."""

    value: float
    factors: Mapping[str, float]
    design_point: Mapping[str, float]
    nominal: Mapping[str, float]
    #: Positive for a load, negative for a resistance.
    alpha: Mapping[str, float]
    #: "form", or "simulation" if a fresh run refuted the size that FORM gave.
    sized_by: str
    #: Whether `verification`, a fresh run at `value`, agrees with the target.
    verified: bool
    verification: Estimate


@dataclass(frozen=True, kw_only=True, repr=False)
class LoadFactors(Result):
    """`governing` names the combination that needs the safest `value`. Each is held to the target on its own."""

    parameter: str
    value: float
    governing: str
    combinations: Mapping[str, Combination]
    target_pf: float
    target_beta: float
    verified: bool

    def _sections(self) -> list[list[str]]:
        names = list(dict.fromkeys(name for each in self.combinations.values() for name in each.factors))
        factors, checks = [("Factors", *names)], [("Combination", self.parameter, "Sized by", "Fresh run's index", "")]
        for label, each in self.combinations.items():
            found = [each.factors.get(name, math.nan) for name in names]
            factors.append((label, *("-" if math.isnan(factor) else f"{factor:.3f}" for factor in found)))
            index = "{:.3f} ({:.3f} to {:.3f})".format(each.verification.beta, *each.verification.beta_ci)
            verified = "verified" if each.verified else "NOT VERIFIED"
            checks.append((label, f"{each.value:.6g}", each.sized_by, index, verified))
        rows = [
            ("Target", f"{Target(self.target_pf, self.target_beta)}, for each combination on its own"),
            ("Governing", f"{self.governing}, with {self.parameter} = {self.value:.6g}"),
        ]
        return [aligned(factors), aligned(checks), aligned(rows)]


def load_factors(
    model: Model,
    vary: str,
    *,
    pf: float | None = None,
    beta: float | None = None,
    combinations: Sequence[str | Sequence[str]] | None = None,
    nominal: Mapping[str, float] | None = None,
    fractiles: Mapping[str, float] | None = None,
    between: Sequence[float] | None = None,
    **options: Any,
) -> LoadFactors:
    """Size `vary` for the target under each load combination, and give the factors of its design point.

    A combination such as "D+L" lists the loads that act together; loads that only other combinations name are zero.
    A factor is the design value over the nominal value: the mean, unless `nominal` gives a number or `fractiles`
    a probability level. FORM gives the size, and simulation takes over if a fresh run refutes it.
    """
    parameter, target = parameter_of(model, vary, between), Target.of(pf, beta)
    if model.dimension is None:
        raise ModelError(
            "a simulated history has no design point, so it gives no factors: model each load's extreme as a variable "
            "(with max_of), or use solve for the size alone"
        )
    if model.branches_to_fail > 1:
        raise ModelError(f"modes that must fail together have no single design point, {_NO_FACTORS}")
    runs, base = Runs(model, options), for_searching(model)
    nominals = _Nominals(model, nominal or {}, fractiles or {})
    cases = _combinations(model, combinations)
    results, warnings, safety = {}, [], {}
    for i, (label, absent) in enumerate(cases.items()):
        with located(f"combination {label}"), runs.searching():
            if vary.partition(".")[0] in absent:
                raise ModelError(f"{vary} belongs to a load that it leaves out")
            case = _without(base, absent)
            results[label], crossing, notes = _calibrated(case, parameter, target, runs, nominals, len(cases) - i)
        safety[label] = crossing.t * math.copysign(1, crossing.slope)
        warnings += [f"{label}: {note}" for note in notes]
    governing = max(safety, key=safety.__getitem__)
    return LoadFactors(
        parameter=vary,
        value=results[governing].value,
        governing=governing,
        combinations=results,
        target_pf=target.pf,
        target_beta=target.beta,
        verified=all(each.verified for each in results.values()),
        warnings=distinct([*warnings, *nominals.warnings, *model.data_findings.warnings]),
        **runs.record(model),
    )


def _combinations(model: Model, given: Any) -> dict[str, set[str]]:
    """For each combination, the loads that it leaves out."""
    if given is None:
        return {_WHOLE_MODEL: set()}
    if not isinstance(given, list | tuple) or not given or not all(isinstance(c, str | list | tuple) for c in given):
        raise ModelError(f"combinations must be a list such as ['D+L', 'D+W'], not {brief(given)}")
    listed = [[name.strip() for name in each.split("+")] if isinstance(each, str) else each for each in given]
    for names in listed:
        for name in names or [""]:
            if not isinstance(name, str) or name not in model.variables:
                raise ModelError(f"combinations: {unknown('load', name, model.variables)}")
    loads = {name for names in listed for name in names}
    return {"+".join(names): loads.difference(names) for names in listed}


def _without(model: Model, absent: set[str]) -> Model:
    correlations = [
        restricted(each, left)
        for each in as_correlations(model.correlations)
        if len(left := [name for name in each.between if name not in absent]) > 1
    ]
    return dataclasses.replace(
        model, variables={**model.variables, **dict.fromkeys(absent, 0.0)}, correlations=correlations
    )


def _calibrated(
    model: Model, parameter: Parameter, target: Target, runs: Runs, nominals: _Nominals, to_come: int
) -> tuple[Combination, Crossing, tuple[str, ...]]:
    line = line_of(model, parameter)
    crossing, sized_by = TargetSearch(line, target, runs, by_form=not runs.approximates).precise(), "form"
    fresh = runs.verify(line.model(crossing.t), 0.4 / to_come)
    finished(fresh)  # the factors are still to come
    if runs.approximates:
        sized_by = runs.options.method
    elif not agrees(fresh, target.beta, 0.0):
        crossing = TargetSearch(dataclasses.replace(line, start=crossing.t), target, runs).precise()
        fresh, sized_by = runs.verify(line.model(crossing.t), 0.8 / to_come), "simulation"
    verified, warnings = verdict(fresh, target.beta, crossing.error, approximate=runs.approximates)
    value = parameter.value(crossing.t)
    sized = varied(model, [parameter], [value])
    points = runs.design_point(sized).design_points
    if not points or not points[0]["converged"]:
        raise ModelError(f"the margin has a corner or a step where its design point would be, {_NO_FACTORS}")
    point = points[0]
    if len(points) > 1 and points[1]["pf"] > _RIVAL * point["pf"]:
        warnings += ("several ways to fail matter, and the factors are those of the likeliest alone",)
    nominal = {name: nominals.of(sized, name) for name in point["values"]}
    combination = Combination(
        value=value,
        factors={name: x / nominal[name] if nominal[name] else math.nan for name, x in point["values"].items()},
        design_point=point["values"],
        nominal=nominal,
        alpha=point["alpha"],
        sized_by=sized_by,
        verified=verified,
        verification=fresh,
    )
    return combination, crossing, warnings + crossing.warnings


class _Nominals:
    def __init__(self, model: Model, values: Mapping[str, float], fractiles: Mapping[str, float]) -> None:
        for kind, table in (("nominal", values), ("fractiles", fractiles)):
            if not isinstance(table, Mapping):
                raise ModelError(f"{kind} must map variables to numbers, not {brief(table)}")
            if strangers := [name for name in table if name not in model.joint.names]:
                raise ModelError(f"{kind}: {unknown('random variable', strangers[0], model.joint.names)}")
        if both := values.keys() & fractiles.keys():
            raise ModelError(f"give {min(both)} a nominal value or a fractile, not both")
        self._values = {name: number(f"the nominal value of {name}", x) for name, x in values.items()}
        self._levels = {name: fraction(f"the fractile of {name}", p) for name, p in fractiles.items()}
        self.warnings: list[str] = []

    def of(self, model: Model, name: str) -> float:
        if name in self._values:
            return self._values[name]
        joint = model.joint
        graph = joint.distributions[name].law(joint.scope).from_normal(symbol("(own)"))
        if inputs_of(graph) - {"(own)"}:  # its parameters are random
            u = Stream(0, PREPARATION).normal(joint.dimension, _NOMINAL_NUMBERS // joint.dimension)
            sample = joint.program([joint.scope[name]])(u)[0]
            return float(np.quantile(sample, self._levels[name]) if name in self._levels else sample.mean())
        if name not in self._levels:
            if (mean := _mean(evaluate(graph, {"(own)": NORMAL_GRID}))) is not None:
                return mean
            self.warnings.append(f"{name} has no mean, so its median is the nominal value; give it a fractile")
        return float(evaluate(graph, {"(own)": special.ndtri(self._levels.get(name, 0.5))}))


def _mean(values: Floats) -> float | None:
    """From values on NORMAL_GRID, or None if the tails decide it. It leaves out a chance of 1e-9 at each end.

    A predictive lognormal has no mean in theory, yet a plain one in practice unless the tests are very few.
    """
    mean, inner = (np.average(values[near], weights=NORMAL_WEIGHTS[near]) for near in np.abs(NORMAL_GRID) <= [[6], [5]])
    spread = np.ptp(values[np.abs(NORMAL_GRID) <= 1])
    if not abs(mean - inner) <= 0.01 * (spread or abs(mean)):
        return None
    return 0.0 if abs(mean) < 1e-6 * spread else float(mean)
