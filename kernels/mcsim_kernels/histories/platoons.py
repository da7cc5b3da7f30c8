"""Traffic with a least gap, tilted by exp(a sum over the vehicles on the line at the target).

Time is in crossings, and ends at the target. A vehicle that arrives at s multiplies the density by m(s) on average.
With V(s) the mean of all later factors, given that the road is free at s, -V' = rate (m(s) V(s + gap) - V(s)).
Under the tilt, the chance that none arrives from s0 to s is exp(-rate (s - s0)) V(s) / V(s0). Long before the line
V no longer depends on s, and is the tilt's normalising constant.
"""

import math

import numpy as np

from mcsim_kernels.histories.layout import Floats
from mcsim_kernels.jit import inline, kernel
from mcsim_kernels.random import State, next_uniform


@kernel
def log_means(factors: Floats, rate: float, gap: float, cells: int) -> Floats:
    """log V at the edges of `cells` cells, the last of which make up the line and have the mean `factors`."""
    width, lead = 1.0 / factors.size, cells - factors.size
    means, stay, ahead = np.ones(cells + 2), math.exp(-rate * width), gap * factors.size + 0.5
    logs, whole = np.zeros(cells + 1), int(ahead)
    for k in range(cells - 1, -1, -1):
        factor = factors[k - lead] if k >= lead else 1.0
        if whole < 1:
            logs[k] = logs[k + 1] + rate * width * (factor - 1.0) / (1.0 + rate * gap * factor)
            continue
        near = min(k + whole, cells)
        later = means[near] + (ahead - whole) * (means[near + 1] - means[near])
        means[k] = stay * means[k + 1] + (1.0 - stay) * factor * later
        logs[k] = math.log(means[k])
    return logs


@inline
def _next_arrival(state: State, logs: Floats, rate: float, free: float, straight: bool) -> float:
    """In cells. Within one, the chance of no arrival is `straight`, as `log_means` takes it to be, or exponential."""
    cells = logs.size - 1
    low, high = min(int(free), cells), cells
    drop, part = logs[low] - logs[min(low + 1, cells)] + rate, free - low
    level = logs[low] - rate * low + math.log(next_uniform(state))
    level += math.log1p(part * math.expm1(-drop)) if straight and low < cells else -part * drop
    if level <= -rate * cells:
        return -level / rate
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if logs[middle] - rate * middle > level else (low, middle)
    drop, fall = logs[low] - logs[high] + rate, logs[low] - rate * low - level
    return low + (math.expm1(-fall) / math.expm1(-drop) if straight else fall / drop)


@kernel
def draw_platoons(state: State, logs: Floats, width: float, rate: float, gap: float, counts: Floats) -> Floats:
    """The arrivals of several platoons in a row, each up to its first after the target; `counts` gets their sizes."""
    cells, arrivals, size = logs.size - 1, np.empty(64), 0
    for platoon in range(counts.size):
        free = arrival = 0.0
        counts[platoon] = 0.0
        while arrival <= cells * width:
            arrival = width * _next_arrival(state, logs, rate * width, free / width, gap >= 0.5 * width)
            if size == arrivals.size:
                longer = np.empty(2 * size)
                for i in range(size):
                    longer[i] = arrivals[i]
                arrivals = longer
            arrivals[size], free = arrival - cells * width, arrival + gap
            size += 1
            counts[platoon] += 1.0
    return arrivals[:size]
