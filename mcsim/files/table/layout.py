"""Find the table in a file's first rows: where its data start and what its columns are called."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from mcsim.errors import ModelError, brief, unknown, whole
from mcsim.files.table.cells import Cell, Row, is_comment, is_date, is_gap, is_number, is_value
from mcsim.files.table.settings import option
from mcsim.files.text import CODE_PAGES

_MOST_HEADER_ROWS = 4
_ROWS_JUDGED = 200
_UNIT = re.compile(r"|-|%|\(.*\)|\[.*\]|\S+/\S+|[kMGcmµ]?(?:m|s|N|Pa|g|Nm|Hz)|ft|in|[pk]si|kips?|deg\w?|yr|cycles")
_MARRED_NUMBER = re.compile(r"(?:(?:about|approx|ca?)\.? ?|[<>~≈=(] ?)?[-+]?\d+(?P<part>[.,]\d+)?(?:[-)*?]| \S{1,5})?")


@dataclass(frozen=True)
class Layout:
    """The shape of a table. Columns count from 0 here, and from 1 for users."""

    kinds: tuple[str, ...]  # For each column: number, date, text or empty.
    headers: tuple[tuple[str, ...], ...]  # The row of names first, then other rows above the data, such as units.
    sample: tuple[Row, ...]  # The first rows of data.
    comments: bool = True  # False where the data's own rows begin with "#".

    @property
    def width(self) -> int:
        return len(self.kinds)

    @property
    def names(self) -> tuple[str, ...]:
        names = self.headers[0] if self.headers else ()
        return (names + ("",) * self.width)[: self.width]

    def label(self, index: int) -> str:
        """The column as messages name it."""
        return f"column {brief(self.names[index]) if self.names[index] else index + 1}"

    def choices(self) -> list[str]:
        """Each column's name, or its number if it has none."""
        columns = enumerate(zip(self.names, self.kinds, strict=True), 1)
        return [" ".join(name.split()) or str(place) for place, (name, kind) in columns if name or kind != "empty"]

    def find(self, column: str | int, code_page: str | None = None) -> int:
        """The index of a column given by name or by its number from 1; `code_page` is the one that was guessed."""
        if not isinstance(column, str):
            if whole("column", column) > self.width:
                raise ModelError(f"there is no column {column}: the columns are {', '.join(self.choices())}")
            return int(column) - 1
        for spelling in (column, *_misread(column, code_page)):
            index = self._named(spelling)
            if index is not None:
                return index
        if re.fullmatch(r"\s*[0-9]{1,9}\s*", column):
            return self.find(int(column))
        if not self.headers:
            raise ModelError(
                f"there is no column {brief(column)}: no row of names was found. Give a column's number, "
                f"from 1 to {self.width}, or the row that holds the names, such as {option('header', 1)}"
            )
        raise unknown("column", column, self.choices())

    def _named(self, name: str) -> int | None:
        forms: tuple[Callable[[str], str], ...] = (str.strip, _folded, _letters, bare_name)
        for header in self.headers:
            for form in forms:
                # A unit that the user typed must match: "load (kN)" is not "load (MN)".
                wanted = _letters(name) if form is bare_name else form(name)
                found = [index for index, each in enumerate(header[: self.width]) if wanted and form(each) == wanted]
                if len(found) > 1:
                    places = " and ".join(str(index + 1) for index in found)
                    raise ModelError(f"columns {places} are both called {brief(name)}: give the number of one")
                if found:
                    return found[0]
        return None


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _letters(name: str) -> str:
    """The name without spaces and punctuation; a sign at its end, as in "Fx-", still tells names apart."""
    return re.sub(r"[\s_()\[\]]|-(?=[^\W\d])|\.(?!\d)", "", _folded(name))


def bare_name(name: str) -> str:
    """A column's name in lower case, without spaces, punctuation or a unit in brackets."""
    return _letters(re.sub(r"\([^()]*\)|\[[^][]*\]", "", _folded(name)))


def _misread(name: str, guessed: str | None) -> list[str]:
    """How `name` would look had the file's code page been guessed wrongly."""
    if guessed is None or name.isascii():
        return []
    return [name.encode(page, "replace").decode(guessed, "replace") for page in CODE_PAGES]


def filled_width(cells: list[Cell]) -> int:
    """The number of cells up to the last that is not empty."""
    return next((place for place in range(len(cells), 0, -1) if cells[place - 1] != ""), 0)


