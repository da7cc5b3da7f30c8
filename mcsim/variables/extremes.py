"""Extreme-value families. With z = (x - loc) / scale, a positive GEV or Pareto shape is a heavy upper tail."""

from __future__ import annotations

import functools
import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from mcsim.expressions.graph import Expr, apply, as_expr, maximum, where
from mcsim.expressions.quantity import Quantity, required
from mcsim.expressions.tables import PolynomialTable, tabulated
from mcsim.variables.common import ShapeScaleFamily, excess_and_cov, standard_exponential, standardised
from mcsim.variables.family import Family, Parameters

_GUMBEL_STD = math.pi / math.sqrt(6)


def _standard_gumbel(u: Expr) -> Expr:
    return -apply("log", -apply("log_ndtr", u))


def _normal_of_gumbel(z: Expr) -> Expr:
    return apply("ndtri_exp", -apply("exp", -z))


def _bent(z: Expr, shape: Expr) -> Expr:
    """(exp(shape z) - 1) / shape, which is z at shape 0."""
    return where(shape == 0, z, apply("expm1", shape * z) / shape)


def _unbent(z: Expr, shape: Expr) -> Expr:
    return where(shape == 0, z, apply("log1p", maximum(shape * z, -1)) / shape)


def _standard_gev(u: Expr, shape: Expr) -> Expr:
    return _bent(_standard_gumbel(u), shape)


def _standard_pareto(u: Expr, shape: Expr) -> Expr:
    return _bent(standard_exponential(u), shape)


def _power_for_cov(log_cov: Any, sign: int) -> Any:
    """The s > 0 for which an exponential variable to the power sign * s has this cov, by bisection on log s.

    1 + cov^2 = Gamma(1 + 2 sign s) / Gamma(1 + sign s)^2.
    """
    target = np.log1p(np.exp(2 * log_cov))
    low, high = np.full_like(target, -12.0), np.full_like(target, math.log(0.5 if sign < 0 else 100))
    for _ in range(60):
        middle = (low + high) / 2
        power = sign * np.exp(middle)
        beyond = special.gammaln(1 + 2 * power) - 2 * special.gammaln(1 + power) > target
        low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
    return np.where(log_cov < -9, np.exp(log_cov) / _GUMBEL_STD, np.exp(low))


@functools.lru_cache(maxsize=4096)
def _constant_power(cov: float, sign: int) -> float:
    return float(_power_for_cov(np.log(cov), sign))


@functools.cache
def _power_table(sign: int) -> PolynomialTable:
    return PolynomialTable.of_function(functools.partial(_power_for_cov, sign=sign))


@dataclass(frozen=True, repr=False)
class _LocScaleFamily(Family):
    _: KW_ONLY
    loc: Quantity | None = None
    scale: Quantity | None = None

    replaced = ("loc", "scale")


@dataclass(frozen=True, repr=False)
class Gumbel(_LocScaleFamily):
    """The law of maxima: P(X <= x) = exp(-exp(-z))."""

    kind = "gumbel"
    _side: ClassVar[int] = 1

    def _match_moments(self, mean: Expr, std: Expr, p: Parameters) -> Parameters:
        scale = std / _GUMBEL_STD
        return {"loc": mean - self._side * np.euler_gamma * scale, "scale": scale}

    def _from_normal(self, u: Expr, p: Parameters) -> Expr:
        return p["loc"] + self._side * p["scale"] * tabulated(_standard_gumbel, self._side * u)

    def _to_normal(self, x: Expr, p: Parameters) -> Expr:
        return self._side * _normal_of_gumbel(self._side * standardised(x, p))


@dataclass(frozen=True, repr=False)
class GumbelMin(Gumbel):
    """The law of minima: P(X > x) = exp(-exp(z))."""

    kind = "gumbel_min"
    _side = -1


