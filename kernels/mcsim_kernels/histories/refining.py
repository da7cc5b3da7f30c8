"""Adds the points that a life's expression needs to the walk's chunks, which know only the grid and the events.

The walk's chunk is held, and given out again as one or more finer chunks, with:

- the life's marks, the special times that have a formula; a sharp one gets a point on each side;
- enough points that no gauge, a measure of how far a function has moved, changes by more than 1 in a step;
- a point on each side of every zero of the switches, the functions whose zeros have no formula;
- FEWEST_PARTS steps between one event or corner and the next, and then PARTS parts to every step.

Only a rough source draws random numbers here. Without one, a life is therefore the same however finely it is seen.
Each stage adds to a list of points and drops those at its end that do not fit; the next chunk makes them again.
"""

import math

import numpy as np
from numba import uint64

from mcsim_kernels.histories.gaussian import interpolate
from mcsim_kernels.histories.layout import (
    CHUNK,
    COUNT,
    DIPS,
    DURATION,
    END_OF_MARKS,
    END_OF_SWITCHES,
    ENDED,
    EXPRESSION,
    FEWEST_PARTS,
    FIRST_GAUGE,
    FIRST_MARK,
    FIRST_SWITCH,
    HELD_CLOCKS,
    HELD_LAST,
    HELD_POINTS,
    HELD_TIMES,
    KIND,
    LISTED,
    MARKOV,
    MOST_PARTS,
    NUDGED,
    PARAMETERS,
    PARTS,
    REFINED,
    SHORTEST,
    SMOOTH_MARKS,
    STRAIGHT,
    TIE,
    Floats,
    Walker,
    run_program,
)
from mcsim_kernels.histories.linking import INTEGER, NOTHING, linked
from mcsim_kernels.histories.parameters import DECAY_TIME, STD
from mcsim_kernels.histories.vectors import LANES
from mcsim_kernels.histories.walk import next_chunk
from mcsim_kernels.jit import inline, subroutine
from mcsim_kernels.random import next_normal

# Rows of `points`. A listed point has a time, the t that the expression sees, and a place: an index of the held
# chunk, with a fraction. A copy of those three rows follows. Then, for each step, the equal parts to cut it in, and
# the fractions of it at which to add a point or a pair; last, the fractions that a search tries.
_TIME, _CLOCK, _PLACE = range(LISTED, LISTED + 3)
_COPY = 3
_CUTS, _LOW, _HIGH, _TRIED = range(LISTED + 6, LISTED + 10)
# This part of the duration to each side of a step in t, the expression is seen a second time, in case rounding has
# moved the step from its mark.
_NUDGE = 1e-11
# The part of a step to which a zero is found.
_PRECISION = 1e-9
_MOST_ROUNDS, _MOST_CUTS = 30, 8.0


@subroutine
def _next_mark(w: Walker, after: float) -> tuple[float, bool]:
    """The first mark later than `after`, and whether it is sharp. The sharp ones come first, and win a tie."""
    soonest, sharp, tie = np.inf, False, 4.0 * TIE * w.life[DURATION]
    for column in range(w.status[FIRST_MARK], w.status[END_OF_MARKS], 2):
        time, period = w.life[column], w.life[column + 1]
        if 0.0 < period < np.inf:
            laps = np.floor((after - time) / period)
            time += (laps + 1.0 if time + (laps + 1.0) * period > after else laps + 2.0) * period
        if after < time < soonest - tie:
            soonest, sharp = time, column < w.status[SMOOTH_MARKS]
    return soonest, sharp


@inline
def _list(w: Walker, n: int, time: float, clock: float, place: float) -> None:
    w.points[_TIME, uint64(n)], w.points[_CLOCK, uint64(n)], w.points[_PLACE, uint64(n)] = time, clock, place


