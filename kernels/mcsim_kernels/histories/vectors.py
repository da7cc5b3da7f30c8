"""Eight floats as one value, for loops that Numba's vectoriser leaves scalar. Nothing checks an index."""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from mcsim_kernels.jit import intrinsic

LANES = 8
_FLOATS = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(32)


class _Vector(types.Type):
    def __init__(self) -> None:
        super().__init__("EightFloats")


_VECTOR = _Vector()
register_model(_Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


def _define(operation: Any, instruction: str) -> None:
    type_callable(operation)(lambda _context: lambda a, b: _VECTOR if a == b == _VECTOR else None)
    lower_builtin(operation, _Vector, _Vector)(
        lambda _context, builder, _sig, args: getattr(builder, instruction)(*args, flags=("contract",))
    )


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


def _address(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), _FLOATS.as_pointer())


def _shuffled(builder: ir.IRBuilder, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, LANES), order))


def _lesser(builder: ir.IRBuilder, a: Any, b: Any) -> Any:
    return builder.select(builder.or_(builder.fcmp_ordered("<", a, b), builder.fcmp_unordered("uno", a, a)), a, b)


def _folded(builder: ir.IRBuilder, vector: Any, combine: Any) -> Any:
    for half in (4, 2, 1):
        vector = combine(builder, vector, _shuffled(builder, vector, [lane ^ half for lane in range(LANES)]))
    return builder.extract_element(vector, _INDEX(0))


@intrinsic
def load(_typing: Any, array: Any, start: Any) -> Any:
    """The eight numbers from `start` on."""
    return _VECTOR(array, types.int64), lambda *call: call[1].load(_address(*call), align=8)


@intrinsic
def store(_typing: Any, array: Any, start: Any, vector: Any) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args), align=8)

    return types.void(array, types.int64, _VECTOR), generate


@intrinsic
def splat(_typing: Any, value: Any) -> Any:
    """Eight copies of a number."""

    def generate(_context: Any, builder: ir.IRBuilder, _sig: Any, args: Any) -> Any:
        first = builder.insert_element(ir.Constant(_FLOATS, ir.Undefined), args[0], _INDEX(0))
        return _shuffled(builder, first, [0] * LANES)

    return _VECTOR(types.float64), generate


@intrinsic
def lesser(_typing: Any, a: Any, b: Any) -> Any:
    """The smaller in each lane; NaN wins."""
    return _VECTOR(_VECTOR, _VECTOR), lambda _context, builder, _sig, args: _lesser(builder, *args)


@intrinsic
def least(_typing: Any, vector: Any) -> Any:
    """The smallest lane; NaN wins."""
    return types.float64(_VECTOR), lambda _context, builder, _sig, args: _folded(builder, args[0], _lesser)


@intrinsic
def total(_typing: Any, vector: Any) -> Any:
    """The sum of the lanes."""
    return types.float64(_VECTOR), lambda _context, builder, _sig, args: _folded(builder, args[0], ir.IRBuilder.fadd)


@intrinsic
def below(_typing: Any, a: Any, b: Any) -> Any:
    """A bit for each lane, set where a < b."""

    def generate(_context: Any, builder: ir.IRBuilder, _sig: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(builder.fcmp_ordered("<", *args), ir.IntType(LANES)), ir.IntType(64))

    return types.int64(_VECTOR, _VECTOR), generate
