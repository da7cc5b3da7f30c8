"""The reader's options, checked, and the wording that tells users how to give them."""

import json
import re
import shlex
from collections.abc import Iterable
from typing import Any

from mcsim.errors import ModelError, brief, choice, number, whole
from mcsim.files.table.cells import to_number

_OPTIONS = ("missing", "keep", "gaps", "sheet", "header", "rows", "separator", "decimal", "dates", "encoding")
TABLE_KEYS = ("column", "time", *_OPTIONS)
SPACES = " "  # The separator that stands for any run of spaces and tabs.
ONE_COLUMN = "\x1f"  # A separator that no table holds.
MOST_COLUMNS = 16_384
NO_END = 1 << 62  # The last row of a range that is left open.
_NAMED_SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": SPACES, "none": ONE_COLUMN}
_NAMED_DECIMALS = {"point": ".", "comma": ",", ".": ".", ",": ","}


def option(name: str, value: object) -> str:
    """How to give an option, on the command line and in a model file."""
    return f"--{name} {shlex.quote(str(value))} (in a model file: {name} = {json.dumps(value, ensure_ascii=False)})"


class Settings:
    """How to read a table, from a user's options; None leaves the choice to the reader."""

    def __init__(self, options: dict[str, Any]) -> None:
        given = {choice("table option", key, _OPTIONS): value for key, value in options.items() if value is not None}
        sheet, header, mark, decimal, dates = map(given.get, ("sheet", "header", "separator", "decimal", "dates"))
        missing = _listed(given.get("missing", ()))
        codes = [each.strip().casefold() if isinstance(each, str) else number("missing", each) for each in missing]
        self.missing = [each if to_number(each, ".") is None else to_number(each, ".") for each in codes]
        self.keep = tuple(number("keep", each) for each in _listed(given.get("keep", ())))
        self.gaps = choice("rule for gaps", given.get("gaps", "error"), ("error", "skip"))
        self.sheet = sheet if sheet is None or isinstance(sheet, str) else whole("sheet", sheet)
        self.header = None if header is None else whole("header", header, least=0)
        self.rows, self.encoding = _rows(given.get("rows", ":")), given.get("encoding")
        is_plain = mark is None or (isinstance(mark, str) and re.fullmatch(r'[^\w".+\r\n\0-]|_', mark))
        self.separator = mark if is_plain else _NAMED_SEPARATORS[choice("separator", mark, _NAMED_SEPARATORS)]
        self.decimal = None if decimal is None else _NAMED_DECIMALS[choice("decimal mark", decimal, _NAMED_DECIMALS)]
        self.dates = None if dates is None else choice("order of dates", dates, ("dmy", "mdy"))

    def head(self, top: int) -> list[tuple[int, int]]:
        """The spans of rows to judge a table by: that at its names and, if far from them, that at its data."""
        first, last = max(top, self.rows[0]), min(max(top, self.rows[0]) + 999, self.rows[1])
        return [(top, last)] if first < top + 500 else [(top, top + 99), (first - 99, last)]

    def refuse(self, kind: str, *keys: str) -> None:
        if given := [key for key in keys if getattr(self, key) is not None]:
            raise ModelError(f"the option {given[0]} does not apply to {kind}")


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _rows(value: Any) -> tuple[int, int]:
    ends = _listed(value)
    if isinstance(value, str) and (match := re.fullmatch(r" *([0-9]{0,15}) *[-:] *([0-9]{0,15}) *", value)):
        ends = [int(end) if end else None for end in match.groups()]
    if len(ends) != 2:
        raise ModelError(f'rows must be a range such as "5:200", "5:" or [5, 200], not {brief(value)}')
    first = 1 if ends[0] is None else whole("the first of rows", ends[0])
    return first, NO_END if ends[1] is None else whole("the last of rows", ends[1], least=first)
