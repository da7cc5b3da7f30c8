"""Extremes of a record: annual maxima, and peaks over a threshold."""

from __future__ import annotations

import datetime
import math
import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import exprel

from mcsim.data.families import FAMILIES
from mcsim.data.fitting import USUAL_PERIODS, Fit, fit, return_levels, variable_line
from mcsim.data.likelihood import Peak
from mcsim.data.samples import as_sample
from mcsim.errors import ModelError, brief, choice, number, positive
from mcsim.files.table import Column, File, Record, open_table, option

_DAY = 86400.0
_YEAR = 365.2425 * _DAY
_SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": _DAY}


class AnnualMaxima(NamedTuple):
    """Each calendar year that has data, and its greatest value."""

    years: np.ndarray
    maxima: np.ndarray


@dataclass(frozen=True, eq=False)
class PeaksFit(Fit):
    """The law of one peak, whose `loc` is the threshold, and the peaks' `rate` a year over `years` of record.

    Return periods are in years, and their intervals allow for the rate's error.
    """

    rate: float
    years: float
    positions: np.ndarray = field(repr=False)  # Of the peaks in the record.

    def _chance(self, period: float) -> float:
        return super()._chance(period * self.rate)

    def _profile_interval(self, period: float) -> tuple[float, float]:
        """With one more coordinate, the log of the Poisson rate over its estimate."""
        sizes, count = self._problem.peak, len(self.data)

        def cost(points: np.ndarray) -> np.ndarray:
            return sizes.cost(points[..., :-1]) + count * (np.exp(points[..., -1]) - points[..., -1])

        def level(point: np.ndarray) -> float:
            return self._level(point[:-1], min(1.0, self._chance(period) * np.exp(-point[-1])))

        covariance = np.pad(sizes.covariance, (0, 1))
        covariance[-1, -1] = 1 / count
        return Peak(cost, np.append(sizes.best, 0), covariance).profile_interval(level, self.confidence)

    def _refitted_chances(self, period: float) -> Any:
        size = len(self.data) * self._bootstrap.shrinkage**2
        counts = np.random.default_rng(1).poisson(size, len(self._bootstrap.refits["scale"])).clip(1)
        return np.minimum(1, self._chance(period) * size / counts)

    def annual_parameters(self) -> dict[str, float]:
        """The GEV law of a year's maximum that Poisson peaks imply. It holds above the threshold."""
        shape, scale, log_rate = self.parameters.get("shape", 0.0), self.parameters["scale"], math.log(self.rate)
        loc = self.parameters["loc"] + scale * log_rate * float(exprel(shape * log_rate))
        return {"loc": loc, "scale": scale * self.rate**shape, "shape": shape}

    def model_line(self, name: str = "X") -> str:
        """The lines that declare one peak, and a year's maximum, under [variables] in a model file."""
        return (
            f"{super().model_line(name + '_peak')}  # one peak; {self.rate:.5g} a year\n"
            f"{variable_line(name, 'gev', self.annual_parameters())}  # the annual maximum"
        )

    def to_dict(self) -> dict[str, Any]:
        """The result without its data, ready for strict JSON."""
        extras = {"threshold": self.parameters["loc"], "rate": self.rate, "years": self.years}
        return super().to_dict() | extras | {"annual_parameters": self.annual_parameters()}

    def _heading(self) -> str:
        return f"{super()._heading().replace('values', 'peaks')}: {self.rate:.4g} a year over {self.years:.4g} years"


def _dates_of(values: Any, dates: Any, count: int) -> np.ndarray | None:
    """`dates`, or a pandas series' own, as datetime64 or as years."""
    if dates is None:
        dates = getattr(values, "index", None)
        if getattr(getattr(dates, "dtype", None), "kind", "") != "M":
            return None
    if getattr(getattr(dates, "dtype", None), "tz", None) is not None:
        dates = getattr(dates, "dt", dates).tz_localize(None)  # Calendar years are local.
    try:
        found = np.asarray(dates)
        found = found.astype(float if found.dtype.kind in "fiu" else "datetime64[us]")
    except (TypeError, ValueError):
        raise ModelError(f"dates must be dates, ISO text such as '2024-01-31', or years, not {brief(dates)}") from None
    if found.shape != (count,):
        raise ModelError(f"there are {count} values but {found.size} dates")
    if not np.isfinite(found).all():
        raise ModelError(f"the date at index {np.argmin(np.isfinite(found))} is missing")
    if found.dtype.kind == "f" and count and not 1000 <= found.min() <= found.max() < 3000:
        raise ModelError(f"the times run from {found.min():g} to {found.max():g}, so they are neither dates nor years")
    return found


