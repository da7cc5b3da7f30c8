"""Array types, what a user's array carries beside its numbers, and allocation for the kernels."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from mcsim.errors import ModelError

if TYPE_CHECKING:
    from mcsim.files.table import Reading

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

_CACHE_LINE = 64


class FileValues(np.ndarray):
    """Values that know where they were read, so that whatever takes them can say so. What is computed does not."""

    data_read: tuple[Reading, ...] = ()

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)

    def __reduce__(self) -> tuple[Any, ...]:
        return with_origin, (np.asarray(self), self.data_read)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def with_origin(values: np.ndarray, readings: Iterable[Reading | None]) -> np.ndarray:
    """`values`, marked as coming from these readings, if there are any."""
    marked = values.view(FileValues)
    marked.data_read = tuple(each for each in readings if each is not None)
    return marked if marked.data_read else np.asarray(values)


def origin(*inputs: Any) -> tuple[Reading, ...]:
    """What was read to give these inputs, each reading once."""
    return tuple(dict.fromkeys(each for given in inputs if isinstance(given, FileValues) for each in given.data_read))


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
