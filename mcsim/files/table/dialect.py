"""Split lines of text into cells, and work out which separator a file uses."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, pairwise

from mcsim.errors import ModelError
from mcsim.files.table.cells import (
    CLOCK,
    EMPTY_QUOTES,
    Cell,
    Row,
    is_comment,
    is_date,
    is_number,
    is_value,
    proven_decimal,
)
from mcsim.files.table.layout import Layout, filled_width, find_layout
from mcsim.files.table.settings import ONE_COLUMN, SPACES, Settings, option

_SEPARATORS = ("\t", ";", "|", ",", SPACES)
_LINES_JUDGED = 60
_WORD = re.compile(rf'"([^"]*)"|(\d[-/.\d]{{5,9}} {CLOCK}[^ \t\n]*|[^ \t\n]+)')
_STRAY_COMMA = re.compile(r"(?<=\d),+(?![-+.\d])")  # Left by a spreadsheet that took each line for one cell.
_WRAPPED = re.compile(r'"(?:[^"]|"")+"')
_PADDING = " \t\n\0\x1a\xa0\ufeff\u200b\u3000"


def split(lines: list[str], first: int, separator: str, more: Iterable[str] = ()) -> Iterator[tuple[Row, int]]:
    """Each row of `lines`, numbered from `first`, and its last line's number. A quoted cell may run on into `more`."""
    if separator == SPACES:
        for number, line in enumerate(lines, first):
            line = _STRAY_COMMA.sub(" ", line) if "," in line and '"' not in line else line
            words = _WORD.findall(line.strip(_PADDING))
            yield (number, [quoted or plain for quoted, plain in words]), number
        return
    reader = csv.reader(chain(lines, more), delimiter=separator, skipinitialspace=True)
    while (done := reader.line_num) < len(lines):
        try:
            raw = next(reader)
        except csv.Error:
            raise _open_quote(first + done) from None
        if reader.line_num > done + 1 and _swallows_rows(raw, separator):
            raise _open_quote(first + done)
        cells: list[Cell] = [cell.strip(_PADDING) for cell in raw]
        if cells == [""] and '"' in lines[done]:
            cells = [EMPTY_QUOTES]
        yield (first + done, cells), first + reader.line_num - 1


def _open_quote(number: int) -> ModelError:
    return ModelError(f"row {number} opens a quotation mark that it does not close, or is far too long")


def _swallows_rows(cells: list[str], separator: str) -> bool:
    later_lines = (line for cell in cells for line in cell.split("\n")[1:])
    return any(
        (separator in line or separator == ONE_COLUMN) and any(is_value(part.strip()) for part in line.split(separator))
        for line in later_lines
    )


def is_wrapped(lines: list[str]) -> bool:
    """Whether each row is one quoted cell, as when a spreadsheet opened the file as one column and saved it."""
    last = [line.strip() for line in lines if line.strip()][-5:]
    parted = [line for line in last if re.search(r"\d", line) and not is_value(line[1:-1].strip())]
    return all(map(_WRAPPED.fullmatch, last)) and len(parted) >= min(2, len(last))


def unwrap(line: str) -> str:
    """The row inside a line that is one quoted cell."""
    return line.strip()[1:-1].replace('""', '"') + "\n" if _WRAPPED.fullmatch(line.strip()) else line


def find_dialect(lines: list[str], settings: Settings) -> tuple[str, Layout]:
    """The separator and layout of the table that begins with `lines`."""
    separator = settings.separator
    if lines and (hint := re.fullmatch(r'"?sep=(.)"?', lines[0].rstrip("\n"), re.IGNORECASE)):
        separator, lines = separator or hint[1], ["", *lines[1:]]
    chosen = separator or _likeliest(lines, settings.decimal)
    if chosen == "," and not separator:
        chosen = _comma_or_decimal(lines, settings)
    rows = [row for row, _ in split(lines, 1, chosen)]
    if chosen == SPACES:
        return chosen, _spaced_layout(lines, rows, settings.header)
    layout = find_layout(rows, settings.header)
    if chosen == "," and settings.header is None:
        _check_commas(layout)
    return chosen, layout


def _cells(line: str, separator: str) -> list[Cell]:
    return next(split([line[:10_000]], 1, separator))[0][1]


