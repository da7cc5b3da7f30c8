"""Importance sampling of a life: its sources are pushed towards failure at one instant, the target.

Each source has a score at each time, and the life's density is multiplied by exp(shift * score at the target):

    blocks, renewals, spikes    the normal number of the present draw
    Gaussian sources            the standardised value at one end of the present step of the grid
    shots                       the sum over the shots under way of their shape, times a function of their normal number

An anchored source also gets an arrival at the target. The shots near the target are drawn beforehand, and are listed
in `extra` as (arrival, normal number of the weight, that of the length), after each source's SCORE_BINS values of
the function.
"""

import math

import numpy as np
from numba import uint64

from mcsim_kernels.histories.layout import (
    AIMED,
    DATA,
    DURATION,
    PARAMETERS,
    PLAIN,
    SIZE,
    STEPS,
    TIE,
    Floats,
    Walker,
)
from mcsim_kernels.histories.parameters import DECAY_TIME, FREQUENCY, SAMPLE_STEP, STATIONARY
from mcsim_kernels.histories.vectors import LANES
from mcsim_kernels.jit import inline, subroutine

#: An aimed life ends with the target, and then these columns for each source.
SHIFT, ANCHORED, FIRST_EXTRA, LAST_EXTRA, SPLICE = range(5)
AIM_COLUMNS = 5
#: A shot's function is constant on each of these bins of its normal number; the outer two are unbounded.
SCORE_BINS, BINS_PER_UNIT = 128, 8
#: An oscillator that has hardly left rest is standardised by this variance, not by its own.
LEAST_VARIANCE = 1e-6


@inline
def aim(w: Walker, j: int, column: int) -> float:
    return w.life[w.status[AIMED] + 1 + AIM_COLUMNS * j + column] if w.status[AIMED] else 0.0


@inline
def target(w: Walker) -> float:
    return w.life[w.status[AIMED]]


@inline
def step_at(w: Walker, time: float) -> int:
    """The step of the grid that a time lies in."""
    return int(min(time * (w.life[STEPS] / w.life[DURATION]) + 4.0 * TIE * w.life[STEPS], w.life[STEPS] - 1.0))


@inline
def sample_ending(w: Walker, j: int, step: int) -> int:
    """A spectral source's sample nearest the end of a step of the grid."""
    return int((step + 1) * (w.life[DURATION] / w.life[STEPS] / w.life[w.sources[j, PARAMETERS] + SAMPLE_STEP]) + 0.5)


@inline
def shot_score(w: Walker, j: int, normal: float) -> float:
    return w.extra[j * SCORE_BINS + int(min(max(normal * BINS_PER_UNIT + SCORE_BINS // 2, 0.0), SCORE_BINS - 1.0))]


@inline
def push_draw(w: Walker, j: int, starts: Floats, normals: Floats, count: int) -> None:
    """Shift the draw that holds at the target, if it is among these."""
    if aim(w, j, SHIFT) != 0.0 and starts[0] <= target(w) < starts[count]:
        i = 0
        while starts[i + 1] <= target(w):
            i += 1
        normals[i] += aim(w, j, SHIFT)


@subroutine
def push_samples(w: Walker, j: int, samples: Floats, first: int, count: int) -> None:
    """Add the correlation with the target's sample, times the shift, to a spectral source's samples from `first` on."""
    n, reach, shift = w.sources[j, SIZE], w.sources[j, PLAIN], aim(w, j, SHIFT)
    correlation = w.data[w.sources[j, DATA] + 3 * n + 3 * (n // LANES) :]
    centre = sample_ending(w, j, step_at(w, target(w))) - first
    for i in range(max(centre - reach + 1, 0), min(centre + reach, count)):
        samples[uint64(i)] += shift * correlation[uint64(abs(i - centre))]


@subroutine
def push_rough(w: Walker, j: int, times: Floats, values: Floats, count: int) -> None:
    time, frequency = w.life[w.sources[j, PARAMETERS] + DECAY_TIME], w.life[w.sources[j, PARAMETERS] + FREQUENCY]
    centre, shift = step_at(w, target(w)) * (w.life[DURATION] / w.life[STEPS]), aim(w, j, SHIFT)
    for i in range(uint64(count)):
        lag = abs(times[i] - centre)
        if lag < 16.0 * time:
            values[i] += shift * math.exp(-lag / time) * (math.cos(frequency * lag) if frequency else 1.0)


@subroutine
def influence_after(transition: Floats, steps: int) -> tuple[float, float]:
    """How an oscillator's position and velocity weigh on its position some steps later."""
    xx, xv, vx, vv = transition[0], transition[1], transition[2], transition[3]
    x, v = np.float64(1.0), np.float64(0.0)
    while steps > 0:
        if steps % 2:
            x, v = x * xx + v * vx, x * xv + v * vv
        xx, xv, vx, vv = xx * xx + xv * vx, xv * (xx + vv), vx * (xx + vv), vv * vv + xv * vx
        steps //= 2
        if abs(xx) + abs(xv) + abs(vx) + abs(vv) < 1e-30:
            xx = xv = vx = vv = 0.0
    return x, v


@inline
def oscillator_shift(w: Walker, j: int, transition: Floats) -> tuple[int, float, float, float]:
    """The target's sample, the shift for each unit of influence on it, and the influence of the starting state."""
    sample, stationary = step_at(w, target(w)) + 1, w.life[w.sources[j, PARAMETERS] + STATIONARY]
    x, v = influence_after(transition, sample)
    variance = 1.0 - (1.0 - stationary) * (x * x + v * v)
    return sample, aim(w, j, SHIFT) / math.sqrt(max(variance, LEAST_VARIANCE)), x, v


@subroutine
def push_noise(w: Walker, j: int, step: Floats, first: Floats, second: Floats, start: int, count: int) -> None:
    """Shift an oscillator's noise from sample `start` on. `step` is its transition, then the noise's three factors."""
    sample, shift, _, _ = oscillator_shift(w, j, step)
    last = min(count, sample - start) - 1
    x, v = influence_after(step, sample - 1 - start - last)
    for i in range(last, -1, -1):
        if abs(x) + abs(v) < 1e-12:
            return
        first[i] += shift * (step[4] * x + step[5] * v)
        second[i] += shift * step[6] * v
        x, v = x * step[0] + v * step[2], x * step[1] + v * step[3]
