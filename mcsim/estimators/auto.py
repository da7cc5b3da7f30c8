"""Chooses the method from a pilot. The pilot's samples are set aside, so the choice cannot bias the estimate."""

from __future__ import annotations

import math
import pkgutil

from mcsim.errors import ModelError
from mcsim.estimators.cross_entropy import fit_proposal
from mcsim.estimators.crude import Crude
from mcsim.estimators.exploration import explore
from mcsim.estimators.importance import COMMON_PF, NOTHING_FOUND, OUT_OF_RANGE, SMALLEST_PF, importance_sampler
from mcsim.estimators.pilot import Pilot
from mcsim.estimators.subset import subset_sampler
from mcsim.heartbeat import heartbeat
from mcsim.models.base import Model
from mcsim.results.findings import Findings
from mcsim.runner.budget import Budget
from mcsim.runner.options import DEFAULT_TARGET_COV, Options
from mcsim.runner.sampler import Sampler
from mcsim.stream import PILOT, Stream

# Nominal nanoseconds of crude sampling that are not worth a search, and not worth leaving whole histories for.
_QUICK_WORK, _QUICK_HISTORY_WORK = 2e7, 3e9
_LONGEST_LOT = 5e8  # nominal nanoseconds between looks at the clock
_PILOT_FAILURES = 12
_ALWAYS_CRUDE_PF = 0.03
_OPAQUE_PILOT, _LEAST_PILOT = 128, 1024
# Crude sampling assumes nothing, so another method must be this many times quicker.
_WORTHWHILE_GAIN = 3.0
#: By name, so that a run imports only the kernels of its own kind of model.
_PLANNERS_BY_FAMILY = {
    "frame": "mcsim.estimators.large_frames:plan",
    "first passage": "mcsim.estimators.first_passage.sampler:plan",
    "fatigue history": "mcsim.estimators.severe_lives:plan",
}


def plan(model: Model, options: Options, budget: Budget) -> Sampler:
    sampler, why = _choose(model, options, budget)
    note = f"Method: {sampler.method}, because {why}."
    sampler.planning = Findings(details={"reason": why}, notes=(note,)) + sampler.planning
    return sampler


def own_sampler(model: Model, options: Options, budget: Budget) -> Sampler | None:
    """The estimator for small probabilities that the model's structure allows, if any."""
    planner = _PLANNERS_BY_FAMILY.get(model.family)
    return None if planner is None else pkgutil.resolve_name(planner)(model, options, budget)


def plan_conditional(model: Model, options: Options, budget: Budget) -> Sampler:
    sampler = own_sampler(model, options, budget)
    if sampler is None:
        raise ModelError(
            "the method 'conditional' needs a load history that allows it, and this model has none; use auto"
        )
    return sampler


def _choose(model: Model, options: Options, budget: Budget) -> tuple[Sampler, str]:
    crude = Crude(model, options)
    if options.interval is not None:
        return crude, f"the interval {options.interval!r} is for crude sampling"
    if model.dimension == 0:
        return crude, "nothing is random"
    failures_needed = (options.target_cov or DEFAULT_TARGET_COV) ** -2
    quick = (_QUICK_HISTORY_WORK if model.dimension is None else _QUICK_WORK) / model.cost
    # A given number of samples is spent whatever the method, so crude sampling serves if it reaches the precision.
    given = options.samples if options.samples and options.target_cov is None else 0
    allowed = min(options.samples or math.inf, budget.max_evaluations)
    enough_pf = min(failures_needed / min(max(1 if model.opaque else quick, given), allowed), _ALWAYS_CRUDE_PF)
    size = _OPAQUE_PILOT if model.opaque else min(3 * _PILOT_FAILURES / enough_pf, max(quick / 8, _LEAST_PILOT / 4))
    failures, samples = _crude_pilot(crude, budget, size)
    seen = f"{failures:,} of {samples:,} pilot samples failed"
    if failures >= min(_PILOT_FAILURES, samples / 16) and failures > enough_pf * samples:
        return crude, f"{seen}, so failure is common enough for it"
    if (own := own_sampler(model, options, budget)) is not None:
        return own, f"only {seen}, and this model has a sampler of its own for rare failures"
    if model.dimension is None:
        return crude, "no other method applies to these histories"
    return _after_exploring(crude, Pilot(model, options, budget), failures_needed / allowed, bool(given))


def _crude_pilot(crude: Crude, budget: Budget, size: float) -> tuple[int, int]:
    """(failures, samples), stopping early once failure is plainly common."""
    heartbeat("drawing pilot samples")
    stream = Stream(crude.options.seed, PILOT, 0)
    size = min(size, budget.max_evaluations / 10, max((crude.options.samples or math.inf) / 4, _LEAST_PILOT))
    failures = samples = 0
    lot = 8 if crude.model.opaque else max(int(min(size / 8, _LONGEST_LOT / crude.model.cost)), 1)
    while samples + lot <= size and failures < 8 * _PILOT_FAILURES and not budget.interrupted:
        failures += crude.model.sample(stream, lot)["failures"]
        samples += lot
        if budget.used_seconds > budget.max_seconds / 10:
            break
    budget.pilot_evaluations += samples
    return failures, samples


def _after_exploring(crude: Crude, pilot: Pilot, least_pf: float, spends_all: bool) -> tuple[Sampler, str]:
    """Crude sampling reaches the precision within the limits only above `least_pf`."""
    model, options = crude.model, crude.options
    found = explore(pilot)
    if not found.found_failure:
        return crude, NOTHING_FOUND
    fit = fit_proposal(pilot, found)
    importance = importance_sampler(pilot, options, found, fit)
    # Subset simulation is no help where it has missed a good part of pf.
    descent = found.descent if found.descent is not None and found.descent.pf > fit.least_pf / 2 else None
    pf = descent.pf if descent and not fit.reliable else fit.pf
    near = f"pf is near {pf:.1g}"
    # Work for a unit of squared precision.
    best: Sampler = importance
    work = fit.relative_variance * importance.cost
    why = f"{near}, and a mixture over the failure regions has steady weights"
    if not fit.reliable:
        why = f"{near}, and no other method reached the failure region"
        if descent and fit.thorough and not fit.has_hidden:
            best = subset_sampler(pilot, options, descent, fit.thorough, fit.least_pf)
            why = f"{near}, and no mixture had steady weights"
            work = 30 * (len(descent.levels) + 1) * best.cost
    if pf < SMALLEST_PF:
        return crude, OUT_OF_RANGE
    as_quick = math.isfinite(work) and model.cost / pf < _WORTHWHILE_GAIN * work
    if pf >= COMMON_PF or (pf >= least_pf and (spends_all or as_quick)):
        return crude, f"{near}, where no other method would gain much"
    return best, why
