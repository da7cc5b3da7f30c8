"""A dated record from a data file, for annual extremes and for peaks."""

from __future__ import annotations

import re
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from mcsim.data.extremes import annual_extremes, pause_seconds
from mcsim.data.fitting import tail_for
from mcsim.data.record_time import DAY, calendar_years, several_series, signs_of_several_series, with_last_year_closed
from mcsim.errors import ModelError
from mcsim.files.reading import LeftOut, with_origin
from mcsim.files.table import Column, File, Series, Table, bare_name, open_table, option

_YEAR_NAME = re.compile(r".*(year|jahr|ann[eé]e|jaar).*|y+|yr|a[nñ]+o|[aå]r|rok|dat(e|um)")
_STATION_NAME = re.compile(r".*(stat?ion|stazione|estaci|stn|site|gau?ge|buoy|pegel|location|sensor|wmo).*|id|ort")
_UNITS = {"ms": 1e-3, "s|sec|secs|seconds?": 1.0, "min|minutes?": 60.0, "h|hrs?|hours?": 3600.0, "d|days?": DAY}
_MOST_STATIONS = 20


def read_annual(
    file: File,
    dist: str,
    tail: str | None,
    min_coverage: float | None,
    column: Column | None = None,
    time: Column | None = None,
    **options: Any,
) -> np.ndarray:
    """The annual extremes of a file's column, whose rows may come in any order. `dist` sets the default `tail`."""
    if tail is None and dist in ("weibull", "gumbel_min"):
        taken, other = ("maxima", "lower") if dist == "weibull" else ("minima", "upper")
        warnings.warn(f"the annual {taken} were taken; for the others, give {option('tail', other)}", stacklevel=2)
    with open_table(file, **options) as table:
        record, _ = _record(table, column, time)
        dates = _dates(record)
        if dates is None or dates.dtype.kind == "m":
            need, remedy = "annual extremes need a column of dates or years", option("time", "NAME")
            if not record.time_name:
                raise ModelError(f"{need}; name it with {remedy}")
            raise ModelError(
                f"{need}, and {record.time_name!r} holds neither. Write them as in 2024-01-31, "
                f"or name another column with {remedy}"
            )
        years, extremes = annual_extremes(record.values, dates, min_coverage, tail_for(dist, tail))
    reading, of_row = record.reading, calendar_years(with_last_year_closed(dates))
    assert reading is not None
    for year in np.setdiff1d(of_row, years):
        rows = record.rows[of_row == year]
        part = LeftOut(f"{year} is only partly recorded", int(rows.min()), int(rows.max()), len(rows))
        reading = replace(reading, count=reading.count - len(rows), left_out=(*reading.left_out, part))
    return with_origin(extremes, [reading])


def read_dated(
    file: File, decluster: str | None, column: Column | None = None, time: Column | None = None, **options: Any
) -> tuple[np.ndarray, np.ndarray | None]:
    """A file's values in the order of time, and their dates as `fit_peaks` takes them."""
    with open_table(file, **options) as table:
        record, has_stations = _record(table, column, time)
        dates, order = _dates(record), np.arange(len(record.values))
        if record.times is not None and np.any(np.diff(record.times) < 0):
            if dates is not None and (has_stations or signs_of_several_series(dates)):
                order = np.argsort(dates, kind="stable")
                warnings.warn(several_series("time starts again"), stacklevel=2)
            else:  # The reader turns it round, or names the row.
                record = table.record(column, time)
                dates = _dates(record)
        only_look_like_years = dates is not None and dates.dtype.kind == "f" and not _names_years(record)
        by_time = decluster is not None and pause_seconds(decluster) is not None
        if by_time and record.times is not None and (dates is None or only_look_like_years):
            raise ModelError(
                f"declustering by {decluster} needs dates, and the unit of {record.time_name!r} is not known. "
                "Put it in that name, as in 'time (h)', or decluster by a number of rows"
            )
    return with_origin(record.values[order], [record.reading]), None if dates is None else dates[order]


def _record(table: Table, column: Column | None, time: Column | None) -> tuple[Series, bool]:
    """The rows as they stand, and whether a column names several stations, which draws a warning."""
    used = {table.index(column), *(table.time_columns() if time in (None, "none", False) else [table.index(time)])}
    named = [index for index, name in enumerate(table.names) if _STATION_NAME.fullmatch(bare_name(name))]
    texts = [index for index, kind in enumerate(table.kinds) if kind == "text"]
    labels = sorted({*named, *texts} - used)
    record = table.record(column, time, ordered=False, others=[(index + 1, "text") for index in labels])
    if record.reading is not None:  # The labels are only looked at.
        record = replace(record, reading=replace(record.reading, columns=record.reading.columns[:1]))
    for index, cells in zip(labels, record.others, strict=True):
        cells = cells[cells != ""]
        changes = np.flatnonzero(cells[1:] != cells[:-1])
        values = np.unique(cells[np.append(changes, -1)]) if len(cells) else cells
        # Stations come one after another or in turn, unlike a wind's direction or a mark of quality.
        in_blocks, in_turn = len(changes) < len(values), np.array_equal(cells[len(values) :], cells[: -len(values)])
        if 1 < len(values) <= min(_MOST_STATIONS, len(cells) / 3) and (index in named or in_blocks or in_turn):
            sign = f"the column {table.names[index] or index + 1!r} holds {', '.join(map(repr, values.tolist()))}"
            warnings.warn(several_series(sign), stacklevel=2)
            return record, True
    return record, False


def _names_years(record: Series) -> bool:
    return bool(_YEAR_NAME.fullmatch(bare_name(record.time_name)))


def _dates(record: Series) -> np.ndarray | None:
    """A file's dates; or its times, if they are years or their name gives their unit."""
    if record.dates is not None or record.times is None:
        return record.dates
    times, words = record.times, re.findall(r"[^\W\d_]+", record.time_name.casefold())
    if _names_years(record) and 1000 <= times.min() <= times.max() < 3000:
        return times
    for pattern, seconds in _UNITS.items():
        if words and re.fullmatch(pattern, words[-1]):
            return np.rint((times - times[0]) * seconds * 1e6).astype("timedelta64[us]")
    return times if 1500 <= times.min() <= times.max() <= 2200 and words not in (["t"], ["time"]) else None