def annual_maxima(values: Any, dates: Any = None, *, min_coverage: float | None = None) -> AnnualMaxima:
    """The greatest value of each calendar year. `dates` are dates or years; a pandas series brings its own.

    A year that is only partly recorded may have missed its maximum. Its coverage is its days with data over
    those of a full year of this record. Years below `min_coverage` are left out; without it, all are kept
    and those below 0.8 draw a warning.
    """
    sample = as_sample("values", values)
    when = _dates_of(values, dates, len(sample))
    if when is None:
        raise ModelError("annual maxima need each value's date or year")
    if min_coverage is not None and not 0 <= number("min_coverage", min_coverage) <= 1:
        raise ModelError(f"min_coverage must be a share from 0 to 1, not {min_coverage:g}")
    years, which = np.unique(_years(when), return_inverse=True)
    maxima = np.full(len(years), -np.inf)
    np.maximum.at(maxima, which, sample)
    days = np.unique(when.astype("datetime64[D]")) if when.dtype.kind == "M" else when
    counts = np.unique(_years(days), return_counts=True)[1]
    full = np.quantile(counts, 0.75, method="higher")
    if absent := years[-1] - years[0] + 1 - len(years):
        warnings.warn(f"{absent} year(s) have no data: if those were calm, the fit overstates the load", stacklevel=2)
    if min_coverage is not None:
        kept = counts >= min_coverage * full
        return AnnualMaxima(years[kept], maxima[kept])
    # A list of storms has uneven counts by nature; a regular record has them only where it is broken.
    if full >= 12 and np.mean(counts >= 0.9 * full) >= 0.5 and len(partial := years[counts < 0.8 * full]):
        warnings.warn(
            f"partly recorded years may have missed their maxima: {', '.join(map(str, partial))}. "
            "To leave them out, give --min-coverage 0.8 (in a model file: min_coverage = 0.8)",
            stacklevel=2,
        )
    return AnnualMaxima(years, maxima)


def _years(when: np.ndarray) -> np.ndarray:
    return when.astype("datetime64[Y]").astype(int) + 1970 if when.dtype.kind == "M" else when.astype(int)


def fit_peaks(
    values: Any,
    threshold: float,
    dates: Any = None,
    *,
    years: float | None = None,
    decluster: str | datetime.timedelta | int | None = None,
    dist: str = "gpd",
    method: str = "mle",
    return_periods: Iterable[float] | None = None,
    confidence: float = 0.95,
) -> PeaksFit:
    """Fit "gpd" or "exponential" to the peaks above `threshold`, which come as a Poisson process.

    Exceedances no more than `decluster` apart are one storm, whose greatest counts: a time such as "48h" or "3d",
    or a number of rows. By default neighbours in an evenly spaced record are joined, and nothing else.
    `years` is the length of the record, by default the span of `dates` less any long breaks.
    """
    sample, threshold = as_sample("values", values, 2), number("threshold", threshold)
    dist = choice("law of peaks", dist, ("gpd", "exponential"))
    seconds = _seconds(_dates_of(values, dates, len(sample)))
    step = None if seconds is None else _even_step(seconds)
    if years is None and seconds is None:
        raise ModelError("peaks need dates, or the record's length in years, to give their rate")
    years = positive("the record's length in years", _years_observed(seconds, step) if years is None else years)
    positions = _peak_positions(sample, threshold, *_clock(decluster, seconds, step, len(sample)))
    if len(positions) < FAMILIES[dist].least:
        raise ModelError(
            f"too few peaks: {len(positions)} lie above {threshold:g}, and {dist} needs at least "
            f"{FAMILIES[dist].least}. The greatest value is {sample.max():g}"
        )
    sizes = fit(sample[positions], dist, method=method, confidence=confidence, loc=threshold)
    result = PeaksFit(**vars(sizes), rate=len(positions) / years, years=years, positions=positions)
    if return_periods is None:
        return_periods = [period for period in USUAL_PERIODS if period * result.rate > 1]
    notes = sizes.warnings + _peak_warnings(positions, years)
    return replace(result, return_levels=return_levels(result, return_periods), warnings=notes)


