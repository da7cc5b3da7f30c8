import copy
import dataclasses
import itertools

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import mcsim
from mcsim import Frame, Load, Member
from models.frames.builders import beam, build, building
from models.frames.independent import Program, irregular_frame
from support import CASES

LIMITS = ("first_yield", "shakedown", "collapse")
WITHIN_SPAN = 5e-4
SIMPLE, TWO_SPANS = ("pinned", "roller"), ("pinned", "roller", "roller")


def factors(frame, values=None):
    return [dataclasses.replace(frame, limit=limit).load_factor(values) for limit in LIMITS]


@pytest.mark.parametrize("degenerate", [False, True])
@pytest.mark.parametrize("seed", range(40))
def test_irregular_frames_match_highs(seed, degenerate):
    table = irregular_frame(np.random.default_rng(seed), degenerate=degenerate, varying=3 * (seed % 3 == 0))
    expected = [getattr(Program(table), limit)() for limit in LIMITS]
    assert factors(build(table)) == pytest.approx(expected, rel=1e-7, abs=1e-12)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("force", "length"), [(1e3, 1e3), (1e-9, 1e-3), (1e12, 1e5)])
def test_units_do_not_matter(seed, force, length):
    table = irregular_frame(np.random.default_rng(seed), varying=2)
    scales = dict.fromkeys(("fx", "fy", "tension", "compression", "ea"), force) | {"ei": force * length**2}
    scales |= dict.fromkeys(("mz", "mp", "mp_hogging"), force * length)
    other = copy.deepcopy(table) | {"nodes": {name: np.multiply(xy, length) for name, xy in table["nodes"].items()}}
    for entry in other["members"] + other["loads"]:
        entry |= {key: np.multiply(entry[key], scales[key]).tolist() for key in scales if key in entry}
    assert factors(build(other)) == pytest.approx(factors(build(table)), rel=1e-8)


def test_a_tall_frame_matches_highs():
    frame, rng = building(10, 5), np.random.default_rng(1)
    values = dict(zip(frame.joint.names, frame.joint.values(1.5 * rng.normal(size=(frame.dimension, 6))), strict=True))
    for j, factor in enumerate(frame.load_factor(values)):
        table = {
            "nodes": frame.nodes,
            "supports": frame.supports,
            "members": [{"nodes": each.nodes, "mp": values[each.mp][j]} for each in frame.members],
            "loads": [
                {"node": each.node, "fx": values["H"][j]}
                if each.fx
                else {"node": each.node, "fy": -values[each.fy[1:]][j]}
                for each in frame.loads
            ],
        }
        assert factor == pytest.approx(Program(table).collapse(), rel=1e-7)


def test_a_symmetric_frame_of_equal_strengths_ends():
    frame = building(6, 4)
    values = {name: 0.0 if name == "H" else 100.0 for name in frame.variables}
    assert frame.load_factor(values) == pytest.approx(4 / 3, rel=1e-9)


def test_members_far_stronger_than_the_rest():
    table = irregular_frame(np.random.default_rng(4))
    for member in table["members"][::3]:
        member |= {key: 1e6 for key in ("mp", "mp_hogging") if key in member}
    expected = Program(table).collapse()
    for member in table["members"][::3]:
        member |= {key: 1e30 for key in ("mp", "mp_hogging") if key in member}
    assert build(table).load_factor() == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("seed", range(8))
def test_the_limits_are_ordered_sample_by_sample(seed):
    rng = np.random.default_rng(seed)
    table = irregular_frame(rng, varying=3)
    beams = [member for member in table["members"] if "mp" in member]
    for i, member in enumerate(beams):
        member["mp"] = f"M{i}"
    table["loads"] += [
        {"member": beams[1]["nodes"], "qy": "q", "varies": [0, 1]},
        {"along": beams[2]["nodes"], "fy": -1},
    ]
    values = {f"M{i}": rng.normal(2, 0.7, 40) for i in range(len(beams))} | {"q": rng.normal(size=40)}
    first_yield, shakedown, collapse = factors(build(table, variables=dict.fromkeys(values, 1)), values)
    assert np.all(first_yield <= shakedown * (1 + 1e-9))
    assert np.all(shakedown <= collapse * (1 + 1e-9))
    assert np.any(first_yield < 0.99 * collapse)


