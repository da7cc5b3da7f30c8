"""The decorators of `mcsim_kernels.jit`, for functions that only borrow the caller's arrays.

Without reference counts, which are atomic, passing a tuple of arrays or taking a slice costs next to nothing.
Such a function cannot allocate or return an array.
"""

from collections.abc import Callable
from typing import Any

import numba

from mcsim_kernels.jit import inline as counted_inline
from mcsim_kernels.jit import kernel as counted_kernel
from mcsim_kernels.jit import subroutine as counted_subroutine


def _uncounted(dispatcher: Any) -> Any:
    dispatcher.targetoptions["_nrt"] = False
    return dispatcher


def kernel(function: Callable[..., Any]) -> Any:
    return _uncounted(counted_kernel(function))


def subroutine(function: Callable[..., Any]) -> Any:
    return _uncounted(counted_subroutine(function))


def inline(function: Callable[..., Any]) -> Any:
    return _uncounted(counted_inline(function))


def summation(function: Callable[..., Any]) -> Any:
    """A subroutine whose sums may be reordered, without which they do not vectorise."""
    dispatcher = subroutine(function)
    dispatcher.targetoptions["fastmath"] = {"contract", "reassoc"}
    return dispatcher


def spliced(function: Callable[..., Any]) -> Any:
    """A subroutine merged into its caller before LLVM runs, which otherwise optimises it again at every level."""
    return numba.njit(inline="always", error_model="numpy")(function)
