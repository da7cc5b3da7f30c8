"""Prove most samples safe at once, by the static theorem and one field of forces that is linear in the loads."""

import numpy as np

from mcsim_kernels.frames.layout import Statics
from mcsim_kernels.frames.vectors import fill
from mcsim_kernels.jit import lean_kernel, subroutine

LANES = 256


@subroutine
def _set_force(force: np.ndarray, factors: np.ndarray, rows: np.ndarray, values: np.ndarray, start: int) -> None:
    """force = factors @ values[rows, start:], four loads to a pass. Any beyond the last repeat it with no weight."""
    fill(force, 0.0)
    last = len(rows) - 1
    for k in range(0, len(rows), 4):
        k1, k2, k3 = min(k + 1, last), min(k + 2, last), min(k + 3, last)
        a, b, c, d = factors[k], factors[k1] * (k1 > k), factors[k2] * (k2 > k1), factors[k3] * (k3 > k2)
        load_a, load_b = values[rows[k]][start:], values[rows[k1]][start:]
        load_c, load_d = values[rows[k2]][start:], values[rows[k3]][start:]
        for j in range(len(force)):
            force[j] += a * load_a[j] + b * load_b[j] + c * load_c[j] + d * load_d[j]


@subroutine
def _check_ends(
    unproved: np.ndarray, force: np.ndarray, positive: np.ndarray, negative: np.ndarray, scale: float
) -> None:
    """Written so that a NaN, or a strength below zero, proves nothing."""
    for j in range(len(unproved)):
        upper, lower = scale * positive[j], -scale * negative[j]
        within = (force[j] <= upper) & (force[j] >= lower) & (upper >= 0) & (lower <= 0) & (upper - lower < 1e150)
        unproved[j] += 0.0 if within else 1.0


@subroutine
def _check_span(
    unproved: np.ndarray, forces: np.ndarray, weights: tuple[float, ...], at_start: np.ndarray, at_end: np.ndarray
) -> None:
    """Check one sense of a parabola at its peak. `weights` scale the end moments, the sag and the strengths."""
    starts, ends, sags = forces[0], forces[1], forces[2]
    start_weight, end_weight, sense, scale = weights
    for j in range(len(unproved)):
        start, end = start_weight * starts[j] - scale * at_start[j], end_weight * ends[j] - scale * at_end[j]
        bulge = 4 * max(sense * sags[j], 1e-300)
        t = min(max(0.5 + (end - start) / (2 * bulge), 0.0), 1.0)
        within = (start + t * (end - start + bulge * (1 - t)) <= 1e-300) & (at_start[j] >= 0) & (at_end[j] >= 0)
        unproved[j] += 0.0 if within & (sags[j] == sags[j]) else 1.0


@lean_kernel
def screen(statics: Statics, values: np.ndarray, floor: float, scratch: np.ndarray, doubtful: np.ndarray) -> int:
    """List in `doubtful` the columns of `values` not proved to have a utilisation below `floor`; return how many.

    For steady loads only. `scratch` has four rows of `LANES`.
    """
    m, rows, field, limits, count = len(statics.projector), statics.steady_rows, statics.steady, statics.limit_rows, 0
    for start in range(0, values.shape[1], LANES):
        width = min(LANES, values.shape[1] - start)
        unproved = scratch[3][:width]
        fill(unproved, 0.0)
        for c in range(m):
            _set_force(scratch[0][:width], field[:, c], rows, values, start)
            positive, negative = values[limits[0, c]][start:], values[limits[1, c]][start:]
            _check_ends(unproved, scratch[0], positive, negative, floor * statics.limit_scales[c])
        for s in range(len(statics.span_ends)):
            for k in range(3):
                _set_force(
                    scratch[k][:width], field[:, statics.span_ends[s, k] if k < 2 else m + s], rows, values, start
                )
            for k in range(2):
                sense, c = 1.0 - 2 * k, m + 2 * s
                start_weight, end_weight = sense * statics.span_weights[s, 0], sense * statics.span_weights[s, 1]
                weights = (start_weight, end_weight, sense, floor * statics.limit_scales[c])
                _check_span(unproved, scratch, weights, values[limits[k, c]][start:], values[limits[k, c + 1]][start:])
        for j in range(width):
            doubtful[count] = start + j
            count += unproved[j] > 0
    return count
