"""Extremes of a record: annual maxima and minima, and peaks beyond a threshold."""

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

from mcsim.data import record_time
from mcsim.data.families import FAMILIES
from mcsim.data.fitting import TAILS, USUAL_PERIODS, Fit, fit, return_levels, variable_line
from mcsim.data.likelihood import Peak
from mcsim.data.record_time import DAY
from mcsim.data.samples import as_sample
from mcsim.errors import ModelError, brief, choice, number, positive
from mcsim.files.reading import origin, with_origin
from mcsim.statistics.spacing import Spacing

_SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": DAY}
_FULL_ENOUGH = 0.8


class AnnualMaxima(NamedTuple):
    """Each calendar year that has data, and its greatest value."""

    years: np.ndarray
    maxima: np.ndarray


class AnnualMinima(NamedTuple):
    """Each calendar year that has data, and its least value."""

    years: np.ndarray
    minima: np.ndarray


@dataclass(frozen=True, eq=False)
class PeaksFit(Fit):
    """The law of one peak, whose `loc` is the threshold, and the peaks' `rate` a year over `years` of record.

    Return periods are in years, and their intervals allow for the rate's error.
    In the lower tail the peaks are troughs, and the parameters are those of minus the values.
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
        """The lines that declare one peak, and a year's extreme, under [variables] in a model file."""
        peak, extreme = ("trough", "minimum") if self.negated else ("peak", "maximum")
        return (
            f"{super().model_line(f'{name}_{peak}')}  # one {peak}; {self.rate:.5g} a year\n"
            f"{variable_line(name, 'gev', self.annual_parameters(), negated=self.negated)}  # the annual {extreme}"
        )

    def to_dict(self) -> dict[str, Any]:
        """The result without its data, ready for strict JSON."""
        threshold = -self.parameters["loc"] if self.negated else self.parameters["loc"]
        extras = {"threshold": threshold, "rate": self.rate, "years": self.years}
        return super().to_dict() | extras | {"annual_parameters": self.annual_parameters()}

    def _heading(self) -> str:
        return f"{super()._heading()}: {self.rate:.4g} a year over {self.years:.4g} years"


def annual_maxima(values: Any, dates: Any = None, *, min_coverage: float | None = None) -> AnnualMaxima:
    """The greatest value of each calendar year. `dates` are dates or years; a pandas series brings its own.

    A year that is only partly recorded may have missed its maximum. Its coverage is its recorded days over
    those of a full year of this record. Years below `min_coverage` are left out; without it, all are kept
    and those below 0.8 draw a warning.
    """
    return AnnualMaxima(*annual_extremes(values, dates, min_coverage, "upper"))


def annual_minima(values: Any, dates: Any = None, *, min_coverage: float | None = None) -> AnnualMinima:
    """The least value of each calendar year; otherwise as `annual_maxima`."""
    return AnnualMinima(*annual_extremes(values, dates, min_coverage, "lower"))


def annual_extremes(values: Any, dates: Any, min_coverage: float | None, tail: str) -> tuple[np.ndarray, np.ndarray]:
    """The years, and their extremes in this tail."""
    sample, noun = as_sample("values", values), "maxima" if tail == "upper" else "minima"
    when = record_time.dates_of(values, dates, len(sample))
    if when is None or when.dtype.kind == "m":
        raise ModelError(f"annual {noun} need each value's date or year")
    if min_coverage is not None and not 0 <= number("min_coverage", min_coverage) <= 1:
        raise ModelError(f"min_coverage must be a share from 0 to 1, not {min_coverage:g}")
    when = record_time.with_last_year_closed(when)
    years, firsts, which = np.unique(record_time.calendar_years(when), return_index=True, return_inverse=True)
    extremes = sample[firsts]
    (np.maximum if tail == "upper" else np.minimum).at(extremes, which, sample)
    kept, notes = _covered_years(years, when, min_coverage, noun)
    if sign := record_time.signs_of_several_series(when):
        notes.append(record_time.several_series(sign))
    for note in notes:
        warnings.warn(note, stacklevel=3)
    return years[kept], with_origin(extremes[kept], origin(values))


def _covered_years(
    years: np.ndarray, when: np.ndarray, min_coverage: float | None, noun: str
) -> tuple[np.ndarray, list[str]]:
    """Which years to keep, and warnings of those that are not whole."""
    days, is_sampled = record_time.year_coverage(when)
    full, notes = np.quantile(days, 0.75, method="higher"), []
    if is_sampled and days.max() > 0.95 * 365:
        full = np.clip(full, 0.95 * 365, 365)
    elif is_sampled and full < _FULL_ENOUGH * 365:
        notes.append(f"even the fuller years have only {full:.0f} days recorded, so they may have missed their {noun}")
    if absent := years[-1] - years[0] + 1 - len(years):
        notes.append(f"{absent} year(s) have no data: if those were calm, the fit overstates the load")
    # A list of storms has uneven counts by nature; a sampled record has them only where it is broken.
    is_regular = is_sampled or (full >= 12 and np.mean(days >= 0.9 * full) >= 0.5)
    if min_coverage is None and is_regular and len(partial := years[days < _FULL_ENOUGH * full]):
        notes.append(
            f"partly recorded years may have missed their {noun}: {', '.join(map(str, partial))}. "
            "To leave them out, give --min-coverage 0.8 (in a model file: min_coverage = 0.8)"
        )
    return days >= (min_coverage or 0) * full, notes


