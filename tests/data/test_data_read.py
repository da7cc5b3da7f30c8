"""Results say what was read; masks, breaks and outsize model files do not pass unseen."""

import dataclasses
import json
import pickle

import numpy as np
import pytest

import mcsim
from mcsim.cli.main import main
from mcsim.runner.fingerprint import fingerprint

LOADS = np.random.default_rng(1).gumbel(10, 2, 30).round(2)
YEARS = 1990 + np.arange(30)
TEXT = "time,load,life\n" + "".join(f"{t},{x},{1e9 / (t + 1) ** 3:.0f}\n" for t, x in enumerate(LOADS))
FILE = 'file = "data.csv", column = "load"'
STRENGTH = '[variables]\nR = { dist = "normal", mean = 15, std = 2 }\n'
MODELS = {
    "fitted": f'{STRENGTH}S = {{ dist = "normal", {FILE} }}\n[limit_state]\ng = "R - S"',
    "empirical": f'{STRENGTH}S = {{ dist = "empirical", {FILE} }}\n[limit_state]\ng = "R - S"',
    "mixture": f'{STRENGTH}S = {{ dist = "mixture", weights = [0.5, 0.5], components = [1, {{ dist = "empirical", '
    f'{FILE} }}] }}\n[limit_state]\ng = "R - S"',
    "record": f'{STRENGTH}[processes]\nS = {{ type = "record", {FILE} }}\n[exceedance]\ng = "R - S"\nduration = 20',
    "ranges": f'{STRENGTH}[fatigue]\nranges = {{ {FILE} }}\ncycles = {[1] * 30}\ncurve = {{ m = 3, k = "R * 3000" }}',
}


@pytest.mark.parametrize("text", MODELS.values(), ids=MODELS)
def test_a_model_and_its_copies_know_what_was_read(loaded, text):
    model = loaded(TEXT, text)
    (read,) = model.data_read
    assert (read.columns, read.first_row, read.last_row, read.count) == (("load",), 2, 31, 30)
    for copy in (dataclasses.replace(model, title="other"), model.refined(), pickle.loads(pickle.dumps(model))):
        assert dataclasses.replace(copy).data_read == (read,)
    moved = loaded("# a remark\n" + TEXT, text)
    assert moved.data_read != model.data_read and fingerprint(moved) == fingerprint(model)


@pytest.mark.parametrize(("model", "method"), [("empirical", "crude"), ("fitted", "form")])
def test_a_run_says_what_was_read(loaded, model, method):
    model = loaded(TEXT, MODELS[model])
    result = mcsim.simulate(model, method=method, seed=1, **({"samples": 1000} if method == "crude" else {}))
    assert result.to_dict()["data_read"] == [model.data_read[0].to_dict()]
    assert str(model.data_read[0]) in str(result)


def test_results_in_python_say_what_was_read(saved):
    loads = mcsim.read_column(saved(TEXT), "load")
    maxima = mcsim.annual_maxima(loads, YEARS).maxima
    results = [mcsim.fit(maxima, "normal"), mcsim.fit_peaks(loads, 10, years=5, dist="exponential")]
    results += [mcsim.rainflow(loads), mcsim.update_strength(loads, "normal"), mcsim.pf_from_data(LOADS, loads)]
    assert [[read.count for read in result.data_read] for result in results] == [[30]] * 5
    assert mcsim.fit(loads[:10], "normal").data_read == mcsim.fit(2 * loads, "normal").data_read == ()
    assert type(loads.max()) is np.float64


def test_a_variable_that_is_replaced_takes_its_reading_along(loaded):
    model = loaded(TEXT, MODELS["fitted"])
    assert dataclasses.replace(model, variables={**model.variables, "S": 10}).data_read == ()


@pytest.mark.parametrize(
    "words",
    [
        "fit --dist normal --column load",
        "fit --threshold 10 --years 5 --dist exponential --return-periods 10 --column load",
        "fit --dist sn --stress time --cycles life --missing 0",
        "cycles --column load",
    ],
)
def test_commands_say_what_was_read(saved, capsys, tmp_path, words):
    command, *options = words.split()
    argv = [command, saved(TEXT.replace("1000000000", "1")), *options]
    assert main([*argv, "--json"]) == 0
    (read,) = json.loads(capsys.readouterr().out)["data_read"]
    assert (read["file"], read["last_row"]) == (argv[1], 31)
    assert main([*argv, "--report", str(tmp_path / "report.html")]) == 0
    for text in (capsys.readouterr().out, (tmp_path / "report.html").read_text(encoding="utf-8")):
        assert f"rows {read['first_row']} to 31" in text


def test_breaks_in_a_history_are_named(saved, loaded, capsys):
    broken = "time,load\n" + "".join(f"{t + 500 * (t > 9)},{x}\n" for t, x in enumerate(LOADS))
    assert main(["cycles", saved(broken)]) == 0
    assert "from t = 9 to 510" in capsys.readouterr().err
    assert "S: the record has 1 break" in loaded(broken, MODELS["record"]).data_findings.warnings[0]
    assert loaded(TEXT, MODELS["record"]).data_findings.warnings == ()


TAKERS = {
    "Empirical": mcsim.Empirical,
    "Empirical weights": lambda x: mcsim.Empirical(LOADS, x),
    "Record": lambda x: mcsim.Record(values=x, step=1),
    "Record times": lambda x: mcsim.Record(values=LOADS, times=0 * x + YEARS),
    "fit": lambda x: mcsim.fit(x, "normal"),
    "fit weights": lambda x: mcsim.fit(LOADS, "normal", weights=x.round()),
    "Fitted": lambda x: mcsim.Fitted("normal", x),
    "dates": lambda x: mcsim.annual_maxima(LOADS, 0 * x + YEARS),
    "runouts": lambda x: mcsim.fit_sn(LOADS, 1e9 / LOADS**3 * (YEARS % 3 + 1), x > 99),
    "pf_from_data": lambda x: mcsim.pf_from_data(LOADS, x),
    "rainflow": mcsim.rainflow,
    "feed": lambda x: mcsim.RainflowCounter().feed(x),
    "Fatigue": lambda x: mcsim.Fatigue(ranges=x, cycles=[1] * 30, curve={"m": 3, "k": 1e9}),
}


@pytest.mark.parametrize("take", TAKERS.values(), ids=TAKERS)
def test_a_mask_is_never_dropped(take):
    take(np.ma.array(LOADS, mask=False))
    with pytest.raises(mcsim.ModelError, match="masked values, the first at index 4"):
        take(np.ma.array(LOADS, mask=YEARS == 1994))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("a" + ".a" * 100_000 + " = 1", "line 2: a key may have at most 10"),
        ("[a" + ' . "b.c"' * 100_000 + "]", "dotted parts"),
        ("x = { a" + ".'a'" * 100_000 + " = 1 }", "dotted parts"),
        ("x = " + "{ a = " * 100_000, "nests too deeply"),
        ("x = " + '"\\' * 500_000, "not valid TOML"),
        ("#" * 2_000_001, "2,000,000 bytes"),
    ],
    ids=range(6),
)
def test_an_outsize_model_file_is_refused(loaded, line, message):
    with pytest.raises(mcsim.ModelError, match=message):
        loaded("", f"title = ''\n{line}\n")


def test_dots_and_brackets_in_text_and_comments_do_not_count(loaded):
    noise = "a." * 30 + "[" * 30
    for title in (f'"\\"{noise}"', f"'{noise}'", f'"""\n"{noise}""""', f"'''\n'{noise}'''"):
        assert noise in loaded("", f'title = {title} # {noise}\n{STRENGTH}[limit_state]\ng = "R"').title
