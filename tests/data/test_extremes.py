"""Annual maxima, and peaks over a threshold."""

import datetime

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import mcsim

DAYS = np.arange("1990-01-01", "2020-01-01", dtype="datetime64[D]")
VALUES = np.random.default_rng(1).exponential(size=len(DAYS))


def test_annual_maxima_are_those_of_calendar_years():
    series = pd.Series(VALUES, pd.DatetimeIndex(DAYS))
    expected = series.groupby(series.index.year).max()
    local = series.tz_localize("Asia/Tokyo")
    for given in [(series,), (local,), (VALUES, DAYS.astype(str)), (VALUES[::-1], series.index.year[::-1])]:
        years, maxima = mcsim.annual_maxima(*given)
        assert (years.tolist(), maxima.tolist()) == (expected.index.tolist(), expected.tolist())


def test_a_partly_recorded_year_is_named_or_left_out():
    with pytest.warns(UserWarning, match="missed their maxima: 1990"):
        assert mcsim.annual_maxima(VALUES[300:], DAYS[300:]).years[0] == 1990
    with pytest.warns(UserWarning, match=r"1 year\(s\) have no data"):
        mcsim.annual_maxima([1, 2], [1990, 1992])
    assert mcsim.annual_maxima(VALUES[300:], DAYS[300:], min_coverage=0.8).years[0] == 1991


def test_peaks_give_the_true_return_level_and_the_annual_law():
    result = mcsim.fit_peaks(VALUES, 4, DAYS, return_periods=[100])
    shape, _, scale = stats.genpareto.fit(result.data, floc=4)
    assert [result.parameters["shape"], result.parameters["scale"]] == pytest.approx([shape, scale], abs=1e-3)
    assert result.years == pytest.approx(30, abs=0.01)
    assert VALUES[result.positions].tolist() == result.data.tolist()
    (century,) = result.return_levels
    assert century.ci[0] < np.log(36525) < century.ci[1]
    assert mcsim.GEV(**result.annual_parameters()).cdf(century.level) == pytest.approx(np.exp(-1 / 100))
    assert result.warnings == ()
    by_lmoments = mcsim.fit_peaks(VALUES, 4, DAYS, method="lmoments").return_levels[-1]
    assert by_lmoments.ci[0] < century.level < by_lmoments.ci[1]


def test_the_interval_allows_for_the_rate():
    result = mcsim.fit_peaks(VALUES, 7, years=30, dist="exponential", return_periods=[10])
    count = len(result.data)

    def deviance(rate, level):
        sizes = stats.expon.logpdf(result.data, 7, (level - 7) / np.log(10 * rate)).sum() - result.log_likelihood
        return -2 * (sizes + stats.poisson.logpmf(count, 30 * rate) - stats.poisson.logpmf(count, count))

    for limit in result.return_levels[0].ci:
        least = optimize.minimize_scalar(deviance, bounds=(0.101, 3), args=(limit,)).fun
        assert least == pytest.approx(3.841, abs=0.01)


def test_one_storm_counts_once():
    values = np.zeros(len(DAYS))
    starts = np.arange(100, 10_000, 300)
    for offset, share in [(0, 0.5), (1, 1), (3, 0.7)]:
        values[starts + offset] = 1 + share * VALUES[starts]
    options = {"dist": "exponential", "return_periods": ()}
    for pause in ("2d", "48 h", datetime.timedelta(days=2), np.timedelta64(2, "D"), 2):
        assert mcsim.fit_peaks(values, 1, DAYS, decluster=pause, **options).positions.tolist() == list(starts + 1)
    split = mcsim.fit_peaks(values, 1, DAYS, **options)
    assert len(split.data) == 2 * len(starts)
    assert "bunches" in split.warnings[-1]


def test_breaks_do_not_count_as_time_observed():
    kept = np.r_[:3652, 7305 : len(DAYS)]
    assert mcsim.fit_peaks(VALUES[kept], 4, DAYS[kept], return_periods=()).years == pytest.approx(20, abs=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mcsim.annual_maxima(VALUES), "date or year"),
        (lambda: mcsim.annual_maxima([1, 2], [0.1, 0.2]), "neither dates nor years"),
        (lambda: mcsim.annual_maxima([1, 2], DAYS), "2 values but"),
        (lambda: mcsim.fit_peaks(VALUES, 4), "need dates"),
        (lambda: mcsim.fit_peaks(VALUES, 40, DAYS), "too few peaks: 0"),
        (lambda: mcsim.fit_peaks(VALUES, 4, DAYS[::-1]), "backwards"),
        (lambda: mcsim.fit_peaks(VALUES, 4, DAYS, decluster="soon"), "decluster must be"),
        (lambda: mcsim.fit_peaks(VALUES, 4, years=30, decluster="2d"), "needs dates"),
        (lambda: mcsim.fit_peaks(VALUES, 4, DAYS, return_periods=[0.01]), "must exceed 0.1"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(mcsim.ModelError, match=message):
        call()
