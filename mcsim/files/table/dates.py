"""Columns of dates and of text. Dates with an offset become UTC; all others stay as written."""

from __future__ import annotations

import re
import warnings

import numpy as np

from mcsim.errors import ModelError, brief
from mcsim.files.table.cells import CLOCK, Cell, Row, is_date, is_gap
from mcsim.files.table.settings import Settings, option

DATE_TYPE = "datetime64[us]"
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)(.*)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)\b(.*)")
_CLOCK = re.compile(CLOCK, re.IGNORECASE)


class TextColumn:
    """Collects one column as text. An empty cell is a value here, not a gap."""

    form = "text"

    def __init__(self, label: str, settings: Settings, separator: str | None) -> None:
        self.label, self._settings = label, settings
        self._parts: list[np.ndarray] = []

    def add_cells(self, cells: list[Cell], rows: list[Row]) -> None:
        texts = [f"{cell:.15g}" if isinstance(cell, float) else cell[:200] for cell in cells]
        self.add_array(np.array(texts, str), np.array([row[0] for row in rows]))

    def add_array(self, texts: np.ndarray, rows: np.ndarray) -> None:
        self._parts.append(texts)

    def finish(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values, where they have gaps, and where they are declared missing."""
        texts = np.concatenate(self._parts)
        return texts, np.zeros(len(texts), bool), np.zeros(len(texts), bool)


class DateColumn(TextColumn):
    """Parses dates both day first and month first, until one of them rules an order out."""

    def __init__(self, label: str, settings: Settings, separator: str | None) -> None:
        super().__init__(label, settings, separator)
        self._orders: dict[str, list[np.ndarray]] = {order: [] for order in ("dmy", "mdy")}
        if settings.dates:
            self._orders = {settings.dates: []}
        self._example = ""

    def add_array(self, texts: np.ndarray, rows: np.ndarray) -> None:
        dates = _iso_dates(texts)
        if dates is not None:
            for parts in self._orders.values():
                parts.append(dates)
            return
        cells = ["" if is_gap(text) or text.casefold() in self._settings.missing else text for text in texts.tolist()]
        self._example = self._example or next(filter(None, cells), "")
        for order in list(self._orders):
            dates = _other_dates(cells, order)
            wrong = np.flatnonzero(np.isnat(dates) & np.array([cell != "" for cell in cells], bool))
            if len(wrong) == 0:
                self._orders[order].append(dates)
            elif len(self._orders) > 1:
                del self._orders[order]
            else:
                raise ModelError(
                    f"row {rows[wrong[0]]}, {self.label}: {brief(cells[wrong[0]])} is not a date, "
                    "or not one written like the others"
                )

    def finish(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        dates, *others = (np.concatenate(parts) for parts in self._orders.values())
        gaps = np.isnat(dates)
        # Dots mean day first; and the order is immaterial where it leaves all spans of time the same.
        if others and "." not in self._example[:3] and len(np.unique((dates - others[0])[~gaps])) > 1:
            raise ModelError(
                f"{self.label}: dates such as {self._example!r} may have the day or the month first: "
                f"give {option('dates', 'dmy')} or {option('dates', 'mdy')}"
            )
        return dates, gaps, np.zeros(len(dates), bool)


def _iso_dates(texts: np.ndarray) -> np.ndarray | None:
    """The dates, if all are plain ISO 8601, which NumPy parses."""
    if not np.all(np.strings.find(texts, "-") == 4):
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # NumPy converts an offset to UTC, and remarks on it.
            return np.array(texts.tolist(), DATE_TYPE)
    except ValueError:
        return None


def _other_dates(cells: list[str], order: str) -> np.ndarray:
    """The dates in any usual spelling; NaT for a cell that holds none."""
    texts = [_year_first(cell, order) if is_date(cell) else "" for cell in cells]
    dates = _iso_dates(np.array(texts, str))
    if dates is not None:
        return dates
    import pandas as pd

    parsed = pd.to_datetime(pd.Series(texts), format="mixed", utc=True, errors="coerce")
    return parsed.dt.tz_localize(None).to_numpy(DATE_TYPE)


def _year_first(text: str, order: str) -> str:
    """`text` as near to ISO 8601 as moving its parts makes it; empty if it has no such month."""
    if _CLOCK.fullmatch(text):
        year, month, day, rest = "1970", "1", "1", " " + text
    elif match := _YEAR_FIRST.fullmatch(text):
        year, month, day, rest = match.groups()
    elif match := _YEAR_LAST.fullmatch(text):
        day, _, month, year, rest = match.groups()
        if order == "mdy":
            day, month = month, day
        if len(year) == 2:
            year = ("19" if int(year) >= 69 else "20") + year  # The POSIX rule.
    else:
        return text
    rest = re.sub(r"^,? +(\d:)?", lambda match: f" 0{match[1]}" if match[1] else " ", rest).replace(",", ".")
    return f"{year}-{month:0>2}-{day:0>2}{rest}" if int(month) <= 12 else ""


def from_parts(parts: list[np.ndarray], rows: np.ndarray) -> np.ndarray:
    """Dates from columns of years, months and days, and of hours, minutes and seconds as far as given."""
    year, month, day, *clock = parts
    year = np.where(year < 69, year + 2000, np.where(year < 100, year + 1900, year))
    wrong = (month < 1) | (month > 12) | (day < 1) | (day > 31)
    for values in (year, *clock):
        wrong |= (values < 0) | (values > 9999)
    if wrong.any():
        raise ModelError(f"row {rows[wrong.argmax()]}: the year, month, day and time do not make a date")
    months = ((year - 1970) * 12 + month - 1).astype(np.int64).astype("datetime64[M]")
    seconds = (day - 1) * 86400 + sum(values * unit for values, unit in zip(clock, (3600, 60, 1), strict=False))
    return months.astype(DATE_TYPE) + np.rint(seconds * 1e6).astype("timedelta64[us]")


def from_numbers(numbers: np.ndarray, rows: np.ndarray) -> np.ndarray | None:
    """Dates from numbers like 20240131, or from a spreadsheet's count of days; None if they are neither."""
    low, high = numbers.min(), numbers.max()
    if low >= 10_000_101 and high <= 29_991_231:
        return from_parts([numbers // 10_000, numbers // 100 % 100, numbers % 100], rows)
    if low > 60 and 3000 < high < 80_000:
        return np.datetime64("1899-12-30", "us") + np.rint(numbers * 86_400_000).astype("timedelta64[ms]")
    return None