def test_the_portal_of_davies():
    nodes = {"A": (0, 0), "B": (0, 100), "C": (50, 100), "D": (100, 100), "E": (100, 0)}
    frame = Frame(
        nodes=nodes,
        members=[Member(ends, mp=28.125) for ends in itertools.pairwise(nodes)],
        supports={"A": "fixed", "E": "fixed"},
        loads=[Load(node="B", fx=1), Load(node="C", fy=-1, varies=(0, 1))],
    )
    assert factors(frame) == pytest.approx([0.8591, 1.0, 1.125], abs=5e-5)


def test_the_two_spans_of_lorin():
    frame = beam([1, 1], TWO_SPANS, [Load(along=[0, 1, 2], fy=-1)])
    assert factors(frame) == pytest.approx([4.8210, 5.7156, 5.8284], rel=2e-4)


def test_the_shakedown_portal_at_mean_strengths():
    frame = mcsim.load(CASES / "frames/shakedown_portal.toml")
    _, shakedown, collapse = factors(frame, dict.fromkeys(frame.variables, 10))
    assert (14 * shakedown, 14 * collapse) == pytest.approx((16.2963, 17.1429), abs=5e-5)


@pytest.mark.parametrize(
    ("supports", "properties", "expected"),
    [
        (SIMPLE, {}, (8, 8, 8)),
        (("fixed", "fixed"), {"pinned": (0, 1)}, (8, 8, 8)),
        (("fixed", None), {}, (2, 2, 2)),
        (("fixed", "fixed"), {}, (12, 16, 16)),
        (("fixed", "fixed"), {"mp_hogging": 3}, (24, 32, 32)),
        (("fixed", "roller"), {}, (8, 6 + 32**0.5, 6 + 32**0.5)),
        (("fixed", "fixed"), {"pinned": [1]}, (8, 6 + 32**0.5, 6 + 32**0.5)),
        (("fixed", "roller"), {"mp_hogging": 30}, (128 / 9, 2 * (1 + 31**0.5) ** 2, 2 * (1 + 31**0.5) ** 2)),
        (SIMPLE, {"mp": (1, 4)}, (18, 18, 18)),
    ],
)
def test_a_line_load_on_one_span(supports, properties, expected):
    frame = beam([3], supports, [Load(member=(0, 1), qy=-1 / 9)], **properties)
    assert factors(frame) == pytest.approx(expected, rel=WITHIN_SPAN)


def test_alternating_plasticity():
    frame = beam([1], ("fixed", "fixed"), [Load(member=(0, 1), qy=1, varies=(-1, 1))])
    assert factors(frame) == pytest.approx([12, 12, 16], rel=1e-9)


def test_loads_of_a_group_vary_together():
    def spans(group):
        return beam([1, 1], TWO_SPANS, [Load(member=(i, i + 1), qy=-1, varies=(0, 1), group=group) for i in (0, 1)])

    # Alone, each span's load gives the elastic moments x (7 - 8 x) / 16 in its span and -1 / 16 at the support.
    apart = minimize_scalar(lambda x: (1 + x) / (x * (7 - 8 * x) / 16 + x / 8), bounds=(0.1, 0.9)).fun
    assert factors(spans(None))[1] == pytest.approx(apart, rel=WITHIN_SPAN)
    assert factors(spans("crowd"))[1] == pytest.approx(6 + 32**0.5, rel=WITHIN_SPAN)


def split(table, index, pieces):
    """The table with one beam in pieces, and the nodes along it."""
    table = copy.deepcopy(table)
    member = table["members"].pop(index)
    first, last = member["nodes"]
    path = [first, *(f"S{i}" for i in range(1, pieces)), last]
    table["nodes"] |= dict(zip(path, np.linspace(table["nodes"][first], table["nodes"][last], pieces + 1), strict=True))
    table["members"] += [member | {"nodes": list(ends)} for ends in itertools.pairwise(path)]
    return table, path


@pytest.mark.parametrize("seed", range(6))
def test_line_loads_on_sloping_members_match_many_nodal_loads(seed):
    rng = np.random.default_rng(seed)
    table = irregular_frame(rng)
    index = seed % 3
    ends = table["members"][index]["nodes"]
    table["members"][index] = {"nodes": ends, "mp": 1, "mp_hogging": 1.5, "ei": 2, "ea": 90}
    (qx, qy), pieces = 3 * rng.normal(size=2), 80
    fine, path = split(table, index, pieces)
    length = np.linalg.norm(np.subtract(*(table["nodes"][end] for end in ends))) / pieces
    for node in [*path[:-1], *path[1:]]:
        fine["loads"].append({"node": node, "fx": qx * length / 2, "fy": qy * length / 2})
    table["loads"].append({"member": ends[::-1], "qx": qx, "qy": qy})
    program = Program(fine)
    assert factors(build(table))[::2] == pytest.approx([program.first_yield(), program.collapse()], rel=WITHIN_SPAN)


