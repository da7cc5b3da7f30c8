"""Fatigue tests from a data file: which columns hold them, and which tests are run-outs."""

from __future__ import annotations

import re
import shlex
import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mcsim.errors import ModelError, brief, positive
from mcsim.files.reading import with_origin
from mcsim.files.table import Column, File, Table, bare_name, open_table

_NAMES = {
    "stress": re.compile(r"stress.*|.*range|.*amplitude|load|spannung.*|(d|delta|\u03b4)?(s|sigma|\u03c3)a?"),
    "cycles": re.compile(r".*cycles.*|life|nf?|.*spiel.*|zyklen"),
}
# Words as `bare_name` leaves them. A column in any other words is known by its pattern, and asked about.
_STOPPED = re.compile(
    r"run-?outs?|ro|r|durchl(ä|ae?)ufer|(right-?)?censored|zensiert|censur\w+|susp(ended|ension)|surviv\w+|intact"
    r"|(un|no[nt]?|didnot|kein|ohne|nicht|sans|sin)-?(fail|fract|brok|break|bruch|gebroch|rupt|romp|rot|crack)\w*"
)
_BROKEN = re.compile(
    r"fail(ed|ures?)?|f|fractured?|broken?|bruch|gebrochen|versagt|ruptured?|rompue?|rot[ot]*[oa]|rot+ura|cracked"
)
_FILLER = re.compile(r"^(is|has|specimen|test)|(flag|indicator|marker|yn|yesno)$")
_SPEAKS_OF_RUNOUTS = re.compile(r"run-?out|durchl|censor|surviv|stopped|(un|not?|kein)(fail|fract|crack|brok|bruch)")
_SPEAKS_OF_OUTCOME = re.compile(r"fail|fract|bruch|broke|status|event")
_YES = ("1", "1.0", "1,0", "true", "t", "yes", "y", "x", "*", "ja", "j", "wahr", "oui", "vrai", "si", "sí", "sì", "sim")
_NO = ("0", "0.0", "0,0", "false", "f", "no", "n", "-", "nein", "nee", "nej", "falsch", "non", "faux", "não")
_INITIALS = ({"r", "f"}, {"ro", "f"})
_MARKED_LIFE = re.compile(r"[>≥].*\d.*|\d.*[*+→)]")
_FEW_MARKS = 4


