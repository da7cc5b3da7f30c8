"""The generator's two hot loops, written as LLVM vectors.

Numba's own vectoriser keeps generator states in memory and uses gather instructions, which are slow
on many processors. LLVM splits these vectors to fit whatever the processor has, with equal results.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from mcsim_kernels.jit import intrinsic

WIDTH = 8
_WORD = ir.IntType(64)
_WORDS = ir.VectorType(_WORD, WIDTH)
_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)


def _splat(value: float) -> ir.Constant:
    return ir.Constant(_WORDS if isinstance(value, int) else _FLOATS, [value] * WIDTH)


def _data(context: Any, builder: ir.IRBuilder, array_type: Any, array: Any) -> Any:
    return context.make_array(array_type)(context, builder, array).data


def _words_at(builder: ir.IRBuilder, data: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(data, [index]), _WORDS.as_pointer())


def _rotate(builder: ir.IRBuilder, words: Any, bits: int) -> Any:
    return builder.or_(builder.shl(words, _splat(bits)), builder.lshr(words, _splat(64 - bits)))


@intrinsic
def write_random_bits(_typing: Any, state: Any, out: Any, start: Any, vectors: Any) -> Any:
    """Write `vectors` * WIDTH words of xoshiro256++ output from out[start] on, one generator a lane."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> None:
        saved, target = (_data(context, builder, signature.args[i], args[i]) for i in (0, 1))
        homes = [_words_at(builder, saved, _WORD(k * WIDTH)) for k in range(4)]
        held = [cgutils.alloca_once_value(builder, builder.load(home, align=8)) for home in homes]
        with cgutils.for_range(builder, args[3]) as loop:
            a, b, c, d = (builder.load(slot) for slot in held)
            position = builder.add(args[2], builder.mul(loop.index, _WORD(WIDTH)))
            output = builder.add(_rotate(builder, builder.add(a, d), 23), a)
            builder.store(output, _words_at(builder, target, position), align=8)
            c, d = builder.xor(c, a), builder.xor(d, b)
            shifted = builder.shl(b, _splat(17))
            stepped = builder.xor(a, d), builder.xor(b, c), builder.xor(c, shifted), _rotate(builder, d, 45)
            for value, slot in zip(stepped, held, strict=True):
                builder.store(value, slot)
        for slot, home in zip(held, homes, strict=True):
            builder.store(builder.load(slot), home, align=8)

    return types.void(state, out, types.int64, types.int64), generate


@intrinsic
def bits_to_layer_points(_typing: Any, out: Any, start: Any, widths: Any, slot_mask: Any) -> Any:
    """Turn the WIDTH words from out[start] on into widths[word & slot_mask] * uniform(-1, 1), in place.

    The uniform number comes from the top 52 bits. Returns a mask of the results that are NaN.
    """

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> Any:
        target, table = (_data(context, builder, signature.args[i], args[i]) for i in (0, 2))
        place = _words_at(builder, target, args[1])
        words = builder.bitcast(place, _WORD.as_pointer())
        width = ir.Constant(_FLOATS, ir.Undefined)
        for lane in range(WIDTH):
            # An atomic load is one that LLVM will not merge back into a vector.
            word = builder.load_atomic(builder.gep(words, [_WORD(lane)]), "monotonic", 8)
            entry = builder.load(builder.gep(table, [builder.and_(word, args[3])]))
            width = builder.insert_element(width, entry, ir.IntType(32)(lane))
        two_to_four = builder.or_(builder.lshr(builder.load(place, align=8), _splat(12)), _splat(1 << 62))
        points = builder.fmul(width, builder.fsub(builder.bitcast(two_to_four, _FLOATS), _splat(3.0)))
        builder.store(builder.bitcast(points, _WORDS), place, align=8)
        missed = builder.fcmp_unordered("uno", points, points)
        return builder.zext(builder.bitcast(missed, ir.IntType(WIDTH)), _WORD)

    return types.uint64(out, types.int64, widths, types.int64), generate
