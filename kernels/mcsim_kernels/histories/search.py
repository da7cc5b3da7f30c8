"""The least value of an expression in continuous time, and the time at which it first reaches zero.

The points of a chunk give a first answer. An interval that might hide a lower value is then searched: by ever finer
subdivision where the path is smooth, and by drawing the minimum of a Brownian bridge where it is rough.
"""

import math

import numpy as np
from numba import uint64

from mcsim_kernels.bits import lowest_set_bit
from mcsim_kernels.histories.gaussian import interpolate
from mcsim_kernels.histories.layout import (
    CORNERED,
    CURVED,
    ENDED,
    EXCURSION,
    EXPRESSION,
    HELD_LAST,
    HELD_POINTS,
    HELD_TIMES,
    KIND,
    OSCILLATOR,
    REFINED,
    RESULT,
    ROUGH,
    SECOND_RESULT,
    SLOPED,
    SPECTRAL,
    UNEVEN,
    Floats,
    Walker,
    run_program,
)
from mcsim_kernels.histories.linking import INTEGER, NOTHING, VECTOR, linked
from mcsim_kernels.histories.refining import hold_chunk, passes_unrefined, refine_chunk
from mcsim_kernels.histories.vectors import LANES, below, least, lesser, load, splat, store
from mcsim_kernels.histories.walk import next_chunk, start_life
from mcsim_kernels.jit import inline, lean_kernel, subroutine
from mcsim_kernels.random import next_uniform
from mcsim_kernels.turns import DONE, LEFT, Turn, begins

#: Entries of `found`: the least value, its time, the first time at or below zero, and the largest smooth change.
LEAST, WHEN, FIRST, _REACH = range(4)
FINDINGS = 4
_PARTS = LANES + 1
_MOST_LEVELS = 14
# A minimum that is clear of zero is settled once it is known to within this part of the largest change in a step,
# or on an even grid, this part of the first doubt.
_SETTLED, _SETTLED_SMOOTH = 0.02, 0.05
# A bridge is drawn if the product of its ends' heights is below this many variances of a step.
_BRIDGE_PRODUCT = 25.0
# An eighth, with room for a curve that is no parabola.
_SAG = 0.18
# Points this much closer than their neighbours are the two sides of an event.
_CLOSE = 1e-6
# Rows of `points` that a search may use.
_NOTES, _FLOORS = 3, 4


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


@subroutine
def _subdivide(w: Walker, i: int, depth: float, tolerance: float, found: Floats) -> None:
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
            depth *= 1.0 if w.status[CORNERED] else 2.0 * _SAG
        else:
            inward = 1 if best == 0 else -1
            depth = max(values[best] - 2.0 * values[best + inward] + values[best + 2 * inward], depth / _PARTS)
        floor = values[best] - depth
        in_doubt = floor <= 0.0 < values[best] and w.points[0, i] < found[FIRST]
        if not (in_doubt or (floor < found[LEAST] and depth > tolerance)):
            return
        start, width, left, right = start + low * width, (high - low) * width / _PARTS, values[low], values[high]


@inline
def _search_even_end(w: Walker, end: int, inward: int, count: int, found: Floats) -> None:
    y, i = w.registers[w.programs[EXPRESSION, RESULT]], min(end, end + inward)
    depth = 2.0 * _SAG * (y[end] - 2.0 * y[end + inward] + y[end + 2 * inward]) if count > 2 else 1e300
    if y[end] <= y[end + inward] and depth > 0.0 and y[end] - depth < _level(found, w.points[0, i]):
        _subdivide(w, i, depth, _SETTLED_SMOOTH * depth, found)


@subroutine
def _search_even(w: Walker, count: int, found: Floats) -> None:
    """On an even grid a smooth minimum lies beside a sampled one, at most an eighth of its second difference below."""
    y, t, last = w.registers[w.programs[EXPRESSION, RESULT]], w.points[0], count - 1
    _search_even_end(w, np.int64(0), np.int64(1), count, found)
    level, sag = splat(_level(found, t[0])), splat(_SAG)
    for group in range(1, last, LANES):
        left, middle, right = load(y, group - 1), load(y, group), load(y, group + 1)
        floors = middle - sag * ((left - middle) + (right - middle))
        candidates = below(floors, level) & below(middle, right) & ~below(left, middle)
        while candidates:
            at = group + lowest_set_bit(candidates)
            candidates &= candidates - 1
            i, depth = at - (y[at - 1] < y[at + 1]), _SAG * (y[at - 1] - 2.0 * y[at] + y[at + 1])
            if at < last and y[at] - depth < _level(found, t[i]):
                _subdivide(w, i, depth, _SETTLED_SMOOTH * depth, found)
    _search_even_end(w, last, np.int64(-1), count, found)


@inline
def _largest_change(t: Floats, y: Floats, count: int) -> float:
    """From one point to the next. A jump takes no time, and so counts for nothing."""
    drops = zero = splat(0.0)
    for i in range(0, count, LANES):
        change = load(y, i + 1) - load(y, i)
        size = lesser(zero - lesser(change, zero - change), (load(t, i + 1) - load(t, i)) * splat(1e200))
        drops = lesser(drops, zero - size)
    largest = -least(drops)
    return largest if largest == largest else np.inf


