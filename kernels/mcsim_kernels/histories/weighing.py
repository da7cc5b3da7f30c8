"""The likelihood ratio of an aimed life, for each of several modes, averaged over all the targets it might have had.

A mode has two coefficients for each source: on its score and on its crowd, the number of shots under way. Its target
has a density that is constant in each cell: a bin of a phase of the life. Its ratio is the integral over that density
of exp(offset + the sum of coefficient times feature); for an anchored mode, the sum over the anchor's arrivals.
"""

import math

import numpy as np
from numba import uint64

from mcsim_kernels.elementary import vector_exp
from mcsim_kernels.histories.arrivals import ARRIVED
from mcsim_kernels.histories.gaussian import score_gaussian
from mcsim_kernels.histories.layout import (
    ARRIVALS,
    AT_POINTS,
    CROWD,
    ENDED,
    KIND,
    MADE,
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
from mcsim_kernels.turns import DONE, LEFT, Turn, begins

# Rows of `points`, which the search has finished with.
_SPANS, _MASSES, _RISES = range(2, 5)
# Rows of `cells`: where each ends, its column of the densities, and the factor that makes that a density in time.
_ENDS, _COLUMNS, _SCALES = range(3)

#: The modes' coefficients, anchors and chances of each cell.
Modes = tuple[Floats, Integers, Floats]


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
def _lay_out_cells(edges: Floats, labels: Integers, shares: Floats, fractions: Floats, cells: Floats) -> None:
    """The cells of one life. An empty phase goes to the next cell, and is too short to count."""
    bins, count = fractions.size - 1, 0
    for phase in range(labels.size):
        length = edges[phase + 1] - edges[phase]
        for k in range(bins if shares[phase] > 0.0 else 0):
            cells[_ENDS, count], cells[_COLUMNS, count] = (
                edges[phase] + fractions[k + 1] * length,
                labels[phase] * bins + k,
            )
            cells[_SCALES, count] = shares[phase] / ((fractions[k + 1] - fractions[k]) * length)
            count += 1
    cells[_ENDS, count - 1] = np.inf


@inline
def _part(rise: float, start: float, end: float) -> float:
    """The part of the integral of exp(rise x) over 0 < x < 1 that lies from `start` to `end`."""
    size = abs(rise)
    if size < 1e-6:
        return end - start
    return (
        math.exp(-size * (start if rise < 0.0 else 1.0 - end)) * math.expm1(-size * (end - start)) / math.expm1(-size)
    )


@subroutine
def _apply_density(w: Walker, count: int, cells: Floats, cell: int, density: Floats, anchored: bool) -> None:
    """Multiply each mass by the density at its arrival, or by the mean over its span."""
    t, masses, rises = w.points[0], w.points[_MASSES], w.points[_RISES]
    ends, columns, scales = cells[_ENDS], cells[_COLUMNS], cells[_SCALES]
    level = density[int(columns[cell])] * scales[cell]
    for i in range(count):
        start, end = t[uint64(i)], t[uint64(i + 1)]
        mean, done = 0.0, 0.0
        while ends[uint64(cell)] <= start or (ends[uint64(cell)] < end and not anchored):
            if ends[uint64(cell)] > start:
                reached = (ends[uint64(cell)] - start) / (end - start)
                mean, done = mean + level * _part(rises[uint64(i)], done, reached), reached
            cell += 1
            level = density[uint64(columns[uint64(cell)])] * scales[uint64(cell)]
        masses[uint64(i)] *= mean + level * _part(rises[uint64(i)], done, 1.0) if done else level


@subroutine
def _weigh_chunk(w: Walker, count: int, modes: Modes, cells: Floats, first: int, offsets: Floats, sums: Floats) -> None:
    """`first` is the cell that the chunk begins in."""
    t, spans, masses, rises = w.points[0], w.points[_SPANS], w.points[_MASSES], w.points[_RISES]
    (coefficients, anchors, densities), ones = modes, w.scratch[0]
    t[count] = t[count - 1]
    for i in range(uint64(count)):
        spans[i], ones[i] = t[i + uint64(1)] - t[i], 1.0
    for j in range(w.status[STRAIGHT], w.sources.shape[0]):
        score_gaussian(w, j, count)
    for mode in range(anchors.size):
        sloped, level = _find_masses(w, count, coefficients[mode], offsets[mode], anchors[mode]), 1.0
        if cells[_ENDS, first] > t[count]:
            level = densities[mode, int(cells[_COLUMNS, first])] * cells[_SCALES, first]
        else:
            _apply_density(w, count, cells, first, densities[mode], anchors[mode] >= 0)
        sums[mode, 0] += level * _dot(masses, ones, count)
        if sums.shape[1] == 1:
            continue
        for i in range(uint64(count if sloped else 0)):  # roughly, the mass's moment within its interval
            rises[i] = masses[i] * spans[i] * (0.5 + rises[i] / (12.0 + 2.0 * abs(rises[i])))
        for j in range(w.sources.shape[0]):
            rows = w.buffers[j][AT_POINTS:]
            moment = _dot(rises, rows[SCORE_SLOPE], count) if sloped else 0.0
            sums[mode, 1 + 2 * j] += level * (_dot(masses, rows[SCORE], count) + moment)
            sums[mode, 2 + 2 * j] += level * _dot(masses, rows[CROWD], count)


@lean_kernel
def weigh_lives(
    w: Walker,
    lives: Floats,
    modes: Modes,
    phases: tuple[Floats, Integers, Floats, Floats],
    cells: Floats,
    offsets: Floats,
    found: Floats,
    sums: Floats,
    draws: Floats,
    turn: Turn,
) -> None:
    """Search each life, and add each mode's ratio to sums[life, mode, 0].

    If `sums` has room, the ratio times the mean of each feature at the target follows. `phases` holds their edges,
    labels and shares, a row a life, and the edges of their bins; `cells` is work space. For blocks, draws[source]
    gets the number of flips in each life, and of chances to flip.
    """
    edges, labels, shares, fractions = phases
    for life in range(turn[DONE], lives.shape[0]):
        if begins(turn, life):
            start_life(w, lives[life])
            forget(found[life])
            _lay_out_cells(edges[life], labels[life], shares[life], fractions, cells)
        first = np.int64(0)
        while not w.status[ENDED]:
            if turn[LEFT] <= 0:
                return
            count = next_chunk(w)
            turn[LEFT] -= count
            if not np.isnan(found[life, LEAST]):
                search_chunk(w, count, found[life])
            while cells[_ENDS, first] <= w.points[0, 0]:
                first += 1
            _weigh_chunk(w, count, modes, cells, first, offsets[life], sums[life])
        for j in range(w.sources.shape[0]):
            draws[j, 0, life], draws[j, 1, life] = w.memory[j, ARRIVED], w.sources[j, MADE]
        turn[DONE] += 1
