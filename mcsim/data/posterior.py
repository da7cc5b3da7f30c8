"""What data leave unknown about a law's parameters."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from mcsim.data.counted import Counted
from mcsim.data.likelihood import evaluate
from mcsim.data.problem import Parameters, Problem
from mcsim.errors import ModelError, brief, number, positive, unknown

_DRAWS = 4096
_PRIOR_KEYS = ("mean", "std", "cov", "n", "mean_std", "dof")
_NEARLY_NORMAL = 5000  # With this many values a likelihood is taken to be its normal approximation.


class Posterior(ABC):
    """The parameters of the law `dist`, as a function of `dimension` independent standard normal numbers."""

    dist: str
    dimension: int

    @abstractmethod
    def at(self, z: np.ndarray) -> Parameters:
        """The parameters at z."""

    def draws(self) -> tuple[Parameters, np.ndarray]:
        """Parameters that cover the posterior far into its tails, as arrays, and their weights."""
        z = special.ndtri(_even_points(self.dimension))
        return self.at(1.7 * z.T), special.softmax(-0.5 * (1.7**2 - 1) * np.sum(z * z, axis=1))


def _even_points(dimension: int) -> np.ndarray:
    from scipy.stats import qmc

    return qmc.Sobol(dimension, seed=0).random(_DRAWS).clip(1e-9, 1 - 1e-9)


@dataclass(frozen=True)
class NormalPosterior(Posterior):
    """The conjugate law of a normal mean and std; for a lognormal, of those of the logarithm.

    dof std^2 / sigma^2 is chi-square with `dof` degrees of freedom (infinite if sigma is known), and
    mu is normal about `mean` with the variance sigma^2 / `weight`.
    """

    dist: str
    mean: float
    weight: float
    std: float
    dof: float

    @property
    def dimension(self) -> int:  # type: ignore[override]
        return 1 if math.isinf(self.dof) else 2

    def named(self, mu: Any, sigma: Any) -> Parameters:
        return {"mean": mu, "std": sigma} if self.dist == "normal" else {"mu": mu, "sigma": sigma}

    def at(self, z: np.ndarray) -> Parameters:
        sigma = self.std + 0 * z[0]
        if self.dimension == 2:
            sigma = self.std * np.sqrt(self.dof / 2 / special.gammaincinv(self.dof / 2, special.ndtr(-z[1])))
        return self.named(self.mean + sigma * z[0] / math.sqrt(self.weight), sigma)

    @property
    def predictive_scale(self) -> float:
        """A new value is `mean` plus this times Student's variable with `dof` degrees of freedom."""
        return self.std * math.sqrt(1 + 1 / self.weight)

    @classmethod
    def prior(cls, dist: str, prior: Any, tests: Counted) -> NormalPosterior:
        """The law before the tests, from the user's table; None knows nothing."""
        if prior is None:
            return cls(dist, 0.0, 0.0, 0.0, 0.0)
        given = _checked_prior(prior)
        level = given.get("mean", tests.moments()[0] if tests.size else math.nan)
        std = given["std"] if "std" in given else given["cov"] * abs(level)
        if not std > 0 or (dist == "lognormal" and level <= 0):
            raise ModelError("prior needs a positive mean, or tests")
        mean, mean_std = level, given.get("mean_std", 0.0)
        if dist == "lognormal":
            std, mean_std = (math.sqrt(math.log1p((each / level) ** 2)) for each in (std, mean_std))
            mean = math.log(level) - std**2 / 2
        weight = (std / mean_std) ** 2 if mean_std else given.get("n", 0.0)
        return cls(dist, mean, weight, std, given.get("dof", max(weight - 1, 0) if "n" in given else math.inf))

    def _moments(self, tests: Counted) -> tuple[float, float]:
        if self.dist == "lognormal" and tests.values.min() <= 0:
            raise ModelError(f"lognormal needs values above 0, but the least is {tests.values.min():g}")
        return tests.moments(np.log) if self.dist == "lognormal" else tests.moments()

    def updated(self, tests: Counted) -> NormalPosterior:
        """The law after `tests`."""
        if not tests.size:
            return self
        (mean, variance), count = self._moments(tests), tests.size
        weight, shift = self.weight + count, mean - self.mean
        dof, std = self.dof + count - (self.weight == 0), self.std
        if 0 < dof < math.inf:
            squares = self.dof * self.std**2 + count * variance + self.weight * count / weight * shift**2
            std = math.sqrt(squares / dof)
        return NormalPosterior(self.dist, self.mean + shift * count / weight, weight, std, dof)

    def surprise(self, tests: Counted) -> float:
        """The two-sided p-value that this law gives the tests' mean or, if that is smaller, their scatter."""
        if not (tests.size and self.dof):
            return 1.0
        chances, (mean, variance), count = [1.0], self._moments(tests), tests.size
        if self.weight:
            gap = abs(mean - self.mean) / (self.std * math.sqrt(1 / self.weight + 1 / count))
            chances.append(2 * special.stdtr(self.dof, -gap))
        if count > 1:  # Only too much scatter is unsafe.
            ratio = variance * count / (count - 1) / self.std**2
            chances.append(2 * special.fdtrc(count - 1, min(self.dof, 1e8), ratio))
        return float(min(chances))


