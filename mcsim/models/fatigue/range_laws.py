"""The spectrum of ranges that are independent draws from a law."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from mcsim.arrays import Floats
from mcsim.errors import ModelError
from mcsim.expressions.formulas import (
    MEDIANS,
    ONE,
    TINY,
    ZERO,
    Point,
    at_medians,
    exp,
    is_zero,
    log_of,
    total,
    value_at,
)
from mcsim.expressions.graph import Expr, apply, as_expr, clip, evaluate, inputs_of, maximum, minimum, symbol
from mcsim.expressions.quantity import Scope, required, to_graph
from mcsim.heartbeat import heartbeat
from mcsim.models.fatigue.power_law import PowerLaw
from mcsim.models.fatigue.spectra import Combined, RangeSpectrum, Scaled, scaled_spectrum, slopes_suit_tables
from mcsim.variables.distribution import Distribution
from mcsim.variables.law import Law, normal_cdf, normal_limits, truncated
from mcsim.variables.mixture import Mixture

# A law is integrated over this span of its normal number, beyond which lies a chance of 1e-33.
_LOWEST, _HIGHEST = -8.0, 12.0
_GRID_STEPS, _GAUSS_POINTS, _PROBES = 20 * 256, 40, 256
_TERMS_A_POINT = 3
_ENDLESS = as_expr(math.inf)


class _Part(NamedTuple):
    """`weight` times the probabilities of a `law` that is no mixture, from `low` to `high`."""

    law: Law
    weight: Expr = ONE
    low: Expr = -_ENDLESS
    high: Expr = _ENDLESS

    @property
    def normals(self) -> tuple[Expr, Expr]:
        """The limits as normal numbers of the law."""
        start, end = normal_limits(self.law, self.low, self.high)
        return start, maximum(start, end)

    @property
    def kept(self) -> Law:
        if all(limit.is_constant and math.isinf(limit.value) for limit in (self.low, self.high)):
            return self.law
        return truncated(self.law, self.low, self.high)

    @property
    def share(self) -> Expr:
        start, end = self.normals
        return self.weight * (normal_cdf(-start) - normal_cdf(-end))


def _parts(ranges: Distribution, scope: Scope) -> list[_Part]:
    """Mixtures and truncation taken apart, since no quadrature copes with the jumps between components."""
    if ranges.max_of is not None:
        if isinstance(ranges, Mixture) and inputs_of(ranges.law(scope).to_normal(symbol("x"))) != {"x"}:
            raise ModelError("max_of cannot be applied to a mixture with random parameters")
        return [_Part(ranges.law(scope))]
    if isinstance(ranges, Mixture):
        weights = [to_graph("weights", weight, scope) for weight in ranges.weights]
        valid = (minimum(*weights) >= 0) & (abs(total(weights) - 1) < 1e-3)
        whole = required(total(weights), valid, "the weights must sum to 1")
        parts = [
            part._replace(weight=part.weight * weight / whole)
            for weight, component in zip(weights, ranges.components, strict=True)
            for part in _parts(component, scope)
        ]
    else:
        parts = [_Part(ranges.parent_law(scope))]
    if ranges.truncate is not None:
        low, high = (to_graph("truncate", limit, scope, allow_infinite=True) for limit in ranges.truncate)
        parts = [part._replace(low=maximum(part.low, low), high=minimum(part.high, high)) for part in parts]
        kept = total(part.share for part in parts)
        parts = [part._replace(weight=part.weight / kept) for part in parts]
    return [part for part in parts if not is_zero(part.weight) and not is_zero(part._replace(weight=ONE).share)]


def law_spectrum(
    ranges: Distribution, scope: Scope, log_scale: Expr, log_count: Expr, law: PowerLaw, fineness: int
) -> RangeSpectrum:
    """Cycles whose ranges are independent draws, times a scale. A negative draw does no damage."""
    parts = _parts(ranges, scope)
    if len(parts) == 1 and not parts[0].law.discrete and not at_medians(parts[0].kept.from_normal(ZERO)) > 0:
        raise ModelError("the law of the ranges must have a positive median")
    spectra = [_part_spectrum(part, log_scale, log_count, law, fineness) for part in parts]
    return spectra[0] if len(spectra) == 1 else Combined(spectra)


def _part_spectrum(part: _Part, log_scale: Expr, log_count: Expr, law: PowerLaw, fineness: int) -> RangeSpectrum:
    """From tables where the shape of the law is fixed, and otherwise by a quadrature for each sample."""
    ranges, log_kept, log_whole = part.kept, log_count + log_of(part.share), log_count + log_of(part.weight)
    if ranges.discrete:
        if inputs_of(ranges.from_normal(symbol("v"))) - {"v"}:
            raise ModelError("a discrete law of ranges must have constant parameters; give blocks instead")
        values, levels = atoms(ranges)
        return scaled_spectrum(values, -np.diff(special.ndtr(-levels), prepend=1.0), log_scale, log_kept, law, fineness)
    if _is_heavy(ranges, law):
        raise ModelError("the ranges have so heavy a tail that the mean damage is unbounded; truncate their law")
    if slopes_suit_tables(law):
        if (scaled := _scaled(ranges, log_scale, log_kept, fineness)) is not None:
            return scaled
        if not _is_heavy(part.law, law) and (scaled := _scaled(part.law, log_scale, log_whole, fineness)) is not None:
            return Limited(scaled, log_scale + log_of(part.low), log_scale + log_of(minimum(part.high, 1e300)))
    start, end = (clip(each, _LOWEST, _HIGHEST) for each in part.normals)
    return Integrated(part.law, start, end, log_scale, log_whole, fineness)


def _is_heavy(ranges: Law, law: PowerLaw) -> bool:
    grid, shares = _grid(_LOWEST, _HIGHEST, 0)
    values = _quantiles(ranges, grid)
    with np.errstate(all="ignore"):
        damage = shares * (values / (values[-1] or 1.0)) ** at_medians(law.slopes[-1])
    return not damage[grid > _HIGHEST - 2].sum() <= 1e-3 * damage.sum()


def _scaled(ranges: Law, log_scale: Expr, log_count: Expr, fineness: int) -> Scaled | None:
    """The spectrum of a law whose quantiles keep their ratios, however far out the variables are; else None."""
    graph, size = ranges.from_normal(symbol("v")), ranges.from_normal(as_expr(3.0))
    names = sorted(inputs_of(graph, size) - {"v"})
    axes, scattered = np.eye(len(names)), np.random.default_rng(0).standard_normal((len(names), _PROBES))
    probes = dict(zip(names, np.hstack([0 * axes[:, :1], 8 * axes, -8 * axes, 3 * scattered]), strict=True))
    ratios = evaluate(graph / size, probes | {"v": np.arange(-4.0, 9.0)[:, None]})
    if not at_medians(size) > 0 or (np.abs(ratios - ratios[:, :1]) > 1e-7 * (1 + np.abs(ratios))).any():
        return None
    grid, shares = _grid(_LOWEST, _HIGHEST, fineness)
    unit = np.maximum.accumulate(np.maximum(_quantiles(ranges, grid) / at_medians(size), 1e-200))
    return Scaled(unit, shares, log_scale + log_of(size), log_count, smooth=True)


def _grid(start: float, end: float, fineness: int) -> tuple[Floats, Floats]:
    """Normal numbers, and the chance that each stands for."""
    grid, step = np.linspace(start, end, _GRID_STEPS * 2**fineness + 1, retstep=True)
    shares = np.exp(-0.5 * grid**2) * (step / math.sqrt(2 * math.pi))
    shares[[0, -1]] /= 2
    return grid, shares


def _quantiles(ranges: Law, normals: Floats, point: Point = MEDIANS) -> Floats:
    graph = ranges.from_normal(symbol("v"))
    return np.maximum(evaluate(graph, {**dict.fromkeys(inputs_of(graph), 0.0), **point, "v": normals}), 0)


def atoms(law: Law) -> tuple[Floats, Floats]:
    """Rising values of a constant law, with all the atoms that matter, and their normal numbers."""
    values = np.unique(evaluate(law.from_normal(symbol("v")), {"v": np.linspace(_LOWEST, _HIGHEST, 16 * _GRID_STEPS)}))
    return values, evaluate(law.to_normal(symbol("x")), {"x": values})


@dataclass(frozen=True, eq=False)
class Limited(RangeSpectrum):
    """Those cycles of a `whole` spectrum whose ranges lie between two limits."""

    whole: RangeSpectrum
    log_low: Expr
    log_high: Expr

    @property
    def log_largest(self) -> Expr:
        return minimum(self.whole.log_largest, self.log_high)

    def typical(self, point: Point = MEDIANS) -> tuple[Floats, Floats]:
        ranges, counts = self.whole.typical(point)
        low, high = value_at(exp(self.log_low), point), value_at(exp(self.log_high), point)
        return np.clip(ranges, low, high), counts * ((low <= ranges) & (ranges <= high))

    def log_sum(self, law: PowerLaw, log_scale: Expr = ZERO) -> Expr:
        law = law.above(maximum(law.starts[0], self.log_low + log_scale)).below(self.log_high + log_scale)
        return self.whole.log_sum(law, log_scale)


@dataclass(frozen=True, eq=False)
class Integrated(RangeSpectrum):
    """Ranges from a continuous law whose shape is random: Gauss' rule over its normal number, piece by piece."""

    ranges: Law
    #: The limits of the normal number.
    start: Expr
    end: Expr
    log_scale: Expr
    log_count: Expr
    fineness: int

    @property
    def log_largest(self) -> Expr:
        return self.log_scale + log_of(self.ranges.from_normal(self.end))

    def typical(self, point: Point = MEDIANS) -> tuple[Floats, Floats]:
        grid, shares = _grid(value_at(self.start, point), value_at(self.end, point), self.fineness)
        scale, count = value_at(exp(self.log_scale), point), value_at(exp(self.log_count), point)
        return _quantiles(self.ranges, grid, point) * scale, shares * count

    def log_sum(self, law: PowerLaw, log_scale: Expr = ZERO) -> Expr:
        log_scale = log_scale + self.log_scale
        edges = [clip(self.ranges.to_normal(exp(start - log_scale)), self.start, self.end) for start in law.starts]
        edges = [edges[0] if law.has_threshold else self.start, *edges[1:], self.end]
        points, weights = np.polynomial.legendre.leggauss(int(_GAUSS_POINTS * 1.25**self.fineness))
        law.check_terms(_TERMS_A_POINT * len(points))
        pieces = []
        for c, m, low, high in zip(law.intercepts, law.slopes, edges, edges[1:], strict=False):
            heartbeat()
            base, width = law.log_factor + c + m * log_scale, high - low
            normals = [low + (point + 1) / 2 * width for point in points]
            logs = [apply("log", maximum(self.ranges.from_normal(v), TINY)) for v in normals]
            heights = [exp(base + m * log - 0.5 * (v * v)) for v, log in zip(normals, logs, strict=True)]
            pieces.append(width * total(weight * height for weight, height in zip(weights, heights, strict=True)))
        return self.log_count + log_of(total(pieces) / math.sqrt(8 * math.pi))
