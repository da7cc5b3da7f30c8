"""Frames of a stationary Gaussian process, by an inverse FFT of random coefficients.

With n = 8 m points, x[8 i + l] = sum over k < m of exp(2 pi j k i / m) y[k, l], where
y[k, l] = exp(2 pi j k l / n) times the sum over r < 8 of c[k + r m] exp(2 pi j r l / 8).
So the eight lanes l run one transform of length m together, and the result is in the order of time.
The real and imaginary parts are two independent frames.
"""

from typing import Any

import numpy as np
from numba import uint64

from mcsim_kernels.bits import lowest_set_bit
from mcsim_kernels.histories.layout import Floats
from mcsim_kernels.histories.vectors import LANES, load, splat, store
from mcsim_kernels.jit import inline, subroutine
from mcsim_kernels.random import State, fill_normal

_EIGHTHS = np.exp(2j * np.pi * np.outer(np.arange(LANES), np.arange(LANES)) / LANES).ravel()
_COS, _SIN = _EIGHTHS.real.copy(), _EIGHTHS.imag.copy()


def frame_tables(amplitudes: Floats) -> Floats:
    """What `draw_frames` reads, for the standard deviations of n coefficients; n is a power of two.

    It ends with the frames' correlation at each lag.
    """
    n = len(amplitudes)
    m = n // LANES
    turns = np.exp(2j * np.pi * np.outer(np.arange(m), np.arange(LANES)) / n).ravel()
    roots = np.exp(2j * np.pi * np.arange(m) / m).view(float)
    reversed_bits = np.zeros(1)
    while len(reversed_bits) < m:
        reversed_bits = np.concatenate([2 * reversed_bits, 2 * reversed_bits + 1])
    by_lane = amplitudes.reshape(LANES, m).T.ravel()
    return np.concatenate([by_lane, turns.real, turns.imag, roots, reversed_bits, np.fft.fft(amplitudes**2).real])


@inline
def _turned(real: Floats, imaginary: Floats, at: int, roots: Floats, root: int) -> tuple[Any, Any]:
    a, b, cos, sin = load(real, at), load(imaginary, at), splat(roots[uint64(root)]), splat(roots[uint64(root + 1)])
    return a * cos - b * sin, a * sin + b * cos


@subroutine
def _transform(roots: Floats, n: int, real: Floats, imaginary: Floats) -> None:
    """In place, from bit-reversed order: one pass of radix 2 if the length needs it, and the rest of radix 4."""
    span = LANES
    if lowest_set_bit(n // LANES) % 2:
        for at in range(0, n, 2 * LANES):
            for part in (real, imaginary):
                a, b = load(part, at), load(part, at + LANES)
                store(part, at, a + b)
                store(part, at + LANES, a - b)
        span *= 2
    while span < n:
        stride = n // (2 * span)
        for block in range(0, n, 4 * span):
            root = 0
            for at in range(block, block + span, LANES):
                ar, ai = load(real, at), load(imaginary, at)
                br, bi = _turned(real, imaginary, at + span, roots, 2 * root)
                cr, ci = _turned(real, imaginary, at + 2 * span, roots, root)
                dr, di = _turned(real, imaginary, at + 3 * span, roots, 3 * root)
                ar, ai, br, bi = ar + br, ai + bi, ar - br, ai - bi
                cr, ci, dr, di = cr + dr, ci + di, cr - dr, ci - di
                store(real, at, ar + cr)
                store(real, at + span, br - di)
                store(real, at + 2 * span, ar - cr)
                store(real, at + 3 * span, br + di)
                store(imaginary, at, ai + ci)
                store(imaginary, at + span, bi + dr)
                store(imaginary, at + 2 * span, ai - ci)
                store(imaginary, at + 3 * span, bi - dr)
                root += stride
        span *= 4


@subroutine
def draw_frames(state: State, tables: Floats, n: int, normals: Floats, real: Floats, imaginary: Floats) -> None:
    """Fill two frames of n points. `normals` has room for two numbers for each amplitude that is not zero."""
    fill_normal(state, normals)
    m, used = n // LANES, 0
    for k in range(m):
        a = b = splat(0.0)
        for r in range(LANES):
            amplitude = tables[uint64(k * LANES + r)]
            if amplitude != 0.0:
                p, q = splat(amplitude * normals[uint64(used)]), splat(amplitude * normals[uint64(used + 1)])
                cos, sin = load(_COS, r * LANES), load(_SIN, r * LANES)
                a, b = a + p * cos - q * sin, b + p * sin + q * cos
                used += 2
        cos, sin = load(tables, n + k * LANES), load(tables, 2 * n + k * LANES)
        at = int(tables[3 * n + 2 * m + k]) * LANES
        store(real, at, a * cos - b * sin)
        store(imaginary, at, a * sin + b * cos)
    _transform(tables[3 * n :], n, real, imaginary)
