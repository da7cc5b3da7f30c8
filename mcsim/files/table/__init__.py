"""The one reader of data files: text, workbooks, arrays and ground motions, packed or not."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mcsim.errors import ModelError, located, unknown, whole
from mcsim.files.reading import LeftOut, Reading, with_origin
from mcsim.files.table.dates import is_newest_first, part_of, time_columns, to_times
from mcsim.files.table.formats import open_source
from mcsim.files.table.gather import ANOTHER_TABLE, Gathering, Rows
from mcsim.files.table.layout import Layout, bare_name, is_steady
from mcsim.files.table.settings import TABLE_KEYS as TABLE_KEYS
from mcsim.files.table.settings import Settings, option
from mcsim.files.text import CODE_PAGES, open_regular
from mcsim.heartbeat import heartbeat

File = str | os.PathLike[str]
Column = str | int


@dataclass(frozen=True)
class Series:
    """Values in the order of time, with the file's row number for each."""

    name: str
    values: np.ndarray
    rows: np.ndarray
    times: np.ndarray | None = None  # The time column's own numbers, or else the seconds since the first of `dates`.
    dates: np.ndarray | None = None
    time_name: str = ""
    reading: Reading | None = None
    others: tuple[np.ndarray, ...] = ()  # Further columns that were asked for, aligned with `values`.


def read_column(file: File, column: Column | None = None, *, time: Column | None = None, **options: Any) -> np.ndarray:
    """One column of a data file as float64, in the order of the column `time` if that is given.

    `column` is a name or a number from 1, and may be left out if only one column holds measurements. Gaps and codes
    are errors unless declared by `missing` or skipped by `gaps="skip"`. docs/data-files.md lists the other options.
    """
    record = read_record(file, column, time="none" if time is None else time, **options)
    return with_origin(record.values, [record.reading])


def read_record(file: File, column: Column | None = None, *, time: Column | None = None, **options: Any) -> Series:
    """One column with its times, oldest first. The time column is found unless given or "none"."""
    with open_table(file, **options) as table:
        return table.record(column, time)


@contextmanager
def open_table(file: File, **options: Any) -> Iterator["Table"]:
    """The table in `file`. Any ModelError raised while it is open names the file."""
    settings = Settings(options)
    with located(os.fspath(file) if isinstance(file, str | os.PathLike) else "file"), ExitStack() as stack:
        heartbeat("reading a data file")
        yield Table(open_source(stack.enter_context(open_regular(file)), settings, stack), os.fspath(file))


