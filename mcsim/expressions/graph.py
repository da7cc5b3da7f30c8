"""The expression graph. Operators and NumPy or SciPy ufuncs on an `Expr` build new nodes."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np
from scipy import special

from mcsim.arrays import Floats
from mcsim.expressions.size import node_counter
from mcsim.pacing import paced
from mcsim_kernels.tape import Op

_LARGEST_EXPANDED_POWER = 64
# A sum of more terms than this, on fewer points, is evaluated as one matrix product.
_MANY_TERMS = 64

#: Answers `if expr:` while a Python function is traced.
branch_oracle: ContextVar[Callable[[Expr], bool]] = ContextVar("branch_oracle")


class Expr:
    """A node: a `constant`, an `input`, a `linear` combination, a `table`, or an operation of OPERATIONS.

    `value` holds the constant, the input's name, (offset, *coefficients) or the table.
    `==` builds a node too, so never look for one in a list. Sets and dicts are safe: no two nodes share a hash.
    """

    __slots__ = ("args", "op", "value")

    def __init__(self, op: str, args: tuple[Expr, ...] = (), value: Any = None) -> None:
        self.op, self.args, self.value = op, args, value
        if (count := node_counter.get()) is not None:
            count()

    @property
    def is_constant(self) -> bool:
        return self.op == "constant"

    def __add__(self, other: Operand) -> Expr:
        return linear(0.0, [(1.0, self), (1.0, other)])

    def __sub__(self, other: Operand) -> Expr:
        return linear(0.0, [(1.0, self), (-1.0, other)])

    def __rsub__(self, other: Operand) -> Expr:
        return as_expr(other) - self

    def __mul__(self, other: Operand) -> Expr:
        other = as_expr(other)
        if self.is_constant or other.is_constant:
            factor, term = (self, other) if self.is_constant else (other, self)
            return linear(0.0, [(factor.value, term)])
        return apply("multiply", self, other)

    def __truediv__(self, other: Operand) -> Expr:
        return apply("divide", self, other)

    def __rtruediv__(self, other: Operand) -> Expr:
        return apply("divide", other, self)

    def __floordiv__(self, other: Operand) -> Expr:
        return apply("floor", self / other)

    def __mod__(self, other: Operand) -> Expr:
        return self - self // other * other

    def __pow__(self, other: Operand) -> Expr:
        return _power(self, as_expr(other))

    def __rpow__(self, other: Operand) -> Expr:
        return _power(as_expr(other), self)

    def __neg__(self) -> Expr:
        return linear(0.0, [(-1.0, self)])

    def __pos__(self) -> Expr:
        return self

    def __abs__(self) -> Expr:
        return apply("absolute", self)

    def __lt__(self, other: Operand) -> Expr:
        return apply("less", self, other)

    def __le__(self, other: Operand) -> Expr:
        return apply("less_equal", self, other)

    def __gt__(self, other: Operand) -> Expr:
        return apply("less", other, self)

    def __ge__(self, other: Operand) -> Expr:
        return apply("less_equal", other, self)

    def __eq__(self, other: Operand) -> Expr:  # type: ignore[override]
        return apply("equal", self, other)

    def __ne__(self, other: Operand) -> Expr:  # type: ignore[override]
        return 1.0 - (self == other)

    def __and__(self, other: Operand) -> Expr:
        return minimum(self != 0, as_expr(other) != 0)

    def __or__(self, other: Operand) -> Expr:
        return maximum(self != 0, as_expr(other) != 0)

    def __invert__(self) -> Expr:
        return self == 0

    __radd__ = __add__
    __rmul__ = __mul__
    __hash__ = object.__hash__

    def __bool__(self) -> bool:
        if self.is_constant:
            return bool(self.value)
        oracle = branch_oracle.get(None)
        if oracle is None:
            raise TypeError("a random expression has no truth value")
        return oracle(self)

    def __float__(self) -> float:
        if not self.is_constant:
            raise TypeError("a random expression has no single value")
        return float(self.value)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            return NotImplemented
        return call(ufunc.__name__, *operands)

    def __array_function__(self, function: Callable[..., Any], _types: Any, args: Any, options: Any) -> Any:
        return NotImplemented if options else call(function.__name__, *args)

    def __reduce__(self) -> tuple[Any, ...]:
        if not self.args:
            return Expr, (self.op, (), self.value)
        # A flat list, because pickle would recurse through a deep graph. Leaves stay shared between graphs.
        nodes = walk([self])
        leaves, inner = [node for node in nodes if not node.args], [node for node in nodes if node.args]
        position = {node: i for i, node in enumerate(leaves + inner)}
        return _from_rows, (leaves, [(node.op, [position[arg] for arg in node.args], node.value) for node in inner])


Operand = Expr | float


def _from_rows(leaves: list[Expr], rows: list[tuple[str, list[int], Any]]) -> Expr:
    nodes = list(leaves)
    for op, args, value in rows:
        nodes.append(Expr(op, tuple(nodes[i] for i in args), value))
    return nodes[-1]


def _comparison(compare: np.ufunc) -> Callable[[Any, Any], Any]:
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, compare(a, b))


_FIRST_NAMED = Op.MULTIPLY
#: The NumPy form of each operation that the tape has an instruction for.
OPERATIONS: dict[str, Callable[..., Any]] = {
    name: getattr(np, name, None) or getattr(special, name)
    for name in (op.name.lower() for op in Op if op >= _FIRST_NAMED and op != Op.TABLE)
} | {
    "less": _comparison(np.less),
    "less_equal": _comparison(np.less_equal),
    "equal": _comparison(np.equal),
    "where": lambda condition, a, b: np.where(np.isnan(condition), np.nan, np.where(condition != 0, a, b)),
    "power": lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, np.power(a, b)),
}


def symbol(name: str) -> Expr:
    """An input. Inputs of one name are the same input."""
    return Expr("input", value=name)


def as_expr(value: Any) -> Expr:
    if isinstance(value, Expr):
        return value
    if isinstance(value, numbers.Real | np.bool_) or (isinstance(value, np.ndarray) and value.ndim == 0):
        return Expr("constant", value=float(value))
    raise TypeError(f"{type(value).__name__} is not a number")


def linear(offset: float, terms: Iterable[tuple[float, Operand]]) -> Expr:
    """offset + the sum of coefficient * term."""
    coefficients, args = [], []
    for coefficient, operand in terms:
        term = as_expr(operand)
        if term.is_constant:
            offset += coefficient * term.value
        else:
            coefficients.append(float(coefficient))
            args.append(term)
    return linear_of_random(float(offset), coefficients, args)


def linear_of_random(offset: float, coefficients: Sequence[float], terms: Sequence[Expr]) -> Expr:
    """`linear` for terms that are known not to be constants."""
    if len(terms) == 1 and coefficients[0] == 1 and offset == 0:
        return terms[0]
    return Expr("linear", tuple(terms), (offset, *coefficients)) if terms else as_expr(offset)


def weighted_sum(offset: float, weights: Floats, inputs: Sequence[Expr]) -> Expr:
    """offset + weights . inputs, without the terms whose weight is zero."""
    used = np.flatnonzero(weights)
    return linear_of_random(float(offset), weights[used].tolist(), [inputs[i] for i in used.tolist()])


def apply(op: str, *operands: Operand) -> Expr:
    """One of OPERATIONS, computed at once if its operands are constants."""
    args = tuple(as_expr(operand) for operand in operands)
    if all(arg.is_constant for arg in args):
        with np.errstate(all="ignore"):
            return as_expr(OPERATIONS[op](*(arg.value for arg in args)))
    if op == "where" and args[0].is_constant and not math.isnan(args[0].value):
        return args[1] if args[0].value else args[2]
    return Expr(op, args)


def where(condition: Operand, chosen: Operand, otherwise: Operand) -> Expr:
    return apply("where", condition, chosen, otherwise)


def minimum(*operands: Operand) -> Expr:
    return functools.reduce(functools.partial(apply, "minimum"), map(as_expr, operands))


def maximum(*operands: Operand) -> Expr:
    return functools.reduce(functools.partial(apply, "maximum"), map(as_expr, operands))


def clip(value: Operand, low: Operand, high: Operand) -> Expr:
    return minimum(maximum(value, low), high)


def _power(base: Expr, exponent: Expr) -> Expr:
    """A power, through the vector instructions where they give the same value."""
    if base.is_constant or not exponent.is_constant or exponent.value == 0:
        return apply("power", base, exponent)
    n = exponent.value
    if n == 0.5:
        return apply("sqrt", base)
    if n % 1 > 0:
        return apply("exp", n * apply("log", base))
    if not abs(n) <= _LARGEST_EXPANDED_POWER:
        return apply("power", base, exponent)
    result = base
    for bit in bin(abs(int(n)))[3:]:
        result = result * result * base if bit == "1" else result * result
    return result if n > 0 else 1.0 / result


_COMPOSED: dict[str, Callable[..., Expr]] = {
    "add": Expr.__add__,
    "subtract": Expr.__sub__,
    "multiply": Expr.__mul__,
    "negative": Expr.__neg__,
    "remainder": Expr.__mod__,
    "greater": Expr.__gt__,
    "greater_equal": Expr.__ge__,
    "not_equal": Expr.__ne__,
    "logical_and": Expr.__and__,
    "logical_or": Expr.__or__,
    "logical_not": Expr.__invert__,
    "fabs": Expr.__abs__,
    "power": _power,
    "clip": clip,
    "square": lambda x: x * x,
    "hypot": lambda x, y: apply("sqrt", x * x + y * y),
    "sign": lambda x: (x > 0) - (x < 0),
    "ceil": lambda x: -apply("floor", -x),
    "log2": lambda x: apply("log", x) / math.log(2),
    "radians": lambda x: x * (math.pi / 180),
    "deg2rad": lambda x: x * (math.pi / 180),
    "degrees": lambda x: x * (180 / math.pi),
}


def call(name: str, *operands: Operand) -> Expr:
    """The graph of the NumPy or scipy.special function `name`; TypeError if there is none."""
    if name in _COMPOSED:
        return _COMPOSED[name](*map(as_expr, operands))
    if name not in OPERATIONS or (name == "where" and len(operands) != 3):
        raise TypeError(f"{name} has no graph")
    return apply(name, *operands)


def walk(roots: Sequence[Expr]) -> list[Expr]:
    """Every node under `roots`, once, each after its arguments."""
    order: list[Expr] = []
    seen: set[Expr] = set()
    path: list[Expr] = []
    unvisited = [iter(roots)]
    while unvisited:
        for node in unvisited[-1]:
            if node not in seen:
                seen.add(node)
                if node.args:
                    path.append(node)
                    unvisited.append(iter(node.args))
                    break
                order.append(node)
        else:
            unvisited.pop()
            if path:
                order.append(path.pop())
    return order


def last_uses(order: Sequence[Expr]) -> Iterator[set[Expr]]:
    """For each node of a `walk`, those of its arguments that no later node needs."""
    last_user = {arg: node for node in paced(order) for arg in node.args}
    return ({arg for arg in node.args if last_user[arg] is node} for node in order)


def inputs_of(*roots: Expr) -> set[str]:
    return {node.value for node in walk(roots) if node.op == "input"}


def rebuild(node: Expr, args: Sequence[Expr]) -> Expr:
    """`node` on other arguments, with constants folded."""
    if node.op == "linear":
        return linear(node.value[0], zip(node.value[1:], args, strict=True))
    if node.op == "table":
        return as_expr(node.value(args[0].value)) if args[0].is_constant else Expr("table", (args[0],), node.value)
    return call(node.op, *args) if args else node


def substitute(root: Expr, replacements: Mapping[str, Operand]) -> Expr:
    """`root` with the named inputs replaced."""
    return substitute_all([root], replacements)[0]


def substitute_all(roots: Sequence[Expr], replacements: Mapping[str, Operand]) -> list[Expr]:
    def replacement(node: Expr) -> Expr | None:
        return as_expr(replacements[node.value]) if node.op == "input" and node.value in replacements else None

    return replace_nodes(roots, replacement)


def replace_nodes(roots: Sequence[Expr], replacement: Callable[[Expr], Expr | None]) -> list[Expr]:
    """The graphs, rebuilt around each node for which `replacement` gives another."""
    new: dict[Expr, Expr] = {}
    for node in paced(walk(roots)):
        other = replacement(node)
        new[node] = rebuild(node, [new[arg] for arg in node.args]) if other is None else other
    return [new[root] for root in roots]


def is_square(node: Expr) -> bool:
    return node.op == "multiply" and node.args[0] is node.args[1]


def evaluate(root: Expr, inputs: Mapping[str, Any]) -> Any:
    """The value of `root` in NumPy, broadcast over the inputs. For set-up; sampling uses a `Program`."""
    return evaluate_all([root], inputs)[0]


def evaluate_all(roots: Sequence[Expr], inputs: Mapping[str, Any]) -> list[Any]:
    values: dict[Expr, Any] = {}
    order, kept = walk(roots), set(roots)
    shapes = {np.shape(each) for each in inputs.values()}
    shape = np.broadcast_shapes(*shapes)
    has_few_points = shapes == {shape} and len(shape) == 1 and shape[0] < _MANY_TERMS
    with np.errstate(all="ignore"):
        for node, spent in zip(paced(order), last_uses(order), strict=True):
            args = [values[arg] for arg in node.args]
            for arg in spent:
                if arg not in kept:
                    del values[arg]
            if node.op == "constant":
                value: Any = np.float64(node.value)
            elif node.op == "input":
                value = np.asarray(inputs[node.value], dtype=float)
            elif node.op == "linear" and has_few_points and len(args) > _MANY_TERMS:
                value = node.value[0] + np.dot(node.value[1:], args)
            elif node.op == "linear":
                value = sum((c * arg for c, arg in zip(node.value[1:], args, strict=True)), node.value[0])
            else:
                value = (node.value if node.op == "table" else OPERATIONS[node.op])(*args)
            values[node] = value
    return [values[root] + np.zeros(shape) for root in roots]