@linked(INTEGER, INTEGER)
def _list_points(w: Walker, most: int) -> int:
    """The held points and the marks, from the last point given on; returns their number, which is about `most`."""
    times, clocks, end = w.points[HELD_TIMES], w.points[HELD_CLOCKS], w.life[DURATION]
    tie = 4.0 * TIE * end
    nudge = _NUDGE * end if w.status[NUDGED] else tie
    clock, i, n = w.points[_CLOCK, 0], int(w.points[_PLACE, 0]), 1
    mark, sharp = _next_mark(w, clock if clock > 0.0 else -tie)
    while n < most and i < w.status[HELD_POINTS] - 1:
        # The clock never runs back, so a point that all but meets a mark stays on its own side of it.
        if mark > clocks[i + 1]:
            i += 1
            clock = max(clock, min(clocks[i], mark - nudge))
            _list(w, n, times[i], clock, float(i))
            n += 1
            continue
        following, next_sharp = _next_mark(w, mark + tie)
        time, length = min(max(mark, w.points[_TIME, n - 1]), times[i + 1]), times[i + 1] - times[i]
        for offset in (-nudge, -tie, tie, min(nudge, 0.25 * (following - mark))):
            if min(mark + offset, end) > clock and (sharp or offset == tie):
                clock = min(mark + offset, end)
                if length > 0.0:  # else the two sides of an event serve
                    _list(w, n, time, clock, i + (time - times[i]) / length)
                    n += 1
        if following < times[i + 1] and length > 0.0 and w.status[NUDGED]:  # rounding can hide both ends of a window
            time = max(0.5 * (mark + following), time)
            clock = max(clock, time)
            _list(w, n, time, clock, i + (time - times[i]) / length)
            n += 1
        mark, sharp = following, next_sharp
    return n


@inline
def _list_between(w: Walker, n: int, k: int, when: float, seen: float) -> None:
    """A point at the fraction `when` of the copy's step k, with the values of the fraction `seen`."""
    for row in range(_TIME, _PLACE + 1):
        start, stop = w.points[row + _COPY, uint64(k)], w.points[row + _COPY, uint64(k + 1)]
        w.points[row, uint64(n)] = min(start + (when if row == _TIME else seen) * (stop - start), stop)


@linked(INTEGER, INTEGER)
def _insert(w: Walker, count: int) -> int:
    """Add the points that _CUTS, _LOW and _HIGH ask for; returns the new count."""
    rows, n = w.points, 1
    for row in range(_TIME, _PLACE + 1):
        for k in range(uint64(count)):
            rows[row + _COPY, k] = rows[row, k]
    for k in range(count - 1):
        parts, low, high = int(rows[_CUTS, k]), rows[_LOW, k], rows[_HIGH, k]
        if n + parts + 2 > CHUNK:
            break
        for part in range(1, parts):
            _list_between(w, n, k, part / parts, part / parts)
            n += 1
        if low < high:
            _list_between(w, n, k, 0.5 * (low + high), low)
            n += 1
        if high > 0.0:
            _list_between(w, n, k, 0.5 * (low + high), high)
            n += 1
        _list(w, n, rows[_TIME + _COPY, k + 1], rows[_CLOCK + _COPY, k + 1], rows[_PLACE + _COPY, k + 1])
        n += 1
    return n


@inline
def _ask_nothing(w: Walker, count: int) -> None:
    for k in range(uint64(count)):
        w.points[_CUTS, k], w.points[_LOW, k], w.points[_HIGH, k] = 1.0, 0.0, 0.0


@inline
def _takes_time(w: Walker, k: int) -> bool:
    return w.points[_TIME, uint64(k + 1)] - w.points[_TIME, uint64(k)] > SHORTEST * w.life[DURATION]


@linked(NOTHING, INTEGER)
def _fill_straight(w: Walker, count: int) -> None:
    """Put t and the straight sources at the listed points in the registers."""
    for k in range(uint64(count)):
        w.registers[0, k] = w.points[_CLOCK, k]
    for j in range(w.status[STRAIGHT]):
        held, out = w.points[HELD_CLOCKS + 1 + j], w.registers[1 + j]
        for k in range(uint64(count)):
            i = uint64(w.points[_PLACE, k])
            part = w.points[_PLACE, k] - i
            out[k] = held[i] + part * (held[i + uint64(1)] - held[i]) if part > 0.0 else held[i]


@linked(INTEGER, INTEGER)
def _follow_gauges(w: Walker, count: int) -> int:
    for _ in range(_MOST_ROUNDS if w.status[FIRST_SWITCH] > FIRST_GAUGE else 0):
        _fill_straight(w, count)
        _ask_nothing(w, count)
        cuts, wanted = w.points[_CUTS], False
        for program in range(FIRST_GAUGE, w.status[FIRST_SWITCH]):
            gauge = w.registers[run_program(w, program, w.registers, count)]
            for k in range(count - 1):
                change = abs(gauge[uint64(k + 1)] - gauge[uint64(k)])
                if change > 1.001 and _takes_time(w, k):
                    cuts[k], wanted = max(cuts[k], min(np.ceil(change), _MOST_CUTS)), True
        if not wanted:
            break
        count = _insert(w, count)
    return count


