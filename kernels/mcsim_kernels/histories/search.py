"""The least value of an expression in continuous time, and the time at which it first reaches zero.

The points of a chunk give a first answer. An interval that might hide a lower value is then searched: by ever finer
subdivision where the path is smooth, and by drawing the minimum of a Brownian bridge where it is rough.
"""

import math

import numpy as np
from numba import uint64

from mcsim_kernels.histories.gaussian import interpolate
from mcsim_kernels.histories.layout import (
    CURVED,
    ENDED,
    EXCURSION,
    EXPRESSION,
    KIND,
    OSCILLATOR,
    RESULT,
    ROUGH,
    SECOND_RESULT,
    SLOPED,
    SPECTRAL,
    Floats,
    Walker,
    run_program,
)
from mcsim_kernels.histories.linking import INTEGER, NOTHING, VECTOR, borrowing, linked
from mcsim_kernels.histories.vectors import LANES, least, lesser, load, splat
from mcsim_kernels.histories.walk import next_chunk, start_life
from mcsim_kernels.jit import inline, kernel
from mcsim_kernels.random import next_uniform

#: Entries of `found`: the least value, its time, the first time at or below zero, and the largest smooth change.
LEAST, WHEN, FIRST, _REACH = range(4)
FINDINGS = 4
_PARTS = LANES + 1
_MOST_LEVELS = 14
# A minimum that is clear of zero is settled once it is known to within this part of the largest change in a step.
_SETTLED = 0.02
# A bridge is drawn if the product of its ends' heights is below this many variances of a step.
_BRIDGE_PRODUCT = 25.0
# A row of `points` that a search leaves free.
_NOTES = 3


@inline
def _note(found: Floats, value: float, time: float) -> None:
    if value < found[LEAST] or value != value:
        found[LEAST], found[WHEN] = value, time
    if value <= 0.0 and time < found[FIRST]:
        found[FIRST] = time


@inline
def _level(found: Floats, time: float) -> float:
    """Only a value below this would be news."""
    return max(found[LEAST], 0.0) if time < found[FIRST] else found[LEAST]


@borrowing
def _subdivide(w: Walker, i: int, depth: float, found: Floats) -> None:
    """Close in on the minimum between points i and i + 1, which may lie `depth` below the lower of them."""
    y, probes, values = w.registers[w.programs[EXPRESSION, RESULT]], w.scratch, w.points[_NOTES]
    start, width, left, right = 0.0, 1.0 / _PARTS, y[i], y[i + 1]
    for _ in range(_MOST_LEVELS):
        for row in range(1 + w.sources.shape[0]):
            if row and SPECTRAL <= w.sources[row - 1, KIND] <= OSCILLATOR:
                interpolate(w, row - 1, probes[0], probes[row], np.int64(LANES))
                continue
            origin, change = w.registers[row, i], w.registers[row, i + 1] - w.registers[row, i]
            for k in range(LANES):
                probes[row, k] = origin + change * (start + (k + 1) * width)
        result = probes[run_program(w, EXPRESSION, probes, LANES)]
        values[0], values[_PARTS], best = left, right, _PARTS if right < left else 0
        for k in range(LANES):
            values[k + 1] = result[k]
            _note(found, result[k], probes[0, k])
            best = k + 1 if result[k] < values[best] else best
        low, high = max(best - 1, 0), min(best + 1, _PARTS)
        if high - low == 2:
            depth = max(values[low], values[high]) - values[best]
        else:
            inward = 1 if best == 0 else -1
            depth = max(values[best] - 2.0 * values[best + inward] + values[best + 2 * inward], depth / _PARTS)
        floor = values[best] - depth
        in_doubt = floor <= 0.0 < values[best] and w.points[0, i] < found[FIRST]
        if not (in_doubt or (floor < found[LEAST] and depth > _SETTLED * found[_REACH])):
            return
        start, width, left, right = start + low * width, (high - low) * width / _PARTS, values[low], values[high]


@borrowing
def _search_smooth(w: Walker, count: int, found: Floats) -> None:
    """Near a minimum the path is convex, so it stays above the line through the two points before it."""
    y, t, reach = w.registers[w.programs[EXPRESSION, RESULT]], w.points[0], found[_REACH]
    for group in range(0, count - 1, LANES):
        if not least(lesser(load(y, group), load(y, group + 1))) - reach < _level(found, t[group]):
            continue
        for i in range(group, min(group + LANES, count - 1)):
            low, outer = (i, i - 1) if y[i] <= y[i + 1] else (i + 1, i + 2)
            depth = reach
            if 0 <= outer < count and abs(t[outer] - t[low]) > 1e-6 * (t[i + 1] - t[i]):
                depth = (y[outer] - y[low]) * (t[i + 1] - t[i]) / abs(t[outer] - t[low])
            if depth > 0.0 and t[i + 1] > t[i] and y[low] - depth < _level(found, t[i]):
                _subdivide(w, i, depth, found)


