"""The runs of one design call: rough ones to search, precise ones to measure, and a fresh one to verify."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from mcsim.design.shared import on_shared_samples
from mcsim.errors import ModelError, fraction, number
from mcsim.estimators.weighted import NOT_THOROUGH
from mcsim.heartbeat import Stopped, heartbeat
from mcsim.models.base import Model
from mcsim.results.estimate import CUT_OFF, Estimate, finished
from mcsim.results.findings import Findings
from mcsim.runner.budget import Budget
from mcsim.runner.options import APPROXIMATIONS, DEFAULT_TARGET_COV, Options
from mcsim.simulation.outcome import unknown_estimate
from mcsim.simulation.simulate import simulate
from mcsim.statistics.intervals import normal_quantile, reliability_index

ROUGH_COV = 0.1
_LARGEST_INDEX = 30
# Nominal nanoseconds for a rough run: one that a pilot guides, and one that must wait for failures.
_GUIDED_WORK, _BLIND_WORK = 1e8, 3e9
_FEWEST_ROUGH_SAMPLES = 20_000
_ROUGH_SHARE = 0.04
_PERHAPS_UNSAFE = (
    "the search for failure regions was not complete, so this design may be less safe than its interval says; "
    "allow more evaluations or seconds"
)


@dataclass(frozen=True)
class Target:
    pf: float
    beta: float

    @classmethod
    def of(cls, pf: float | None, beta: float | None) -> Target:
        if (pf is None) == (beta is None):
            raise ModelError("give the target as either pf or beta")
        if beta is None:
            pf = fraction("pf", pf)
            beta = reliability_index(pf)
        elif pf is None:
            pf = float(special.ndtr(-(beta := number("beta", beta))))
        if not -5 <= beta <= _LARGEST_INDEX:
            raise ModelError(f"the target's index must lie between -5 and {_LARGEST_INDEX}, not {beta:g}")
        return cls(pf, beta)

    def __str__(self) -> str:
        return f"pf = {self.pf:.4g} (index {self.beta:.4g})"


def index_error(estimate: Estimate) -> float:
    """The standard error of the index: 0 for an approximation, and infinite if no sample failed, or all did."""
    if math.isnan(estimate.std_error):
        return 0.0
    if not math.isfinite(estimate.beta):
        return math.inf
    return _of_regions_found(estimate).std_error * math.sqrt(2 * math.pi) * math.exp(min(estimate.beta**2 / 2, 700))


class Runs:
    """The user's options, shared out: `max_seconds` and `max_evaluations` are for all the runs together."""

    def __init__(self, model: Model, given: Mapping[str, Any]) -> None:
        given = dict(given)
        self._progress = given.pop("progress", None)
        options = Options.over(model.run, given)
        self.approximates = options.method in APPROXIMATIONS
        if not (self.approximates or options.open_ended or options.samples or options.target_cov):
            options = dataclasses.replace(options, target_cov=DEFAULT_TARGET_COV)
        self.options = options
        self.evaluations = 0
        self._seeds_drawn = 0
        self._budget = Budget(options, self._progress)

    def searching(self) -> AbstractContextManager[None]:
        """All work goes inside this, so that the time limit and Ctrl-C hold between the runs too."""
        return self._budget.enforced("searching")

    def fresh_seed(self) -> int:
        """A seed that follows from the user's, and that no other run has."""
        self._seeds_drawn += 1
        sequence = np.random.SeedSequence(self.options.seed, spawn_key=(1 << 16, self._seeds_drawn))
        return int(sequence.generate_state(1, np.uint64)[0] >> np.uint64(11))

    def check_time(self) -> None:
        if self._budget.working_seconds > (self.options.max_seconds or math.inf):
            raise ModelError(f"the search did not finish in max_seconds = {self.options.max_seconds:g}")

    def limited(self, share: float, **changes: Any) -> Options:
        """The options of a run that may use `share` of what is left of the limits."""
        seconds, evaluations = self.options.max_seconds, self.options.max_evaluations
        if seconds is not None:
            # A slow first shard may overrun a share; later runs still get a little.
            changes["max_seconds"] = share * max(seconds - self._budget.working_seconds, seconds / 10)
        if evaluations is not None:
            changes["max_evaluations"] = int(share * (evaluations - self.evaluations))
            if changes["max_evaluations"] < 1:
                raise ModelError(f"max_evaluations = {evaluations:,} is too few: it is shared by all the runs")
        if changes.get("method", self.options.method) not in APPROXIMATIONS:
            changes.setdefault("sensitivities", False)
        return dataclasses.replace(self.options, **changes)

    def _simulate(self, model: Model, options: Options, progress: bool | None = False) -> Estimate:
        heartbeat("searching")
        result = simulate(model, **vars(options), progress=progress)
        self.evaluations += result.evaluations
        return result

    def design_point(self, model: Model) -> Estimate:
        unused = dict.fromkeys(Options.ignored_by("form"))
        return finished(self._simulate(model, self.limited(_ROUGH_SHARE, method="form", **unused)))

    def rough(self, model: Model, least_pf: float = 0.0, *, cov: float = ROUGH_COV, **changes: Any) -> Estimate:
        """A quick estimate, which may see no failure if pf is far below `least_pf`. By default all share one seed."""
        options = self.options
        if self.approximates:
            return finished(self._simulate(model, self.limited(_ROUGH_SHARE)))
        guided = (
            model.dimension is not None and options.method not in ("crude", "sobol", "lhs") and not options.interval
        )
        samples = 4 / cov**2 / max(least_pf, 1e-15)
        if guided or (options.max_seconds or options.max_evaluations or options.samples) is None:
            work = _GUIDED_WORK if guided else _BLIND_WORK
            samples = min(samples, max(work / max(model.cost, 1), _FEWEST_ROUGH_SAMPLES))
        if guided and model.dimension and options.method == "auto" and options.max_evaluations:
            changes["method"] = "importance"  # auto would spend evaluations freely where they are quick
        samples = math.ceil(min(samples, options.samples or math.inf))
        cov *= min(1, (1 - least_pf) / max(least_pf, 0.5))
        limits = self.limited(_ROUGH_SHARE, samples=samples, target_cov=cov, **changes)
        return _of_regions_found(finished(self._simulate(model, limits)))

    def curve(self, models: Sequence[Model], share: float, seed: int, **changes: Any) -> tuple[list[Estimate], bool]:
        """Precise estimates, and whether they share their samples; else they share the seed. Ctrl-C cuts them short."""
        options = self.limited(share, seed=seed, **changes)
        if options.max_evaluations is not None:
            options = dataclasses.replace(options, max_evaluations=max(options.max_evaluations // len(models), 1))
        estimates = on_shared_samples(models, options, self._progress)
        if estimates is not None:
            self.evaluations += sum(each.evaluations for each in estimates)
            return estimates, True
        estimates = []
        for i, model in enumerate(models):
            options = self.limited(share / (len(models) - share * i), seed=seed, **changes)
            if (estimate := self._unless_stopped(model, options)) is None:
                break
            estimates.append(estimate)
            if estimate.status in CUT_OFF:
                break
        if not estimates:
            raise Stopped
        if len(estimates) < len(models):
            last = estimates[-1].including(Findings(warnings=("the run was stopped, so the later points are missing",)))
            status = last.status if last.status in CUT_OFF else self._budget.stop_status
            estimates[-1] = dataclasses.replace(last, status=status)
        return estimates, False

    def _unless_stopped(self, model: Model, options: Options) -> Estimate | None:
        estimate = self._budget.attempt(lambda: self._simulate(model, options, self._progress))
        return None if estimate is None or math.isnan(estimate.pf) else estimate

    def precise(self, models: Sequence[Model], share: float = 0.5) -> list[Estimate]:
        """Estimates on common random numbers that the search has not seen."""
        estimates = [_of_regions_found(finished(each)) for each in self.curve(models, share, self.fresh_seed())[0]]
        if len(estimates) < len(models):
            raise Stopped
        return estimates

    def verify(self, model: Model, share: float = 1.0) -> Estimate:
        """An ordinary run on fresh random numbers, by sampling even if the search used an approximation.

        If it is stopped, it returns what it has, since the design that it checks must not be lost.
        """
        method = "auto" if self.approximates else self.options.method
        goal = {"target_cov": DEFAULT_TARGET_COV} if self.approximates and not self.options.open_ended else {}
        sensitivities = bool(self.options.sensitivities)
        options = self.limited(share, seed=self.fresh_seed(), method=method, sensitivities=sensitivities, **goal)
        return self._unless_stopped(model, options) or unknown_estimate(model, options, self._budget)

    def record(self, model: Model) -> dict[str, Any]:
        """The fields that all results have."""
        own = {"confidence": self.options.confidence, "seed": self.options.seed, "title": model.title}
        own["data_read"] = model.data_read
        return own | {"evaluations": self.evaluations, "seconds": self._budget.elapsed}


def _of_regions_found(estimate: Estimate) -> Estimate:
    """After an incomplete search, the upper limit is too wide to steer by. The lower one shows the sampling error."""
    pf, low = estimate.pf, estimate.ci[0]
    warnings = tuple(each.replace(NOT_THOROUGH, _PERHAPS_UNSAFE) for each in estimate.warnings)
    if warnings == estimate.warnings or not low:
        return estimate
    error = (pf - low) / normal_quantile(estimate.confidence)
    return dataclasses.replace(estimate, std_error=error, ci=(low, min(pf * pf / low, 1.0)), warnings=warnings)
