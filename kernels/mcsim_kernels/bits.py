"""Bit-level operations that Numba lacks, as LLVM instructions."""

from typing import Any

from llvmlite import ir
from numba import types

from mcsim_kernels.jit import intrinsic


@intrinsic
def float_from_bits(_typing: Any, bits: Any) -> Any:
    """The float64 whose bit pattern is the 64-bit integer `bits`."""
    return types.float64(bits), lambda _context, builder, _sig, args: builder.bitcast(args[0], ir.DoubleType())


@intrinsic
def bits_of_float(_typing: Any, value: Any) -> Any:
    """The bit pattern of a float64, as an int64."""
    return types.int64(types.float64), lambda _context, builder, _sig, args: builder.bitcast(args[0], ir.IntType(64))


@intrinsic
def lowest_set_bit(_typing: Any, mask: Any) -> Any:
    """The position of the lowest set bit of a non-zero 64-bit integer."""
    return types.int64(mask), lambda _context, builder, _sig, args: builder.cttz(args[0], ir.IntType(1)(1))
