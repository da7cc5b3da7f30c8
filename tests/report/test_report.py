"""Reports: what they record, that text stays text, and that they never cost a result."""

import base64
import html.parser
import json
import re
import shlex
import subprocess
import sys

import numpy as np
import pytest
import scipy.stats

import mcsim
from mcsim.cli.main import main
from support import ROOT

pytest.importorskip("matplotlib")
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

U = mcsim.Normal(mean=0, std=1)
BEAM = ROOT / "examples" / "beam.toml"
AWKWARD = ["<script>alert(1)</script>", "</svg><img src=x>", "$x^$ and $y$", "_under", "a & b \"c\" 'd'", "橋梁 {0}"]


class Page(html.parser.HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.links, self.ids, self.text, self.drawn, self._in_svg = [], [], [], "", [], False
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self._in_svg |= tag == "svg"
        self.links += [value for name, value in attrs if name in ("href", "xlink:href", "src")]
        self.ids += [value for name, value in attrs if name == "id"]
        assert not any(name.startswith("on") for name, _ in attrs)

    def handle_endtag(self, tag):
        self._in_svg &= tag != "svg"

    def handle_data(self, data):
        if self._in_svg:
            self.drawn.append(data)
        else:
            self.text += data


def read(path):
    """The report, checked to stand alone."""
    source = path.read_text(encoding="utf-8")
    page = Page(source)
    assert not {"script", "img", "iframe", "object"} & set(page.tags)
    assert len(set(page.ids)) == len(page.ids)
    assert all(link.startswith("data:") or link[1:] in page.ids for link in page.links)
    assert set(re.findall(r"url\(#?([^)]*)\)", source)) <= set(page.ids)
    assert not re.search(r"https?:|@import", source)
    assert not re.search(r"\b(nan|None)\b", page.text + " ".join(page.drawn))
    return page


@pytest.fixture
def reported(tmp_path):
    def write(result, model=None, **options):
        mcsim.write_report(result, tmp_path / "report.html", model, **options)
        return read(tmp_path / "report.html")

    return write


@pytest.fixture
def mcsim_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*words):
        monkeypatch.setattr(sys, "argv", ["mcsim", *map(str, words)])
        return main(), *capsys.readouterr()

    return run


def saved_files(page):
    return [base64.b64decode(link.partition(",")[2]).decode() for link in page.links if ";base64," in link]


@pytest.mark.parametrize(
    "flags",
    [
        ["--target-cov", 0.05],
        ["--method", "crude", "--samples", 3e5, "--interval", "wilson", "--confidence", 0.9, "--no-sensitivities"],
        ["--method", "crude", "--max-seconds", 0.05],
        ["--method", "form"],
    ],
)
def test_the_report_alone_repeats_the_run(flags, mcsim_command, tmp_path):
    code, out, _ = mcsim_command("run", BEAM, *flags, "--jobs", 1, "--json", "--report", "beam.html")
    first, page = json.loads(out), read(tmp_path / "beam.html")
    model, result = saved_files(page)
    assert code == 0 and json.loads(result) == first and BEAM.read_text().strip() in page.text
    assert f"numpy {np.__version__}" in page.text and f"{first['pf']:.3e}" in page.text
    (tmp_path / "beam.toml").write_text(model)
    words = shlex.split(re.search(r"^mcsim (run .*)$", page.text, re.MULTILINE)[1])
    again = json.loads(mcsim_command(*words, "--jobs", 1, "--json")[1])
    assert [again[key] for key in ("pf", "ci", "samples")] == [first[key] for key in ("pf", "ci", "samples")]


def test_names_stay_text(reported):
    modes = {name: f"2 - cos({k}) * a - sin({k}) * _b" for k, name in enumerate(AWKWARD)}
    model = mcsim.LimitState(modes, {"a": U, "_b": U}, title="</title><script>$1 $2\x1b\ud800")
    result = mcsim.simulate(model, method="crude", samples=10_000, sensitivities=True, seed=1, n_jobs=1)
    page, cell = reported(result, model), result._repr_html_()
    assert all(name in page.text and name in page.drawn and name in Page(cell).text for name in AWKWARD)
    assert "</title><script>$1 $2\\u001b\\ud800" in page.text and "_b" in page.drawn
    assert not {"script", "img"} & set(Page(cell).tags)
    assert not re.search(r"\$[^<]*\$", cell), "Jupyter would typeset this"


@pytest.mark.parametrize(
    ("g", "options", "expected"),
    [
        ("1 + u**2", {"method": "crude", "samples": 1000}, "below 3.68e-03"),
        ("u - 100", {"method": "crude", "samples": 1000}, "0.996317916 to 1"),
        ("3 - u", {"method": "sorm"}, "1.350e-03\nan approximation"),
        ("1 + u**2", {"method": "form"}, "not found"),
    ],
)
def test_results_at_the_edge(g, options, expected, reported, tmp_path):
    model = mcsim.LimitState(g, {"u": U})
    mcsim.simulate(model, seed=1, **options).save(tmp_path / "result.json")
    result = mcsim.load_result(tmp_path / "result.json")
    text = reported(result).text
    assert expected in text and "model was not given" in text
    assert all(warning in text and warning in Page(result._repr_html_()).text for warning in result.warnings)


def test_two_thousand_modes_with_long_names(reported):
    modes = {f"{'a very long name ' * 12}{k}": f"{2 + k / 1000} - exp(u / 2)" for k in range(2000)}
    page = reported(mcsim.simulate(mcsim.LimitState(modes, {"u": U}), method="crude", samples=2000, seed=1, n_jobs=1))
    assert "1,990 others" in page.drawn and "And 1,960 more." in page.text and next(iter(modes)) in page.text
    assert any(text.endswith("name 0") for text in page.drawn) and max(map(len, page.drawn)) < 80


