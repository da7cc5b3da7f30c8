"""Goodness of fit, judged against refits to samples drawn from the fitted law."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mcsim.data.problem import Parameters, Problem
from mcsim.errors import ModelError

_REFITS = {"mle": 199, "lmoments": 999}
_LARGEST_RESAMPLE = 400  # By this size the statistics' laws have settled, and errors fall as 1 / sqrt(n).


@dataclass(frozen=True)
class Goodness:
    """The Kolmogorov-Smirnov and Anderson-Darling statistics, with p-values that allow for the fitting."""

    ks: float
    ks_p_value: float
    anderson_darling: float
    anderson_darling_p_value: float


class Bootstrap:
    """Samples from the fitted law, each fitted again. The seed is fixed, so that a fit repeats exactly."""

    def __init__(self, problem: Problem, method: str, parameters: Parameters) -> None:
        self._problem, self._parameters = problem, parameters
        size = min(problem.size, _LARGEST_RESAMPLE)
        samples = problem.law(parameters).rvs((_REFITS[method], size), random_state=np.random.default_rng(0))
        refits = problem.estimate(method, samples)
        fitted = np.isfinite([refits[name] for name in problem.family.parameters]).all(axis=0)
        if method == "lmoments" and fitted.mean() < 0.9:
            raise ModelError(f"the fit of {problem.dist} does not converge: the law is far from these data")
        self._samples = samples[fitted]
        self.refits = {name: np.broadcast_to(values, fitted.shape)[fitted] for name, values in refits.items()}
        self.shrinkage = (size / problem.size) ** 0.5  # From the scatter of the refits to that of the fit.

    def goodness(self) -> Goodness:
        """The data's statistics, and the share of refits that do as badly."""
        sample, law = self._problem.sample, self._problem.law
        with np.errstate(all="ignore"):
            ks, ad = _statistics(sample.mapped(law(self._parameters).cdf), sample.ordered[1])
            levels = law({name: values[:, None] for name, values in self.refits.items()}).cdf(np.sort(self._samples))
            others = _statistics(levels, np.ones(levels.shape[-1]))
        ks_p = (1 + np.sum(others[0] * self.shrinkage >= ks)) / (1 + len(self._samples))
        ad_p = (1 + np.sum(others[1] >= ad)) / (1 + len(self._samples))
        return Goodness(float(ks), float(ks_p), float(ad), float(ad_p))


def _statistics(levels: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Kolmogorov-Smirnov's and Anderson-Darling's, from the law's cdf at sorted values along the last axis."""
    size = counts.sum()
    middles = (np.cumsum(counts) - counts / 2) / size
    ks = (np.abs(levels - middles) + counts / (2 * size)).max(axis=-1)
    levels = levels.clip(1e-12, 1 - 1e-12)  # A value on the law's bound would make the statistic infinite.
    return ks, -size - 2 * (np.log(levels) @ (counts * middles) + np.log1p(-levels) @ (counts * (1 - middles)))
