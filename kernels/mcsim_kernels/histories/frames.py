"""Frames of a stationary Gaussian process, by an inverse FFT of random coefficients.

With n = 8 m points, x[8 i + l] = sum over k < m of exp(2 pi j k i / m) y[k, l], where
y[k, l] = exp(2 pi j k l / n) times the sum over r < 8 of c[k + r m] exp(2 pi j r l / 8).
So the eight lanes l run one transform of length m together, and the result is in the order of time.
The real and imaginary parts are two independent frames.
"""

import numpy as np

from mcsim_kernels.histories.layout import Floats, borrowing
from mcsim_kernels.histories.vectors import LANES, load, splat, store
from mcsim_kernels.random import State, fill_normal

_EIGHTHS = np.exp(2j * np.pi * np.outer(np.arange(LANES), np.arange(LANES)) / LANES).ravel()
_COS, _SIN = _EIGHTHS.real.copy(), _EIGHTHS.imag.copy()


def frame_tables(amplitudes: Floats) -> Floats:
    """What `draw_frames` reads, for the standard deviations of n coefficients; n is a power of two."""
    n = len(amplitudes)
    m = n // LANES
    turns = np.exp(2j * np.pi * np.outer(np.arange(m), np.arange(LANES)) / n).ravel()
    roots = np.exp(2j * np.pi * np.arange(m // 2) / m)
    reversed_bits = np.zeros(1)
    while len(reversed_bits) < m:
        reversed_bits = np.concatenate([2 * reversed_bits, 2 * reversed_bits + 1])
    by_lane = amplitudes.reshape(LANES, m).T.ravel()
    return np.concatenate([by_lane, turns.real, turns.imag, roots.real, roots.imag, reversed_bits])


@borrowing
def draw_frames(state: State, tables: Floats, n: int, normals: Floats, real: Floats, imaginary: Floats) -> None:
    """Fill two frames of n points. `normals` has room for two numbers for each amplitude that is not zero."""
    fill_normal(state, normals)
    m, used = n // LANES, 0
    for k in range(m):
        a = b = splat(0.0)
        for r in range(LANES):
            amplitude = tables[np.uint64(k * LANES + r)]
            if amplitude != 0.0:
                p, q = splat(amplitude * normals[np.uint64(used)]), splat(amplitude * normals[np.uint64(used + 1)])
                cos, sin = load(_COS, r * LANES), load(_SIN, r * LANES)
                a, b = a + p * cos - q * sin, b + p * sin + q * cos
                used += 2
        cos, sin = load(tables, n + k * LANES), load(tables, 2 * n + k * LANES)
        at = int(tables[3 * n + m + k]) * LANES
        store(real, at, a * cos - b * sin)
        store(imaginary, at, a * sin + b * cos)
    span, stride = LANES, m // 2
    while span < n:
        for block in range(0, n, 2 * span):
            root = 3 * n
            for at in range(block, block + span, LANES):
                cos, sin = splat(tables[np.uint64(root)]), splat(tables[np.uint64(root + m // 2)])
                a, b = load(real, at), load(imaginary, at)
                c, d = load(real, at + span), load(imaginary, at + span)
                p, q = c * cos - d * sin, c * sin + d * cos
                store(real, at, a + p)
                store(imaginary, at, b + q)
                store(real, at + span, a - p)
                store(imaginary, at + span, b - q)
                root += stride
        span, stride = 2 * span, stride // 2
