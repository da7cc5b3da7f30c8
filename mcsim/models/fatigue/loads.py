"""Loads whose damage is a formula of the variables: ranges, blocks, laws of ranges and counted histories."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcsim.arrays import Floats
from mcsim.errors import ModelError, at_most, located
from mcsim.expressions.formulas import (
    MEDIANS,
    ONE,
    ZERO,
    Affine,
    Point,
    as_numbers,
    is_list,
    is_positive,
    is_zero,
    listed,
    log_of,
    log_size,
    positive_quantity,
    size_quantity,
)
from mcsim.expressions.graph import Expr, as_expr, maximum, symbol, walk
from mcsim.expressions.quantity import Scope, to_graph
from mcsim.models.fatigue.curves import MeanStressRule
from mcsim.models.fatigue.cyclic_load import CyclicLoad
from mcsim.models.fatigue.detail import Detail
from mcsim.models.fatigue.overload import with_compiled_levels
from mcsim.models.fatigue.power_law import PowerLaw
from mcsim.models.fatigue.range_laws import law_spectrum
from mcsim.models.fatigue.spectra import (
    MERGED,
    MOST_BLOCKS,
    BlockSpectrum,
    RangeSpectrum,
    block_spectrum,
    condensed,
    scaled_spectrum,
)
from mcsim.pacing import paced
from mcsim.variables.law import Law
from mcsim.variables.scipy_law import as_distribution, is_distribution

#: The most blocks that are numbers, and the most that are read as expressions.
MAX_BLOCKS, MAX_WRITTEN_BLOCKS = 5_000_000, 200_000
_GIVEN = "The cycles are given, so their sum is exact."
_MIXED = " The blocks are taken as mixed evenly through the life."
# Up to this many random ranges are drawn one by one, unless each takes a search, as in a random mixture.
_MOST_DRAWN, _MOST_NODES_A_DRAW = 100, 300
# Cycles are merged into at most this many classes at first, and then into ever more.
_CLASSES = 500


@dataclass(frozen=True, eq=False)
class _Drawn(BlockSpectrum):
    """Single cycles, drawn from `source`."""

    source: RangeSpectrum

    def typical(self, point: Point = MEDIANS) -> tuple[Floats, Floats]:
        return self.source.typical(point)

    @property
    def log_jumps(self) -> Sequence[Expr]:
        return ()


def range_load(model: Detail, law: PowerLaw, rule: MeanStressRule, *, ordered: bool) -> CyclicLoad:
    """The load of `ranges` and `cycles`. `ordered` says that it matters when each cycle comes."""
    scope = model.joint.scope
    if model.cycles is None:
        raise ModelError("cycles is missing: ranges go with their number of cycles")
    repeats = ONE if model.repeats is None else positive_quantity("repeats", model.repeats, scope)
    if is_distribution(model.ranges):
        return _drawn_load(model, law, rule, repeats, ordered)
    if (load := _histogram_load(model, law, rule, repeats)) is not None:
        return load
    ranges = [size_quantity("ranges", each, scope) for each in written_blocks("ranges", model.ranges)]
    counts = [size_quantity("cycles", each, scope) for each in written_blocks("cycles", model.cycles)]
    means = _means(model.mean, len(ranges), scope)
    if len(counts) != len(ranges):
        raise ModelError(f"there are {len(ranges)} ranges for {len(counts)} numbers of cycles")
    blocks = [block for block in zip(ranges, counts, means, strict=True) if not is_zero(block[1])]
    if not blocks:
        raise ModelError("cycles must be positive, not 0")
    corrected = [size * rule.factor(mean) for size, _, mean in paced(blocks)]
    spectrum = block_spectrum(corrected, [count for _, count, _ in blocks], log_of(repeats), law, model.fineness)
    peak = None if model.mean is None else maximum(*(mean + abs(size) / 2 for size, _, mean in blocks))
    return CyclicLoad(spectrum, "blocks", _GIVEN + _MIXED if len(blocks) > 1 else _GIVEN, peak)


def written_blocks(name: str, blocks: Any) -> Iterator[Any]:
    """The entries of a list that is read one by one."""
    entries = listed(name, blocks)
    at_most(MAX_WRITTEN_BLOCKS, len(entries), f"{name} that are read one by one", "merge them into a histogram")
    return paced(entries)


def _histogram_load(model: Detail, law: PowerLaw, rule: MeanStressRule, repeats: Expr) -> CyclicLoad | None:
    """Many blocks of valid numbers, taken as arrays; None for any others."""
    ranges, counts = as_numbers(model.ranges), as_numbers(model.cycles)
    if ranges is None or counts is None or not len(ranges) == len(counts) > MOST_BLOCKS:
        return None
    at_most(MAX_BLOCKS, len(ranges), "blocks", "merge them into a histogram")
    given = 0.0 if model.mean is None else model.mean
    means = np.full(len(ranges), given) if isinstance(given, float | int) else as_numbers(given)
    if means is None or len(means) != len(ranges) or not np.isfinite(means).all() or not rule.ultimate.is_constant:
        return None
    if min(ranges.min(), counts.min()) < 0 or not counts.any():
        return None
    spectrum = scaled_spectrum(rule.corrected_values(ranges, means), counts, ZERO, log_of(repeats), law, model.fineness)
    peak = None if model.mean is None else as_expr((means + ranges / 2)[counts > 0].max())
    return CyclicLoad(spectrum, "blocks", _GIVEN + _MIXED, peak)


def _means(mean: Any, blocks: int, scope: Scope) -> list[Expr]:
    means = [ZERO] if mean is None else [to_graph("mean", each, scope) for each in written_blocks("mean", mean)]
    if is_list(mean) and len(means) != blocks:
        raise ModelError(f"there are {blocks} ranges for {len(means)} means")
    return means if is_list(mean) else means * blocks


def _drawn_load(model: Detail, law: PowerLaw, rule: MeanStressRule, repeats: Expr, ordered: bool) -> CyclicLoad:
    scope = model.joint.scope
    cycles = positive_quantity("cycles", model.cycles, scope) * repeats  # type: ignore[arg-type]
    mean = _means(model.mean, 1, scope)[0]
    log_scale = log_of(rule.factor(mean))
    with located("ranges"):
        distribution = as_distribution(model.ranges)
        ranges = distribution.law(scope)
        spectrum = law_spectrum(distribution, scope, log_scale, log_of(cycles), law, model.fineness)
        few = cycles.is_constant and cycles.value <= _MOST_DRAWN and cycles.value % 1 == 0
        if few and not ordered and len(walk([ranges.from_normal(symbol("v"))])) < _MOST_NODES_A_DRAW:
            drawn = [log_of(ranges.from_normal(symbol(f"u[cycle {k + 1}]"))) for k in range(int(cycles.value))]
            note = "Each range is drawn, so the sum is exact; its course in time is taken as even."
            return CyclicLoad(_Drawn([s + log_scale for s in drawn], [ZERO] * len(drawn), spectrum), "drawn", note)
    peak = None
    if model.mean is not None and ordered:
        ranges = with_compiled_levels(ranges)
        peak = Law(lambda v: mean + ranges.from_normal(v) / 2, lambda x: ranges.to_normal(2 * (x - mean)))
    return CyclicLoad(
        spectrum, "moments", "The sum over independent ranges is drawn whole, from its own law.", peak, cycles
    )


def counted_spectrum(
    ranges: Floats,
    means: Floats,
    counts: Floats,
    stress: Affine,
    log_count: Expr,
    law: PowerLaw,
    rule: MeanStressRule,
    fineness: int = 0,
) -> tuple[RangeSpectrum, str]:
    """The cycles of offset + scale * history, from the history's own; and a remark if they had to be merged."""
    offset, scale, _ = stress
    ranges, means, counts = (column[counts > 0] for column in (ranges, means, counts))
    if not rule.power or all(each.is_constant for each in (offset, scale, rule.ultimate)):
        if rule.power:
            ranges = rule.corrected_values(ranges, offset.value + scale.value * means)
        spectrum = scaled_spectrum(ranges, counts, log_size(scale), log_count, law, fineness)
        kept = len(spectrum.log_ranges if isinstance(spectrum, BlockSpectrum) else spectrum.ranges)
        return spectrum, _merged(kept, len(np.unique(ranges[ranges > 0])))
    most = _CLASSES * 4**fineness
    classes = list(zip(*condensed(ranges, means, counts, law, most), strict=True)) or [(0.0, 0.0, 0.0)]
    log_scale = log_size(scale)
    log_ranges = [log_scale + log_of(size * rule.factor(offset + scale * mean)) for size, mean, _ in classes]
    log_counts = [log_count + log_of(n) for _, _, n in classes]
    return BlockSpectrum(log_ranges, log_counts, shortcut=MERGED if len(ranges) > most else None), _merged(
        len(classes), len(ranges)
    )