@borrowing
def _search_rough(w: Walker, count: int, found: Floats) -> None:
    y, volatility = w.registers[w.programs[EXPRESSION, RESULT]], w.registers[w.programs[EXPRESSION, SECOND_RESULT]]
    t, probes, times, sources, drawn = w.points[0], w.scratch, w.points[_NOTES], w.sources.shape[0], 0
    for at in range(uint64(count - 1)):
        after = at + uint64(1)
        level, step = _level(found, t[at]), t[after] - t[at]
        variance = max(volatility[at], volatility[after]) ** 2 * step
        if (y[at] - level) * (y[after] - level) >= _BRIDGE_PRODUCT * variance or step == 0.0:
            continue
        low, high = (at, after) if y[at] <= y[after] else (after, at)
        probes[0, drawn] = w.registers[0, low]
        for row in range(1, 1 + sources):
            probes[row, drawn], probes[sources + row, drawn] = w.registers[row, low], w.registers[row, high]
        probes[2 * sources + 1, drawn] = y[high]
        probes[2 * sources + 2, drawn] = -2.0 * step * math.log(next_uniform(w.state))
        times[drawn] = t[at] + 0.5 * step
        drawn += 1
    result = probes[run_program(w, EXCURSION, probes, drawn)]
    for k in range(drawn):
        if result[k] == result[k]:  # its wide differences can leave the expression's domain when the path does not
            _note(found, result[k], times[k])


@linked(NOTHING, INTEGER, VECTOR)
def search_chunk(w: Walker, count: int, found: Floats) -> None:
    """Bring `found` up to date with the walker's chunk; found[LEAST] becomes NaN if the expression does."""
    y, t = w.registers[w.programs[EXPRESSION, RESULT]], w.points[0]
    for i in range(count, count + LANES + 1):
        y[i], t[i] = y[count - 1], t[count - 1]
    lows, drops, zero = splat(np.inf), splat(0.0), splat(0.0)
    for i in range(0, count, LANES):
        lows = lesser(lows, load(y, i))
    lowest = least(lows)
    if not lowest >= found[LEAST]:
        at = 0
        while y[uint64(at)] != lowest and y[uint64(at)] == y[uint64(at)]:
            at += 1
        found[LEAST], found[WHEN] = lowest, t[at]
    if lowest != lowest:
        return
    if lowest <= 0.0 and found[FIRST] == np.inf:
        at = 0
        while y[uint64(at)] > 0.0:
            at += 1
        back = y[at] / (y[at] - y[at - 1]) if at and t[at] > t[at - 1] and w.status[SLOPED] else 0.0
        found[FIRST] = t[at] - back * (t[at] - t[at - 1]) if 0.0 < back <= 1.0 else t[at]
    if w.status[CURVED]:
        for i in range(0, count, LANES):
            change = load(y, i + 1) - load(y, i)
            # A jump takes no time, and so counts for nothing.
            size = lesser(zero - lesser(change, zero - change), (load(t, i + 1) - load(t, i)) * splat(1e200))
            drops = lesser(drops, zero - size)
        reach = -least(drops)
        found[_REACH] = max(found[_REACH], reach) if reach == reach else np.inf
        if not lowest - found[_REACH] >= _level(found, t[0]):
            _search_smooth(w, count, found)
    if w.status[ROUGH]:
        _search_rough(w, count, found)


@inline
def forget(found: Floats) -> None:
    found[LEAST], found[WHEN], found[FIRST], found[_REACH] = np.inf, 0.0, np.inf, 0.0


@borrowing
def _search_lives(w: Walker, lives: Floats, found: Floats) -> int:
    for life in range(lives.shape[0]):
        start_life(w, lives[life])
        forget(found[life])
        while not w.status[ENDED]:
            search_chunk(w, next_chunk(w), found[life])
            if math.isnan(found[life, LEAST]):
                return life
    return -1


@kernel
def search_lives(w: Walker, lives: Floats, found: Floats) -> int:
    """Fill a row of `found` for each life. Returns -1, or the first life in which the expression is NaN."""
    return _search_lives(w, lives, found)
