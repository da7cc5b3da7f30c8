"""How one detail wears: the damage of cycles and of levels, and what changes with its damage. Damage 1 is failure.

A `detail` is one life's row. After the columns named below come (first range, q, m) for each piece of the damage
(q S)^m, from the lowest up. Then come tables over rising damages: the damages themselves, and those that `Rule` names.
"""

import math
from typing import NamedTuple

from numba import uint64

from mcsim_kernels.elementary import vector_exp, vector_log
from mcsim_kernels.fatigue.lives import LEAST_RESERVE, Floats
from mcsim_kernels.jit import inline, subroutine

#: What does damage: cycles, or the level over time, read as samples of a smooth path or as straight between points.
CYCLES, SAMPLED_LEVEL, STRAIGHT_LEVEL = range(3)
#: What the strength must bear: the stress itself, one peak that recurs, or random peaks at even intervals.
OWN_PEAKS, ONE_PEAK, RANDOM_PEAKS = range(3)
#: The first columns: 1 / ultimate strength; the damage at the start; the peak that recurs, or else the sum of the
#: random peaks' hazards at which one is too high; and the number of random peaks.
INVERSE_ULTIMATE, FIRST_DAMAGE, PEAK, PEAK_COUNT, PIECES = range(5)
# A piece of the law: the range at which it starts, and q and m of its damage (q S)^m.
_PIECE_COLUMNS = 3
_START, _FACTOR, _SLOPE = range(_PIECE_COLUMNS)


class Rule(NamedTuple):
    kind: int
    pieces: int
    #: 1 for Goodman, 2 for Gerber, else 0.
    mean_power: int
    peaks: int
    #: The length of each table.
    nodes: int
    #: The column at which the table of strengths begins, or 0. For random peaks it holds ln of one peak's hazard.
    strengths: int
    #: Likewise for a crack whose growth no single sum decides: ln K for a unit stress, then ln(d damage / d depth).
    growth: int
    #: The most that such a crack's damage may rise at a time; it also limits the rise of the hazard.
    step: float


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
        used = max(mean, 0.0) * detail[INVERSE_ULTIMATE]
        size /= max(1.0 - (used if rule.mean_power == 1 else used * used), LEAST_RESERVE)
    at = uint64(PIECES)
    for piece in range(1, rule.pieces):
        at = uint64(PIECES + _PIECE_COLUMNS * piece) if size >= detail[uint64(PIECES + _PIECE_COLUMNS * piece)] else at
    q, m = detail[at + uint64(_FACTOR)], detail[at + uint64(_SLOPE)]
    return _power(size * q, m) if size >= detail[PIECES + _START] else 0.0


@subroutine
def closed_cycles(ranges: Floats, means: Floats, count: int, scale: float, rule: Rule, detail: Floats) -> float:
    damage = 0.0
    for i in range(uint64(count)):
        damage += _damage(scale * ranges[i], means[i], rule, detail)
    return damage


@subroutine
def half_cycles(stack: Floats, depth: int, scale: float, rule: Rule, detail: Floats) -> float:
    damage = 0.0
    for i in range(uint64(max(depth - 1, 0))):
        first, second = stack[i], stack[i + uint64(1)]
        damage += _damage(scale * abs(first - second), 0.5 * (first + second), rule, detail)
    return 0.5 * damage


@subroutine
def level_damage(times: Floats, values: Floats, time: float, level: float, rule: Rule, detail: Floats) -> float:
    """The integral over these points, from the point (time, level) that comes before them."""
    q, m, damage = detail[PIECES + _FACTOR], detail[PIECES + _SLOPE], 0.0
    rate = _power(max(level, 0.0) * q, m)
    for i in range(uint64(times.size)):
        now, value = times[i], values[i]
        next_rate = _power(max(value, 0.0) * q, m)
        mean = 0.5 * (rate + next_rate)
        if rule.kind == STRAIGHT_LEVEL and abs(value - level) > 1e-6 * abs(value):
            mean = (next_rate * value - rate * level) / ((m + 1.0) * (value - level))
        damage += mean * (now - time) if now > time else 0.0
        time, level, rate = now, value, next_rate
    return damage


@subroutine
def look_up(column: int, damage: float, rule: Rule, detail: Floats) -> float:
    """The table that begins at `column`, read at this damage: straight between the nodes, and level beyond them."""
    damages, low, high = detail[PIECES + _PIECE_COLUMNS * rule.pieces :], 0, rule.nodes - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if damages[middle] < damage else (low, middle)
    part = min((damage - damages[low]) / max(damages[high] - damages[low], 1e-300), 1.0)
    return detail[column + low] + part * (detail[column + high] - detail[column + low])


@inline
def exp_of(column: int, damage: float, rule: Rule, detail: Floats) -> float:
    """For a table of logarithms."""
    return math.exp(look_up(column, damage, rule, detail))
