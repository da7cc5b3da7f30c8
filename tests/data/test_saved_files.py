"""Files as people save them, through `mcsim fit`: the right figure, or advice that leads to it."""

import json

import numpy as np
import pytest
from scipy import stats

from mcsim.cli.main import main

FC = [38.2, 41.5, 36.9, 44.1, 39.7, 42.3, 37.5, 40.8, 43.0, 35.6]


@pytest.fixture
def fit(tmp_path, capsys):
    def run(text, options):
        """The result, or None, and the messages."""
        (tmp_path / "data.csv").write_text(text, encoding="utf-8")
        failed = main(["fit", str(tmp_path / "data.csv"), "--json", *options.split()])
        printed = capsys.readouterr()
        return None if failed else json.loads(printed.out), printed.err

    return run


@pytest.mark.parametrize(("names", "row", "column"), [("0", "{1}", 1), (",0", "{0},{1}", 2), ("0,1", "{1},{1}", 2)])
def test_the_numbers_by_which_pandas_names_columns(fit, names, row, column):
    text, options = (
        "\n".join([names, *(row.format(*each) for each in enumerate(FC))]),
        f"--dist normal --column {column}",
    )
    assert "--rows 2:" in fit(text, options)[1]
    assert fit(text, f"{options} --rows 2:")[0]["parameters"]["mean"] == pytest.approx(39.96)
    assert fit(text, f"{options} --header 0")[0]["n"] == 11


def test_summaries_in_words_below_a_spaced_table(fit):
    text = "id fc\n" + "".join(f"{at} {value}\n" for at, value in enumerate(FC, 1)) + "Mean value 39.96\nStd dev 2.84"
    assert fit(text, "--dist normal")[0]["n"] == 10


def test_the_last_midnight_closes_its_year(fit):
    days = np.arange("2001", "2007", dtype="M8[D]")
    speeds = np.random.default_rng(1).gumbel(8, 2, (len(days), 2)).round(1)
    speeds[days.astype("M8[M]").astype(int) % 12 == 11, 1] = 1
    rows = "".join(f"{day},12,{noon}\n{day},24,{night}\n" for day, (noon, night) in zip(days, speeds, strict=True))
    result, messages = fit("date,hour,v\n" + rows, "--annual --dist gumbel")
    maxima = [speeds[days.astype("M8[Y]") == year].max() for year in np.arange("2001", "2007", dtype="M8[Y]")]
    assert list(result["parameters"].values()) == pytest.approx(stats.gumbel_r.fit(maxima), rel=1e-4)
    assert (result["data_read"][0]["count"], "partly" in messages) == (speeds.size, False)


def test_a_named_time_column_that_holds_no_dates(fit):
    text = "Date,v\n" + "".join(f"{2001001 + at},{value}\n" for at, value in enumerate(FC))
    assert "'Date' holds neither" in fit(text, "--annual --time Date")[1]


def test_lives_marked_as_runouts_are_not_offered_for_skipping(fit):
    text = "Stress,Cycles\n200,1e5\n200,2e5\n100,1e6\n100,>2e6\n100,>2e6\n"
    messages = fit(text, "--dist sn")[1]
    assert ("--runout-at" in messages, "--missing" in messages) == (True, False)
    assert fit(text.replace(">", ""), "--dist sn --runout-at 2e6")[0]["runouts"] == 2
    marked = "Stress,Cycles,Result\n200,1e5,F\n200,2e5,F\n100,1e6,F\n100,2e6,RO\n100,2e6,RO\n"
    assert fit(marked, "--dist sn")[0]["runouts"] == 2


@pytest.mark.parametrize(
    ("names", "row", "remedy"), [(",Var1,n", "{0},{2},{4}", "--column Var1"), ("from,to,n", "{1},{3},{4}", "no column")]
)
def test_the_advice_for_a_histogram_names_its_classes(fit, names, row, remedy):
    middles, counts = np.arange(1, 20, 2), [31, 82, 113, 101, 72, 40, 17, 6, 2, 1]
    rows = zip(range(1, 11), middles - 1, middles, middles + 1, counts, strict=True)
    text = "\n".join([names, *(row.format(*each) for each in rows)])
    assert remedy in fit(text, "--dist normal --column n")[1]
    mean = fit(text, "--dist normal --weights n")[0]["parameters"]["mean"]
    assert mean == pytest.approx(np.average(middles, weights=counts))
