"""Text, traced functions and the tape, against NumPy."""

import math
import pickle
import time

import numpy as np
import pytest
from scipy import special

from mcsim import ModelError
from mcsim.expressions.graph import OPERATIONS, apply, evaluate, symbol
from mcsim.expressions.parse import parse
from mcsim.expressions.program import Program
from mcsim.expressions.quantity import to_graph
from mcsim.expressions.simplify import linear_form
from mcsim.expressions.tables import PolynomialTable

SCOPE = {name: symbol(name) for name in "xyz"}
SPECIAL = [0.0, 1.0, -1.0, np.inf, -np.inf, np.nan, 5e-324, 1e-310, 1.7e308, 709.7, 709.9, -745.1, -745.2]


def run(quantity, *rows):
    return Program([to_graph("g", quantity, SCOPE)], "xyz"[: len(rows)])(np.array(rows, dtype=float))[0]


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("exp", lambda g: np.concatenate([g.uniform(-745, 709.7, 300_000), g.normal(0, 1, 300_000)])),
        ("log", lambda g: np.concatenate([np.exp(g.uniform(-744, 709, 300_000)), g.uniform(0.5, 2, 300_000)])),
    ],
)
def test_exp_and_log_are_within_an_ulp_of_numpy(name, arguments):
    x, function = arguments(np.random.default_rng(1)), getattr(np, name)
    x = np.sort(x)  # so that most blocks hold moderate arguments only, which have a loop of their own
    assert np.max(np.abs(run(f"{name}(x)", x) - function(x)) / np.spacing(np.abs(function(x)))) <= 1
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(run(f"{name}(x)", SPECIAL), function(SPECIAL), rtol=3e-16)


@pytest.mark.parametrize("op", OPERATIONS)
def test_each_instruction_matches_its_numpy_form(op):
    arity = getattr(OPERATIONS[op], "nin", 3 if op == "where" else 2)
    inputs = np.random.default_rng(2).choice([*np.linspace(-2, 3, 41), np.nan], (arity, 3000))
    graph = apply(op, *list(SCOPE.values())[:arity])
    np.testing.assert_allclose(run(graph, *inputs), evaluate(graph, dict(zip("xyz", inputs, strict=False))), rtol=1e-13)


def random_text(generator, depth):
    if depth == 0:
        return generator.choice(["x", "y", "z", "x", "y", "z", "2.0", "0.5", "pi"])
    forms = ["({} + {})", "({} - 3 * {})", "({} * {})", "({} / (1 + {}**2))", "min({}, {})", "max({}, {}, z)"]
    forms += ["abs({})", "sin({})", "exp(-abs({}))", "where({} < y + 0.123, {}, {})", "(-{})", "abs({})**1.5"]
    return generator.choice(forms).format(*(random_text(generator, depth - 1) for _ in range(3)))


def test_random_expressions_match_python():
    generator = np.random.default_rng(3)
    rows = generator.normal(size=(3, 40))
    names = vars(math) | {"where": lambda condition, a, b: a if condition else b}
    for _ in range(150):
        text = random_text(generator, 4)
        function = eval(f"lambda x, y, z: {text}", dict(names))
        expected = [function(*point) for point in rows.T]
        np.testing.assert_allclose(run(text, *rows), expected, rtol=1e-9, atol=1e-9, err_msg=text)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x**2 + x**-3 + x**0", -4 + 1 / 8 + 1),
        ("1 < x <= 2", 1),
        ("x > 1 and not y > 5 or y == 0", 1),
        ("x if y != 3 else 7", 7),
        ("y % x + y // x + 2**y", 10),
        ("log10(100) + atan2(x, x)  # a comment\n + tan(0)", 2 + math.pi / 4),
    ],
)
def test_text_follows_python(text, expected):
    assert run(text, [2], [3]) == pytest.approx([expected])


@pytest.mark.parametrize(
    "text",
    ["min(x, 1)", "min(1, x)", "max(x, 1)", "max(1, x)", "where(x > 0, 1, 2)", "x - x", "0 * x", "x**0", "x == 1"],
)
def test_nan_passes_through(text):
    assert np.isnan(run(text, [np.nan])).all()


def test_where_guards_against_nan():
    assert run("where(x > 0, sqrt(x), 0)", [-1, 4]).tolist() == [0, 2]


def test_ties_of_stepped_values_survive_simplification():
    assert run("0.1 * floor(x) - 0.5", [5.5]).tolist() == [0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').system('true')", "not allowed"),
        ("x.real", "not allowed"),
        ("[x][0]", "not allowed"),
        ("(lambda: 1)()", "not allowed"),
        ("'text'", "not allowed"),
        ("open(x)", "unknown function 'open'"),
        ("sqr(x)", "did you mean 'sqrt'"),
        ("X + 1", "did you mean 'x'"),
        ("x ^ 2", r"\*\*"),
        ("x +", "cannot read"),
        ("", "cannot read"),
        ("sqrt(x, y)", "takes 1 argument"),
        ("1" + "0" * 400, "too large"),
        ("9**9**9**9", "finite"),
        ("-" * 200 + "x", "too deep"),
        ("(" * 5000 + "x" + ")" * 5000, "too many nested"),
        ("x" + "+x" * 90_000, "too deep"),
        ("x" + "+x" * 200_000, "characters"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_text_is_refused(text, message):
    with pytest.raises(ModelError, match=message):
        to_graph("g", text, SCOPE)


def test_long_sum_parses_and_pickles():
    graph = pickle.loads(pickle.dumps(parse(" + ".join(["x / 2 - y"] * 1000), SCOPE)))
    assert linear_form(graph) == (0, {"x": 500, "y": -1000})


def helper(a):
    return math.sqrt(abs(a)) + max(a, 0.3)


def branching(x, y, scale=2):
    time.sleep(0)
    if x > 0 and y > 0:
        return scale * helper(x)
    return min([x, y, 0.1]) if x < y else np.hypot(x, y) + special.ndtr(y)


@pytest.mark.parametrize(
    "function",
    [branching, lambda y, x: np.where(x > y, np.exp(x), np.float64(2) * y), lambda **v: sum(v[k] ** 2 for k in "xy")],
)
def test_traced_function_matches_itself(function):
    rows = np.random.default_rng(4).normal(size=(3, 200))
    np.testing.assert_allclose(run(function, *rows), [function(x=x, y=y) for x, y, _ in rows.T], rtol=1e-13)


def test_table_refines_around_a_kink_and_a_jump():
    def function(x):
        return np.exp(x / 3) + np.maximum(x, 0.3) + (x > 1.234)

    x = np.random.default_rng(5).uniform(-12, 12, 20_000)
    np.testing.assert_allclose(run(PolynomialTable.of_function(function).at(SCOPE["x"]), x), function(x), rtol=1e-10)
