"""Independent streams of random numbers."""

from __future__ import annotations

import numpy as np

from mcsim.arrays import Floats, aligned_empty
from mcsim.heartbeat import heartbeat
from mcsim_kernels.random import STATE_WORDS, fill_normal, fill_uniform

#: The first word of a stream's key says what it is for, so that no two uses share numbers.
SHARDS, PILOT, PREPARATION, AFTERWARDS, CHECKS = range(5)


class Stream:
    """The random numbers that belong to a seed and a key, such as (SHARDS, shard index)."""

    def __init__(self, seed: int, *key: int) -> None:
        heartbeat()
        #: For the kernels of mcsim_kernels.random.
        self.state = aligned_empty(STATE_WORDS).view(np.uint64)
        self.state[:] = np.random.SeedSequence(seed, spawn_key=key).generate_state(STATE_WORDS, np.uint64)

    def normal(self, *shape: int) -> Floats:
        heartbeat()
        out = aligned_empty(*shape)
        fill_normal(self.state, out.reshape(-1))
        return out

    def uniform(self, *shape: int) -> Floats:
        """Numbers strictly between 0 and 1."""
        heartbeat()
        out = np.empty(shape)
        fill_uniform(self.state, out.reshape(-1))
        return out

    def generator(self) -> np.random.Generator:
        """A NumPy generator seeded from this stream, for permutations and the like."""
        return np.random.default_rng(self.uniform(4).view(np.uint64))
