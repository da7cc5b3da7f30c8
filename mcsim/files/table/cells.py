"""What one cell holds: a number in some notation, a date, a gap or text."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

Cell = str | float  # Workbooks hold typed numbers; all else is stripped text.
Row = tuple[int, list[Cell]]  # The number that an editor or a spreadsheet shows, and the cells.

EMPTY_QUOTES = '""'  # A line of just this is how a lone column's gap is written, or an empty row above it.
CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = (
    r"\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(?:\d{4}|\d\d)|\d{4}-\d\d"
    rf"|\d\d?[- ]{_MONTH}[- ]\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}}"
)
_DATE = re.compile(rf"(?:{_DAY})(?:(?:T|,? +){CLOCK} ?(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?)?|{CLOCK}", re.IGNORECASE)
_GAP = re.compile(
    r"|\"\"|[-\u2013\u2014?*.]+|[-+]?(?:nan|inf|infinity)|n[/.]?a\.?|nat|null|none|missing|#[a-z/0]+[!?]|#n/a|#+",
    re.IGNORECASE,
)


def _number_pattern(mark: str, other: str) -> re.Pattern[str]:
    whole_part = rf"\d+|[1-9]\d{{0,2}}(?P<group>[{other} '\u2019])\d{{3}}(?:(?P=group)\d{{3}})*"
    return re.compile(rf"[-+]?(?:(?:{whole_part})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][-+]?\d+)?", re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def _plain(text: str) -> str:
    """Full-width digits, no-break spaces and typographic minus signs as their ASCII forms."""
    if text.isascii() or any(unicodedata.category(char) == "No" for char in text):  # 10³ is not 103.
        return text
    return unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2013", "-")


def to_number(cell: Cell, decimal: str) -> float | None:
    """The cell's value with `decimal` as its decimal mark, or None if it is no number."""
    if isinstance(cell, float):
        return cell
    text = _plain(cell)
    match = _NUMBER[decimal].fullmatch(text)
    if not match:
        return None
    if match["group"]:
        text = text.replace(match["group"], "")
    return float(text.replace(",", ".").replace("d", "e").replace("D", "e"))


def is_number(cell: Cell) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return to_number(cell, ".") is not None or (to_number(cell, ",") is not None and str(cell)[-1] != ",")


def is_date(cell: Cell) -> bool:
    """Whether the cell looks like a date, a time of day or both."""
    return isinstance(cell, str) and _DATE.fullmatch(cell) is not None


def is_value(cell: Cell) -> bool:
    """Whether the cell is a number or a date."""
    return is_number(cell) or is_date(cell)


def is_gap(cell: Cell) -> bool:
    """Whether the cell is empty or says that it has no value, like NaN, n/a or #DIV/0!."""
    return isinstance(cell, str) and _GAP.fullmatch(cell) is not None


def is_comment(cells: list[Cell]) -> bool:
    """Whether the row is a comment, rather than data that begin with a spreadsheet's error."""
    first = cells[0] if cells else ""
    return isinstance(first, str) and first.startswith(("#", "%", "//")) and not (first.strip("#") and is_gap(first))


def proven_decimal(cells: Iterable[Cell]) -> str | None:
    """The decimal mark shown by the first cell that can be read only one way (1.5 can, 1.234 cannot)."""
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell) and cell[-1] not in ".,":
            point, comma = to_number(cell, "."), to_number(cell, ",")
            if (point is None) != (comma is None):
                return "," if point is None else "."
    return None
