"""Reads an expression from text. Only the forms listed here exist; nothing is ever executed."""

from __future__ import annotations

import ast
import functools
import math
import operator
import unicodedata
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from mcsim.errors import ModelError, at_most, brief, unknown
from mcsim.expressions.graph import Expr, as_expr, call, maximum, minimum, where
from mcsim.heartbeat import heartbeat
from mcsim.terminal import plural

MAX_CHARACTERS = 200_000
MAX_DEPTH = 150

_BINARY: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.And: operator.and_,
    ast.Or: operator.or_,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_UNARY: dict[type, Callable[[Any], Any]] = {ast.USub: operator.neg, ast.UAdd: operator.pos, ast.Not: operator.invert}
#: Names that NumPy spells otherwise.
NUMPY_NAMES = {"abs": "absolute", "asin": "arcsin", "acos": "arccos", "atan": "arctan", "atan2": "arctan2"}
_ONE_ARGUMENT = "abs sqrt exp log log10 sin cos tan asin acos atan arcsin arccos arctan sinh cosh tanh floor ceil sign"
_ARITY = dict.fromkeys(_ONE_ARGUMENT.split(), 1) | {"atan2": 2, "arctan2": 2, "hypot": 2, "where": 3, "clip": 3}
_EXTREMES = {"min": minimum, "max": maximum}
_TYPOGRAPHIC = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{MULTIPLICATION SIGN}": "*"})
_CONSTANTS = {"pi": math.pi, "inf": math.inf}


def parse(text: str, scope: Mapping[str, Expr]) -> Expr:
    """The graph of `text`, whose names are looked up in `scope`."""
    at_most(MAX_CHARACTERS, len(text), "characters in an expression", "give parts of it names as variables")
    heartbeat()
    source = " ".join(" ".join(line.partition("#")[0] for line in text.translate(_TYPOGRAPHIC).splitlines()).split())
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(source, mode="eval")
    except (RecursionError, MemoryError):
        raise ModelError(
            f"the expression is too deep: it may nest {MAX_DEPTH} levels, and chain 2,000 terms without brackets"
        ) from None
    except (SyntaxError, ValueError) as error:
        cause = getattr(error, "msg", str(error))
        offset = getattr(error, "offset", None)
        near = f" at {brief(source[offset - 1 :], 24)}" if offset and offset <= len(source) else ""
        raise ModelError(f"cannot read the expression {brief(source)}: {cause}{near}") from None
    return _Reader(source, scope).read(tree.body, 0)


def spelt_as_python(name: str) -> str:
    """The name as Python's parser sees it: the micro sign and Greek mu, say, are one letter."""
    return unicodedata.normalize("NFKC", name)


def look_up(name: str, scope: Mapping[str, Expr]) -> Expr | None:
    """The entry of `scope` that a parsed name or a function's argument stands for."""
    key = name if name in scope else next((each for each in scope if spelt_as_python(each) == name), None)
    return None if key is None else scope[key]


class _Reader:
    def __init__(self, source: str, scope: Mapping[str, Expr]) -> None:
        self._source, self._scope = source, scope
        # A name that the scope lacks, such as pi, takes a search through all of it.
        self._look_up = functools.cache(functools.partial(look_up, scope=scope))

    def read(self, node: ast.expr, depth: int) -> Expr:
        if depth > MAX_DEPTH:
            raise ModelError(f"the expression is too deep: it may nest {MAX_DEPTH} levels")
        read = functools.partial(self.read, depth=depth + 1)
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                if abs(value) > 1.7e308:
                    raise ModelError(f"the number {self._quote(node)} is too large")
                return as_expr(value)
            case ast.Name(id=name):
                return self._name(name)
            case ast.BinOp():
                return self._chain(node, read)
            case ast.UnaryOp() if type(node.op) in _UNARY:
                return _UNARY[type(node.op)](read(node.operand))
            case ast.BoolOp():
                return functools.reduce(_BINARY[type(node.op)], map(read, node.values))
            case ast.Compare() if all(type(op) in _BINARY for op in node.ops):
                sides = [read(side) for side in (node.left, *node.comparators)]
                return minimum(*(_BINARY[type(op)](sides[i], sides[i + 1]) for i, op in enumerate(node.ops)))
            case ast.IfExp():
                return where(read(node.test), read(node.body), read(node.orelse))
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return self._call(name, node.args, read)
        raise self._refusal(node)

    def _name(self, name: str) -> Expr:
        found = self._look_up(name)
        if found is None and name not in _CONSTANTS:
            raise unknown("name", name, self._scope)
        return as_expr(_CONSTANTS[name]) if found is None else found

    def _chain(self, node: ast.expr, read: Callable[[ast.expr], Expr]) -> Expr:
        """a + b + c + ... leans left, and is read in a loop so that a long sum counts as one level."""
        links = []
        while isinstance(node, ast.BinOp):
            if isinstance(node.op, ast.BitXor):
                raise ModelError(f"write powers with **, not ^, in {self._quote(node)}")
            if type(node.op) not in _BINARY:
                raise self._refusal(node)
            links.append(node)
            node = node.left
        result = read(node)
        for link in reversed(links):
            result = _BINARY[type(link.op)](result, read(link.right))
        return result

    def _call(self, name: str, args: list[ast.expr], read: Callable[[ast.expr], Expr]) -> Expr:
        if name in _EXTREMES:
            if len(args) < 2:
                raise ModelError(f"{name} takes two or more arguments, not {len(args)}")
            return _EXTREMES[name](*map(read, args))
        if name not in _ARITY:
            raise unknown("function", name, [*_EXTREMES, *_ARITY])
        if len(args) != _ARITY[name]:
            raise ModelError(f"{name} takes {_ARITY[name]} {plural(_ARITY[name], 'argument')}, not {len(args)}")
        return call(NUMPY_NAMES.get(name, name), *map(read, args))

    def _quote(self, node: ast.expr) -> str:
        return brief(ast.get_source_segment(self._source, node))

    def _refusal(self, node: ast.expr) -> ModelError:
        return ModelError(
            f"{self._quote(node)} is not allowed: an expression has numbers, names, arithmetic, comparisons "
            "and functions such as min, where and sqrt"
        )
