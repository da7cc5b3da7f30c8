"""Frozen scipy.stats laws as variables."""

from __future__ import annotations

import functools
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

_TAIL_START = 3.0
_MOST_ATOMS = 2_000_000


def is_distribution(value: object) -> bool:
    return isinstance(value, Distribution) or _is_scipy_law(value)


def as_distribution(value: object) -> Distribution:
    return value if isinstance(value, Distribution) else SciPyLaw(value)


def _is_scipy_law(value: object) -> bool:
    return all(hasattr(value, name) for name in ("ppf", "isf", "cdf", "sf", "support"))


@dataclass(frozen=True, repr=False, eq=False)
class SciPyLaw(Distribution):
    """A frozen scipy.stats law. One can stand as a variable as it is; this wrapper adds `truncate` and `max_of`."""

    frozen: Any

    kind = "scipy"

    def __post_init__(self) -> None:
        if not _is_scipy_law(self.frozen):
            raise ModelError(f"{brief(self.frozen)} is not a distribution")
        try:
            median = self.frozen.ppf(0.5)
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
            return law_of_atoms(*_atoms(self.frozen)) if hasattr(self.frozen, "pmf") else _continuous_law(self.frozen)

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

    Many SciPy laws find a tail quantile from 1 - p, which is noise beyond 7 standard deviations.
    An unbounded tail therefore comes from the density, unless SciPy's own values agree with that.
    """

    def direct(distance: Floats) -> Floats:
        try:
            return (frozen.isf if side > 0 else frozen.ppf)(special.ndtr(-distance))
        except (ArithmeticError, ValueError, RuntimeError):  # SciPy gives up on the farthest points
            if distance.size == 1:
                return np.full(1, np.nan)
            return np.concatenate([direct(part) for part in np.array_split(distance, 2)])

    bounded = np.isfinite(frozen.support()[int(side > 0)])
    tail = None if bounded else _tail_from_density(frozen, side, direct(np.array([_TAIL_START]))[0])
    checks = np.array([5.0, 7.0, 9.0, 12.0])
    if tail is None or np.allclose(direct(checks), tail(checks), rtol=1e-8, atol=0):
        return direct

    def patched(distance: Floats) -> Floats:
        x = tail(distance)
        x[distance < _TAIL_START] = direct(distance[distance < _TAIL_START])
        return x

    return patched


def _tail_from_density(frozen: Any, side: int, start: float) -> Callable[[Floats], Floats] | None:
    """Integrate the density inwards over a grid that widens without bound; None if that misses the tail's mass."""
    from scipy.interpolate import CubicSpline

    mass = special.ndtr(-_TAIL_START)
    step = side * mass / frozen.pdf(start)
    logs = np.sinh(np.linspace(0, 6.2, 6000))
    edges = start + step * np.expm1(logs)
    nodes, weights = np.polynomial.legendre.leggauss(5)
    halves = np.diff(edges) / 2
    try:
        density = frozen.pdf((edges[:-1] + halves)[:, None] + halves[:, None] * nodes)
    except (ArithmeticError, ValueError, RuntimeError):
        return None
    beyond = np.cumsum((np.nan_to_num(density, posinf=0) @ weights * np.abs(halves))[::-1])[::-1]
    distances = -special.ndtri(beyond[beyond > 1e-290])
    rising = np.diff(distances, prepend=-np.inf) > 0
    if not abs(beyond[0] / mass - 1) < 1e-5 or rising.sum() < 4:
        return None
    spline = CubicSpline(distances[rising], logs[: len(distances)][rising])
    return lambda distance: start + step * np.expm1(spline(np.minimum(distance, distances[-1])))
