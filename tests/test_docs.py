"""The manual's snippets and the examples run."""

import re
import runpy
import shutil

import pytest

import mcsim
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WHOLE_MODEL = re.compile(r"^\[(limit_state|frame|exceedance|fatigue|crack_growth)[].]", re.MULTILINE)


@pytest.fixture(autouse=True)
def beside_the_examples(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path):
    text = page.read_text(encoding="utf-8")
    names = {"__name__": "snippet"}
    for language, code in re.findall(r"^```(python|toml)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif WHOLE_MODEL.search(code) and re.search(r"^\[(variables|processes)", code, re.MULTILINE):
            (tmp_path / "snippet.toml").write_text(code, encoding="utf-8")
            assert mcsim.load("snippet.toml").cost > 0
    for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", text):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.toml")), ids=lambda path: path.name)
def test_example_model(path):
    result = mcsim.simulate(mcsim.load(path), target_cov=0.2, seed=1)
    assert result.status == "converged" and 0 < result.pf < 0.5


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name)
def test_example_script(path, capsys):
    runpy.run_path(f"examples/{path.name}", run_name="__main__")
    assert capsys.readouterr().out


def test_api_page_lists_exactly_the_public_names():
    table = (ROOT / "docs/python.md").read_text(encoding="utf-8").split("## Models")[0].split("|---|---|")[1]
    assert set(re.findall(r"`(\w+)`", table)) == set(mcsim.__all__)
