"""The history of a stress, planned for its kind of damage; and one such history, counted in Python."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mcsim.arrays import Floats
from mcsim.expressions.formulas import Affine, at_medians
from mcsim.expressions.graph import Expr, inputs_of
from mcsim.expressions.quantity import Quantity
from mcsim.heartbeat import heartbeat
from mcsim.models.fatigue.counting import Cycles, RainflowCounter
from mcsim.models.fatigue.detail import Detail
from mcsim.models.fatigue.loads import counted_spectrum, level_spectrum
from mcsim.models.fatigue.spectra import RangeSpectrum
from mcsim.processes import History, Process
from mcsim.processes.base import TIME
from mcsim.stream import PREPARATION, Stream
from mcsim_kernels.fatigue.damage import SPACE, fill_path
from mcsim_kernels.histories.layout import CURVED, FEWEST_PARTS, ROUGH

WINDOW = 1 << 14
# A longer residue is given up as half cycles. Only an even, growing or dying oscillation leaves one so long.
_LONGEST_RESIDUE = 1 << 13
# Classes of ranges are 0.8 % wide. Those of levels are even in asinh, and finer as the exponent rises.
_PER_UNIT, _PER_EXPONENT, _UNITS, _MEAN_CLASSES = 128, 32, 24, 16
_FEWEST_GAUSS_POINTS, _MOST_GAUSS_POINTS, _CHEAP_LEVELS = 2, 32, 2e5


def stress_history(
    model: Detail, stress: Expr, processes: Mapping[str, Process], duration: Quantity, steps: int = 1
) -> History:
    """The grid of a time integral follows its exponent n, since a peak of the stress's power narrows as sqrt(n).

    A path that needs no grid is given these `steps`.
    """
    plan = functools.partial(History, stress, processes, model.joint, duration, name="stress")
    history = plan()
    if steps > 1 and is_polygon(history) and history.shortcut is None:
        return plan(refinement=steps)
    if not model.by_level or is_polygon(history):
        return plan(fineness=model.fineness) if model.fineness and history.shortcut else history
    n = at_medians(model.law.slopes[0])
    if is_sampled(history):
        refinement = math.sqrt(n) / 2
    else:
        # A chord misses n / 12 times a step's squared angle; or for a rough process, its squared change.
        refinement = max(3 * math.sqrt(n), 2 * n if history.status[ROUGH] else 0)
    return plan(refinement=max(refinement, 1.0), fineness=model.fineness)


def is_sampled(history: History) -> bool:
    """Whether only Gaussian processes move the stress between its jumps.

    A time integral is then best taken by the trapezoidal rule. A ramp needs chords, which are integrated exactly.
    """
    sloped = TIME in inputs_of(history.graph) or any(source.sloped for source in history.sources.values())
    return not (sloped or is_polygon(history))


def points_of(history: History) -> float:
    """In a typical life, with those that a curve needs between events, but before any `fineness`."""
    events = max(history.points - at_medians(history.steps), 0) / 2
    return history.points + events * (history.status[FEWEST_PARTS] - 1)


def is_polygon(history: History) -> bool:
    """Whether the path is exactly straight between its points."""
    return not (history.status[CURVED] or history.status[ROUGH])


def shortcut_of(model: Detail, history: History) -> str | None:
    """As `Model.shortcut`. A time integral feels the steps even where the peaks do not."""
    return "the steps in time" if model.by_level and history.status[CURVED] else history.shortcut


class Window(NamedTuple):
    """A stretch of a history."""

    start: float
    end: float
    values: Floats
    #: The cycles that close in it; for a time integral, levels as `ranges` and the times spent at them as `counts`.
    cycles: Cycles
    #: It holds the residue of the history so far.
    counter: RainflowCounter


def windows(model: Detail, history: History, *, points: int = WINDOW, key: int = 0) -> Iterator[Window]:
    """One history with the variables at their medians, about so many `points` at a time."""
    u = np.zeros((model.joint.dimension, 1))
    walker, life = history.walker(Stream(0, PREPARATION, 1 + key), peaks=not model.by_level), history.lives(u)[0]
    counter, buffer, space, last = RainflowCounter(), np.empty((2, WINDOW)), np.zeros(SPACE), np.empty((2, 0))
    order = None if is_sampled(history) else _FEWEST_GAUSS_POINTS
    if is_polygon(history):
        # Gauss' rule is exact for whole exponents below twice its order. Others, and random ones, get more if cheap.
        affordable = min(int(_CHEAP_LEVELS / history.points), _MOST_GAUSS_POINTS)
        order = max(affordable, math.ceil(at_medians(model.law.slopes[0]) / 2) + 1)
    while size := fill_path(walker, life, not last.size, space, buffer):
        heartbeat("counting the cycles of one history")
        path = np.hstack([last, buffer[:, :size]])
        if not np.isfinite(path[1]).all():
            raise history.undefined(walker, u[:, 0])
        for first in range(0, path.shape[1] - 1, points):
            times, values = path[:, first : first + points + 1]
            if model.by_level:
                cycles = _time_at_levels(values, np.diff(times), order)
            else:
                cycles = counter.feed(values)
                if counter._depth > _LONGEST_RESIDUE:
                    cycles += counter._shed(_LONGEST_RESIDUE // 2)
            yield Window(times[0], times[-1], values, cycles, counter)
        last = path[:, -1:]


def _time_at_levels(values: Floats, steps: Floats, order: int | None) -> Cycles:
    """By Gauss' rule of this `order` on each straight piece, parted at zero; or else by the trapezoidal rule."""
    if order is None:
        return Cycles(values, values, np.convolve(steps, [0.5, 0.5]))
    starts, ends = values[:-1], values[1:]
    flat, crossing = (starts == ends) & (steps > 0), (starts * ends < 0) & (steps > 0)
    plain = ~flat & ~crossing & (steps > 0)
    share = starts[crossing] / (starts - ends)[crossing]
    lows = np.concatenate([starts[plain], np.zeros(2 * len(share))])
    highs = np.concatenate([ends[plain], starts[crossing], ends[crossing]])
    spans = np.concatenate([steps[plain], share * steps[crossing], (1 - share) * steps[crossing]])
    nodes, weights = _gauss_rule(order)
    levels = np.concatenate([starts[flat], (lows + np.outer((nodes + 1) / 2, highs - lows)).ravel()])
    return Cycles(levels, levels, np.concatenate([steps[flat], np.outer(weights / 2, spans).ravel()]))


