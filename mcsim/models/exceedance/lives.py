"""Runs lives: for their least margin and time of failure, or for a picture of their path."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from mcsim.arrays import Floats, aligned_zeros
from mcsim.expressions.graph import Expr, inputs_of, substitute, symbol
from mcsim.expressions.program import Program
from mcsim.heartbeat import heartbeat
from mcsim.processes import History
from mcsim.processes.base import DRAW, TIME
from mcsim.processes.structure import curvature, hoisted
from mcsim.stream import Stream
from mcsim_kernels.histories import layout
from mcsim_kernels.histories.lockstep import search_in_step
from mcsim_kernels.histories.search import FINDINGS, FIRST, LEAST, search_lives
from mcsim_kernels.lanes import GROUP

#: The equal parts of a life at whose ends pf is reported.
TIME_BINS = 100
_END = "(end)"
_WIDTH, _MOST_CHANGES = 512, 1e5
# Lives in step cannot pause, so each may take only so many nominal nanoseconds.
_LONGEST_IN_STEP = 4e6


class _InStep:
    """Lives side by side, for blocks that change at fixed times in a margin that is least at the ends of a block."""

    def __init__(self, history: History) -> None:
        self._history, sources = history, history.sources
        self._intervals = np.array([history.parameters[name][0].value for name in sources])
        duration = history.duration.value
        steps = 1 if all(curvature(history.graph, [TIME])) else TIME_BINS  # only the time of failure needs them
        self._span = (duration, layout.TIE * duration, duration / steps)
        margin = substitute(
            history.graph, {name: substitute(each.laws[0], {DRAW: symbol(name)}) for name, each in sources.items()}
        )
        margins = [margin, substitute(margin, {TIME: symbol(_END)}) if TIME in inputs_of(margin) else margin]
        fixed: list[Expr] = []

        def row(part: Expr) -> Expr:
            fixed.append(part)
            return symbol(f"({len(fixed)})")

        leading = [*sources, TIME, _END]
        margins = hoisted(margins, leading, row)
        self._program = Program(margins, [*leading, *(f"({k + 1})" for k in range(len(fixed)))])
        self._fixed = history.joint.program(fixed)
        changes = max(float((duration / self._intervals).max()), steps)
        self.cost = 30 + changes * (0.3 + self._program.cost + len(sources))

    @staticmethod
    def suits(history: History) -> bool:
        _, concave = curvature(history.graph, [TIME])
        if not (0 < len(history.sources) <= _WIDTH and concave and history.duration.is_constant):
            return False
        for name, source in history.sources.items():
            if source.kind != layout.BLOCKS or TIME in inputs_of(source.laws[0]):
                return False
            interval, flip, sign = history.parameters[name]
            if not (interval.is_constant and flip.is_constant and flip.value == 0 and sign.value == 1):
                return False
        rates = [source.event_rate.value for source in history.sources.values()]
        return max(rates) * history.duration.value <= _MOST_CHANGES and max(rates) * len(rates) <= 6 * sum(rates)

    def search(self, stream: Stream, u: Floats) -> tuple[Floats, Floats]:
        program, fixed, count = self._program, self._fixed(u), u.shape[1]
        width = min(-(-max(count, len(self._intervals)) // GROUP) * GROUP, _WIDTH)
        registers, found, results = program.registers(width), aligned_zeros(3, width), np.empty((2, count))
        inputs = registers[len(program.inputs) - len(fixed) : len(program.inputs)]
        for start in range(0, count, width):
            heartbeat()
            size = min(width, count - start)
            inputs[:, :size] = fixed[:, start : start + size]
            search_in_step(program.tape, registers, program.rows, stream.state, self._intervals, self._span, found)
            results[:, start : start + size] = found[:2, :size]
        if np.isnan(results[0]).any():
            raise self._history.joint.undefined(
                "g, or a draw of one of its loads,", u[:, np.isnan(results[0]).argmax()]
            )
        return results[0], results[1]


class Realisations:
    def __init__(self, history: History) -> None:
        self.history = history
        in_step = _InStep(history) if _InStep.suits(history) else None
        self._in_step = in_step if in_step and in_step.cost <= _LONGEST_IN_STEP else None
        #: Nominal nanoseconds a life.
        self.cost = (self._in_step or history).cost

    def blocks(self, stream: Stream, count: int) -> Iterator[tuple[Floats, Floats, Floats]]:
        """For some lives at a time: u, the least margin, and the time of failure, which is infinite without one."""
        history = self.history
        walker = None if self._in_step else history.walker(stream)
        for start in range(0, count, history.block):
            u = stream.normal(history.joint.dimension, min(history.block, count - start))
            if self._in_step:
                yield u, *self._in_step.search(stream, u)
            elif walker:
                found = self.search(walker, u, history.lives(u))
                yield u, found[:, LEAST], found[:, FIRST]

    def search(self, walker: layout.Walker, u: Floats, lives: Floats) -> Floats:
        found = np.empty((len(lives), FINDINGS))
        for turn in self.history.turns(len(lives)):
            if (broken := search_lives(walker, lives, found, turn)) >= 0:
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
