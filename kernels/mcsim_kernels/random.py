"""Random numbers: xoshiro256++ generators (Blackman and Vigna) side by side, and a ziggurat on them.

A state is a uint64 array of STATE_WORDS random words. Word k of lane j stands at k * WIDTH + j;
the last four words are one more generator, for numbers that are drawn one at a time.
"""

import math
from typing import Any

import numpy as np
from numba import uint64
from numpy.typing import NDArray

from mcsim_kernels.bits import bits_of_float, float_from_bits, lowest_set_bit
from mcsim_kernels.jit import inline, lean_kernel, subroutine
from mcsim_kernels.lanes import GROUP, WIDTH, convert_group, convert_group_and_write_next, write_random_bits
from mcsim_kernels.ziggurat import EDGES, HEIGHTS, REGION_ALIAS, REGION_KEEP, SLOTS, WIDTHS

STATE_WORDS = 4 * WIDTH + 4
_SCALAR = 4 * WIDTH

State = NDArray[np.uint64]
Floats = NDArray[np.float64]


@inline
def _rotate(word: Any, bits: int) -> int:
    return (word << uint64(bits)) | (word >> uint64(64 - bits))


@inline
def next_bits(state: State) -> int:
    """64 random bits from the scalar generator."""
    a, b, c, d = state[_SCALAR], state[_SCALAR + 1], state[_SCALAR + 2], state[_SCALAR + 3]
    output = _rotate(a + d, 23) + a
    c ^= a
    d ^= b
    state[_SCALAR], state[_SCALAR + 1] = a ^ d, b ^ c
    state[_SCALAR + 2], state[_SCALAR + 3] = c ^ (b << uint64(17)), _rotate(d, 45)
    return output


@inline
def _unit(bits: int) -> float:
    """The top 52 bits as the midpoint of one of 2^52 equal parts of (0, 1)."""
    return float_from_bits((bits >> uint64(12)) | uint64(0x3FF0000000000000)) - (1.0 - 2.0**-53)


@inline
def next_uniform(state: State) -> float:
    """One uniform number, strictly between 0 and 1."""
    return _unit(next_bits(state))


@subroutine
def _outside_layers(state: State) -> float:
    """A normal number, given that it falls in the tail or in a sliver beside a layer."""
    bits = next_bits(state)
    slot = np.int64(bits & uint64(SLOTS - 1))
    sign = 1.0 if bits & uint64(SLOTS) else -1.0
    region = slot if _unit(bits) < REGION_KEEP[slot] else REGION_ALIAS[slot]
    while region == 0:  # Marsaglia's tail method
        excess = -math.log(next_uniform(state)) / EDGES[0]
        if -2.0 * math.log(next_uniform(state)) > excess * excess:
            return sign * (EDGES[0] + excess)
    while True:
        x = EDGES[region] + next_uniform(state) * (EDGES[region - 1] - EDGES[region])
        y = HEIGHTS[region - 1] + next_uniform(state) * (HEIGHTS[region] - HEIGHTS[region - 1])
        if y < math.exp(-0.5 * x * x):
            return sign * x


@inline
def next_normal(state: State) -> float:
    """One standard normal number."""
    bits = next_bits(state)
    x = WIDTHS[bits & uint64(SLOTS - 1)] * (2.0 * _unit(bits) - 1.0)
    return x if x == x else _outside_layers(state)


@lean_kernel
def fill_normal(state: State, out: Floats) -> None:
    """Fill the contiguous vector `out` with standard normal numbers."""
    whole = out.size - out.size % GROUP
    write_random_bits(state, out, 0, min(whole, GROUP) // WIDTH)
    for start in range(0, whole, GROUP):
        if start + GROUP < whole:
            missed = convert_group_and_write_next(state, out, start, WIDTHS, SLOTS - 1)
        else:
            missed = convert_group(state, out, start, WIDTHS, SLOTS - 1)
        while missed:
            out[uint64(start + lowest_set_bit(missed))] = _outside_layers(state)
            missed &= missed - uint64(1)
    for i in range(whole, out.size):
        out[i] = next_normal(state)


@lean_kernel
def fill_uniform(state: State, out: Floats) -> None:
    """Fill the contiguous vector `out` with uniform numbers strictly between 0 and 1."""
    whole = out.size - out.size % WIDTH
    write_random_bits(state, out, 0, whole // WIDTH)
    for i in range(whole):
        out[i] = _unit(uint64(bits_of_float(out[i])))
    for i in range(whole, out.size):
        out[i] = next_uniform(state)