@dataclass(frozen=True, repr=False)
class _ExponentialPower(ShapeScaleFamily):
    """z is a standard exponential variable to the power sign / shape."""

    _sign: ClassVar[int]

    def _match_moments(self, mean: Expr, std: Expr, p: Parameters) -> Parameters:
        excess, cov = excess_and_cov(mean, std, p)
        if cov.is_constant:
            power = as_expr(_constant_power(cov.value, self._sign))
        else:
            power = _power_table(self._sign).at(apply("log", cov))
        return {"shape": 1 / power, "scale": excess / apply("exp", apply("gammaln", 1 + self._sign * power))}

    def _from_normal(self, u: Expr, p: Parameters) -> Expr:
        gumbel = tabulated(_standard_gumbel, -self._sign * u)
        return p["loc"] + p["scale"] * apply("exp", (-self._sign / p["shape"]) * gumbel)

    def _to_normal(self, x: Expr, p: Parameters) -> Expr:
        log_z = apply("log", maximum(standardised(x, p), 0))
        return -self._sign * _normal_of_gumbel(-self._sign * p["shape"] * log_z)


@dataclass(frozen=True, repr=False)
class Weibull(_ExponentialPower):
    """P(X > x) = exp(-z^shape)."""

    kind = "weibull"
    _sign = 1


@dataclass(frozen=True, repr=False)
class Frechet(_ExponentialPower):
    """P(X <= x) = exp(-z^-shape)."""

    kind = "frechet"
    _sign = -1


@dataclass(frozen=True, repr=False)
class _TailShapeFamily(_LocScaleFamily):
    _: KW_ONLY
    shape: Quantity | None = None

    shared = ("shape",)

    def _checked(self, p: Parameters) -> Parameters:
        if "mean" not in p:
            return p
        return p | {"shape": required(p["shape"], p["shape"] < 0.5, "for a finite std, shape must be below 0.5")}


@dataclass(frozen=True, repr=False)
class GEV(_TailShapeFamily):
    """The generalised extreme-value law: P(X <= x) = exp(-(1 + shape z)^(-1 / shape))."""

    kind = "gev"

    def _match_moments(self, mean: Expr, std: Expr, p: Parameters) -> Parameters:
        shape = p["shape"]
        first, second = apply("gammaln", 1 - shape), apply("gammaln", 1 - 2 * shape)
        nearly_gumbel = abs(shape) < 1e-5  # where the formulas cancel
        unit_std = apply("exp", first) * apply("expm1", second - 2 * first) ** 0.5 / abs(shape)
        scale = std / where(nearly_gumbel, _GUMBEL_STD, unit_std)
        return {
            "loc": mean - scale * where(nearly_gumbel, np.euler_gamma, apply("expm1", first) / shape),
            "scale": scale,
        }

    def _from_normal(self, u: Expr, p: Parameters) -> Expr:
        return p["loc"] + p["scale"] * tabulated(_standard_gev, u, p["shape"])

    def _to_normal(self, x: Expr, p: Parameters) -> Expr:
        return _normal_of_gumbel(_unbent(standardised(x, p), p["shape"]))


@dataclass(frozen=True, repr=False)
class GPD(_TailShapeFamily):
    """The generalised Pareto law above loc: P(X > x) = (1 + shape z)^(-1 / shape)."""

    kind = "gpd"
    defaults: ClassVar = {"loc": 0.0}

    def _match_moments(self, mean: Expr, std: Expr, p: Parameters) -> Parameters:
        excess = std * (1 - 2 * p["shape"]) ** 0.5
        return {"loc": mean - excess, "scale": excess * (1 - p["shape"])}

    def _from_normal(self, u: Expr, p: Parameters) -> Expr:
        return p["loc"] + p["scale"] * tabulated(_standard_pareto, u, p["shape"])

    def _to_normal(self, x: Expr, p: Parameters) -> Expr:
        return -apply("ndtri_exp", -_unbent(maximum(standardised(x, p), 0), p["shape"]))
