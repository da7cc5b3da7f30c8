"""A life's path as points in order, with its peaks at their true heights. See `mcsim.processes.history`."""

import math

from numba import uint64

from mcsim_kernels.histories.layout import (
    COUNT,
    CURVED,
    DURATION,
    ENDED,
    EXPRESSION,
    PARTS,
    RESULT,
    ROUGH,
    SECOND_RESULT,
    SHORTEST,
    STEPS,
    UNEVEN,
    Floats,
    Walker,
)
from mcsim_kernels.histories.linking import INTEGER, linked
from mcsim_kernels.histories.refining import next_fine_chunk
from mcsim_kernels.histories.walk import start_life
from mcsim_kernels.jit import lean_kernel, subroutine

#: The rows of `points` that `next_points` fills.
TIMES, VALUES = 3, 4
_RAW_TIMES, _RAW_VALUES = 1, 2
_HALO = 4
# How far a Brownian path peaks above its samples, in standard deviations of a step: -zeta(1/2) / sqrt(2 pi).
_OVERSHOOT = 0.5826


@subroutine
def _lift_even_peaks(t: Floats, y: Floats, out: Floats, count: int, step: float) -> None:
    """out[i] is y[i + 2], or if that is a peak or a trough, the extreme of the quartic through five points."""
    one, two, three, four = uint64(1), uint64(2), uint64(3), uint64(4)
    for i in range(uint64(count)):
        a, b, c, d, e = y[i], y[i + one], y[i + two], y[i + three], y[i + four]
        whole = t[i + four] - t[i] > 3.5 * step
        cubic = ((e - a) - 2.0 * (d - b)) * (1 / 12) if whole else 0.0
        quartic = ((e + a) - 4.0 * (d + b) + 6.0 * c) * (1 / 24) if whole else 0.0
        linear, square = 0.5 * (d - b) - cubic, 0.5 * (d + b) - c - quartic
        inverse = -0.5 / square
        x = linear * inverse
        x = min(max(x + x * x * (3.0 * cubic + 4.0 * quartic * x) * inverse, -0.7), 0.7)
        lift = x * (linear + x * (square + x * (cubic + x * quartic)))
        out[i] = c + lift if ((c - b) * (c - d) > 0.0) & (lift * (c - b) > 0.0) else c


@subroutine
def _lift_uneven_peaks(t: Floats, y: Floats, out: Floats, count: int, shortest: float) -> None:
    """The same by a parabola through three points, and never across an event."""
    for i in range(count):
        before, after = t[i + 2] - t[i + 1], t[i + 3] - t[i + 2]
        rise, fall = y[i + 2] - y[i + 1], y[i + 2] - y[i + 3]
        if rise * fall > 0.0 and min(before, after) > max(1e-6 * max(before, after), shortest):
            square = (rise / before + fall / after) / (before + after)
            out[i] += (rise / before - square * before) ** 2 / (4.0 * square)


@subroutine
def _lift_rough_peaks(w: Walker, first: int, out: Floats, count: int) -> None:
    t, y = w.points[_RAW_TIMES, first:], w.points[_RAW_VALUES, first:]
    volatility = w.registers[w.programs[EXPRESSION, SECOND_RESULT]]
    for i in range(count):
        rise, fall = y[i + 2] - y[i + 1], y[i + 2] - y[i + 3]
        if rise * fall > 0.0:
            spread = volatility[max(first + i - 1, 0)] * math.sqrt(0.5 * (t[i + 3] - t[i + 1]))
            out[i] += math.copysign(_OVERSHOOT * spread, rise)


@linked(INTEGER)
def next_points(w: Walker) -> int:
    """Put the next points in w.points[TIMES] and w.points[VALUES]; returns their number, 0 once the life is over."""
    previous = w.status[COUNT]
    count = next_fine_chunk(w)
    if count == 0:
        return 0
    # Each point waits for two more, so that its neighbours on both sides are known.
    t, y = w.points[_RAW_TIMES], w.points[_RAW_VALUES]
    times, values = w.points[0], w.registers[w.programs[EXPRESSION, RESULT]]
    for i in range(_HALO - 1):
        t[i], y[i] = (t[previous - 1 + i], y[previous - 1 + i]) if previous else (times[0], values[0])
    for i in range(uint64(count)):
        t[i + uint64(_HALO - 1)], y[i + uint64(_HALO - 1)] = times[i], values[i]
    for i in range(count + _HALO - 1, count + _HALO + 1):
        t[i], y[i] = times[count - 1], values[count - 1]
    first = 0 if previous else 1
    given = count - 1 - first + 2 * w.status[ENDED]
    t, y, out, out_times = t[first:], y[first:], w.points[VALUES], w.points[TIMES]
    for i in range(uint64(given)):
        out_times[i], out[i] = t[i + uint64(2)], y[i + uint64(2)]
    if w.status[ROUGH]:
        _lift_rough_peaks(w, first, out, given)
    elif w.status[CURVED] and w.status[UNEVEN]:
        _lift_uneven_peaks(t, y, out, given, SHORTEST * w.life[DURATION])
    elif w.status[CURVED]:
        _lift_even_peaks(t, y, out, given, w.life[DURATION] / (w.life[STEPS] * w.status[PARTS]))
    return given


@lean_kernel
def read_path(w: Walker, life: Floats, fresh: bool, raw: bool, out: Floats) -> int:
    """The next points of a life, begun now if `fresh`, as the rows of `out`: time, value and, if `raw`, each source.

    Raw points are the chunk's own: their peaks are not lifted, and the first repeats the last of the call before.
    """
    if fresh:
        start_life(w, life)
    count = next_fine_chunk(w) if raw else next_points(w)
    values = w.registers[w.programs[EXPRESSION, RESULT]] if raw else w.points[VALUES]
    for i in range(count):
        out[0, i], out[1, i] = w.points[0 if raw else TIMES, i], values[i]
        for j in range(w.sources.shape[0] if raw else 0):
            out[2 + j, i] = w.registers[1 + j, i]
    return count