def _checked_prior(prior: Any) -> dict[str, float]:
    if not isinstance(prior, Mapping):
        raise ModelError(f"prior must be a table such as {{ mean = 30, cov = 0.1, n = 5 }}, not {brief(prior)}")
    given = {}
    for key, value in prior.items():
        if key not in _PRIOR_KEYS:
            raise unknown("key of prior", key, _PRIOR_KEYS)
        known_std = key == "dof" and value == math.inf
        given[key] = math.inf if known_std else (number if key == "mean" else positive)(f"prior.{key}", value)
    if ("std" in given) == ("cov" in given):
        raise ModelError("prior needs either std or cov")
    if len(given.keys() & {"n", "mean_std"}) != ("mean" in given):
        raise ModelError("a prior mean goes with either n, the number of tests that it is worth, or mean_std")
    return given


class UniformPosterior(Posterior):
    """Under the prior 1 / width, the data's range over the width is Beta(n - 1, 2), and lies anywhere within it."""

    dist, dimension = "uniform", 2

    def __init__(self, sample: Counted) -> None:
        self._least, self._range, self._count = sample.values.min(), np.ptp(sample.values), sample.size

    def at(self, z: np.ndarray) -> Parameters:
        # Independent uniform numbers give the two gaps beyond the data in turn.
        below, above = special.ndtr(-z[0]), special.ndtr(-z[1])
        low_gap = self._range * (below ** (-1 / (self._count - 1)) - 1)
        width = (self._range + low_gap) * above ** (-1 / self._count)
        return {"low": self._least - low_gap, "high": self._least - low_gap + width}


class LikelihoodPosterior(Posterior):
    """Any other law, under a prior that is flat in its location, its shape and the log of its scale."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self.dist, self.dimension = problem, problem.dist, len(problem.family.parameters)

    def at(self, z: np.ndarray) -> Parameters:
        """The point of the likelihood's contour for |z|, widened for few data as Student's law widens the normal."""
        size, radius = self._problem.size, float(np.linalg.norm(z))
        dof = size - self.dimension
        widened = math.sqrt(size * math.log1p(special.stdtrit(dof, special.ndtr(-radius)) ** 2 / dof))
        return self._problem.parameters(self._problem.peak.contour_point(z * widened / (radius or 1)))

    def draws(self) -> tuple[Parameters, np.ndarray]:
        """Importance sampling from Student's law, moved once to the posterior's own mean and covariance."""
        peak, dof = self._problem.peak, 4
        steps = special.stdtrit(dof, _even_points(self.dimension))
        log_density = -(dof + 1) / 2 * np.log1p(steps**2 / dof).sum(axis=1)
        centre, covariance = peak.best, peak.covariance
        for _ in range(2):
            points = centre + 1.3 * steps @ np.linalg.cholesky(covariance).T
            weights = special.softmax(-self._costs(points) - log_density)
            centre = weights @ points
            covariance = (points - centre).T * weights @ (points - centre)
        kept = weights > 1e-30
        return self._problem.parameters(points[kept]), weights[kept]

    def _costs(self, points: np.ndarray) -> np.ndarray:
        peak, size = self._problem.peak, self._problem.size
        if size > _NEARLY_NORMAL:
            return 0.5 * np.sum((points - peak.best) @ np.linalg.inv(peak.covariance) * (points - peak.best), axis=1)
        return np.concatenate([evaluate(peak.cost, part) for part in np.array_split(points, 1 + size // 16)])


def posterior_of(problem: Problem) -> Posterior:
    """The posterior from the data alone."""
    if problem.dist in ("normal", "lognormal"):
        return NormalPosterior.prior(problem.dist, None, problem.sample).updated(problem.sample)
    return UniformPosterior(problem.sample) if problem.dist == "uniform" else LikelihoodPosterior(problem)
