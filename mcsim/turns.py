"""Calls a kernel in turns, with a heartbeat between them. Where it pauses has no effect on what it finds."""

from __future__ import annotations

import time
from collections.abc import Iterator

import numpy as np

from mcsim.heartbeat import heartbeat
from mcsim_kernels.turns import DONE, LEFT, TURN_ENTRIES, Turn

_FIRST_WORK = 1e7  # nominal nanoseconds
_SECONDS, _GROWTH = 0.1, 8


def turns(samples: int, unit_cost: float) -> Iterator[Turn]:
    """A turn for each call of the kernel, until it has done all the samples.

    The kernel counts its work in units, such as points of a life, of `unit_cost` nominal nanoseconds.
    """
    turn, units = np.zeros(TURN_ENTRIES, np.int64), _FIRST_WORK / unit_cost
    while turn[DONE] < samples:
        heartbeat()
        allowed = turn[LEFT] = max(int(units), 1)
        start = time.perf_counter()
        yield turn
        if turn[LEFT] <= 0:
            units = allowed * min(_SECONDS / max(time.perf_counter() - start, 1e-9), _GROWTH)
