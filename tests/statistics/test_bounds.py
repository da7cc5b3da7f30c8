import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import ndtr

import mcsim
from mcsim.statistics.bounds import count_bounds, ditlevsen_bounds, pair_probabilities, simple_bounds
from support import CASES, reference


def density(x):
    return np.exp(-x * x / 2) / np.sqrt(2 * np.pi)


@pytest.mark.parametrize("rho", [-0.9, -0.3, 0, 0.5, 0.95, 0.9999])
@pytest.mark.parametrize("betas", [(2, 2), (0, 0), (0, 1.5), (-1, 0), (-1, 2), (-2, -1), (3.7, 4.5), (7, 7.5)])
def test_pair_probabilities_match_quadrature(betas, rho):
    a, b = betas
    exact, _ = quad(lambda x: density(x) * ndtr((rho * x - b) / np.sqrt(1 - rho**2)), a, a + 12, epsabs=0, limit=200)
    pairs = pair_probabilities(np.array(betas), np.array([[1, rho], [rho, 1]]))
    assert pairs[0, 1] == pytest.approx(exact, rel=1e-7, abs=1e-13 * ndtr(-min(betas)))
    assert np.diag(pairs) == pytest.approx(ndtr(-np.array(betas)))


def test_pair_probabilities_at_the_extremes():
    signs = np.array([1, 1, -1, -1, 1])
    pairs = pair_probabilities(np.array([1, 2, -2, 1, np.inf]), np.outer(signs, signs))
    assert pairs[0] == pytest.approx([ndtr(-1), ndtr(-2), ndtr(2) - ndtr(1), 0, 0])


def test_ditlevsen_is_exact_for_two_modes():
    pairs = pair_probabilities(np.array([2.0, 2.0]), np.eye(2))
    assert ditlevsen_bounds(pairs) == pytest.approx((0.044983, 0.044983), rel=1e-5)
    assert count_bounds(pairs, 2) == pytest.approx((5.1757e-4, 5.1757e-4), rel=1e-5)


@pytest.mark.parametrize("seed", range(30))
def test_bounds_hold_for_any_joint_law(seed):
    rng = np.random.default_rng(seed)
    modes = rng.integers(1, 7)
    failed = rng.random((40, modes)) < rng.random((40, 1)) * rng.random(modes) * 1.5
    weights = rng.dirichlet(np.ones(40))
    pairs = (failed.T * weights) @ failed
    for k in range(1, modes + 1):
        pf = weights[failed.sum(axis=1) >= k].sum()
        wide, narrow = simple_bounds(np.diag(pairs), k), count_bounds(pairs, k) if k > 1 else ditlevsen_bounds(pairs)
        assert np.all(np.diff([wide[0], narrow[0], pf, narrow[1], wide[1]]) > -1e-12)


def bounds_of(case):
    return {bound.name: bound for bound in mcsim.load(CASES / f"limit_states/{case}.toml").bounds}


def test_the_weakest_link():
    simple = bounds_of("weakest_link")["simple"]
    assert (simple.lower, simple.upper) == pytest.approx((1.0233e-4, 9.0062e-4), rel=5e-5)


def test_the_listed_modes_of_a_portal():
    bounds = bounds_of("portal_modes")
    singles = ndtr(-np.array([3.876, 4.524, 4.332, 5.830, 7.285, 6.822, 3.741, 3.741]))
    assert (bounds["simple"].lower, bounds["simple"].upper) == pytest.approx((singles.max(), singles.sum()), rel=2e-3)
    assert (bounds["Ditlevsen"].lower, bounds["Ditlevsen"].upper) == pytest.approx((1.5468e-4, 1.6328e-4), abs=1e-8)


@pytest.mark.parametrize("case", ["weakest_link", "portal_modes", "floor_two_of_four"])
def test_rigorous_bounds_hold_the_reference(case):
    (pf, error), bounds = reference(f"limit_states/{case}"), bounds_of(case).values()
    assert len(bounds) == 2
    assert all(bound.rigorous and bound.lower - 3 * error <= pf <= bound.upper + 3 * error for bound in bounds)


def test_curved_modes_give_first_order_bounds():
    bound = bounds_of("portal_correlated")["simple"]
    assert (bound.rigorous, bound.note) == (False, "first-order")
    assert (bound.lower, bound.upper) == pytest.approx((ndtr(-1.514), ndtr([-1.934, -1.514, -2.699]).sum()), rel=3e-3)


def test_modes_that_are_constant_or_have_no_design_point():
    variables = {"X": mcsim.Normal(mean=0, std=1)}
    for constant, pf in ((1, ndtr(-2)), (0, 1)):
        bound = mcsim.LimitState({"a": "2 - X", "b": constant}, variables).bounds[1]
        assert (bound.lower, bound.upper, bound.rigorous) == (pytest.approx(pf), pytest.approx(pf), True)
    bound = mcsim.LimitState({"a": "2 - X", "b": "1 + X**2"}, variables).bounds[1]
    assert not bound.rigorous
    assert "without 1 of the modes" in bound.note


@pytest.mark.parametrize("rho", [-0.5, -0.01, 0, 0.01, 0.3, 0.9])
@pytest.mark.parametrize("betas", [(3, 4), (6, 6), (9, 9), (2, 12), (-1, 9), (-8, 9), (15, 20)])
def test_rigorous_bounds_survive_rounding(betas, rho):
    (a, b), spread = betas, np.sqrt(1 - rho**2)
    exact, _ = quad(lambda x: density(x) * ndtr((rho * x - a) / spread), b, b + 12, epsabs=0, epsrel=1e-12, limit=200)
    variables = {name: mcsim.Normal(mean=0, std=1) for name in "XY"}
    modes = {"a": f"{a} - X", "b": f"{b} - {rho} * X - {spread} * Y"}
    systems = [(modes, 2, exact), (modes | {"c": -1}, 3, exact), (modes, 1, ndtr(-a) + ndtr(-b) - exact)]
    for system, fail_count, pf in systems:
        for bound in mcsim.LimitState(system, variables, fail_count=fail_count).bounds:
            assert bound.rigorous
            assert bound.lower * (1 - 1e-9) <= pf <= bound.upper * (1 + 1e-9)


def test_tangent_planes_are_not_used_for_curved_modes_that_must_fail_together():
    """Both have the tangent plane X = 2.4, but their parabolas hold little of what lies beyond it."""
    modes = {"a": "2.4 - X + 0.5 * Y**2", "b": "2.4 - X + 0.5 * Z**2"}
    system = mcsim.LimitState(modes, {name: mcsim.Normal(mean=0, std=1) for name in "XYZ"}, fail_count=2)
    assert [(bound.name, bound.lower) for bound in system.bounds] == [("simple", 0)]
