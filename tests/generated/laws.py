"""Expressions and distributions of the plain simulator.

`env` maps names to numbers, or to columns with one row a life. A law is a table of a model file, or a plain value.
"""

import ast
import functools

import numpy as np
from scipy import special

FUNCTIONS = vars(np) | {"min": np.minimum, "max": np.maximum}

#: The survival function of z = (x - loc) / scale and its inverse, for the shape k.
STANDARD = {
    "normal": (lambda z, k: special.ndtr(-z), lambda q, k: -special.ndtri(q)),
    "lognormal": (lambda z, k: special.ndtr(-np.log(z.clip(1e-300)) / k), lambda q, k: np.exp(-k * special.ndtri(q))),
    "gumbel": (lambda z, k: -np.expm1(-np.exp(-z)), lambda q, k: -np.log(-np.log1p(-q))),
    "frechet": (lambda z, k: -np.expm1(-(z.clip(0) ** -k)), lambda q, k: (-np.log1p(-q)) ** (-1 / k)),
    "weibull": (lambda z, k: np.exp(-(z.clip(0) ** k)), lambda q, k: (-np.log(q)) ** (1 / k)),
    "exponential": (lambda z, k: np.exp(-z.clip(0)), lambda q, k: -np.log(q)),
    "uniform": (lambda z, k: 1 - z.clip(0, 1), lambda q, k: 1 - q),
}


class _Elementwise(ast.NodeTransformer):
    """Makes a comparison worth 1 or 0, `and` their minimum and `or` their maximum."""

    def visit_Compare(self, node):
        return ast.BinOp(ast.Constant(1.0), ast.Mult(), self.generic_visit(node))

    def visit_BoolOp(self, node):
        name = ast.Name("min" if isinstance(node.op, ast.And) else "max", ast.Load())
        return functools.reduce(lambda a, b: ast.Call(name, [a, b], []), self.generic_visit(node).values)


@functools.cache
def _compiled(text):
    return compile(ast.fix_missing_locations(_Elementwise().visit(ast.parse(text, mode="eval"))), text, "eval")


def value(number, env):
    """A number or an expression."""
    return eval(_compiled(number), FUNCTIONS, env) if isinstance(number, str) else number


def _parameters(law, env):
    """(loc, scale, shape)."""
    p = {key: value(each, env) for key, each in law.items() if key != "dist"}
    if "cov" in p:
        p["std"] = p["cov"] * abs(p["mean"])
    match law["dist"]:
        case "normal":
            return p["mean"], p["std"], None
        case "lognormal":
            ratio = 1 + (p["std"] / p["mean"]) ** 2
            return 0, p["mean"] / np.sqrt(ratio), np.sqrt(np.log(ratio))
        case "exponential":
            return 0, p["mean"], None
        case "uniform":
            return p["low"], p["high"] - p["low"], None
    return p.get("loc", 0), p["scale"], p.get("shape")


def _without(law, key):
    return {name: each for name, each in law.items() if name != key}


def sf(law, env, x):
    """P(X >= x), for a law without `max_of`."""
    x = np.asarray(x, float)
    if not isinstance(law, dict):
        return 1.0 * (value(law, env) >= x)
    if "truncate" in law:
        whole = _without(law, "truncate")
        low, high = (sf(whole, env, end) for end in law["truncate"])
        return np.clip((sf(whole, env, x) - high) / (low - high), 0, 1)
    if law["dist"] == "mixture":
        return sum(weight * sf(part, env, x) for weight, part in zip(law["weights"], law["components"], strict=True))
    loc, scale, shape = _parameters(law, env)
    return STANDARD[law["dist"]][0]((x - loc) / scale, shape)


def draw(law, env, q):
    """Draws of the law from uniform numbers q. But for a mixture, each is the value exceeded with probability q.

    `min_of`, the least of n draws, is the simulator's own key.
    """
    if not isinstance(law, dict):
        return value(law, env) + 0 * q
    if "max_of" in law:
        return draw(_without(law, "max_of"), env, -np.expm1(np.log1p(-q) / law["max_of"]))
    if "min_of" in law:
        return draw(_without(law, "min_of"), env, np.minimum(q ** (1 / law["min_of"]), 1 - 1e-16))
    if "truncate" in law:
        whole = _without(law, "truncate")
        low, high = (sf(whole, env, end) for end in law["truncate"])
        return draw(whole, env, high + q * (low - high))
    if law["dist"] == "empirical":
        order = np.argsort(law["values"])[::-1]
        ends = np.cumsum(np.take(law["weights"], order))
        return np.take(law["values"], order)[np.searchsorted(ends[:-1], q)]
    if law["dist"] == "mixture":
        x, start = 0, 0
        for weight, part in zip(law["weights"], law["components"], strict=True):
            x = np.where(q >= start, draw(part, env, np.clip((q - start) / weight, 1e-300, 1 - 1e-16)), x)
            start += weight
        return x
    loc, scale, shape = _parameters(law, env)
    return loc + scale * STANDARD[law["dist"]][1](q, shape)


def columns(*parts):
    """Numbers, rows and matrices side by side."""
    parts = [np.atleast_2d(part) for part in parts]
    rows = max(len(part) for part in parts)
    return np.hstack([np.broadcast_to(part, (rows, part.shape[1])) for part in parts])


def nodes(law, env, rng):
    """Values and weights that integrate over a law. Their random offset makes the rule unbiased, even at a cut-off."""
    if isinstance(law, dict) and law["dist"] == "mixture":
        values, weights = zip(*(nodes(part, env, rng) for part in law["components"]), strict=True)
        return columns(*values), columns(*(share * each for share, each in zip(law["weights"], weights, strict=True)))
    u = np.arange(-4.5, 7.5, 0.08) + 0.08 * rng.random()
    weights = np.exp(-(u**2) / 2)
    return columns(draw(law, env, special.ndtr(-u))), columns(weights / weights.sum())


def count_below(rows, x):
    """For each x, how many entries of its own sorted row are at or below it."""
    if len(rows) == 1:
        return np.searchsorted(rows[0], x, "right")
    x = np.broadcast_to(x, (len(rows), x.shape[1]))
    return np.array([row.searchsorted(each, "right") for row, each in zip(rows, x, strict=True)])


def pick(rows, index):
    return np.take_along_axis(rows, index, axis=1)
