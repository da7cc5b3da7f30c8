"""Columns of numbers, dates and text, parsed block by block. A gap is NaN or NaT; a missing number, infinity."""

import re
import warnings

import numpy as np

from mcsim.errors import ModelError, brief
from mcsim.files.table.cells import Cell, Row, cell_at, kind_of, to_number
from mcsim.files.table.dates import parse_dates
from mcsim.files.table.layout import Layout
from mcsim.files.table.settings import Settings, option

_NINES = [10**n - last for n in range(2, 10) for last in (1, 0.1, 0.01, 0.001)] + [777, 888, 6999, 7777, 7999, 8888]
_FILL_VALUES = [-9.99, -9.999, -999.25, -9998, -6666, -32768, -32767, 32767, 65535, -(2**31), 2**31 - 1, 2**32 - 1]
_CODES = np.array([*_NINES, *(-code for code in _NINES), *_FILL_VALUES, *(-(10.0**power) for power in range(5, 20))])
_CODES = np.union1d(_CODES, _CODES[np.abs(_CODES) < 1e4].astype(np.float32))  # In single precision, -999.900024.
_HUGE = 1e20  # netCDF, GRIB and instruments fill with 1e20, 9.97e36, 9.9e37 and the like.


class TextColumn:
    def __init__(self, layout: Layout, index: int, settings: Settings, separator: str) -> None:
        self.label, self._settings, self._separator = layout.label(index), settings, separator
        self.parts: list[np.ndarray] = []
        self.form = "text"  # How to parse in bulk. For numbers it is the decimal mark, or "whole" until that is known.

    def add_cells(self, cells: list[Cell], rows: list[Row]) -> None:
        texts = [f"{cell:.15g}" if isinstance(cell, float) else cell[:200] for cell in cells]
        self.add_array(np.array(texts, str), np.array([row[0] for row in rows]))

    def add_array(self, array: np.ndarray, rows: np.ndarray) -> None:
        self.parts.append(array)

    def finish(self) -> np.ndarray:
        return np.concatenate(self.parts)


class DateColumn(TextColumn):
    """Parses dates both day first and month first, until one of them rules an order out."""

    def add_array(self, array: np.ndarray, rows: np.ndarray) -> None:
        if not self.parts:
            self._example = max(array[:100].tolist(), key=len)
            is_open = re.match(r"\d\d?[-/.] ?\d\d?[-/.]", self._example) and not self._settings.dates
            self._orders = ["dmy", "mdy"] if is_open else [self._settings.dates or "dmy"]
        dates = np.array([parse_dates(array, order) for order in self._orders])
        wrong = np.isnat(dates)
        for place in np.flatnonzero(wrong.all(axis=0)):
            wrong[:, place] = kind_of(array[place]) != "empty" and array[place].casefold() not in self._settings.missing
        if not (fits := ~wrong.any(axis=1)).any():
            at = wrong.argmax(axis=1).max()
            raise ModelError(f"row {rows[at]}, {self.label}: {brief(str(array[at]))} is not a date like the others")
        if not fits.all():
            self._orders, self.parts = [self._orders[fits.argmax()]], [part[:, fits] for part in self.parts]
        self.parts.append(dates[fits].T)

    def finish(self) -> np.ndarray:
        dates, *others = super().finish().T
        # Dots mean day first; and the order is immaterial where it leaves all spans of time the same.
        if others and "." not in self._example[:3] and np.any(np.diff((dates - others[0])[~np.isnat(dates)])):
            advice = f"give {option('dates', 'dmy')} or {option('dates', 'mdy')}"
            raise ModelError(f"{self.label}: {self._example!r} may have the day or the month first: {advice}")
        return dates


