import dataclasses
import functools
import json
import pickle

import numpy as np
import pytest
from scipy.special import ndtr

import mcsim
from mcsim import Load, Normal
from mcsim.statistics.design_points import nearest_of_each_branch
from models.frames.builders import beam, build, building
from models.frames.independent import irregular_frame
from support import CASES, assert_near, reference

NAMES = ["braced_tower", "portal", "propped_cantilever", "shakedown_portal", "three_storey_two_bay", "two_storey"]


@functools.cache
def case(name):
    return mcsim.load(CASES / f"frames/{name}.toml")


def crude(model, samples=200_000, **options):
    return mcsim.simulate(model, **{"method": "crude", "samples": samples, "seed": 1, "n_jobs": 1} | options)


@functools.cache
def result_of(name):
    return crude(case(name), 500_000)


@pytest.mark.parametrize("name", NAMES)
def test_reference_cases(name):
    result = result_of(name)
    assert_near(result, *reference(f"frames/{name}"))
    assert sum(mode.share for mode in result.modes) == pytest.approx(1)
    assert all(mode.share * result.pf <= mode.pf * (1 + 1e-9) <= result.pf * (1 + 2e-9) for mode in result.modes)
    assert result.warnings == ()


@pytest.mark.parametrize("name", ["portal", "two_storey", "two_storey_rare", "shakedown_portal"])
def test_rigorous_bounds_hold_the_reference(name):
    pf, error = reference(f"frames/{name}")
    bounds = crude(case(name), 10).bounds
    assert len(bounds) == 2
    assert all(bound.rigorous and bound.lower - 3 * error <= pf <= bound.upper + 3 * error for bound in bounds)


def test_the_ditlevsen_bounds_of_two_storeys():
    bound = result_of("two_storey").bounds[1]
    assert (bound.name, bound.lower, bound.upper) == (
        "Ditlevsen",
        *(pytest.approx(x, abs=5e-6) for x in (0.00979, 0.01479)),
    )


def test_bounds_say_what_they_assume():
    notes = {name: result_of(name).bounds[1] for name in ("braced_tower", "three_storey_two_bay")}
    assert not any(bound.rigorous for bound in notes.values())
    assert notes["braced_tower"].note == "first-order, over all mechanisms"
    assert notes["three_storey_two_bay"].note.startswith("first-order, over only the mechanisms found")


@pytest.mark.parametrize(("limit", "pf"), [("first_yield", 6.007e-2), ("shakedown", 7.109e-3), ("collapse", 5.291e-3)])
def test_a_random_load_moving_over_two_spans(limit, pf):
    variables = {"M": Normal(mean=1, std=0.1), "P": Normal(mean=3.5, std=0.7)}
    frame = beam([1, 1], ("pinned", "roller", "roller"), [Load(along=[0, 1, 2], fy="-P")], limit, variables, mp="M")
    result = crude(frame, 100_000)
    assert_near(result, pf)
    assert ndtr(-result.mechanisms[0]["beta"]) == pytest.approx(pf, rel=3e-3)


@pytest.mark.parametrize("name", NAMES)
def test_screening_never_changes_a_decision(name):
    frame = case(name)
    u = 2 * np.random.default_rng(2).normal(size=(frame.dimension, 5000))
    failed, _ = frame.assess(u)
    factors = frame.load_factor(dict(zip(frame.joint.names, frame.joint.values(u), strict=True)))
    assert 100 < failed.sum() < 4900
    assert np.array_equal(failed, factors <= 1)
    assert frame.margins(u) == pytest.approx((factors - 1) / (factors + 1), abs=1e-9)
    assert np.all(failed[(frame.branches(u) < 0).any(axis=0)])


@pytest.mark.parametrize("name", ["portal", "braced_tower", "shakedown_portal"])
def test_margin_equations_fail_as_often_as_their_mechanisms(name):
    frame, result = case(name), result_of(name)
    for described in result.mechanisms[:3]:
        assert_near(crude(mcsim.LimitState(described["margin"], frame.variables), 500_000), described["pf"], errors=6)


