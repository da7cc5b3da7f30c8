"""Array types, and allocation for the kernels."""

import math

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

_CACHE_LINE = 64


def aligned_empty(*shape: int) -> Floats:
    """An array that starts on a cache line, so that no vector load straddles two."""
    size = math.prod(shape)
    buffer = np.empty(size + _CACHE_LINE // 8)
    start = -buffer.ctypes.data % _CACHE_LINE // 8
    return buffer[start : start + size].reshape(shape)


def aligned_zeros(rows: int, columns: int) -> Floats:
    matrix = aligned_empty(rows, columns)
    matrix.fill(0)
    return matrix
