"""Model files and `mcsim run`."""

import json
import os
import subprocess
import sys

import pytest

import mcsim
from mcsim.cli.main import main
from support import CASES, assert_near, command

GOOD = """
[variables]
R = { dist = "normal", mean = 4, std = 1 }
S = { dist = "normal", mean = 2, std = 1 }
[limit_state]
g = "R - S"
"""
KEYS = "pf std_error cov ci confidence beta beta_ci method samples evaluations failures seed status modes bounds"


@pytest.fixture
def write(tmp_path):
    def to_file(text, encoding="utf-8"):
        (tmp_path / "model.toml").write_bytes(text.encode(encoding))
        return str(tmp_path / "model.toml")

    return to_file


def test_json_matches_python(capsys):
    path = CASES / "limit_states/beam_buckling.toml"
    assert main(["run", str(path), "--json", "--samples", "1e5", "--seed", "3", "--method", "crude"]) == 0
    printed = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert {*KEYS.split(), "warnings", "seconds"} <= printed.keys()
    assert printed["modes"][0].keys() == {"name", "pf", "interval", "share"}
    result = mcsim.simulate(mcsim.load(path), method="crude", samples=10**5, seed=3)
    assert printed | {"seconds": 0} == result.to_dict() | {"seconds": 0}


def test_run_table_gives_defaults(write):
    model = mcsim.load(write(GOOD + '[run]\nsamples = 1e3\nseed = 7\njobs = 1\nmethod = "crude"'))
    assert (mcsim.simulate(model).samples, mcsim.simulate(model).seed) == (1000, 7)
    assert mcsim.simulate(model, target_cov=0.01).status == "converged"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_from_windows_editors(write, encoding):
    text = f'title = "Träger für die Brücke"{GOOD}'.replace("\n", "\r\n")
    assert mcsim.load(write(text, encoding)).title == "Träger für die Brücke"


def test_pasted_punctuation(write):
    pasted = GOOD.replace("g =", "g\N{NO-BREAK SPACE}=").replace("R - S", "1 \N{MULTIPLICATION SIGN} R \N{EN DASH} S")
    assert mcsim.simulate(mcsim.load(write(pasted)), seed=1) == mcsim.simulate(mcsim.load(write(GOOD)), seed=1)


def test_mixture_and_data_file(write, tmp_path):
    (tmp_path / "tests.csv").write_text("id,strength\n1,1.5\n2,3.5\n")
    text = """
    [variables]
    R = { dist = "empirical", file = "tests.csv", column = "strength" }
    S = { dist = "mixture", weights = [0.9, 0.1], components = [0, { dist = "uniform", low = 1, high = 3 }] }
    [limit_state]
    g = "R - S"
    """
    assert_near(mcsim.simulate(mcsim.load(write(text)), seed=1), 0.5 * 0.1 * 0.75)


def test_title_cannot_steer_the_terminal(write, capsys):
    main(["run", write('title = "\\u001b[2J"' + GOOD), "--samples", "1000"])
    assert capsys.readouterr().out.startswith("\\x1b[2J")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("4, std = 1", "4, std = -1", "variables.R: std must be positive, not -1"),
        ("4, std = 1", "4, std = 1, cov = 0.1", "variables.R: give std or cov, not both"),
        ("mean = 4", "maen = 4", "variables.R: unknown key 'maen'; did you mean 'mean'?"),
        ('"normal", mean = 4', '"lognorm", mean = 4', "did you mean 'lognormal'?"),
        ('dist = "normal", mean = 4', "mean = 4", "variables.R: dist is missing"),
        ("mean = 4", 'mean = "s"', "variables.R: mean: unknown name 's'; did you mean 'S'?"),
        ("mean = 4", "mean = 2020-01-01", "mean must be a number"),
        ("R - S", "R - s", "g: unknown name 's'"),
        ("R - S", "sqrt(S)", "the margin g is NaN at R = "),
        ('"R - S"', "[1]", "g must be a number or an expression"),
        ("[limit_state]", "[limitstate]", "did you mean 'limit_state'?"),
        ('[limit_state]\ng = "R - S"', "", "needs one of the tables"),
        ("[variables]", "[variables", "line 2"),
        ("[variables]", "title = 3\n[variables]", "title must be text"),
        ("[variables]", "correlations = 3\n[variables]", "list of tables"),
        ("[variables]", "[run]\nsample = 3\n[variables]", "run: unknown key 'sample'"),
        ("[variables]", '[[correlations]]\nbetween = ["R", "S"]\n[variables]', "correlations[1]: rho is missing"),
        ("[variables]", "x = " + "[" * 5000 + "\n[variables]", "nests too deeply"),
        ("[variables]", "#" * 2_000_000 + "\n[variables]", "2,000,000 bytes"),
    ],
    ids=lambda value: value[:24],
)
def test_bad_file_gets_one_message(write, capsys, old, new, message):
    path = write(GOOD.replace(old, new))
    assert main(["run", path]) == 2
    out, err = capsys.readouterr()
    err = [line for line in err.splitlines() if "compiling" not in line]
    assert out == "" and len(err) == 1 and path in err[0] and message in err[0]


