"""The quantiles of a continuous SciPy law, checked against its own distribution function.

Each side of the median is taken alone, as a function of the distance |u|. SciPy's quantiles can be slow, and in the
tails noise or plain wrong; an integral of the density can miss a far hump; and 1 - cdf ends at 1e-16.
"""

from __future__ import annotations

import functools
import types
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from mcsim.arrays import Flags, Floats
from mcsim.errors import ModelError
from mcsim.expressions.graph import as_expr
from mcsim.expressions.tables import SetUpFunction
from mcsim.pacing import PacedFunction
from mcsim.variables.law import Law, quantile_table, within

SCIPY_GIVES_UP = (ArithmeticError, ValueError, RuntimeError)

Quantiles = Callable[[Floats], Floats]

_BODY_CHECKS, _TAIL_CHECKS = np.linspace(0, 3, 7), np.array([5.0, 7.0, 9.0, 12.0])
_CDF_CHECKS = np.arange(0.06, 12, 0.125)
_TOLERANCE, _GROSS = 1e-3, 0.5  # of a tail probability
_ROUNDING = 1e-15  # of 1 - cdf, which is therefore good out to the distance `_RESOLVED`
_RESOLVED = 6.0


def paced_law(law: Any) -> Any:
    """The same law, with heartbeats: SciPy can take a root search or an integral for each point."""
    names = [name for name in ("pdf", "pmf", "cdf", "sf", "ppf", "isf") if hasattr(law, name)]
    methods = {name: PacedFunction(getattr(law, name)) for name in names}
    return types.SimpleNamespace(dist=getattr(law, "dist", law), support=law.support, **methods)


def continuous_law(frozen: Any) -> Law:
    law = paced_law(frozen)
    lower, upper = _checked_half(law, -1), _checked_half(law, 1)

    def quantile(u: Floats) -> Floats:
        x = np.empty_like(u)
        x[u < 0], x[u >= 0] = lower(-u[u < 0]), upper(u[u >= 0])
        return x

    def to_normal(x: Any) -> Any:
        below, above = law.cdf(x), law.sf(x)
        return np.where(below < above, special.ndtri(below), -special.ndtri(above))

    table, (low, high) = quantile_table(quantile), law.support()
    return Law(lambda u: within(table.at(u), as_expr(low), as_expr(high)), SetUpFunction(to_normal).at)


