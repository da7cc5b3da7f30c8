"""Decorators for subroutines that take a walker.

Numba copies a subroutine into each of its callers and optimises it there again, so a deep tree of calls takes
minutes to compile. A `linked` subroutine is compiled and cached once, and its callers find it by name.
"""

import threading
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import binding
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from mcsim_kernels.jit import lean_kernel

INTEGER, FLOAT, NOTHING = types.int64, types.float64, types.none
VECTOR, MATRIX = types.float64[::1], types.float64[:, ::1]

_unlinked: list[tuple[str, Any, Any, tuple[Any, ...]]] = []
#: Keeps the machine code alive.
_loaded: list[Any] = []
_lock = threading.Lock()


def linked(result: Any, *others: Any) -> Callable[[Callable[..., Any]], Any]:
    """A subroutine of a walker and arguments of the `others` types. It must not raise."""

    def decorate(function: Callable[..., Any]) -> Any:
        name = f"{function.__module__}.{function.__name__}"
        dispatcher = lean_kernel(function)
        dispatcher.targetoptions.update(no_cpython_wrapper=True, no_cfunc_wrapper=True)
        _unlinked.append((name, dispatcher, result, others))

        def signature(_self: Any, args: Any, _keywords: Any) -> Any:
            return result(args[0], *others)

        def call(context: Any, builder: Any, sig: Any, args: Any) -> Any:
            kind = context.call_conv.get_function_type(result, sig.args)
            callee = cgutils.get_or_insert_function(builder.module, kind, name)
            return context.call_conv.call_function(builder, callee, result, sig.args, args)[1]

        template = type(function.__name__, (AbstractTemplate,), {"key": function, "generic": signature})
        infer_global(function, types.Function(template))
        lower_builtin(function, types.VarArg(types.Any))(call)
        return function

    return decorate


def link(walker: Any) -> None:
    """Load or compile the linked subroutines, each after those it calls. Call this before any kernel that uses one."""
    with _lock:
        while _unlinked:
            name, dispatcher, result, others = _unlinked[0]
            arguments = (numba.typeof(walker), *others)
            dispatcher.compile(result(*arguments))
            compiled = dispatcher.overloads[arguments]
            binding.add_symbol(name, compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))
            _loaded.append(_unlinked.pop(0))
