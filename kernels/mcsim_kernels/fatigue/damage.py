"""Damage along simulated histories, which are counted as they are made.

The damage at a moment is that of the closed cycles, plus the residue as half cycles. It never falls, and neither
does the strength rise. So a whole chunk is taken at once, and only one in which the life may end is halved.

A `detail` is one life's row: 1 / ultimate strength; then (first range, q, m) for each piece of the damage
(q S)^m, from the lowest up; then the damages of the strength's nodes, then the strengths. Damage 1 is failure.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import uint64

from mcsim_kernels.elementary import vector_exp, vector_log
from mcsim_kernels.fatigue.lives import LEAST_RESERVE
from mcsim_kernels.fatigue.peaks import PEAK_SPACE, next_sharp_points
from mcsim_kernels.fatigue.rainflow import close_cycles, find_reversals
from mcsim_kernels.histories.layout import CHUNK, DURATION, ENDED, Floats, Walker
from mcsim_kernels.histories.path import TIMES, VALUES
from mcsim_kernels.histories.walk import start_life
from mcsim_kernels.jit import inline, lean_kernel, subroutine

#: What does damage: cycles, or the level over time, read as samples of a smooth path or as straight between points.
CYCLES, SAMPLED_LEVEL, STRAIGHT_LEVEL = range(3)
#: Rows of the results: the time of failure over the duration (inf if none), the damage, the least of
#: strength - stress, and 1 if a peak ended the life.
END, DAMAGE, RESERVE, OVERLOADED = range(4)
# A longer residue loses its older half, as half cycles. Only an even or dying oscillation leaves one so long.
_DEEPEST = 1024
#: The shape of the work space, and its rows.
SPACE = (6, max(_DEEPEST + 2 * CHUNK, PEAK_SPACE))
_REVERSALS, _STACK, _SAVED, _RANGES, _MEANS, _PEAKS = range(6)


class Rule(NamedTuple):
    kind: int
    pieces: int
    nodes: int
    #: 1 for Goodman, 2 for Gerber, else 0.
    mean_power: int
    #: The damage at which a life is stopped.
    limit: float


@inline
def _power(x: float, m: float) -> float:
    if m == 3.0:
        return x * x * x
    if m == 5.0:
        return (x * x) * (x * x) * x
    return vector_exp(m * vector_log(x))


@inline
def _damage(size: float, mean: float, rule: Rule, detail: Floats) -> float:
    if rule.mean_power:
        used = max(mean, 0.0) * detail[0]
        size /= max(1.0 - (used if rule.mean_power == 1 else used * used), LEAST_RESERVE)
    at = uint64(1)
    for piece in range(1, rule.pieces):
        at = uint64(1 + 3 * piece) if size >= detail[uint64(1 + 3 * piece)] else at
    return _power(size * detail[at + uint64(1)], detail[at + uint64(2)]) if size >= detail[1] else 0.0


@subroutine
def _half_cycles(stack: Floats, depth: int, rule: Rule, detail: Floats) -> float:
    damage = 0.0
    for i in range(uint64(max(depth - 1, 0))):
        first, second = stack[i], stack[i + uint64(1)]
        damage += _damage(abs(first - second), 0.5 * (first + second), rule, detail)
    return 0.5 * damage


@subroutine
def _level_damage(w: Walker, start: int, stop: int, time: float, level: float, rule: Rule, detail: Floats) -> float:
    """The integral up to point stop - 1, from the point (time, level) that comes before point `start`."""
    q, m, damage = detail[2], detail[3], 0.0
    rate = _power(max(level, 0.0) * q, m)
    for i in range(uint64(start), uint64(stop)):
        now, value = w.points[TIMES, i], w.points[VALUES, i]
        next_rate = _power(max(value, 0.0) * q, m)
        mean = 0.5 * (rate + next_rate)
        if rule.kind == STRAIGHT_LEVEL and abs(value - level) > 1e-6 * abs(value):
            mean = (next_rate * value - rate * level) / ((m + 1.0) * (value - level))
        damage += mean * (now - time) if now > time else 0.0
        time, level, rate = now, value, next_rate
    return damage


@subroutine
def _strength(damage: float, rule: Rule, detail: Floats) -> float:
    first = 1 + 3 * rule.pieces
    k = first
    while k < first + rule.nodes - 2 and detail[k + 1] < damage:
        k += 1
    part = min((damage - detail[k]) / max(detail[k + 1] - detail[k], 1e-300), 1.0)
    return detail[k + rule.nodes] + part * (detail[k + rule.nodes + 1] - detail[k + rule.nodes])


@subroutine
def _live(w: Walker, rule: Rule, detail: Floats, space: Floats, out: Floats) -> bool:
    """Follow the life that the walker has begun; False at a NaN."""
    work, stack, saved, ranges, means = space[_REVERSALS], space[_STACK], space[_SAVED], space[_RANGES], space[_MEANS]
    values = w.points[VALUES]
    depth, start, count, span = np.int64(0), 0, 0, 0
    closed = time = level = 0.0
    out[END], out[DAMAGE], out[RESERVE], out[OVERLOADED] = math.inf, 0.0, math.inf, 0.0
    while True:
        if start == count:
            if w.status[ENDED]:
                return True
            start, count = 0, next_sharp_points(w, space[_PEAKS])
            span = count
            continue
        stop = min(start + span, count)
        size = find_reversals(values, np.int64(start), stop, work)
        if size < 0:
            return False
        reserve, highest = math.inf, -math.inf
        for i in range(uint64(size if rule.nodes else 0)):
            highest = max(highest, work[i])
        for i in range(uint64(depth)):
            saved[i] = stack[i]
        if rule.kind == CYCLES:
            new_depth, found = close_cycles(work, size, stack, depth, ranges, means, np.int64(0))
            added = 0.0
            for i in range(uint64(found)):
                added += _damage(ranges[i], means[i], rule, detail)
        else:
            new_depth, added = depth, _level_damage(w, np.int64(start), stop, time, level, rule, detail)
        damage = closed + added + _half_cycles(stack, new_depth, rule, detail)
        if rule.nodes:
            reserve = _strength(damage, rule, detail) - highest
        if not (damage < rule.limit and reserve > 0.0):
            if stop - start > 1:
                span = (stop - start + 1) // 2
                for i in range(uint64(depth)):
                    stack[i] = saved[i]
                continue
            part = (rule.limit - out[DAMAGE]) / (damage - out[DAMAGE]) if damage >= rule.limit else 1.0
            part = part if part > 0.0 else 0.0
            out[END] = (time + part * (w.points[TIMES, start] - time)) / w.life[DURATION]
            # The stress at which the damage ran out tells which came first.
            stress = highest if damage < rule.limit else level + part * (highest - level)
            out[OVERLOADED] = rule.nodes > 0 and stress >= _strength(damage, rule, detail)
            out[DAMAGE] = damage
            return True
        closed, depth, start, span = closed + added, new_depth, stop, 2 * span
        time, level = w.points[TIMES, stop - 1], values[stop - 1]
        out[DAMAGE], out[RESERVE] = damage, min(out[RESERVE], reserve)
        if depth > _DEEPEST:
            dropped = depth - _DEEPEST // 2
            closed += _half_cycles(stack, dropped + 1, rule, detail)
            depth -= dropped
            for i in range(depth):
                stack[i] = stack[i + dropped]


@lean_kernel
def simulate_damage(w: Walker, lives: Floats, rule: Rule, details: Floats, space: Floats, results: Floats) -> int:
    """Fill a row of `results` for each life. Returns the life whose stress is NaN, or -1."""
    for i in range(lives.shape[0]):
        start_life(w, lives[i])
        if not _live(w, rule, details[i], space, results[i]):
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