@subroutine
def _search_uneven(w: Walker, count: int, found: Floats) -> None:
    """Near any minimum the path is convex, so it stays above the line through the two points before it."""
    y, t, floors = w.registers[w.programs[EXPRESSION, RESULT]], w.points[0], w.points[_FLOORS]
    reach = found[_REACH] = max(found[_REACH], _largest_change(t, y, count))
    one, two = uint64(1), uint64(2)
    for i in range(uint64(count + LANES)):
        before, after = t[i + one] - t[i], t[i + two] - t[i + one]
        left, right = (
            (y[i] >= y[i + one]) | (before <= _CLOSE * after),
            (y[i + two] >= y[i + one]) | (after <= _CLOSE * before),
        )
        floors[i + one] = y[i + one] - reach if left & right else np.inf
    floors[0] = y[0] - reach
    for group in range(0, count - 1, LANES):
        if not below(lesser(load(floors, group), load(floors, group + 1)), splat(_level(found, t[group]))):
            continue
        for i in range(group, min(group + LANES, count - 1)):
            low, outer = (i, i - 1) if y[i] <= y[i + 1] else (i + 1, i + 2)
            if floors[low] < _level(found, t[i]) and t[i + 1] > t[i]:
                depth = reach
                if 0 <= outer < count and abs(t[outer] - t[low]) > _CLOSE * (t[i + 1] - t[i]):
                    depth = (y[outer] - y[low]) * (t[i + 1] - t[i]) / abs(t[outer] - t[low])
                if depth > 0.0 and y[low] - depth < _level(found, t[i]):
                    _subdivide(w, i, depth, _SETTLED * reach, found)


@subroutine
def _search_rough(w: Walker, count: int, found: Floats) -> None:
    y, volatility = w.registers[w.programs[EXPRESSION, RESULT]], w.registers[w.programs[EXPRESSION, SECOND_RESULT]]
    t, probes, times, sources, drawn = w.points[0], w.scratch, w.points[_NOTES], w.sources.shape[0], 0
    one, lowest, first, clear = uint64(1), found[LEAST], found[FIRST], w.points[_FLOORS]
    for at in range(uint64(count - 1)):
        level, step = max(lowest, 0.0) if t[at] < first else lowest, t[at + one] - t[at]
        variance = (volatility[at] ** 2 + volatility[at + one] ** 2) * 0.5 * step
        clear[at] = (y[at] - level) * (y[at + one] - level) - _BRIDGE_PRODUCT * variance if step > 0.0 else 1.0
    for at in range(uint64(count - 1)):
        if not clear[at] < 0.0:
            continue
        after = at + one
        step = t[after] - t[at]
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


@inline
def _first_at_most(y: Floats, level: float) -> int:
    """The index of the first value that is not above the level; there must be one."""
    at = 0
    while below(splat(level), load(y, at)) == (1 << LANES) - 1:
        at += LANES
    return at + lowest_set_bit(~below(splat(level), load(y, at)))


@linked(NOTHING, INTEGER, INTEGER, VECTOR)
def _search_points(w: Walker, count: int, uneven: int, found: Floats) -> None:
    y, t = w.registers[w.programs[EXPRESSION, RESULT]], w.points[0]
    last, end = splat(y[count - 1]), splat(t[count - 1])
    for i in range(count, count + 4 * LANES, LANES):
        store(y, i, last)
        store(t, i, end)
    a = b = c = d = last
    for i in range(0, count, 4 * LANES):
        a, b = lesser(a, load(y, i)), lesser(b, load(y, i + LANES))
        c, d = lesser(c, load(y, i + 2 * LANES)), lesser(d, load(y, i + 3 * LANES))
    lowest = least(lesser(lesser(a, b), lesser(c, d)))
    if not lowest >= found[LEAST]:
        found[LEAST], found[WHEN] = lowest, t[_first_at_most(y, lowest)]
    if lowest != lowest:
        return
    if lowest <= 0.0 and found[FIRST] == np.inf:
        at = _first_at_most(y, 0.0)
        back = y[at] / (y[at] - y[at - 1]) if at and t[at] > t[at - 1] and w.status[SLOPED] else 0.0
        found[FIRST] = t[at] - back * (t[at] - t[at - 1]) if 0.0 < back <= 1.0 else t[at]
    if w.status[CURVED] and (w.status[CORNERED] or uneven or w.status[ROUGH]):
        _search_uneven(w, count, found)
    elif w.status[CURVED]:
        _search_even(w, count, found)
    if w.status[ROUGH]:
        _search_rough(w, count, found)


@subroutine
def search_chunk(w: Walker, count: int, found: Floats) -> None:
    """Bring `found` up to date with the walk's chunk; found[LEAST] becomes NaN if the expression does.

    The chunk's times stay as they are, but the registers may not.
    """
    if not w.status[REFINED]:
        _search_points(w, count, w.status[UNEVEN], found)
        return
    if passes_unrefined(w, count):
        _search_points(w, count, np.int64(0), found)
        return
    hold_chunk(w, count)
    while w.status[HELD_POINTS] and not math.isnan(found[LEAST]):
        _search_points(w, refine_chunk(w), w.status[UNEVEN], found)
    w.status[ENDED] = w.status[HELD_LAST]
    for i in range(uint64(count)):
        w.points[0, i] = w.points[HELD_TIMES, i]


@inline
def forget(found: Floats) -> None:
    found[LEAST], found[WHEN], found[FIRST], found[_REACH] = np.inf, 0.0, np.inf, 0.0


@lean_kernel
def search_lives(w: Walker, lives: Floats, found: Floats, turn: Turn) -> int:
    """Fill a row of `found` for each life. Returns -1, or the first life in which the expression is NaN."""
    for life in range(turn[DONE], lives.shape[0]):
        if begins(turn, life):
            start_life(w, lives[life])
            forget(found[life])
        while not w.status[ENDED]:
            if turn[LEFT] <= 0:
                return -1
            count = next_chunk(w)
            turn[LEFT] -= count
            search_chunk(w, count, found[life])
            if math.isnan(found[life, LEAST]):
                return life
        turn[DONE] += 1
    return -1
