"""Poisson arrivals, and draws from a law, a batch at a time."""

import math

import numpy as np
from numba import uint64

from mcsim_kernels.elementary import vector_log
from mcsim_kernels.histories.aiming import ANCHORED, aim, target
from mcsim_kernels.histories.layout import (
    CHUNK,
    DURATION,
    PARAMETERS,
    TILTED,
    Floats,
    Walker,
    run_program,
)
from mcsim_kernels.histories.linking import FLOAT, INTEGER, NOTHING, VECTOR, linked
from mcsim_kernels.histories.parameters import RATE
from mcsim_kernels.histories.tilting import TILT_COLUMNS, tilt_draws
from mcsim_kernels.jit import inline
from mcsim_kernels.random import fill_normal, fill_uniform

BATCH = CHUNK // 2
#: Entries of `memory`: the next arrival, and the number so far.
CLOCK, ARRIVED = range(2)


@inline
def draw_normals(w: Walker, out: Floats, count: int) -> None:
    """At least `count`; they come faster in groups of 64."""
    fill_normal(w.state, out[: count if count % 64 < 12 else (count + 63) // 64 * 64])


@linked(NOTHING, INTEGER, VECTOR, VECTOR, VECTOR, INTEGER)
def apply_law(w: Walker, law: int, normals: Floats, times: Floats, out: Floats, count: int) -> None:
    if w.status[TILTED]:
        tilt_draws(w.state, w.extra[(law - w.status[TILTED]) * TILT_COLUMNS :], normals, times, count)
    for i in range(uint64(count)):
        w.scratch[0, i], w.scratch[1, i] = normals[i], times[i]
    values = w.scratch[run_program(w, law, w.scratch, (count + 7) // 8 * 8)]
    for i in range(uint64(count)):
        out[i] = values[i]


@linked(INTEGER, INTEGER, VECTOR, FLOAT)
def arrive(w: Walker, j: int, times: Floats, gap: float) -> int:
    """The next arrivals, from the clock on and no further than the life; then the first that is left over."""
    rate, clock, end = w.life[w.sources[j, PARAMETERS] + RATE], w.memory[j, CLOCK], w.life[DURATION]
    expected = max(end - clock, 0.0) / (gap + 1.0 / rate)
    most = (int(min(expected + math.sqrt(expected), BATCH - 1.0)) // 8 + 1) * 8
    waits = w.scratch[0]
    fill_uniform(w.state, waits[:most])
    for i in range(uint64(most)):
        waits[i] = gap - vector_log(waits[i]) / rate
    count, forced = 0, target(w) if aim(w, j, ANCHORED) else -np.inf
    while count < most and clock < end:
        times[count] = clock
        clock = forced if clock < forced < clock + waits[count] else clock + waits[count]
        count += 1
    times[count] = w.memory[j, CLOCK] = clock
    return count
