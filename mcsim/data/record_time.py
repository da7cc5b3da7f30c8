"""The time of a record: its dates, for how long it was observed, and whether it is one series."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mcsim.arrays import Floats, refuse_masked
from mcsim.errors import ModelError, brief
from mcsim.statistics.spacing import Spacing

DAY = 86400.0
YEAR = 365.2425 * DAY
_MUCH_MISSING, _MANY_REPEATS = 0.02, 0.01


def dates_of(values: Any, dates: Any, count: int) -> np.ndarray | None:
    """`dates`, or a pandas series' own, as datetime64, as timedelta64 since some start, or as years."""
    if dates is None:
        dates = getattr(values, "index", None)
        if getattr(getattr(dates, "dtype", None), "kind", "") not in ("M", "m"):
            return None
    refuse_masked("dates", dates)
    if getattr(getattr(dates, "dtype", None), "tz", None) is not None:
        dates = getattr(dates, "dt", dates).tz_localize(None)  # Calendar years are local.
    try:
        found = np.asarray(dates)
        kind = found.dtype.kind
        found = found.astype(float if kind in "fiu" else "timedelta64[us]" if kind == "m" else "datetime64[us]")
    except (TypeError, ValueError):
        raise ModelError(f"dates must be dates, ISO text such as '2024-01-31', or years, not {brief(dates)}") from None
    if found.shape != (count,):
        raise ModelError(f"there are {count} values but {found.size} dates")
    if not np.isfinite(found).all():
        raise ModelError(f"the date at index {np.argmin(np.isfinite(found))} is missing")
    if found.dtype.kind == "f" and count and not 1000 <= found.min() <= found.max() < 3000:
        raise ModelError(f"the times run from {found.min():g} to {found.max():g}, so they are neither dates nor years")
    return found


def calendar_years(when: np.ndarray) -> np.ndarray:
    return when.astype("datetime64[Y]").astype(int) + 1970 if when.dtype.kind == "M" else when.astype(int)


def with_last_year_closed(when: np.ndarray) -> np.ndarray:
    """The times, with a last reading at midnight of New Year moved into the year that it closes, as 24:00 is."""
    if when.dtype.kind != "M" or (end := when.max()) != end.astype("datetime64[Y]"):
        return when
    # A daily value of 1 January belongs to the new year.
    is_within_day = (when < end) & (when > end - np.timedelta64(1, "D"))
    return np.where(when == end, end - np.timedelta64(1, "s"), when) if is_within_day.any() else when


def seconds_of(when: np.ndarray) -> Floats:
    """Since the first."""
    return (when - when[0]) * YEAR if when.dtype.kind == "f" else (when - when[0]) / np.timedelta64(1, "s")


def clock_spacing(seconds: Floats) -> Spacing | None:
    """The spacing of a record that was sampled by a clock, at least monthly; None for a list of events."""
    if seconds[0] == seconds[-1]:
        return None
    spacing = Spacing.of(seconds)
    step = np.median(spacing.usual)
    # Storms can come some weeks apart and fairly evenly, so a slow clock must show itself more plainly.
    return spacing if spacing.is_even and (step < 8 * DAY or (step < 32 * DAY and spacing.evenness > 0.8)) else None


def sampled_years(when: np.ndarray, spacing: Spacing, storm_rows: float) -> tuple[float, list[str]]:
    """For how long a sampled record was observed, and a warning if that is much less than it spans.

    A gap hides the storms that fit within it. So of each gap, as much counts as a storm of `storm_rows` lasts.
    """
    years = float(spacing.covered(storm_rows * spacing.usual).sum() / YEAR)
    span = float(spacing.covered(math.inf).sum() / YEAR)
    if years > (1 - _MUCH_MISSING) * span:
        return years, []
    cause = f"gaps and breaks leave {years:.4g} of the record's {span:.4g} years"
    months = len(np.unique(when.astype("datetime64[M]").astype(int) % 12)) if when.dtype.kind == "M" else 12
    if months < 12 and span > 1:
        span = math.ceil(span - _MUCH_MISSING)
        cause = f"the record has only {months} months of the year, {years:.4g} years in all"
    remedy = f"If the rest is left out because it had no peaks, give {_years_option(span)}"
    return years, [f"{cause}, and the rate of peaks is for that time. {remedy}"]


def listed_years(seconds: Floats, events: Floats) -> tuple[float, list[str]]:
    """For how long a list of events was kept, and a warning that says so. n events span n - 1 mean intervals.

    A pause is a break if it is over a year, and Poisson `events` would give one so long in one list of a thousand.
    """
    steps, pauses = (np.diff(np.unique(each)) for each in (seconds, events))
    if not len(pauses):
        raise ModelError(f"the times are all the same: give the record's length with {_years_option('N')}")
    mean = np.sort(pauses)[: max(1, len(pauses) * 19 // 20)].mean() / 0.84  # An exponential law's, from 95 % of it.
    breaks = steps > max(YEAR, mean * math.log(1000 * len(pauses)))
    years = float(steps[~breaks].mean() * (len(steps) + 1) / YEAR)
    less = f", without breaks of {steps[breaks].sum() / YEAR:.3g} years" if breaks.any() else ""
    return years, [
        f"the rows were taken as a complete list of events over {years:.4g} years{less}. "
        f"If they were observed for another time, give {_years_option('N')}"
    ]


def _years_option(years: float | str) -> str:
    value = years if isinstance(years, str) else f"{years:.4g}"
    return f"--years {value} (in Python: years={value})"


def year_coverage(when: np.ndarray) -> tuple[Floats, bool]:
    """The days that are recorded in each year with data, and whether the record is sampled and so tells them.

    Of a list of events, it gives the number of days with one.
    """
    days = np.unique(when.astype("datetime64[D]") if when.dtype.kind == "M" else when)
    spacing = clock_spacing(seconds_of(days))
    which = np.unique(calendar_years(days), return_inverse=True)[1]
    spans = None if spacing is None else spacing.covered() / DAY
    return np.bincount(which, spans).astype(float), spacing is not None


def signs_of_several_series(when: np.ndarray) -> str:
    """Why the times seem to be those of more than one station, or ""."""
    seconds = seconds_of(when)
    steps = np.diff(seconds)
    rising, falling = np.flatnonzero(steps > 0), np.flatnonzero(steps < 0)
    turns = min(rising, falling, key=len)
    if 0 < len(turns) <= max(1, len(steps) // 4):
        starts = np.append(0, turns + 1)
        spans = np.maximum.reduceat(seconds, starts) - np.minimum.reduceat(seconds, starts)
        # Parts that are only out of order do not overlap, and nor does the hour at the end of summer time count.
        if spans.sum() > (1 + _MANY_REPEATS) * np.ptp(seconds) and np.abs(steps[turns]).max() > DAY:
            return "time starts again"
    counts = np.unique(seconds, return_counts=True)[1]
    is_coarse = when.dtype.kind == "f" and not np.any(when % 1)
    # Many rows to a year are a record or a list of storms; just two or three in most years are stations.
    if is_coarse and not (counts.max() <= 5 and np.mean(counts == counts.max()) > 0.6):
        return ""
    repeats = len(seconds) - len(counts)
    return f"{repeats:,} rows repeat the time of another" if repeats > _MANY_REPEATS * len(seconds) else ""


def several_series(sign: str) -> str:
    """The warning for it."""
    remedy = "Fit each by itself, with --rows FIRST:LAST or from a file of its own"
    return f"{sign}: if these are several stations or series, they were merged. {remedy}"
