"""The formats of tables. Each gives its layout and then its rows, a block at a time."""

from __future__ import annotations

import datetime
import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, BinaryIO

import numpy as np

from mcsim.errors import ModelError, unknown
from mcsim.files.table.cells import Cell, Row, is_number
from mcsim.files.table.dialect import find_dialect, is_wrapped, split, unwrap
from mcsim.files.table.layout import Layout, find_layout
from mcsim.files.table.settings import SPACES, Settings, option
from mcsim.files.text import codec, undecodable

BLOCK_CHARS = 1 << 17
_HEAD_LINES = 1000
_BLOCK_ROWS = 4096
_TEXT_CHARS = 40
_NOT_TEXT = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook: save it as xlsx or CSV",
    b"\x1f\x8b": "compressed: unpack it first",
    b"PAR1": "a Parquet file: save it as CSV or npy",
    b"\x89HDF": "an HDF5 file: save it as CSV or npy",
    b"MATLAB 5": "a MATLAB file: save it as CSV or npy",
    b"%PDF": "a PDF document, not a table",
}
_SWAP_DECIMAL = str.maketrans(",.", ".,")

# How each wanted column may be parsed in bulk: with the decimal mark "." or ",", as "whole" numbers, or as "text".
Plan = dict[int, str]


@dataclass
class Block:
    """Consecutive rows: either as cells, or already parsed into an array for each wanted column."""

    rows: list[Row] = field(default_factory=list)
    arrays: dict[int, np.ndarray] = field(default_factory=dict)
    first: int = 0  # The number of the arrays' first row.


class Source:
    """A table in an open file."""

    layout: Layout
    separator: str | None = None
    code_page: str | None = None  # The encoding, where it had to be guessed.

    def blocks(self, plan: Plan) -> Iterator[Block]:
        """The rows of data. The caller may update `plan` between blocks."""
        raise NotImplementedError


def open_source(stream: BinaryIO, settings: Settings) -> Source:
    """The table in `stream`, whose first bytes tell its format; file names are often wrong."""
    start = stream.read(BLOCK_CHARS)
    stream.seek(0)
    if start.startswith(b"\x93NUMPY"):
        settings.refuse("an npy file", "sheet", "header", "separator", "decimal", "dates", "encoding")
        return _Array(stream)
    if start.startswith(b"PK\x03\x04"):
        settings.refuse("a workbook", "separator", "encoding")
        return _Workbook(stream, settings)
    for magic, kind in _NOT_TEXT.items():
        if start.startswith(magic):
            raise ModelError(f"the file is {kind}")
    settings.refuse("a text file", "sheet")
    return _Text(stream, start, settings)


class _Text(Source):
    def __init__(self, stream: BinaryIO, start: bytes, settings: Settings) -> None:
        encoding, errors = codec(start, settings.encoding)
        self.code_page = encoding if errors != "strict" else None
        self._text = io.TextIOWrapper(stream, encoding, errors)
        with self._decoding():
            lines = self._text.readlines(8 * BLOCK_CHARS)[:_HEAD_LINES]
        sample = "".join(lines)[:4096]
        if len(re.findall(r"[\x01-\x08\x0e-\x19]", sample)) > len(sample) / 50:
            raise ModelError("the file holds binary data, not a table; CSV, text, xlsx and npy are read")
        self._wrapped = is_wrapped(lines)
        self.separator, self.layout = find_dialect(list(map(unwrap, lines)) if self._wrapped else lines, settings)

    def _next_lines(self) -> list[str]:
        lines = self._text.readlines(BLOCK_CHARS)
        return list(map(unwrap, lines)) if self._wrapped else lines

    @contextmanager
    def _decoding(self) -> Iterator[None]:
        try:
            yield
        except UnicodeError as error:
            raise undecodable(self._text.encoding, error) from None

    def blocks(self, plan: Plan) -> Iterator[Block]:
        assert self.separator is not None
        number = self.layout.sample[0][0]
        with self._decoding():
            self._text.seek(0)
            for _ in range(number - 1):
                self._text.readline()
            lines = self._next_lines()
            while lines:
                ahead = self._next_lines()
                # The last lines go cell by cell, since they may hold totals.
                if len(ahead) > 20 and (arrays := self._in_bulk(lines, plan)):
                    yield Block(arrays=arrays, first=number)
                    number += len(lines)
                else:
                    if len(ahead) <= 20:
                        lines, ahead = lines + ahead, self._next_lines()
                    rows = list(split(lines, number, self.separator, ahead))
                    yield Block([row for row, _ in rows])
                    used = rows[-1][1] + 1 - number
                    number, ahead = number + used, ahead[used - len(lines) :] or self._next_lines()
                lines = ahead

    def _in_bulk(self, lines: list[str], plan: Plan) -> dict[int, np.ndarray] | None:
        """The wanted columns by NumPy's parser, or None unless every line is one full, plain row."""
        text, forms = "".join(lines), set(plan.values())
        has_comment = any(mark[0] in text and f"\n{mark}" in f"\n{text}" for mark in ("#", "%", "//"))
        if (has_comment and self.layout.comments) or lines[-1].count('"') % 2 or forms >= {".", ","}:
            return None
        if "," in forms:
            if self.separator == ",":
                return None
            lines = text.translate(_SWAP_DECIMAL).split("\n")[: len(lines)]
        types = {".": "f8", ",": "f8", "whole": "i8", "text": f"U{_TEXT_CHARS}", "unused": "U1"}
        spare = lines[0].rstrip("\n").endswith(str(self.separator)) and self.separator != SPACES
        width = max(self.layout.width, lines[0].count(str(self.separator)) + 1 if spare else 0)
        dtype = [(str(index), types[plan.get(index, "unused")]) for index in range(width)]
        delimiter = None if self.separator == SPACES else self.separator
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")  # Older NumPy only warns as it truncates 1.5 to a whole number.
                table = np.loadtxt(lines, dtype, comments=None, delimiter=delimiter, quotechar='"', ndmin=1)
        except (ValueError, Warning):
            return None
        if len(table) != len(lines) or any(table[str(index)].any() for index in range(self.layout.width, width)):
            return None
        arrays = {index: table[str(index)] for index in plan}
        for index in (index for index, form in plan.items() if form == "text"):
            if np.strings.str_len(arrays[index]).max() == _TEXT_CHARS:
                return None
            cells = np.strings.strip(arrays[index])
            arrays[index] = (
                np.array([cell.translate(_SWAP_DECIMAL) for cell in cells.tolist()]) if "," in forms else cells
            )
        return arrays