class NumberColumn(TextColumn):
    def __init__(self, layout: Layout, index: int, settings: Settings, separator: str) -> None:
        super().__init__(layout, index, settings, separator)
        self.form = settings.decimal or proven_decimal([cell_at(row[1], index) for row in layout.sample]) or "whole"
        self._grouped: list[tuple[float, int, str]] = []  # The cells such as 3.830 that were read as thousands.

    def add_cells(self, cells: list[Cell], rows: list[Row]) -> None:
        self.form = self._find_decimal(cells, rows) if self.form == "whole" else self.form
        self.parts.append(np.array([self._parse(cell, row[0]) for cell, row in zip(cells, rows, strict=True)]))

    def add_array(self, array: np.ndarray, rows: np.ndarray) -> None:
        self.parts.append(np.where(np.isinf(array), np.nan, array))

    def finish(self) -> np.ndarray:
        values = super().finish()
        codes = np.array([code for code in self._settings.missing if not isinstance(code, str)])
        values[np.isin(values, [*codes, *codes[np.abs(codes) < 1e38].astype(np.float32)])] = np.inf
        # Cells read as thousands that tower over all the others were more likely typed with the wrong decimal mark.
        if self._grouped and len(sizes := np.abs(values[np.isfinite(values)])) > len(self._grouped):
            least, row, cell = min(self._grouped)
            if least > 30 * np.sort(sizes)[-len(self._grouped) - 1] and least not in np.abs(self._settings.keep):
                advice = f"Correct its decimal mark or, if it does mean thousands, give {option('keep', least)}"
                raise ModelError(f"row {row}, {self.label}: {cell!r} reads as {least:g}, far above the rest. {advice}")
        return values

    def _parse(self, cell: Cell, row: int) -> float:
        if (value := to_number(cell, "," if self.form == "," else ".")) is not None:
            if abs(value) >= 1000 and isinstance(cell, str) and re.fullmatch(r"\D?\d{1,3}[.,]\d{3}", cell):
                self._grouped.append((abs(value), row, cell))
            return value if abs(value) < np.inf else np.nan
        if (is_missing := str(cell).casefold() in self._settings.missing) or kind_of(cell) == "empty":
            return np.inf if is_missing else np.nan
        fault = f"row {row}, {self.label}: {brief(cell)} is not a number"
        if kind_of(cell) == "number":
            raise ModelError(f"{fault} with a decimal {'comma' if self.form == ',' else 'point'}, as the column has")
        raise ModelError(f"{fault}. Correct it or, to skip such rows, give {option('missing', cell)}")

    def _find_decimal(self, cells: list[Cell], rows: list[Row]) -> str:
        """The mark that this column proves, or else its neighbours, or else the separator suggests."""
        marked = [c for c in cells if isinstance(c, str) and ("." in c or "," in c) and kind_of(c) == "number"]
        if proven := proven_decimal([*marked, *(cell for row in rows for cell in row[1])]) if marked else "whole":
            return proven
        if (has_comma := "," in marked[0]) == (self._separator == ";"):
            return "," if has_comma else "."
        doubt = f"{self.label}: the mark in {marked[0]!r} may part decimals or thousands"
        advice = f"{option('decimal', 'point')} or {option('decimal', 'comma')}"
        # Thousands are likely where small values have no mark, or where all are round.
        if has_comma or any(map(str.isdecimal, map(str, cells))) or all(cell.endswith("0") for cell in marked):
            raise ModelError(f"{doubt}. Say which is the decimal mark with {advice}")
        warnings.warn(f"{doubt}, and is read as a decimal point. To be sure, give {advice}", stacklevel=2)
        return "."


def proven_decimal(cells: list[Cell]) -> str | None:
    """The decimal mark shown by the first cell that can be read only one way (1.5 can, 1.234 cannot)."""
    marked = (cell for cell in cells if isinstance(cell, str) and not cell.endswith((".", ",")))
    readable = ([mark for mark in ".," if to_number(cell, mark) is not None] for cell in marked)
    return next((marks[0] for marks in readable if len(marks) == 1), None)


def suspected_codes(values: np.ndarray, keep: tuple[float, ...]) -> list[float]:
    """The customary codes for "missing" among `values` that do not belong with the rest."""
    is_code = (_CODES.take(np.searchsorted(_CODES, values), mode="clip") == values) | (np.abs(values) >= _HUGE)
    is_code[is_code] = ~np.isin(values[is_code], keep)
    (codes, counts), rest = np.unique(values[is_code], return_counts=True), values[~is_code]
    if len(codes) == 0 or len(rest) == 0:
        return codes.tolist() if len(codes) < 3 else []
    # A round number such as -1000000 may well be a real load, unless it dwarfs all the others.
    is_real = ((codes % 10 == 0) | (np.abs(codes) >= _HUGE)) & (np.abs(codes) < 20 * (np.abs(rest).max() or 1e18))
    pairs = zip(codes[~is_real].tolist(), counts[~is_real].tolist(), strict=True)
    return [code for code, count in pairs if _is_out_of_place(code, count, rest)]


def _is_out_of_place(code: float, count: int, rest: np.ndarray) -> bool:
    """Whether a code lies apart from the other values, or occurs far more often than its neighbours explain."""
    low, high, near = rest.min(), rest.max(), rest[(rest > code - 0.1 * abs(code)) & (rest < code + 0.1 * abs(code))]
    distance, wholes = max(low - code, code - high), np.sum(rest % 1 == 0) if code <= -999 or len(rest) < 100 else 0
    # Among a few whole numbers, one 99 is a plausible value unless it lies far out.
    margin = max((1 if count == 1 and wholes == len(rest) < 100 else 0.25) * (high - low), 0.1 * abs(code))
    if code < 0 <= low or distance > (0.1 * (high - low) if code <= -999 else margin):
        return True
    share = (wholes + 1) / len(rest)  # With `near`, the chance that a measurement lands exactly on a whole number.
    is_unlikely = code <= -999 and code % 1 == 0 and share < min(0.2, -4e-4 * code / (len(near) + 1)) and len(rest) > 9
    return bool(is_unlikely or count > max(4, 10 * np.unique(near, return_counts=True)[1].max(initial=1)))