def read_tests(
    file: File,
    stress: Column | None,
    cycles: Column | None,
    runouts: Column | None,
    limit: float | None,
    **options: Any,
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Stresses, cycles and run-out flags. Run-outs are marked in a column, or reach `limit` cycles.

    `runouts` is that column, with "=MARK" if its own words do not say which tests are run-outs; or "none".
    """
    with open_table(file, **options) as table:
        places = [_column(table, "stress", stress), _column(table, "cycles", cycles)]
        others, mark = [index for index in range(len(table.names)) if index not in places], None
        if isinstance(runouts, str) and "=" in runouts and runouts not in table.names:
            runouts, _, mark = runouts.rpartition("=")
        if runouts is not None:
            others = [] if runouts == "none" else [table.index(runouts)]
        wanted = [(index + 1, "number") for index in places] + [(index + 1, "text") for index in others]
        try:
            (stresses, lives, *texts), rows = table.read(*wanted)
        except ModelError:
            _refuse_marked_lives(table, *places)
            raise
        for values, kind in ((stresses, "stress"), (lives, "count of cycles")):
            positive(f"row {rows[values.argmin()]}: the {kind}", values.min())
        columns = [
            _Marks(table.names[index] or str(index + 1), cells.tolist(), rows, lives)
            for index, cells in zip(others, texts, strict=True)
        ]
        flags, used = None, None
        if runouts == "none":
            flags = np.zeros(len(lives), bool)
        elif runouts is not None:
            used = columns[0]
            flags = used.flags(named_by_user=True) if mark is None else used.equal_to(mark)
        elif limit is not None:
            flags = lives >= positive("the cycles of a run-out", limit)
            _warn_of_other_runouts(columns, flags)
        elif used := next((each for each in columns if each.is_telling), None):
            flags = used.flags(named_by_user=False)
        else:
            _ask_about(columns)
        assert table.reading is not None
        names = table.reading.columns[:2] + (() if used is None else (used.name,))
        return with_origin(stresses, [replace(table.reading, columns=names)]), lives, flags


def _column(table: Table, kind: str, given: Column | None) -> int:
    if given is not None:
        return table.index(given)
    numeric = [index for index, held in enumerate(table.kinds) if held == "number"]
    found = [index for index in numeric if _NAMES[kind].fullmatch(bare_name(table.names[index]))]
    if len(found) != 1:
        columns = ", ".join(table.names[index] or str(index + 1) for index in numeric)
        raise ModelError(f"say which column holds the {kind} with --{kind} NAME. The columns of numbers are {columns}")
    return found[0]


def _refuse_marked_lives(table: Table, stress: int, cycles: int) -> None:
    """A life such as >2e6 is a run-out. The reader would offer to skip it, which biases the line."""
    (_, cells), rows = table.read((stress + 1, "text"), (cycles + 1, "text"))
    if marked := [(row, cell) for row, cell in zip(rows, cells.tolist(), strict=True) if _MARKED_LIFE.fullmatch(cell)]:
        row, cell = marked[0]
        raise ModelError(
            f"row {row}: {brief(cell)} is not a number, and may mark a run-out, which must not be skipped. Write the "
            "cycles alone; then mark the run-outs in a column of their own, or give --runout-at N"
        )


def _sense(word: str) -> bool | None:
    """True if a word means a run-out, and False if a failure."""
    return True if _STOPPED.fullmatch(word) else False if _BROKEN.fullmatch(word) else None


class _Marks:
    """A column that may tell run-outs from failures."""

    def __init__(self, name: str, cells: list[str], rows: np.ndarray, lives: np.ndarray) -> None:
        self.name, self._cells, self._rows, self._lives = name, [cell.strip() for cell in cells], rows, lives
        self._title = _FILLER.sub("", bare_name(name).strip("?"))
        self._words = [bare_name(cell).strip("!") or cell for cell in self._cells]
        self._answers = [cell.casefold() for cell in self._cells]

    @property
    def is_telling(self) -> bool:
        """Whether it plainly does. A lone R or F may be a stress ratio or a force."""
        words = {self._title, *self._words}
        return any(_sense(word) is not None for word in words if len(word) > 2) or set(self._words) in _INITIALS

    def equal_to(self, mark: str) -> np.ndarray:
        flags = np.array(self._answers) == mark.strip().casefold()
        if not flags.any():
            raise ModelError(f"no cell of {self.name!r} is {mark!r}. They hold {brief(sorted(set(self._cells)))}")
        return flags

    def flags(self, *, named_by_user: bool) -> np.ndarray:
        """Words speak for themselves; yes and no answer the column's name."""
        yes_is_stopped = _sense(self._title)
        # In a column called status or event, 1 is a failure by one convention and a run-out by another.
        if yes_is_stopped is None and named_by_user and not re.search("status|event|fail|broke|fract", self._title):
            yes_is_stopped = True
        is_true_or_false = set(self._answers) == {"t", "f"}  # and this F is no failure
        senses = [None if is_true_or_false else _sense(word) for word in self._words]
        blank_is_failure = False not in senses and yes_is_stopped is not False
        flags = []
        for row, cell, answer, sense in zip(self._rows, self._cells, self._answers, senses, strict=True):
            if sense is not None:
                flags.append(sense)
            elif yes_is_stopped is not None and answer in _YES + _NO:
                flags.append((answer in _YES) == yes_is_stopped)
            elif answer in ("", "-") and blank_is_failure:
                flags.append(False)
            else:
                raise ModelError(f"row {row}: {brief(cell)} marks neither a failure nor a run-out. {self.advice}")
        return np.array(flags)

    @property
    def _likely_mark(self) -> str:
        """The cell whose tests lasted longest."""
        cells = np.array(self._cells)
        longest = dict.fromkeys(cells[np.argsort(-self._lives)[:_FEW_MARKS]].tolist())
        return max(longest, key=lambda cell: np.median(self._lives[cells == cell]))

    @property
    def advice(self) -> str:
        mark = self._likely_mark
        return (
            f"If {mark!r} marks the run-outs, give --runouts {shlex.quote(f'{self.name}={mark}')}; if there are none, "
            "--runouts none; or give the cycles at which tests were stopped with --runout-at N"
        )

    @property
    def _groups(self) -> np.ndarray:
        """The cells or, where remarks stand in only some rows, whether a row has one."""
        cells = np.array(self._cells)
        return cells == "" if "" in self._cells else cells

    @property
    def splits_the_tests(self) -> bool:
        groups = len(np.unique(self._groups))
        return 1 < groups <= min(_FEW_MARKS, len(self._cells) - 2)

    @property
    def may_mark_runouts(self) -> bool:
        """Whether it is a yes or a no, or hints at it, or sets the longest lives apart."""
        if set(self._answers) <= {"", *_NO} and len(set(self._answers)) == 1:
            return False
        if any(_SPEAKS_OF_RUNOUTS.search(word) for word in {self._title, *self._words}):
            return True
        if not self.splits_the_tests:
            return False
        if _SPEAKS_OF_OUTCOME.search(self._title) or set(self._answers) <= {"", *_YES, *_NO}:
            return True
        groups = self._groups
        with_longest = groups == groups[self._lives.argmax()]
        return bool(self._lives[with_longest].min() >= np.quantile(self._lives[~with_longest], 0.75, method="lower"))


def _ask_about(columns: list[_Marks]) -> None:
    if suspect := next((each for each in columns if each.may_mark_runouts), None):
        raise ModelError(f"the column {suspect.name!r} may mark run-outs. {suspect.advice}")
    for each in columns:
        if each.splits_the_tests:
            warnings.warn(f"the column {each.name!r} groups the tests, and was not used. {each.advice}", stacklevel=2)


def _warn_of_other_runouts(columns: list[_Marks], flags: np.ndarray) -> None:
    for each in columns:
        with suppress(ModelError):  # The limit may be the answer to that very error.
            if each.is_telling and not np.array_equal(each.flags(named_by_user=False), flags):
                warnings.warn(f"the column {each.name!r} marks other run-outs than --runout-at does", stacklevel=2)