def test_the_axial_force_of_a_loaded_column_is_checked_at_both_ends():
    column = {"nodes": {0: (0, 0), 1: (0, 2)}, "members": [{"nodes": (0, 1), "mp": 1, "tension": 1, "compression": 5}]}
    for supports, expected in (({0: "fixed"}, 5 / 2), ({1: "fixed"}, 1 / 2), ({0: "fixed", 1: "fixed"}, 6 / 2)):
        for load in ({"member": (0, 1), "qy": -1}, {"along": (0, 1), "fy": -2}):
            assert build(column | {"supports": supports, "loads": [load]}).load_factor() == pytest.approx(expected)


def test_a_moving_load_with_two_components_on_a_slope():
    frame = Frame(
        nodes={0: (0, 0), 1: (4, 3)},
        members=[Member((0, 1), mp=1)],
        supports={0: "fixed", 1: "fixed"},
        loads=[Load(along=(0, 1), fx=1, fy=-2)],
    )
    across = (3 + 2 * 4) / 5
    first_yield, _, collapse = factors(frame)
    assert (first_yield, collapse) == pytest.approx((27 / 4 / 5 / across, 8 / 5 / across), rel=WITHIN_SPAN)


def test_a_load_moving_over_a_truss_acts_at_its_nodes():
    nodes = {f"L{i}": (2 * i, 0) for i in range(4)} | {f"U{i}": (2 * i + 1, 1.5) for i in range(3)}
    bars = [(f"L{i}", f"L{i + 1}") for i in range(3)] + [("U0", "U1"), ("U1", "U2")]
    bars += [(f"U{i}", f"L{i + k}") for i in range(3) for k in (0, 1)]
    table = {
        "nodes": nodes,
        "supports": {"L0": "pinned", "L3": "pinned"},
        "members": [{"nodes": ends, "tension": 2, "compression": 1 + i / 10} for i, ends in enumerate(bars)],
    }
    expected = min(Program(table | {"loads": [{"node": node, "fy": -1}]}).collapse() for node in ("L1", "L2"))
    moving = build(table | {"loads": [{"along": ["L0", "L1", "L2", "L3"], "fy": -1}]})
    assert moving.load_factor() == pytest.approx(expected)


def test_default_stiffnesses_are_the_limit_of_rigid_members():
    table = irregular_frame(np.random.default_rng(11), varying=2)
    table["members"].append({"nodes": ["N00", "N11"], "tension": 1, "compression": 1})
    plain = [{key: value for key, value in each.items() if key not in ("ei", "ea")} for each in table["members"]]
    stiff = Program(table | {"members": [each | {"ei": 1, "ea": 1e7} for each in plain]})
    expected = [stiff.first_yield(), stiff.shakedown()]
    assert factors(build(table | {"members": plain}))[:2] == pytest.approx(expected, rel=1e-4)


def test_pattern_loading_of_many_spans_does_not_enumerate_patterns():
    loads = [Load(member=(i, i + 1), qy=-1, varies=(0, 1)) for i in range(40)]
    assert beam([1] * 40, ["fixed", *["roller"] * 39, "fixed"], loads).load_factor() == pytest.approx(16)


def test_values_broadcast_and_reach_derived_variables():
    variables = {"fy": mcsim.Normal(mean=3, std=1), "Z": 2, "M": "fy * Z", "P": mcsim.Normal(mean=1, std=1)}
    frame = beam([1], ("fixed", None), [Load(node=1, fy=lambda P: -P)], variables=variables, mp="M")
    assert frame.load_factor({"fy": [[1], [2], [-1]], "P": [1, -4]}).tolist() == [[2, 0.5], [4, 1], [0, 0]]
    assert frame.load_factor({"fy": 1, "Z": 5, "P": 1}) == frame.load_factor({"M": 5, "P": 1}) == 5
    assert frame.load_factor({"fy": 1, "P": 0}) == np.inf
    assert frame.load_factor({"fy": [], "P": 1}).shape == (0,)


def test_constants_of_equal_value_are_overridden_apart():
    frame = beam([1], ("fixed", None), [Load(node=1, fy="P")], variables={"M": 1, "P": 1}, mp="M")
    assert frame.load_factor({"M": 6, "P": 2}) == pytest.approx(3)
