"""Compiles graphs to a tape, and runs it."""

from __future__ import annotations

import functools
from array import array
from collections.abc import Sequence

import numpy as np

from mcsim.arrays import Floats, aligned_zeros
from mcsim.errors import ModelError, at_most
from mcsim.expressions.graph import Expr, last_uses, walk
from mcsim.expressions.simplify import simplify
from mcsim.expressions.tables import CELL_EDGES, PolynomialTable
from mcsim.heartbeat import heartbeat
from mcsim.pacing import paced
from mcsim_kernels.lanes import GROUP
from mcsim_kernels.tape import TABLE_DEGREE, Op, Tape, evaluate_tape

#: In all the tables of one program, at 64 bytes each.
MAX_PIECES = 10_000_000
# Nominal nanoseconds of one call of the kernel, which no heartbeat can interrupt.
_LONGEST_CALL = 1e8
_CACHE_BYTES = 16 * 1024
_NARROWEST, _WIDEST = 4 * GROUP, 16 * GROUP
_COSTS = {Op.EXP: 0.6, Op.LOG: 0.7, Op.DIVIDE: 0.3, Op.SQRT: 0.4, Op.TABLE: 2.0}


class Program:
    """Several expressions of named inputs, compiled once. Safe to share between threads.

    A kernel runs `tape` on `registers()`, whose first rows are the inputs in the order given;
    output k is then in row `rows[k]`.
    """

    def __init__(self, outputs: Sequence[Expr], inputs: Sequence[str]) -> None:
        self.inputs = tuple(inputs)
        assembler = _Assembler(self.inputs)
        self.rows = np.array(assembler.assemble(simplify(outputs)), dtype=np.uint32)
        self.tape = assembler.tape()
        self.height = assembler.height
        #: Nominal nanoseconds a sample.
        self.cost = sum(map(_instruction_cost, assembler.code[::5]))

    def registers(self, width: int | None = None) -> Floats:
        """Fresh work space: `width` samples wide, or as wide as suits the processor's first cache."""
        if width is None:
            width = min(max(_CACHE_BYTES // (8 * max(self.height, 1)) // GROUP * GROUP, _NARROWEST), _WIDEST)
        return aligned_zeros(self.height, width)

    def __call__(self, inputs: Floats) -> Floats:
        """The outputs (a row each) for `inputs` (a row each); a column is a sample."""
        inputs = np.require(inputs, np.float64, ["C", "W"])
        if inputs.ndim != 2 or len(inputs) != len(self.inputs):
            raise ValueError(f"expected {len(self.inputs)} rows of inputs, not an array of shape {inputs.shape}")
        lot = max(int(_LONGEST_CALL / (self.cost + 1)) // _WIDEST * _WIDEST, _NARROWEST)
        if inputs.shape[1] > lot:
            return np.hstack([self(inputs[:, start : start + lot]) for start in range(0, inputs.shape[1], lot)])
        heartbeat()
        outputs = np.empty((len(self.rows), inputs.shape[1]))
        evaluate_tape(self.tape, self.registers(), self.rows, inputs, outputs)
        return outputs

    def __setstate__(self, state: dict) -> None:
        # Arrays may arrive read-only from another process, and Numba would compile anew for those.
        self.__dict__.update(state, rows=np.array(state["rows"]), tape=Tape(*map(np.array, state["tape"])))


@functools.cache
def _instruction_cost(op: int) -> float:
    if op >= Op.GAMMAINC:
        return 500.0
    return 15.0 if op >= Op.POWER else _COSTS.get(Op(op), 0.15)


class _Assembler:
    """Turns nodes into instructions, reusing the rows of values that are no longer needed."""

    def __init__(self, inputs: Sequence[str]) -> None:
        self._input_rows = {name: row for row, name in enumerate(inputs)}
        self.height = len(inputs)
        #: Five entries an instruction, and three of `_numbers`.
        self.code, self._numbers = array("I"), array("d")
        self._first_cell: dict[PolynomialTable, int] = {}

    def assemble(self, roots: list[Expr]) -> list[int]:
        """The rows of the roots, whose nodes must be this assembler's to change."""
        for node in walk(roots):
            if node.op == "exp":  # the instruction scales its own operand
                scaled = node.args[0].op == "linear" and len(node.args[0].args) == 1
                node.args, node.value = (node.args[0].args, node.args[0].value) if scaled else (node.args, (0.0, 1.0))
        order = walk(roots)
        kept = set(roots)
        row: dict[Expr, int] = {}
        free: list[int] = []
        for node, spent in zip(paced(order), last_uses(order), strict=True):
            if node.op == "input":
                row[node] = self._input_rows[node.value]
                continue
            # The target is never an operand: LLVM runs its scalar loop when rows overlap.
            row[node] = free.pop() if free else self._new_row()
            self._emit_node(node, row[node], [row[arg] for arg in node.args])
            free += sorted(row[arg] for arg in spent if arg.op != "input" and arg not in kept)
        return [row[root] for root in roots]

    def _new_row(self) -> int:
        self.height += 1
        return self.height - 1

    def _emit(self, op: Op, target: int, operands: Sequence[int], numbers: Sequence[float] = ()) -> None:
        first = operands[0] if operands else 0
        self.code.extend((op, target, *operands, *[first] * (3 - len(operands))))
        self._numbers.extend((*numbers, *[0.0] * (3 - len(numbers))))

    def _emit_node(self, node: Expr, target: int, operands: list[int]) -> None:
        if node.op == "constant":
            self._emit(Op.CONSTANT, target, [], [node.value])
        elif node.op == "table":
            if not isinstance(node.value, PolynomialTable):
                raise ModelError("an empirical or SciPy law cannot be truncated or mixed with random parameters")
            first_cell = self._first_cell.setdefault(node.value, len(self._first_cell) * len(CELL_EDGES))
            self._emit(Op.TABLE, target, [operands[0], first_cell])
        elif node.op == "linear":
            offset, *factors = node.value
            head = 1 if len(operands) % 2 else 2
            self._emit(Op.SCALE if head == 1 else Op.COMBINE, target, operands[:head], [offset, *factors[:head]])
            if len(operands) > head:
                self._accumulate(target, operands[head:], factors[head:])
        else:
            self._emit(Op[node.op.upper()], target, operands, node.value or ())

    def _accumulate(self, target: int, operands: list[int], factors: list[float]) -> None:
        """An instruction for each two operands. Correlated variables need millions, so they are written by slices."""
        count = len(operands) // 2
        code, numbers = [int(Op.ACCUMULATE), target, 0, 0, 0] * count, [0.0] * (3 * count)
        code[2::5] = code[4::5] = operands[::2]
        code[3::5] = operands[1::2]
        numbers[1::3], numbers[2::3] = factors[::2], factors[1::2]
        self.code.fromlist(code)
        self._numbers.fromlist(numbers)

    def tape(self) -> Tape:
        at_most(MAX_PIECES, sum(len(table.pieces) for table in self._first_cell), "points in the tables of all laws")
        cells, first_piece = array("I"), 0
        pieces = [np.empty((0, TABLE_DEGREE + 2))]
        uncut = aligned_zeros(len(self._first_cell) * len(CELL_EDGES), TABLE_DEGREE + 2)
        uncut[:] = np.nan
        for table, first_cell in paced(self._first_cell.items()):
            firsts = np.searchsorted(table.pieces[:, 0], CELL_EDGES)
            single = 1 + np.flatnonzero(np.diff(firsts)[1:-1] == 1)
            uncut[first_cell + single] = table.pieces[firsts[single]]
            cells.fromlist((first_piece + firsts).tolist())
            first_piece += len(table.pieces)
            pieces.append(table.pieces)
        return Tape(
            np.array(self.code, dtype=np.uint32).reshape(-1, 5),
            np.array(self._numbers, dtype=np.float64).reshape(-1, 3),
            np.array(cells, dtype=np.uint32),
            np.concatenate(pieces),
            uncut,
        )
