"""Short loops over vectors, each of which compiles to vector instructions."""

import numpy as np

from mcsim_kernels.jit import subroutine, summation


@subroutine
def fill(target: np.ndarray, value: float) -> None:
    for i in range(len(target)):
        target[i] = value


@subroutine
def assign(target: np.ndarray, factor: float, source: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] = factor * source[i]


@subroutine
def add(target: np.ndarray, factor: float, source: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] += factor * source[i]


@subroutine
def add_rows(target: np.ndarray, sign: float, factors: np.ndarray, rows: np.ndarray, count: int) -> None:
    """target += sign * factors[:count] @ rows[:count], four rows to a pass."""
    whole = count - count % 4
    for k in range(0, whole, 4):
        a, b, c, d = sign * factors[k], sign * factors[k + 1], sign * factors[k + 2], sign * factors[k + 3]
        row_a, row_b, row_c, row_d = rows[k], rows[k + 1], rows[k + 2], rows[k + 3]
        for i in range(len(target)):
            target[i] += a * row_a[i] + b * row_b[i] + c * row_c[i] + d * row_d[i]
    for k in range(whole, count):
        add(target, sign * factors[k], rows[k])


@summation
def dot(left: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total
