"""Prove most samples safe at once, by the static theorem and one field of forces that is linear in the loads."""

import numpy as np

from mcsim_kernels.frames.borrowing import kernel
from mcsim_kernels.frames.layout import Statics
from mcsim_kernels.frames.vectors import fill

LANES = 256


@kernel
def screen(statics: Statics, values: np.ndarray, floor: float, scratch: np.ndarray, doubtful: np.ndarray) -> int:
    """List in `doubtful` the columns of `values` not proved to have a utilisation below `floor`; return how many.

    For steady nodal loads only. `scratch` has two rows of `LANES`.
    """
    rows, field, loads, count = statics.steady_rows, statics.steady, len(statics.steady_rows), 0
    for start in range(0, values.shape[1], LANES):
        stop = min(start + LANES, values.shape[1])
        force, unproved = scratch[0, : stop - start], scratch[1, : stop - start]
        fill(unproved, 0.0)
        for section in range(len(statics.projector)):
            fill(force, 0.0)
            for k in range(0, loads, 4):  # four loads to a pass; any beyond the last repeat it with no weight
                k1, k2, k3 = min(k + 1, loads - 1), min(k + 2, loads - 1), min(k + 3, loads - 1)
                a, b = field[k, section], field[k1, section] * (k1 > k)
                c, d = field[k2, section] * (k2 > k1), field[k3, section] * (k3 > k2)
                load_a, load_b = values[rows[k], start:stop], values[rows[k1], start:stop]
                load_c, load_d = values[rows[k2], start:stop], values[rows[k3], start:stop]
                for j in range(len(force)):
                    force[j] += a * load_a[j] + b * load_b[j] + c * load_c[j] + d * load_d[j]
            positive = values[statics.limit_rows[0, section], start:stop]
            negative = values[statics.limit_rows[1, section], start:stop]
            scale = floor * statics.limit_scales[section]
            for j in range(len(force)):
                upper, lower = scale * positive[j], -scale * negative[j]
                within = (max(force[j], 0.0) <= upper) & (min(force[j], 0.0) >= lower) & (upper - lower < 1e150)
                unproved[j] += 0.0 if within & (force[j] == force[j]) else 1.0
        for j in range(len(force)):
            doubtful[count] = start + j
            count += unproved[j] > 0
    return count
