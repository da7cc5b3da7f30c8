"""Dates from text, from numbers and from parts. Those with an offset become UTC; all others stay as written."""

import re
import warnings
from contextlib import suppress
from functools import lru_cache

import numpy as np

from mcsim.errors import ModelError
from mcsim.files.table.cells import DATE, MONTHS, VALUES, cell_at, to_number
from mcsim.files.table.layout import TIME_NAME, Layout, bare_name, is_steady
from mcsim.files.table.settings import option

_EPOCH, _HHMM = np.datetime64("1970-01-01", "us"), ("hhmm", "hrmn")
_PARTS = {  # The names of each part of a date, and its greatest value.
    "year": ("yy|yyyy|jjjj|aaaa|yr|year|jahr|an|ann[ée]e|a[ñn]n?o|jaar|[åa]r|vuosi|rok", 9999),
    "month": ("mm|mo|mon|month|monat|mois|m[eê]s|mese|maand|m[åaá]n[aeu][dð](ur)?|kk|kuukausi|miesi[ąa]c|měsíc", 12),
    "day": (
        "dd|tt|jj|den|dy|day|tag|jour|d[ií]a|giorno|dag(ur)?|pv|päivä|dzie[ńn]|doy|[jy]day|dayofyear|julianday",
        366,
    ),
    "hour": ("hh|hr|hour|stunde|heure|h?ora|uur|timm?e|tunti|godzina|hodina|hhmm|hrmn", 24),
    "minute": ("mm|mn|mi|min|minuu?t+[aeio]?", 59),
    "second": ("ss|sec|sek|se[ckg][ou]nd[aeo]?", 60),
}


def time_columns(layout: Layout) -> dict[str, int]:
    """The columns that tell the time, by their part in it: a "date", a "clock", a "year" and so on, or a "time"."""
    names, parts = [bare_name(name) for name in layout.names], dict[str, int]()
    for index in (at for at, kind in enumerate(layout.kinds) if kind in VALUES and part_of(layout, at) == "date"):
        found = [match for _, cells in layout.sample if (match := DATE.fullmatch(str(cell_at(cells, index))))]
        if "date" not in parts and any(str(match["clock"] or "").strip("0:") for match in found):
            return {"date": index}  # It has its own time of day.
        parts.setdefault("clock" if found and found[0]["alone"] else "date", index)
    clock = parts.pop("clock", None)
    for part, (pattern, most) in list(_PARTS.items())[3 if parts else 0 :]:
        for index in (at for at, name in enumerate(names) if re.fullmatch(pattern, name) and at not in parts.values()):
            cells, top = [cell_at(row[1], index) for row in layout.sample], 2400 if names[index] in _HHMM else most
            values = [value for cell in cells if (value := month_number(str(cell)) or to_number(cell)) is not None]
            fitting = [each for each in values if 0 <= each <= top and (each % 1 == 0 or part in ("year", "second"))]
            if len(fitting) > 0.8 * len(values):
                parts.setdefault(part, index)
        if part not in parts and part != "month":
            break
    if clock is not None and "hour" not in parts:
        return parts | {"clock": clock} if {"date", "day"} & set(parts) else {"date": clock}
    if "date" in parts or len(parts) > 1:
        return parts
    for index, match in enumerate(map(TIME_NAME.fullmatch, names)):
        # A column "T" may as well hold a temperature, a period or a thickness, and "tmin" is seldom minutes.
        is_time = match and (not match["short"] or is_steady(layout.sample, index, evenly=match[0] == "tmin"))
        if is_time and layout.kinds[index] == "number":
            return {"time": index}
    is_first = len(names) > 1 and not any(names) and is_steady(layout.sample, 0)
    return {"time": parts.get("year", 0)} if parts or is_first else {}


def part_of(layout: Layout, index: int) -> str:
    """Whether a column would give the time as a "date", which may be digits YYYYMMDD[hh[mm[ss]]], or as a "time"."""
    texts = [str(cell_at(cells, index)).removesuffix(".0") for _, cells in layout.sample[:40]]
    if layout.kinds[index] != "number" or len(texts[0]) < 8:
        return "time" if layout.kinds[index] == "number" else "date"
    years = parse_dates(np.array(texts), "dmy").astype("M8[Y]").astype(float) + 1970
    earliest = 1850 if len(texts[0]) == 10 else 1600  # Unix time has ten digits too, but starts lower until 2028.
    is_id = len(set(texts)) == 1 and not re.search("dat|day|tag|md", bare_name(layout.names[index]))
    return "date" if not is_id and np.mean((earliest < years) & (years < 2400)) > 0.8 else "time"


@lru_cache(maxsize=256)
def month_number(name: str) -> int | None:
    return next((number for number, start in enumerate(MONTHS.split(), 1) if re.match(start, name.lower())), None)


