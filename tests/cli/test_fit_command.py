"""`mcsim fit`."""

import json
import tomllib

import numpy as np
import pytest

import mcsim
from mcsim.cli.main import main
from support import DATA

DAYS = np.arange("2000-01-01", "2015-01-01", dtype="datetime64[D]")
VALUES = np.random.default_rng(1).gumbel(10, 2, len(DAYS)).round(3)
RECORD = "date,wind\n" + "".join(f"{day},{value}\n" for day, value in zip(DAYS, VALUES, strict=True))


def specimens(name, broken, stopped):
    return f"S,N,{name}\n200,1e5,{broken}\n200,2e5,{broken}\n100,1e6,{broken}\n" + f"100,2e6,{stopped}\n" * 2


@pytest.fixture
def run(tmp_path, capsys):
    def command(content, options):
        (tmp_path / "data.csv").write_text(content)
        return main(["fit", str(tmp_path / "data.csv"), *options.split()]), *capsys.readouterr()

    return command


def test_each_way_gives_what_python_gives(run):
    ways = {
        "--dist gamma --loc 2": mcsim.fit(VALUES, "gamma", loc=2),
        "--annual --dist gumbel": mcsim.fit(mcsim.annual_maxima(VALUES, DAYS).maxima, "gumbel"),
        "--threshold 18 --decluster 3d --method lmoments --return-periods 20,200": mcsim.fit_peaks(
            VALUES, 18, DAYS, decluster="3d", method="lmoments", return_periods=[20, 200]
        ),
    }
    for options, expected in ways.items():
        code, out, _ = run(RECORD, options + " --json")
        found = json.loads(out)
        assert (code, found) == (0, expected.to_dict() | {"data_read": found["data_read"]})
        assert [(each["columns"], each["count"]) for each in found["data_read"]] == [(["wind"], len(DAYS))]


def test_annual_maxima_take_rows_in_any_order(run):
    names, *rows = RECORD.splitlines()
    assert run("\n".join([names, *rows[::-1]]), "--annual --dist normal") == run(RECORD, "--annual --dist normal")


def test_it_prints_a_line_to_paste_and_warns_on_stderr(run):
    code, out, err = run(RECORD + "2015-01-01,\n", "--dist gumbel --name V --gaps skip --return-periods 50")
    assert code == 0
    assert tomllib.loads(out.splitlines()[-1])["V"]["loc"] == pytest.approx(10, abs=0.1)
    assert "mcsim: warning: column 'wind': skipped 1 row" in err


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (specimens("Comment", "Failure", "RunOut"), ""),
        (specimens("note", "", "run out"), ""),
        (specimens("runout", 0, 1), ""),
        (specimens("fracture", "True", "False"), ""),
        (specimens("flag", "", "x"), "--runouts flag"),
        (specimens("R", 0.1, 0.1), "--runout-at 2e6 --stress 1 --cycles 2"),
    ],
)
def test_run_outs_however_they_are_marked(run, content, options):
    result = json.loads(run(content, "--dist sn --json " + options)[1])
    assert (result["runouts"], result["parameters"]["m"]) == (2, pytest.approx(3.890, abs=5e-4))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (RECORD, "", "say what to fit"),
        (RECORD, "--dist gev --column gust", "known: date, wind"),
        (RECORD, "--dist gev --decluster 2d", "--decluster goes with --threshold"),
        (RECORD, "--annual --threshold 3", "--threshold goes with"),
        (RECORD, "--dist gev --name 2x", "variable name"),
        ("x\n1\n2\n", "--dist gev", "data.csv: too few values"),
        ("t,x\n0,1\n1,2\n", "--annual --column x", "dates or years"),
        (specimens("note", "Failure", "stopped?"), "--dist sn", "row 5: 'stopped?' marks neither"),
        (specimens("status", 1, 0), "--runouts status", "marks neither"),
        ("a,b\n1,2\n", "--dist sn", "--stress NAME"),
    ],
    ids=range(10),
)
def test_bad_input_exits_2_with_one_message(run, content, options, message):
    code, out, err = run(content, options)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err


@pytest.mark.skipif(not DATA.is_dir(), reason="the public data files are absent")
def test_public_fatigue_tests(run):
    result = json.loads(run((DATA / "pylife_fatigue-data-fractures.csv").read_text(), "--dist sn --json")[1])
    assert (result["n"], result["runouts"]) == (30, 8)
    assert list(result["parameters"].values()) == pytest.approx([24.075, 66.217, 0.5526], rel=1e-4)
