import math

import numpy as np
import pytest
from scipy import special

import mcsim
from estimators.hard_cases import normals
from mcsim import LimitState, Normal
from support import CASES, reference


def approximate(model, method="form"):
    model = mcsim.load(CASES / f"{model}.toml") if isinstance(model, str) else model
    return mcsim.simulate(model, method=method, seed=1)


def indices(result):
    return [point["beta"] for point in result.design_points]


@pytest.mark.parametrize("unit", [1, 1e9, 1e-9])
def test_linear_margin_in_any_unit(unit):
    result = approximate(LimitState("R - S", {"R": Normal(30 * unit, 3 * unit), "S": Normal(10 * unit, 4 * unit)}))
    (point,) = result.design_points
    assert result.beta == pytest.approx(4) and result.hasofer_lind == pytest.approx(4) and result.status == "converged"
    assert point["values"] == pytest.approx({"R": 22.8 * unit, "S": 22.8 * unit}, rel=1e-6, abs=0)
    assert point["alpha"] == pytest.approx({"R": -0.6, "S": 0.8})
    assert result.to_dict()["ci"] == [None, None] and "approximation" in str(result)


def test_index_does_not_depend_on_how_the_margin_is_written():
    variables = {"R": mcsim.LogNormal(mu=2, sigma=0.3), "S": mcsim.LogNormal(mu=0, sigma=0.4)}
    for g in ("R - S", "R / S - 1", "R**2 - S**2"):
        assert approximate(LimitState(g, variables)).beta == pytest.approx(4, abs=1e-4)


def test_failed_median_gives_a_negative_index():
    assert approximate(LimitState("x1 - 1", normals(2))).beta == pytest.approx(-1)


def test_published_indices():
    assert indices(approximate("limit_states/beam_buckling")) == pytest.approx([2.188, 2.592], abs=1e-3)
    assert indices(approximate("limit_states/portal_correlated")) == pytest.approx([1.514, 1.934, 2.699], abs=2e-3)


def test_several_design_points():
    assert indices(approximate("rare/four_branch")) == pytest.approx([3, 3, 3.5, 3.5], abs=1e-4)
    assert indices(approximate("rare/rp75")) == pytest.approx([math.sqrt(6)] * 2, abs=1e-4)


@pytest.mark.parametrize("case", ["limit_states/portal_modes", "limit_states/floor_two_of_four", "frames/portal"])
def test_systems_of_planes_are_exact(case):
    assert approximate(case).pf == pytest.approx(reference(case)[0], rel=0.013)


def test_sorm_on_a_paraboloid():
    result = approximate(LimitState("4 - x3 + 0.1 * (x1 + x2)**2 - 0.025 * (x1 - x2)**2", normals(3)), "sorm")
    curvatures = np.array([-0.1, 0.4])
    assert result.design_points[0]["curvatures"] == pytest.approx(curvatures, abs=1e-4)
    breitung = special.ndtr(-4) / np.sqrt(np.prod(1 + 4 * curvatures))
    assert result.design_points[0]["pf_breitung"] == pytest.approx(breitung, rel=1e-3)
    assert approximate("rare/rp22", "sorm").pf == pytest.approx(reference("rare/rp22")[0], rel=0.02)


def test_poor_approximations_are_flagged():
    assert approximate("rare/rp25").status == "not_converged"
    assert "subset simulation gave" in approximate("rare/rp63").warnings[0]
