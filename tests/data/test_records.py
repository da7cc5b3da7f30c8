"""Minima, the time for which a record was observed, and records of several stations."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mcsim
from mcsim.cli.main import main
from mcsim.data.extremes import annual_minima

DAYS = np.arange("2001-01-01", "2021-01-01", dtype="datetime64[D]")
SECONDS = DAYS.astype("datetime64[s]")
YEAR_OF = pd.DatetimeIndex(DAYS).year.to_numpy()
VALUES = np.random.default_rng(1).exponential(size=len(DAYS)).round(3)
QUICK = ("--dist", "exponential", "--return-periods", "100")


def peaks(values, dates, threshold=4, **options):
    return mcsim.fit_peaks(values, threshold, dates, dist="exponential", return_periods=(), **options)


def test_annual_minima_have_their_levels_in_the_lower_tail(fitted, saved, capsys):
    for more in ([], ["--annual"]):
        result = fitted("annual_minima.csv", "--dist", "gumbel_min", "--return-periods", 50, *more)
        (level,) = result["return_levels"]
        assert (result["tail"], level["tail"], level["level"]) == ("lower", "lower", pytest.approx(-15.00, abs=0.005))
    main(["fit", saved("annual_minima.csv"), "--dist", "gumbel_min"])
    assert "level in the lower tail" in capsys.readouterr().out


@pytest.mark.parametrize("method", ["mle", "lmoments"])
@pytest.mark.parametrize(("lower", "upper"), [("gumbel_min", "gumbel"), ("gev", "gev")])
def test_the_lower_tail_mirrors_the_upper(lower, upper, method):
    maxima = np.random.default_rng(2).gumbel(10, 2, 200)
    low = mcsim.fit(-maxima, lower, tail="lower", method=method, return_periods=[50])
    high = mcsim.fit(maxima, upper, method=method, return_periods=[50])
    (below,), (above,) = low.return_levels, high.return_levels
    assert (below.level, low.law.cdf(below.level)) == pytest.approx((-above.level, 0.02))
    assert below.ci == pytest.approx(-np.array(above.ci[::-1]), abs=1e-3 if method == "mle" else 0.2)
    assert low.data.tolist() == (-maxima).tolist()
    assert "lower tail" in mcsim.plot(low).axes[1].get_ylabel()


def test_troughs(fitted, loaded):
    high = mcsim.fit_peaks(VALUES, 4, DAYS, dist="exponential", return_periods=[100])
    low = fitted(pd.DataFrame({"date": DAYS, "x": -VALUES}), "--threshold=-4", "--tail", "lower", *QUICK)
    assert (low["threshold"], low["rate"], low["negated"]) == (-4, high.rate, True)
    assert low["return_levels"][0]["ci"] == pytest.approx(-np.array(high.return_levels[0].ci[::-1]))
    assert tomllib.loads(low["model_line"])["X"] == "-minus_X"
    assert loaded("", f'[variables]\n{low["model_line"]}\n[limit_state]\ng = "X + 9"').dimension == 2


def test_a_law_of_minima_takes_annual_minima(fitted, loaded):
    record = pd.DataFrame({"date": DAYS, "x": 20 - VALUES})
    minima = record.x.groupby(YEAR_OF).min()
    assert annual_minima(record.x, DAYS).minima.tolist() == minima.tolist()
    expected = pytest.approx(stats.gumbel_l.fit(minima), rel=1e-5)
    assert tuple(fitted(record, "--annual", "--dist", "gumbel_min")["parameters"].values()) == expected
    model = '[variables]\nX = {{ file = "data.csv", annual = true, {} }}\n[limit_state]\ng = "X"'
    assert tuple(loaded(record, model.format('dist = "gumbel_min"')).variables["X"].parameters.values()) == expected
    weibull = loaded(record, model.format('dist = "weibull", tail = "lower", max_of = 50')).variables["X"]
    assert weibull.data.tolist() == pytest.approx(minima.tolist()) and "not the least" in weibull.warnings[0]
    with pytest.raises(mcsim.ModelError, match="law of maxima"):
        loaded(record, model.format('dist = "gev", tail = "lower"'))
    with pytest.raises(mcsim.ModelError, match="law of maxima"):
        fitted(record, "--annual", "--dist", "gumbel", "--tail", "lower")


def shifted(most_seconds):
    return SECONDS + np.random.default_rng(3).integers(0, most_seconds, len(DAYS))


OUTSIDE_THE_BREAK = (YEAR_OF < 2006) | (YEAR_OF > 2015)
SAMPLINGS = {
    "jitter and a break": (shifted(20)[OUTSIDE_THE_BREAK], 10),
    "any time of day": (shifted(86_400), 20),
    "any time of day and a break": (shifted(86_400)[OUTSIDE_THE_BREAK], 10),
    "a step that changes": (np.r_[SECONDS[:6000:3], np.arange(SECONDS[6000], SECONDS[-1], 3 * 3600)], 20),
    "three readings a day": ((SECONDS[:, None] + 3600 * np.array([7, 14, 21])).ravel(), 20),
    "many short gaps": (DAYS[np.random.default_rng(4).random(len(DAYS)) < 0.7], 14),
    "winters": (DAYS[np.isin(pd.DatetimeIndex(DAYS).month, [11, 12, 1, 2])], 20 * 120.25 / 365.25),
    "monthly and a break": (np.unique(DAYS[OUTSIDE_THE_BREAK].astype("datetime64[M]")), 10),
    "events and a break": (np.unique(np.random.default_rng(5).choice(SECONDS[OUTSIDE_THE_BREAK], 300)), 10),
}


@pytest.mark.parametrize(("dates", "years"), SAMPLINGS.values(), ids=SAMPLINGS)
def test_the_time_observed(dates, years):
    result = peaks(np.random.default_rng(6).exponential(size=len(dates)), dates, threshold=2.5)
    assert result.years == pytest.approx(years, rel=0.025)
    assert any("--years" in warning for warning in result.warnings) == (years < 20)


def test_a_break_of_ten_years_among_wandering_stamps(fitted):
    result = fitted("jitter_and_break.csv", "--threshold", 21, "--decluster", "60h", *QUICK)
    assert (result["rate"], result["return_levels"][0]["level"]) == pytest.approx((5.8, 36.75), abs=0.005)


def test_a_record_of_winters_says_how_to_count_whole_years():
    dates = SAMPLINGS["winters"][0]
    assert "only 4 months of the year" in (warning := peaks(VALUES[: len(dates)], dates).warnings[0])
    assert "--years 20 " in warning


def test_gaps_shorter_than_a_storm_hide_none():
    hours = np.arange("2001", "2006", dtype="datetime64[h]")
    values = np.repeat(VALUES[: len(hours) // 12], 12)
    kept = np.random.default_rng(7).random(len(hours)) < 0.8
    assert peaks(values[kept], hours[kept]).rate == pytest.approx(peaks(values, hours).rate, rel=0.01)


def test_a_file_of_storm_hours_spans_the_calm_between_them():
    hours = np.arange("2001", "2021", dtype="datetime64[h]")
    values = np.repeat(VALUES, 24)
    result = peaks(values[values > 4], hours[values > 4], decluster="2d")
    assert result.years == pytest.approx(20, rel=0.03) and "list of events" in result.warnings[0]


def test_late_stamps_do_not_split_a_storm():
    assert (
        peaks(VALUES, shifted(20), 3, decluster="2d").positions.tolist()
        == peaks(VALUES, DAYS, 3, decluster="2d").positions.tolist()
    )


def test_a_duration_needs_times_of_known_unit(fitted):
    options, count = ("--threshold", 4, "--decluster", "2d", "--column", "x", "--time", 1, *QUICK), np.arange(len(DAYS))
    expected = peaks(VALUES, DAYS, decluster="2d")
    for name, times in {"time (h)": 24 * count, "days": count, "Year": 2001 + count / 365.2425}.items():
        assert fitted(pd.DataFrame({name: times, "x": VALUES}), *options)["rate"] == pytest.approx(expected.rate)
    for name, times in {"time": count, "step": 1600 + count / 20, "Jahr": YEAR_OF}.items():
        with pytest.raises(mcsim.ModelError, match=r"is not known|too coarse"):
            fitted(pd.DataFrame({name: times, "x": VALUES}), *options, "--years", 20)


def test_hours_that_have_only_a_date_are_not_declustered_by_hours():
    with pytest.raises(mcsim.ModelError, match="too coarse"):
        peaks(VALUES[:7200], np.repeat(DAYS[:300], 24), decluster="6h")


def test_partly_recorded_years(fitted, recwarn):
    kept = (YEAR_OF < 2006) | (pd.DatetimeIndex(DAYS).month < 7)
    record = pd.DataFrame({"date": DAYS[kept], "x": VALUES[kept]})
    assert "maxima: 2006, 2007" in fitted(record, "--annual", "--dist", "normal")["warnings"][0]
    result = fitted(record, "--annual", "--dist", "normal", "--min-coverage", 0.8)
    (read,) = result["data_read"]
    assert (result["n"], read["count"], read["left_out"][0]["first_row"]) == (5, 1826, 1828)
    weekly_then_daily = np.r_[DAYS[:2555:7], DAYS[2555:]]
    mcsim.annual_maxima(VALUES[: len(weekly_then_daily)], weekly_then_daily)
    assert not recwarn
    with pytest.warns(UserWarning, match="only 12. days recorded"):
        mcsim.annual_maxima(VALUES[: len(SAMPLINGS["winters"][0])], SAMPLINGS["winters"][0])


ONE = pd.DataFrame({"date": DAYS, "x": VALUES})
OTHER = ONE.assign(x=VALUES[::-1])
STATIONS = {
    "one below the other": pd.concat([ONE, OTHER]),
    "in turn": pd.concat([ONE, OTHER]).sort_values("date"),
    "overlapping a little": pd.concat([ONE[:4000], OTHER[3500:]]),
    "named in text": ONE.assign(paikka=np.where(YEAR_OF < 2010, "Oulu", "Turku")),
    "numbered": ONE.assign(STATIONS_ID=np.where(YEAR_OF < 2010, 44, 73)),
}


@pytest.mark.parametrize("way", [("--annual", "--dist", "normal"), ("--threshold", 4, *QUICK)], ids=["annual", "peaks"])
def test_several_stations_draw_a_warning(fitted, way):
    def warns(record):
        return any("several stations" in warning for warning in fitted(record, "--column", "x", *way)["warnings"])

    assert [name for name, record in STATIONS.items() if not warns(record)] == []
    assert not warns(ONE.assign(station="Oulu", direction=np.random.default_rng(8).choice(list("NESW"), len(DAYS))))


def test_two_stations_of_annual_values_and_parts_out_of_order(recwarn):
    mcsim.annual_maxima(VALUES, np.roll(DAYS, 3000))
    mcsim.annual_maxima(VALUES, YEAR_OF)
    assert not recwarn
    for years in (np.tile(np.arange(2001, 2021), 2), np.repeat(np.arange(2001, 2021), 2)):
        with pytest.warns(UserWarning, match="several stations"):
            mcsim.annual_maxima(VALUES[:40], years)
