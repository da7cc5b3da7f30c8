"""The laws that can be fitted: each one's likelihood, in coordinates that have no unit and no bounds."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

Array = np.ndarray


@dataclass(frozen=True)
class FittingRule:
    """How to fit one law.

    The data are first standardised to y, according to `scaling`: "linear" is (x - centre) / spread, "log" is the
    same of log(x - loc), "ratio" is (x - loc) / spread, and "unit" is (x - low) / (high - low).
    """

    parameters: tuple[str, ...]  # Those that are fitted, by their names in a model file.
    scaling: str
    cost: Callable[..., Array]  # (y, *coordinates) -> minus the log density of y.
    native: Callable[..., tuple[Array, ...]]  # (centre, spread, *coordinates) -> the parameters.
    starts: Callable[[Array], list[list[float]]]  # y -> coordinates to start from; the first is always feasible.
    scipy_law: Callable[..., Any]  # (scipy.stats, **parameters) -> the frozen law.
    least: int = 5  # The fewest values that are fitted.
    held: Mapping[str, float] = field(default_factory=dict)  # Parameters that are given, with their defaults.


def _reduced(z: Array, shape: Array) -> Array:
    """log(1 + shape z) / shape, and its limit z at shape 0. Below shape -1 the likelihood has no maximum."""
    shape = np.where(shape == 0, 1e-100, np.where(shape > -1, shape, np.nan))
    return np.log1p(shape * z) / shape


def _normal(y: Array, loc: Array, log_scale: Array) -> Array:
    return log_scale + 0.5 * ((y - loc) * np.exp(-log_scale)) ** 2


def _gumbel(y: Array, loc: Array, log_scale: Array) -> Array:
    z = (y - loc) * np.exp(-log_scale)
    return log_scale + z + np.exp(-z)


def _gumbel_min(y: Array, loc: Array, log_scale: Array) -> Array:
    return _gumbel(-y, -loc, log_scale)


def _gev(y: Array, loc: Array, log_scale: Array, shape: Array) -> Array:
    reduced = _reduced((y - loc) * np.exp(-log_scale), shape)
    return log_scale + (1 + shape) * reduced + np.exp(-reduced)


def _gpd(y: Array, log_scale: Array, shape: Array) -> Array:
    return log_scale + (1 + shape) * _reduced(y * np.exp(-log_scale), shape)


def _gamma(y: Array, log_shape: Array, log_mean: Array) -> Array:
    shape, log_ratio = np.exp(log_shape), np.log(y) - log_mean
    # Stirling's series spares a large shape the cancellation of its leading terms.
    series = 0.5 * (np.log(2 * np.pi) - log_shape) + 1 / (12 * shape) - 1 / (360 * shape**3)
    constant = np.where(shape > 500, series, special.gammaln(shape) + shape * (1 - log_shape))
    return constant + shape * (np.expm1(log_ratio) - log_ratio) + np.log(y)


def _beta_shapes(logit_mean: Array, log_total: Array) -> tuple[Array, Array]:
    return special.expit(logit_mean) * np.exp(log_total), special.expit(-logit_mean) * np.exp(log_total)


def _beta(y: Array, logit_mean: Array, log_total: Array) -> Array:
    a, b = _beta_shapes(logit_mean, log_total)
    return special.betaln(a, b) - (a - 1) * np.log(y) - (b - 1) * np.log1p(-y)


def _student(y: Array, log_df: Array, loc: Array, log_scale: Array) -> Array:
    df = np.where(log_df < np.log(1000), np.exp(log_df), np.nan)  # Beyond this the law is as good as normal.
    z = (y - loc) * np.exp(-log_scale)
    return log_scale + 0.5 * log_df + special.betaln(df / 2, 0.5) + (df + 1) / 2 * np.log1p(z * z / df)


def _loc_scale(centre: float, spread: float, loc: Array, log_scale: Array, *shape: Array) -> tuple[Array, ...]:
    return centre + spread * loc, spread * np.exp(log_scale), *shape


def _shape_scale(centre: float, spread: float, loc: Array, log_scale: Array) -> tuple[Array, ...]:
    """Weibull's and Frechet's parameters, from those of the Gumbel law of their logarithm."""
    return np.exp(-log_scale) / spread, np.exp(centre + spread * loc)


def _moments(y: Array) -> list[list[float]]:
    return [[y.mean(), np.log(y.std())]]


def _gev_starts(y: Array) -> list[list[float]]:
    return [[*_moments(y)[0], 0], [-0.3, 0, -0.3], [max(-0.3, y.min()), -0.5, 0.3], [y.min(), -0.5, 0.8]]


def _beta_starts(y: Array) -> list[list[float]]:
    return [[special.logit(y.mean()), np.log(y.mean() * (1 - y.mean()) / y.var())]]


_ORIGIN = {"loc": 0.0}

FAMILIES = {
    "normal": FittingRule(
        ("mean", "std"), "linear", _normal, _loc_scale, _moments, lambda st, mean, std: st.norm(mean, std), least=3
    ),
    "lognormal": FittingRule(
        ("mu", "sigma"),
        "log",
        _normal,
        _loc_scale,
        _moments,
        lambda st, mu, sigma: st.lognorm(sigma, scale=np.exp(mu)),
        least=3,
    ),
    "gumbel": FittingRule(("loc", "scale"), "linear", _gumbel, _loc_scale, _moments, lambda st, **p: st.gumbel_r(**p)),
    "gumbel_min": FittingRule(
        ("loc", "scale"), "linear", _gumbel_min, _loc_scale, _moments, lambda st, **p: st.gumbel_l(**p)
    ),
    "frechet": FittingRule(
        ("shape", "scale"),
        "log",
        _gumbel,
        _shape_scale,
        _moments,
        lambda st, shape, **p: st.invweibull(shape, **p),
        held=_ORIGIN,
    ),
    "weibull": FittingRule(
        ("shape", "scale"),
        "log",
        _gumbel_min,
        _shape_scale,
        _moments,
        lambda st, shape, **p: st.weibull_min(shape, **p),
        held=_ORIGIN,
    ),
    "gamma": FittingRule(
        ("shape", "scale"),
        "ratio",
        _gamma,
        lambda _, spread, log_shape, log_mean: (np.exp(log_shape), spread * np.exp(log_mean - log_shape)),
        lambda y: [[-np.log(y.var()), 0]],
        lambda st, shape, **p: st.gamma(shape, **p),
        held=_ORIGIN,
    ),
    "gev": FittingRule(
        ("loc", "scale", "shape"),
        "linear",
        _gev,
        _loc_scale,
        _gev_starts,
        lambda st, shape, **p: st.genextreme(-shape, **p),
        least=8,
    ),
    "gpd": FittingRule(
        ("scale", "shape"),
        "ratio",
        _gpd,
        lambda _, spread, log_scale, shape: (spread * np.exp(log_scale), shape),
        lambda y: [[0, 0], [-1, 0.6], [np.log(0.6 * y.max()), -0.5]],
        lambda st, shape, **p: st.genpareto(shape, **p),
        least=8,
        held=_ORIGIN,
    ),
    "exponential": FittingRule(
        ("scale",),
        "ratio",
        lambda y, log_scale: log_scale + y * np.exp(-log_scale),
        lambda _, spread, log_scale: (spread * np.exp(log_scale),),
        lambda y: [[0]],
        lambda st, **p: st.expon(**p),
        least=3,
        held=_ORIGIN,
    ),
    "beta": FittingRule(
        ("a", "b"),
        "unit",
        _beta,
        lambda _, __, *coordinates: _beta_shapes(*coordinates),
        _beta_starts,
        lambda st, a, b, low, high: st.beta(a, b, low, high - low),
        held={"low": 0.0, "high": 1.0},
    ),
    "student": FittingRule(
        ("df", "loc", "scale"),
        "linear",
        _student,
        lambda centre, spread, log_df, *rest: (np.exp(log_df), *_loc_scale(centre, spread, *rest)),
        lambda y: [[2, 0, 0], [0.5, 0, -0.5]],
        lambda st, **p: st.t(**p),
        least=8,
    ),
    # Its likelihood peaks in a corner, at the least and greatest value, so it has no use for coordinates.
    "uniform": FittingRule(
        ("low", "high"), "linear", _normal, _loc_scale, _moments, lambda st, low, high: st.uniform(low, high - low)
    ),
}


def scipy_law(dist: str, parameters: Mapping[str, Any]) -> Any:
    """SciPy's frozen form of a law; the parameters may be arrays."""
    from scipy import stats

    return FAMILIES[dist].scipy_law(stats, **parameters)
