"""Sizing for a target."""

import numpy as np
import pytest
from scipy import special, stats

import mcsim
from support import CASES, reference

RUN = {"seed": 1, "n_jobs": 1}


def margin(g, a=1.0):
    return mcsim.LimitState(g, {"a": a, "X": mcsim.Normal(0, 1)})


def assert_solved(result, value, slack=0.0):
    """Within four standard errors, which is about the interval's full width."""
    assert abs(result.value - value) <= result.ci[1] - result.ci[0] + slack
    assert result.verified


def test_combined_loads_reach_one_in_a_million():
    model = mcsim.load(CASES / "lifetime/combined_loads.toml")
    result = mcsim.solve(model, "R.mean", pf=1e-6, target_cov=0.02, **RUN)
    assert_solved(result, 5.526, slack=5e-4)
    assert result.ci[1] - result.ci[0] < 0.02


@pytest.mark.parametrize(
    ("case", "name", "value"),
    [("frames/propped_cantilever", None, None), ("fatigue/offshore_weibull", "cycles", 1e8)],
)
def test_a_reference_pf_gives_back_the_model(case, name, value):
    model = mcsim.load(CASES / f"{case}.toml")
    if name is None:
        variable, law = next(iter(model.joint.distributions.items()))
        name, value = f"{variable}.mean", law.mean
    result = mcsim.solve(model, name, pf=reference(case)[0], between=(value / 3, 2 * value), target_cov=0.02, **RUN)
    assert_solved(result, value, slack=1e-3 * value)


@pytest.mark.parametrize(
    ("beta", "options", "runs"),
    [(2.3, {"method": "crude", "samples": 20_000}, 200), (4.75, {"method": "importance", "target_cov": 0.05}, 30)],
    ids=["common", "rare"],
)
def test_interval_covers(beta, options, runs):
    model = margin("a**2 - X", 0.9 * beta**0.5)
    results = [mcsim.solve(model, "a", beta=beta, confidence=0.7, seed=s, n_jobs=1, **options) for s in range(runs)]
    covered = sum(result.ci[0] <= beta**0.5 <= result.ci[1] for result in results)
    assert stats.binomtest(covered, runs, 0.7).pvalue > 1e-3


@pytest.mark.parametrize(
    ("g", "start", "between", "value"),
    [
        ("a - X", 0, None, 3.5),
        ("-a - X", -1e-3, None, -3.5),
        ("a - 1000 - X", 900, None, 1003.5),
        ("7 / a - X", 50, None, 2),
        ("a - X", 1, (1, 3.515), 3.5),
        ("5 + a - X", 1, (-4, 4), -1.5),
        ("sqrt(13.25 - a) - X", 12, None, 1),
        ("min(a, 3 * a - 6.98) - X", 1, None, 3.5),
    ],
)
def test_finds_the_value_from_anywhere(g, start, between, value):
    result = mcsim.solve(margin(g, start), "a", beta=3.5, between=between, method="importance", **RUN)
    assert_solved(result, value)
    assert result.model.variables["a"] == result.value


def test_safe_value_is_on_the_safe_side():
    size, load = (mcsim.solve(margin(g), "a", pf=0.01, **RUN) for g in ("a - X", "5 - a - X"))
    assert (size.safe_value, load.safe_value) == (size.ci[1], load.ci[0])


def test_verification_is_a_fresh_ordinary_run():
    result = mcsim.solve(margin("a - X"), "a", pf=0.01, **RUN)
    fresh = result.verification
    assert fresh.seed != result.seed
    assert mcsim.simulate(result.model, seed=fresh.seed, sensitivities=False).pf == fresh.pf
    assert result == mcsim.solve(margin("a - X"), "a", pf=0.01, seed=1, n_jobs=2)


def test_a_design_by_form_is_checked_by_sampling():
    plane = mcsim.solve(margin("a - X"), "a", beta=3, method="form", seed=1)
    assert plane.value == pytest.approx(3, abs=1e-5) and plane.verified and np.isnan(plane.ci).all()
    curved = mcsim.LimitState("a - X - 0.1 * Y**2", {"a": 1, "X": mcsim.Normal(0, 1), "Y": mcsim.Normal(0, 1)})
    result = mcsim.solve(curved, "a", beta=3, method="form", seed=1)
    assert not result.verified and "NOT VERIFIED" in str(result) and result.warnings[0].startswith("not verified")


def test_limit_on_evaluations_is_for_all_runs():
    calls = []

    def g(a, X):
        calls.append(1)
        return a - float(X)

    result = mcsim.solve(margin(g, 3.0), "a", pf=special.ndtr(-4), max_evaluations=30_000, target_cov=0.05, **RUN)
    assert_solved(result, 4)
    assert result.evaluations <= 30_000 and len(calls) < 1.05 * 30_000


def test_a_budget_too_small_for_thorough_searches_gives_a_value_and_a_warning():
    variables = {"a": 7.0} | {name: mcsim.Normal(0, 1) for name in "WXYZ"}
    model = mcsim.LimitState(lambda a, W, X, Y, Z: a - float(W + X + Y + Z), variables)
    result = mcsim.solve(model, "a", pf=special.ndtr(-4), max_evaluations=30_000, target_cov=0.05, **RUN)
    assert_solved(result, 8)
    assert any("may be less safe than its interval says" in each for each in result.warnings)


@pytest.mark.parametrize(
    ("g", "options", "message"),
    [
        ("min(a, 2) - X", {"beta": 2.5}, "cannot be reached"),
        ("a - X", {"beta": 2.5, "between": (1, 2)}, "cannot be reached"),
        ("a - X", {"beta": 2.5, "between": (1, 2.47)}, "cannot be reached"),
        ("2 - X", {"beta": 2.5}, "does not depend"),
        ("floor(a) - X", {"beta": 2.5}, "pf jumps"),
        ("4 - (a - 3)**2 - X", {"beta": 2, "between": (0, 6)}, "more than once"),
        ("a - X", {"beta": 5, "method": "crude", "samples": 1e5}, "too rare"),
        ("a - X", {"beta": 3, "max_evaluations": 10}, "too few"),
        ("a - X", {}, "either pf or beta"),
        ("a - X", {"pf": 0.1, "beta": 1}, "either pf or beta"),
        ("a - X", {"pf": 0}, "between 0 and 1"),
        ("a - X", {"beta": 50}, "between -5 and 30"),
        ("a - X", {"beta": 2, "between": (3, 1)}, "low below high"),
    ],
)
def test_no_number_where_there_is_no_answer(g, options, message):
    with pytest.raises(mcsim.ModelError, match=message):
        mcsim.solve(margin(g), "a", **options, **RUN)
