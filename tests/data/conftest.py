"""`mcsim fit` and model files on a file of the test's making."""

import json
from pathlib import Path

import pytest

import mcsim
from mcsim.cli.main import main


@pytest.fixture
def saved(tmp_path):
    """Saves text, a DataFrame, or the file of that name in files/, as data.csv."""

    def save(content):
        if not isinstance(content, str):
            content = content.to_csv(index=False)
        elif content.endswith(".csv"):
            content = (Path(__file__).parent / "files" / content).read_text()
        (tmp_path / "data.csv").write_text(content, encoding="utf-8")
        return str(tmp_path / "data.csv")

    return save


@pytest.fixture
def fitted(saved, capsys):
    """The JSON of `mcsim fit`; its refusal is raised."""

    def command(content, *options):
        code = main(["fit", saved(content), "--json", *map(str, options)])
        out, err = capsys.readouterr()
        if code:
            raise mcsim.ModelError(err)
        return json.loads(out)

    return command


@pytest.fixture
def loaded(saved, tmp_path):
    def load(content, model):
        saved(content)
        (tmp_path / "model.toml").write_text(model, encoding="utf-8")
        return mcsim.load(tmp_path / "model.toml")

    return load
