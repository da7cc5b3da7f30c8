"""Sources that are straight between events. Each keeps a queue of segments: start, value and slope.

Parameters in the life:
    BLOCKS   interval, chance that the sign flips, first sign
    RENEWAL  rate
    SPIKES   rate
    SHOTS    rate of the exponential part of a gap, least gap, how long before t = 0 arrivals begin
    RECORD   period, infinite if it does not repeat

A shot is a pulse or a vehicle: a shape of straight pieces, scaled by a weight and stretched to a length in time.
Its `data` are rows of (place, jump, change of slope, value after, slope after), a row for each knot.
A record's are rows of (time, value, slope).
"""

import math

import numpy as np
from numba import uint64

from mcsim_kernels.elementary import vector_log
from mcsim_kernels.histories.layout import (
    ACTIVE,
    ARRIVAL,
    BLOCKS,
    CHUNK,
    DATA,
    DRAWN,
    DURATION,
    FILLED,
    HEAD,
    HELD,
    KIND,
    LAW,
    LENGTH,
    MADE,
    NEXT,
    OVERFLOW,
    PARAMETERS,
    RECORD,
    RENEWAL,
    SECOND_LAW,
    SHOTS,
    SIZE,
    SLOPE,
    SPIKES,
    START,
    STORE,
    VALUE,
    WEIGHT,
    Floats,
    Walker,
    borrowing,
    run_program,
)
from mcsim_kernels.histories.linking import INTEGER, NOTHING, linked
from mcsim_kernels.jit import inline
from mcsim_kernels.random import fill_normal, fill_uniform, next_uniform

KNOT_COLUMNS = 5
#: A shot under way: the time of its next knot, that knot, and its arrival, weight and length.
SHOT_COLUMNS = 5
_BATCH = CHUNK // 2
# Entries of `memory`.
_CLOCK, _SIGN, _NOW = range(3)


