"""The tape interpreter: each instruction is one short loop over a block of samples.

`registers` has a row for each value and a column for each sample. The first rows hold the inputs,
which are never overwritten. NaN passes through every operation but the unchosen side of WHERE.
"""

import math
from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np
from numba import uint64
from numpy.typing import NDArray

from mcsim_kernels.bits import float_from_bits, lowest_set_bit
from mcsim_kernels.elementary import MODERATE, moderate_exp, vector_exp, vector_log
from mcsim_kernels.jit import inline, lean_kernel, subroutine
from mcsim_kernels.lanes import WIDTH, evaluate_pieces
from mcsim_kernels.special import (
    betainc,
    betaincinv,
    gammainc,
    gammaincc,
    gammainccinv,
    gammaincinv,
    gammaln,
    log_ndtr,
    ndtr,
    ndtri,
    ndtri_exp,
)

Floats = NDArray[np.float64]

#: Tables cover [-TABLE_REACH, TABLE_REACH] in cells of equal width, each cut into polynomial pieces.
TABLE_REACH = 37.0
CELLS_PER_UNIT = 8
TABLE_CELLS = int(2 * TABLE_REACH * CELLS_PER_UNIT)
TABLE_DEGREE = WIDTH - 2


class Op(IntEnum):
    """What an instruction computes from the rows a, b, c and the numbers p, q, r."""

    CONSTANT = auto()  # p
    SCALE = auto()  # p + q a
    COMBINE = auto()  # p + q a + r b
    ACCUMULATE = auto()  # target + q a + r b
    MULTIPLY = auto()
    DIVIDE = auto()
    MINIMUM = auto()
    MAXIMUM = auto()
    ABSOLUTE = auto()
    SQRT = auto()
    EXP = auto()  # exp(p + q a)
    LOG = auto()
    LESS = auto()
    LESS_EQUAL = auto()
    EQUAL = auto()
    WHERE = auto()
    TABLE = auto()  # the table whose cells start at index b
    # The rest call a library function for each sample.
    POWER = auto()
    FLOOR = auto()
    EXPM1 = auto()
    LOG1P = auto()
    LOG10 = auto()
    SIN = auto()
    COS = auto()
    TAN = auto()
    ARCSIN = auto()
    ARCCOS = auto()
    ARCTAN = auto()
    ARCTAN2 = auto()
    SINH = auto()
    COSH = auto()
    TANH = auto()
    NDTR = auto()
    NDTRI = auto()
    LOG_NDTR = auto()
    NDTRI_EXP = auto()
    GAMMALN = auto()
    GAMMAINC = auto()
    GAMMAINCC = auto()
    GAMMAINCINV = auto()
    GAMMAINCCINV = auto()
    BETAINC = auto()
    BETAINCINV = auto()


class Tape(NamedTuple):
    """A compiled graph."""

    code: NDArray[np.uint32]  # a row an instruction: op, target, a, b, c
    numbers: Floats  # a row an instruction: p, q, r
    cells: NDArray[np.uint32]  # the first piece of each table cell
    pieces: Floats  # a row a piece: its left end, then coefficients in (x - left) from the constant up
    uncut: Floats  # a row a cell: its piece; NaN if it has several, or lies at an end


@subroutine
def _library_function(op: int, a: float, b: float, c: float) -> float:
    # fmt: off
    if a != a or b != b: return np.nan
    if op == Op.POWER: return a**b
    if op == Op.FLOOR: return np.floor(a)
    if op == Op.EXPM1: return math.expm1(a)
    if op == Op.LOG1P: return math.log1p(a)
    if op == Op.LOG10: return math.log10(a)
    if op == Op.SIN: return math.sin(a)
    if op == Op.COS: return math.cos(a)
    if op == Op.TAN: return math.tan(a)
    if op == Op.ARCSIN: return math.asin(a)
    if op == Op.ARCCOS: return math.acos(a)
    if op == Op.ARCTAN: return math.atan(a)
    if op == Op.ARCTAN2: return math.atan2(a, b)
    if op == Op.SINH: return math.sinh(a)
    if op == Op.COSH: return math.cosh(a)
    if op == Op.TANH: return math.tanh(a)
    if op == Op.NDTR: return ndtr(a, 0)
    if op == Op.NDTRI: return ndtri(a, 0)
    if op == Op.LOG_NDTR: return log_ndtr(a, 0)
    if op == Op.NDTRI_EXP: return ndtri_exp(a, 0)
    if op == Op.GAMMALN: return gammaln(a, 0)
    if op == Op.GAMMAINC: return gammainc(a, b, 0)
    if op == Op.GAMMAINCC: return gammaincc(a, b, 0)
    if op == Op.GAMMAINCINV: return gammaincinv(a, b, 0)
    if op == Op.GAMMAINCCINV: return gammainccinv(a, b, 0)
    if op == Op.BETAINC: return betainc(a, b, c, 0)
    return betaincinv(a, b, c, 0)
    # fmt: on


@inline
def _cell_of(x: float) -> np.int32:
    position = (x + TABLE_REACH) * CELLS_PER_UNIT
    position = position if position > 0.0 else 0.0  # a NaN gets a valid cell too
    return np.int32(position if position < TABLE_CELLS - 1.0 else TABLE_CELLS - 1.0)


