"""The decorators that compile every kernel, and the disk cache behind them."""

import functools
import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numba.extending
from numba.core.caching import FunctionCache, IndexDataCacheFile

# NumPy's error model lets divisions vectorise; full fastmath would drop NaN checks.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
# Reference counts are atomic, and can outlast the work. Code without them cannot allocate or return an array.
_LEAN_OPTIONS: dict[str, Any] = _OPTIONS | {"_nrt": False}
_INNER_OPTIONS: dict[str, Any] = _LEAN_OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_ROOT = Path(__file__).parent
_IMPORT = re.compile(r"^from mcsim_kernels\.([\w.]+) import", re.MULTILINE)


@functools.cache
def _source_digest(path: Path) -> str:
    """Digest of a kernel module and of all the kernel modules that it imports."""
    text = path.read_text(encoding="utf-8")
    imported = [_source_digest(_ROOT / f"{name.replace('.', '/')}.py") for name in _IMPORT.findall(text)]
    return hashlib.sha256("".join([text, *imported]).encode()).hexdigest()


class _KeyedFiles(IndexDataCacheFile):
    """Machine code that is stored with its key, and loaded only under that key.

    Numba writes its index first, and reuses the names of its files. After a failed write, or with two processes
    saving at once, the index can point to the code of an older kernel or of another signature.
    """

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (key, self._source_stamp, data))

    def load(self, key: Any) -> Any:
        stored = super().load(key)
        return stored[2] if stored is not None and stored[:2] == (key, self._source_stamp) else None


class _KernelCache(FunctionCache):
    """Numba's cache, except that it sees edits to imported kernels and never fails a run."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _KeyedFiles(self.cache_path, self._impl.filename_base, stamp)

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return (*super()._index_key(sig, codegen), _source_digest(Path(self._py_func.__code__.co_filename)))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged file can raise anything while it is unpickled
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


def _cached(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    dispatcher = numba.njit(**options)(function)
    with suppress(RuntimeError, OSError):  # no writable cache folder
        dispatcher._cache = _KernelCache(function)
    return dispatcher


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and cache it on disk where that is possible.

    Import other kernels as `from mcsim_kernels.module import name`, the form that the cache follows.
    """
    return _cached(function, _OPTIONS)


def lean_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that allocates nothing, and so can skip the atomic reference counts of every array it touches."""
    return _cached(function, _LEAN_OPTIONS)


def subroutine(function: Callable[..., Any]) -> Any:
    """A lean function that only kernels call; without a Python wrapper it compiles faster."""
    return numba.njit(**_INNER_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Any:
    """A subroutine that is always inlined, so that the loop around it can vectorise."""
    return numba.njit(forceinline=True, **_INNER_OPTIONS)(function)


def summation(function: Callable[..., Any]) -> Any:
    """A subroutine whose sums may be reordered, without which they do not vectorise."""
    options: dict[str, Any] = _INNER_OPTIONS | {"fastmath": {"contract", "reassoc"}}
    return numba.njit(**options)(function)


def spliced(function: Callable[..., Any]) -> Any:
    """A subroutine merged into its caller before LLVM runs, which otherwise optimises it again at every level."""
    return numba.njit(inline="always", error_model="numpy")(function)


def intrinsic(definition: Callable[..., Any]) -> Any:
    """Numba's `intrinsic`: the definition's first argument, the typing context, is not one of the call's."""
    return numba.extending.intrinsic(definition)