class Table:
    """An open table, from which aligned columns are read. Of several in a file, the one that has the named column."""

    def __init__(self, source: Rows, file: str) -> None:
        self._source, self._file, self._tables = source, file, source.tables(source.settings.header or 1)
        self.reading: Reading | None = None  # What was last read.
        self._choose(self._tables)

    def _choose(self, tables: list[Layout]) -> None:
        """Take the longest of `tables`. A row or two of details, or a list of settings, is no rival to it."""
        if not tables:
            raise ModelError("no rows of numbers were found: the file, or the range of its rows, is empty or all text")
        sizes = [len(each.sample) / (1 if each.label_kind != "word" else 4 if each.headers else 99) for each in tables]
        self._rivals = [each for each, size in zip(tables, sizes, strict=True) if size >= min(3, max(sizes))]
        self._layout = tables[np.argmax(sizes)]
        self.names, self.kinds = self._layout.names, tuple(self._layout.kinds)  # "number", "date", "text" or "empty".

    def index(self, column: Column | None, besides: Sequence[int] = ()) -> int:
        """The index from 0 of a column given by name or number; for None, of the only column of measurements."""
        known = [" ".join(name.split()) or str(place) for place, name in enumerate(self.names, 1)]
        listed = f"The columns are {', '.join(known[:100])}"
        if column is None:
            numeric = [index for index, kind in enumerate(self.kinds) if kind == "number" and index not in besides]
            times = [*self.time_columns(), *(at for at in numeric[:1] if is_steady(self._layout.sample, at))]
            if len(numeric) == 1 or len(numeric := [index for index in numeric if index not in times]) == 1:
                return numeric[0]
            advice = f"say which column to read, such as {option('column', known[[-1, *numeric][-1]])}"
            raise ModelError(f"{advice if 'number' in self.kinds else 'no column holds numbers'}. {listed}")
        if isinstance(column, str) and (index := self._named(column)) is not None:
            return index
        if isinstance(column, str) and not (column.strip().isdecimal() and len(column) < 10):
            advice = f". As no row of names was found, give a number, or that row, as in {option('header', 1)}"
            raise ModelError(f"{unknown('column', column, known)}{'' if self._layout.headers else advice}")
        if whole("column", int(column) if isinstance(column, str) else column) > len(known):
            raise ModelError(f"there is no column {column}. {listed}")
        return int(column) - 1

    def _named(self, name: str) -> int | None:
        """Turn to the table that has a column of this name, however far down, and give the column's index."""
        guess, tables = self._source.code_page, self._tables  # If the guess is wrong, so is the name's spelling.
        misread = [name.encode(page, "replace").decode(guess, "replace") for page in CODE_PAGES if guess]
        if len(self._rivals) == 1 and (index := self._layout.named(name)) is not None:
            return index
        while tables:
            for spelling in [name, *misread]:
                if found := [each for each in tables if each.named(spelling) is not None]:
                    self._choose(found)
                    return self._layout.named(spelling)
            is_long = len(tables[-1].sample) == 200 and not (name.isdecimal() or self._source.settings.header)
            end = Gathering(self._source, tables[-1], {0: "text"}).unlike[ANOTHER_TABLE] if is_long else []
            tables = self._source.tables(end[0][0]) if end else []
        return None

    def time_columns(self) -> list[int]:
        """The indices of the columns that tell the time: none, one, a date and a clock, or year, month, day, ..."""
        return list(time_columns(self._layout).values())

    def read(self, *columns: tuple[Column | None, str]) -> tuple[list[np.ndarray], np.ndarray]:
        """Aligned arrays for pairs of a column and its kind ("number", "date" or "text"), and their row numbers."""
        values, rows = self._gather(kinds := self._kinds(columns), {})
        return [values[index] for index in kinds], rows

    def record(
        self, column: Column | None = None, time: Column | None = None, *, ordered: bool = True, others: Sequence = ()
    ) -> Series:
        """Numbers with their times and `others`, pairs as for `read`. If `ordered`, the oldest come first."""
        column = self.index(None, [self.index(each) for each, _ in others]) + 1 if column is None else column
        kinds, clock = self._kinds([(column, "number"), *others]), time_columns(self._layout)
        index, found = next(iter(kinds)), list(clock.values())
        if time is False or time == "none" or (time is None and index in found):
            clock = {}
        elif time is not None and [given := [*self._kinds([(column, ""), (time, "")])][1]] != found[:1]:
            clock = {part_of(self._layout, given): given}
        values, rows = self._gather(kinds, clock)
        order, times, dates, time_name = slice(None), None, None, next((self.names[at] for at in clock.values()), "")
        if clock:
            times = to_times({part: values[at] for part, at in clock.items()}, bare_name(time_name), rows)
            if ordered and is_newest_first(times, rows, time_name) and self.reading:
                order, times, self.reading = slice(None, None, -1), times[::-1], replace(self.reading, reversed=True)
            if times.dtype.kind == "M":
                times, dates = (times - times[0]) / np.timedelta64(1, "s"), times
        name, (first, *rest) = self.names[index] or f"column {index + 1}", (values[at][order] for at in kinds)
        return Series(name, first, rows[order], times, dates, time_name, self.reading, tuple(rest))

    def _kinds(self, columns: Sequence[tuple[Column | None, str]]) -> dict[int, str]:
        indices, layouts = zip(*((self.index(column), id(self._layout)) for column, _ in columns), strict=True)
        if len(set(layouts)) > 1 or len(set(indices)) < len(indices):
            raise ModelError(f"the columns {[each for each, _ in columns]} must differ, and lie in the same table")
        return {index: kind for index, (_, kind) in zip(indices, columns, strict=True)}

    def _gather(self, kinds: dict[int, str], clock: dict[str, int]) -> tuple[dict[int, np.ndarray], np.ndarray]:
        spans = " or ".join(option("rows", f"{each.sample[0][0]}:{each.last}") for each in self._rivals[:3])
        if len(self._rivals) > 1 or self._layout.doubt:
            raise ModelError(self._layout.doubt or f"the file holds several tables that may be meant: give {spans}")
        timing = {at: "date" if part in ("date", "clock") else "time" for part, at in clock.items()}
        timing |= {at: "text" for part, at in clock.items() if part == "month" and self.kinds[at] == "text"}
        values, rows, left_out = Gathering(self._source, self._layout, kinds | timing).result()
        names, times = (tuple(self.names[at] or str(at + 1) for at in part) for part in (kinds, timing))
        runs = [LeftOut(why, int(each[0]), int(each[-1]), len(each)) for why, each in left_out.items() if len(each)]
        span, runs = (int(rows[0]), int(rows[-1]), len(rows)), sorted(runs, key=lambda run: run.first_row)
        self.reading = Reading(self._file, self._source.sheet, names, *span, times, False, tuple(runs))
        return values, rows
