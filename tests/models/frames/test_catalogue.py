"""The list of mechanisms: what it holds, what it names, and what its bounds claim."""

import dataclasses

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import mcsim
from mcsim import Frame, Gumbel, Load, LogNormal, Member, Normal
from mcsim.models.frames import catalogue
from mcsim.statistics.design_points import nearest_of_each_branch
from mcsim.statistics.tally import Proportion
from models.frames.builders import beam, building
from support import assert_near


def crude(model, samples):
    return mcsim.simulate(model, method="crude", samples=samples, seed=1, n_jobs=1)


def cantilevers(strengths, loads, variables):
    """Separate cantilevers of unit length, so that margin i is strengths[i] - loads[i]."""
    count = len(strengths)
    return Frame(
        variables=variables,
        nodes={f"{end}{i}": (x, i) for i in range(count) for x, end in enumerate("AB")},
        supports={f"A{i}": "fixed" for i in range(count)},
        members=[Member((f"A{i}", f"B{i}"), mp=each) for i, each in enumerate(strengths)],
        loads=[Load(node=f"B{i}", fy=each) for i, each in enumerate(loads)],
    )


def continuous_beam(count, variables, **member_keys):
    """Spans of 6 between fixed ends; span i has the strength Mi and the line load wi."""
    return Frame(
        variables=variables,
        nodes={i: (6 * i, 0) for i in range(count + 1)},
        supports=dict.fromkeys(range(count + 1), "roller") | {0: "fixed", count: "fixed"},
        members=[Member((i, i + 1), mp=f"M{i}", **member_keys) for i in range(count)],
        loads=[Load(member=(i, i + 1), qy=f"-w{i}") for i in range(count)],
    )


def test_every_span_of_a_long_beam_is_a_branch():
    count = 100
    variables = {f"M{i}": LogNormal(mean=150, cov=0.08) for i in range(count)}
    variables |= {f"w{i}": Gumbel(mean=20, cov=0.2) for i in range(count)}
    frame = continuous_beam(count, variables)
    assert (frame.branches(5.5 * np.eye(2 * count)[:, count:]) < 0).any(axis=0).all()
    assert not frame.findings({}, None).warnings


def test_a_beam_of_thirty_spans():
    """With one fixed hogging strength, span i fails alone, where M + 150 < 4.5 w."""
    count = 30
    variables = {f"M{i}": Normal(mean=150, std=12) for i in range(count)}
    variables |= {f"w{i}": Gumbel(loc=18, scale=3) for i in range(count)}
    frame = continuous_beam(count, variables, mp_hogging=150)
    u = np.linspace(-9, 9, 1001)
    one = np.trapezoid(stats.norm.pdf(u) * stats.gumbel_r.sf((300 + 12 * u) / 4.5, 18, 3), u)
    assert_near(mcsim.simulate(frame, target_cov=0.03, seed=1, n_jobs=1), 1 - (1 - one) ** count)
    points = frame.branch_points()
    assert len(points) == count
    assert frame.margins(np.array([point.u for point in points]).T) == pytest.approx(0, abs=1e-5)


def test_the_bounds_count_hundreds_of_like_members():
    count = 320
    variables = {f"R{i}": LogNormal(mu=0.6, sigma=0.1) for i in range(count)}
    frame = cantilevers(list(variables), ["P"] * count, variables | {"P": LogNormal(mu=0, sigma=0.05)})
    u = np.linspace(-9, 9, 1001)
    pf = np.trapezoid(stats.norm.pdf(u) * (1 - ndtr((0.6 - 0.05 * u) / 0.1) ** count), u)
    bound = frame.findings({}, None).bounds[1]
    assert len(frame.branches(np.zeros((count + 1, 1)))) == count
    assert (bound.lower, bound.upper) == pytest.approx((pf, pf), rel=2e-3)
    assert not bound.rigorous


def test_a_mechanism_that_a_steadier_one_masks_is_found():
    parts = {f"q{i}_{k}": Normal(mean=0, std=0.05) for i in range(5) for k in range(16)}
    loads = [" + ".join(f"q{i}_{k}" for k in range(16)) for i in range(5)]
    frame = cantilevers([1] * 6, [*loads, "G"], parts | {"G": Normal(mean=0.99, std=0.001)})
    # A line load makes the mechanisms too many to list, so that they are searched for.
    frame = dataclasses.replace(frame, loads=[*frame.loads, Load(member=("A5", "B5"), qx=1)])
    bound = frame.findings({}, None).bounds[1]
    assert (bound.lower, bound.upper) == pytest.approx((10 * ndtr(-5), 10 * ndtr(-5)), rel=1e-4)


