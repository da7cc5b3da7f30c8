"""Fatigue tests from a data file: which columns hold them, and which tests are run-outs."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from mcsim.errors import ModelError, brief, positive
from mcsim.files.table import Column, File, Table, bare_name, open_table

_NAMES = {
    "stress": re.compile(r"stress.*|.*range|.*amplitude|load|spannung.*|(d|delta|\u03b4)?(s|sigma|\u03c3)a?"),
    "cycles": re.compile(r".*cycles.*|life|nf?|.*spiel.*|zyklen"),
}
_STOPPED = re.compile(
    r"run-?outs?|ro|r|durchl(ä|ae)ufer|(right-?)?censored|susp(ended|ension)|surviv\w+|unbroken|intact"
)
_BROKEN = re.compile(r"fail(ed|ures?)?|f|fractured?|broken?|bruch|ruptured?|cracked")
_YES, _NO = ("1", "1.0", "1,0", "true", "yes", "y", "x", "ja"), ("0", "0.0", "0,0", "false", "no", "n", "nein")


def read_tests(
    file: File,
    stress: Column | None,
    cycles: Column | None,
    runouts: Column | None,
    limit: float | None,
    **options: Any,
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Stresses, cycles and run-out flags. Run-outs are marked in a column, or reach `limit` cycles."""
    with open_table(file, **options) as table:
        places = [_column(table, "stress", stress), _column(table, "cycles", cycles)]
        others = [index for index in range(len(table.names)) if index not in places]
        marks = [table.index(runouts)] if runouts is not None else others if limit is None else []
        wanted = [(index + 1, "number") for index in places] + [(index + 1, "text") for index in marks]
        (stresses, lives, *texts), rows = table.read(*wanted)
        for values, kind in ((stresses, "stress"), (lives, "count of cycles")):
            positive(f"row {rows[values.argmin()]}: the {kind}", values.min())
        for index, cells in zip(marks, texts, strict=True):
            name = bare_name(table.names[index])
            if runouts is not None or _marks_runouts(name, _words(cells.tolist())):
                return stresses, lives, _flags(name, cells.tolist(), rows, named_by_user=runouts is not None)
    return stresses, lives, None if limit is None else lives >= positive("the cycles of a run-out", limit)


def _column(table: Table, kind: str, given: Column | None) -> int:
    if given is not None:
        return table.index(given)
    numeric = [index for index, held in enumerate(table.kinds) if held == "number"]
    found = [index for index in numeric if _NAMES[kind].fullmatch(bare_name(table.names[index]))]
    if len(found) != 1:
        columns = ", ".join(table.names[index] or str(index + 1) for index in numeric)
        raise ModelError(f"say which column holds the {kind} with --{kind} NAME. The columns of numbers are {columns}")
    return found[0]


def _words(cells: list[str]) -> list[str]:
    return [bare_name(cell).strip("!") for cell in cells]


def _marks_runouts(name: str, words: list[str]) -> bool:
    """Whether a column plainly tells failures from run-outs. A lone R or F may be a stress ratio or a force."""
    telling = [word for word in (name, *words) if len(word) > 2]
    return any(_STOPPED.fullmatch(word) or _BROKEN.fullmatch(word) for word in telling) or set(words) == {"r", "f"}


def _flags(name: str, cells: list[str], rows: np.ndarray, named_by_user: bool) -> np.ndarray:
    """Words speak for themselves; yes and no answer the column's name."""
    words = _words(cells)
    yes_is_stopped = not _BROKEN.fullmatch(name)
    name_tells = not yes_is_stopped or bool(_STOPPED.fullmatch(name)) or named_by_user
    if named_by_user and re.search("status|event|fail|broke|fract", name) and yes_is_stopped:
        name_tells = False  # By one convention 1 is a failure there, and by another a run-out.
    blank_is_stopped = any(map(_BROKEN.fullmatch, words)) or not yes_is_stopped
    flags = []
    for row, word, cell in zip(rows, words, cells, strict=True):
        if _STOPPED.fullmatch(word) or _BROKEN.fullmatch(word):
            flags.append(not _BROKEN.fullmatch(word))
        elif name_tells and word in _YES + _NO:
            flags.append((word in _YES) == yes_is_stopped)
        elif word == "" and not blank_is_stopped:
            flags.append(False)
        else:
            raise ModelError(
                f"row {row}: {brief(cell)} marks neither a failure nor a run-out. Write failure or runout there, "
                "or give the cycles at which tests were stopped with --runout-at N"
            )
    return np.array(flags)
