"""The normal law and the other everyday families."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

from mcsim.errors import ModelError
from mcsim.expressions.graph import Expr, apply, clip, maximum, minimum, where
from mcsim.expressions.quantity import Quantity, positive_graph, required
from mcsim.expressions.tables import tabulated
from mcsim.variables.family import Family, Parameters
from mcsim.variables.law import normal_cdf, normal_from_tails


def _mean_above_loc(mean: Expr, p: Parameters) -> Expr:
    """mean - loc, for laws that start at loc."""
    limit = f"{p['loc'].value:g}" if p["loc"].is_constant else "loc"
    return required(mean, mean > p["loc"], f"mean must be above {limit}, where this law starts") - p["loc"]


def excess_and_cov(mean: Expr, std: Expr, p: Parameters) -> tuple[Expr, Expr]:
    """The mean and the coefficient of variation of X - loc."""
    excess = _mean_above_loc(mean, p)
    # A given cov is used as it is where it can be, so that the shape stays constant under a random mean.
    return excess, p["cov"] if "cov" in p and p["loc"].is_constant and p["loc"].value == 0 else std / excess


def standardised(x: Expr, p: Parameters) -> Expr:
    return (x - p["loc"]) / p["scale"]


def _with_ordered_limits(p: Parameters) -> Parameters:
    return p | {"high": required(p["high"], p["high"] > p["low"], "high must be above low")} if "high" in p else p


def standard_exponential(u: Expr) -> Expr:
    return -apply("log_ndtr", -u)


def _standard_gamma(u: Expr, shape: Expr) -> Expr:
    tail = normal_cdf(-abs(u))
    return where(u < 0, apply("gammaincinv", shape, tail), apply("gammainccinv", shape, tail))


def _standard_beta(u: Expr, a: Expr, b: Expr) -> Expr:
    from_nearer_end = apply("betaincinv", where(u < 0, a, b), where(u < 0, b, a), normal_cdf(-abs(u)))
    return where(u < 0, from_nearer_end, 1 - from_nearer_end)


def _standard_student(u: Expr, df: Expr) -> Expr:
    # P(|T| > t) is the incomplete beta function at df / (df + t^2); the middle uses its complement.
    outside = 2 * normal_cdf(-abs(u))
    far, near = apply("betaincinv", df / 2, 0.5, outside), apply("betaincinv", 0.5, df / 2, 1 - outside)
    return where(u < 0, -1.0, 1.0) * (df * where(outside < 0.5, (1 - far) / far, near / (1 - near))) ** 0.5


def _stretched(unit: Expr, p: Parameters) -> Expr:
    return clip(p["low"] + (p["high"] - p["low"]) * unit, p["low"], p["high"])


def _distances_to_ends(x: Expr, p: Parameters) -> tuple[Expr, Expr]:
    span = p["high"] - p["low"]
    return clip((x - p["low"]) / span, 0, 1), clip((p["high"] - x) / span, 0, 1)


@dataclass(frozen=True, repr=False)
class Normal(Family):
    """The normal law."""

    kind = "normal"
    replaced = ()

    def _match_moments(self, mean: Expr, std: Expr, p: Parameters) -> Parameters:
        return {"mean": mean, "std": std}

    def _from_normal(self, u: Expr, p: Parameters) -> Expr:
        return p["mean"] + p["std"] * u

    def _to_normal(self, x: Expr, p: Parameters) -> Expr:
        return (x - p["mean"]) / p["std"]


@dataclass(frozen=True, repr=False)
class LogNormal(Family):
    """ln(X - loc) is normal, with mean `mu` and standard deviation `sigma`."""

    _: KW_ONLY
    mu: Quantity | None = None
    sigma: Quantity | None = None
    loc: Quantity | None = None

    kind = "lognormal"
    replaced = ("mu", "sigma")
    defaults: ClassVar = {"loc": 0.0}

    def _match_moments(self, mean: Expr, std: Expr, p: Parameters) -> Parameters:
        excess, cov = excess_and_cov(mean, std, p)
        variance = apply("log1p", cov * cov)
        return {"mu": apply("log", excess) - variance / 2, "sigma": variance**0.5}

    def _from_normal(self, u: Expr, p: Parameters) -> Expr:
        return p["loc"] + apply("exp", p["mu"] + p["sigma"] * u)

    def _to_normal(self, x: Expr, p: Parameters) -> Expr:
        return (apply("log", maximum(x - p["loc"], 0)) - p["mu"]) / p["sigma"]


@dataclass(frozen=True, repr=False)
class Uniform(Family):
    """Uniform between `low` and `high`."""

    _: KW_ONLY
    low: Quantity | None = None
    high: Quantity | None = None

    kind = "uniform"
    replaced = ("low", "high")

    def _checked(self, p: Parameters) -> Parameters:
        return _with_ordered_limits(p)

    def _match_moments(self, mean: Expr, std: Expr, p: Parameters) -> Parameters:
        return {"low": mean - math.sqrt(3) * std, "high": mean + math.sqrt(3) * std}

    def _from_normal(self, u: Expr, p: Parameters) -> Expr:
        return _stretched(tabulated(normal_cdf, u), p)

    def _to_normal(self, x: Expr, p: Parameters) -> Expr:
        return normal_from_tails(*_distances_to_ends(x, p))


@dataclass(frozen=True, repr=False)
class Exponential(Family):
    """P(X > x) = exp(-(x - loc) / scale), with scale = 1 / rate. `mean` alone will do; with std it fixes loc."""

    _: KW_ONLY
    scale: Quantity | None = None
    rate: Quantity | None = None
    loc: Quantity | None = None

    kind = "exponential"
    replaced = ("scale", "loc")
    defaults: ClassVar = {"loc": 0.0}

    def _check_form(self, given: set[str]) -> None:
        if given - {"loc"} not in ({"mean"}, {"scale"}, {"rate"}) and given not in ({"mean", "std"}, {"mean", "cov"}):
            raise ModelError(
                "exponential takes one of mean, scale and rate (with loc if wanted), or mean with std or cov"
            )

    def _checked(self, p: Parameters) -> Parameters:
        if "rate" in p:
            return {"loc": p["loc"], "scale": 1 / p["rate"]}
        return {"loc": p["loc"], "scale": _mean_above_loc(p["mean"], p)} if set(p) == {"mean", "loc"} else p

    def _match_moments(self, mean: Expr, std: Expr, p: Parameters) -> Parameters:
        return {"loc": mean - std, "scale": std}

    def _from_normal(self, u: Expr, p: Parameters) -> Expr:
        return p["loc"] + p["scale"] * tabulated(standard_exponential, u)

    def _to_normal(self, x: Expr, p: Parameters) -> Expr:
        return -apply("ndtri_exp", minimum(-standardised(x, p), 0))


@dataclass(frozen=True, repr=False)
class ShapeScaleFamily(Family):
    """A law above `loc`, with a positive `shape`."""

    _: KW_ONLY
    shape: Quantity | None = None
    scale: Quantity | None = None
    loc: Quantity | None = None

    replaced = ("shape", "scale")
    defaults: ClassVar = {"loc": 0.0}

    def _checked(self, p: Parameters) -> Parameters:
        return p | {"shape": positive_graph("shape", p["shape"])} if "shape" in p else p


@dataclass(frozen=True, repr=False)
class Gamma(ShapeScaleFamily):
    """The density is proportional to z^(shape - 1) exp(-z), with z = (x - loc) / scale."""

    kind = "gamma"

    def _match_moments(self, mean: Expr, std: Expr, p: Parameters) -> Parameters:
        excess, cov = excess_and_cov(mean, std, p)
        return {"shape": 1 / (cov * cov), "scale": excess * cov * cov}

    def _from_normal(self, u: Expr, p: Parameters) -> Expr:
        return p["loc"] + p["scale"] * maximum(tabulated(_standard_gamma, u, p["shape"]), 0)

    def _to_normal(self, x: Expr, p: Parameters) -> Expr:
        z = maximum(standardised(x, p), 0)
        return normal_from_tails(apply("gammainc", p["shape"], z), apply("gammaincc", p["shape"], z))


@dataclass(frozen=True, repr=False)
class Beta(Family):
    """The density is proportional to (x - low)^(a - 1) (high - x)^(b - 1); the limits default to 0 and 1."""

    _: KW_ONLY
    a: Quantity | None = None
    b: Quantity | None = None
    low: Quantity | None = None
    high: Quantity | None = None

    kind = "beta"
    replaced = ("a", "b")
    defaults: ClassVar = {"low": 0.0, "high": 1.0}

    def _checked(self, p: Parameters) -> Parameters:
        return _with_ordered_limits(p)

    def _match_moments(self, mean: Expr, std: Expr, p: Parameters) -> Parameters:
        mean = required(mean, (mean > p["low"]) & (mean < p["high"]), "mean must lie between low and high")
        widest = (mean - p["low"]) * (p["high"] - mean)
        std = required(std, std * std < widest, "std must be below sqrt((mean - low) (high - mean))")
        below, above = _distances_to_ends(mean, p)
        total = widest / (std * std) - 1
        return {"a": below * total, "b": above * total}

    def _from_normal(self, u: Expr, p: Parameters) -> Expr:
        return _stretched(tabulated(_standard_beta, u, p["a"], p["b"]), p)

    def _to_normal(self, x: Expr, p: Parameters) -> Expr:
        below, above = _distances_to_ends(x, p)
        return normal_from_tails(apply("betainc", p["a"], p["b"], below), apply("betainc", p["b"], p["a"], above))


@dataclass(frozen=True, repr=False)
class Student(Family):
    """loc + scale * T, where T has Student's law with `df` degrees of freedom."""

    _: KW_ONLY
    df: Quantity | None = None
    loc: Quantity | None = None
    scale: Quantity | None = None

    kind = "student"
    replaced = ("loc", "scale")
    shared = ("df",)
    defaults: ClassVar = {"loc": 0.0}

    def _match_moments(self, mean: Expr, std: Expr, p: Parameters) -> Parameters:
        df = required(p["df"], p["df"] > 2, "for a finite std, df must be above 2")
        return {"loc": mean, "scale": std * ((df - 2) / df) ** 0.5}

    def _from_normal(self, u: Expr, p: Parameters) -> Expr:
        return p["loc"] + p["scale"] * tabulated(_standard_student, u, p["df"])

    def _to_normal(self, x: Expr, p: Parameters) -> Expr:
        t, df = standardised(x, p), p["df"]
        far, near = (
            apply("betainc", df / 2, 0.5, df / (df + t * t)),
            apply("betainc", 0.5, df / 2, t * t / (df + t * t)),
        )
        return where(t < 0, 1.0, -1.0) * apply("ndtri", where(far < 0.5, far, 1 - near) / 2)
