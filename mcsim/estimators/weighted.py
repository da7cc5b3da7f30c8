"""Bases for estimators whose samples are weighted or dependent, where no binomial formula holds."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from mcsim.arrays import Flags, Floats
from mcsim.errors import ModelError
from mcsim.results.findings import Findings
from mcsim.runner.sampler import Sampler
from mcsim.statistics.intervals import normal_quantile
from mcsim.statistics.tally import FAILED_POINTS, Proportion, Tally, kept_points, merge, weighted_sums
from mcsim.stream import Stream

#: With fewer effective failures, or fewer replicates, than these the variance itself is poorly known.
LEAST_EFFECTIVE, LEAST_REPLICATES = 50, 20
_LARGEST_SAFE_SHARE = 0.1
_POINTS_A_REPLICATE = 64
#: An undefined margin is an error unless it is this much less likely than failure.
NEGLIGIBLE = 1e-3
NOT_THOROUGH = (
    "the search for failure regions was not complete, so pf may be far too low. "
    "The upper limit is what the samples support without that search"
)


def mean_of_sums(sums: Floats, count: float, confidence: float, none_seen: float, least_error: float = 0) -> Proportion:
    """The mean of `count` independent terms >= 0, from [their sum, the sum of their squares].

    The limits are those of a gamma law with the estimate's mean and variance, the upper with one more
    effective term (Fay and Feuer 1997), at Student's quantile. For many terms they are the normal ones.
    """
    mean = sums[0] / count
    error = np.sqrt(np.maximum(sums[1] / count - mean**2, 0) / max(count - 1, 1) + least_error**2)
    if count < 2:
        return Proportion(np.minimum(mean, 1), mean, 0 * mean, 1 + 0 * mean)
    tail = special.ndtr(special.stdtrit(count - 1, (1 - confidence) / 2))
    with np.errstate(all="ignore"):
        shape = np.minimum((mean / error) ** 2, 1e24)
        low = mean * special.gammaincinv(shape, tail) / shape
        high = mean * special.gammainccinv(shape + 1, tail) / shape
    low, high = np.where(mean > 0, low, 0), np.where(mean > 0, high, none_seen)
    return Proportion(np.minimum(mean, 1), error * (mean > 0), np.minimum(low, 1), np.minimum(high, 1))


def by_bound(rate: Proportion, count: float, confidence: float, bound: float) -> Proportion:
    """`rate` with an upper limit that assumes only that its `count` terms lie in [0, `bound`], and an error to match.

    At worst each term is 0 or `bound`, and their sum over `bound` is a Poisson count.
    """
    limit = bound * special.gammainccinv(rate.value * count / bound + 1, (1 - confidence) / 2) / count
    high = np.clip(limit, rate.high, 1)
    error = np.maximum(rate.std_error, (high - rate.value) / normal_quantile(confidence))
    return rate._replace(std_error=error * (rate.value > 0), high=high)


@dataclass
class WeightedSampler(Sampler):
    """Independent samples with weights, whose mean weight over failures is pf.

    A tally may hold "max:weight", the largest weight of a failure, for the warning about degenerate weights.
    """

    #: The run does not stop on its cov before this many samples.
    least_samples: int = field(default=0, kw_only=True)
    #: No weight exceeds this; it gives the upper limit for an event that was never seen.
    weight_bound: float = field(default=math.inf, kw_only=True)
    #: A rough pf from the pilot, to judge whether undefined margins matter.
    rough_pf: float = field(default=0.0, kw_only=True)
    #: Whether the pilot looked everywhere it meant to. If not, the result warns, and its upper limit and standard
    #: error rest on `weight_bound` alone.
    thorough: bool = field(default=True, kw_only=True)
    #: Why it did not, if more can be said than that.
    doubt: str = field(default="", kw_only=True)
    #: The pilot proved pf to be at least this by other means. A run that stays below has missed a region.
    least_pf: float = field(default=0.0, kw_only=True)

    def tally_points(self, u: Floats, weights: Floats, count: int, keep: int | None = None) -> Tally:
        """The tally of weighted points that stand for `count` samples."""
        try:
            failed, tally = self.model.assess(u, weights)
        except ModelError:
            # These methods look far out. A margin that is undefined only there counts as failed, and is reported.
            undefined = np.isnan(self.model.margins(u))
            if not undefined.any() or weights[undefined].sum() / count > NEGLIGIBLE * self.rough_pf:
                raise
            failed = undefined.copy()
            failed[~undefined], tally = self.model.assess(u[:, ~undefined], weights[~undefined])
            tally["undefined"] = weighted_sums(undefined, weights)
        return tally | self.tally_failed(u, failed, weights, keep)

    def tally_failed(self, u: Floats, failed: Flags, weights: Floats, keep: int | None = None) -> Tally:
        """The entries that `rate`, `findings` and the sensitivities read."""
        tally: Tally = {
            "pf": weighted_sums(failed, weights),
            "failures": int(np.count_nonzero(failed)),
            "max:weight": float(weights.max(initial=0, where=failed)),
        }
        if self.options.wants_sensitivities:
            tally[FAILED_POINTS] = kept_points(self.model.shown_rows(u), failed, weights, keep)
        return tally

    def terms(self, tally: Tally) -> int:
        """How many independent terms the sums hold."""
        return int(tally["samples"])

    def least_error(self, terms: int) -> float:
        """A floor on the standard error, for methods whose replicates can all agree by chance."""
        return 0.0

    def _by_variance(self, tally: Tally, sums: Floats) -> Proportion:
        """The interval that holds if the run has met its largest weights."""
        terms, confidence = self.terms(tally), self.options.confidence
        none_seen = -math.log((1 - confidence) / 2) / terms * self.weight_bound
        return mean_of_sums(sums, terms, confidence, none_seen, self.least_error(terms))

    def is_complete(self, tally: Tally) -> bool:
        """Whether nothing says that the run lacks a failure region."""
        if not self.thorough or not self.least_pf or not self.trusted(tally):
            return self.thorough
        pf = self._by_variance(tally, tally["pf"])
        return bool(pf.value + 3 * pf.std_error >= self.least_pf)

    def rate(self, tally: Tally, sums: Floats) -> Proportion:
        rate, is_complete = self._by_variance(tally, sums), self.is_complete(tally)
        if is_complete and self.trusted(tally):
            return rate
        wide = by_bound(rate, self.terms(tally), self.options.confidence, self.weight_bound)
        return rate._replace(high=wide.high) if is_complete else wide

    def effective_size(self, tally: Tally) -> float:
        """Kish's (sum of w)^2 / (sum of w^2) over the failures."""
        total, squares = tally["pf"]
        return float(total * total / squares) if squares else 0.0

    def trusted(self, tally: Tally) -> bool:
        return self.effective_size(tally) >= LEAST_EFFECTIVE

    def cov(self, tally: Tally) -> float:
        """That of the regions that were found: more samples would not make up for a search that was not thorough."""
        if tally["samples"] < self.least_samples or not self.trusted(tally):
            return math.inf
        pf = self._by_variance(tally, tally["pf"])
        return float(pf.std_error / pf.value)

    def findings(self, tally: Tally) -> Findings:
        size, total = self.effective_size(tally), tally["pf"][0]
        share = tally.get("max:weight", 0) / total if total else 0
        notes, warnings = [f"Effective sample size: {size:,.0f}."], []
        if not self.thorough:
            warnings.append(f"{self.doubt}: {NOT_THOROUGH}" if self.doubt else NOT_THOROUGH)
        elif not self.is_complete(tally):
            warnings.append(
                f"this method has missed a failure region: a search showed pf to be at least {self.least_pf:.2g}. "
                "Use the method 'importance'"
            )
        if total and (not self.trusted(tally) or share > _LARGEST_SAFE_SHARE):
            largest = f", and one carries {share:.0%} of pf" if share else ""
            warnings.append(
                f"the weights are degenerate or too few: the effective sample size is {size:.1f}{largest}. "
                "Go by the interval, or run longer"
            )
        if "undefined" in tally:
            chance = float(self.rate(tally, tally["undefined"]).value)
            notes.append(f"The margin is NaN far out, with probability {chance:.1g}; that counts as failure.")
        return Findings(details={"effective_sample_size": size}, notes=tuple(notes), warnings=tuple(warnings))