def _likeliest(lines: list[str], decimal: str | None) -> str:
    """The first separator that parts values in most lines of data."""
    lines = [line for line in lines if re.search(r"\d", line)]
    lines = ([line for line in lines if not is_comment([line.strip()])] or lines)[-_LINES_JUDGED:]
    lines = lines[len(lines) // 3 :]  # Titles and names come first.
    rows = {separator: [_cells(line, separator) for line in lines] for separator in (*_SEPARATORS, ONE_COLUMN)}
    parted = {
        separator: sum((len(cells) > 1 or separator == ONE_COLUMN) and any(map(is_value, cells)) for cells in found)
        for separator, found in rows.items()
    }
    clean = {separator: sum(all(map(is_value, cells)) for cells in found) for separator, found in rows.items()}
    if parted[SPACES] and clean[SPACES] > clean[","] and parted[SPACES] >= parted[","]:
        parted[","] = 0  # "1923 4,03"
    if decimal == "," and clean[ONE_COLUMN] > len(lines) / 2:
        return ONE_COLUMN
    return next(separator for separator, count in parted.items() if count >= 0.6 * max(parted.values()))


def _comma_or_decimal(lines: list[str], settings: Settings) -> str:
    """The separator of a file whose commas might all be decimal marks."""
    filled = [line.strip() for line in lines if line.strip() and not is_comment([line.strip()])]
    start = next((place for place, line in enumerate(filled) if re.search(r"\d,\d", line)), 0)
    while start and is_number(filled[start - 1]):
        start -= 1
    data, names = filled[start:], filled[start - 1] if start else ""
    if not data or any(re.search(r"(?<!\d),|,(?!\d)", line) for line in data) or len(_cells(names, ",")) > 1:
        return ","
    if sum(map(is_number, data)) < 0.9 * len(data):
        spaced = [_cells(line, SPACES) for line in data]
        fits_names = all(len(cells) == len(_cells(names, SPACES)) > 1 and is_number(cells[-1]) for cells in spaced)
        return SPACES if fits_names else ","
    if settings.decimal == "." and not names:
        return ","
    if any(re.search(r",0\d", line) or "," not in line for line in data):
        return ONE_COLUMN
    wholes = [line.partition(",")[0] for line in data]
    if len(wholes) > 5 and all(map(str.isdecimal, wholes)) and (not names or len(wholes[0]) == 4):
        steps = [float(later) - float(earlier) for earlier, later in pairwise(wholes)]
        if steps.count(1) >= 0.85 * len(steps):
            return ","  # Years or a count, each with its value.
    if names:
        return ONE_COLUMN
    raise ModelError(
        f"a line such as {data[0]!r} may hold one number or two: give {option('decimal', 'comma')} for one, "
        f"or {option('separator', 'comma')} for two"
    )


def _check_commas(layout: Layout) -> None:
    """Refuse rows that unquoted decimal or thousands commas have split into more cells than there are names."""
    named = len(layout.headers[0]) if layout.headers else 0
    number, cells = max(layout.sample, key=lambda row: filled_width(row[1]))
    is_title = named == 1 and (layout.width == 2 or proven_decimal(cells) == ".")
    if 0 < named < layout.width and not is_title and "number" in layout.kinds[named:]:
        raise ModelError(
            f"row {number} has {filled_width(cells)} cells under {named} names: are commas used inside numbers too? "
            f"Save the file with semicolons or, if the cells are right, give {option('header', 0)} and a column number"
        )


def _spaced_layout(lines: list[str], rows: list[Row], header: int | None) -> Layout:
    """The layout of space-separated text, where a name may itself hold spaces."""
    plain = find_layout(rows, 0 if header is None else header)
    start, width = plain.sample[0][0], plain.width if header is None else filled_width(plain.sample[0][1])
    names = [(number, _spaced_names(lines[number - 1], width, plain)) for number, _ in rows if number < start]
    layout = find_layout(names + [row for row in rows if row[0] >= start], header)
    first_cells = [cells[0] for _, cells in layout.sample]
    if first_cells == [str(place) for place in range(1, len(first_cells) + 1)] and not layout.headers and start > 1:
        counted = _cells(lines[start - 2], SPACES)  # R writes no name above its row numbers.
        if len(counted) == width - 1 and lines[start - 1].startswith('"'):
            return replace(layout, headers=(("", *map(str, counted)),))
    return layout


def _spaced_names(line: str, width: int, layout: Layout) -> list[Cell]:
    """The `width` names in a line, or none if its words can't be matched to the columns."""
    mark = "#" if is_comment([line.strip()]) else ""
    text = line.strip().lstrip("#%/ " if mark else "")
    words = [str(word) for word in _cells(text, SPACES)]
    with_units = re.findall(r"[^\s(\[]+(?: ?[(\[][^)\]]*[)\]])?", text)
    stamped = is_date(first := layout.sample[0][1][0]) and " " in str(first)  # "Date Time" above one cell.
    options = [words, re.split(r"\s{2,}|\t", text), with_units, [" ".join(words[:2]), *words[2:]] if stamped else []]
    for names in options:
        if len(names) == width:
            return [mark + names[0], *names[1:]]
    return []
