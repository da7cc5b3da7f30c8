"""A digest of what defines a model, by which a checkpoint knows its own."""

from __future__ import annotations

import dataclasses
import dis
import functools
import hashlib
import numbers
import os
import types
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mcsim.expressions.trace import names_in
from mcsim.models.base import Model
from mcsim.stream import PREPARATION, Stream

_DEEPEST = 12
_NO_EFFECT = ("title", "run")


def fingerprint(model: Model, with_state: bool = False) -> str:
    """Covers the arguments, the contents of data files, and the code of functions with the values they refer to.

    `with_state` adds their counters and paths, as in checkpoints that hold no evaluations.
    """
    margins = b""
    if model.dimension is not None and not model.opaque:  # for what a traced function read from elsewhere
        with np.errstate(over="ignore"):
            rounded = model.margins(2 * Stream(0, PREPARATION).normal(model.dimension, 16)).astype(np.float32)
        margins = np.nan_to_num(rounded).tobytes()
    return digest(model, margins, with_state)


def digest(value: Any, suffix: bytes = b"", with_state: bool = False) -> str:
    """SHA-256 of numbers, text and code, however they are nested."""
    sha = hashlib.sha256()
    for part in _parts(value, _DEEPEST, with_state):
        sha.update(b"%d:%s" % (len(part), part))
    sha.update(suffix)
    return sha.hexdigest()


def _parts(value: Any, depth: int, with_state: bool) -> Iterator[bytes]:
    if isinstance(value, numbers.Real):
        yield repr(float(value)).encode()
    elif isinstance(value, str | bytes | None):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        yield value.astype("<f8").tobytes()
    elif depth:
        for each in _members(value, with_state):
            yield from _parts(each, depth - 1, with_state)
        yield b"end"


def _members(value: Any, with_state: bool) -> list[Any]:
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        # Defaults are left out, so that a field added later does not change the digest.
        given = {
            f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.init and not _is_default(value, f)
        }
        if isinstance(given.get("file"), str | os.PathLike) and os.path.isfile(given["file"]):
            with open(given["file"], "rb") as file:
                given["file"] = hashlib.file_digest(file, "sha256").hexdigest()
        return [type(value).__name__, *sorted(item for item in given.items() if item[0] not in _NO_EFFECT)]
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names, value.co_varnames]
    if isinstance(value, types.FunctionType):
        return [value.__code__, value.__defaults__, value.__kwdefaults__, _referred_to(value, with_state)]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if hasattr(value, "dist") and hasattr(value, "kwds"):  # a frozen SciPy law
        return [type(value.dist).__name__, value.args, value.kwds]
    if hasattr(value, "to_numpy"):
        return [value.to_numpy()]
    return [type(value).__name__]


def _is_default(owner: Any, field: dataclasses.Field[Any]) -> bool:
    value = getattr(owner, field.name)
    return value is field.default or (isinstance(value, str | int | float) and value == field.default)


def _referred_to(function: types.FunctionType, with_state: bool) -> list[Any]:
    """The numbers, text, arrays and helpers' code outside a function that it uses. Lists and the like may be logs."""
    code = function.__code__
    named = [(name, function.__globals__.get(name)) for name in sorted(names_in(code))]
    named += zip(code.co_freevars, (cell.cell_contents for cell in function.__closure__ or ()), strict=True)
    if not with_state:  # a count of its own calls, or a solver's scratch folder, differs from one start to the next
        assigned = {op.argval for op in dis.get_instructions(code) if op.opname in ("STORE_GLOBAL", "STORE_DEREF")}
        named = [(name, each) for name, each in named if name not in assigned and not _is_path(each)]
    values = [each for _, each in named]
    plain = [each for each in values if isinstance(each, numbers.Real | str | tuple | np.ndarray)]
    return plain + [each.__code__ for each in values if isinstance(each, types.FunctionType)]


def _is_path(value: Any) -> bool:
    return isinstance(value, str) and os.path.isabs(value)