@dataclass
class ReplicatedSampler(WeightedSampler):
    """Samples that depend on each other within a replicate of `granule` samples. Replicates are independent."""

    @abstractmethod
    def replicate(self, stream: Stream) -> tuple[Floats, Floats, int]:
        """Points, weights whose sum over failures is an unbiased estimate of pf, and evaluations spent finding them."""

    def run(self, stream: Stream, count: int) -> Tally:
        tally: Tally = {}
        for _ in range(count // self.granule):
            u, weights, evaluations = self.replicate(stream)
            part: Tally = {"pf": np.zeros(2), "failures": 0}
            if weights.size:
                part = self.tally_points(u, weights, 1, _POINTS_A_REPLICATE)
            for name, value in part.items():
                if isinstance(value, np.ndarray) and name != FAILED_POINTS:
                    value[1] = value[0] ** 2  # the whole replicate is one term
            part |= {"max:weight": part["pf"][0], "samples": self.granule, "evaluations": evaluations + weights.size}
            tally = merge(tally, part)
        return tally

    def terms(self, tally: Tally) -> int:
        return int(tally["samples"]) // self.granule

    def trusted(self, tally: Tally) -> bool:
        return self.effective_size(tally) >= LEAST_REPLICATES - 1e-6

    def findings(self, tally: Tally) -> Findings:
        count = self.terms(tally)
        note = f"The interval comes from {count:,} independent replicates, which the effective size counts too."
        return super().findings(tally) + Findings(details={"replicates": count}, notes=(note,))


def replicate_size(sampler_limit: float, preferred: int) -> int:
    """The largest power of two up to `preferred` that leaves room for enough replicates under a limit on samples."""
    return 1 << int(math.log2(max(min(preferred, sampler_limit / (1.5 * LEAST_REPLICATES)), 1)))
