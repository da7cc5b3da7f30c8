"""Tables in text: their separator, their names, and their rows, which are parsed in bulk where they are plain."""

import csv
import io
import re
import warnings
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import BinaryIO

import numpy as np

from mcsim.errors import ModelError
from mcsim.files.table.cells import CLOCK, Cell, Row, filled_width, is_comment, is_value, kind_of
from mcsim.files.table.columns import proven_decimal
from mcsim.files.table.gather import Block, Plan, Rows
from mcsim.files.table.layout import Layout, find_tables
from mcsim.files.table.settings import MOST_COLUMNS, ONE_COLUMN, SPACES, Settings, option
from mcsim.files.text import codec, undecodable
from mcsim.heartbeat import heartbeat

BLOCK_CHARS, _MOST_LINE_CHARS = 1 << 17, 1_000_000
_SWAP_DECIMAL = str.maketrans(",.", ".,")
_TYPES = {".": "f8", ",": "f8", "whole": "i8", "text": "U40", "unused": "U2"}
_WORD = re.compile(rf'"([^"]*)"|(\d[-/.\d]{{5,9}} {CLOCK}[^ \t\n]*|[^ \t\n]+)')
_STRAY_COMMA = re.compile(r"(?<=\d),+(?![-+.\d])")  # Left by a spreadsheet that took each line for one cell.
_WRAPPED = re.compile(r'"(?:[^"]|"")+"')
_PADDING = " \t\n\0\x1a\xa0\ufeff\u200b\u3000"


