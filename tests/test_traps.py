"""Ordinary models on which a shortcut or a search is easily misled. Each has an answer found without simulation."""

import pytest

import mcsim
from support import CASES, assert_near, reference


@pytest.mark.parametrize("name", sorted(path.stem for path in (CASES / "traps").glob("*.toml")))
def test_trap(name):
    pf, error = reference(f"traps/{name}")
    result = mcsim.simulate(mcsim.load(CASES / "traps" / f"{name}.toml"), target_cov=0.025, seed=1, n_jobs=1)
    assert_near(result, pf, error)
    assert result.status == "converged" and result.cov < 0.03
    for bound in result.bounds:
        if bound.rigorous:
            assert (bound.lower or 0) - 4 * error <= pf <= (bound.upper or 1) + 4 * error, bound