@subroutine
def _look_up(cells: NDArray[np.uint32], pieces: Floats, first_cell: int, x: float) -> float:
    x = TABLE_REACH if x > TABLE_REACH else x
    x = -TABLE_REACH if x < -TABLE_REACH else x
    cell = uint64(first_cell + _cell_of(x))
    piece, beyond = uint64(cells[cell]), uint64(cells[cell + uint64(1)])
    while beyond - piece > uint64(1):
        middle = (piece + beyond) >> uint64(1)
        right = pieces[middle, 0] <= x
        piece, beyond = (middle if right else piece), (beyond if right else middle)
    t = x - pieces[piece, 0]
    value = pieces[piece, TABLE_DEGREE + 1]
    for power in range(TABLE_DEGREE):
        value = value * t + pieces[piece, TABLE_DEGREE - power]
    return value


@subroutine
def _run_table(tape: Tape, x: Floats, out: int, a: int, first_cell: int, count: int) -> None:
    """Most samples fall in uncut cells and go by vectors; the others come out NaN and are done singly."""
    width, whole = x.shape[1], count - count % WIDTH
    for i in range(uint64(whole)):
        x[out, i] = float_from_bits(first_cell + _cell_of(x[a, i]))
    for start in range(0, whole, WIDTH):
        missed = evaluate_pieces(x, out * width + start, a * width + start, tape.uncut)
        while missed:
            column = start + lowest_set_bit(missed)
            x[out, column] = _look_up(tape.cells, tape.pieces, first_cell, x[a, column])
            missed &= missed - uint64(1)
    for column in range(whole, count):
        x[out, column] = _look_up(tape.cells, tape.pieces, first_cell, x[a, column])


@inline
def _truth(holds: bool, a: float, b: float) -> float:
    return np.nan if (a != a) | (b != b) else (1.0 if holds else 0.0)


@lean_kernel
def run_tape(tape: Tape, registers: Floats, count: int) -> None:
    """Run the tape on the first `count` columns of `registers`, which must be C-contiguous."""
    code, numbers = tape.code, tape.numbers
    x = registers
    n = uint64(count)
    for step in range(code.shape[0]):
        op, out, a, b, c = code[step, 0], code[step, 1], code[step, 2], code[step, 3], code[step, 4]
        p, q, r = numbers[step, 0], numbers[step, 1], numbers[step, 2]
        if op == Op.COMBINE:
            for i in range(n):
                x[out, i] = p + q * x[a, i] + r * x[b, i]
        elif op == Op.ACCUMULATE:
            for i in range(n):
                x[out, i] = x[out, i] + q * x[a, i] + r * x[b, i]
        elif op == Op.SCALE:
            for i in range(n):
                x[out, i] = p + q * x[a, i]
        elif op == Op.CONSTANT:
            for i in range(n):
                x[out, i] = p
        elif op == Op.MULTIPLY:
            for i in range(n):
                x[out, i] = x[a, i] * x[b, i]
        elif op == Op.DIVIDE:
            for i in range(n):
                x[out, i] = x[a, i] / x[b, i]
        elif op == Op.MINIMUM:
            for i in range(n):
                left, right = x[a, i], x[b, i]
                x[out, i] = left if (left < right) | (left != left) else right
        elif op == Op.MAXIMUM:
            for i in range(n):
                left, right = x[a, i], x[b, i]
                x[out, i] = left if (left > right) | (left != left) else right
        elif op == Op.ABSOLUTE:
            for i in range(n):
                x[out, i] = abs(x[a, i])
        elif op == Op.SQRT:
            for i in range(n):
                x[out, i] = math.sqrt(x[a, i])
        elif op == Op.EXP:
            moderate = 0
            for i in range(n):
                exponent = p + q * x[a, i]
                moderate += abs(exponent) < MODERATE
                x[out, i] = moderate_exp(exponent)
            if moderate < count:
                for i in range(n):
                    x[out, i] = vector_exp(p + q * x[a, i])
        elif op == Op.LOG:
            for i in range(n):
                x[out, i] = vector_log(x[a, i])
        elif op == Op.LESS:
            for i in range(n):
                x[out, i] = _truth(x[a, i] < x[b, i], x[a, i], x[b, i])
        elif op == Op.LESS_EQUAL:
            for i in range(n):
                x[out, i] = _truth(x[a, i] <= x[b, i], x[a, i], x[b, i])
        elif op == Op.EQUAL:
            for i in range(n):
                x[out, i] = _truth(x[a, i] == x[b, i], x[a, i], x[b, i])
        elif op == Op.WHERE:
            for i in range(n):
                condition, chosen, otherwise = x[a, i], x[b, i], x[c, i]
                value = chosen if condition != 0.0 else otherwise
                x[out, i] = value if condition == condition else condition
        elif op == Op.TABLE:
            _run_table(tape, x, out, a, np.int64(b), count)
        else:
            for i in range(n):
                x[out, i] = _library_function(op, x[a, i], x[b, i], x[c, i])


@lean_kernel
def evaluate_tape(tape: Tape, registers: Floats, rows: NDArray[np.uint32], inputs: Floats, outputs: Floats) -> None:
    """Run the tape block by block over the columns of `inputs`, and copy its result `rows` to `outputs`."""
    width = registers.shape[1]
    for start in range(0, inputs.shape[1], width):
        count = min(width, inputs.shape[1] - start)
        for row in range(inputs.shape[0]):
            for i in range(uint64(count)):
                registers[row, i] = inputs[row, uint64(start) + i]
        run_tape(tape, registers, count)
        for k in range(rows.size):
            row = rows[k]
            for i in range(uint64(count)):
                outputs[k, uint64(start) + i] = registers[row, i]