class Text(Rows):
    def __init__(self, stream: BinaryIO, start: bytes, settings: Settings) -> None:
        encoding, errors = codec(start, settings.encoding)
        self.settings, self.code_page = settings, encoding if errors != "strict" else None
        self._text, self._is_wrapped = io.TextIOWrapper(stream, encoding, errors), False
        lines = next(self._chunks(1, 1000), [])
        if len(re.findall(r"[\x01-\x08\x0e-\x19]", sample := "".join(lines)[:4096])) > len(sample) / 50:
            raise ModelError("the file holds binary data of a kind that is not read: save it as CSV")
        # Each row is one quoted cell if a spreadsheet opened the file as one column and saved it.
        last = [line.strip() for line in lines if line.strip()][-5:]
        parted = [line for line in last if re.search(r"\d", line) and not is_value(line[1:-1].strip())]
        self._is_wrapped = all(map(_WRAPPED.fullmatch, last)) and len(parted) >= min(2, len(last))

    def _chunks(self, first: int, last: int) -> Iterator[list[str]]:
        self._text.seek(0)
        number = 1
        try:
            while number <= last and (text := self._text.read(BLOCK_CHARS) + self._text.readline(_MOST_LINE_CHARS)):
                heartbeat()
                lines = text.removesuffix("\n").split("\n")
                if len(lines[-1]) >= _MOST_LINE_CHARS:
                    raise ModelError(f"row {number + len(lines) - 1} is over the limit of 1,000,000 characters")
                if self._is_wrapped:
                    lines = [each[1:-1].replace('""', '"') if _WRAPPED.fullmatch(each) else each for each in lines]
                if wanted := lines[max(first - number, 0) : last + 1 - number]:
                    yield wanted
                number += len(lines)
        except UnicodeError as error:
            raise undecodable(self._text.encoding, error) from None

    def tables(self, top: int) -> list[Layout]:
        parts = [(span[0], list(chain(*islice(self._chunks(*span), 8)))) for span in self.settings.head(top)]
        lines = {number: line for first, part in parts for number, line in enumerate(part, first)}
        settings, hint = self.settings, re.fullmatch(r'(?i)"?sep=(.)"?', lines.get(1, ""))
        judged = [line for number, line in lines.items() if number >= settings.rows[0] - 1]
        self.separator = settings.separator or (hint[1] if hint else _find_separator(judged, settings.decimal))
        rows = [row for first, part in parts for row, _ in _split(part, first, self.separator)][1 if hint else 0 :]
        if any(len(cells) > MOST_COLUMNS for _, cells in rows):
            raise ModelError(f"the table is over the limit of {MOST_COLUMNS:,} columns: give each value a row")
        namer = (lambda number, below: _spaced_names(lines[number], below)) if self.separator == SPACES else None
        return [_settle_names(each, lines, self.separator, settings) for each in find_tables(rows, settings, namer)]

    def blocks(self, layout: Layout, plan: Plan) -> Iterator[Block]:
        chunks = self._chunks(number := layout.sample[0][0], self.settings.rows[1])
        lines = next(chunks, [])
        while lines:
            if len(ahead := next(chunks, [])) <= 20:  # The last lines go cell by cell, since they may hold summaries.
                lines, ahead = lines + ahead, next(chunks, [])
            if len(ahead) > 20 and (arrays := self._in_bulk(lines, layout, plan())):
                last = number + len(lines) - 1
                yield [(last, _cells(lines[-1], self.separator))], arrays, np.arange(number, last + 1)
            else:
                rows, (*_, last) = zip(*_split(lines, number, self.separator, ahead), strict=True)
                yield list(rows), {}, None
            number, lines = last + 1, ahead[last + 1 - number - len(lines) :] or next(chunks, [])

    def _in_bulk(self, lines: list[str], layout: Layout, plan: dict[int, str]) -> dict[int, np.ndarray] | None:
        """The wanted columns by NumPy's parser, or None unless every line is one full, plain row of data."""
        text, forms, separator = "\n" + "\n".join(lines), set(plan.values()), self.separator
        has_comment = layout.comments and any(mark[0] in text and f"\n{mark}" in text for mark in ("#", "%", "//"))
        if has_comment or lines[-1].count('"') % 2 or ("," in forms and "." in forms) or separator in forms:
            return None
        lines = text.translate(_SWAP_DECIMAL).split("\n")[1:] if "," in forms else lines
        width, known = len(layout.sample[len(layout.sample) // 2][1]), len(layout.kinds)
        dtype = [(str(index), _TYPES[plan.get(index, "unused")]) for index in range(width)]
        try:
            with warnings.catch_warnings(action="error"):  # Older NumPy only warns as it truncates 1.5 to an integer.
                table = np.loadtxt(lines, dtype, None, separator.strip(" ") or None, quotechar='"', ndmin=1)
            arrays, labels = {index: table[str(index)] for index in plan}, table[str(layout.key)]
        except (ValueError, Warning):
            return None
        words = np.strings.isalpha(labels.astype("U2")) if labels.dtype.kind == "U" else np.zeros(1)
        is_mixed = layout.label_kind != "word" and words.any() and not words.all()
        if is_mixed or len(table) != len(lines) or any(table[str(at)].any() for at in range(known, width)):
            return None
        for index in (index for index, form in plan.items() if form == "text"):
            if np.strings.str_len(arrays[index]).max() == 40:
                return None
            cells = np.strings.strip(arrays[index])
            arrays[index] = np.array([each.translate(_SWAP_DECIMAL) for each in cells]) if "," in forms else cells
        return arrays


def _split(lines: list[str], first: int, separator: str, more: Iterable[str] = ()) -> Iterator[tuple[Row, int]]:
    """Each row of `lines`, numbered from `first`, and its last line's number. A quoted cell may run on into `more`."""
    if separator == SPACES:
        for number, line in enumerate(lines, first):
            line = _STRAY_COMMA.sub(" ", line) if "," in line and '"' not in line else line
            yield (number, [quoted or plain for quoted, plain in _WORD.findall(line.strip(_PADDING))]), number
        return
    reader = csv.reader((line + "\n" for line in chain(lines, more)), delimiter=separator, skipinitialspace=True)
    try:
        while (done := reader.line_num) < len(lines):
            cells: list[Cell] = [cell.strip(_PADDING) for cell in next(reader)]
            if reader.line_num > done + 1:  # A line break in a remark, unless rows of values follow it.
                later = [line for cell in cells for line in str(cell).split("\n")[1:] if separator in line + ONE_COLUMN]
                if any(is_value(part.strip()) for line in later for part in line.split(separator)):
                    raise csv.Error
            is_gap = cells == [""] and '"' in lines[done]  # As a lone column's gap is written.
            yield (first + done, ['""'] if is_gap else cells), first + reader.line_num - 1
    except csv.Error:
        raise ModelError(f"row {first + done} opens a quotation that it does not close, or is far too long") from None


def _cells(line: str, separator: str) -> list[Cell]:
    return next(_split([line[:10_000]], 1, separator))[0][1]


def _find_separator(lines: list[str], decimal: str | None) -> str:
    """The first separator that parts values in most lines of data."""
    filled = [line.strip(" ") for line in lines if line.strip() and not is_comment(line.strip())]
    judged = ([line for line in filled if re.search(r"\d", line)] or lines)[-60:]
    judged, parted, clean = judged[len(judged) // 3 :], {}, {}  # Titles and names come first.
    for mark in ("\t", ";", "|", ",", SPACES, ONE_COLUMN):
        rows = [list(map(is_value, _cells(line, mark))) for line in judged]
        parted[mark] = sum(any(row) and (len(row) > 1 or mark == ONE_COLUMN) for row in rows)
        clean[mark] = sum(map(all, rows))
    if parted[SPACES] and clean[SPACES] > clean[","] and parted[SPACES] >= parted[","]:
        parted[","] = 0  # "1923 4,03"
    if decimal == "," and clean[ONE_COLUMN] > len(judged) / 2:
        return ONE_COLUMN
    found = next(separator for separator, count in parted.items() if count >= 0.6 * max(parted.values()))
    return _comma_or_decimal(filled, decimal) if found == "," else found


def _comma_or_decimal(filled: list[str], decimal: str | None) -> str:
    start = next((place for place, line in enumerate(filled) if re.search(r"\d,\d", line)), 0)
    while start and kind_of(filled[start - 1]) == "number":
        start -= 1
    data, names = filled[start:], filled[start - 1] if start else ""
    if not data or any(re.search(r"(?<!\d),|,(?!\d)", line) for line in data) or len(_cells(names, ",")) > 1:
        return ","
    if sum(map(is_value, data)) < 0.9 * len(data):
        spaced = [_cells(line, SPACES) for line in data]
        fits_names = all(len(cells) == len(_cells(names, SPACES)) > 1 and is_value(cells[-1]) for cells in spaced)
        return SPACES if fits_names else ","
    wholes = [line.partition(",")[0] for line in data]
    is_proven = any(re.search(r",0\d", line) or "," not in line for line in data)
    is_counted = len(wholes) > 5 and all(map(str.isdecimal, wholes)) and (not names or len(wholes[0]) == 4)
    is_counted = is_counted and not is_proven and bool(np.mean(np.diff(np.array(wholes, float)) == 1) >= 0.85)
    if is_counted or (decimal == "." and not names):
        return ","  # Years or a count, each with its value.
    if names or is_proven:
        return ONE_COLUMN
    advice = f"give {option('decimal', 'comma')} for one, or {option('separator', 'comma')} for two"
    raise ModelError(f"a line such as {data[0]!r} may hold one number or two: {advice}")


def _settle_names(layout: Layout, lines: dict[int, str], separator: str, settings: Settings) -> Layout:
    """Settle a row of names that is short of the data: R gives its row names none, and commas may split numbers."""
    (top, names), (number, cells), kinds = [*layout.headers, (0, [])][0], layout.sample[0], layout.kinds
    named, labels = filled_width(names), [str(others[0]) for _, others in layout.sample[:5]]
    is_counted = all(map(str.isdecimal, labels)) and min(map(len, labels)) < 4  # Any rows of a frame, but no years.
    is_short = 0 < len(names) == len(kinds) - 1 and kinds[0] != "date" and len(set(labels)) == len(labels)
    is_title = not named or (named == 1 and (len(kinds) == 2 or proven_decimal(cells) == "."))
    is_split = separator == "," and "number" in kinds[named:]
    if is_short and (lines[number][0] == lines[top][0] == '"' or (is_counted and (is_title or separator == SPACES))):
        layout.headers = [(top, ["", *names])]
    elif separator == SPACES:
        layout.headers = [row for row in layout.headers if len(row[1]) >= len(kinds)]
    elif not (settings.header or is_title) and (is_split or (is_short and (is_counted or kinds[0] == "text"))):
        cause = f"row {number} has {filled_width(cells)} cells under {named} names, as commas in numbers or R can cause"
        layout.doubt = f"{cause}. If the cells are right, give {option('header', 0)} and a column number"
    return layout


def _spaced_names(line: str, below: list[Cell]) -> list[str]:
    """The names in a space-separated line, which may themselves hold spaces; none unless they suit the row `below`."""
    text = line.strip().lstrip("#%/ ")
    words = [str(word) for word in _cells(text, SPACES)]
    with_units = re.findall(r"[^\s(\[]+(?: ?[(\[][^)\]]{0,99}[)\]])?", text)
    stamped = kind_of(below[0]) == "date" and " " in str(below[0])  # "Date Time" above one cell.
    options = [words, re.split(r"\s{2,}|\t", text), with_units, [" ".join(words[:2]), *words[2:]] if stamped else []]
    return next((names for names in options if len(names) == len(below)), words if len(words) == len(below) - 1 else [])
