"""Sources that are straight between events. Each keeps a queue of segments: start, value and slope."""

import math

import numpy as np

from mcsim_kernels.histories.aiming import ANCHORED, aim, push_draw, target
from mcsim_kernels.histories.arrivals import ARRIVED, BATCH, CLOCK, apply_law, arrive, draw_normals
from mcsim_kernels.histories.layout import (
    AIMED,
    ARRIVAL,
    ARRIVALS,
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
    MADE,
    NEXT,
    NORMAL,
    PARAMETERS,
    RECORD,
    RENEWAL,
    SCORE,
    SHOTS,
    SIZE,
    SLOPE,
    SPIKES,
    START,
    VALUE,
    WEIGHT,
    Floats,
    Walker,
)
from mcsim_kernels.histories.linking import INTEGER, NOTHING, linked
from mcsim_kernels.histories.parameters import FIRST_SIGN, FLIP_CHANCE, INTERVAL, PERIOD, RATE
from mcsim_kernels.histories.shots import refill_shots, start_shots
from mcsim_kernels.jit import subroutine
from mcsim_kernels.random import next_uniform

# An entry of `memory`.
_SIGN = 2
# A row of a record's data.
_RECORD_COLUMNS = 3
_TIME, _VALUE, _SLOPE = range(_RECORD_COLUMNS)


@subroutine
def _draw(w: Walker, j: int, times: Floats, normals: Floats, out: Floats, count: int) -> None:
    draw_normals(w, normals, count)
    push_draw(w, j, times, normals, count)
    apply_law(w, w.sources[j, LAW], normals, times, out, count)


@subroutine
def _refill_renewals(w: Walker, j: int) -> int:
    rows = w.buffers[j]
    count = arrive(w, j, rows[START], 0.0)
    _draw(w, j, rows[START], rows[SCORE], rows[VALUE], count)
    for i in range(count if w.status[AIMED] else 0):
        rows[ARRIVALS, i] = w.memory[j, ARRIVED] + i
    w.memory[j, ARRIVED] += count
    return count


@subroutine
def _refill_blocks(w: Walker, j: int) -> int:
    source, starts, values = w.sources[j], w.buffers[j, START], w.buffers[j, VALUE]
    interval, flip, made = w.life[source[PARAMETERS] + INTERVAL], w.life[source[PARAMETERS] + FLIP_CHANCE], source[MADE]
    count = int(min(max(np.ceil(w.life[DURATION] / interval) - made, 1.0), BATCH))
    for i in range(count + 1):
        starts[i] = (made + i) * interval
    source[MADE] += count
    _draw(w, j, starts, w.buffers[j, SCORE], values, count)
    sign = w.memory[j, _SIGN]
    if flip > 0.0 or sign < 0.0:
        for i in range(count):
            values[i] *= sign
            if next_uniform(w.state) < flip:
                sign = -sign
                w.memory[j, ARRIVED] += 1.0  # for blocks, the number of flips
        w.memory[j, _SIGN] = sign
    return count


@subroutine
def _refill_spikes(w: Walker, j: int) -> int:
    """Each instantaneous pulse is a segment without length, and then one of zero."""
    rows = w.buffers[j]
    count = arrive(w, j, rows[ARRIVAL], 0.0)
    _draw(w, j, rows[ARRIVAL], rows[NORMAL], rows[WEIGHT], count)
    for i in range(count):
        rows[START, 2 * i] = rows[START, 2 * i + 1] = rows[ARRIVAL, i]
        rows[VALUE, 2 * i], rows[VALUE, 2 * i + 1] = rows[WEIGHT, i], 0.0
    for i in range(count if w.status[AIMED] else 0):
        rows[SCORE, 2 * i], rows[SCORE, 2 * i + 1] = rows[NORMAL, i], 0.0
        rows[ARRIVALS, 2 * i] = rows[ARRIVALS, 2 * i + 1] = w.memory[j, ARRIVED] + i + 1
    w.memory[j, ARRIVED] += count
    rows[START, 2 * count] = rows[ARRIVAL, count]
    return 2 * count


@subroutine
def _refill_record(w: Walker, j: int) -> int:
    source, rows = w.sources[j], w.buffers[j]
    period, size = w.life[source[PARAMETERS] + PERIOD], source[SIZE]
    laps, k = divmod(source[MADE], size)
    count = 0
    while True:
        at = source[DATA] + _RECORD_COLUMNS * k
        rows[START, count] = w.data[at + _TIME] + (laps * period if laps else 0.0)
        if count == CHUNK or rows[START, count] > w.life[DURATION]:
            source[MADE] += count
            return count
        rows[VALUE, count], rows[SLOPE, count] = w.data[at + _VALUE], w.data[at + _SLOPE]
        count += 1
        laps, k = (laps, k + 1) if k + 1 < size else (laps + 1, 0)


@linked(NOTHING, INTEGER)
def refill(w: Walker, j: int) -> None:
    """Replace a spent queue. The entry of START after its last segment is the start of the next queue."""
    kind = w.sources[j, KIND]
    if kind == SHOTS:
        count = refill_shots(w, j)
    elif kind == SPIKES:
        count = _refill_spikes(w, j)
    elif kind == RECORD:
        count = _refill_record(w, j)
    elif kind == RENEWAL:
        count = _refill_renewals(w, j)
    else:
        count = _refill_blocks(w, j)
    w.sources[j, HEAD], w.sources[j, FILLED] = 0, count


@subroutine
def start_events(w: Walker, j: int) -> None:
    """Bring a source to its segment at t = 0."""
    source, rows, parameters = w.sources[j], w.buffers[j], w.life[w.sources[j, PARAMETERS] :]
    kind = source[KIND]
    source[MADE] = source[NEXT] = source[DRAWN] = source[HELD] = source[HEAD] = 0
    first = 0.0
    if kind == BLOCKS:
        w.memory[j, _SIGN] = parameters[FIRST_SIGN]
    elif kind == SPIKES:
        first = min(-math.log(next_uniform(w.state)) / parameters[RATE], target(w) if aim(w, j, ANCHORED) else np.inf)
    elif kind == SHOTS:
        first = start_shots(w, j)
    w.memory[j, CLOCK], w.memory[j, ARRIVED], rows[ARRIVAL, 0] = first, 0.0, first
    for row in range(SCORE, ARRIVALS + 1):
        rows[row, 0] = 0.0
    source[FILLED] = 1
    rows[START, 0], rows[START, 1], rows[VALUE, 0], rows[SLOPE, 0] = 0.0, first, 0.0, 0.0
    while rows[START, source[HEAD] + 1] <= 0.0:
        source[HEAD] += 1
        if source[HEAD] == source[FILLED]:
            refill(w, j)
