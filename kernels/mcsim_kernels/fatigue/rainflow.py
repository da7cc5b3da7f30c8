"""Rainflow counting (ASTM E1049).

A range closes a cycle when it is smaller than the range before it and no larger than the one after it.
The order in which cycles are taken out does not matter. So each block is thinned by passes that take out all
its closed cycles at once, 64 points to a bit mask, and only what is left goes through the usual stack.
Values are compared, never their rounded differences.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types, uint64
from numpy.typing import NDArray

from mcsim_kernels.bits import lowest_set_bit
from mcsim_kernels.jit import inline, intrinsic, kernel, subroutine

Floats = NDArray[np.float64]

WORD = 64
BLOCK = 4096
#: The size of a work array: masks read up to a word past the last point.
WORK_SIZE = BLOCK + 2 * WORD
_EVEN_BITS = 0x5555555555555555
_LANES = 8
# Passes stop at this many points, or when one takes out less than this share: that keeps counting linear.
_FEW_POINTS, _LEAST_GAIN = 16, 0.125


@intrinsic
def less_bits(_typing: Any, values: Any, left: Any, right: Any) -> Any:
    """A word whose bit k says whether values[left + k] < values[right + k]."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> Any:
        word, vector = ir.IntType(WORD), ir.VectorType(ir.DoubleType(), _LANES).as_pointer()
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        mask = word(0)
        for offset in range(0, WORD, _LANES):
            places = (builder.gep(data, [builder.add(start, word(offset))]) for start in args[1:])
            less = builder.fcmp_ordered("<", *(builder.load(builder.bitcast(at, vector), align=8) for at in places))
            part = builder.zext(builder.bitcast(less, ir.IntType(_LANES)), word)
            mask = builder.or_(mask, builder.shl(part, word(offset)))
        return mask

    return types.uint64(values, types.int64, types.int64), generate


@inline
def first_bits(count: int) -> Any:
    """A word with its lowest `count` bits set, for any count."""
    return ~uint64(0) if count >= WORD else (uint64(1) << uint64(max(count, 0))) - uint64(1)


@inline
def _copy_marked(source: Floats, start: int, mask: Any, target: Floats, size: int) -> int:
    while mask:
        target[uint64(size)] = source[uint64(start + lowest_set_bit(mask))]
        size += 1
        mask &= mask - uint64(1)
    return size


@subroutine
def find_reversals(signal: Floats, start: int, stop: int, work: Floats) -> int:
    """Write the ends and the turning points of signal[start:stop] to `work`. Returns how many, or -1 at a NaN."""
    work[0] = signal[start]
    while start + 1 < stop and signal[start + 1] == signal[start]:
        start += 1
    if start + 1 == stop:
        return 1 if work[0] == work[0] else -1
    size, rising, defined = 1, uint64(signal[start + 1] > signal[start]), True
    while start + WORD < stop:
        up = less_bits(signal, start, start + 1)
        level = ~(up | less_bits(signal, start + 1, start))
        if level:
            for i in range(uint64(start), uint64(start + WORD)):
                defined &= signal[i] == signal[i]
            # A plateau keeps the direction before it: the carry of this sum runs along each one that follows a rise.
            up |= level & ~(level + (((up << uint64(1)) | rising) & level))
        size = _copy_marked(signal, start, up ^ ((up << uint64(1)) | rising), work, size)
        start, rising = start + WORD, up >> uint64(WORD - 1)
    for i in range(start, stop - 1):
        here, after = signal[uint64(i)], signal[uint64(i + 1)]
        up = rising if after == here else uint64(after > here)
        work[uint64(size)] = here
        size, rising, defined = size + (up != rising), up, defined & (here == here)
    work[size] = signal[stop - 1]
    return size + 1 if defined and work[size] == work[size] else -1


@inline
def _record(first: float, second: float, ranges: Floats, means: Floats, found: int) -> int:
    ranges[uint64(found)], means[uint64(found)] = abs(first - second), 0.5 * (first + second)
    return found + 1


@inline
def _take_closed_pairs(work: Floats, size: int, ranges: Floats, means: Floats, found: int) -> tuple[int, int]:
    """One pass over alternating peaks and valleys. Returns the points left, and the cycles found so far."""
    peaks = uint64(_EVEN_BITS) if work[0] > work[1] else ~uint64(_EVEN_BITS)
    kept, shrank, taken = 0, uint64(0), uint64(0)
    for start in range(0, size, WORD):
        shrinks = (peaks & less_bits(work, start + 2, start)) | (~peaks & less_bits(work, start, start + 2))
        closed = ((shrinks << uint64(1)) | shrank) & ~shrinks & first_bits(size - 2 - start)
        staying = ~(closed | (closed << uint64(1)) | taken) & first_bits(size - start)
        shrank, taken = shrinks >> uint64(WORD - 1), closed >> uint64(WORD - 1)
        while closed:
            i = uint64(start + lowest_set_bit(closed))
            found = _record(work[i], work[i + uint64(1)], ranges, means, found)
            closed &= closed - uint64(1)
        kept = _copy_marked(work, start, staying, work, kept)
    return kept, found


@subroutine
def close_cycles(
    work: Floats, size: int, stack: Floats, depth: int, ranges: Floats, means: Floats, found: int
) -> tuple[int, int]:
    """Count the reversals work[:size], which follow the residue stack[:depth]. Returns the new depth and `found`.

    The top of the stack is the last point seen, which the next points may show to be no reversal.
    """
    before = 2 * size
    while _FEW_POINTS < size <= (1 - _LEAST_GAIN) * before:
        before = size
        size, found = _take_closed_pairs(work, size, ranges, means, found)
    for i in range(size):
        point = work[uint64(i)]
        if i < 2 and depth > 0:
            top = stack[depth - 1]
            if point == top or (depth > 1 and (point > top) == (top > stack[depth - 2])):
                depth -= 1
        while depth >= 3:
            outer, first, second = stack[uint64(depth - 3)], stack[uint64(depth - 2)], stack[uint64(depth - 1)]
            sign = 1.0 if first > second else -1.0
            if not ((sign * outer < sign * second) & (sign * first <= sign * point)):
                break
            found = _record(first, second, ranges, means, found)
            depth -= 2
        stack[uint64(depth)] = point
        depth += 1
    return depth, found


@kernel
def count_cycles(
    signal: Floats, work: Floats, stack: Floats, depth: int, ranges: Floats, means: Floats
) -> tuple[int, int]:
    """Write the cycles that `signal` closes. Returns the depth of the residue and their number, which is -1 at a NaN.

    The stack needs room for depth + signal.size points, and the outputs for half as many cycles.
    """
    found: Any = np.int64(0)  # not a literal, which would compile its callees twice
    for start in range(0, signal.size, BLOCK):
        size = find_reversals(signal, start, min(start + BLOCK, signal.size), work)
        if size < 0:
            return depth, -1
        depth, found = close_cycles(work, size, stack, depth, ranges, means, found)
    return depth, found