def test_the_portal_names_its_mechanisms():
    by_margin = {each["margin"]: each for each in result_of("portal").mechanisms}
    hinges = by_margin["4*B10 - 75*P"]["hinges"]
    assert [(each["node"], each["sense"]) for each in hinges] == [
        ("N10", "hogging"),
        ("M10", "sagging"),
        ("N11", "hogging"),
    ]
    assert by_margin["4*B10 - 75*P"]["displacements"]["M10"] == pytest.approx([0, -75])
    assert by_margin["4*B10 - 75*P"]["beta"] == pytest.approx(85 / np.hypot(32, 15))
    faces = [each["face"] for each in by_margin["C10 + C11 + 4*B10 - 125*P"]["hinges"]]
    assert faces == ["left", "left", "lower", "upper"]


def test_a_hinge_inside_a_member():
    (described,) = result_of("propped_cantilever").mechanisms
    support, span = described["hinges"]
    assert (support["node"], span["node"], span["position"]) == ("A", None, pytest.approx(2 - 2**0.5, abs=0.005))
    assert span["displacement"] == pytest.approx([0, -support["size"] * span["point"][0]])


@pytest.mark.parametrize("seed", range(5))
def test_displacements_do_the_work_of_the_margin(seed):
    table = irregular_frame(np.random.default_rng(seed))
    loads = table["loads"] = table["loads"][:-1]
    size = build(table).load_factor()
    scaled = [load | {"fx": f"{load['fx']} * P", "fy": f"{load['fy']} * P"} for load in loads]
    result = crude(build(table | {"loads": scaled}, variables={"P": Normal(mean=size, cov=0.01)}), 100)
    described = result.mechanisms[0]
    work = sum(np.dot(described["displacements"][load["node"]], (load["fx"], load["fy"])) for load in loads)
    dissipation, coefficient = map(float, described["margin"].removesuffix("*P").split(" - "))
    assert (coefficient, dissipation) == pytest.approx((work, size * work), rel=1e-5)


def test_alternating_plasticity_is_named():
    loads = [Load(member=(0, 1), qy="q", varies=(-1, 1))]
    result = crude(beam([1], ("fixed", "fixed"), loads, "shakedown", {"q": Normal(mean=10, std=1)}), 20_000)
    assert_near(result, ndtr(-2))
    assert [(each["kind"], each["margin"]) for each in result.mechanisms] == [("alternating", "2 - 0.166667*q")]


def test_the_json_holds_the_drawing_and_the_load_factors():
    data = json.loads(result_of("braced_tower").to_json())
    assert data["frame"]["nodes"]["F"] == [4, 6]
    assert data["frame"]["supports"] == {"A": ["x", "y"], "B": ["x", "y"]}
    assert data["frame"]["loads"][1]["components"] == {"fx": "H", "fy": "-G"}
    assert data["mechanisms"][0]["displacements"].keys() == data["frame"]["nodes"].keys()
    factors, distribution = case("braced_tower").sample_load_factors(20_000, seed=5), data["load_factor"]
    below = [np.mean(factors <= quantile) for quantile in distribution["quantiles"]]
    assert below == pytest.approx(distribution["probabilities"], abs=4 * 0.5 * np.sqrt(1 / 20_000 + 1 / 10_000))


def test_weights_reach_the_tally():
    frame, rng = case("two_storey"), np.random.default_rng(3)
    u, weights = 2 * rng.normal(size=(frame.dimension, 2000)), rng.random(2000)
    failed, tally = frame.assess(u, weights)
    governed = sum(sums[:, 0] for key, sums in tally.items() if key.startswith("hinges"))
    assert governed == pytest.approx([weights[failed].sum(), (weights[failed] ** 2).sum()])
    negative = (frame.joint.values(u)[:6] < 0).any(axis=0)
    assert tally["negative strength"][0] == pytest.approx(weights[negative].sum())


def test_branches_find_every_beam_of_a_rare_frame():
    frame = building(4, 3, strength=2)
    points = nearest_of_each_branch(frame.branches, frame.dimension).values()
    assert {frame.joint.names[point.u.argmax()] for point in points} >= {
        name for name in frame.variables if "V" in name
    }
    nearest = min(points, key=lambda point: point.beta)
    assert frame.margins(nearest.u[:, None]) == pytest.approx(0, abs=1e-4)