@borrowing
def _draw(w: Walker, law: int, times: Floats, out: Floats, count: int) -> None:
    """Values of a law at the given times."""
    fill_normal(w.state, w.scratch[0, : count if count < 24 else (count + 63) // 64 * 64])
    for i in range(uint64(count)):
        w.scratch[1, i] = times[i]
    values = w.scratch[run_program(w, law, w.scratch, count)]
    for i in range(uint64(count)):
        out[i] = values[i]


@borrowing
def _arrive(w: Walker, j: int, times: Floats, gap: float) -> int:
    """The next arrivals, from the clock on and no further than the life; then the first that is left over."""
    rate, clock, end = w.life[w.sources[j, PARAMETERS]], w.memory[j, _CLOCK], w.life[DURATION]
    expected = max(end - clock, 0.0) / (gap + 1.0 / rate)
    most = (int(min(expected + math.sqrt(expected), _BATCH - 1.0)) // 8 + 1) * 8
    waits = w.scratch[0]
    fill_uniform(w.state, waits[:most])
    for i in range(uint64(most)):
        waits[i] = gap - vector_log(waits[i]) / rate
    count = 0
    while count < most and clock < end:
        times[count] = clock
        clock += waits[count]
        count += 1
    times[count] = w.memory[j, _CLOCK] = clock
    return count


@borrowing
def _refill_held(w: Walker, j: int) -> int:
    """Blocks and renewals, which hold each value until the next."""
    source, starts, values = w.sources[j], w.buffers[j, START], w.buffers[j, VALUE]
    if source[KIND] == RENEWAL:
        count = _arrive(w, j, starts, 0.0)
        _draw(w, source[LAW], starts, values, count)
        return count
    interval, flip, made = w.life[source[PARAMETERS]], w.life[source[PARAMETERS] + 1], source[MADE]
    count = int(min(max(np.ceil(w.life[DURATION] / interval) - made, 1.0), _BATCH))
    for i in range(count + 1):
        starts[i] = (made + i) * interval
    source[MADE] += count
    _draw(w, source[LAW], starts, values, count)
    sign = w.memory[j, _SIGN]
    if flip > 0.0 or sign < 0.0:
        for i in range(count):
            values[i] *= sign
            sign = -sign if next_uniform(w.state) < flip else sign
        w.memory[j, _SIGN] = sign
    return count


@borrowing
def _refill_spikes(w: Walker, j: int) -> int:
    """Each instantaneous pulse is a segment without length, and then one of zero."""
    rows = w.buffers[j]
    count = _arrive(w, j, rows[ARRIVAL], 0.0)
    _draw(w, w.sources[j, LAW], rows[ARRIVAL], rows[WEIGHT], count)
    for i in range(count):
        rows[START, 2 * i] = rows[START, 2 * i + 1] = rows[ARRIVAL, i]
        rows[VALUE, 2 * i], rows[VALUE, 2 * i + 1] = rows[WEIGHT, i], 0.0
    rows[START, 2 * count] = rows[ARRIVAL, count]
    return 2 * count


@borrowing
def _refill_record(w: Walker, j: int) -> int:
    source, rows = w.sources[j], w.buffers[j]
    period, size = w.life[source[PARAMETERS]], source[SIZE]
    laps, k = divmod(source[MADE], size)
    count = 0
    while True:
        at = source[DATA] + 3 * k
        rows[START, count] = w.data[at] + (laps * period if laps else 0.0)
        if count == CHUNK or rows[START, count] > w.life[DURATION]:
            source[MADE] += count
            return count
        rows[VALUE, count], rows[SLOPE, count] = w.data[at + 1], w.data[at + 2]
        count += 1
        laps, k = (laps, k + 1) if k + 1 < size else (laps + 1, 0)


@inline
def _move(heap: Floats, to: int, origin: int) -> None:
    for column in range(SHOT_COLUMNS):
        heap[uint64(to * SHOT_COLUMNS + column)] = heap[uint64(origin * SHOT_COLUMNS + column)]


@inline
def _place(heap: Floats, size: int, hole: int, shot: tuple[float, float, float, float, float]) -> None:
    """Put a shot in a binary heap that has a hole at its top or its end."""
    while hole and heap[uint64((hole - 1) // 2 * SHOT_COLUMNS)] > shot[0]:
        _move(heap, hole, (hole - 1) // 2)
        hole = (hole - 1) // 2
    while 2 * hole + 1 < size:
        child = 2 * hole + 1
        child += child + 1 < size and heap[uint64((child + 1) * SHOT_COLUMNS)] < heap[uint64(child * SHOT_COLUMNS)]
        if not heap[uint64(child * SHOT_COLUMNS)] < shot[0]:
            break
        _move(heap, hole, child)
        hole = child
    at = hole * SHOT_COLUMNS
    heap[at], heap[at + 1], heap[at + 2], heap[at + 3], heap[at + 4] = shot


@borrowing
def _next_shots(w: Walker, j: int) -> None:
    source, rows = w.sources[j], w.buffers[j]
    count = _arrive(w, j, rows[ARRIVAL], w.life[source[PARAMETERS] + 1])
    _draw(w, source[LAW], rows[ARRIVAL], rows[WEIGHT], count)
    _draw(w, source[SECOND_LAW], rows[ARRIVAL], rows[LENGTH], count)
    for i in range(count):
        if not rows[LENGTH, i] > 0.0:
            rows[WEIGHT, i], rows[LENGTH, i] = np.nan, w.life[DURATION]
    source[NEXT], source[DRAWN] = 0, count


@borrowing
def _refill_shots(w: Walker, j: int) -> int:
    """The sum of the shots under way, knot by knot. It is summed afresh here, so that rounding cannot build up."""
    source, rows, knots = w.sources[j], w.buffers[j], w.data[w.sources[j, DATA] :]
    heap, size, now = w.store[source[STORE] :], source[HELD], w.memory[j, _NOW]
    value = slope = 0.0
    for at in range(0, size * SHOT_COLUMNS, SHOT_COLUMNS):
        passed, weight, length = (int(heap[at + 1]) - 1) * KNOT_COLUMNS, heap[at + 3], heap[at + 4]
        value += weight * (knots[passed + 3] + knots[passed + 4] * ((now - heap[at + 2]) / length - knots[passed]))
        slope += weight * knots[passed + 4] / length
    count = 0
    while True:
        if source[NEXT] == source[DRAWN] and w.memory[j, _CLOCK] < w.life[DURATION]:
            _next_shots(w, j)
        i = source[NEXT]
        arriving = size == 0 or rows[ARRIVAL, i] < heap[0]
        time = rows[START, count] = rows[ARRIVAL, i] if arriving else heap[0]
        if count == CHUNK or time >= w.life[DURATION]:
            break
        if arriving:
            knot, arrival, weight, length, hole = 0, time, rows[WEIGHT, i], rows[LENGTH, i], size
            source[NEXT] += 1
            if size == source[ACTIVE]:
                w.status[OVERFLOW], weight, size, hole = 1, np.nan, 0, 0
            size += 1
        else:
            knot, arrival, weight, length, hole = int(heap[1]), heap[2], heap[3], heap[4], 0
        value += slope * (time - now) + weight * knots[knot * KNOT_COLUMNS + 1]
        slope += weight * knots[knot * KNOT_COLUMNS + 2] / length
        if knot + 1 < source[SIZE]:
            shot = (arrival + length * knots[(knot + 1) * KNOT_COLUMNS], knot + 1.0, arrival, weight, length)
        else:
            size -= 1
            at = size * SHOT_COLUMNS
            shot = (heap[at], heap[at + 1], heap[at + 2], heap[at + 3], heap[at + 4])
        _place(heap, size, hole, shot)
        if size == 0:
            value = slope = 0.0
        rows[VALUE, count], rows[SLOPE, count], now = value, slope, time
        count += 1
    source[HELD], w.memory[j, _NOW] = size, now
    return count


@linked(NOTHING, INTEGER)
def refill(w: Walker, j: int) -> None:
    """Replace a spent queue. The entry of START after its last segment is the start of the next queue."""
    kind = w.sources[j, KIND]
    if kind == SHOTS:
        count = _refill_shots(w, j)
    elif kind == SPIKES:
        count = _refill_spikes(w, j)
    elif kind == RECORD:
        count = _refill_record(w, j)
    else:
        count = _refill_held(w, j)
    w.sources[j, HEAD], w.sources[j, FILLED] = 0, count


@borrowing
def start_events(w: Walker, j: int) -> None:
    """Bring a source to its segment at t = 0."""
    source, rows, parameters = w.sources[j], w.buffers[j], w.life[w.sources[j, PARAMETERS] :]
    kind = source[KIND]
    source[MADE] = source[NEXT] = source[DRAWN] = source[HELD] = source[HEAD] = 0
    first = 0.0
    if kind == BLOCKS:
        w.memory[j, _SIGN] = parameters[2]
    elif kind in (SPIKES, SHOTS):
        first = -math.log(next_uniform(w.state)) / parameters[0]
    if kind == SHOTS:
        # The wait for the first arrival of a stream that has run for ever.
        gap = parameters[1]
        position = next_uniform(w.state) * (gap + 1.0 / parameters[0])
        first = (position if position < gap else gap + first) - parameters[2]
    w.memory[j, _CLOCK] = rows[ARRIVAL, 0] = first
    w.memory[j, _NOW] = 0.0
    source[FILLED] = 1
    rows[START, 0], rows[START, 1], rows[VALUE, 0], rows[SLOPE, 0] = 0.0, first, 0.0, 0.0
    while rows[START, source[HEAD] + 1] <= 0.0:
        source[HEAD] += 1
        if source[HEAD] == source[FILLED]:
            refill(w, j)
