"""Gather aligned columns from a source, and stop at rows that must not pass as data."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping

import numpy as np

from mcsim.errors import ModelError
from mcsim.files.table.cells import Row, is_comment, is_value
from mcsim.files.table.dates import DateColumn, TextColumn
from mcsim.files.table.layout import filled_width
from mcsim.files.table.numbers import NumberColumn, suspected_codes
from mcsim.files.table.settings import SPACES, Settings, option
from mcsim.files.table.sources import Source

_COLUMNS: dict[str, type[NumberColumn | TextColumn]] = {
    "number": NumberColumn,
    "time": NumberColumn,  # Not searched for codes: 999 is a time like any other.
    "date": DateColumn,
    "text": TextColumn,
}
_SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum|summe|gesamt|mean|average|avg|mittelwert|moyenne|median|max(imum)?|min(imum)?"
    r"|count|std\.? ?(dev\.?)?|st\.? ?dev\.?|standard deviation|cov)\s*[:=]?",
    re.IGNORECASE,
)
_MOST_SUMMARY_ROWS = 10


def gather(source: Source, kinds: Mapping[int, str], settings: Settings) -> tuple[dict[int, np.ndarray], np.ndarray]:
    """The columns at the indices of `kinds`, without the rows to be skipped, and the numbers of the rows kept."""
    columns = {
        index: _COLUMNS[kind](source.layout.label(index), settings, source.separator) for index, kind in kinds.items()
    }
    rows = _fill(source, columns, settings)
    values, dropped = {}, np.zeros(len(rows), bool)
    faults: list[tuple[np.ndarray, str, float | None]] = []
    for index, column in columns.items():
        values[index], gaps, declared = column.finish()
        dropped |= declared
        faults.append((gaps, column.label, None))
        if kinds[index] == "number":
            absent = gaps | declared
            codes = suspected_codes(values[index][~absent] if absent.any() else values[index], settings.keep)
            faults += [(values[index] == code, column.label, code) for code in codes]
    faults = [(where & ~dropped, label, code) for where, label, code in faults]
    for where, label, code in sorted((fault for fault in faults if fault[0].any()), key=lambda f: f[0].argmax()):
        _report(rows[where], label, code, settings)
        dropped |= where
    if dropped.all():
        raise ModelError(f"{next(iter(columns.values())).label} has no values")
    if dropped.any():
        return {index: column[~dropped] for index, column in values.items()}, rows[~dropped]
    return values, rows


def _report(rows: np.ndarray, label: str, code: float | None, settings: Settings) -> None:
    """Stop at gaps or at a suspected code, or say that they are skipped."""
    shown = None if code is None else int(code) if code % 1 == 0 and abs(code) < 1e15 else code
    if settings.gaps == "skip":
        what = "no value" if code is None else f"the missing-value code {shown}"
        warnings.warn(f"{label}: skipped {len(rows)} row(s) with {what}, from row {rows[0]}", stacklevel=2)
        return
    place = f"row {rows[0]}{f' (and {len(rows) - 1} more)' if len(rows) > 1 else ''}, {label}"
    if code is None:
        raise ModelError(
            f"{place}: a gap (the cell is empty, NaN or the like). To skip such rows, give {option('gaps', 'skip')}"
        )
    raise ModelError(
        f"{place}: {shown} looks like a code for a missing value. To skip such rows, give "
        f"{option('missing', shown)}; if it is a real value, {option('keep', shown)}"
    )


def _fill(source: Source, columns: Mapping[int, NumberColumn | TextColumn], settings: Settings) -> np.ndarray:
    """Feed every row of data to `columns`; return the rows' numbers."""
    plan = {index: column.form for index, column in columns.items()}
    numbers = []
    for block in source.blocks(plan):
        if block.arrays:
            numbers.append(block.first + np.arange(len(block.arrays[next(iter(plan))])))
            for index, column in columns.items():
                column.add_array(block.arrays[index], numbers[-1])
        elif rows := _data_rows(block.rows, source, settings):
            numbers.append(np.array([number for number, _ in rows]))
            for index, column in columns.items():
                column.add_cells([cells[index] if index < len(cells) else "" for _, cells in rows], rows)
                plan[index] = column.form
    if not numbers:
        raise ModelError("the table has no rows of data")
    return np.concatenate(numbers)


def _data_rows(rows: list[Row], source: Source, settings: Settings) -> list[Row]:
    """`rows` without empty rows, comments and totals, checked for cells that have slipped into another column."""
    layout = source.layout
    rows = [
        (number, cells)
        for number, cells in rows
        if cells.count("") < len(cells) and not (layout.comments and is_comment(cells))
    ]
    rows = _without_summary(rows)
    if source.separator is None:
        return rows
    width = layout.width
    for place, (number, cells) in enumerate(rows):
        if len(cells) != width and _has_slipped(cells, source):
            if len(cells) > width or settings.gaps != "skip":
                skip = f", or skip such rows with {option('gaps', 'skip')}" if len(cells) < width else ""
                raise ModelError(
                    f"row {number} has {filled_width(cells)} cell(s) where the table has {width} columns, "
                    f"so its values cannot be placed. Correct it{skip}"
                )
            rows[place] = (number, [])
    return rows


def _has_slipped(cells: list[str | float], source: Source) -> bool:
    kinds = source.layout.kinds
    if len(cells) < len(kinds):
        return source.separator == SPACES and any(kind in ("number", "date") for kind in kinds[len(cells) :])
    # A remark after the last column does no harm; a value there was pushed out by a stray separator.
    extra = cells[len(kinds) :]
    if source.separator == "," and kinds[-1] == "text":
        return is_value(cells[len(kinds) - 1]) and filled_width(extra) > 0
    return source.separator in (",", SPACES) and bool(extra) and is_value(extra[0])


def _without_summary(rows: list[Row]) -> list[Row]:
    """Drop the last rows if they are labelled Total, Mean or the like, and the rows above are not."""

    def label(row: Row) -> str | None:
        return next((cell for cell in row[1] if isinstance(cell, str) and _SUMMARY.fullmatch(cell)), None)

    count = next((place for place, row in enumerate(reversed(rows[-_MOST_SUMMARY_ROWS:])) if not label(row)), None)
    if count is None and len(rows) == 1:
        count = 1
    if not count or any(map(label, rows[-count - 100 : -count])):
        return rows
    for row in rows[-count:]:
        warnings.warn(f"row {row[0]} is labelled {label(row)!r}, and is left out as a summary", stacklevel=2)
    return rows[:-count]