@linked(INTEGER, INTEGER, INTEGER)
def _cut_stretches(w: Walker, count: int, fewest: int) -> int:
    """Give at least that many steps to each stretch between two events or corners."""
    _ask_nothing(w, count)
    times, first, wanted = w.points[_TIME], 0, False
    for last in range(count):
        if last == count - 1 or not _takes_time(w, last):
            for k in range(first, last):
                cuts = fewest * (times[k + 1] - times[k]) / (times[last] - times[first])
                if cuts > 1.001:
                    w.points[_CUTS, k], wanted = np.ceil(cuts - 0.001), True
            first = last + 1
    return _insert(w, count) if wanted else count


@subroutine
def _try(w: Walker, program: int, k: int) -> int:
    """Run a switch at the _TRIED fractions of step k; returns the row of `scratch` that holds it."""
    for row in range(1 + w.status[STRAIGHT]):
        start, change = w.registers[row, k], w.registers[row, k + 1] - w.registers[row, k]
        for lane in range(LANES):
            w.scratch[row, lane] = start + w.points[_TRIED, lane] * change
    return run_program(w, program, w.scratch, LANES)


@subroutine
def _find_zero(w: Walker, program: int, k: int, left: float, right: float) -> None:
    """Bracket a change of sign within step k. The secant ends this at once if the switch is straight."""
    low, high, side, tried = 0.0, 1.0, np.sign(left), w.points[_TRIED]
    precision = max(_PRECISION, 4.0 * TIE * w.life[DURATION] / (w.points[_TIME, k + 1] - w.points[_TIME, k]))
    for _ in range(_MOST_ROUNDS):
        width, share = high - low, left / (left - right)
        if width <= precision:
            break
        secant = low + width * (share if share == share else 0.5)
        for lane, reach in enumerate((0.4 * precision, 1e-4 * width, 0.03 * width)):
            tried[2 * lane], tried[2 * lane + 1] = max(secant - reach, low), min(secant + reach, high)
        tried[6], tried[7] = low + width / 3.0, high - width / 3.0
        values = w.scratch[_try(w, program, k)]
        for lane in range(LANES):
            if low < tried[lane] < high and np.sign(values[lane]) == side:
                low, left = tried[lane], values[lane]
            elif low < tried[lane] < high:
                high, right = tried[lane], values[lane]
    w.points[_LOW, k], w.points[_HIGH, k] = max(low - precision, 0.0), min(high + precision, 1.0)


@subroutine
def _find_dip(w: Walker, program: int, k: int, side: float) -> float:
    """A fraction of step k at which a switch has the other sign than at both its ends; 0 if there is none."""
    low, width, tried = 0.0, 1.0 / (LANES - 1), w.points[_TRIED]
    while width > _PRECISION:
        for lane in range(LANES):
            tried[lane] = low + lane * width
        values, best, most = w.scratch[_try(w, program, k)], 0, 0.0
        for lane in range(LANES):
            best, most = lane if side * values[lane] < side * values[best] else best, max(most, side * values[lane])
        if side * values[best] < 0.0:
            return float(tried[best])
        if not side * values[best] < 0.7 * most:
            break
        low, width = tried[min(max(best - 1, 0), LANES - 3)], width * 2.0 / (LANES - 1)
    return 0.0


@inline
def _may_dip(w: Walker, y: Floats, k: int, count: int) -> bool:
    """Near a dip a switch is convex, so the steps on both sides must point to a zero within this one."""
    times = w.points[_TIME]
    reach = 2.0 * (times[k + 1] - times[k])
    if k > 0 and _takes_time(w, k - 1) and (y[k - 1] / y[k] - 1.0) * reach < times[k] - times[k - 1]:
        return False
    beyond = k + 2 < count and _takes_time(w, k + 1)
    return not (beyond and (y[k + 2] / y[k + 1] - 1.0) * reach < times[k + 2] - times[k + 1])


@linked(INTEGER, INTEGER, INTEGER, INTEGER)
def _search_switch(w: Walker, program: int, count: int, dips: int) -> int:
    """Add a point in each of its `dips`; or else a pair of points at each change of its sign."""
    _fill_straight(w, count)
    _ask_nothing(w, count)
    y, wanted = w.registers[run_program(w, program, w.registers, count)], False
    for k in range(count - 1):
        turn = abs(np.sign(y[k + 1]) - np.sign(y[k]))
        if dips and turn == 0.0 and y[k] != 0.0 and _takes_time(w, k) and _may_dip(w, y, k, count):
            w.points[_LOW, k] = w.points[_HIGH, k] = _find_dip(w, program, k, np.sign(y[k]))
        elif not dips and turn > 0.0 and _takes_time(w, k):
            _find_zero(w, program, k, y[k], y[k + 1])
        wanted |= w.points[_HIGH, k] > 0.0
    return _insert(w, count) if wanted else count


