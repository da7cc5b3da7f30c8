"""Crude sampling of a limit state: draw, evaluate and count, one block at a time."""

import numpy as np
from numba import uint64
from numpy.typing import NDArray

from mcsim_kernels.jit import inline, lean_kernel
from mcsim_kernels.random import Floats, State, fill_normal
from mcsim_kernels.tape import Tape, run_tape


@inline
def _count_unsafe(registers: Floats, row: int, count: int) -> tuple[int, bool]:
    """How many margins of a row are at most zero, and whether any is NaN."""
    failed = safe = 0
    for i in range(uint64(count)):
        failed += registers[row, i] <= 0.0
        safe += registers[row, i] > 0.0
    return failed, failed + safe < count


@inline
def _share_failures(registers: Floats, rows: NDArray[np.uint32], count: int, shares: Floats) -> None:
    """Divide each system failure equally among the modes that failed in it."""
    for i in range(uint64(count)):
        if registers[rows[0], i] <= 0.0:
            failed = 0
            for mode in range(1, rows.size):
                failed += registers[rows[mode], i] <= 0.0
            part = 1.0 / failed
            for mode in range(1, rows.size):
                shares[mode] += part * (registers[rows[mode], i] <= 0.0)


@inline
def _keep_failures(registers: Floats, row: int, count: int, kept: Floats, filled: int) -> None:
    for i in range(uint64(count)):
        if registers[row, i] <= 0.0 and filled < kept.shape[0]:
            for j in range(kept.shape[1]):
                kept[filled, j] = registers[j, i]
            filled += 1


@lean_kernel
def count_failures(
    tape: Tape,
    registers: Floats,
    normals: Floats,
    rows: NDArray[np.uint32],
    state: State,
    samples: int,
    failures: NDArray[np.int64],
    shares: Floats,
    kept: Floats,
) -> bool:
    """Add the failures of the system (rows[0]) and of its modes (the other rows) to `failures`.

    `normals` is a flat view of the input registers. Returns False at the first block with a NaN
    margin, and leaves that block in the registers. The first failures' inputs fill the rows of `kept`.
    """
    width = registers.shape[1]
    for start in range(0, samples, width):
        count = min(width, samples - start)
        fill_normal(state, normals)
        run_tape(tape, registers, count)
        before = failures[0]
        for k in range(rows.size):
            failed, undefined = _count_unsafe(registers, rows[k], count)
            if undefined:
                return False
            failures[k] += failed
        if rows.size > 1 and failures[0] > before:
            _share_failures(registers, rows, count, shares)
        if before < min(failures[0], kept.shape[0]):
            _keep_failures(registers, rows[0], count, kept, before)
    return True
