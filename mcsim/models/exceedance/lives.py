"""Runs lives: for their least margin and time of failure, or for a picture of their path."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from mcsim.arrays import Floats
from mcsim.models.processes import History
from mcsim.stream import Stream
from mcsim_kernels.histories import layout
from mcsim_kernels.histories.search import FINDINGS, FIRST, LEAST, search_lives

_BLOCK_NUMBERS, _BLOCK = 1 << 18, 4096


class Lives:
    def __init__(self, history: History) -> None:
        self.history = history
        #: Nominal nanoseconds a life.
        self.cost = history.cost

    def blocks(self, stream: Stream, count: int) -> Iterator[tuple[Floats, Floats, Floats]]:
        """For some lives at a time: u, the least margin, and the time of failure, which is infinite without one."""
        history, walker = self.history, self.history.walker(stream)
        block = min(max(_BLOCK_NUMBERS // len(walker.life), 1), _BLOCK)
        for start in range(0, count, block):
            u = stream.normal(history.joint.dimension, min(block, count - start))
            found = self.search(walker, u, history.lives(u))
            yield u, found[:, LEAST], found[:, FIRST]

    def search(self, walker: layout.Walker, u: Floats, lives: Floats) -> Floats:
        found = np.empty((len(lives), FINDINGS))
        if (broken := search_lives(walker, lives, found)) >= 0:
            raise self.history.undefined(walker, u[:, broken])
        return found


def sample_path(history: History, stream: Stream, most: int) -> dict[str, Any]:
    """One life, in at most `most` points."""
    joint, walker = history.joint, history.walker(stream)
    u = stream.normal(joint.dimension, 1)
    life, pieces, held = history.lives(u)[0], [], 0
    thinned = False
    for chunk in history.chunks(walker, life, raw=True):
        if np.isnan(chunk[1]).any():
            raise history.undefined(walker, u[:, 0])
        pieces.append(chunk)
        held += chunk.shape[1]
        if held > 16 * most:
            pieces, held, thinned = [_envelope(np.hstack(pieces), life[layout.DURATION], most)], most, True
    rows = np.hstack(pieces)
    if thinned or held > most:
        rows = _envelope(rows, life[layout.DURATION], most)
    return {
        "t": rows[0],
        "g": rows[1],
        "processes": dict(zip(history.sources, rows[2:], strict=True)),
        "variables": dict(zip(joint.names, joint.values(u)[:, 0].tolist(), strict=True)),
    }


def _envelope(rows: Floats, duration: float, most: int) -> Floats:
    """The two ends, and the points with the least and the greatest value in each of some equal spans of time."""
    spans = most // 2 - 1
    span = np.minimum(rows[0] / duration * spans, spans - 1).astype(int)
    order = np.lexsort((rows[1], span))
    firsts = np.flatnonzero(np.diff(span, prepend=-1))
    return rows[:, np.unique([0, *order[firsts], *order[firsts - 1], rows.shape[1] - 1])]
