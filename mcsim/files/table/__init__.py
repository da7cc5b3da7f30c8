"""The one reader of data files: CSV, TSV, space-separated text, OpenFAST output, xlsx and npy."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcsim.errors import ModelError, located
from mcsim.files.table.cells import CLOCK, to_number
from mcsim.files.table.columns import gather
from mcsim.files.table.dates import from_numbers, from_parts
from mcsim.files.table.layout import bare_name
from mcsim.files.table.reading import LeftOut as LeftOut
from mcsim.files.table.reading import Reading
from mcsim.files.table.settings import TABLE_KEYS, Settings, option
from mcsim.files.table.sources import Source, open_source
from mcsim.files.text import open_regular

__all__ = [
    "TABLE_KEYS",
    "Reading",
    "Record",
    "Table",
    "bare_name",
    "open_table",
    "option",
    "read_column",
    "read_record",
]

File = str | os.PathLike[str]
Column = str | int

_TIME_NAME = re.compile(r"(elapsed)?(t|time|zeit|temps|tiempo)(stamp|s|sec|ms|h|min)?|date(time)?|datum|sec(ond)?s")
_CALENDAR_NAMES = (
    "yy|yyyy|yr|year|jahr|année",
    "mm|mo|month",
    "dd|dy|day",
    "hh|hr|hour",
    "mm|mn|min|minute",
    "ss|sec|second",
)


@dataclass(frozen=True)
class Record:
    """Values in the order of time, with the file's row number for each.

    `times` is None if the file has no time column. It holds that column's own numbers, or else
    the seconds since the first of `dates`.
    """

    name: str
    values: np.ndarray
    rows: np.ndarray
    times: np.ndarray | None = None
    dates: np.ndarray | None = None
    time_name: str = ""
    reading: Reading | None = None
    others: tuple[np.ndarray, ...] = ()


def read_column(file: File, column: Column | None = None, *, time: Column | None = None, **options: Any) -> np.ndarray:
    """One column of a data file as float64.

    `column` is a name, in any case and with or without its unit, or a number from 1. It may be left out if only
    one column holds measurements. Gaps and suspected missing-value codes are errors unless declared by `missing`
    or skipped by `gaps="skip"`. If a `time` column is named, it must not run backwards. The other options
    (`keep`, `sheet`, `header`, `separator`, `decimal`, `dates`, `encoding`) settle what a file leaves ambiguous.
    """
    return read_record(file, column, time="none" if time is None else time, **options).values


def read_record(file: File, column: Column | None = None, *, time: Column | None = None, **options: Any) -> Record:
    """One column with its times, which must not run backwards. The time column is found unless given or "none"."""
    with open_table(file, **options) as table:
        return table.record(column, time)


@contextmanager
def open_table(file: File, **options: Any) -> Iterator[Table]:
    """The table in `file`. Any ModelError raised while it is open names the file."""
    settings = Settings.checked(options)
    with located(os.fspath(file) if isinstance(file, str | os.PathLike) else "file"), open_regular(file) as stream:
        yield Table(open_source(stream, settings), settings, os.fspath(file))


class Table:
    """An open table, from which aligned columns are read."""

    def __init__(self, source: Source, settings: Settings, file: str) -> None:
        self._file = file
        self.reading: Reading | None = None
        self._source, self._settings, self._layout = source, settings, source.layout
        self.names = self._layout.names  # Empty where a column has none.
        self.kinds = self._layout.kinds  # "number", "date", "text" or "empty".

    def index(self, column: Column | None) -> int:
        """The index from 0 of a column given by name or number; for None, of the only column of measurements."""
        if column is not None:
            return self._layout.find(column, self._source.code_page)
        numeric = [index for index, kind in enumerate(self.kinds) if kind == "number"]
        if not numeric:
            raise ModelError(f"no column holds numbers. The columns are {', '.join(self._layout.choices())}")
        if len(numeric) > 1:
            times = self.time_columns()
            numeric = [index for index in numeric if index not in times and (index > 0 or not self._rises(0))]
        if len(numeric) != 1:
            example = (self.names[numeric[-1]] or numeric[-1] + 1) if numeric else 1
            raise ModelError(
                f"say which column to read, such as {option('column', example)}. "
                f"The columns are {', '.join(self._layout.choices())}"
            )
        return numeric[0]

    def read(self, *columns: tuple[Column | None, str]) -> tuple[list[np.ndarray], np.ndarray]:
        """Aligned arrays for pairs of a column and its kind ("number", "date" or "text"), and their row numbers."""
        indices = [self.index(column) for column, _ in columns]
        if len(set(indices)) < len(indices):
            raise ModelError(f"{self._layout.label(max(indices, key=indices.count))} is asked for twice")
        kinds = {index: kind for index, (_, kind) in zip(indices, columns, strict=True)}
        values, rows = gather(self._source, kinds, self._settings)
        self._note(indices, [], rows)
        return [values[index] for index in indices], rows

    def time_columns(self) -> list[int]:
        """The indices of the columns that tell the time: none, one, a date and a clock, or year, month, day, ..."""
        names = [bare_name(name) for name in self.names]
        dates = [index for index, kind in enumerate(self.kinds) if kind == "date"]
        if dates:
            clocks = [index for index in dates if re.fullmatch(CLOCK, self._first_cell(index), re.IGNORECASE)]
            days = [index for index in dates if index not in clocks]
            return days[:1] if days and ":" in self._first_cell(days[0]) else days[:1] + clocks[:1]
        calendar: list[int] = []
        for pattern in _CALENDAR_NAMES:
            found = [index for index, name in enumerate(names) if re.fullmatch(pattern, name) and index not in calendar]
            if not found:
                break
            calendar.append(found[0])
        if len(calendar) >= 3:
            return calendar
        for index, name in enumerate(names):
            # A column "T" may as well hold a temperature, a period or a thickness.
            if _TIME_NAME.fullmatch(name) and self.kinds[index] == "number" and (len(name) > 2 or self._rises(index)):
                return [index]
        return calendar[:1] or ([0] if len(names) > 1 and not any(names) and self._rises(0) else [])

    def record(
        self,
        column: Column | None = None,
        time: Column | None = None,
        *,
        ordered: bool = True,
        others: Sequence[tuple[Column, str]] = (),
    ) -> Record:
        """A column of numbers with its times, which must not run backwards if `ordered`."""
        index = self.index(column)
        name = self.names[index] or f"column {index + 1}"
        if time is None:
            clock = [] if index in (found := self.time_columns()) else found
        else:
            clock = [] if time is False or time == "none" else [self.index(time)]
            if clock == [index]:
                raise ModelError(f"{self._layout.label(index)} cannot be both the values and their time")
        kinds = {index: "number"} | {each: "time" if self.kinds[each] == "number" else "date" for each in clock}
        more = {self.index(each): kind for each, kind in others}
        values, rows = gather(self._source, more | kinds, self._settings)
        self._note([index, *more], clock, rows)
        beside = tuple(values[each] for each in more)
        if not clock:
            return Record(name, values[index], rows, reading=self.reading, others=beside)
        times, dates = _times([values[each] for each in clock], rows, self.names[clock[0]])
        backwards = np.flatnonzero(times[1:] < times[:-1]) + 1
        if ordered and len(backwards):
            shown, at = times if dates is None else dates, backwards[0]
            raise ModelError(
                f"row {rows[at]}, {self._layout.label(clock[0])}: time runs backwards, from {shown[at - 1]} to "
                f"{shown[at]}. Put the rows in order or, to take them as they stand, give {option('time', 'none')}"
            )
        return Record(name, values[index], rows, times, dates, self.names[clock[0]], self.reading, beside)

    def _note(self, indices: list[int], clock: list[int], rows: np.ndarray) -> None:
        names, times = (tuple(self.names[each] or str(each + 1) for each in part) for part in (indices, clock))
        self.reading = Reading(self._file, None, names, int(rows[0]), int(rows[-1]), len(rows), times)

    def _first_cell(self, index: int) -> str:
        return next((str(cells[index]) for _, cells in self._layout.sample if cells[index:] and cells[index]), "")

    def _first_numbers(self, index: int) -> np.ndarray:
        cells = (cells[index] for _, cells in self._layout.sample if index < len(cells))
        numbers = (value if (value := to_number(cell, ".")) is not None else to_number(cell, ",") for cell in cells)
        return np.array([value for value in numbers if value is not None])

    def _rises(self, index: int) -> bool:
        """Whether the column begins by rising in even steps, a few faults aside."""
        with np.errstate(invalid="ignore"):
            steps = np.diff(self._first_numbers(index))
            usual = np.median(steps) if len(steps) > 1 else 0
            return bool(usual > 0 and np.mean(np.abs(steps - usual) < 0.05 * usual) >= 0.8)


def _times(parts: list[np.ndarray], rows: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray | None]:
    """The times, and the dates if the time columns hold any."""
    if len(parts) > 2:
        dates = from_parts(parts, rows)
    elif parts[0].dtype.kind == "M":
        dates = parts[0] if len(parts) == 1 else parts[0] + (parts[1] - np.datetime64("1970-01-01"))
    elif bare_name(name).startswith("dat") and (numbered := from_numbers(parts[0], rows)) is not None:
        dates = numbered
    else:
        return parts[0], None
    return (dates - dates[0]) / np.timedelta64(1, "s"), dates
