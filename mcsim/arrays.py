"""Array types, the refusal of masks, and allocation for the kernels."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcsim.errors import ModelError

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

_CACHE_LINE = 64


def refuse_masked(name: str, values: Any) -> None:
    """NumPy drops a mask when it converts an array, so every taker of data calls this first."""
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        raise ModelError(
            f"{name} has masked values, the first at index {np.argmax(values.mask)} (from 0): pass its compressed() "
            "values, and leave the same entries out of any times or weights"
        )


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