def _merged(classes: int, cycles: int) -> str:
    return f" Like cycles are merged into {classes:,} classes." if classes < cycles else ""


def level_spectrum(
    levels: Floats, times: Floats, stress: Affine, log_count: Expr, law: PowerLaw, fineness: int = 0
) -> tuple[RangeSpectrum, str]:
    """As `counted_spectrum`, for the `times` that the history spends at `levels`: these take the place of ranges."""
    offset, scale, _ = stress
    if offset.is_constant and scale.is_constant:
        return scaled_spectrum(offset.value + scale.value * levels, times, ZERO, log_count, law, fineness), ""
    if is_zero(offset) and is_positive(scale):
        return scaled_spectrum(levels, times, log_of(scale), log_count, law, fineness), ""
    most = _CLASSES * 2**fineness
    index = np.unique(np.floor((levels - levels.min()) / (np.ptp(levels) or 1) * (most - 1)), return_inverse=True)[1]
    spent = np.bincount(index, times)
    classes = [(level, time) for level, time in zip(np.bincount(index, times * levels), spent, strict=True) if time]
    log_levels = [log_of(offset + scale * (level / time)) for level, time in classes]
    log_times = [log_count + log_of(time) for _, time in classes]
    if len(classes) == len(np.unique(levels)):
        return BlockSpectrum(log_levels, log_times), ""
    spectrum = BlockSpectrum(log_levels, log_times, shortcut="the classes of levels")
    return spectrum, f" Like levels are merged into {len(classes):,} classes."
