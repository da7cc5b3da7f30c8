"""S-N curves and the scatter factor."""

import math

import pytest

import mcsim
from mcsim import SNCurve


def test_eurocode():
    curve = SNCurve(standard="EN 1993-1-9", category=71)
    expected = [715_822, 2e6, 5e6, 1.91306e7, 1e8, math.inf, math.inf]
    assert curve.endurance([100, 71, 52.313, 40, 28.7351, 28.734, 0]) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("name", ["B1", "B2", "C", "C1", "C2", "D", "E", "F", "F1", "F3", "G", "W1", "W2", "W3"])
def test_dnv_branches_meet_at_ten_million_cycles(name):
    curve, m = SNCurve(standard="dnv rp c203", category=name.lower()), 4 if name[0] == "B" else 3
    knee = 500 * (curve.endurance(500) / 1e7) ** (1 / m)
    assert curve.endurance([knee * 1.0001, knee * 0.9999, knee / 2]) == pytest.approx([1e7, 1e7, 32e7], rel=5e-3)


def test_table():
    assert SNCurve(ranges=[100, 200], cycles=[2e6, 2.5e5]).endurance(150) == pytest.approx(592_593, abs=1)
    curve = SNCurve(ranges=[50, 200, 100], cycles=[6.4e7, 2.5e5, 2e6], cutoff=20)
    assert curve.endurance([400, 100, 25, 19]) == pytest.approx([31_250, 2e6, 32 * 6.4e7, math.inf])


def test_slopes_cutoff_and_shift():
    curve = SNCurve([3, 5, 7], 1e12, knees=[1e6, 3.2e7], cutoff_cycles=128 * 3.2e7, shift=1)
    assert curve.endurance([200, 100, 50, 25.001, 24.99]) == pytest.approx(
        [1.25e6, 1e7, 3.2e8, 128 * 3.2e8, math.inf], rel=1e-3
    )
    assert SNCurve([3, 5], 1e12, knees=1e6, cutoff=150).endurance([149, 200]) == pytest.approx([math.inf, 125_000])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"standard": "DNV-RP-C203", "category": "X"}, "known: B1, B2, C, C1"),
        ({"standard": "EN 1993-1-9", "category": 70}, "known: 160, 140"),
        ({"standard": "BS 7608", "category": "D"}, "known: EN 1993-1-9, DNV-RP-C203"),
        ({"standard": "EN 1993-1-9"}, "category is missing"),
        ({"m": 0, "k": 1}, "slope m must be positive"),
        ({"m": [3, -5], "k": 1, "knees": 1}, "slope m must be positive"),
        ({"m": 3, "k": -1}, "k must be positive"),
        ({"m": 3}, "k is missing"),
        ({"m": [3, 5], "k": 1}, "need 1 knees"),
        ({"m": [3, 5, 7], "k": 1, "knees": [1e7, 1e6]}, "rising cycles"),
        ({"m": 3, "k": 1, "ranges": [1, 2]}, "one of them"),
        ({"m": 3, "k": 1, "scatter": -1}, "scatter must be zero or more"),
        ({"ranges": [100, 200], "cycles": [1e5, 1e6]}, "the curve rises"),
        ({"ranges": [100, 100], "cycles": [1e5, 1e6]}, "give cutoff = 100"),
        ({"ranges": [100], "cycles": [1e5]}, "two points"),
    ],
)
def test_bad_curves(arguments, message):
    with pytest.raises(mcsim.ModelError, match=message):
        SNCurve(**arguments)


def test_scatter_factor():
    factor = mcsim.scatter_factor(4, details=100, reliability=0.99)
    assert factor == pytest.approx(9.987, abs=1e-3)
    for tests, ratio in ((1, 1.3156), (5, 1.1632)):
        assert mcsim.scatter_factor(4, details=100, tests=tests) / factor == pytest.approx(ratio, abs=1e-4)
