"""Predictive laws: a new value's law, averaged over what its parameters may be."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from mcsim.data.families import scipy_law
from mcsim.data.posterior import NormalPosterior, Posterior
from mcsim.errors import ModelError
from mcsim.expressions.graph import apply, clip, maximum
from mcsim.expressions.quantity import Scope, to_graph
from mcsim.expressions.tables import PolynomialTable, SetUpFunction
from mcsim.heartbeat import heartbeat
from mcsim.variables.common import Normal, Student
from mcsim.variables.distribution import Distribution
from mcsim.variables.law import Law

_REACH = 8.5  # Standard deviations that are tabulated; the tails continue in a straight line.
_WIDEST_STEP = 0.1
_LARGEST_LOG = 150.0  # A heavy tail levels off here, so that products of variables stay finite.


@dataclass(frozen=True, repr=False, eq=False)
class Predictive(Distribution):
    """The mean of F(x | parameters)^max_of over a posterior: all `max_of` values share one set of parameters."""

    posterior: Posterior

    kind = "predictive"

    def law(self, scope: Scope) -> Law:
        if self.max_of is None:
            return super().law(scope)
        count = to_graph("max_of", self.max_of, scope)
        if self.truncate is not None or not count.is_constant or not count.value > 0:
            raise ModelError("with a predictive law, max_of must be a positive constant, and without truncate")
        return _mixture(self.posterior, count.value).law()

    def parent_law(self, scope: Scope) -> Law:
        posterior = self.posterior
        if not isinstance(posterior, NormalPosterior):
            return _mixture(posterior, 1.0).law()
        mean, scale, dof = posterior.mean, posterior.predictive_scale, posterior.dof
        law = (Normal(mean, scale) if math.isinf(dof) else Student(df=dof, loc=mean, scale=scale)).law({})
        if posterior.dist == "normal":
            return law
        return Law(
            lambda u: apply("exp", clip(law.from_normal(u), mean - _LARGEST_LOG, mean + _LARGEST_LOG)),
            lambda x: law.to_normal(apply("log", maximum(x, 1e-300))),
        )


class _Mixture:
    """Interpolates u against t, a stretched x on which each tail is nearly straight."""

    def __init__(self, posterior: Posterior, count: float) -> None:
        from scipy.interpolate import PchipInterpolator

        parameters, self._weights = posterior.draws()
        self._laws, self._count = scipy_law(posterior.dist, parameters), count
        typical = scipy_law(posterior.dist, posterior.at(np.zeros(posterior.dimension)))
        # Only a bound that is held is the same for all parameters.
        is_held = posterior.dist not in ("gev", "uniform")
        self._low = float(typical.support()[0]) if is_held else -math.inf
        self._high = float(typical.support()[1]) if posterior.dist == "beta" else math.inf
        self._centre, self._spread = float(typical.median()), float(typical.isf(0.16) - typical.ppf(0.16)) / 2
        t, u = self._nodes(self._stretched(typical.ppf(special.ndtr(np.linspace(-3, 3, 25)))))
        self._ends, self._slopes = u[[0, -1]], np.diff(t)[[0, -1]] / np.diff(u)[[0, -1]]
        self._curve = PchipInterpolator(u, t)
        self._table = PolynomialTable.of_function(self._quantile)

    def _stretched(self, x: np.ndarray) -> np.ndarray:
        if math.isinf(self._low):
            return np.arcsinh((x - self._centre) / self._spread)
        return np.log((x - self._low) / (self._spread if math.isinf(self._high) else self._high - x))

    def _unstretched(self, t: np.ndarray) -> np.ndarray:
        t = t.clip(-_LARGEST_LOG, _LARGEST_LOG)
        if math.isinf(self._low):
            return self._centre + self._spread * np.sinh(t)
        return self._low + (
            self._spread * np.exp(t) if math.isinf(self._high) else (self._high - self._low) * special.expit(t)
        )

    def _beyond(self, x: np.ndarray) -> np.ndarray:
        if math.isinf(self._high):
            return self._laws.sf(x)
        a, b = self._laws.args[:2]  # SciPy's beta.sf is twenty times slower than the mirrored law's cdf.
        return special.betainc(b, a, ((self._high - x) / (self._high - self._low)).clip(0, 1))

    def _normal(self, x: Any) -> np.ndarray:
        """The exact u of each x."""
        heartbeat()
        x = np.asarray(x, float)[..., None]
        with np.errstate(all="ignore"):
            beyond = self._beyond(x)
            logs = self._count * np.where(beyond < 0.5, np.log1p(-beyond), np.log(self._laws.cdf(x)))
        below, above = np.exp(logs) @ self._weights, -np.expm1(logs) @ self._weights
        return np.where(below < above, special.ndtri(below), -special.ndtri(above))

    def _nodes(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Halve the steps of t until those of u are small."""
        t = np.union1d(t[np.isfinite(t)], [-_LARGEST_LOG, _LARGEST_LOG])
        u = self._normal(self._unstretched(t))
        for _ in range(25):
            wide = np.flatnonzero(np.diff(u.clip(-_REACH, _REACH)) > _WIDEST_STEP)
            if not wide.size:
                break
            middles = (t[wide] + t[wide + 1]) / 2
            t, u = np.insert(t, wide + 1, middles), np.insert(u, wide + 1, self._normal(self._unstretched(middles)))
        t, u = t[np.isfinite(u)], u[np.isfinite(u)]
        rising = np.diff(np.maximum.accumulate(u), prepend=-np.inf) > 1e-9
        return t[rising], u[rising]

    def _quantile(self, u: np.ndarray) -> np.ndarray:
        inside = u.clip(*self._ends)
        return self._unstretched(self._curve(inside) + (u - inside) * np.where(u < inside, *self._slopes))

    def law(self) -> Law:
        return Law(self._table.at, SetUpFunction(self._normal_in_parts).at)

    def _normal_in_parts(self, x: Any) -> np.ndarray:
        parts = np.array_split(np.ravel(x), 1 + np.size(x) // 64)
        return np.concatenate([self._normal(part) for part in parts]).reshape(np.shape(x))


_mixture = functools.lru_cache(maxsize=32)(_Mixture)