class _Workbook(Source):
    def __init__(self, stream: BinaryIO, settings: Settings) -> None:
        import openpyxl

        with _parsing("an xlsx workbook"):
            sheets = openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets
            self._sheet = _named_sheet(sheets, settings.sheet) if settings.sheet else _sheet_with_data(sheets)
            head = list(islice(_sheet_rows(self._sheet), _HEAD_LINES))
        self.layout = find_layout(head, settings.header)

    def blocks(self, plan: Plan) -> Iterator[Block]:
        rows = islice(_sheet_rows(self._sheet), self.layout.sample[0][0] - 1, None)
        while True:
            with _parsing("an xlsx workbook"):
                block = list(islice(rows, _BLOCK_ROWS))
            if not block:
                return
            yield Block(block)


@contextmanager
def _parsing(kind: str) -> Iterator[None]:
    """A library's many ways to fail on a damaged file, as one error; its remarks on styles are dropped."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            yield
    except ModelError:
        raise
    except Exception as error:
        raise ModelError(f"the file cannot be read as {kind}: {error}") from None


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some programs record a wrong size, which would cut the table short.
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        yield number, [_sheet_cell(value) for value in values]


def _sheet_cell(value: Any) -> Cell:
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).strip()


def _named_sheet(sheets: list[Any], wanted: str | int) -> Any:
    for sheet in sheets:
        if isinstance(wanted, str) and sheet.title.strip().casefold() == wanted.strip().casefold():
            return sheet
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(sheets):
        return sheets[int(wanted) - 1]
    raise unknown("sheet", wanted, (sheet.title for sheet in sheets))


def _sheet_with_data(sheets: list[Any]) -> Any:
    def has_data(sheet: Any) -> bool:
        return sum(any(map(is_number, cells)) for _, cells in islice(_sheet_rows(sheet), 100)) > 1

    found = [sheet for sheet in sheets if sheet.sheet_state == "visible" and has_data(sheet)] or sheets[:1]
    if len(found) > 1:
        titles = ", ".join(repr(sheet.title) for sheet in found)
        raise ModelError(f"the sheets {titles} all hold numbers: choose one with {option('sheet', found[0].title)}")
    return found[0]


class _Array(Source):
    def __init__(self, stream: BinaryIO) -> None:
        with _parsing("an npy array of numbers"):
            array = np.load(stream, allow_pickle=False)
        if array.size == 0 or array.ndim not in ((1,) if array.dtype.names else (1, 2)):
            raise ModelError(f"an array of shape {array.shape} is not a table")
        names = array.dtype.names
        if names:
            self._columns = [array[name] for name in names]
        else:
            self._columns = [array.ravel()] if array.ndim == 1 or len(array) == 1 else list(array.T)
        kinds = {"f": "number", "i": "number", "u": "number", "M": "date", "U": "text", "b": "text"}
        if any(column.dtype.kind not in kinds or column.ndim != 1 for column in self._columns):
            raise ModelError(f"an array of type {array.dtype} does not hold plain numbers")
        first_rows = zip(*(column[:200].astype(str).tolist() for column in self._columns), strict=True)
        self.layout = Layout(
            kinds=tuple(kinds[column.dtype.kind] for column in self._columns),
            headers=(names,) if names else (),
            sample=tuple(enumerate(map(list, first_rows), 1)),
        )

    def blocks(self, plan: Plan) -> Iterator[Block]:
        for index in plan:
            if plan[index] != "text" and self.layout.kinds[index] != "number":
                raise ModelError(f"{self.layout.label(index)} does not hold numbers")
        arrays = {index: self._columns[index].astype(str if plan[index] == "text" else float) for index in plan}
        yield Block(arrays=arrays, first=1)
