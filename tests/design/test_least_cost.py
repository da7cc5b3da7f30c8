"""Least cost under a limit on pf."""

import numpy as np
import pytest
from scipy import optimize, special

import mcsim
from support import ROOT

RUN = {"seed": 1, "n_jobs": 1}


def sizes(g, a=1.0, b=1.0):
    return mcsim.LimitState(g, {"a": a, "b": b, "X": mcsim.Normal(0, 1), "Y": mcsim.Normal(0, 1)})


def ten_bars_pf(areas):
    """By quadrature over the load, given which the bars are independent."""
    u = np.linspace(-8, 8, 3201)
    stresses = np.outer(np.arange(1, 11) / 10 / np.array(areas), 60 + 12 * u)
    return np.average(-np.expm1(special.log_ndtr((40 - stresses) / 2).sum(axis=0)), weights=np.exp(-(u**2) / 2))


def test_weakest_link_at_least_weight():
    model = mcsim.load(ROOT / "examples/ten_bars.toml")
    result = mcsim.minimise_cost(model, [f"A{i}" for i in range(1, 11)], "weight", pf=1e-3, **RUN)
    areas = list(result.values.values())
    assert result.cost == pytest.approx(248.09, rel=0.002) and result.cost == pytest.approx(16.98 * sum(areas))
    assert (areas[0], areas[-1]) == pytest.approx((0.2775, 2.6262), rel=0.01)
    assert 0.94e-3 < ten_bars_pf(areas) < 1.02e-3 and result.verified and result.active
    # Equal safety factors at the same pf weigh 0.2 % more, so the search must do better than scale the start.
    shares = np.arange(1, 11) / 10
    equal = optimize.brentq(lambda size: ten_bars_pf(size * shares) - ten_bars_pf(areas), 2, 3)
    assert sum(areas) < 0.999 * equal * shares.sum()


@pytest.mark.parametrize(
    ("g", "vary", "cost", "best", "at_limit"),
    [
        ("a * b - X", ["a", "b"], "a + 4 * b", (4, 1), ()),
        ("a + b - X", {"a": (0, 9), "b": (0, 9)}, lambda a, b: a**2 + 2 * b**2, (8 / 3, 4 / 3), ()),
        ("a + b - X", {"a": (1, 9), "b": (1, 9)}, "a + 2 * b", (3, 1), ("b",)),
        ("a - (b - 2)**2 - X", ["a", "b"], "a", (4, 2), ()),
        ({"one": "a - X", "two": "b / 3 - X"}, ["a", "b"], "a + b", (4, 12), ()),
    ],
)
def test_known_optima(g, vary, cost, best, at_limit):
    result = mcsim.minimise_cost(sizes(g), vary, cost, beta=4, **RUN)
    assert list(result.values.values()) == pytest.approx(best, rel=0.03)
    assert result.at_limit == at_limit and result.verified


def test_a_frame_against_its_three_mechanisms():
    frame = mcsim.load(ROOT / "examples/portal_frame.toml")
    modes = {"sway": "4 * Mc - 4 * H", "beam": "2 * min(Mc, Mb) + 2 * Mb - 4 * V"}
    modes["combined"] = "2 * Mc + 2 * min(Mc, Mb) + 2 * Mb - 4 * H - 4 * V"
    found, written = (
        mcsim.minimise_cost(model, ["Mc.mean", "Mb.mean"], "Mc.mean + Mb_mean", pf=1e-4, target_cov=0.02, **RUN)
        for model in (frame, mcsim.LimitState(modes, frame.variables))
    )
    assert found.cost == pytest.approx(written.cost, rel=0.005)
    assert found.values == pytest.approx(written.values, rel=0.04)


def test_a_load_history():
    gusts = {"Q": mcsim.Blocks(interval=1, intensity=mcsim.Normal(0, 1))}
    model = mcsim.Exceedance("a * b - Q", {"a": 2, "b": 2}, gusts, duration=10)
    result = mcsim.minimise_cost(model, ["a", "b"], "a + 4 * b", pf=0.02, **RUN)
    assert result.cost == pytest.approx(4 * special.ndtri(0.98**0.1) ** 0.5, rel=0.005)


@pytest.mark.parametrize("least", [3, 2.008], ids=["plainly", "barely"])
def test_ranges_that_are_safe_throughout(least):
    result = mcsim.minimise_cost(sizes("a + b - X"), {"a": (least, 9), "b": (least, 9)}, "a + b", beta=4, **RUN)
    assert result.values == pytest.approx({"a": least, "b": least}) and not result.active and result.verified


@pytest.mark.parametrize(
    ("vary", "cost", "message"),
    [
        ({"a": (0.1, 1.5), "b": (0.1, 1.5)}, "a + b", "cannot be met"),
        (["a", "b"], "a * X", "must not be random"),
        (["a"], "b", "depends on none"),
        (["a", "a"], "a", "twice"),
        ([], "a", "1 to 30 names"),
        (["a"], "a + c", "cost: unknown"),
        (["a"], lambda a: 1 / (a - a), "ZeroDivisionError"),
        (["a"], "log(-a)", "cost must be a finite number"),
    ],
)
def test_no_number_where_there_is_no_answer(vary, cost, message):
    with pytest.raises(mcsim.ModelError, match=message):
        mcsim.minimise_cost(sizes("a + b - X"), vary, cost, beta=4, **RUN)
