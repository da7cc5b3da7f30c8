"""Lets a kernel pause in the middle of a sample, and go on from there when it is called again."""

import numpy as np
from numpy.typing import NDArray

from mcsim_kernels.jit import inline

Turn = NDArray[np.int64]

#: Entries of a turn: the samples that are done, those that are begun, and the work left before the next pause.
DONE, BEGUN, LEFT = range(3)
TURN_ENTRIES = 3


@inline
def begins(turn: Turn, sample: int) -> bool:
    """Whether the sample is new, and not one that was paused."""
    is_new = turn[BEGUN] == sample
    turn[BEGUN] = sample + 1
    return bool(is_new)
