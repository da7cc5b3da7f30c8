"""Crude Monte Carlo: pf is the fraction of independent samples that fail."""

from __future__ import annotations

import math

import numpy as np

from mcsim.arrays import Floats
from mcsim.models.base import Model
from mcsim.results.findings import Findings
from mcsim.runner.budget import Budget
from mcsim.runner.options import Options
from mcsim.runner.sampler import Sampler
from mcsim.statistics.intervals import binomial_limits
from mcsim.statistics.tally import Proportion, Tally, counted
from mcsim.stream import Stream

_LIND_LEAST_FAILURES = 10


class Crude(Sampler):
    method = "crude"

    def run(self, stream: Stream, count: int) -> Tally:
        tally = self.model.sample(stream, count, self.options.wants_sensitivities)
        return tally | {"samples": count, "evaluations": count, "pf": counted(tally["failures"])}

    def rate(self, tally: Tally, sums: Floats) -> Proportion:
        n, options = tally["samples"], self.options
        p = sums[0] / n
        limits = binomial_limits(sums[0], n, options.confidence, options.interval or "clopper-pearson")
        return Proportion(p, np.sqrt(p * (1 - p) / n), *limits)

    def cov(self, tally: Tally) -> float:
        # One more survivor than was seen, so that a short run of failures does not pass for pf = 1.
        k, n = tally["failures"], tally["samples"]
        return math.sqrt((n - k + 1) / n / k) if k >= _LIND_LEAST_FAILURES else math.inf

    def findings(self, tally: Tally) -> Findings:
        if self.options.interval == "lind" and tally["failures"] < _LIND_LEAST_FAILURES:
            return Findings(warnings=(f"Lind's interval is too narrow with under {_LIND_LEAST_FAILURES} failures",))
        return Findings()


def plan(model: Model, options: Options, budget: Budget) -> Sampler:
    return Crude(model, options)
