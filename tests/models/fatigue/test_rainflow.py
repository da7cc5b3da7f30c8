"""Cycle counting, against the standard's example and the `rainflow` package; and `mcsim cycles`."""

import json
import subprocess
import sys
from collections import Counter

import numpy as np
import pandas as pd
import pytest

import mcsim
from mcsim.cli.main import main
from support import DATA

ASTM = [-2, 1, -3, 5, -1, 3, -4, 4, -2]


def by_range(cycles):
    totals = Counter()
    for size, count in zip(cycles.ranges, cycles.counts, strict=True):
        totals[round(size, 9)] += count
    return dict(totals)


def rows(cycles):
    return sorted(zip(cycles.ranges, cycles.means, cycles.counts, strict=True))


def signals(count):
    """With ties, plateaus and envelopes, in lengths about those of the kernel's words and blocks."""
    generator = np.random.default_rng(5)
    for k in range(count):
        size = generator.choice([2, 5, 63, 64, 65, 66, 130, 700, 4097, 9000], p=[0.11] * 8 + [0.06] * 2)
        signal = generator.integers(0, generator.integers(2, 40), size) if k % 2 else generator.normal(size=size)
        if k % 3 == 0:
            signal = np.repeat(signal, generator.choice([1, 2, 3, 70], size, p=[0.6, 0.2, 0.19, 0.01]))
        if k % 5 == 0:
            signal = np.round(8 * signal + 3 * (-1) ** np.arange(len(signal)) * abs(np.arange(len(signal)) - size // 2))
        yield signal.astype(float), generator


@pytest.mark.parametrize(
    ("signal", "expected"),
    [
        (ASTM, {3: 0.5, 4: 1.5, 6: 0.5, 8: 1, 9: 0.5}),
        ([0, 10, 4, 6], {10: 0.5, 6: 0.5, 2: 0.5}),
        ([1, -1, 1, -1, 1], {2: 2}),
        ([0, 100, 49.9, 50.1, 0], {0.2: 1, 100: 1}),
        ([], {}),
        ([3], {}),
        ([3, 3, 3], {}),
        ([0, 5], {5: 0.5}),
        ([0, 1, 1, 2, 0], {2: 1}),
    ],
)
def test_textbook_signals(signal, expected):
    assert by_range(mcsim.rainflow(signal)) == expected


def test_repeated_textbook_signals():
    assert by_range(mcsim.rainflow(ASTM, "repeat")) == {3: 1, 4: 1, 7: 1, 9: 1}
    assert by_range(mcsim.rainflow([0, 5], "repeat")) == {5: 1}
    assert by_range(mcsim.rainflow([3, 3], "repeat")) == by_range(mcsim.rainflow([], "repeat")) == {}


def test_agrees_with_the_rainflow_package():
    peer = pytest.importorskip("rainflow")
    for signal, _ in signals(200):
        assert rows(mcsim.rainflow(signal)) == sorted(row[:3] for row in peer.extract_cycles(signal) if row[0])


def test_chunks_change_nothing():
    for signal, generator in signals(100):
        counter, cuts = mcsim.RainflowCounter(), np.sort(generator.integers(0, len(signal) + 1, 12))
        closed = [row for chunk in np.split(signal, cuts) for row in rows(counter.feed(chunk))]
        for residue in ("half", "repeat"):
            assert sorted(closed + rows(counter.finish(residue))) == rows(mcsim.rainflow(signal, residue))


def test_repeat_is_what_one_more_pass_adds():
    for signal, _ in signals(60):
        two, three = (Counter(by_range(mcsim.rainflow(np.tile(signal, passes)))) for passes in (2, 3))
        assert dict(three - two) == by_range(mcsim.rainflow(signal, "repeat"))


def test_kinds_of_input():
    wide = np.repeat(np.array(ASTM, dtype=float), 2)
    forms = [tuple(ASTM), np.int8(ASTM), np.float32(ASTM), wide[::2], wide[::2, None], np.array(ASTM, dtype=">f8")]
    forms += [pd.Series(ASTM, index=range(9, 0, -1)), pd.Series(ASTM, dtype="Int64"), pd.Series(ASTM, dtype=object)]
    for signal in forms:
        assert rows(mcsim.rainflow(signal)) == rows(mcsim.rainflow(ASTM))
    mcsim.rainflow(wide)
    assert wide.flags.writeable


@pytest.mark.parametrize("position", [0, 1, 63, 64, 200, 4095, 4096, 4990, 4999])
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_a_value_that_is_not_finite_is_refused_with_its_position(position, value):
    for signal in (np.sin(np.arange(5000.0)), np.zeros(5000)):
        signal[position] = value
        with pytest.raises(mcsim.ModelError, match=f"at index {position} "):
            mcsim.rainflow(signal)


def test_a_refused_chunk_leaves_the_counter_as_it_was():
    counter = mcsim.RainflowCounter()
    first = counter.feed(ASTM[:4])
    with pytest.raises(mcsim.ModelError, match="NaN at index 5 "):
        counter.feed([90, None, 1])
    assert rows(first + counter.feed(ASTM[4:]) + counter.finish()) == rows(mcsim.rainflow(ASTM))


@pytest.mark.parametrize("signal", ["123", 3, None, ["1", "2"], [[1, 2], [3, 4]], [1j, 2], [[1], [2, 3]]])
def test_what_is_no_signal(signal):
    with pytest.raises(mcsim.ModelError, match="the signal must be"):
        mcsim.rainflow(signal)


def test_masked_values_are_not_counted():
    with pytest.raises(mcsim.ModelError, match="index 1 "):
        mcsim.rainflow(np.ma.masked_equal([1, -999, 2], -999))


def test_damage_and_equivalent_load():
    cycles = mcsim.rainflow(np.tile([-50, 50], 1000), "repeat")
    assert cycles.damage(mcsim.SNCurve(standard="DNV-RP-C203", category="D")) == pytest.approx(6.855e-4, rel=1e-4)
    assert cycles.equivalent_range(3, 8000) == pytest.approx(50)
    assert "peak to valley" in repr(cycles) and "repeating" in repr(cycles)
    curve, raised = mcsim.SNCurve(3, 1e9), mcsim.rainflow([50, 150], "repeat")
    assert raised.damage(curve, goodman=500) == pytest.approx((100 / 0.8) ** 3 / 1e9)
    assert raised.damage(curve, gerber=500) == pytest.approx((100 / 0.96) ** 3 / 1e9)
    assert mcsim.rainflow([-50, -150], "repeat").damage(curve, gerber=500) == pytest.approx(1e-3)


def test_counting_imports_little():
    code = "import sys, mcsim; mcsim.rainflow([1, 2]); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"pandas", "scipy.special", "mcsim.expressions", "mcsim.processes"} & set(loaded)


@pytest.fixture
def file(tmp_path):
    (tmp_path / "load.csv").write_text("time,load,other\n" + "".join(f"{t},{x},1\n" for t, x in enumerate(ASTM)))
    return str(tmp_path / "load.csv")


def test_command(file, capsys):
    options = ["--column", "load", "--scale", "2", "--k", "1e6", "--bins", "3", "--equivalent-cycles", "1"]
    assert main(["cycles", file, *options, "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert sorted(zip(result["ranges"], result["means"], result["counts"], strict=True)) == rows(
        mcsim.rainflow(2 * np.array(ASTM))
    )
    assert result["damage"] == pytest.approx(8 * 1094 / 1e6)
    assert result["equivalent_loads"][0]["range"] == pytest.approx(2 * 1094 ** (1 / 3))
    assert result["histogram"]["counts"] == [0, 2, 2]
    assert main(["cycles", file, *options]) == 0
    text = capsys.readouterr().out
    assert "peak to valley" in text and "half cycles" in text and "0.008752" in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--column", "lode"], "other"),
        (["--column", "load", "--standard", "DNV-RP-C203", "--class", "Z"], "B1, B2, C, C1"),
        (["--column", "load", "--m", "0"], "m must be positive"),
        (["--column", "load", "--goodman", "400"], "needs a curve"),
        (["--column", "load", "--bins", "0"], "--bins"),
        (["--column", "load", "--scale", "nan"], "--scale"),
    ],
)
def test_command_refuses(file, capsys, options, message):
    assert main(["cycles", file, *options]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.skipif(not DATA.exists(), reason="needs the public data files")
@pytest.mark.parametrize(
    ("name", "column", "count", "cubes"),
    [
        ("bridge_strain_100Hz.csv", "DMS_CN (um/m)", 6191.5, 2593.6586),
        ("openfast_AOC_WSt.out", "RootMFlp3", 98.5, 643.93765),
        ("openfast_AOC_WSt.out", "RootMEdg3", 32, 17984.101),
    ],
)
def test_public_records(capsys, name, column, count, cubes):
    assert main(["cycles", str(DATA / name), "--column", column, "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert sum(result["counts"]) == count
    assert np.dot(result["counts"], np.power(result["ranges"], 3)) == pytest.approx(cubes, rel=1e-7)
    assert "bridge" not in name or result["largest_range"] == pytest.approx(10.25448, rel=1e-6)
