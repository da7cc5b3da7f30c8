"""Frozen scipy.stats laws as variables."""

from __future__ import annotations

import functools
import types
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from mcsim.arrays import Floats
from mcsim.errors import ModelError, brief
from mcsim.expressions.graph import as_expr
from mcsim.expressions.quantity import Scope
from mcsim.expressions.tables import SetUpFunction, Table
from mcsim.variables.distribution import Distribution
from mcsim.variables.empirical import law_of_atoms
from mcsim.variables.law import Law, within

_BODY_CHECKS, _TAIL_CHECKS = np.linspace(0, 3, 7), np.array([5.0, 7.0, 9.0, 12.0])
_SCIPY_GIVES_UP = (ArithmeticError, ValueError, RuntimeError)
_MOST_ATOMS = 2_000_000


def is_distribution(value: object) -> bool:
    return isinstance(value, Distribution) or _is_scipy_law(value)


def as_distribution(value: object) -> Distribution:
    return value if isinstance(value, Distribution) else SciPyLaw(value)


def _is_scipy_law(value: object) -> bool:
    return hasattr(value, "support") and (hasattr(value, "isf") or hasattr(value, "iccdf"))


def _classic(law: Any) -> Any:
    """One of SciPy's newer random variables, such as scipy.stats.Normal(), under a frozen law's method names."""
    if hasattr(law, "isf"):
        return law
    methods = {"ppf": law.icdf, "isf": law.iccdf, "cdf": law.cdf, "sf": law.ccdf, "support": law.support}
    density = law.pdf(law.median())
    return types.SimpleNamespace(**methods | ({"pmf": law.pmf} if np.all(np.isinf(density)) else {"pdf": law.pdf}))


@dataclass(frozen=True, repr=False, eq=False)
class SciPyLaw(Distribution):
    """A frozen scipy.stats law. One can stand as a variable as it is; this wrapper adds `truncate` and `max_of`."""

    frozen: Any

    kind = "scipy"

    def __post_init__(self) -> None:
        if not _is_scipy_law(self.frozen):
            raise ModelError(f"{brief(self.frozen)} is not a distribution")
        try:
            median = _classic(self.frozen).ppf(0.5)
        except TypeError:
            raise ModelError("the SciPy law must be frozen, that is, called with its parameters") from None
        if np.ndim(median) or not np.isfinite(median):
            raise ModelError("the SciPy law must have one valid value for each parameter")
        super().__post_init__()

    def parent_law(self, scope: Scope) -> Law:
        return self._law

    @functools.cached_property
    def _law(self) -> Law:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            law = _classic(self.frozen)
            return law_of_atoms(*_atoms(law)) if hasattr(law, "pmf") else _continuous_law(law)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_law"}


def _atoms(frozen: Any) -> tuple[Floats, Floats]:
    family = getattr(frozen, "dist", frozen)
    if hasattr(family, "xk"):
        return family.xk + (frozen.support()[0] - family.xk.min()), family.pk
    middle, reach = frozen.ppf(0.5), 64
    while max(frozen.pmf([middle - reach, middle + reach])) > 1e-100:
        reach *= 2
        if reach > _MOST_ATOMS:
            raise ModelError(f"the discrete law spreads over more than {_MOST_ATOMS:,} values; use a continuous one")
    values = middle + np.arange(-reach, reach + 1.0)
    return values, frozen.pmf(values)


def _continuous_law(frozen: Any) -> Law:
    lower, upper = _half(frozen, -1), _half(frozen, 1)

    def quantile(u: Floats) -> Floats:
        x = np.empty_like(u)
        x[u < 0], x[u >= 0] = lower(-u[u < 0]), upper(u[u >= 0])
        return x

    def to_normal(x: Any) -> Any:
        below, above = frozen.cdf(x), frozen.sf(x)
        return np.where(below < above, special.ndtri(below), -special.ndtri(above))

    table, (low, high) = Table.of_function(quantile), frozen.support()
    return Law(lambda u: within(table.at(u), as_expr(low), as_expr(high)), SetUpFunction(to_normal).at)


def _half(frozen: Any, side: int) -> Callable[[Floats], Floats]:
    """x as a function of the distance |u| on one side.

    SciPy's quantiles can be slow, and in the tails noise or plain wrong. So they come from the density
    wherever that agrees with them in the body, unless SciPy's own differ in the tail and prove right there.
    """

    def direct(distance: Floats) -> Floats:
        try:
            return (frozen.isf if side > 0 else frozen.ppf)(special.ndtr(-distance))
        except _SCIPY_GIVES_UP:
            if distance.size == 1:
                return np.full(1, np.nan)
            return np.concatenate([direct(part) for part in np.array_split(distance, 2)])

    body, far = direct(_BODY_CHECKS), direct(_TAIL_CHECKS)
    try:
        far_is_right = np.allclose((frozen.sf if side > 0 else frozen.cdf)(far), special.ndtr(-_TAIL_CHECKS), 1e-6, 0)
    except _SCIPY_GIVES_UP:
        far_is_right = False
    whole = _from_density(frozen, side, 0.0, body[0])
    if whole is not None and np.allclose(whole(_BODY_CHECKS), body, rtol=0, atol=1e-7 * abs(body[2] - body[0])):
        return direct if far_is_right and not np.allclose(whole(_TAIL_CHECKS), far, rtol=1e-7, atol=0) else whole
    tail = None if far_is_right else _from_density(frozen, side, _BODY_CHECKS[-1], body[-1])
    if tail is None:
        return direct

    def patched(distance: Floats) -> Floats:
        x, inner = tail(distance), distance < _BODY_CHECKS[-1]
        x[inner] = direct(distance[inner])
        return x

    return patched


def _from_density(frozen: Any, side: int, distance: float, start: float) -> Callable[[Floats], Floats] | None:
    """Quantiles beyond `start`, which lies at this distance, by integrating the density inwards from the law's end.

    None if the integral misses the probability that lies there.
    """
    from scipy.interpolate import CubicSpline

    mass, end = special.ndtr(-distance), frozen.support()[int(side > 0)]
    step = side * mass / frozen.pdf(start)

    def position(t: Floats) -> Floats:
        return start + step * np.expm1(t) if np.isinf(end) else end + (start - end) * np.exp(-t)

    grid = np.sinh(np.linspace(0, 6.2, 8000))
    edges = position(grid)
    nodes, weights = np.polynomial.legendre.leggauss(4)
    halves = np.diff(edges) / 2
    try:
        density = frozen.pdf((edges[:-1] + halves)[:, None] + halves[:, None] * nodes)
    except _SCIPY_GIVES_UP:
        return None
    beyond = np.cumsum((np.nan_to_num(density, posinf=0) @ weights * np.abs(halves))[::-1])[::-1]
    distances = -special.ndtri(beyond[beyond > 1e-290])
    rising = np.diff(distances, prepend=-np.inf) > 0
    if not abs(beyond[0] / mass - 1) < 1e-6 or rising.sum() < 4:
        return None
    spline = CubicSpline(distances[rising], grid[: len(distances)][rising])
    return lambda at: position(spline(np.minimum(at, distances[-1])))
