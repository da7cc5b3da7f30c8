"""`mcsim design`, and the commands that its pages show."""

import json
import re
import shlex

import pytest

import mcsim
from mcsim.cli.main import main
from support import CASES, ROOT

MODEL = str(CASES / "limit_states/r_minus_s.toml")
SHOWN = [
    line
    for page in ("design.md", "data-to-design.md")
    for line in re.findall(
        r"^mcsim (?:design|fit) .*", (ROOT / "docs" / page).read_text().replace("\\\n", ""), re.MULTILINE
    )
]


def design(task, flags):
    try:
        return main(["design", task, MODEL, *shlex.split(flags), "--seed", "1", "--jobs", "1"])
    except SystemExit as stop:
        return stop.code


@pytest.mark.parametrize(
    ("task", "flags", "function", "arguments"),
    [
        ("sweep", "--between 2 8 --points 3 --log", mcsim.sweep, {"values": [2, 4, 8]}),
        ("sweep", "--values=-100,4", mcsim.sweep, {"values": [-100, 4]}),
        ("solve", "--pf 1e-4 --between 4 9", mcsim.solve, {"pf": 1e-4, "between": (4, 9)}),
        ("minimise", "--cost R.mean --beta 4", mcsim.minimise_cost, {"cost": "R.mean", "beta": 4}),
        ("factors", "--beta 4 --nominal S=3", mcsim.load_factors, {"beta": 4, "nominal": {"S": 3}}),
        (
            "target",
            "--cost R.mean --failure-cost 1e4 --life 50 --discount-rate 0.03 --members 3",
            mcsim.optimal_target,
            {"cost": "R.mean", "failure_cost": 1e4, "life": 50, "discount_rate": 0.03, "members": 3},
        ),
    ],
)
def test_json_is_the_python_result(capsys, task, flags, function, arguments):
    def parsed(text):
        return json.loads(text, parse_constant=pytest.fail, object_hook=lambda table: table | {"seconds": 0})

    assert design(task, f"--vary R.mean {flags} --target-cov 0.05 --json") == 0
    result = function(mcsim.load(MODEL), "R.mean", target_cov=0.05, seed=1, n_jobs=1, **arguments)
    assert parsed(capsys.readouterr().out) == parsed(result.to_json())


@pytest.mark.parametrize(
    ("task", "flags", "message"),
    [
        ("sweep", "--vary R.mean", "either --between"),
        ("sweep", "--vary R.mean --values 1,2 --log", "go with --between"),
        ("sweep", "--vary R.mean --between 0 2 --log", "positive"),
        ("sweep", "--vary R.mean --values a", "not a list of numbers"),
        ("solve", "--vary R --pf 0.01", "vary one of R.mean, R.std"),
        ("solve", "--vary R.mean --pf 1e-9 --between 4 5", "cannot be reached"),
        ("minimise", "--vary R.mean=1 --cost R.mean --pf 0.01", "must be (low, high)"),
        ("minimise", "--vary R.mean R.mean=1:9 --cost R.mean --pf 0.01", "twice"),
        ("factors", "--vary R.mean --beta 3 --nominal R", "not NAME=NUMBER"),
        ("target", "--vary R.mean --cost R.mean", "--failure-cost"),
    ],
)
def test_bad_input_gives_one_message(capsys, task, flags, message):
    assert design(task, flags) == 2
    out, err = capsys.readouterr()
    assert not out and message in err.splitlines()[-1]


@pytest.mark.parametrize("line", SHOWN, ids=lambda line: " ".join(line.split()[1:4]))
def test_commands_in_the_manual(capsys, monkeypatch, line):
    monkeypatch.chdir(ROOT)
    quick = [] if line.startswith("mcsim fit") else ["--seed", "1", "--jobs", "1", "--target-cov", "0.05"]
    assert main([*shlex.split(line)[1:], *quick]) == 0
    out = capsys.readouterr().out
    assert out and "NOT VERIFIED" not in out
