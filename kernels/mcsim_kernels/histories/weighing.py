"""The likelihood ratio of an aimed life, for each of several modes, averaged over all the targets it might have had.

A mode has two coefficients for each source: on its score and on its crowd, the number of shots under way. Its target
has a density that is constant on equal bins of the life. Its ratio is the integral over that density of
exp(offset + the sum of coefficient times feature); for an anchored mode, the sum over the anchor's arrivals.
"""

import math

import numpy as np
from numba import uint64

from mcsim_kernels.elementary import vector_exp
from mcsim_kernels.histories.gaussian import score_gaussian
from mcsim_kernels.histories.layout import (
    ARRIVALS,
    AT_POINTS,
    CROWD,
    DURATION,
    ENDED,
    KIND,
    SCORE,
    SCORE_SLOPE,
    SHOTS,
    STRAIGHT,
    Floats,
    Integers,
    Walker,
)
from mcsim_kernels.histories.search import LEAST, forget, search_chunk
from mcsim_kernels.histories.vectors import LANES, load, splat, total
from mcsim_kernels.histories.walk import next_chunk, start_life
from mcsim_kernels.jit import inline, lean_kernel, subroutine

# Rows of `points`, which the search has finished with.
_BINS, _SPANS, _MASSES, _RISES = range(1, 5)


@inline
def _dot(a: Floats, b: Floats, count: int) -> float:
    whole, sums, rest = count - count % LANES, splat(0.0), 0.0
    for i in range(0, whole, LANES):
        sums = sums + load(a, i) * load(b, i)
    for i in range(whole, count):
        rest += a[i] * b[i]
    return total(sums) + rest


@inline
def _add_multiple(out: Floats, factor: float, row: Floats, count: int) -> None:
    for i in range(uint64(count if factor else 0)):
        out[i] += factor * row[i]


@subroutine
def _find_masses(w: Walker, count: int, coefficients: Floats, offset: float, anchor: int) -> bool:
    """Each point's part of the ratio, before the target's density. Returns whether the exponent has a slope."""
    spans, masses, rises, sloped = w.points[_SPANS], w.points[_MASSES], w.points[_RISES], False
    for i in range(uint64(count)):
        masses[i], rises[i] = offset, 0.0
    for j in range(w.sources.shape[0]):
        _add_multiple(masses, coefficients[2 * j], w.buffers[j, AT_POINTS + SCORE], count)
        _add_multiple(masses, coefficients[2 * j + 1], w.buffers[j, AT_POINTS + CROWD], count)
        if anchor < 0 and w.sources[j, KIND] == SHOTS and coefficients[2 * j] != 0.0:
            _add_multiple(rises, coefficients[2 * j], w.buffers[j, AT_POINTS + SCORE_SLOPE], count)
            sloped = True
    if anchor >= 0:
        arrivals, masses[0] = w.buffers[anchor, AT_POINTS + ARRIVALS], 0.0
        for i in range(1, count):
            masses[uint64(i)] = math.exp(masses[uint64(i)]) if arrivals[uint64(i)] > arrivals[uint64(i - 1)] else 0.0
    elif sloped:
        for i in range(uint64(count)):
            rises[i] *= spans[i]
            size = abs(rises[i])
            mean = (1.0 - vector_exp(-size)) / size if size > 1e-6 else 1.0
            masses[i] = spans[i] * mean * vector_exp(max(masses[i] + max(rises[i], 0.0), -600.0))
    else:
        for i in range(uint64(count)):
            masses[i] = spans[i] * vector_exp(max(masses[i], -600.0))
    return sloped


@subroutine
def _weigh_chunk(
    w: Walker, count: int, coefficients: Floats, anchors: Integers, densities: Floats, offsets: Floats, sums: Floats
) -> None:
    t, bins, spans, masses, rises = w.points[0], w.points[_BINS], w.points[_SPANS], w.points[_MASSES], w.points[_RISES]
    ones, size, duration = w.scratch[0], densities.shape[1], w.life[DURATION]
    t[count] = t[count - 1]
    for i in range(uint64(count)):
        spans[i], ones[i] = t[i + uint64(1)] - t[i], 1.0
        bins[i] = min(t[i] * (size / duration) + 1e-9, size - 1.0)
    for j in range(w.status[STRAIGHT], w.sources.shape[0]):
        score_gaussian(w, j, count)
    for mode in range(anchors.size):
        sloped = _find_masses(w, count, coefficients[mode], offsets[mode], anchors[mode])
        for i in range(uint64(count if size > 1 else 0)):
            masses[i] *= densities[mode, uint64(bins[i])]
        sums[mode, 0] += _dot(masses, ones, count) / duration
        if sums.shape[1] == 1:
            continue
        for i in range(uint64(count if sloped else 0)):  # roughly, the mass's moment within its interval
            rises[i] = masses[i] * spans[i] * (0.5 + rises[i] / (12.0 + 2.0 * abs(rises[i])))
        for j in range(w.sources.shape[0]):
            rows = w.buffers[j][AT_POINTS:]
            moment = _dot(rises, rows[SCORE_SLOPE], count) if sloped else 0.0
            sums[mode, 1 + 2 * j] += (_dot(masses, rows[SCORE], count) + moment) / duration
            sums[mode, 2 + 2 * j] += _dot(masses, rows[CROWD], count) / duration


@lean_kernel
def weigh_lives(
    w: Walker,
    lives: Floats,
    coefficients: Floats,
    anchors: Integers,
    densities: Floats,
    offsets: Floats,
    found: Floats,
    sums: Floats,
) -> None:
    """Search each life, and add each mode's ratio to sums[life, mode, 0].

    If `sums` has room, the ratio times the mean of each feature at the target follows.
    """
    for life in range(lives.shape[0]):
        start_life(w, lives[life])
        forget(found[life])
        while not w.status[ENDED]:
            count = next_chunk(w)
            if not np.isnan(found[life, LEAST]):
                search_chunk(w, count, found[life])
            _weigh_chunk(w, count, coefficients, anchors, densities, offsets[life], sums[life])