@pytest.mark.parametrize(
    "text",
    [
        '[variables]\n"x\\u001b[2J" = 1\n[limit_state]\ng = "1"',
        '[limit_state.modes]\n"a\\u001b[2J" = "1 +"',
        '[limit_state.modes]\n"a\\u001b[2J" = "-1"',
        '[frame]\nnodes = { "A\\u001b[2J" = [0, 0], B = [1, 0] }\nsupports = {}\n'
        'members = [{ nodes = ["A\\u001b[2J", "B"], mp = 1 }]\nloads = [{ node = "B", fy = 1 }]',
    ],
)
def test_control_characters_in_names_do_not_reach_the_terminal(text, write, capsys):
    main(["run", str(write(text)), "--samples=100"])
    shown = "".join(capsys.readouterr())
    assert "\\x1b[2J" in shown and "\x1b" not in shown


def test_lack_of_memory_is_one_message(write, capsys, monkeypatch):
    monkeypatch.setattr("mcsim.cli.run.simulate", lambda *_, **__: bytearray(1 << 60))
    assert main(["run", str(write(GOOD))]) == 2
    assert "out of memory" in capsys.readouterr().err


def test_missing_file_and_bad_flag(capsys):
    assert main(["run", "absent.toml"]) == 2
    with pytest.raises(SystemExit, match="2"):
        main(["run", "absent.toml", "--samples", "many"])
    assert len(capsys.readouterr().err.splitlines()) == 2


def test_empty_damaged_or_unwritable_cache_changes_nothing(write, tmp_path):
    path = write(GOOD)
    expected = mcsim.simulate(mcsim.load(path), method="crude", samples=10**7, seed=1).failures
    cache = tmp_path / "cache"

    def compiles(folder):
        # With this locator alone, Numba cannot fall back on another folder.
        env = os.environ | {"NUMBA_CACHE_DIR": str(folder), "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator"}
        done = command("run", path, "--method=crude", "--samples=1e7", "--seed=1", "--jobs=2", "--json", env=env)
        assert json.loads(done.stdout)["failures"] == expected
        return "compiling" in done.stderr

    assert compiles(cache)
    assert not compiles(cache)
    for index in cache.rglob("*count_failures*.nbi"):
        index.write_bytes(b"damaged")
    assert compiles(cache)
    assert compiles(tmp_path / "model.toml" / "cannot exist")


def test_failed_write_to_the_cache_does_not_bring_back_an_old_kernel(tmp_path):
    full_disk = "import numba.core.caching as c; c.IndexDataCacheFile._save_data = lambda *_: 1 / 0; "

    def result(before=""):
        code = f"{before}import sample; print(sample.scaled(1.0), len(sample.scaled.stats.cache_hits))"
        return subprocess.check_output([sys.executable, "-B", "-c", code], cwd=tmp_path, text=True).split()

    source = "from mcsim_kernels import jit\n@jit.kernel\ndef scaled(x):\n    return {} * x\n"
    (tmp_path / "sample.py").write_text(source.format(2))
    assert result() == ["2.0", "0"]
    (tmp_path / "sample.py").write_text(source.format(30))
    assert [result(full_disk), result(), result()] == [["30.0", "0"], ["30.0", "0"], ["30.0", "1"]]


def test_without_vector_instructions(tmp_path):
    case = "limit_states/portal_correlated"
    env = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    done = command("run", CASES / f"{case}.toml", "--method=crude", "--samples=1e6", "--seed=1", "--json", env=env)
    native = mcsim.simulate(mcsim.load(CASES / f"{case}.toml"), method="crude", samples=10**6, seed=1)
    assert abs(json.loads(done.stdout)["failures"] - native.failures) <= 1  # the same numbers, but for rounding


def test_import_is_light():
    code = "import mcsim, sys; print(sorted({'numba', 'scipy', 'pandas', 'joblib'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
    assert all(getattr(mcsim, name) for name in mcsim.__all__)
