"""Drawing from, and weighting by, a mixture of normal laws with diagonal covariances."""

import numpy as np
from numba import uint64
from numpy.typing import NDArray

from mcsim_kernels.elementary import vector_exp
from mcsim_kernels.jit import lean_kernel

Floats = NDArray[np.float64]


@lean_kernel
def shift_columns(u: Floats, counts: NDArray[np.int64], means: Floats, scales: Floats) -> None:
    """Turn standard normal columns into draws from the components, counts[k] in a run for component k."""
    for row in range(u.shape[0]):
        start = 0
        for k in range(counts.size):
            mean, scale = means[k, row], scales[k, row]
            for i in range(uint64(start), uint64(start + counts[k])):
                u[row, i] = mean + scale * u[row, i]
            start += counts[k]


@lean_kernel
def density_ratios(
    u: Floats, constants: Floats, linear: Floats, quadratic: Floats, work: Floats, total: Floats, parts: Floats
) -> None:
    """total[i] += sum over k of exp(constants[k] + linear[k] . u_i + quadratic[k] . u_i^2).

    Each term also goes to parts[k, i], unless `parts` has no rows. `work` is a block of scratch space.
    """
    for start in range(0, u.shape[1], work.size):
        first, count = uint64(start), uint64(min(work.size, u.shape[1] - start))
        for k in range(constants.size):
            for i in range(count):
                work[i] = constants[k]
            for row in range(u.shape[0]):
                a, b = quadratic[k, row], linear[k, row]
                if a != 0.0 or b != 0.0:
                    for i in range(count):
                        x = u[row, first + i]
                        work[i] += (a * x + b) * x
            for i in range(count):
                work[i] = vector_exp(work[i])
            for i in range(count):
                total[first + i] += work[i]
            if parts.shape[0]:
                for i in range(count):
                    parts[k, first + i] = work[i]
