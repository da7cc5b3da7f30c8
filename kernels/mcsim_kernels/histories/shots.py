"""Shots: pulses or vehicles, each a shape of straight pieces, scaled by a weight and stretched to a length in time.

Their `data` hold a row for each knot of the shape, and their `store` a heap of the shots under way.
"""

import math

import numpy as np
from numba import uint64

from mcsim_kernels.histories.aiming import FIRST_EXTRA, LAST_EXTRA, SPLICE, aim, shot_score, target
from mcsim_kernels.histories.arrivals import ARRIVED, BATCH, CLOCK, apply_law, arrive, draw_normals
from mcsim_kernels.histories.layout import (
    ACTIVE,
    AIMED,
    ARRIVAL,
    ARRIVALS,
    CHUNK,
    CROWD,
    DATA,
    DRAWN,
    DURATION,
    HELD,
    LAW,
    LENGTH,
    MADE,
    NEXT,
    NORMAL,
    OVERFLOW,
    PARAMETERS,
    SCORE,
    SCORE_SLOPE,
    SECOND_LAW,
    SECOND_NORMAL,
    SIZE,
    SLOPE,
    START,
    STORE,
    VALUE,
    WEIGHT,
    Floats,
    Walker,
)
from mcsim_kernels.histories.linking import INTEGER, NOTHING, linked
from mcsim_kernels.histories.parameters import LEAD_TIME, LEAST_GAP, RATE
from mcsim_kernels.jit import inline, subroutine
from mcsim_kernels.random import next_uniform

#: A knot: its place along the shape, its jump and change of slope, and the value and slope after it.
KNOT_COLUMNS = 5
_PLACE, _JUMP, _BEND, _VALUE_AFTER, _SLOPE_AFTER = range(KNOT_COLUMNS)
#: A shot under way: the time of its next knot, that knot, and its arrival, weight, length and score.
SHOT_COLUMNS = 6
_DUE, _KNOT, _ARRIVAL, _WEIGHT, _LENGTH, _SCORE = range(SHOT_COLUMNS)
# Entries of `memory`: the last knot's time; and when aimed, the next arrival that is not an extra one, whether CLOCK
# is an extra one, and whether the extra ones have taken over.
_NOW, _ORDINARY, _IS_EXTRA, _SPLICED = range(2, 6)


@inline
def _move(heap: Floats, to: int, origin: int) -> None:
    for column in range(SHOT_COLUMNS):
        heap[uint64(to * SHOT_COLUMNS + column)] = heap[uint64(origin * SHOT_COLUMNS + column)]


