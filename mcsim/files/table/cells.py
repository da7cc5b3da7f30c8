"""What one cell holds: a number in some notation, a date, a gap or text."""

import re
import unicodedata
from functools import lru_cache

Cell = str | float  # Workbooks hold typed numbers; all else is stripped text.
Row = tuple[int, list[Cell]]  # The number that an editor or a spreadsheet shows, and the cells.
VALUES = ("number", "date")
CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?"
# How the name of each month begins, in the languages of western and northern Europe and in Polish.
MONTHS = (
    "j[aä]n|gen|ene|sty|tammi f[eé][bv]|lut|helmi m[aä]r(?!ras)|mr[tz]|maa a[pbv]r|kwi|huhti ma[yiíjg]|mei|touko "
    "j[uú]n|juin|giu|cze|kes j[uú]l|juil|lug|lip|hein aug|ao[uû]|[aá]g[oú]|sie|elo se[pt]|wrz|syys "
    "o[cktu]t|pa[zź]|loka n[oó]v|lis|marras d[eéi][czs]|gru|joulu"
)
_MONTH = rf"(?:{MONTHS.replace(' ', '|')})[^\W\d]*\.?"
DATE = re.compile(
    r"(?i)(?P<day>\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.]) ?\d\d?\3 ?(?:\d{4}|\d\d)|\d{4}-\d\d|\d\d?/\d{4}|[12]\d{7}"
    rf"|\d\d?(?:\.|er|st|nd|rd|th)?[-/ ]?(?:de )?{_MONTH}[-/ ]?(?:de )?(?:\d{{4}}|\d\d)"
    rf"|{_MONTH}[- ](?:\d\d?,? )?\d{{4}}|\d{{4}}[-/ ]{_MONTH}(?:[-/ ]\d\d?)?)"
    rf"(?:(?:[-T_:]|,? +|(?<=\d{{8}}))(?P<clock>{CLOCK}|(?:\d\d){{1,3}}) ?(?:Z|UTC|GMT)?"
    rf"(?P<offset>(?<![-_]\d\d)[-+]\d\d(?::?\d\d)?)?)?(?:\.0)?|(?P<alone>{CLOCK})",
)
_GAP = re.compile(r'(?i)|""|[-\u2013\u2014?*.]+|[-+]?(nan|inf(inity)?)|#?n[/.]?a[.t]?|null|none|missing|#[\w/]+[!?]|#+')
_NUMBER = {
    mark: re.compile(
        rf"(?a)[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?P<group>[{other} '\u2019])\d{{3}}(?:(?P=group)\d{{3}})*)"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


def to_number(cell: Cell, decimal: str = ".,") -> float | None:
    """The cell's value with the first decimal mark in `decimal` that fits; None if it is no number."""
    if isinstance(cell, float):
        return cell
    if not cell.isascii() and all(unicodedata.category(char) != "No" for char in cell):  # 10³ is not 103.
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u2013", "-")
    for mark in decimal:
        if (match := _NUMBER[mark].fullmatch(cell)) and not (cell.endswith(",") and len(decimal) > 1):
            return float(cell.replace(match["group"] or " ", "").replace(",", ".").lower().replace("d", "e"))
    return None


@lru_cache(maxsize=4096)
def kind_of(cell: Cell) -> str:
    """One of "number", "date" (or time of day), "empty" (or NaN, n/a, #DIV/0!), "code" (such as S12) and "word"."""
    if isinstance(cell, float) or to_number(cell) is not None:
        return "number"
    if DATE.fullmatch(cell):
        return "date"
    return "empty" if _GAP.fullmatch(cell) else "code" if re.search(r"\d", cell) and cell.count(" ") < 3 else "word"


def is_value(cell: Cell) -> bool:
    return kind_of(cell) in VALUES


def is_comment(first: Cell) -> bool:
    """Whether a row that begins with this cell is a comment, rather than data with a spreadsheet's error."""
    return str(first).startswith(("#", "%", "//")) and not (str(first).strip("#") and kind_of(first) == "empty")


def cell_at(cells: list[Cell], index: int) -> Cell:
    return cells[index] if index < len(cells) else ""


def filled_width(cells: list[Cell]) -> int:
    return next((place for place in range(len(cells), 0, -1) if cells[place - 1] != ""), 0)
