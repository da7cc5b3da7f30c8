"""Rainflow counting of a signal, whole or in chunks."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mcsim.arrays import Floats, refuse_masked
from mcsim.errors import ModelError, brief, choice, positive
from mcsim.files.reading import Reading, origin
from mcsim_kernels.fatigue.rainflow import WORK_SIZE, count_cycles

if TYPE_CHECKING:
    from mcsim.models.fatigue.curves import SNCurve

RESIDUE_RULES = {"half": "residue as half cycles", "repeat": "residue closed by repeating the history"}
_LARGEST = np.finfo(float).max / 2


@dataclass(frozen=True, eq=False, repr=False)
class Cycles:
    """Counted cycles, in no particular order: peak-to-valley `ranges`, their `means`, and `counts` of 1 or 0.5.

    `residue` is the rule for the reversals that closed no cycle, or None if they are not included. `+` joins counts.
    """

    ranges: Floats
    means: Floats
    counts: Floats
    residue: str | None = None
    data_read: tuple[Reading, ...] = ()

    _shown_as = "cycles"

    @property
    def conventions(self) -> str:
        rule = RESIDUE_RULES[self.residue] if self.residue else "closed cycles only"
        return f"ASTM E1049 rainflow; ranges are peak to valley, twice the amplitude; {rule}"

    def damage(self, curve: SNCurve, *, goodman: float | None = None, gerber: float | None = None) -> float:
        """Miner's sum of n / N(S). `goodman` or `gerber` is the ultimate strength for that mean-stress correction."""
        from mcsim.models.fatigue.curves import as_curve, mean_stress_rule

        ranges = mean_stress_rule(goodman, gerber, {}).corrected_values(self.ranges, self.means)
        return float(np.sum(self.counts / as_curve(curve).endurance(ranges)))

    def equivalent_range(self, m: float, cycles: float | None = None) -> float:
        """The damage-equivalent load (sum of n S^m / cycles)^(1 / m), a range; `cycles` defaults to those counted."""
        m = positive("m", m)
        cycles = self.counts.sum() if cycles is None else positive("cycles", cycles)
        largest = self.ranges.max(initial=0.0)
        return float(largest and largest * (self.counts @ (self.ranges / largest) ** m / cycles) ** (1 / m))

    def __add__(self, other: Cycles) -> Cycles:
        ranges, means, counts = (
            np.concatenate([getattr(self, name), getattr(other, name)]) for name in ("ranges", "means", "counts")
        )
        return Cycles(ranges, means, counts, other.residue or self.residue, self.data_read + other.data_read)

    def __repr__(self) -> str:
        return f"<{self.counts.sum():.12g} cycles, largest range {self.ranges.max(initial=0):.7g}: {self.conventions}>"


class RainflowCounter:
    """Counts a signal chunk by chunk, and holds only the residue. Where the chunks end changes no cycle."""

    def __init__(self) -> None:
        self._stack, self._depth, self._seen = np.empty(0), 0, 0
        self._work = np.zeros(WORK_SIZE)

    @property
    def residue(self) -> Floats:
        """The reversals that have closed no cycle so far, with the first and the last point."""
        return self._stack[: self._depth].copy()

    def feed(self, chunk: ArrayLike) -> Cycles:
        """The cycles that `chunk` closes. A chunk that is refused leaves the counter as it was."""
        signal = _as_signal(chunk)
        _check_values(signal, self._seen)
        ranges, means, found = self._count(signal)
        return _trimmed(ranges, means, found, found, None)

    def finish(self, residue: str = "half") -> Cycles:
        """The cycles of the residue, if the signal ends here: as "half" cycles, or closed by a "repeat"."""
        points = self._stack[: self._depth]
        if choice("residue rule", residue, RESIDUE_RULES) == "repeat" and points.size:
            # From the highest peak round to itself, what stays open comes in equal halves.
            top = points.argmax()
            loop = RainflowCounter()
            closed = loop.feed(np.concatenate([points[top:], points[: top + 1]]))
            halves = loop.finish()
            return closed + Cycles(halves.ranges[::2], halves.means[::2], 2 * halves.counts[::2], residue)
        return _half_cycles(points, residue)

    def _shed(self, kept: int) -> Cycles:
        """Give up all but the last `kept` reversals of the residue, as half cycles."""
        dropped = max(self._depth - kept, 0)
        cycles = _half_cycles(self._stack[: dropped + 1], None)
        self._stack[: self._depth - dropped] = self._stack[dropped : self._depth]
        self._depth -= dropped
        return cycles

    def _count(self, signal: Floats) -> tuple[Floats, Floats, int]:
        """Arrays that begin with the closed cycles, and their number. Room that is never written costs no memory."""
        room = self._depth + signal.size
        if room > self._stack.size:
            held, self._stack = self._stack[: self._depth], np.empty(room + self._depth)
            self._stack[: self._depth] = held
        ranges, means = np.empty(room), np.empty(room)
        self._depth, found = count_cycles(signal, self._work, self._stack, self._depth, ranges, means)
        self._seen += signal.size
        return ranges, means, found


