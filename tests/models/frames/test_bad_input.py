import copy
import re

import numpy as np
import pytest

import mcsim
from mcsim import ModelError, Normal
from models.frames.builders import build
from support import CASES

PORTAL = {
    "nodes": {"A": [0, 0], "B": [0, 4], "C": [6, 4], "D": [6, 0]},
    "supports": {"A": "fixed", "D": "fixed"},
    "members": [{"nodes": list(ends), "mp": "M"} for ends in ("AB", "BC", "CD")],
    "loads": [{"node": "B", "fx": "H"}],
    "variables": {"M": Normal(mean=10, std=1), "H": Normal(mean=5, std=2), "L": 6},
}
BAR = {"tension": 1, "compression": 1}


def changed(**changes):
    """The portal with entries replaced; `beam` updates its beam, and `node` its nodes."""
    table = copy.deepcopy(PORTAL)
    table["members"][1] |= changes.pop("beam", {})
    table["nodes"] |= changes.pop("node", {})
    return build(table | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"beam": {"nodes": ["B", "c"]}}, "member B-c: unknown node 'c'; did you mean 'C'?"),
        ({"beam": {"nodes": "BC"}}, "a member's nodes must be two node names"),
        ({"node": {"Z": [9, 9]}}, "node 'Z' is not connected"),
        ({"node": {"C": [0, 4]}}, "member B-C has zero length"),
        ({"node": {"C": [1e300, 4]}}, "member B-C is 1e+300 long"),
        ({"node": {"C": [6, 4, 0]}}, "node C: its position must be [x, y]"),
        ({"node": {"C": [6, np.nan]}}, "node C: y must be a finite number"),
        ({"node": {"C": ["H", 4]}}, "node C: x must not be random"),
        (
            {"supports": {"A": "roller", "D": "roller"}},
            "mechanism before any load: nodes A, B, C, D can move freely in x;",
        ),
        ({"supports": {"A": "pinned", "D": "pinned"}, "beam": {"pinned": ["B", "C"]}}, "nodes B, C can move"),
        ({"supports": {}}, "mechanism before any load"),
        ({"supports": {"A": "fixd"}}, "support at A: unknown support 'fixd'; did you mean 'fixed'?"),
        ({"supports": {"A": ["x", "z"]}}, "unknown movement 'z'"),
        ({"supports": {"Q": "fixed"}}, "support at Q: unknown node"),
        ({"loads": []}, "the frame has no loads"),
        ({"members": []}, "the frame has no members"),
        ({"limit": "buckling"}, "unknown limit 'buckling'"),
        ({"beam": {"mp": None}}, "member B-C: it has no strength"),
        ({"beam": {"mp": -1}}, "member B-C: mp must not be negative"),
        ({"beam": {"mp": [1, 2, 3]}}, "mp must be one value, or one for each end"),
        ({"beam": {"mp": "Mp"}}, "member B-C: mp: unknown"),
        ({"beam": {"mp": True}}, "member B-C: mp must be a number"),
        ({"beam": {"tension": 1}}, "give both tension and compression"),
        ({"beam": {"mp": None, "ei": 1, **BAR}}, "ei needs mp"),
        ({"beam": {"pinned": ["A"]}}, "unknown pinned end 'A'"),
        ({"beam": {"ei": 2}}, "member A-B needs ei"),
        ({"loads": [{"node": "Q", "fx": 1}]}, "load on node Q: unknown node"),
        ({"loads": [{"node": "B"}]}, "load on node B: it has no value"),
        ({"loads": [{"fx": 1}]}, "exactly one of node, member and along"),
        ({"loads": [{"node": "B", "qy": 1}]}, "it takes fx, fy, mz, not qy"),
        ({"loads": [{"node": "B", "fx": [1, 2]}]}, "fx must be a number or an expression"),
        ({"loads": [{"node": "B", "fx": 1, "varies": 1}]}, "varies must be two multipliers"),
        ({"loads": [{"node": "B", "fx": 1, "group": "wind"}]}, "group needs varies"),
        ({"loads": [{"node": "B", "fx": 1, "varies": [low, 1], "group": "wind"} for low in (0, -1)]}, "same varies"),
        ({"loads": [{"member": ["A", "C"], "qy": 1}]}, "load on member A-C: no member joins A and C"),
        ({"loads": [{"along": ["B"], "fy": 1}]}, "at least two nodes"),
        ({"loads": [{"member": ["B", "C"], "qy": 1}], "beam": {"mp": None, **BAR}}, "a bar cannot carry a line load"),
        (
            {
                "members": [{"nodes": list(ends), **BAR} for ends in ("AB", "BC", "CD", "AC")],
                "loads": [{"node": "B", "mz": 1}],
            },
            "nothing can carry mz",
        ),
    ],
)
def test_bad_frames_name_the_culprit(changes, message):
    with pytest.raises(ModelError, match=re.escape(message)):
        changed(**changes)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"M": 1}, "no value is given for H"),
        ({"M": 1, "H": 1, "h": 1}, "unknown variable 'h'"),
        ({"M": [1, 2], "H": [1, 2, 3]}, "M has (2,), H has (3,)"),
        ({"M": "ten", "H": 1}, "M must be a number"),
        ({"M": 1, "H": [1, np.nan]}, "load on node B: fx is nan for sample 1"),
        ({"M": 1, "H": 1, "L": 7}, "geometry"),
        ([1, 2], "values must map"),
    ],
)
def test_bad_values(values, message):
    with pytest.raises(ModelError, match=re.escape(message)):
        changed(node={"C": ["L", 4]}).load_factor(values)


def test_an_undefined_load_is_neither_safe_nor_failed():
    frame = changed(loads=[{"node": "B", "fx": "sqrt(H)"}])
    assert np.isnan(frame.margins(np.array([[0.0, 0], [0, -3]]))).tolist() == [False, True]
    with pytest.raises(ModelError, match="load on node B: fx is NaN at M = "):
        mcsim.simulate(frame, method="crude", samples=10_000, seed=1, n_jobs=1)


def test_loads_that_strain_nothing():
    frame = changed(loads=[{"node": "B", "fy": "H"}, {"node": "A", "fx": 1}])
    assert frame.load_factor({"M": 1, "H": 1}) == np.inf
    with pytest.raises(ModelError, match="the frame cannot fail"):
        mcsim.simulate(frame, seed=1, n_jobs=1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('mp = "M"', 'Mp = "M"', "frame.members[1]: unknown key 'Mp'; did you mean 'mp'?"),
        ("[frame.supports]", "[frame.support]", "frame: unknown key 'support'"),
        ("B = [6, 0]", 'B = "right"', "node B: its position must be [x, y]"),
    ],
)
def test_bad_files(tmp_path, old, new, message):
    path = tmp_path / "beam.toml"
    path.write_text((CASES / "frames/propped_cantilever.toml").read_text().replace(old, new))
    with pytest.raises(ModelError, match=re.escape(message)):
        mcsim.load(path)
