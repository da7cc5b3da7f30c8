"""Lives whose loads are all blocks change at the same times, and so can run side by side, a column each."""

import numpy as np
from numba import uint64
from numpy.typing import NDArray

from mcsim_kernels.jit import lean_kernel
from mcsim_kernels.random import Floats, State, fill_normal
from mcsim_kernels.tape import Tape, run_tape


@lean_kernel
def search_in_step(
    tape: Tape,
    registers: Floats,
    rows: NDArray[np.uint32],
    state: State,
    intervals: Floats,
    span: tuple[float, float, float],
    found: Floats,
) -> None:
    """Fill the rows of `found` with each life's least margin, and the first time that it is at or below zero.

    The tape's inputs are a normal number for each load, then the start and the end of a stretch without a change;
    its `rows` are the margins at those two times. `span` is (duration, tie, the step of an even grid).
    The third row of `found` is work space.
    """
    duration, tie, step = span
    count: int = found.shape[1]
    loads, timed = intervals.size, 0 if rows[0] == rows[1] else count
    least, first, drawn = found[0], found[1], found[2]
    for i in range(uint64(count)):
        least[i], first[i], drawn[i] = np.inf, np.inf, 0.0
    now, opening, closing = 0.0, registers[rows[0]], registers[rows[1]]
    while now < duration - tie:
        until = min(duration, (np.floor((now + tie) / step) + 1.0) * step)
        for j in range(loads):
            if drawn[j] * intervals[j] <= now + tie:
                fill_normal(state, registers[j])
                drawn[j] += 1.0
            until = min(until, drawn[j] * intervals[j])
        for i in range(uint64(timed)):
            registers[loads, i], registers[loads + 1, i] = now, until
        run_tape(tape, registers, count)
        for i in range(uint64(count)):
            margin, low = opening[i], least[i]
            least[i] = margin if (margin < low) | (margin != margin) else low
            first[i] = now if (margin <= 0.0) & (low > 0.0) else first[i]
        for i in range(uint64(timed)):
            margin, low = closing[i], least[i]
            crossing = until - (until - now) * (margin / (margin - opening[i]))
            least[i] = margin if (margin < low) | (margin != margin) else low
            first[i] = (crossing if crossing >= now else now) if (margin <= 0.0) & (low > 0.0) else first[i]
        now = until