@inline
def _place(heap: Floats, size: int, hole: int, shot: tuple[float, ...]) -> None:
    """Put a shot in a binary heap that has a hole at its top or its end."""
    while hole and heap[uint64((hole - 1) // 2 * SHOT_COLUMNS)] > shot[_DUE]:
        _move(heap, hole, (hole - 1) // 2)
        hole = (hole - 1) // 2
    while 2 * hole + 1 < size:
        child = 2 * hole + 1
        child += child + 1 < size and heap[uint64((child + 1) * SHOT_COLUMNS)] < heap[uint64(child * SHOT_COLUMNS)]
        if not heap[uint64(child * SHOT_COLUMNS)] < shot[_DUE]:
            break
        _move(heap, hole, child)
        hole = child
    at = hole * SHOT_COLUMNS
    heap[at + _DUE], heap[at + _KNOT], heap[at + _ARRIVAL] = shot[:_WEIGHT]
    heap[at + _WEIGHT], heap[at + _LENGTH], heap[at + _SCORE] = shot[_WEIGHT:]


@inline
def _shot_at(heap: Floats, at: int) -> tuple[float, float, float, float, float, float]:
    due, knot, arrival = heap[at + _DUE], heap[at + _KNOT], heap[at + _ARRIVAL]
    return due, knot, arrival, heap[at + _WEIGHT], heap[at + _LENGTH], heap[at + _SCORE]


@subroutine
def _choose_aimed_arrival(w: Walker, j: int, previous: float) -> None:
    """Extra pulses join the ordinary ones. Extra vehicles replace them, from a moment when both roads are free."""
    memory, gap, splice = w.memory[j], w.life[w.sources[j, PARAMETERS] + LEAST_GAP], aim(w, j, SPLICE)
    at, end = w.sources[j, MADE], aim(w, j, LAST_EXTRA)
    if splice == splice and not memory[_SPLICED] and memory[_ORDINARY] > splice:
        free = max(splice, previous + gap)
        while at < end and w.extra[at] <= free - gap:
            at += 3
        memory[_SPLICED] = at < end and w.extra[at] > free
    extra = at < end and (memory[_SPLICED] > 0.0 if splice == splice else w.extra[at] < memory[_ORDINARY])
    w.sources[j, MADE], memory[_IS_EXTRA], memory[CLOCK] = at, extra, w.extra[at] if extra else memory[_ORDINARY]


@subroutine
def _aimed_arrivals(w: Walker, j: int, extras: Floats) -> int:
    """Like `arrive`, with the normal numbers too; `extras` marks the arrivals that come from the list."""
    source, rows, memory, count = w.sources[j], w.buffers[j], w.memory[j], 0
    rate, gap = w.life[source[PARAMETERS] + RATE], w.life[source[PARAMETERS] + LEAST_GAP]
    draw_normals(w, rows[NORMAL], BATCH // 4)
    draw_normals(w, rows[SECOND_NORMAL], BATCH // 4)
    while count < BATCH // 4 and memory[CLOCK] < w.life[DURATION]:
        time = rows[ARRIVAL, count] = memory[CLOCK]
        extras[count] = memory[_IS_EXTRA]
        if memory[_IS_EXTRA]:
            rows[NORMAL, count], rows[SECOND_NORMAL, count] = w.extra[source[MADE] + 1], w.extra[source[MADE] + 2]
            source[MADE] += 3
        if memory[_SPLICED] or not memory[_IS_EXTRA]:
            memory[_ORDINARY] = time + gap - math.log(next_uniform(w.state)) / rate
        _choose_aimed_arrival(w, j, time)
        count += 1
    return count


@linked(NOTHING, INTEGER)
def _next_shots(w: Walker, j: int) -> None:
    source, rows = w.sources[j], w.buffers[j]
    extras = rows[NORMAL, BATCH:]
    if w.status[AIMED]:
        count = _aimed_arrivals(w, j, extras)
    else:
        count = arrive(w, j, rows[ARRIVAL], w.life[source[PARAMETERS] + LEAST_GAP])
        draw_normals(w, rows[NORMAL], count)
        draw_normals(w, rows[SECOND_NORMAL], count)
    apply_law(w, source[LAW], rows[NORMAL], rows[ARRIVAL], rows[WEIGHT], count)
    apply_law(w, source[SECOND_LAW], rows[SECOND_NORMAL], rows[ARRIVAL], rows[LENGTH], count)
    for i in range(count):
        if not rows[LENGTH, i] > 0.0:
            rows[WEIGHT, i], rows[LENGTH, i] = np.nan, w.life[DURATION]
    kept = 0 if w.status[AIMED] else count
    for i in range(kept, count):
        # The extra pulses stand for all that are under way at the target.
        covers = rows[ARRIVAL, i] <= target(w) < rows[ARRIVAL, i] + rows[LENGTH, i]
        if extras[i] or not (covers and math.isnan(aim(w, j, SPLICE))):
            rows[ARRIVAL, kept], rows[WEIGHT, kept], rows[LENGTH, kept] = (
                rows[ARRIVAL, i],
                rows[WEIGHT, i],
                rows[LENGTH, i],
            )
            rows[NORMAL, kept] = shot_score(w, j, rows[NORMAL, i])
            kept += 1
    source[NEXT], source[DRAWN], rows[ARRIVAL, kept] = 0, kept, w.memory[j, CLOCK]


@inline
def _sum_under_way(heap: Floats, size: int, knots: Floats, now: float, column: int) -> tuple[float, float]:
    """The value and slope of the shots' sum, with the given column as their weights."""
    value = slope = 0.0
    for at in range(0, size * SHOT_COLUMNS, SHOT_COLUMNS):
        passed, weight, length = (int(heap[at + _KNOT]) - 1) * KNOT_COLUMNS, heap[at + column], heap[at + _LENGTH]
        beyond = (now - heap[at + _ARRIVAL]) / length - knots[passed + _PLACE]
        value += weight * (knots[passed + _VALUE_AFTER] + knots[passed + _SLOPE_AFTER] * beyond)
        slope += weight * knots[passed + _SLOPE_AFTER] / length
    return value, slope


@linked(INTEGER, INTEGER)
def refill_shots(w: Walker, j: int) -> int:
    """The sum of the shots under way, knot by knot. It is summed afresh here, so that rounding cannot build up."""
    source, rows, knots = w.sources[j], w.buffers[j], w.data[w.sources[j, DATA] :]
    heap, size, now, arrived = w.store[source[STORE] :], source[HELD], w.memory[j, _NOW], w.memory[j, ARRIVED]
    value, slope = _sum_under_way(heap, size, knots, now, _WEIGHT)
    score, score_slope = _sum_under_way(heap, size, knots, now, _SCORE)
    count, end, aimed = uint64(0), w.life[DURATION], w.status[AIMED]
    while True:
        while source[NEXT] == source[DRAWN] and w.memory[j, CLOCK] < end:
            _next_shots(w, j)
        i = uint64(source[NEXT])
        arriving = size == 0 or rows[ARRIVAL, i] < heap[_DUE]
        time = rows[START, count] = rows[ARRIVAL, i] if arriving else heap[_DUE]
        if count == CHUNK or time >= end:
            break
        if arriving:
            knot, arrival, weight, length, mark, hole = 0, time, rows[WEIGHT, i], rows[LENGTH, i], rows[NORMAL, i], size
            source[NEXT] += 1
            if size == source[ACTIVE]:
                w.status[OVERFLOW], weight, size, hole = 1, np.nan, 0, 0
            size += 1
            arrived += 1.0
        else:
            _, next_knot, arrival, weight, length, mark = _shot_at(heap, 0)
            knot, hole = int(next_knot), 0
        jump, bend = knots[uint64(knot * KNOT_COLUMNS + _JUMP)], knots[uint64(knot * KNOT_COLUMNS + _BEND)] / length
        value, slope = value + slope * (time - now) + weight * jump, slope + weight * bend
        score, score_slope = score + score_slope * (time - now) + mark * jump, score_slope + mark * bend
        if knot + 1 < source[SIZE]:
            shot = (arrival + length * knots[(knot + 1) * KNOT_COLUMNS], knot + 1.0, arrival, weight, length, mark)
        else:
            size -= 1
            shot = _shot_at(heap, size * SHOT_COLUMNS)
        _place(heap, size, hole, shot)
        if size == 0:
            value = slope = score = score_slope = 0.0
        rows[VALUE, count], rows[SLOPE, count], now = value, slope, time
        if aimed:
            rows[SCORE, count], rows[SCORE_SLOPE, count] = score, score_slope
            rows[CROWD, count], rows[ARRIVALS, count] = size, arrived
        count += uint64(1)
    source[HELD], w.memory[j, _NOW], w.memory[j, ARRIVED] = size, now, arrived
    return int(np.int64(count))


@subroutine
def start_shots(w: Walker, j: int) -> float:
    """The first arrival, as in a stream that has run for ever."""
    parameters, memory = w.life[w.sources[j, PARAMETERS] :], w.memory[j]
    rate, gap = parameters[RATE], parameters[LEAST_GAP]
    position = next_uniform(w.state) * (gap + 1.0 / rate)
    first = (position if position < gap else gap - math.log(next_uniform(w.state)) / rate) - parameters[LEAD_TIME]
    memory[CLOCK], memory[_NOW], memory[_ORDINARY], memory[_SPLICED] = first, 0.0, first, 0.0
    if w.status[AIMED]:
        w.sources[j, MADE] = int(aim(w, j, FIRST_EXTRA))
        _choose_aimed_arrival(w, j, -np.inf)
    return memory[CLOCK]
