"""What lives by formula need of the kernels."""

import numpy as np
from numba import uint64
from numpy.typing import NDArray

from mcsim_kernels.jit import kernel

Floats = NDArray[np.float64]

#: What is left of the strength when the mean stress reaches the ultimate: the range then counts as vast.
LEAST_RESERVE = 1e-9


@kernel
def count_in_bins(log_lives: Floats, margins: Floats, reach: float, per_unit: float, counts: NDArray[np.int64]) -> int:
    """Add each life to its bin: counts[0] lies below -reach, and counts[-1] above reach. Returns the failures."""
    last, failures = counts.size - 1.0, 0
    for i in range(log_lives.size):
        place = (log_lives[i] + reach) * per_unit + 1.0
        place = place if place < last else last
        counts[uint64(np.int64(place if place > 0.0 else 0.0))] += 1
    for i in range(margins.size):
        failures += margins[i] <= 0.0
    return failures