def test_a_seed_repeats_on_threads_and_after_pickling():
    frame = case("three_storey_two_bay")
    assert crude(pickle.loads(pickle.dumps(frame)), 500_000, n_jobs=2) == result_of("three_storey_two_bay")
    assert crude(dataclasses.replace(frame), 500_000) == result_of("three_storey_two_bay")


def test_negative_strengths_count_as_zero_with_a_warning():
    loads, variables = [Load(member=(0, 1), qy=-4)], {"M": Normal(mean=0, std=1)}
    strong_ends = beam([1], ("fixed", "fixed"), loads, variables=variables, mp="M", mp_hogging=0.6)
    result = crude(strong_ends, 2000)
    assert result.failures == 0
    assert any("below zero" in warning for warning in result.warnings)


def test_a_frame_without_random_variables():
    for load, pf in ((0.9, 0), (1, 1), (1.1, 1)):
        assert crude(beam([1], ("fixed", None), [Load(node=1, fy=load)]), 100).pf == pf


def test_a_load_of_either_sign_with_a_tension_only_brace():
    table = {
        "nodes": {"A": (0, 0), "B": (1, 0)},
        "supports": {"A": "pinned", "B": "roller"},
        "members": [{"nodes": ("A", "B"), "tension": 1, "compression": 0}],
        "loads": [{"node": "B", "fx": "P"}],
    }
    assert_near(crude(build(table, variables={"P": Normal(mean=0, std=1)}), 20_000), 0.5 + ndtr(-1))


@pytest.mark.parametrize("seed", range(10))
def test_screening_of_line_loads_on_irregular_frames(seed):
    rng = np.random.default_rng(seed)
    table = irregular_frame(rng)
    beams = [member for member in table["members"] if "mp" in member]
    for i, member in enumerate(beams):
        member |= {"mp": [f"M{i % 5}", f"M{(i + seed) % 5}"], "mp_hogging": f"1.5 * M{i % 3}"}
    table["loads"] = [
        {"member": member["nodes"], "qx": "size * w", "qy": "size * q"} for member in beams[seed % 2 :: 2]
    ]
    variables = {f"M{i}": Normal(mean=1, std=0.3) for i in range(5)} | {"q": Normal(mean=0, std=1), "w": 0.2}
    table["limit"] = "collapse" if seed < 8 else "first_yield"
    typical = build(table, variables=variables | {"size": 1}).load_factor(dict.fromkeys(variables, 1) | {"w": 0.2})
    frame = build(table, variables=variables | {"size": typical / 2})
    u = rng.normal(size=(frame.dimension, 1500))
    failed = frame.margins(u) <= 0
    assert 0 < failed.mean() < 1
    assert np.array_equal(frame.assess(u)[0], failed)
    values = dict(zip(frame.joint.names, frame.joint.values(u), strict=True))
    assert np.array_equal(frame.load_factor(values) <= 1, failed)


def test_a_rounded_coordinate_that_makes_an_arch_is_reported():
    def rafter(height):
        table = {
            "nodes": {"A": (0, 0), "B": (1, height), "C": (3, 1)},
            "supports": {"A": "pinned", "C": "pinned"},
            "members": [{"nodes": ends, "mp": 1} for ends in (("A", "B"), ("B", "C"))],
            "loads": [{"node": "B", "fy": -1}, {"member": ("B", "C"), "qy": -9}],
        }
        return " ".join(crude(build(table), 100).warnings)

    assert "flat arch" in rafter(0.333)
    assert "flat arch" not in rafter("1 / 3")


def test_scarce_mechanisms_get_a_wide_upper_limit():
    """Two like cantilevers, and so few samples that neither has 20 effective failures."""
    frame = mcsim.Frame(
        variables=dict.fromkeys(("P", "Q"), mcsim.Normal(5, 1)),
        nodes={"A": (-1, 0), "B": (0, 0), "C": (1, 0)},
        supports={"B": "fixed"},
        members=[mcsim.Member(("A", "B"), mp=10), mcsim.Member(("B", "C"), mp=10)],
        loads=[mcsim.Load(node="A", fy="-P"), mcsim.Load(node="C", fy="-Q")],
    )
    result = mcsim.simulate(frame, method="importance", samples=100, seed=1, n_jobs=1)
    assert result.modes and all(mode.interval[1] == result.ci[1] for mode in result.modes)