def fit_peaks(
    values: Any,
    threshold: float,
    dates: Any = None,
    *,
    years: float | None = None,
    decluster: str | datetime.timedelta | int | None = None,
    tail: str = "upper",
    dist: str = "gpd",
    method: str = "mle",
    return_periods: Iterable[float] | None = None,
    confidence: float = 0.95,
) -> PeaksFit:
    """Fit "gpd" or "exponential" to the Poisson peaks above `threshold` or, in the "lower" `tail`, the troughs below.

    Exceedances no more than `decluster` apart are one storm, whose greatest counts: a time such as "48h" or "3d",
    or a number of rows. By default neighbours in an evenly spaced record are joined, and nothing else.
    `years` is the time observed, by default the span of `dates` less its gaps and breaks.
    """
    sample, threshold = as_sample("values", values, 2), number("threshold", threshold)
    dist, is_lower = choice("law of peaks", dist, ("gpd", "exponential")), choice("tail", tail, TAILS) == "lower"
    noun, beyond, sign = ("troughs", "below", -1) if is_lower else ("peaks", "above", 1)
    when = record_time.dates_of(values, dates, len(sample))
    if years is None and when is None:
        raise ModelError(f"{noun} need dates, or the record's length in years, to give their rate")
    seconds = None if when is None else _ordered_seconds(when)
    spacing = None if seconds is None else record_time.clock_spacing(seconds)
    sample = sign * sample
    above = np.flatnonzero(sample > sign * threshold)
    positions, storm_rows = _storms(sample, above, *_clock(decluster, seconds, spacing, len(sample)))
    if len(positions) < FAMILIES[dist].least:
        raise ModelError(
            f"too few {noun}: {len(positions)} lie {beyond} {threshold:g}, and {dist} needs at least "
            f"{FAMILIES[dist].least}. The most extreme value is {sign * sample.max():g}"
        )
    notes: list[str] = []
    if years is None and when is not None and seconds is not None:
        only_storms = len(above) > len(sample) / 2
        if spacing is not None and not (only_storms and spacing.gaps.any()):
            years, notes = record_time.sampled_years(when, spacing, float(np.median(storm_rows)))
        else:
            years, notes = record_time.listed_years(seconds, seconds[positions] if only_storms else seconds)
    years = positive("the record's length in years", years)
    if when is not None and (cause := record_time.signs_of_several_series(when)):
        notes.append(record_time.several_series(cause))
    sizes = fit(sample[positions], dist, method=method, confidence=confidence, loc=sign * threshold)
    sizes = replace(sizes, tail=tail, negated=is_lower, data_read=origin(values), _noun=noun)
    result = PeaksFit(**vars(sizes), rate=len(positions) / years, years=years, positions=positions)
    if return_periods is None:
        return_periods = [period for period in USUAL_PERIODS if period * result.rate > 1]
    all_notes = (*notes, *sizes.warnings, *_peak_warnings(positions, years))
    return replace(result, return_levels=return_levels(result, return_periods), warnings=all_notes)


def _ordered_seconds(when: np.ndarray) -> np.ndarray:
    seconds = record_time.seconds_of(when)
    if np.any(backwards := np.diff(seconds) < 0):
        raise ModelError(f"time runs backwards at index {backwards.argmax() + 1}")
    return seconds


def pause_seconds(decluster: Any) -> float | None:
    """`decluster` if it is a time, and None if it is a number of rows."""
    if isinstance(decluster, datetime.timedelta | np.timedelta64):
        return float(decluster / np.timedelta64(1, "s"))
    if not (match := re.fullmatch(r"\s*(\d+\.?\d*)\s*(s|min|h|d)?\s*", str(decluster))):
        raise ModelError(f"decluster must be a time such as '48h' or '3d', or a number of rows, not {brief(decluster)}")
    return float(match[1]) * _SECONDS[match[2]] if match[2] else None


def _clock(decluster: Any, seconds: np.ndarray | None, spacing: Spacing | None, count: int) -> tuple[np.ndarray, float]:
    """A time for each value, and the longest pause within one storm."""
    if decluster is None:
        if seconds is None or spacing is None or np.median(spacing.usual) > 8 * DAY:
            return np.arange(count), 0
        breaks = np.diff(seconds, prepend=0) > max(DAY, spacing.steps[~spacing.gaps].max())
        return np.arange(count) + np.cumsum(breaks), 1
    if (pause := pause_seconds(decluster)) is None:
        return np.arange(count), float(decluster)
    if seconds is None:
        raise ModelError("declustering by time needs dates; without them, give a number of rows")
    steps = np.diff(seconds)
    finest = steps[steps > 0].min(initial=math.inf)
    if finest > pause and np.mean(steps == 0) > 0.1:
        raise ModelError(
            f"the times are too coarse to decluster by {decluster}: many rows share one, and the others lie "
            f"{finest / DAY:.3g} days or more apart. Give finer times, or decluster by a number of rows"
        )
    # Two days are two days, even if the second stamp is some seconds late.
    return seconds, pause + (0 if spacing is None else spacing.jitter)


def _storms(values: np.ndarray, above: np.ndarray, clock: np.ndarray, pause: float) -> tuple[np.ndarray, np.ndarray]:
    """The position of each storm's peak, and how many of its rows are among those `above` the threshold."""
    storms = np.cumsum(np.diff(clock[above].astype(float), prepend=-np.inf) > pause)
    order = np.lexsort((-values[above], storms))
    return above[order[np.diff(storms[order], prepend=0) > 0]], np.bincount(storms)[1:]


def _peak_warnings(positions: np.ndarray, years: float) -> tuple[str, ...]:
    found = []
    pauses = np.diff(positions)
    # Of Poisson arrivals, one in ten follows within a tenth of the mean pause.
    if np.mean(pauses <= 0.1 * pauses.mean()) > 0.25 + 1 / math.sqrt(len(pauses)):
        found.append("the peaks come in bunches, so one storm may count several times: give a longer decluster")
    if years < 3:
        found.append(f"a record of {years:.2g} years does not cover the seasons and years that return levels assume")
    return tuple(found)