def _seconds(when: np.ndarray | None) -> np.ndarray | None:
    if when is None:
        return None
    seconds = (when - when[0]) / np.timedelta64(1, "s") if when.dtype.kind == "M" else (when - when[0]) * _YEAR
    if np.any(backwards := np.diff(seconds) < 0):
        raise ModelError(f"time runs backwards at index {backwards.argmax() + 1}")
    return seconds


def _even_step(seconds: np.ndarray) -> float | None:
    """The longest usual step of a record sampled at least weekly, or None for a list of events."""
    steps = np.diff(seconds)
    # A logger's step may change once or twice over the decades.
    usual, counts = np.unique(np.round(steps[steps > 0], 3), return_counts=True)
    common = counts >= 0.1 * len(steps)
    return (
        float(usual[common].max())
        if counts[common].sum() >= 0.8 * len(steps) and usual[common].max() <= 7 * _DAY
        else None
    )


def _years_observed(seconds: Any, step: float | None) -> float:
    steps = np.diff(seconds)
    if step is None:  # n events span n - 1 of their mean intervals.
        return float(steps.sum() * len(seconds) / len(steps) / _YEAR)
    return float((np.where(steps > max(2 * step, _DAY), step, steps).sum() + step) / _YEAR)


def _clock(decluster: Any, seconds: np.ndarray | None, step: float | None, count: int) -> tuple[np.ndarray, float]:
    """A time for each value, and the longest pause within one storm."""
    if decluster is None:
        return (np.arange(count), 0) if seconds is None or step is None else (seconds, 1.5 * step)
    match = re.fullmatch(r"\s*(\d+\.?\d*)\s*(s|min|h|d)?\s*", str(decluster))
    if isinstance(decluster, datetime.timedelta | np.timedelta64):
        pause = float(decluster / np.timedelta64(1, "s"))
    elif not match:
        raise ModelError(f"decluster must be a time such as '48h' or '3d', or a number of rows, not {brief(decluster)}")
    elif not match[2]:
        return np.arange(count), float(match[1])
    else:
        pause = float(match[1]) * _SECONDS[match[2]]
    if seconds is None:
        raise ModelError("declustering by time needs dates; without them, give a number of rows")
    return seconds, pause


def _peak_positions(values: np.ndarray, threshold: float, clock: np.ndarray, pause: float) -> np.ndarray:
    above = np.flatnonzero(values > threshold)
    storms = np.cumsum(np.diff(clock[above].astype(float), prepend=-np.inf) > pause)
    order = np.lexsort((-values[above], storms))
    return above[order[np.diff(storms[order], prepend=0) > 0]]


def _peak_warnings(positions: np.ndarray, years: float) -> tuple[str, ...]:
    found = []
    pauses = np.diff(positions)
    # Of Poisson arrivals, one in ten follows within a tenth of the mean pause.
    if np.mean(pauses <= 0.1 * pauses.mean()) > 0.25 + 1 / math.sqrt(len(pauses)):
        found.append("the peaks come in bunches, so one storm may count several times: give a longer decluster")
    if years < 3:
        found.append(f"a record of {years:.2g} years does not cover the seasons and years that return levels assume")
    return tuple(found)


def dates_of_record(record: Record) -> np.ndarray | None:
    """A file's dates, or its times where those are years."""
    if record.dates is None and record.times is not None and 1000 <= record.times.min() <= record.times.max() < 3000:
        return record.times if not re.search(r"(?i)\b(m?s|sec|min|h)\b|^t(ime)?$", record.time_name) else None
    return record.dates


def read_annual_maxima(
    file: File, min_coverage: float | None, column: Column | None = None, time: Column | None = None, **options: Any
) -> np.ndarray:
    """The annual maxima of a file's column, whose rows may come in any order."""
    with open_table(file, **options) as table:
        record = table.record(column, time, ordered=False)
        dates = dates_of_record(record)
        if dates is None:
            raise ModelError(f"annual maxima need a column of dates or years; name it with {option('time', 'NAME')}")
        return annual_maxima(record.values, dates, min_coverage=min_coverage).maxima