@subroutine
def _fill_rough(w: Walker, j: int, count: int) -> None:
    """Between held points, a Brownian bridge."""
    parameters, times = w.life[w.sources[j, PARAMETERS] :], w.points[_TIME]
    held, out, volatility = w.points[HELD_CLOCKS + 1 + j], w.registers[1 + j], math.sqrt(2.0 / parameters[DECAY_TIME])
    out[0] = out[w.status[COUNT] - 1] if w.points[_PLACE, 0] > 0.0 else held[0]
    for k in range(1, count):
        i = int(np.ceil(w.points[_PLACE, k]))
        gone, left = times[k] - times[k - 1], w.points[HELD_TIMES, i] - times[k]
        if left > 0.0:
            spread = parameters[STD] * volatility * math.sqrt(gone * left / (gone + left))
            out[k] = out[k - 1] + gone / (gone + left) * (held[i] - out[k - 1]) + spread * next_normal(w.state)
        else:
            out[k] = held[i]


@linked(INTEGER, INTEGER)
def passes_unrefined(w: Walker, count: int) -> int:
    """1 if the walk's chunk is an even grid that needs no further point. It then counts as given out."""
    time, clock, margin = w.points[0, count - 1], w.registers[0, count - 1], 2.0 * _NUDGE * w.life[DURATION]
    if w.status[STRAIGHT] or w.status[PARTS] > 1 or w.status[END_OF_SWITCHES] > FIRST_GAUGE:
        return 0
    if count <= w.status[FEWEST_PARTS] or _next_mark(w, w.registers[0, 0] - margin)[0] <= clock + margin:
        return 0
    _list(w, 0, time, clock, 0.0)
    return 1


@linked(NOTHING, INTEGER)
def hold_chunk(w: Walker, count: int) -> None:
    """Keep the walk's chunk, for `refine_chunk` to give out until status[HELD_POINTS] is 0."""
    for k in range(uint64(count)):
        w.points[HELD_TIMES, k] = w.points[0, k]
    for row in range(1 + w.sources.shape[0]):
        for k in range(uint64(count)):
            w.points[HELD_CLOCKS + row, k] = w.registers[row, k]
    w.points[_PLACE, 0] = 0.0
    w.status[HELD_POINTS], w.status[HELD_LAST], w.status[ENDED] = count, w.status[ENDED], 0


@linked(INTEGER)
def refine_chunk(w: Walker) -> int:
    """Like `next_chunk`, for the next part of the held chunk."""
    parts, fewest = w.status[PARTS], w.status[FEWEST_PARTS]
    count = _follow_gauges(w, _list_points(w, max((CHUNK - 8) // (parts * min(fewest, 4)), 16)))
    if fewest > 1:
        count = _cut_stretches(w, count, fewest)
    if parts > 1:
        _ask_nothing(w, count)
        for k in range(count - 1):
            w.points[_CUTS, k] = parts if _takes_time(w, k) else 1
        count = _insert(w, count)
    for program in range(w.status[FIRST_SWITCH], w.status[END_OF_SWITCHES]):
        for dips in range(w.status[DIPS], -1, -1):
            count = _search_switch(w, program, count, dips)
    if w.status[END_OF_SWITCHES] > w.status[FIRST_SWITCH] and fewest > 1:
        count = _cut_stretches(w, _follow_gauges(w, count), min(fewest * parts, MOST_PARTS))
    _fill_straight(w, count)
    for k in range(uint64(count)):
        w.points[0, k] = w.points[_TIME, k]
    for j in range(w.status[STRAIGHT], w.sources.shape[0]):
        if w.sources[j, KIND] == MARKOV:
            _fill_rough(w, j, count)
        else:
            interpolate(w, j, w.points[0], w.registers[1 + j], count)
    run_program(w, EXPRESSION, w.registers, count)
    for row in range(_TIME, _PLACE + 1):
        w.points[row, 0] = w.points[row, count - 1]
    if w.points[_PLACE, 0] >= w.status[HELD_POINTS] - 1:
        w.status[HELD_POINTS], w.status[ENDED] = 0, w.status[HELD_LAST]
    w.status[COUNT] = count
    return count


@linked(INTEGER)
def next_fine_chunk(w: Walker) -> int:
    """`next_chunk`, with all the points that the expression needs."""
    if not w.status[REFINED] or w.status[ENDED]:
        return next_chunk(w)
    if not w.status[HELD_POINTS]:
        hold_chunk(w, next_chunk(w))
    return refine_chunk(w)
