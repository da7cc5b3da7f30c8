"""Sharper peaks for counting. Damage goes as a high power of every peak, and pf as a high power of the damage."""

from numba import uint64

from mcsim_kernels.bits import lowest_set_bit
from mcsim_kernels.fatigue.rainflow import WORD, first_bits, less_bits
from mcsim_kernels.histories.layout import (
    CHUNK,
    COUNT,
    CURVED,
    EXPRESSION,
    RESULT,
    ROUGH,
    UNEVEN,
    Floats,
    Walker,
)
from mcsim_kernels.histories.path import TIMES, VALUES, next_points
from mcsim_kernels.jit import inline, subroutine

_REACH = 3
# A larger change, over the second difference, means that the path has a corner here.
_LARGEST_CHANGE = 0.02
# The work space has a row for each of the seven samples about a peak, then these. Rows are read in whole vectors.
_PLACE, _VECTOR = 7, 32
_ROW = CHUNK + _VECTOR + 8
PEAK_SPACE = 8 * _ROW


@inline
def _extreme(y: Floats, k: int) -> float:
    """The extreme of the polynomial through the seven samples of peak k: one step on from the parabola's."""
    centre = y[k + uint64(3 * _ROW)]
    b1, b2, b3 = y[k + uint64(2 * _ROW)] - centre, y[k + uint64(_ROW)] - centre, y[k] - centre
    f1, f2, f3 = y[k + uint64(4 * _ROW)] - centre, y[k + uint64(5 * _ROW)] - centre, y[k + uint64(6 * _ROW)] - centre
    d1, d2, d3, s1, s2, s3 = f1 - b1, f2 - b2, f3 - b3, f1 + b1, f2 + b2, f3 + b3
    a1, a2 = (45.0 * d1 - 9.0 * d2 + d3) * (1 / 60), (270.0 * s1 - 27.0 * s2 + 2.0 * s3) * (1 / 360)
    a3, a4 = (8.0 * d2 - 13.0 * d1 - d3) * (1 / 48), (12.0 * s2 - 39.0 * s1 - s3) * (1 / 144)
    a5, a6 = (5.0 * d1 - 4.0 * d2 + d3) * (1 / 240), (15.0 * s1 - 6.0 * s2 + s3) * (1 / 720)
    inverse = -0.5 / a2
    x = a1 * inverse
    x += x * x * (3.0 * a3 + 4.0 * a4 * x) * inverse
    return centre + x * (a1 + x * (a2 + x * (a3 + x * (a4 + x * (a5 + x * a6)))))


@subroutine
def _gather_peaks(samples: Floats, end: int, space: Floats) -> int:
    found = 0
    for start in range(_REACH, end, WORD):
        turns = (less_bits(samples, start - 1, start) ^ less_bits(samples, start, start + 1)) & first_bits(end - start)
        while turns:
            i = start + lowest_set_bit(turns)
            for row in range(2 * _REACH + 1):
                space[uint64(found + row * _ROW)] = samples[uint64(i + row - _REACH)]
            space[uint64(found + _PLACE * _ROW)] = i
            found, turns = found + 1, turns & (turns - uint64(1))
    return found


@subroutine
def next_sharp_points(w: Walker, space: Floats) -> int:
    """`next_points`, with the peaks of a smooth path on an even grid about five times as exact."""
    count = next_points(w)
    if w.status[CURVED] and not (w.status[UNEVEN] or w.status[ROUGH]):
        samples, values = w.registers[w.programs[EXPRESSION, RESULT]], w.points[VALUES]
        found = _gather_peaks(samples, w.status[COUNT] - _REACH, space)
        for k in range(uint64((found + _VECTOR - 1) // _VECTOR * _VECTOR)):
            space[k] = _extreme(space, k)
        # After a life's first chunk, the points given begin one before the chunk's own samples.
        lag = int(w.points[TIMES, 0] < w.points[0, 0])
        for k in range(uint64(found)):
            at = uint64(int(space[k + uint64(_PLACE * _ROW)]) + lag)
            bend = space[k + uint64(2 * _ROW)] + space[k + uint64(4 * _ROW)] - 2.0 * space[k + uint64(3 * _ROW)]
            if abs(space[k] - values[at]) < _LARGEST_CHANGE * abs(bend):
                values[at] = space[k]
    return count
