"""Tables for McFarland's (2016) ziggurat, whose layers lie wholly under f(x) = exp(-x^2 / 2).

A draw that picks a layer needs no accept test. The slots left over stand for the area that no layer
covers: the tail (region 0), and a sliver beside each layer, the last of them being the cap.
"""

import math

import numpy as np
from numpy.typing import NDArray

SLOTS = 2048


def _layer_widths() -> list[float]:
    """Falling widths x_i with x_i (f(x_i) - f(x_{i-1})) equal to one slot's area, by Newton's method."""
    area = math.sqrt(math.pi / 2) / SLOTS
    widths: list[float] = []
    x, floor = 4.0, 0.0
    while True:
        for _ in range(60):
            height = math.exp(-0.5 * x * x)
            slope = height * (1 - x * x) - floor
            if slope >= 0 or x <= 0:
                return widths
            step = (x * (height - floor) - area) / slope
            x -= step
            if abs(step) < 1e-10:
                break
        else:
            return widths
        widths.append(x)
        floor = math.exp(-0.5 * x * x)


def _alias_table(weights: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """Walker's table: slot i yields i with probability keep[i], and otherwise alias[i]."""
    keep = (weights * len(weights) / weights.sum()).tolist()
    alias = list(range(len(keep)))
    small = [i for i, share in enumerate(keep) if share < 1]
    large = [i for i, share in enumerate(keep) if share >= 1]
    while small and large:
        short, donor = small.pop(), large[-1]
        alias[short] = donor
        keep[donor] -= 1 - keep[short]
        if keep[donor] < 1:
            small.append(large.pop())
    return np.array(keep), np.array(alias)


EDGES = np.array([*_layer_widths(), 0.0])
HEIGHTS = np.exp(-0.5 * EDGES**2)
LAYERS = len(EDGES) - 1
#: NaN marks a slot that is no layer.
WIDTHS = np.concatenate([EDGES[:-1], np.full(SLOTS - LAYERS, np.nan)])

_beyond = np.array([math.sqrt(math.pi / 2) * math.erfc(x / math.sqrt(2)) for x in EDGES])
REGION_AREAS = np.zeros(SLOTS)
REGION_AREAS[0] = _beyond[0]
REGION_AREAS[1 : LAYERS + 1] = np.diff(_beyond) + np.diff(EDGES) * HEIGHTS[:-1]
REGION_KEEP, REGION_ALIAS = _alias_table(REGION_AREAS)
