"""Walks through a life a chunk at a time, merging the sources' events with an even grid.

A chunk begins with the last point of the one before. Between two points no source jumps or bends.
An event gives a point on each side, at the same time, unless one would do.
"""

from typing import Any

import numpy as np
from numba import uint64

from mcsim_kernels.histories.events import refill, start_events
from mcsim_kernels.histories.gaussian import fill_gaussian, start_gaussian
from mcsim_kernels.histories.layout import (
    AIMED,
    ARRIVALS,
    AT_POINTS,
    CHUNK,
    COUNT,
    DURATION,
    ENDED,
    EXPRESSION,
    FILLED,
    GRID,
    HEAD,
    HELD_POINTS,
    LAST_POINT,
    LISTED,
    NUDGED,
    SCORE,
    SCORE_SLOPE,
    SLOPE,
    SLOPED,
    START,
    STEPS,
    STRAIGHT,
    TIE,
    VALUE,
    Floats,
    Walker,
    run_program,
)
from mcsim_kernels.histories.linking import INTEGER, NOTHING, VECTOR, linked
from mcsim_kernels.histories.vectors import LANES, load, splat, store
from mcsim_kernels.jit import inline, subroutine

_SHORTEST_RUN = 6
_LANE_NUMBERS = np.arange(float(LANES))


@linked(NOTHING, VECTOR)
def start_life(w: Walker, life: Floats) -> None:
    """Begin a fresh history, for one row of `History.lives`."""
    for k in range(life.size):
        w.life[k] = life[k]
    w.status[GRID], w.status[COUNT], w.status[ENDED], w.status[HELD_POINTS] = 1, 0, 0, 0
    for row in (LAST_POINT, LISTED, LISTED + 1):
        w.points[row, 0] = w.points[row, 1] = 0.0
    for j in range(w.sources.shape[0]):
        if j < w.status[STRAIGHT]:
            start_events(w, j)
        else:
            start_gaussian(w, j)


@inline
def _add_scores(rows: Floats, k: int, at: int, since: float) -> None:
    rows[AT_POINTS + SCORE, at] = rows[SCORE, k] + rows[SCORE_SLOPE, k] * since
    for row in range(SCORE_SLOPE, ARRIVALS + 1):
        rows[AT_POINTS + row, at] = rows[row, k]


@inline
def _add_point(w: Walker, n: int, time: float, nudge: float) -> None:
    """The expression sees t + nudge, so that a step in t falls on the same side as a jump at that time."""
    at = uint64(n)
    w.points[0, at], w.registers[0, at] = time, time + nudge
    for j in range(uint64(w.status[STRAIGHT])):
        k = uint64(w.sources[j, HEAD])
        since = time - w.buffers[j, START, k]
        w.registers[j + uint64(1), at] = w.buffers[j, VALUE, k] + w.buffers[j, SLOPE, k] * since
        if w.status[AIMED]:
            _add_scores(w.buffers[j], k, at, since)


@inline
def _add_segment(w: Walker, j: int, n: int, count: int) -> None:
    """A straight source at `count` points from n on, with no event of its own among them."""
    k, times, out = w.sources[j, HEAD], w.points[0, n:], w.registers[1 + j, n:]
    start, value, slope = w.buffers[j, START, k], w.buffers[j, VALUE, k], w.buffers[j, SLOPE, k]
    for i in range(uint64(count)):
        out[i] = value + slope * (times[i] - start)
    for i in range(count if w.status[AIMED] else 0):
        _add_scores(w.buffers[j], k, n + i, times[i] - start)


@subroutine
def _add_grid(w: Walker, n: int, count: int, step: float) -> None:
    first, times, clock = float(w.status[GRID]), w.points[0, n:], w.registers[0, n:]
    indices = splat(first) + load(_LANE_NUMBERS, 0)
    for i in range(0, count, LANES):
        store(times, i, (indices + splat(i)) * splat(step))
        store(clock, i, (indices + splat(i)) * splat(step))
    for j in range(w.status[STRAIGHT]):
        _add_segment(w, j, n, count)
    w.status[GRID] += count


