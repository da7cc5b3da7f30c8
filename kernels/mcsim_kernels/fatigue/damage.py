"""Damage along simulated histories, which are counted as they are made.

The damage at a moment is that of the closed cycles, plus the residue as half cycles. It never falls, and neither
does the strength rise. So a whole chunk is taken at once. Only a span in which the life may end, or in which a crack
or a hazard grows much, is halved: down to one point, and then to parts of the straight way to that point.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import uint64
from numpy.typing import NDArray

from mcsim_kernels.fatigue.detail import (
    CYCLES,
    FIRST_DAMAGE,
    ONE_PEAK,
    PEAK,
    PEAK_COUNT,
    RANDOM_PEAKS,
    SAMPLED_LEVEL,
    Rule,
    closed_cycles,
    exp_of,
    half_cycles,
    level_damage,
    look_up,
)
from mcsim_kernels.fatigue.peaks import PEAK_SPACE, next_sharp_points
from mcsim_kernels.fatigue.rainflow import close_cycles, find_reversals
from mcsim_kernels.histories.gaussian import FRAME_GAP
from mcsim_kernels.histories.layout import CHUNK, DURATION, ENDED, HELD, SIZE, STORE, TILTED, Floats, Integers, Walker
from mcsim_kernels.histories.path import TIMES, VALUES
from mcsim_kernels.histories.walk import next_chunk, start_life
from mcsim_kernels.jit import inline, lean_kernel, subroutine
from mcsim_kernels.turns import DONE, LEFT, Turn, begins

#: Whether a life is left at its failure; or followed to its end, for a margin that says by how much it failed; or
#: that, with the least reserve found to the point, so that the margin has a gradient.
STOP, FINISH, SHARPEN = range(3)
#: Columns of the results: the time of failure over the duration (inf if none), the damage, the least of
#: strength - peak, the highest stress, and the sum of the random peaks' hazards. Then, at the failure, 1 if a peak
#: ended the life, and the hazard of the undamaged detail over that of the damaged one.
END, DAMAGE, RESERVE, HIGHEST, HAZARD, OVERLOADED, INTACT = range(7)
RESULTS = 7
# A longer residue loses its older half, as half cycles. Only a dying oscillation leaves one so long.
_DEEPEST = 1024
#: The shape of the work space, and its rows.
SPACE = (7, max(_DEEPEST + 2 * CHUNK, PEAK_SPACE))
_REVERSALS, _STACK, _SAVED, _RANGES, _MEANS, _PEAKS, _KEPT = range(7)
# How a life stands when it is left. While it is paused, the row _KEPT holds this and then the rest of its state.
_PAUSED, _OVER, _UNDEFINED = range(3)
_STANDING, _DEPTH, _TIME, _LEVEL, _WAY_LEFT, _PEAKS_SEEN, _CLOSED = range(7)
_SMALLEST_PART = 2.0**-14
_SAMPLED_PEAKS = 4


class Histories(NamedTuple):
    """What settles the history of each life, a row each."""

    lives: Floats
    #: The state of the random numbers, so that no life depends on where the one before it ended.
    seeds: NDArray[np.uint64]
    #: The walker's `extra` if its draws are tilted, which comes back with their sums.
    tilts: Floats
    #: Standardised samples that spectral sources take in place of their own; `given` says how many each takes.
    samples: Floats
    given: Integers
    #: The walker's sources as they are before any life. They are restored after this `period` of lives, which may
    #: otherwise share a pair of frames.
    sources: Integers
    period: int


@subroutine
def _crack_rise(damage: float, found: int, before: int, after: int, space: Floats, rule: Rule, detail: Floats) -> float:
    """What a span's closed cycles, and the change of its residue, would add if the crack stayed at this damage."""
    k = exp_of(rule.growth, damage, rule, detail)
    depth = closed_cycles(space[_RANGES], space[_MEANS], found, k, rule, detail)
    depth += half_cycles(space[_STACK], after, k, rule, detail) - half_cycles(space[_SAVED], before, k, rule, detail)
    return max(depth, 0.0) * exp_of(rule.growth + rule.nodes, damage, rule, detail)


@subroutine
def _hazard(
    first: float, last: float, start: float, end: float, old: float, new: float, rule: Rule, detail: Floats
) -> float:
    """The sum over the peaks from `first` to before `last`, in a span of the damage from old to new.

    The span's `start` and `end` are in intervals between peaks. A few peaks stand for many.
    """
    parts, total = min(last - first, _SAMPLED_PEAKS), 0.0
    for i in range(int(parts)):
        peak = first + (i + 0.5) * (last - first) / parts - 0.5
        damage = old + (new - old) * min(max((peak - start) / max(end - start, 1e-300), 0.0), 1.0)
        total += exp_of(rule.strengths, damage, rule, detail) * (last - first) / parts
    return total