def test_a_python_model_is_recorded_as_far_as_it_can_be(reported):
    factor = 1.25

    def bending(R, S):
        return R - factor * S

    variables = {"R": scipy.stats.norm(5, scale=0.5), "S": mcsim.Gumbel(mean=2, std=0.6)}
    model = mcsim.LimitState({"bending": bending, "shear": eval("lambda R: R - 1")}, variables)
    text = reported(mcsim.simulate(model, method="crude", samples=1000, seed=7, n_jobs=1), model).text
    for expected in (
        "built in Python",
        "return R - factor * S",
        "factor is now 1.25",
        "source is not available",
        "scipy.stats.norm(5, scale=0.5)",
        "Gumbel(mean=2, std=0.6)",
        "mcsim.simulate(model, method='crude', samples=1000, confidence=0.95, seed=7)",
    ):
        assert expected in text


def test_variables_from_data_show_their_fits_and_what_they_leave_unknown(reported):
    loads = np.random.default_rng(1).gumbel(20, 2, 40)
    variables = {"R": mcsim.update_strength([30, 33, 35, 31, 29], "lognormal"), "S": mcsim.Fitted("gumbel", loads)}
    model = mcsim.LimitState("R - S", variables)
    result = mcsim.simulate(model, method="crude", samples=20_000, seed=1, n_jobs=1)
    text = reported(result, model).text
    assert "R: lognormal fitted to 5 values" in text and "S: gumbel fitted to 40 values" in text
    assert "{:.1e} to {:.1e}".format(*result.data_uncertainty["ci"]) in text and "Simulation error only" in text


def test_the_fit_command(mcsim_command, tmp_path):
    values = np.random.default_rng(1).gumbel(4, 0.2, 50)
    np.savetxt(tmp_path / "sea levels.csv", values, header="$level$", comments="")
    words = ("fit", "sea levels.csv", "--column", "$level$", "--dist", "gumbel", "--report", "fit.html")
    assert mcsim_command(*words)[0] == 0
    page = read(tmp_path / "fit.html")
    assert shlex.join(["mcsim", *words]) in page.text and "$level$" in page.drawn
    assert f"{scipy.stats.gumbel_r.fit(values)[0]:.5f}"[:5] in page.text


def test_cycles_sweeps_and_lines(reported):
    page = reported(mcsim.rainflow([0, 100, 0, 100, 0]), curve=mcsim.SNCurve(3, 1e12))
    assert "Miner's damage\n2e-06" in page.text and "S-N curve" in page.drawn
    assert "svg" not in reported(mcsim.rainflow([])).tags
    model = mcsim.LimitState("r - u", {"r": 1, "u": U})
    assert "2.2750e-02" in reported(mcsim.sweep(model, "r", [1, 2], method="form"), model).text
    line = mcsim.fit_sn([200, 200, 100, 100, 100], [1e5, 2e5, 1e6, 2e6, 2e6], 2e6)
    assert "2 run-outs" in reported(line).drawn


@pytest.mark.parametrize(
    ("path", "cause"),
    [
        ("absent/report.html", "No such file"),
        ("folder.html", "not an ordinary file"),
        ("report.pdf", "must end in .html"),
        ("", "must end in .html"),
        ("x" * 300 + ".html", "too long"),
        ("run.html", "would overwrite the checkpoint"),
    ],
)
def test_a_bad_path_is_refused_before_the_run(path, cause, mcsim_command, tmp_path, monkeypatch):
    (tmp_path / "folder.html").mkdir()
    monkeypatch.setattr("mcsim.cli.run.simulate", lambda *_, **__: pytest.fail("the run started"))
    code, out, err = mcsim_command("run", BEAM, "--checkpoint", "run.html", "--report", path)
    assert (code, out, err.count("\n")) == (2, "", 1) and cause in err
    assert [each.name for each in tmp_path.iterdir()] == ["folder.html"]


def test_a_full_disk_keeps_the_result_and_the_old_report(mcsim_command, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "beam.html").write_text("old")
    monkeypatch.setattr("os.fsync", full)
    code, out, err = mcsim_command("run", BEAM, "--method", "form", "--json", "--report", "beam.html")
    assert code == 2 and json.loads(out)["pf"] > 0 and "cannot write beam.html: No space left" in err
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_a_closed_pipe_keeps_the_report(tmp_path):
    words = [sys.executable, "-m", "mcsim", "run", BEAM, "--method", "form", "--report", tmp_path / "beam.html"]
    with subprocess.Popen(words, stdout=subprocess.PIPE) as process:
        process.stdout.close()
    assert "an approximation" in read(tmp_path / "beam.html").text


def test_a_picture_that_fails_does_not_cost_the_report(reported, monkeypatch):
    monkeypatch.setattr("mcsim.report.draw_run._convergence", lambda *_: 1 / 0)
    result = mcsim.simulate(mcsim.LimitState("1 - u", {"u": U}), method="crude", samples=100, seed=1)
    with pytest.warns(UserWarning, match="'convergence' could not be drawn"):
        assert "could not be drawn" in reported(result).text


def test_without_matplotlib(tmp_path):
    script = f"""
import sys
sys.modules["matplotlib"] = None
import mcsim
from mcsim.cli.main import main
assert "<table" in mcsim.load_result({str(ROOT / "tests/runner/saved/result-1.json")!r})._repr_html_()
sys.exit(main(["run", {str(BEAM)!r}, "--method", "crude", "--samples", "1e15", "--report", "beam.html"]))
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert "pip install matplotlib" in done.stderr and not list(tmp_path.iterdir())
