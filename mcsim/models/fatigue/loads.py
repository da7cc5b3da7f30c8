"""Loads whose damage is a formula of the variables: ranges, blocks, laws of ranges and counted histories."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from mcsim.arrays import Floats
from mcsim.errors import ModelError, located
from mcsim.expressions.graph import Expr, apply, clip, maximum, minimum, symbol
from mcsim.expressions.quantity import Scope, to_graph
from mcsim.models.fatigue.curves import MeanStressRule
from mcsim.models.fatigue.graphs import (
    ONE,
    ZERO,
    Affine,
    at_medians,
    exp,
    is_list,
    is_positive,
    is_zero,
    listed,
    log_of,
    log_size,
    positive_quantity,
    size_quantity,
)
from mcsim.models.fatigue.power_law import PowerLaw
from mcsim.models.fatigue.spectra import (
    MOST_BLOCKS,
    Blocks,
    Spectrum,
    block_spectrum,
    condensed,
    law_spectrum,
    scaled_spectrum,
)
from mcsim.variables.law import Law
from mcsim.variables.scipy_law import as_distribution, is_distribution

if TYPE_CHECKING:
    from mcsim.models.fatigue.base import LifeModel

#: The input for the normal number of the damage sum's own scatter.
SUM_INPUT = "u[damage sum]"
# Up to this many random ranges are drawn one by one, since their sum is far from normal.
_MOST_DRAWN = 100


@dataclass(frozen=True, eq=False)
class Load:
    spectrum: Spectrum
    #: The route that the result names, and a line that explains it.
    route: str
    note: str
    #: The highest stress, or the law of each cycle's peak; None if the load does not tell.
    peak: Expr | Law | None = None
    #: The number of cycles, if they are independent draws.
    draws: Expr | None = None
    #: For a process: the damage sum's second and third cumulants, over the sums of damage^2 and damage^3.
    cumulants: tuple[float, float] | None = None
    #: The relative standard error of a mean damage that was itself simulated.
    error: float = 0.0
    warnings: tuple[str, ...] = ()
    #: What the load only approximates, such as "the classes of cycles". Its maker honours the model's `fineness`.
    shortcut: str | None = None

    @property
    def scatters(self) -> bool:
        """Whether the damage sum is still random once the variables are drawn."""
        return self.draws is not None or self.cumulants is not None

    def cov_and_skew(self, law: PowerLaw, log_scale: Expr = ZERO) -> tuple[Expr, Expr]:
        """Of the damage sum over the life, given the variables."""
        first, second, third = (self.spectrum.log_sum(law.power(order), log_scale) for order in (1, 2, 3))
        # Over the mean's square and cube. The caps act only where next to no damage is to be expected.
        squares, cubes = exp(minimum(second - 2 * first, 100.0)), exp(minimum(third - 3 * first, 200.0))
        if self.cumulants is not None:
            variance, cumulant = self.cumulants[0] * squares, self.cumulants[1] * cubes
        else:
            share = ONE / (ONE if self.draws is None else maximum(self.draws, 1.0))
            variance, cumulant = squares - share, cubes - 3 * squares * share + 2 * share * share
        cov = clip(variance, 1e-100, 1e4) ** 0.5
        return cov, cumulant / (cov * cov * cov)

    def missed_kurtosis(self, law: PowerLaw, log_scale: Expr = ZERO) -> float:
        """By how much the kurtosis of a sum of draws exceeds that of the law in `excess`, at the medians."""
        ranges, counts = self.spectrum.typical()
        rates, draws = law.median_rates(ranges * at_medians(exp(log_scale))), counts.sum()
        with np.errstate(all="ignore"):
            deviations = rates / (counts @ rates / draws) - 1
            second, third, fourth = (counts @ deviations**order / draws for order in (2, 3, 4))
            y = 2 * np.sinh(np.arcsinh(max(third / second**1.5 / draws**0.5, 0) / 2) / 3)
            return float(np.nan_to_num((fourth / second**2 - 3) / draws - np.polyval([1, 6, 15, 16, 0], y * y)))

    def excess(self, law: PowerLaw, log_scale: Expr = ZERO) -> Expr:
        """By what fraction the life's damage exceeds its mean: a shifted lognormal law with three right moments."""
        if not self.scatters:
            return ZERO
        cov, skew = self.cov_and_skew(law, log_scale)
        # The lognormal's own cov y solves y^3 + 3 y = skew.
        half = clip(skew, 1e-4, 1e3) / 2
        root = (half + (half * half + 1) ** 0.5) ** (1 / 3)
        y = root - 1 / root
        variance = apply("log", 1 + y * y)
        return cov * (exp(variance**0.5 * symbol(SUM_INPUT) - variance / 2) - 1) / y


@dataclass(frozen=True, eq=False)
class _Drawn(Blocks):
    """Single cycles, drawn from `source`."""

    source: Spectrum

    def typical(self) -> tuple[Floats, Floats]:
        return self.source.typical()