@inline
def _copy(source: Floats, target: Floats, count: int) -> None:
    for i in range(uint64(count)):
        target[i] = source[i]


@inline
def _settled(stack: Floats, depth: int) -> int:
    """How many of the residue's first ranges are given up as half cycles. None before a larger one can close."""
    k = max(depth - _DEEPEST // 2, 0) if depth > _DEEPEST else 0
    while k + 2 < depth and abs(stack[k + 2] - stack[k + 1]) >= abs(stack[k + 1] - stack[k]):
        k += 1
    return k


@subroutine
def _begin(detail: Floats, kept: Floats, out: Floats) -> None:
    kept[_STANDING], kept[_CLOSED] = _PAUSED, detail[FIRST_DAMAGE]
    kept[_DEPTH] = kept[_TIME] = kept[_LEVEL] = kept[_WAY_LEFT] = kept[_PEAKS_SEEN] = 0.0
    out[END], out[DAMAGE], out[RESERVE], out[HIGHEST] = math.inf, detail[FIRST_DAMAGE], math.inf, -math.inf
    out[HAZARD] = out[OVERLOADED] = out[INTACT] = 0.0


@subroutine
def _live(w: Walker, rule: Rule, mode: int, detail: Floats, space: Floats, out: Floats, turn: Turn) -> int:
    """Follow the life that the walker has begun, until it is _OVER, _UNDEFINED at a NaN, or _PAUSED."""
    work, stack, saved, ranges, means = space[_REVERSALS], space[_STACK], space[_SAVED], space[_RANGES], space[_MEANS]
    times, values, duration = w.points[TIMES], w.points[VALUES], w.life[DURATION]
    kept = space[_KEPT]
    depth, count = np.int64(kept[_DEPTH]), 0
    start: Any = np.int64(0)  # not a literal, which would compile its callees twice
    # The span is a number of points, or a fraction of what is `left` of the way to the next point.
    span, one = 0.0, np.float64(1.0)
    time, level, left = kept[_TIME], kept[_LEVEL], kept[_WAY_LEFT]
    peaks_seen, closed = kept[_PEAKS_SEEN], kept[_CLOSED]
    while True:
        if start == count:
            if w.status[ENDED]:
                return _OVER
            if turn[LEFT] <= 0:
                kept[_DEPTH], kept[_TIME], kept[_LEVEL] = depth, time, level
                kept[_WAY_LEFT], kept[_PEAKS_SEEN], kept[_CLOSED] = left, peaks_seen, closed
                return _PAUSED
            start, count = 0, next_sharp_points(w, space[_PEAKS])
            span = float(count)
            turn[LEFT] -= count
            continue
        stop = min(start + max(int(span), 1), count)
        now, value = true_time, true_value = times[stop - 1], values[stop - 1]
        if span < 1.0:
            now, value = time + span * (now - time), level + span * (value - level)
        times[stop - 1], values[stop - 1] = now, value
        size = find_reversals(values, start, stop, work)
        if size < 0:
            return _UNDEFINED
        highest = -math.inf
        for i in range(uint64(size if rule.nodes else 0)):
            highest = max(highest, work[i])
        _copy(stack, saved, depth)
        old, new_depth, found, added = out[DAMAGE], depth, np.int64(0), 0.0
        if rule.kind == CYCLES:
            new_depth, found = close_cycles(work, size, stack, depth, ranges, means, found)
        else:
            added = level_damage(times[start:stop], values[start:stop], time, level, rule, detail)
        times[stop - 1], values[stop - 1] = true_time, true_value
        if rule.growth:
            rise = _crack_rise(old, found, depth, new_depth, space, rule, detail)
            damage = old + _crack_rise(old + 0.5 * min(rise, rule.step), found, depth, new_depth, space, rule, detail)
            too_long = old < 1.0 and rise > rule.step
        else:
            added += closed_cycles(ranges, means, found, one, rule, detail)
            damage, too_long = closed + added + half_cycles(stack, new_depth, one, rule, detail), False

        reserve, hazard, peaks, overloaded = math.inf, out[HAZARD], peaks_seen, False
        if rule.peaks == RANDOM_PEAKS:
            pace = detail[PEAK_COUNT] / duration
            peaks = min(np.floor(now * pace) + 1.0, np.ceil(detail[PEAK_COUNT]))
            hazard += _hazard(peaks_seen, peaks, time * pace, now * pace, old, damage, rule, detail)
            change = exp_of(rule.strengths, damage, rule, detail) - exp_of(rule.strengths, old, rule, detail)
            too_long |= out[END] == math.inf and abs(change) * (peaks - peaks_seen) > rule.step * detail[PEAK]
            overloaded = hazard >= detail[PEAK]
        elif rule.strengths:
            peak = detail[PEAK] if rule.peaks == ONE_PEAK else highest
            reserve = look_up(rule.strengths, damage, rule, detail) - peak
            too_long |= mode == SHARPEN and reserve < out[RESERVE] and stop - start > 1 and rule.peaks != ONE_PEAK
            overloaded = reserve <= 0.0

        ends = out[END] == math.inf and (overloaded or not damage < 1.0)
        if (ends or too_long) and (stop - start > 1 or min(span, 1.0) * left > _SMALLEST_PART):
            span = float((stop - start + 1) // 2) if stop - start > 1 else 0.5 * min(span, 1.0)
            _copy(saved, stack, depth)
            continue
        if ends:
            part = 1.0 if damage < 1.0 else (1.0 - old) / (damage - old)
            out[END] = (time + (part if part > 0.0 else 0.0) * (now - time)) / duration
            out[OVERLOADED] = overloaded and damage < 1.0
            if out[OVERLOADED] and rule.peaks == RANDOM_PEAKS:
                out[END] = (peaks - 1.0) / detail[PEAK_COUNT]
                out[INTACT] = math.exp(detail[rule.strengths] - look_up(rule.strengths, damage, rule, detail))
        out[DAMAGE], out[HAZARD] = damage, hazard
        out[RESERVE], out[HIGHEST] = min(out[RESERVE], reserve), max(out[HIGHEST], highest)
        if ends and mode == STOP:
            return _OVER
        if span < 1.0:
            left *= 1.0 - span
        else:
            # The trapezoidal rule is at its best on the even grid, so its steps are not cut.
            start, left = stop, 0.0 if rule.kind == SAMPLED_LEVEL else 1.0
        closed, depth, span, time, level, peaks_seen = closed + added, new_depth, 2.0 * span, now, value, peaks
        dropped = _settled(stack, depth)
        if dropped:
            closed += half_cycles(stack, dropped + 1, one, rule, detail)
            depth -= dropped
            _copy(stack[dropped:], stack, depth)


@subroutine
def _prepare(w: Walker, histories: Histories, i: int) -> None:
    for k in range(histories.seeds.shape[1]):
        w.state[k] = histories.seeds[i, k]
    _copy(histories.tilts[i], w.extra, histories.tilts.shape[1])
    taken = 0
    for j in range(w.sources.shape[0]):
        source, given = w.sources[j], histories.given[j]
        for k in range(source.size if i % histories.period == 0 else 0):
            source[k] = histories.sources[j, k]
        if given:
            # The source then takes the second frame of its pair as drawn already.
            _copy(histories.samples[i, taken:], w.store[source[STORE] + source[SIZE] + FRAME_GAP :], given)
            source[HELD], taken = 0, taken + given


@lean_kernel
def simulate_damage(
    w: Walker, histories: Histories, rule: Rule, mode: int, details: Floats, space: Floats, results: Floats, turn: Turn
) -> int:
    """Fill a row of `results` for each life. Returns -1, or a life whose stress is NaN; the next call skips that."""
    kept = space[_KEPT]
    for i in range(turn[DONE], results.shape[0]):
        if begins(turn, i):
            _prepare(w, histories, i)
            start_life(w, histories.lives[i])
            _begin(details[i], kept, results[i])
        if kept[_STANDING] == _PAUSED:
            kept[_STANDING] = _live(w, rule, mode, details[i], space, results[i], turn)
        if kept[_STANDING] == _PAUSED:
            return -1
        if w.status[TILTED]:
            # The likelihood ratio is that of the whole life.
            while not w.status[ENDED]:
                if turn[LEFT] <= 0:
                    return -1
                turn[LEFT] -= next_chunk(w)
            _copy(w.extra, histories.tilts[i], histories.tilts.shape[1])
        turn[DONE] += 1
        if kept[_STANDING] == _UNDEFINED:
            return i
    return -1


@lean_kernel
def fill_path(w: Walker, life: Floats, fresh: bool, space: Floats, out: Floats) -> int:
    """The next times and values of a life, begun now if `fresh`, in as many chunks as fit. Returns their number."""
    if fresh:
        start_life(w, life)
    size = 0
    while not w.status[ENDED] and size + CHUNK < out.shape[1]:
        count = next_sharp_points(w, space[_PEAKS])
        for i in range(uint64(count)):
            out[0, uint64(size) + i], out[1, uint64(size) + i] = w.points[TIMES, i], w.points[VALUES, i]
        size += count
    return size