@subroutine
def _add_run(w: Walker, j: int, n: int, until: float, nudge: float) -> int:
    """The events of one source, as far as its queue and the chunk go, while nothing else happens. Returns the new n."""
    starts, values, slopes = w.buffers[j, START], w.buffers[j, VALUE], w.buffers[j, SLOPE]
    times, clock, out, one = w.points[0], w.registers[0], w.registers[1 + j], uint64(1)
    k, last, at, sloped = uint64(w.sources[j, HEAD]), uint64(w.sources[j, FILLED] - 1), uint64(n), w.status[SLOPED]
    while k < last and starts[k + one] < until and at < uint64(CHUNK - 1):
        time = starts[k + one]
        if sloped and time > times[at - one]:
            times[at], clock[at], out[at] = time, time - nudge, values[k] + slopes[k] * (time - starts[k])
            at += one
        k += one
        times[at], clock[at], out[at] = time, time + nudge, values[k]
        at += one
    w.sources[j, HEAD] = k
    for other in range(w.status[STRAIGHT]):
        if other != j:
            _add_segment(w, other, n, np.int64(at) - n)
    return int(np.int64(at))


@subroutine
def _merge(w: Walker) -> int:
    """Fill in the times and the straight sources; returns the number of points."""
    end, straight = w.life[DURATION], uint64(w.status[STRAIGHT])
    step, tie, gridded = end / w.life[STEPS], TIE * end, w.life[STEPS] > 1.0
    nudge = 4.0 * tie * w.status[NUDGED]
    _add_point(w, np.int64(0), w.points[LAST_POINT, 0], w.points[LAST_POINT, 1] - w.points[LAST_POINT, 0])
    n: Any = np.int64(1)
    while n < CHUNK - 1:
        time, second, soonest = end, end, 0
        for j in range(straight):
            own = w.buffers[j, START, uint64(w.sources[j, HEAD] + 1)]
            time, second, soonest = (
                min(own, time),
                min(max(own, time), second),
                int(np.int64(j)) if own < time else soonest,
            )
        until = min(second, w.status[GRID] * step) - tie
        if time < until and not w.status[AIMED]:
            ahead = w.sources[soonest, HEAD] + _SHORTEST_RUN
            if ahead < w.sources[soonest, FILLED] and w.buffers[soonest, START, uint64(ahead)] < until:
                n = _add_run(w, soonest, n, until, nudge)
                continue
        if gridded and w.status[GRID] * step <= time + tie:
            before = min(int(np.ceil((time - tie) / step)) - w.status[GRID], CHUNK - 1 - n)
            if before > 0:
                _add_grid(w, n, before, step)
                n += before
                if n == CHUNK - 1:
                    break
            w.status[GRID] += w.status[GRID] * step <= time + tie
        if time >= end - tie:
            _add_point(w, n, end, -nudge)
            w.status[ENDED] = 1
            return n + 1
        if w.status[SLOPED] and time > w.points[0, uint64(n - 1)]:
            _add_point(w, n, time, -nudge)
            n += 1
        for j in range(straight):
            if w.buffers[j, START, uint64(w.sources[j, HEAD] + 1)] <= time + tie:
                w.sources[j, HEAD] += 1
                if w.sources[j, HEAD] == w.sources[j, FILLED]:
                    refill(w, np.int64(j))
        _add_point(w, n, time, nudge)
        n += 1
    return n


@linked(INTEGER)
def next_chunk(w: Walker) -> int:
    """Advance, and run the expression on the new points; returns their number, which is 0 after the life's end."""
    if w.status[ENDED]:
        return 0
    count = w.status[COUNT] = _merge(w)
    w.points[LAST_POINT, 0], w.points[LAST_POINT, 1] = w.points[0, count - 1], w.registers[0, count - 1]
    for j in range(w.status[STRAIGHT], w.sources.shape[0]):
        fill_gaussian(w, j, count)
    run_program(w, EXPRESSION, w.registers, count)
    return count