_gauss_rule = functools.cache(np.polynomial.legendre.leggauss)


def joined(parts: Sequence[Cycles]) -> Cycles:
    ranges, means, counts = zip(*((part.ranges, part.means, part.counts) for part in parts), strict=True)
    return Cycles(np.concatenate(ranges), np.concatenate(means), np.concatenate(counts))


class Classes:
    """Sums of counts, sizes and means over a fixed grid, whose unit comes from some `values` of the history."""

    def __init__(self, model: Detail, values: Floats) -> None:
        self._low, self._span = values.min(), float(np.ptp(values) or np.abs(values).max() or 1.0)
        self._centre = float(np.median(values)) if model.by_level else None
        self._rows = _MEAN_CLASSES if model.mean_stress.power else 1
        for_levels = math.ceil(_PER_EXPONENT * at_medians(model.law.slopes[0])) if model.by_level else 0
        self._per_unit = max(_PER_UNIT, for_levels)
        self._sums = np.zeros((3, (2 * _UNITS * self._per_unit + 1) * self._rows))

    def add(self, cycles: Cycles) -> Classes:
        sizes, means, counts = cycles.ranges, cycles.means, cycles.counts
        if self._centre is None:
            places = np.log(np.maximum(sizes / self._span, 1e-300))
        else:
            places = np.arcsinh((sizes - self._centre) * (16 / self._span))
        index = (self._per_unit * (np.clip(places, -_UNITS, _UNITS) + _UNITS)).astype(np.intp)
        if self._rows > 1:
            row = np.clip((means - self._low) * (self._rows / self._span), 0, self._rows - 1)
            index = index * self._rows + row.astype(np.intp)
            np.add.at(self._sums[2], index, counts * means)
        np.add.at(self._sums[0], index, counts)
        np.add.at(self._sums[1], index, counts * sizes)
        return self

    def cycles(self) -> Cycles:
        counts, sizes, means = self._sums[:, self._sums[0] > 0]
        return Cycles(sizes / counts, means / counts, counts)


def spectrum_of(model: Detail, cycles: Cycles, stress: Affine, log_count: Expr) -> tuple[RangeSpectrum, str]:
    """The life's spectrum, from the cycles or levels of the stress's core; and a remark if some were merged."""
    if model.by_level:
        return level_spectrum(cycles.ranges, cycles.counts, stress, log_count, model.law, model.fineness)
    columns = (cycles.ranges, cycles.means, cycles.counts)
    return counted_spectrum(*columns, stress, log_count, model.law, model.mean_stress, model.fineness)


def typical_cycles(model: Detail, history: History, lives: int, residue: str = "half") -> tuple[Floats, Floats]:
    """`Lives.typical` for the mean of some histories."""
    parts = []
    for key in range(lives):
        for window in windows(model, history, key=key):
            parts.append(Classes(model, window.values).add(window.cycles).cycles())
        parts.append(window.counter.finish(residue))
    cycles = joined(parts)
    return np.maximum(model.mean_stress.corrected_values(cycles.ranges, cycles.means), 0), cycles.counts / lives