def test_a_load_that_is_seldom_there_keeps_its_branch():
    impact = mcsim.Mixture([0.1, Normal(mean=3, std=0.1)], [1 - 1e-5, 1e-5])
    frame = cantilevers([1, 1], ["P", "Q"], {"P": Normal(mean=0.5, std=0.1), "Q": impact})
    assert (frame.branches(np.array([[0.0], [4.5]])) < 0).any()


def test_a_list_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(catalogue, "_MOST_ENTRIES", 3)
    result = crude(building(2, 2, strength=1.5), 100)
    assert any("beyond the 3 that were listed" in warning for warning in result.warnings)
    assert not any(bound.rigorous for bound in result.bounds)


def test_indices_match_the_general_search_under_correlation():
    frame = dataclasses.replace(building(2, 2), correlations=[mcsim.Correlation(["V1_1", "V1_2", "H"], 0.4)])
    points = nearest_of_each_branch(frame.branches, frame.dimension)
    betas = [entry.beta for entry in frame.catalogue.entries]
    assert betas == pytest.approx([points[i].beta for i in range(len(betas))], abs=1e-4)


def test_a_mechanism_that_nothing_drives_is_no_certain_failure():
    frame = cantilevers([0, 1], [0, "P"], {"P": Normal(mean=0.7, std=0.1)})
    for bound in crude(frame, 100).bounds:
        assert bound.rigorous
        assert (bound.lower, bound.upper) == pytest.approx((ndtr(-3), ndtr(-3)))


def test_mechanisms_stay_apart_in_extreme_units():
    variables = {name: Normal(mean=1e13, std=2e12) for name in ("M", "N")}
    frame = beam([1e13], ("fixed", None), [Load(node=1, fy=-0.4)], variables=variables, mp="M", mp_hogging="N")
    assert crude(frame, 100).bounds[1].upper == pytest.approx(ndtr(-3))


def test_names_differ_and_negligible_mechanisms_are_folded():
    result = crude(building(3, 2, strength=0.8), 60_000)
    named = [mode for mode in result.modes if mode.name != "other mechanisms"]
    names = [mode.name.partition(": ")[2] for mode in named]
    assert len(set(names)) == len(names)
    assert [each["name"] for each in result.mechanisms] == [mode.name for mode in named]
    assert sum(mode.share for mode in result.modes) == pytest.approx(1)

    variables = {"P": Normal(mean=1, std=1), "Q": Normal(mean=0.65, std=0.1)}
    result = crude(cantilevers([1, 1], ["P", "Q"], variables), 100_000)
    assert [mode.name for mode in result.modes][2:] == ["other mechanisms"]
    assert 0 < result.modes[-1].share < 1e-3


def test_hinges_at_one_node_are_told_apart():
    frame = Frame(
        variables={name: Normal(mean=1, std=0.1) for name in "MN"},
        nodes={"A": (0, 0), "B": (1, 0), "C": (2, 0)},
        supports={"A": "pinned", "C": "roller"},
        members=[Member(("A", "B"), mp="M"), Member(("B", "C"), mp="N")],
        loads=[Load(node="B", fy=-1.8)],
    )
    names = {mode.name.partition(": ")[2] for mode in crude(frame, 1000).modes}
    assert names == {f"hinge at B, with B in {member} (sagging)" for member in ("A-B", "B-C")}


def test_a_mechanism_first_met_in_a_run_is_marked():
    frame = cantilevers([1, 1], ["P", "Q"], {"P": Normal(mean=0.8, std=0.1), "Q": Normal(mean=0.3, std=0.1)})
    _, tally = frame.assess(np.array([[3.0, 3.0, 0.0], [0.0, 0.0, 8.0]]))
    found = frame.findings(tally | {"pf": np.array([3.0, 3.0])}, lambda sums: Proportion(*[sums[0] / 3] * 4))
    assert [each["pf_only_where_governing"] for each in found.details["mechanisms"]] == [False, True]
    assert [mode.name.endswith("(pf only where it governs)") for mode in found.modes] == [False, True]
