"""The check of a shortcut, on a model whose error is known and shows only in the samples that fail."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import mcsim
from mcsim.models.base import Model
from mcsim.results.findings import Bound, Findings
from support import assert_near


@dataclass(eq=False, kw_only=True)
class Coarse(Model):
    """Fails where x >= beta. Its tail is too safe by `error`, and each refinement multiplies that by `decay`."""

    beta: float
    error: float = 0.0
    decay: float = 0.25
    fixed: float = 0.0
    bound: Bound | None = None

    cost = 20.0

    @property
    def shortcut(self):
        return "the grid" if self.error else None

    def margins(self, u):
        return self.beta - u[0] + np.where(u[0] > self.beta - 1, self.error * self.decay**self.fineness, 0)

    def fixed_errors(self, tally, rate):
        return {"one long history": self.fixed}

    def findings(self, tally, rate):
        return Findings(bounds=(self.bound,) if self.bound else (), details={"fineness": self.fineness})


def run(method="auto", target_cov=0.02, **given):
    model = Coarse(variables={"x": mcsim.Normal(0, 1), "idle": mcsim.Normal(0, 1)}, **given)
    return mcsim.simulate(model, method=method, target_cov=target_cov, seed=1, n_jobs=1)


@pytest.mark.parametrize(
    ("method", "beta"), [("crude", 2.5), ("auto", 5), ("importance", 5), ("subset", 4), ("directional", 4), ("lhs", 2)]
)
@pytest.mark.parametrize("error", [0.3, -0.3])
def test_a_biased_shortcut_is_refined(method, beta, error):
    result = run(method, beta=beta, error=error)
    assert_near(result, stats.norm.sf(beta))
    assert result.fineness >= 2 and result.status == "converged" and not result.warnings


def test_a_harmless_shortcut_is_kept():
    result = run(beta=4, error=1e-7)
    assert result.fineness == 0 and any("Refining the grid moved pf by 0 %" in note for note in result.notes)


def test_form_is_repeated_until_it_settles():
    result = run("form", None, beta=4, error=0.3)
    assert result.pf == pytest.approx(stats.norm.sf(4), rel=0.01)


def test_a_shortcut_that_never_settles_has_not_converged():
    result = run(beta=4, error=0.1, decay=-1.0)
    assert result.status == "not_converged" and "from the grid" in result.warnings[0]
    assert result.ci[0] < stats.norm.sf(4) < result.ci[1]


def test_a_check_keeps_within_the_limit_on_evaluations():
    model = Coarse(variables={"x": mcsim.Normal(0, 1)}, beta=1, error=0.3)
    assert mcsim.simulate(model, method="crude", max_evaluations=2000, seed=1).evaluations <= 2000
    assert "no room to check the grid" in mcsim.simulate(model, method="crude", max_evaluations=10).warnings[-1]


def test_a_small_fixed_error_is_made_room_for():
    result = run("crude", beta=2, fixed=0.012)
    sampling = np.sqrt((1 - result.pf) / result.failures)
    assert result.cov == pytest.approx(np.hypot(sampling, 0.012)) and result.cov <= 0.02 and not result.warnings


def test_a_large_fixed_error_widens_the_interval_and_warns():
    result = run("crude", beta=2, fixed=0.1)
    assert np.log(np.array(result.ci) / result.pf) == pytest.approx([-0.198, 0.198], abs=0.002)
    assert result.fixed_errors == {"one long history": 0.1} and "more samples do not reduce" in result.warnings[0]


@pytest.mark.parametrize(("lower", "upper"), [(1.2, 1.3), (0.7, 0.8), (1.2, None), (None, 0.8)])
def test_an_estimate_outside_its_rigorous_bounds_has_not_converged(lower, upper):
    lower, upper = (side and side * stats.norm.sf(3) for side in (lower, upper))
    result = run(beta=3, bound=Bound("Ditlevsen", lower, upper, True))
    assert result.status == "outside_bounds" and "Ditlevsen" in result.warnings[0]
    assert result.ci[0] <= (lower or 0) and result.ci[1] >= (upper or 1)


def test_an_exact_bound_allows_for_sampling_error():
    pf = stats.norm.sf(3)
    assert run(beta=3, bound=Bound("closed form", pf, pf, True)).status == "converged"


@pytest.mark.parametrize(("factor", "marked"), [(2, False), (1e4, True), (1e-4, True)])
def test_an_approximation_far_from_the_estimate_says_so(factor, marked):
    pf = factor * stats.norm.sf(5)
    result = run(beta=5, bound=Bound("two-moment", pf, pf, False, "first-order"))
    assert ("far from the estimate" in result.bounds[0].note) == marked and result.status == "converged"
