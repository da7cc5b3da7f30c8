import math
import random

import numpy as np
import pytest
from scipy import special, stats

import mcsim
from mcsim import LimitState, ModelError, Normal
from support import CASES, assert_near, reference

TWO = {"u1": Normal(0, 1), "u2": Normal(0, 1)}
R_AND_S = {"R": Normal(4, 1), "S": Normal(2, 1)}


def crude(model, samples=200_000, **options):
    return mcsim.simulate(model, method="crude", samples=samples, seed=1, **options)


@pytest.mark.parametrize("name", sorted(path.stem for path in (CASES / "limit_states").glob("*.toml")))
def test_reference_cases(name):
    case = f"limit_states/{name}"
    assert_near(crude(mcsim.load(CASES / f"{case}.toml"), None, target_cov=0.015), *reference(case))


@pytest.mark.parametrize(("fail_count", "pf"), [(1, 0.044983), (2, 5.1757e-4)])
def test_series_and_parallel(fail_count, pf):
    result = crude(LimitState({"a": "2 - u1", "b": lambda u2: 2 - u2}, TWO, fail_count=fail_count), 10**7)
    assert_near(result, pf)
    for mode in result.modes:
        assert mode.pf == pytest.approx(special.ndtr(-2), abs=4 * math.sqrt(0.0228 / 10**7))
        assert mode.interval[0] < mode.pf < mode.interval[1]
        assert mode.share == pytest.approx(0.5, abs=2 / math.sqrt(result.failures))
    assert sum(mode.share for mode in result.modes) == pytest.approx(1)


@pytest.mark.parametrize("k", range(1, 6))
def test_k_of_n(k):
    model = LimitState(
        {f"m{i}": f"0.3 - x{i}" for i in range(5)}, {f"x{i}": Normal(0, 1) for i in range(5)}, fail_count=k
    )
    assert_near(crude(model), stats.binom.sf(k - 1, 5, special.ndtr(-0.3)))


def test_one_named_mode_is_reported():
    result = crude(LimitState({"only": "R - S"}, R_AND_S))
    assert [(mode.name, mode.pf, mode.share) for mode in result.modes] == [("only", result.pf, 1)]


def test_text_and_function_count_alike():
    assert crude(LimitState("R - S", R_AND_S)) == crude(LimitState(lambda S, R: R - S, R_AND_S))


def looping(R, S):
    total = R
    while total > S + 0.01:
        total -= 0.01
    return min(total - S, 5.0)


@pytest.mark.parametrize(
    ("engine", "function"),
    [
        ("numpy", lambda R, S: np.interp(R, [-20, 20], [-20, 20]) - S),
        ("numba", looping),
        ("python", lambda R, S: math.fsum([float(R), -float(S)])),
    ],
)
def test_functions_without_a_graph(engine, function):
    result = crude(LimitState({"box": function, "text": "R + 10"}, R_AND_S), 30_000)
    assert result.engine == engine
    assert_near(result, special.ndtr(-math.sqrt(2)))


def test_hidden_randomness_is_not_frozen_into_the_graph():
    noise = random.Random(1)
    result = crude(LimitState(lambda R: R - noise.gauss(2, 1), R_AND_S), 20_000)
    assert_near(result, special.ndtr(-math.sqrt(2)))
    assert "will not repeat" in result.warnings[0]


def test_dependent_parameters():
    variables = {"S": Normal("M", 0.6), "M": Normal(2, 0.8), "limit": 4, "spare": lambda limit, S: limit - S}
    assert_near(crude(LimitState("spare", variables)), special.ndtr(-2))


def test_sum_of_a_thousand_variables():
    variables = {f"x{i}": Normal(0, 1) for i in range(1000)}
    assert_near(
        crude(LimitState(f"1.5 * sqrt(1000) - ({' + '.join(variables)})", variables), 20_000), special.ndtr(-1.5)
    )


def test_margin_of_exactly_zero_fails():
    assert_near(crude(LimitState("X / 10 - 0.3", {"X": mcsim.Empirical([3, 4])})), 0.5)


@pytest.mark.parametrize(
    "g",
    [
        "sqrt(X) - 1",
        "min(1, sqrt(X))",
        "max(1, sqrt(X))",
        {"fine": "X + 9", "root": "X**0.5"},
        lambda X: min(1, np.sqrt(X)),
        lambda X: math.sqrt(X) - 1,
        lambda X: min(1.0, np.sqrt(float(X))),
        lambda X: min(1.0, np.sqrt(math.fsum([X]))),
        lambda X: math.sqrt(math.fsum([X])),
    ],
)
def test_nan_margin_names_a_point(g):
    with pytest.raises(ModelError, match=r"at X = -\d"):
        crude(LimitState(g, {"X": Normal(1, 1)}))


def test_invalid_random_parameter_is_named():
    with pytest.raises(ModelError, match="parameters of X are not valid"):
        crude(LimitState("X", {"s": Normal(1, 1), "X": Normal(5, "s")}))


@pytest.mark.parametrize(
    ("g", "options", "message"),
    [
        (lambda R, s: R - s, {}, "did you mean 'S'"),
        ({}, {}, "modes"),
        ({"a": "R"}, {"fail_count": 2}, "more than the number of modes"),
        (None, {}, "number or an expression"),
    ],
)
def test_bad_models(g, options, message):
    with pytest.raises(ModelError, match=message):
        LimitState(g, R_AND_S, **options)