def range_load(model: LifeModel, law: PowerLaw, rule: MeanStressRule, *, ordered: bool) -> Load:
    """The load of `ranges` and `cycles`. `ordered` says that it matters when each cycle comes."""
    scope = model.joint.scope
    if model.cycles is None:
        raise ModelError("cycles is missing: ranges go with their number of cycles")
    repeats = ONE if model.repeats is None else positive_quantity("repeats", model.repeats, scope)
    if is_distribution(model.ranges):
        return _drawn_load(model, law, rule, repeats, ordered)
    ranges = [size_quantity("ranges", each, scope) for each in listed("ranges", model.ranges)]
    counts = [size_quantity("cycles", each, scope) for each in listed("cycles", model.cycles)]
    means = _means(model.mean, len(ranges), scope)
    if len(counts) != len(ranges):
        raise ModelError(f"there are {len(ranges)} ranges for {len(counts)} numbers of cycles")
    blocks = [block for block in zip(ranges, counts, means, strict=True) if not is_zero(block[1])]
    if not blocks:
        raise ModelError("cycles must be positive, not 0")
    corrected = [size * rule.factor(mean) for size, _, mean in blocks]
    spectrum = block_spectrum(corrected, [count for _, count, _ in blocks], log_of(repeats), law)
    peak = None if model.mean is None else maximum(*(mean + abs(size) / 2 for size, _, mean in blocks))
    mixed = " The blocks are taken as mixed evenly through the life." * (len(blocks) > 1)
    return Load(spectrum, "blocks", f"The cycles are given, so their sum is exact.{mixed}", peak)


def _means(mean: Any, blocks: int, scope: Scope) -> list[Expr]:
    means = [ZERO] if mean is None else [to_graph("mean", each, scope) for each in listed("mean", mean)]
    if is_list(mean) and len(means) != blocks:
        raise ModelError(f"there are {blocks} ranges for {len(means)} means")
    return means if is_list(mean) else means * blocks


def _drawn_load(model: LifeModel, law: PowerLaw, rule: MeanStressRule, repeats: Expr, ordered: bool) -> Load:
    scope = model.joint.scope
    cycles = positive_quantity("cycles", model.cycles, scope) * repeats  # type: ignore[arg-type]
    mean = _means(model.mean, 1, scope)[0]
    log_scale = log_of(rule.factor(mean))
    with located("ranges"):
        ranges = as_distribution(model.ranges).law(scope)
        spectrum = law_spectrum(ranges, log_scale, log_of(cycles), law)
        if cycles.is_constant and cycles.value <= _MOST_DRAWN and cycles.value % 1 == 0 and not ordered:
            drawn = [log_of(ranges.from_normal(symbol(f"u[cycle {k + 1}]"))) for k in range(int(cycles.value))]
            note = "Each range is drawn, so the sum is exact; its course in time is taken as even."
            return Load(_Drawn([s + log_scale for s in drawn], [ZERO] * len(drawn), spectrum), "drawn", note)
    peak = Law(lambda v: mean + ranges.from_normal(v) / 2, lambda x: ranges.to_normal(2 * (x - mean)))
    note = "The sum over independent ranges is drawn from its mean, variance and skewness, found by quadrature."
    return Load(spectrum, "moments", note, None if model.mean is None else peak, cycles)


def counted_spectrum(
    ranges: Floats, means: Floats, counts: Floats, stress: Affine, log_count: Expr, law: PowerLaw, rule: MeanStressRule
) -> tuple[Spectrum, str]:
    """The cycles of offset + scale * history, from the history's own; and a remark if they had to be merged."""
    offset, scale, _ = stress
    ranges, means, counts = (column[counts > 0] for column in (ranges, means, counts))
    if not rule.power or all(each.is_constant for each in (offset, scale, rule.ultimate)):
        if rule.power:
            ranges = rule.corrected_values(ranges, offset.value + scale.value * means)
        spectrum = scaled_spectrum(ranges, counts, log_size(scale), log_count, law)
        kept = len(spectrum.log_ranges if isinstance(spectrum, Blocks) else spectrum.ranges)
        return spectrum, _merged(kept, len(np.unique(ranges[ranges > 0])))
    classes = list(zip(*condensed(ranges, means, counts, law), strict=True)) or [(0.0, 0.0, 0.0)]
    log_scale = log_size(scale)
    log_ranges = [log_scale + log_of(size * rule.factor(offset + scale * mean)) for size, mean, _ in classes]
    return Blocks(log_ranges, [log_count + log_of(n) for _, _, n in classes]), _merged(len(classes), len(ranges))


def _merged(classes: int, cycles: int) -> str:
    return f" Like cycles are merged into {classes:,} classes." * (classes < cycles)


def level_spectrum(
    levels: Floats, times: Floats, stress: Affine, log_count: Expr, law: PowerLaw
) -> tuple[Spectrum, str]:
    """As `counted_spectrum`, for the `times` that the history spends at `levels`: these take the place of ranges."""
    offset, scale, _ = stress
    if offset.is_constant and scale.is_constant:
        return scaled_spectrum(offset.value + scale.value * levels, times, ZERO, log_count, law), ""
    if is_zero(offset) and is_positive(scale):
        return scaled_spectrum(levels, times, log_of(scale), log_count, law), ""
    index = np.unique(
        np.floor((levels - levels.min()) / (np.ptp(levels) or 1) * (MOST_BLOCKS - 1)), return_inverse=True
    )[1]
    spent = np.bincount(index, times)
    classes = [(level, time) for level, time in zip(np.bincount(index, times * levels), spent, strict=True) if time]
    log_levels = [log_of(offset + scale * (level / time)) for level, time in classes]
    spectrum = Blocks(log_levels, [log_count + log_of(time) for _, time in classes])
    return spectrum, f" Like levels are merged into at most {MOST_BLOCKS:,} classes." * (len(classes) < len(levels))
