"""Importance sampling of a whole life: every draw from a law takes its normal number from a tilted density.

That density is the standard normal one, times a factor that is constant on each of some bins. `extra` has a row of
TILT_COLUMNS for each law, which also collects all that the likelihood ratio needs.
"""

import math

from numba import uint64

from mcsim_kernels.jit import inline, subroutine
from mcsim_kernels.random import Floats, State, next_uniform

#: The bins cover this many standard deviations either way.
REACH, BINS = 10.0, 80
_WIDTH = 2 * REACH / BINS
#: A row begins with the bins' cumulative probabilities, or zeros to leave the draws as they are. Then come the number
#: of draws in each bin, the least gap between arrivals, the last arrival, and the time spent waiting beyond the gaps.
COUNTS = BINS
GAP, LAST, WAITED = range(2 * BINS, 2 * BINS + 3)
TILT_COLUMNS = 2 * BINS + 3


@inline
def _tilted_normal(state: State, row: Floats) -> float:
    chance, low, high = next_uniform(state), 0, BINS - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if row[uint64(middle)] < chance else (low, middle)
    left = low * _WIDTH - REACH
    nearest = min(abs(left), abs(left + _WIDTH))
    while True:
        normal = left + _WIDTH * next_uniform(state)
        fall, chance = 0.5 * (normal * normal - nearest * nearest), next_uniform(state)
        if chance < 1.0 - fall or chance < math.exp(-fall):
            return normal


@subroutine
def tilt_draws(state: State, row: Floats, normals: Floats, times: Floats, count: int) -> None:
    """Replace the normal numbers of the draws at these times, and add them to the row's sums."""
    for i in range(uint64(count)):
        if row[BINS - 1] > 0.0:
            normals[i] = _tilted_normal(state, row)
        row[uint64(COUNTS + int(min(max((normals[i] + REACH) / _WIDTH, 0.0), BINS - 1.0)))] += 1.0
        row[WAITED] += max(times[i] - row[LAST] - row[GAP], 0.0)
        row[LAST] = times[i]
