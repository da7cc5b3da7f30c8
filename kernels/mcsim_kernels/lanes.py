"""The hottest loops, written as LLVM vectors.

Numba's own vectoriser keeps generator states in memory and uses gather instructions, which are slow
on many processors. LLVM splits these vectors to fit whatever the processor has, with equal results.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from mcsim_kernels.jit import intrinsic

WIDTH = 8
#: Vectors whose length is a multiple of this are filled fastest.
GROUP = 64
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


def _nan_mask(builder: ir.IRBuilder, floats: Any) -> Any:
    return builder.zext(builder.bitcast(builder.fcmp_unordered("uno", floats, floats), ir.IntType(WIDTH)), _WORD)


class _Generators:
    """Emits xoshiro256++ steps, one generator a lane, with the states held in registers until `save`."""

    def __init__(self, builder: ir.IRBuilder, state: Any) -> None:
        self._builder = builder
        self._homes = [_words_at(builder, state, _WORD(k * WIDTH)) for k in range(4)]
        self._held = [cgutils.alloca_once_value(builder, builder.load(home, align=8)) for home in self._homes]

    def write_next(self, place: Any) -> None:
        builder = self._builder
        a, b, c, d = (builder.load(slot) for slot in self._held)
        builder.store(builder.add(_rotate(builder, builder.add(a, d), 23), a), place, align=8)
        c, d = builder.xor(c, a), builder.xor(d, b)
        shifted = builder.shl(b, _splat(17))
        stepped = builder.xor(a, d), builder.xor(b, c), builder.xor(c, shifted), _rotate(builder, d, 45)
        for value, slot in zip(stepped, self._held, strict=True):
            builder.store(value, slot)

    def save(self) -> None:
        for slot, home in zip(self._held, self._homes, strict=True):
            self._builder.store(self._builder.load(slot), home, align=8)


def _word(builder: ir.IRBuilder, place: Any, lane: int) -> Any:
    # An atomic load is one that LLVM will not merge back into a vector.
    return builder.load_atomic(builder.gep(builder.bitcast(place, _WORD.as_pointer()), [_WORD(lane)]), "monotonic", 8)


def _to_layer_points(builder: ir.IRBuilder, place: Any, widths: Any, slot_mask: Any) -> Any:
    width = ir.Constant(_FLOATS, ir.Undefined)
    for lane in range(WIDTH):
        entry = builder.load(builder.gep(widths, [builder.and_(_word(builder, place, lane), slot_mask)]))
        width = builder.insert_element(width, entry, ir.IntType(32)(lane))
    two_to_four = builder.or_(builder.lshr(builder.load(place, align=8), _splat(12)), _splat(1 << 62))
    points = builder.fmul(width, builder.fsub(builder.bitcast(two_to_four, _FLOATS), _splat(3.0)))
    builder.store(builder.bitcast(points, _WORDS), place, align=8)
    return points


@intrinsic
def write_random_bits(_typing: Any, state: Any, out: Any, start: Any, vectors: Any) -> Any:
    """Write `vectors` * WIDTH random words from out[start] on."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> None:
        saved, target = (_data(context, builder, signature.args[i], args[i]) for i in (0, 1))
        generators = _Generators(builder, saved)
        with cgutils.for_range(builder, args[3]) as loop:
            position = builder.add(args[2], builder.mul(loop.index, _WORD(WIDTH)))
            generators.write_next(_words_at(builder, target, position))
        generators.save()

    return types.void(state, out, types.int64, types.int64), generate


def _group_converter(write_ahead: bool) -> Any:
    def definition(_typing: Any, state: Any, out: Any, start: Any, widths: Any, slot_mask: Any) -> Any:
        def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> Any:
            saved, target, table = (_data(context, builder, signature.args[i], args[i]) for i in (0, 1, 3))
            generators, missed = _Generators(builder, saved), _WORD(0)
            for offset in range(0, GROUP, WIDTH):
                if write_ahead:
                    generators.write_next(_words_at(builder, target, builder.add(args[2], _WORD(offset + GROUP))))
                place = _words_at(builder, target, builder.add(args[2], _WORD(offset)))
                undefined = _nan_mask(builder, _to_layer_points(builder, place, table, args[4]))
                missed = builder.or_(missed, builder.shl(undefined, _WORD(offset)))
            if write_ahead:
                generators.save()
            return missed

        return types.uint64(state, out, types.int64, widths, types.int64), generate

    return intrinsic(definition)


#: (state, out, start, widths, slot_mask): turns the GROUP words from out[start] on into
#: widths[word & slot_mask] * uniform(-1, 1), the latter from the top 52 bits. Returns a mask of the NaN results.
convert_group = _group_converter(write_ahead=False)
#: The same, while it writes the next group's words: the one job waits on loads, the other on arithmetic.
convert_group_and_write_next = _group_converter(write_ahead=True)


def _transpose(builder: ir.IRBuilder, rows: list[Any]) -> list[Any]:
    """The columns of WIDTH vectors, by swapping ever larger blocks across the diagonal."""
    rows = list(rows)
    for size in (1, 2, 4):
        low = [lane - size + WIDTH if lane & size else lane for lane in range(WIDTH)]
        masks = [ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), [i + shift for i in low]) for shift in (0, size)]
        for top in (i for i in range(WIDTH) if not i & size):
            rows[top], rows[top + size] = (builder.shuffle_vector(rows[top], rows[top + size], m) for m in masks)
    return rows


@intrinsic
def evaluate_pieces(_typing: Any, values: Any, target: Any, source: Any, pieces: Any) -> Any:
    """WIDTH polynomials at once. `target` and `source` are flat positions in `values`.

    values[target:] holds row numbers of `pieces`, as integers, and receives each row's polynomial at values[source:].
    A row is a left end and WIDTH - 1 coefficients in x - left. Returns a mask of the results that are NaN.
    """

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> Any:
        data, table = (_data(context, builder, signature.args[i], args[i]) for i in (0, 3))
        place = _words_at(builder, data, args[1])
        starts = [builder.mul(_word(builder, place, lane), _WORD(WIDTH)) for lane in range(WIDTH)]
        rows = [builder.load(_words_at(builder, table, start), align=8) for start in starts]
        left, *coefficients = (builder.bitcast(column, _FLOATS) for column in _transpose(builder, rows))
        t = builder.fsub(builder.bitcast(builder.load(_words_at(builder, data, args[2]), align=8), _FLOATS), left)
        result = coefficients.pop()
        for coefficient in reversed(coefficients):
            result = builder.fadd(builder.fmul(result, t, flags=["contract"]), coefficient, flags=["contract"])
        builder.store(builder.bitcast(result, _WORDS), place, align=8)
        return _nan_mask(builder, result)

    return types.uint64(values, types.int64, types.int64, pieces), generate
