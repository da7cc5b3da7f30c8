"""Parts that touch without being joined."""

import dataclasses

import numpy as np
import pytest

import mcsim
from mcsim import Frame, Load, Member, ModelError


def frame(nodes, members, supports, scale=1.0):
    nodes = {"A": (0, 0), "B": (6, 0)} | nodes
    return Frame(
        nodes={name: np.multiply(scale, point) for name, point in nodes.items()},
        members=[Member(tuple(ends), mp=scale) for ends in ("AB", *members)],
        supports={"A": "pinned", "B": "roller"} | supports,
        loads=[Load(member=("A", "B"), qy=-1 / scale)],
    )


def warnings(*parts, scale=1.0):
    return mcsim.simulate(frame(*parts, scale), method="crude", samples=100, seed=1, n_jobs=1).warnings


@pytest.mark.parametrize("scale", [1e-3, 1, 1e4])
@pytest.mark.parametrize(
    ("nodes", "members", "supports", "expected"),
    [
        ({"C": (3, 0), "D": (3, -3)}, ["DC"], {"D": "fixed"}, "node C lies on member A-B without being joined"),
        ({"C": (3, 0), "D": (3, -3)}, ["DC"], {"C": "fixed"}, "node C lies on member A-B"),
        ({"E": (9, 1), "C": (7, 0.333), "D": (7, -3)}, ["BE", "DC"], {"D": "fixed"}, "node C lies on member B-E"),
        ({"C": (6, 0), "D": (6, -3)}, ["DC"], {"D": "fixed"}, "nodes B and C are at one place"),
        ({"C": (2, 0)}, ["AC"], {}, "member A-B and member A-C overlap"),
        ({"C": (4, 0), "D": (9, 0)}, ["CD"], {"D": "fixed"}, "member A-B and member C-D overlap"),
        ({"C": (0, 3)}, ["AC", "CA"], {}, "member A-C and member C-A overlap"),
    ],
)
def test_loose_parts_are_named(nodes, members, supports, expected, scale):
    assert any(expected in warning for warning in warnings(nodes, members, supports, scale=scale))


@pytest.mark.parametrize(
    ("nodes", "members"),
    [
        ({"C": (0, 4), "D": (6, 4)}, ["AC", "CD", "DB", "AD", "BC"]),
        ({"C": (9, 0), "D": (-2, 0)}, ["BC", "DA"]),
        ({"C": (6, 0.005), "D": (6, 4)}, ["BC", "CD"]),
    ],
)
def test_crossing_braces_members_in_line_and_stubs_are_ordinary(nodes, members):
    assert warnings(nodes, members, {}) == ()


def test_errors_name_the_loose_joint_behind_them():
    with pytest.raises(ModelError, match="not connected to any member; node C lies on member A-B"):
        frame({"C": (3, 0)}, [], {"C": "roller"})
    with pytest.raises(ModelError, match=r"mechanism before any load.*node C lies on member A-B"):
        frame({"C": (3, 0), "D": (3, -3)}, ["DC"], {"D": "pinned"})


def test_form_warns_of_a_loose_joint_too():
    loose = frame({"C": (3, 0), "D": (3, -3)}, ["DC"], {"D": "fixed"})
    loads = [Load(member=("A", "B"), qy="-w")]
    model = dataclasses.replace(loose, variables={"w": mcsim.Normal(0.1, 0.03)}, loads=loads)
    assert "node C lies on member A-B" in mcsim.simulate(model, method="form", seed=1).warnings[0]


def test_a_group_may_spell_its_multipliers_differently():
    def factor(low):
        loads = [Load(member=("A", "B"), qy=-1, varies=(each, 1), group="live") for each in (0, low)]
        return dataclasses.replace(frame({}, [], {}), variables={"none": 0.0}, loads=loads).load_factor()

    assert factor("0") == factor("none") == pytest.approx(8 / 6**2 / 2)
