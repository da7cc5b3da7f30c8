"""Columns of numbers: their decimal mark, their gaps, and values that look like codes for "missing"."""

from __future__ import annotations

import math
import re
import warnings

import numpy as np

from mcsim.errors import ModelError, brief
from mcsim.files.table.cells import Cell, Row, is_gap, is_number, proven_decimal, to_number
from mcsim.files.table.settings import Settings, option

_NINES = [10.0**digits - last for digits in range(2, 10) for last in (1, 0.1, 0.01, 0.001)]
_FILL_VALUES = [-9.99, -9.999, -999.25, -8888, -7777, -32768, -32767, 32767, 65535, -(2**31), 2**31 - 1]
# Loggers that write single precision turn -999.9 into -999.900024.
_CODES = np.array([*_NINES, *(-code for code in _NINES), *_FILL_VALUES])
_CODES = np.unique(np.concatenate([_CODES, _CODES[np.abs(_CODES) < 1e4].astype(np.float32)]))
_ONE_GROUP = re.compile(r"\D?\d{1,3}[.,]\d{3}")
_HUGE = 1e20  # netCDF, GRIB and instruments fill with 1e20, 9.97e36, 9.9e37 and the like.


class NumberColumn:
    """Parses one column block by block. A gap becomes NaN, and a value declared missing becomes infinity."""

    def __init__(self, label: str, settings: Settings, separator: str | None) -> None:
        self.label, self._settings, self._separator = label, settings, separator
        self._decimal = settings.decimal
        self._parts: list[np.ndarray] = []
        #: (value, row, cell) of the smallest cell such as 3.830 that was read as thousands, and how many there are.
        self._grouped: tuple[float, int, str] = (math.inf, 0, "")
        self._grouped_count = 0

    @property
    def form(self) -> str:
        """How a block may be parsed in bulk: until the decimal mark is known, only if it has none."""
        return self._decimal or "whole"

    def add_array(self, values: np.ndarray, rows: np.ndarray) -> None:
        values = values.astype(float)
        values[np.isinf(values)] = math.nan
        self._parts.append(values)

    def add_cells(self, cells: list[Cell], rows: list[Row]) -> None:
        self._decimal = self._decimal or self._find_decimal(cells, rows)
        self._parts.append(np.array([self._parse(cell, row[0]) for cell, row in zip(cells, rows, strict=True)]))

    def finish(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values, where they have gaps, and where they are declared missing."""
        values = np.concatenate(self._parts)
        self._parts.clear()
        declared = np.isinf(values)
        for code in self._settings.missing:
            if not isinstance(code, str):
                declared |= (values == code) | (values == float(np.float32(code)) if abs(code) < 1e38 else False)
        self._refuse_stray_marks(values[np.isfinite(values) & ~declared])
        return values, np.isnan(values), declared

    def _refuse_stray_marks(self, values: np.ndarray) -> None:
        """Cells read as thousands that tower over all the others were more likely typed with the wrong decimal mark."""
        least, row, cell = self._grouped
        if 0 < self._grouped_count < len(values):
            largest_other = np.sort(np.abs(values))[-self._grouped_count - 1]
            if least > 30 * largest_other and least not in np.abs(self._settings.keep):
                raise ModelError(
                    f"row {row}, {self.label}: {cell!r} reads as {least:g}, far above the column's other values. "
                    f"Correct its decimal mark or, if it does mean thousands, give {option('keep', f'{least:g}')}"
                )

    def _parse(self, cell: Cell, row: int) -> float:
        value = to_number(cell, self._decimal or ".")
        if value is not None:
            if abs(value) >= 1000 and isinstance(cell, str) and _ONE_GROUP.fullmatch(cell):
                self._grouped, self._grouped_count = (
                    min(self._grouped, (abs(value), row, cell)),
                    self._grouped_count + 1,
                )
            return value if math.isfinite(value) else math.nan
        if str(cell).casefold() in self._settings.missing:
            return math.inf
        if is_gap(cell):
            return math.nan
        place = f"row {row}, {self.label}: {brief(cell)}"
        if is_number(cell):
            mark = "comma" if self._decimal == "," else "point"
            raise ModelError(f"{place} is not a number with a decimal {mark}, which the column is read with")
        raise ModelError(
            f"{place} is not a number. Correct it or, if it marks a missing value, give {option('missing', cell)}"
        )

    def _find_decimal(self, cells: list[Cell], rows: list[Row]) -> str | None:
        """The mark that this column proves, or else its neighbours, or else the separator suggests."""
        marked = [cell for cell in cells if isinstance(cell, str) and ("." in cell or "," in cell) and is_number(cell)]
        if not marked:
            return None
        proven = proven_decimal(marked) or proven_decimal(cell for _, others in rows for cell in others)
        if proven:
            return proven
        has_comma = "," in marked[0]
        if has_comma == (self._separator == ";"):
            return "," if has_comma else "."
        doubt = f"{self.label}: the mark in {marked[0]!r} may part decimals or thousands"
        advice = f"{option('decimal', 'point')} or {option('decimal', 'comma')}"
        # Thousands are likely where small values have no mark, or where all are round.
        if has_comma or any(map(str.isdecimal, map(str, cells))) or all(cell.endswith("0") for cell in marked):
            raise ModelError(f"{doubt}. Say which is the decimal mark with {advice}")
        warnings.warn(f"{doubt}, and is read as a decimal point. To be sure, give {advice}", stacklevel=2)
        return "."


def suspected_codes(values: np.ndarray, keep: tuple[float, ...]) -> list[float]:
    """The customary codes for "missing" among `values` that do not belong with the rest."""
    nearest = _CODES[np.searchsorted(_CODES, values).clip(max=len(_CODES) - 1)]
    is_code = (nearest == values) | (values >= _HUGE) | (values <= -_HUGE)
    del nearest
    if keep:
        is_code &= ~np.isin(values, keep)
    codes, counts = np.unique(values[is_code], return_counts=True)
    if len(codes) == 0:
        return []
    rest = values[~is_code]
    if len(rest) == 0:
        return codes.tolist() if len(codes) < 3 else []
    low, high = rest.min(), rest.max()
    if max(high, -low) > _HUGE / 1e3:  # The data themselves are that large.
        codes, counts = codes[np.abs(codes) < _HUGE], counts[np.abs(codes) < _HUGE]
    pairs = zip(codes.tolist(), counts.tolist(), strict=True)
    return [code for code, count in pairs if _lies_apart(code, count, rest) or _is_too_common(code, count, rest)]


def _lies_apart(code: float, count: int, rest: np.ndarray) -> bool:
    low, high = rest.min(), rest.max()
    distance = max(low - code, code - high)
    if code < 0 <= low or (code <= -999 and distance > 0.1 * (high - low)):
        return True
    # Among a few whole numbers, one 99 is a plausible value unless it lies far out.
    plausible = count == 1 and len(rest) < 100 and not np.any(rest % 1)
    return bool(distance > max((1 if plausible else 0.25) * (high - low), 0.1 * abs(code)))


def _is_too_common(code: float, count: int, rest: np.ndarray) -> bool:
    """Whether a code inside the range of the data occurs far more often than its neighbours explain."""
    if abs(code) >= _HUGE:
        return True
    near = rest[(rest > code - 0.1 * abs(code)) & (rest < code + 0.1 * abs(code))]
    if code <= -999 and code % 1 == 0 and len(rest) >= 10:
        # The chance that a measurement lands exactly on this whole number.
        whole_share = (np.count_nonzero(rest % 1 == 0) + 1) / len(rest)
        if whole_share < 0.2 and whole_share * (len(near) + 1) / (0.2 * abs(code)) < 0.002:
            return True
    commonest = np.unique(near, return_counts=True)[1].max(initial=1)
    return count >= 5 and count > 10 * commonest
