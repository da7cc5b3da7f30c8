"""Loads a model from a TOML file."""

from __future__ import annotations

import importlib
import os
import re
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

from mcsim.errors import ModelError, located
from mcsim.files.keys import Section
from mcsim.files.text import decode
from mcsim.modelfile.distributions import distribution_or_value
from mcsim.models.base import Model
from mcsim.runner.options import Options
from mcsim.variables.correlation import Correlation

MAX_BYTES = 2_000_000
MAX_KEY_PARTS, MAX_NESTING = 10, 20
# The closing marks are optional, so that a string which never ends is still passed only once.
_STRING_OR_COMMENT = re.compile(
    r'"""(?:\\.|[^"\\]|"(?!""))*+"{0,5}|"(?:\\.|[^"\\\n])*+"?' r"|'''(?:[^']|'(?!''))*+'{0,5}|'[^'\n]*+'?|#[^\n]*+",
    re.DOTALL,
)
_LONG_KEY = re.compile(rf"(?:\.[^\S\n]*+[\w-]++[^\S\n]*+){{{MAX_KEY_PARTS}}}")
#: The table that marks each kind of model: the module here whose `from_table` reads it, and other tables it may use.
_KINDS: dict[str, tuple[str, tuple[str, ...]]] = {
    "frame": ("frame", ()),
    "limit_state": ("limit_state", ()),
    "fatigue": ("fatigue", ("processes",)),
    "crack_growth": ("fatigue", ("processes",)),
    "exceedance": ("exceedance", ("processes",)),
}
_COMMON = ("title", "variables", "correlations", "run")
_OPTION_NAMES = {"jobs": "n_jobs"}


def load(path: str | os.PathLike[str]) -> Model:
    """The model in a TOML file. Nothing in the file is executed, and only the data files it names are read."""
    return ModelFile(path).build()


class ModelFile:
    """A file that has been read. Its `run` table is known before the model, which may take long to build."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = Path(path)
        with located(str(self._path)):
            self._text = _read(self._path)
            self._document = Section(_parse(self._text), "", self._path.parent)
            self._module = _module_for(self._document)
            self.run = _run_defaults(self._document.section("run"))

    def build(self) -> Model:
        document = self._document
        with located(str(self._path)):
            variables = document.section("variables")
            model = importlib.import_module(f"{__package__}.{self._module}").from_table(
                document,
                variables={name: distribution_or_value(variables, name) for name in variables},
                correlations=[table.build(Correlation) for table in document.sections("correlations")],
                title=document.get("title", ""),
                run=self.run,
            )
        model.source = (self._path.name, self._text)
        return model


def _module_for(document: Section) -> str:
    document.allow(*_COMMON, *_KINDS, *dict.fromkeys(key for _, keys in _KINDS.values() for key in keys))
    kinds = [kind for kind in _KINDS if kind in document]
    if len(kinds) != 1:
        found = f", not {' and '.join(kinds)} together" if kinds else ""
        raise ModelError(f"a model file needs one of the tables {', '.join(_KINDS)}{found}")
    module, other_tables = _KINDS[kinds[0]]
    if unused := list(document.without(*_COMMON, kinds[0], *other_tables)):
        raise ModelError(f"[{unused[0]}] has no use beside [{kinds[0]}]")
    return module


def _read(path: Path) -> str:
    try:
        with path.open("rb") as file:  # a pipe will do, as in `mcsim run <(make-model)`
            data = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        raise ModelError(f"cannot read the model file: {getattr(error, 'strerror', None) or error}") from None
    if len(data) > MAX_BYTES:
        raise ModelError(f"a model file may have {MAX_BYTES:,} bytes; put long lists of values in a data file")
    return decode(data).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _check_depth(text: str) -> None:
    """tomllib needs memory as the square of a key's parts, and a level of recursion for each bracket."""
    bare = _STRING_OR_COMMENT.sub(lambda found: "s" + "\n" * found[0].count("\n"), text)

    def line(found: re.Match[str]) -> int:
        return bare.count("\n", 0, found.start()) + 1

    if key := _LONG_KEY.search(bare):
        raise ModelError(f"line {line(key)}: a key may have at most {MAX_KEY_PARTS} dotted parts")
    depth = 0
    for bracket in re.finditer(r"[][{}]", bare):
        depth += 1 if bracket[0] in "[{" else -1
        if depth > MAX_NESTING:
            raise ModelError(f"line {line(bracket)}: it nests too deeply; at most {MAX_NESTING} brackets may be open")


def _parse(text: str) -> dict[str, Any]:
    _check_depth(text)
    try:
        with suppress(tomllib.TOMLDecodeError):
            return tomllib.loads(text)
        # Text pasted from a web page or a word processor has no-break spaces.
        return tomllib.loads(text.replace("\N{NO-BREAK SPACE}", " "))
    except ValueError as error:
        raise ModelError(f"not valid TOML: {error}") from None


def _run_defaults(table: Section) -> dict[str, Any]:
    table.allow(*Options.names(), *_OPTION_NAMES)
    defaults = {_OPTION_NAMES.get(key, key): value for key, value in table.items()}
    with located("run"):
        Options(**defaults)
    return defaults
