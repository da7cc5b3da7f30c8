"""A law is a distribution with its parameters resolved: a monotone map from a standard normal u, as a graph."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from mcsim.arrays import Floats
from mcsim.errors import ModelError
from mcsim.expressions.graph import Expr, Operand, apply, as_expr, clip, maximum, minimum, where
from mcsim.expressions.tables import PolynomialTable, tabulated

# Less than this cannot be resolved: the tables end at 37 standard deviations.
_LEAST_KEPT_PROBABILITY = 1e-200
# A quantile table must be right to this shift of u, out to this distance, even where its law has many gaps.
_LARGEST_SHIFT, _CHECKED_REACH = 1e-4, 6.0


@dataclass(frozen=True)
class Law:
    """x = from_normal(u) = F^-1(Phi(u)) and u = to_normal(x), each without rounding a tail probability to 1."""

    from_normal: Callable[[Expr], Expr]
    to_normal: Callable[[Expr], Expr]
    parameters: dict[str, Expr] = field(default_factory=dict)
    discrete: bool = False
    #: In order, the values that may have a probability of their own.
    atoms: Floats = field(default_factory=lambda: np.empty(0))


def quantile_table(
    quantile: Callable[[Floats], Floats], *, stepped: bool = False, breaks: ArrayLike = ()
) -> PolynomialTable:
    """A table that spends more pieces if the law has many gaps, rather than run straight across them."""
    for splits in (16, 1024):
        table = PolynomialTable.of_function(quantile, stepped=stepped, breaks=breaks, splits=splits)
        left, width = table.pieces[:-1, 0], np.diff(table.pieces[:, 0])
        u = (left + 0.4 * width)[(width > _LARGEST_SHIFT) & (np.abs(left) < _CHECKED_REACH)]
        x, rounding = quantile(u), 1e-13 * np.abs(table(u))
        if np.all((table(u - _LARGEST_SHIFT) - rounding <= x) & (x <= table(u + _LARGEST_SHIFT) + rounding)):
            return table
    raise ModelError("the law has too many gaps, or too much noise in its quantiles, to be tabulated")


def normal_cdf(u: Operand) -> Expr:
    return apply("ndtr", u)


def normal_from_tails(below: Expr, above: Expr) -> Expr:
    """The u with Phi(u) = below and Phi(-u) = above, from whichever is smaller."""
    return where(below < above, 1.0, -1.0) * apply("ndtri", minimum(below, above))


def _normal_between(low: Expr, high: Expr) -> Expr:
    return where(low > 0, normal_cdf(-low) - normal_cdf(-high), normal_cdf(high) - normal_cdf(low))


def _truncated_normal(u: Expr, low: Expr, high: Expr) -> Expr:
    # Both tails are sums of positive terms, so neither cancels.
    below, above = normal_cdf(u), normal_cdf(-u)
    return normal_from_tails(
        normal_cdf(low) * above + normal_cdf(high) * below, normal_cdf(-low) * above + normal_cdf(-high) * below
    )


def _largest_normal(u: Expr, count: Expr) -> Expr:
    return apply("ndtri_exp", apply("log_ndtr", u) / count)


def normal_limits(law: Law, low: Expr, high: Expr) -> tuple[Expr, Expr]:
    """The normal numbers between which low <= X <= high. An atom at either limit lies within."""
    if law.discrete:
        low = as_expr(np.nextafter(low.value, -np.inf)) if low.is_constant else low - 3e-16 * abs(low) - 1e-300
    start, end = (x if x.is_constant and np.isinf(x.value) else law.to_normal(x) for x in (low, high))
    return start, end


def truncated(law: Law, low: Expr, high: Expr) -> Law:
    """The law, given that low <= X <= high."""
    start, end = normal_limits(law, low, high)
    kept = _normal_between(start, end)
    if kept.is_constant and not kept.value > _LEAST_KEPT_PROBABILITY:
        raise ModelError("truncate leaves no probability: the law has none between these limits")

    def from_normal(u: Expr) -> Expr:
        inner = tabulated(_truncated_normal, u, start, end)
        if law.discrete:  # rounding must not reach an atom outside the limits
            inner = clip(inner, start + 1e-12, end - 1e-12)
        return where(kept > 0, within(law.from_normal(inner), low, high), np.nan)

    def to_normal(x: Expr) -> Expr:
        u = clip(law.to_normal(x), start, end)
        return normal_from_tails(_normal_between(start, u) / kept, _normal_between(u, end) / kept)

    return Law(from_normal, to_normal, law.parameters, law.discrete, law.atoms)


def within(x: Expr, low: Expr, high: Expr) -> Expr:
    """x clipped to those limits that are finite."""
    x = x if low.is_constant and np.isinf(low.value) else maximum(x, low)
    return x if high.is_constant and np.isinf(high.value) else minimum(x, high)


def largest_of(law: Law, count: Expr) -> Law:
    """The law F^count."""
    return Law(
        lambda u: law.from_normal(tabulated(_largest_normal, u, count)),
        lambda x: apply("ndtri_exp", count * apply("log_ndtr", law.to_normal(x))),
        law.parameters,
        law.discrete,
        law.atoms,
    )