def find_layout(rows: list[Row], header: int | None = None) -> Layout:
    """The layout of the table in `rows`; `header` is the number of the row of names, or 0 if there is none."""
    rows = [row for row in rows if filled_width(row[1])]
    if not rows:
        raise ModelError("the file is empty")
    below = [row for row in rows if row[0] > (header or 0)]
    valued = [row for row in below if any(map(is_value, row[1]))]
    comments = not valued or not all(is_comment(cells) and is_value(cells[-1]) for _, cells in valued[-3:])
    comments = comments or not all(re.fullmatch(r"#\w*\d\w*", str(cells[0])) for _, cells in valued[-3:])
    body = [row for row in below if not (comments and is_comment(row[1]))]
    valued = [row for row in valued if not (comments and is_comment(row[1]))]
    if not valued:
        raise ModelError(f"no rows of numbers were found; the file begins with {brief(_joined(rows[0][1]))}")
    typical = _kinds(valued[len(valued) // 2 :][:_ROWS_JUDGED])
    columns = [index for index, kind in enumerate(typical) if kind in ("number", "date")]
    start = _first_data_row(body, columns or [0], has_names=header is None)
    sample = body[start : start + _ROWS_JUDGED]
    above = [row for row in rows if row[0] < sample[0][0]]
    if header is None:
        headers = _header_rows(above, columns)
    else:
        headers = [_names(cells) for number, cells in above if number == header]
        if header and not headers:
            raise ModelError(f"row {header} holds no names")
    kinds = _kinds(sample)
    kinds += ["empty"] * (max(len(headers[0]) if headers else 0, len(typical)) - len(kinds))
    kinds = [typical[index] if index in columns else kind for index, kind in enumerate(kinds)]
    return Layout(tuple(kinds), tuple(headers), tuple(sample), comments)


def _joined(cells: list[Cell]) -> str:
    return " ".join(map(str, cells)).strip()


def _kind(cell: Cell) -> str:
    return "number" if is_number(cell) else "date" if is_date(cell) else "text"


def _kinds(rows: list[Row]) -> list[str]:
    """The commonest kind in each column; a few over-long rows do not widen the table."""
    widths = sorted(filled_width(cells) for _, cells in rows)
    kinds = []
    for index in range(widths[len(widths) // 2]):
        counts = Counter(_kind(cells[index]) for _, cells in rows if index < len(cells) and not is_gap(cells[index]))
        kinds.append(max(("number", "date", "text"), key=counts.__getitem__) if counts else "empty")
    return kinds


def _at(cells: list[Cell], columns: list[int]) -> list[Cell]:
    return [cells[index] if index < len(cells) else "" for index in columns]


def _first_data_row(rows: list[Row], columns: list[int], has_names: bool) -> int:
    """The place of the first row of data. Damaged rows count as data, so that they are reported, not dropped."""
    values = [sum(map(is_value, _at(cells, columns))) for _, cells in rows]
    usual = sorted(values)[len(values) * 3 // 4] or max(values)
    start = next(place for place, count in enumerate(values) if count >= usual)
    start = _after_details(rows, values, start)
    while start and _is_damaged_data(rows[:start], columns, has_names):
        start -= 1
    return start


def _after_details(rows: list[Row], values: list[int], start: int) -> int:
    """Skip lines such as "Rate, 100" that an empty row and a row of names part from the data."""
    for place in range(start, len(rows) - 1):
        number, cells = rows[place]
        if any(char.isdigit() for char in str(cells[0])):
            break
        parted = place > start and (number > rows[place - 1][0] + 1 or str(rows[place - 1][1][0]).endswith((":", "=")))
        if parted and not values[place] and not any(map(is_gap, cells[: filled_width(cells)])):
            return next((later for later in range(place, len(rows)) if values[later]), start)
    return start


def _is_damaged_data(rows: list[Row], columns: list[int], has_names: bool) -> bool:
    """Whether the last of `rows` belongs to the data below it."""
    cells, may_be_names = rows[-1][1], has_names and len(rows) == 1
    found = _at(cells, columns)
    if any(map(is_value, found)):
        # "Time, 1, 2" names numbered channels, and a lone date is a title.
        under_names = not has_names or (len(rows) > 1 and all(cell != "" for cell in _at(rows[-2][1], columns)))
        is_word = columns[0] == 0 and not is_gap(found[0]) and not re.search(r"\d", str(found[0]))
        named = is_word and (not under_names or bool(_UNIT.fullmatch(str(found[0]))))
        return not named and not (len(columns) == 1 and is_date(found[0]) and may_be_names)
    if all(map(is_gap, found)) and any(str(cell).strip('-*="') for cell in found):
        return True
    if all(cell == "" for cell in found):
        return not may_be_names and columns[0] > 0 and any(char.isdigit() for char in str(cells[0])[-1:])
    marred = [match for match in map(_marred, found) if match]
    return len(marred) == len(found) and (not may_be_names or any(match["part"] for match in marred))


def _marred(cell: Cell) -> re.Match[str] | None:
    return _MARRED_NUMBER.fullmatch(str(cell))


def _names(cells: list[Cell]) -> tuple[str, ...]:
    names = [f"{cell:g}" if isinstance(cell, float) else cell for cell in cells[: filled_width(cells)]]
    if is_comment(cells):
        names[0] = names[0].lstrip("#%/ ")
    return tuple(names)


def _header_rows(above: list[Row], columns: list[int]) -> list[tuple[str, ...]]:
    """The rows just above the data that could name its columns, the likeliest first."""
    ranked = []
    for number, cells in above[-_MOST_HEADER_ROWS:]:
        names = _names(cells)
        named = {names[index] for index in columns if index < len(names) and not is_gap(names[index])}
        if named:
            is_units = all(_UNIT.fullmatch(name) for name in names)
            ranked.append(((not is_units, len(named), not is_comment(cells), number), names))
    return [names for _, names in sorted(ranked, reverse=True)]