def to_times(parts: dict[str, np.ndarray], name: str, rows: np.ndarray) -> np.ndarray:
    """The dates that the columns of `time_columns` make, or the times, if plain numbers."""
    if (times := parts.get("time")) is not None:
        low, high = times.min(), times.max()
        for per_second in (1, 1e3, 1e6, 1e9):  # Unix time
            if 3e8 < high / per_second < 4.2e9 and (low / per_second > 1e8 or re.search("unix|epoch|stamp", name)):
                return _EPOCH + _span(times / per_second)
        is_days = name.startswith("dat") and low > 60 and 3000 < high < 80_000  # As a spreadsheet counts them.
        return np.datetime64("1899-12-30") + _span(np.round(times * 86400, 3)) if is_days else times
    hour, minute = parts.get("hour", np.zeros(1)), parts.get("minute", np.zeros(1))
    if "minute" not in parts and np.median(hour) > 24:
        hour, minute = np.divmod(hour, 100)  # Loggers write 13:30 as 1330.
    seconds = np.where((hour >= 0) & (hour <= 24), 3600 * hour + 60 * minute + parts.get("second", 0), np.nan)
    days = parts["date"] if "date" in parts else _days(parts["year"], parts.get("month"), parts.get("day", np.ones(1)))
    dates = days + (parts["clock"] - _EPOCH if "clock" in parts else _span(seconds))
    if np.isnat(dates).any():
        raise ModelError(f"row {rows[np.isnat(dates).argmax()]}: the year, month, day and time do not make a date")
    return dates


def is_newest_first(times: np.ndarray, rows: np.ndarray, name: str) -> bool:
    """Whether the times only fall. It is an error if they both fall and rise."""
    falls, rises = np.flatnonzero(times[1:] < times[:-1]), np.flatnonzero(times[1:] > times[:-1])
    if len(falls) and len(rises):
        at, advice = min(falls, rises, key=len)[0], f"to take them as they stand, give {option('time', 'none')}"
        fault = f"row {rows[at + 1]}, column {name!r}: time runs backwards, from {times[at]} to {times[at + 1]}"
        raise ModelError(f"{fault}. Put the rows in order or, {advice}")
    return len(falls) > 0


def _span(seconds: np.ndarray) -> np.ndarray:
    return np.rint(np.where(np.abs(seconds) < 1e12, seconds, np.nan) * 1e6).astype("timedelta64[us]")


def _days(year: np.ndarray, month: np.ndarray | None, day: np.ndarray) -> np.ndarray:
    """Dates, or NaT where there is no such day. With no month, `day` counts through the year."""
    year = np.where(year < 69, year + 2000, np.where(year < 100, year + 1900, year))  # The POSIX rule.
    month, length = (np.ones(1), 12) if month is None else (month, 1)
    month = np.array(list(map(month_number, month.tolist())), float) if month.dtype.kind == "U" else month
    is_valid = (year < 10_000) & (year > 0) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(is_valid, (year // 1 - 1970) * 12 + month - 1, 0).astype(np.int64).astype("M8[M]")
    dates = months + _span((day - 1) * 86400)
    return np.where(is_valid & (dates < months + np.timedelta64(length, "M")), dates, np.datetime64("NaT", "us"))


def parse_dates(texts: np.ndarray, order: str) -> np.ndarray:
    """The dates in any usual spelling; NaT for a text that holds none. `order` is "dmy" or "mdy"."""
    if np.all(np.strings.find(texts, "-") == 4):
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):  # NumPy remarks on offsets.
            return np.array(texts.tolist(), "datetime64[us]")
    parts = np.zeros((len(texts), 4))
    for place, match in enumerate(map(DATE.fullmatch, texts.tolist())):
        if match:
            offset = _seconds(match["offset"]) * (-1 if str(match["offset"])[0] == "-" else 1)
            parts[place] = *_day(match["day"] or "1970-01", order), _seconds(match["clock"] or match["alone"]) - offset
    return _days(*parts.T[:3]) + _span(parts[:, 3])


@lru_cache(maxsize=256)
def _day(text: str, order: str) -> tuple[int, int, int]:
    numbers = [text[:4], text[4:6], text[6:]] if text.isdecimal() else re.findall(r"\d+", text)
    year, *rest = map(int, numbers if len(numbers[0]) == 4 else numbers[::-1])
    if name := re.search(r"[^\W\d]{3,}", text):
        return year, month_number(name[0]) or 0, rest[0] if rest else 1
    month, day = rest[::-1] if len(rest) == 2 and order == "mdy" and len(numbers[0]) < 4 else [*rest, 1][:2]
    return year, month, day


@lru_cache(maxsize=4096)
def _seconds(clock: str | None) -> float:
    hour, minute, second = [*map(float, re.findall(r"\d\d?(?:\.\d+)?", str(clock).replace(",", "."))), 0, 0, 0][:3]
    if clock and clock[-1] in "mM":
        hour = hour % 12 + (12 if clock[-2] in "pP" else 0)
    return 3600 * hour + 60 * minute + second if hour <= 24 and minute < 60 and second < 61 else np.nan