def rainflow(signal: ArrayLike, residue: str = "half") -> Cycles:
    """The rainflow cycles of a list, array or series, by ASTM E1049 on the values as they are, without bins.

    Reversals that close no cycle count as half cycles, or with residue="repeat" as in a history that repeats for ever.
    """
    choice("residue rule", residue, RESIDUE_RULES)
    values, counter = _as_signal(signal), RainflowCounter()
    ranges, means, closed = counter._count(values)
    # The extremes stay in the residue, so an infinity shows there.
    if closed < 0 or np.abs(counter.residue).max(initial=0) > _LARGEST:
        _check_values(values, 0)
    rest = counter.finish(residue)
    total = closed + rest.counts.size
    ranges[closed:total], means[closed:total] = rest.ranges, rest.means
    cycles = _trimmed(ranges, means, closed if residue == "half" else total, total, residue)
    return replace(cycles, data_read=origin(signal))


def _half_cycles(points: Floats, residue: str | None) -> Cycles:
    ranges = np.abs(np.diff(points))
    return Cycles(ranges, 0.5 * (points[1:] + points[:-1]), np.full(ranges.size, 0.5), residue)


def _trimmed(ranges: Floats, means: Floats, whole: int, total: int, residue: str | None) -> Cycles:
    ranges.resize(total, refcheck=False)
    means.resize(total, refcheck=False)
    counts = np.ones(total)
    counts[whole:] = 0.5
    return Cycles(ranges, means, counts, residue)


def _as_signal(signal: Any) -> Floats:
    refuse_masked("the signal", signal)
    try:
        values = np.asarray(signal)
        if values.dtype == object and values.ndim == 1 and not any(isinstance(each, str) for each in values):
            values = values.astype(float)
    except (TypeError, ValueError):
        values = np.empty(0, dtype=object)
    if values.dtype.kind not in "fiu" or values.ndim == 0:
        raise ModelError(f"the signal must be a list of real numbers, not {brief(signal)}")
    if values.ndim > 1 and values.size not in values.shape:
        raise ModelError(f"the signal must be one column of numbers, not an array of shape {values.shape}")
    # A read-only view for every input, so that the kernel is compiled once and pandas' data are not copied.
    values = np.require(values, np.float64, ["C", "A"]).reshape(-1)
    values.flags.writeable = False
    return values


def _check_values(signal: Floats, offset: int) -> None:
    if signal.size and not -_LARGEST <= signal.min() <= signal.max() <= _LARGEST:
        at = int(np.argmin(np.abs(signal) <= _LARGEST))
        value = "NaN" if np.isnan(signal[at]) else f"{signal[at]:g}"
        raise ModelError(f"the signal is {value} at index {offset + at} (from 0); fill or remove such values first")