def _checked_half(law: Any, side: int) -> Quantiles:
    """The quick quantiles if the law's own cdf bears them out, or is itself at fault; else that cdf's inverse."""
    quantiles, integrated = _quick_half(law, side)
    own_cdf = _defines(law, "_cdf")  # if not, SciPy integrates the density for each x: slowly, and blind to humps
    wrong = _misses(law, side, quantiles, integrated, _CDF_CHECKS if own_cdf else _TAIL_CHECKS[:1])
    if own_cdf and wrong.size and _is_sound(law, side, wrong[:: len(wrong) // 6 + 1]).any():
        quantiles, integrated = functools.partial(_inverted, law, side), np.inf
        if not _is_sound(law, side, _CDF_CHECKS[-3:]).any():
            quantiles, integrated = _with_integrated_tail(law, side, quantiles, _RESOLVED)
        wrong = _misses(law, side, quantiles, integrated, _CDF_CHECKS)
    if wrong.size and wrong[0] < min(integrated, _RESOLVED):
        raise ModelError(
            f"the SciPy law's density, cdf and quantiles disagree at the {'upper' if side > 0 else 'lower'} tail "
            f"probability {special.ndtr(-wrong[0]):.2g}; give it an exact cdf, or build it as a Mixture"
        )
    return quantiles


def _defines(law: Any, method: str) -> bool:
    """Whether the law has a formula of its own in place of SciPy's numerical default."""
    from scipy.stats import rv_continuous

    family = law.dist
    return not isinstance(family, rv_continuous) or getattr(type(family), method) is not getattr(rv_continuous, method)


def _quick_half(law: Any, side: int) -> tuple[Quantiles, float]:
    """Quantiles, and the distance from which they come from the density.

    They do wherever that agrees with SciPy's own in the body, unless those differ in the tail and prove right there.
    """

    def direct(distance: Floats) -> Floats:
        if distance.size > len(_BODY_CHECKS) and _defines(law, "_cdf") and not _defines(law, "_ppf"):
            return _inverted(law, side, distance)  # SciPy would search for one root at a time
        return _wherever_defined(law.isf if side > 0 else law.ppf, special.ndtr(-distance))

    body, far = direct(_BODY_CHECKS), direct(_TAIL_CHECKS)
    far_is_right = np.allclose(_tail(law, side, far), special.ndtr(-_TAIL_CHECKS), 1e-6, 0)
    whole = _from_density(law, side, 0.0, body[0])
    if whole is not None and np.allclose(whole(_BODY_CHECKS), body, rtol=0, atol=1e-7 * abs(body[2] - body[0])):
        if far_is_right and not np.allclose(whole(_TAIL_CHECKS), far, rtol=1e-7, atol=0):
            return direct, np.inf
        return whole, 0.0
    return (direct, np.inf) if far_is_right else _with_integrated_tail(law, side, direct, _BODY_CHECKS[-1])


def _with_integrated_tail(law: Any, side: int, body: Quantiles, start: float) -> tuple[Quantiles, float]:
    tail = _from_density(law, side, start, body(np.array([start]))[0])
    if tail is None:
        return body, np.inf

    def quantiles(distance: Floats) -> Floats:
        x, inner = tail(distance), distance < start
        x[inner] = body(distance[inner])
        return x

    return quantiles, start


def _wherever_defined(function: Callable[[Floats], Floats], at: Floats) -> Floats:
    try:
        return function(at)
    except SCIPY_GIVES_UP:
        if at.size <= 1:
            return np.full(at.size, np.nan)
        return np.concatenate([_wherever_defined(function, part) for part in np.array_split(at, 2)])


def _tail(law: Any, side: int, x: Floats) -> Floats:
    """The law's own probability of lying beyond x."""
    return _wherever_defined(law.sf if side > 0 else law.cdf, x)


def _misses(law: Any, side: int, quantiles: Quantiles, integrated: float, checks: Floats) -> Floats:
    """The checks at which the law's own cdf disagrees, by more than the rounding of x and of 1 - cdf.

    An integral of the density is often better than the cdf, so only a gross miss, as of a whole hump, counts there.
    """
    x, wanted = quantiles(checks), special.ndtr(-checks)
    step = side * 1e-14 * np.abs(x)
    most, least = _tail(law, side, x - step), _tail(law, side, x + step)
    allowed = np.where(checks < integrated, _TOLERANCE, _GROSS) * wanted
    allowed[least * 2.0**60 % 1 == 0] += _ROUNDING
    return checks[~((least - allowed <= wanted) & (wanted <= most + allowed))]


def _inverted(law: Any, side: int, distance: Floats) -> Floats:
    """By bisection of the law's own cdf."""
    wanted, median = special.ndtr(-distance), law.ppf(0.5)
    # Far out, many a cdf overflows, so the bracket grows from the median only as far as it must.
    reaches = np.ldexp(abs(law.ppf(0.5 + side / 4) - median), np.append(np.arange(64), np.arange(64, 900, 16)))
    ends = np.append(median, median + side * reaches)
    beyond = np.searchsorted(-np.fmin.accumulate(np.nan_to_num(_tail(law, side, ends))), -wanted).clip(1, len(ends) - 1)
    inner, outer = ends[beyond - 1], ends[beyond]
    for _ in range(64):
        middle = _float_between(inner, outer)
        short = _tail(law, side, middle) > wanted
        inner, outer = np.where(short, middle, inner), np.where(short, outer, middle)
    return outer


def _float_between(a: Floats, b: Floats) -> Floats:
    """The one with as many floats on either side, so that 64 halvings also resolve a law's end at zero."""
    rank = sum(np.sign(x).astype(np.int64) * (np.abs(x).view(np.int64) // 2) for x in (a, b))
    return np.sign(rank) * np.abs(rank).view(float)


def _is_sound(law: Any, side: int, distances: Floats) -> Flags:
    """Whether the law's own cdf resolves these distances, with the slope that its density gives."""
    pairs = np.concatenate([distances - 0.002, distances + 0.002])
    x, wanted = _inverted(law, side, pairs), special.ndtr(-pairs)
    resolved = np.isclose(_tail(law, side, x), wanted, rtol=_TOLERANCE / 10, atol=0).reshape(2, -1).all(axis=0)
    inner, outer = x.reshape(2, -1)
    masses = _wherever_defined(law.pdf, (inner + outer) / 2) * np.abs(outer - inner)
    return resolved & np.isclose(masses, np.subtract(*wanted.reshape(2, -1)), rtol=_TOLERANCE, atol=0)


def _from_density(law: Any, side: int, distance: float, start: float) -> Quantiles | None:
    """Quantiles beyond `start`, which lies at this distance, by integrating the density inwards from the law's end.

    None if the integral misses the probability that lies there.
    """
    from scipy.interpolate import CubicSpline

    mass, end = special.ndtr(-distance), law.support()[int(side > 0)]
    step = side * mass / law.pdf(start)

    def position(t: Floats) -> Floats:
        return start + step * np.expm1(t) if np.isinf(end) else end + (start - end) * np.exp(-t)

    grid = np.sinh(np.linspace(0, 6.2, 8000))
    edges = position(grid)
    nodes, weights = np.polynomial.legendre.leggauss(4)
    halves = np.diff(edges) / 2
    try:
        density = law.pdf((edges[:-1] + halves)[:, None] + halves[:, None] * nodes)
    except SCIPY_GIVES_UP:
        return None
    beyond = np.cumsum((np.nan_to_num(density, posinf=0) @ weights * np.abs(halves))[::-1])[::-1]
    distances = -special.ndtri(beyond[beyond > 1e-290])
    rising = np.diff(distances, prepend=-np.inf) > 0
    if not abs(beyond[0] / mass - 1) < 1e-6 or rising.sum() < 4:
        return None
    knots, places = distances[rising], grid[: len(distances)][rising]
    spline = CubicSpline(knots, places)

    def quantiles(at: Floats) -> Floats:
        after = np.searchsorted(knots, at).clip(1, len(knots) - 1)
        least = np.where(after > 1, places[after - 1], -np.inf)
        return position(spline(np.minimum(at, knots[-1])).clip(least, places[after]))  # it would ring beside a gap

    return quantiles
