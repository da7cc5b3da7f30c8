"""Which rows of a file are data: summaries, settings, notes and other tables, and the options that settle doubts."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import mcsim
from mcsim.errors import ModelError
from mcsim.files.table import open_table, read_column, read_record
from mcsim.heartbeat import listening

pytestmark = pytest.mark.filterwarnings("ignore:.*left out")
TABLES = Path(__file__).parent / "tables"
FC = [38.2, 41.5, 36.9, 44.1, 39.7, 42.3, 37.5, 40.8, 43.0, 35.6]
LOAD = [0, 20, -10, 30, -20, 10, -30, 20, 0, 10]
WORDS = ["oak", "ash", "elm", "fir", "yew", "pine", "birch", "larch", "beech", "lime"]


def lines(labels, values):
    return "".join(f"{label},{value}\n" for label, value in zip(labels, values, strict=True))


NUMBERED = "id,fc\n" + lines(range(1, 11), FC)
CODED = "id,fc\n" + lines([f"S{count}" for count in range(1, 11)], FC)
NAMED = "id,fc\n" + lines(WORDS, FC)
UNLABELLED = "id,fc\n" + lines([""] * 10, FC)
ALONE = "fc\n" + "".join(f"{value}\n" for value in FC)
TIMED = lines(np.arange(10) / 100, LOAD)


@pytest.fixture
def save(tmp_path):
    def write(text):
        (tmp_path / "data.csv").write_text(text, encoding="utf-8")
        return tmp_path / "data.csv"

    return write


def advice(path, column=None, **options):
    """The options that the refusal of a file offers."""
    with pytest.raises(ModelError) as caught:
        read_record(path, column, **options)
    return [{key: shlex.split(value)[0]} for key, value in re.findall(r"--(\w+) (.*?) \(in a", str(caught.value))]


def test_summary_rows_are_left_out_and_reported():
    with pytest.warns(UserWarning, match="row 13 is labelled 'Mean'"):
        record = read_record(TABLES / "summary_rows.csv")
    assert (record.values.mean(), record.values.std()) == pytest.approx((39.96, 2.693), abs=5e-4)
    reading = json.loads(json.dumps(record.reading.to_dict()))
    assert (reading["columns"], reading["first_row"], reading["last_row"]) == (["fc (MPa)"], 2, 11)
    assert [(each["first_row"], each["last_row"]) for each in reading["left_out"]] == [(13, 14)]
    assert re.fullmatch(r"Read 10 values of 'fc \(MPa\)' .* 2 rows from 13 to 14 \(summ.*\)\.", str(record.reading))


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize("table", [NUMBERED, CODED, NAMED, UNLABELLED], ids=lambda text: text[6:8])
@pytest.mark.parametrize(
    "below",
    [
        "\nMean,39.96\nSD,2.84\n",
        "Średnia,39.96\nOdchylenie,2.84\n",
        "平均,40.0\n標準偏差,2.8\nCV,7.1%\n",
        "n,10\nlow,35.6\nhigh,44.1\nx̄,39.96\ns,2.84\n",
        "Gesamt,399.6\n",
        "Moyenne,39.96\n\nSource: the laboratory\n",
        "\n,39.96\n,2.84\n",
        "\nStatistic,Value\nMittel,39.96\n5% fractile,35.3\n",
        "Tested by the laboratory\n",
    ],
)
def test_summaries_in_any_language(save, table, below, separator):
    text = (table + below).replace(",", separator).replace(".", "," if separator == ";" else ".")
    assert read_column(save(text), "fc").tolist() == FC


@pytest.mark.parametrize(
    "text",
    [
        ALONE + "\n39.96\n2.84\n",
        ALONE + "\nMean\n39.96\n",
        ALONE.replace("\n", ",\n") + "39.96,Mittel\n2.84,Streuung\n",
        NUMBERED + "\nfck,35.3\n",
        NUMBERED + "\nMittel,39.96\n2s,5.68\n",
        NUMBERED.replace("\n1,", "\nMittel,39.96\n1,"),
        NUMBERED + "Characteristic,35.3\nDesign,23.5\n",
        NUMBERED.replace("6,42.3", "Mittel,40.08\n6,42.3") + "Mittel,39.84\n",
        CODED.replace("S6", "Mittel,40.08\nS6"),
        NUMBERED.replace("\n6,", "\n\nid,fc\n6,"),
        NAMED.replace("pine", "id,fc\npine"),
        NUMBERED.replace("\n6,", "\n\nSecond batch\n6,"),
        NUMBERED.replace("\n4,", "\n4a,").replace("\n1,", "\n1b,").replace("\n10,", "\n10*,"),
        NUMBERED.replace("\n8,", "\n\n8,"),
        CODED.replace("S4", "control"),
        "batch,fc\n" + lines(["A", "", "", "", "", "", "", "B", "", ""], FC),
        (NUMBERED + "\nMean,39.96\nStd dev,2.84\n").replace(",", " "),
        "Parameter,Value\nAge,28\nSize,150\nRate,0.6\n\n" + NUMBERED,
        NUMBERED + "\nid,ft\n1,3.1\n2,3.3\n3,2.9\n",
        "id,ft\n1,3.1\n2,3.3\n3,2.9\n" + NUMBERED,
        NAMED + "Promedio,40.0\n",
        NAMED + "Anzahl,10\nKleinstwert,35.6\nGrößtwert,44.1\nMW,40.0\n",
        NAMED.replace("oak", "Ortalama,39.96\nSapma,2.84\noak"),
        NAMED.replace("pine", "Mean,40.08\nSD,2.83\npine") + "Mean,39.84\nSD,3.18\n",
        "batch,id,fc\n" + lines(["A,1", "A,2", "A,3", "A,4", "A,5", "A,MW", *["B,1"] * 5], [*FC[:5], 40.08, *FC[5:]]),
        "batch,fc\n" + lines("AAAAA", FC[:5]) + ",40.08\n" + lines("BBBBB", FC[5:]) + ",39.84\n",
        "batch,fc\n" + lines("AAAAA", FC[:5]) + "\n" + lines("BBBBB", FC[5:]),
        "kind,fc\n" + lines(["Max", "Min"] * 5, FC),
        ALONE + "39.96\n2.84\n",
        "fc,E,\n" + lines(FC, ["30,"] * 10) + "39.96,30,mean\n2.84,0,st.dev\n",
        NUMBERED.replace("\n4,", "\nRO4,"),
    ],
)
def test_specimens_are_kept_and_nothing_else(save, text):
    assert read_column(save(text), "fc").tolist() == FC


def test_more_summaries_than_specimens(save):
    text = "id,fc\n1,38.2\n2,41.5\n3,36.9\nMean,38.87\nSD,2.37\nMin,36.9\nMax,41.5\nCoV,0.06\n"
    assert read_column(save(text)).tolist() == FC[:3]


@pytest.mark.filterwarnings("error")
def test_ordinary_specimens_are_not_taken_for_summaries(save):
    rng = np.random.default_rng(1)
    for _ in range(60):
        values = rng.normal(40, 3, 10).round(rng.integers(3))
        assert read_column(save("id,fc\n" + lines(WORDS, values))).tolist() == values.tolist()


@pytest.mark.parametrize("text", [NUMBERED + "extra,41.9\n", NAMED + "\nteak,41.9\n", CODED + "spare,41.9\n"])
def test_a_doubtful_row_is_a_question_and_both_answers_work(save, text):
    answers = [read_column(save(text), **given).tolist() for given in advice(save(text))]
    assert answers == [[*FC, 41.9], FC]


def test_specimens_named_in_words_below_coded_ones_are_a_question(save):
    path = save(CODED + "abutment,41.9\ndeck,37.2\n")
    assert [read_column(path, **given).tolist() for given in advice(path)] == [[*FC, 41.9, 37.2], FC]


@pytest.mark.filterwarnings("error")
def test_round_loads_are_not_taken_for_statistics(save):
    for values in ([1e5, -1e5, 1e5, -1e5, 0, 1e5], [1e5, 3e5, 1e5, 3e5, 2e5, 1e5], [2, 1, 2, 3, 4, 2, 1]):
        assert read_column(save("x\n" + "\n".join(map(str, values)))).tolist() == values


def test_a_doubtful_row_among_the_data(save):
    text = NUMBERED.replace("\n4,", "\nspare,")
    assert read_column(save(text), **advice(save(text))[0]).tolist() == FC
    assert read_column(save(text.replace("spare", "#spare"))).tolist() == FC[:3] + FC[4:]


@pytest.mark.parametrize("table", [NUMBERED, CODED, NAMED, ALONE])
@pytest.mark.parametrize("cell", ["broken", ">50", "2e6*"])
def test_a_damaged_value_stops_the_run(save, table, cell):
    for place in (4,) if cell == "broken" else (0, 4, 9):
        path = save(table.replace(str(FC[place]), cell))
        assert read_column(path, "fc", **advice(path, "fc")[0]).tolist() == FC[:place] + FC[place + 1 :]


@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("settings_rows.csv", "SG1"),
        ("key_value_rows.csv", None),
        ("labview.lvm", "SG1"),
        ("two_blocks.csv", "gust"),
        ("two_blocks.csv", None),
        ("notes_below_names.asc", "SG1"),
        ("notes_below_names.asc", None),
    ],
)
def test_records_of_loggers(name, column):
    record = read_record(TABLES / name, column)
    assert record.values.tolist() == LOAD
    assert record.name in ("SG1", "gust", "column 2")


@pytest.mark.parametrize(
    "text",
    [
        "Channel,x\nRange,2000\nUnit,MPa\n" + TIMED,
        "Channel,x\nGain,2\n" + TIMED,
        "Channel,x\nGain 1,2\nOffset,0\n" + lines(range(1, 11), LOAD),
        "Channel,x\nRange,2000\n\nTime,x\n" + TIMED,
        "time,x\ns,MPa\n" + TIMED.replace("0.05", "time,x\ns,MPa\n0.05"),
        "time,x\n" + TIMED.replace("0.05", "Gain,500\n0.05") + "Samples,10\n",
        ("time,x\n" + TIMED.replace("0.05", "logger restarted\n0.05")).replace(",", " "),
        "".join(f"Key {letter},100\n" for letter in 2 * "abcdefghijklmnopqrst") + "time,x\n" + TIMED,
        "x,Time\n2000,Range\n" + lines(LOAD, np.arange(10) / 100),
        "lat,lon\n52.5,13.4\ntime,x\n" + TIMED,
        ("Gauge factor,2.1\nSample rate,100\ntime,x\n" + TIMED).replace(",", " "),
        "time,x\n" + TIMED + "\nlat,lon,height\n52.5,13.4,38\n",
    ],
)
def test_settings_and_notes_around_a_record(save, text):
    assert read_record(save(text), "x").values.tolist() == read_record(save(text)).values.tolist() == LOAD


def test_labview_segments(save):
    text = (TABLES / "labview.lvm").read_text()
    assert read_column(save(text + text[text.index("\t\nChannels") :]), "SG1").tolist() == 2 * LOAD


def test_row_names_from_r(save):
    text = (TABLES / "r_row_names.tsv").read_text()
    for variant in (text, text.replace("\t", ","), text.replace("\t", " "), text.replace("\t", " ").replace('"', "")):
        assert read_column(save(variant), "load").mean() == pytest.approx(14.70)
    bare = save(text.replace('"', ""))
    assert advice(bare, "load") == [{"header": "0"}]
    assert read_column(bare, 3, header=0).mean() == pytest.approx(14.70)


def test_row_names_that_do_not_count_from_one(save):
    picked = save("fc\tE\n" + lines([3, 7, 8, 15, 21, 2, 40, 41, 47, 52], [f"{fc},30" for fc in FC]).replace(",", "\t"))
    assert read_column(picked, 2, header=int(advice(picked, "fc")[0]["header"])).tolist() == FC
    printed = save("fc E\n" + lines(range(10), [f"{fc},30" for fc in FC]).replace(",", " "))
    assert read_column(printed, "fc").tolist() == FC


def test_a_count_in_any_column_is_no_measurement(save):
    assert read_column(save("site,record,fc\n" + lines([f"A,{count}" for count in range(10)], FC))).tolist() == FC


def test_rival_tables_are_a_question(save):
    path = save(NUMBERED + "\nno,fc\n" + lines(range(1, 11), LOAD))
    for column in ("fc", None, 2):
        assert [read_column(path, column, **given).tolist() for given in advice(path, column)] == [FC, LOAD]


def test_long_tables(save):
    values = np.random.default_rng(1).normal(size=30_000).round(3).tolist()
    long = "time,x\n" + lines(np.arange(30_000) / 8, values)
    path = save(long.replace("\n2000.0,", "\nGain,500\n2000.0,") + "\ntime,y\n" + TIMED)
    beats = []
    with listening(beats.append):
        assert read_column(path, "x").tolist() == values
    assert len(beats) > 3
    assert read_column(path, "y").tolist() == LOAD
    assert read_column(save(long), "x", rows="20002:20004").tolist() == values[20_000:20_003]


def test_rows(save):
    for rows, expected in [("3:5", FC[1:4]), ([3, 5], FC[1:4]), ("10:", FC[8:]), (":4", FC[:3]), ("1:99", FC)]:
        assert read_column(save(NUMBERED), "fc", rows=rows).tolist() == expected
    assert read_column(TABLES / "summary_rows.csv", rows="2:14").tolist() == FC
    assert read_column(save(NUMBERED + "\nspare,41.9\n"), rows="2:13").tolist() == [*FC, 41.9]
    for rows in ("5", "5:3", [0, 3], 7, "a:b", [1, 2, 3], "50:"):
        with pytest.raises(ModelError, match="rows"):
            read_column(save(NUMBERED), rows=rows)


def test_other_columns_stay_aligned(save):
    with open_table(save("year,x,hours,site\n2003,1,30,c\n2002,-999,20,b\n2001,3,10,a\n"), missing=-999) as table:
        record = table.record(others=[("hours", "number"), ("site", "text")])
    assert [each.tolist() for each in (record.values, *record.others)] == [[3, 1], [10, 30], ["a", "c"]]
    assert (record.reading.reversed, record.reading.left_out[0].first_row) == (True, 3)


@pytest.mark.parametrize("code", [-7999, 7999, -6999, 6999, -1000000, -99999, -1e9, -888, -777])
def test_codes_of_loggers(save, code):
    path = save((TABLES / "logger_code.dat").read_text().replace("-7999", str(code)))
    skip, keep = advice(path, "Strain")
    assert read_record(path, "Strain", **skip).values.tolist() == LOAD[:4] + LOAD[5:]
    assert read_record(path, "Strain", keep=float(keep["keep"])).values[4] == code


def test_round_loads_are_not_codes(save):
    for values in ([0, -1e6, 0, -1e6, 0], [-2e5, -1e6, -6e5, 0], [2e5, 1e6, 1e7]):
        assert read_column(save("x\n" + "\n".join(map(str, values)))).tolist() == values


@pytest.mark.parametrize("name", ["jahr_monat_tag.csv", "year_and_day.csv"])
def test_peaks_of_dates_in_parts(name):
    record = read_record(TABLES / name, "Wind")
    assert (record.dates == np.arange("2011", "2021", dtype="M8[D]")).all()
    fitted = mcsim.fit_peaks(record.values, 21, record.dates, decluster="2d", dist="exponential", return_periods=[100])
    assert "34.68" in str(fitted)


@pytest.mark.parametrize("name", ["compact_dates.txt", "hour_suffix.txt"])
def test_annual_maxima_of_compact_dates(name):
    from scipy import stats

    record = read_record(TABLES / name, "FX" if "compact" in name else None)
    years = record.dates.astype("M8[Y]")
    maxima = [record.values[years == year].max() for year in np.unique(years)]
    assert stats.gumbel_r.fit(maxima) == pytest.approx((17.0269, 3.3221), abs=1e-4)


def test_newest_first():
    record = read_record(TABLES / "newest_first.txt")
    assert record.values.tolist() == np.loadtxt(TABLES / "newest_first.txt")[::-1, -1].tolist()
    assert record.dates[-1] == np.datetime64("2020-12-31")
    assert record.times[:2].tolist() == [0, 86400]
    assert "in reverse" in str(record.reading)


def test_tmin_is_no_time():
    record = read_record(TABLES / "annual_minima.csv")
    assert (record.name, record.time_name, record.times[0]) == ("tmin", "year", 1991)


@pytest.mark.parametrize(
    ("names", "first", "second"),
    [
        ("Jahr;Monat;Tag;Stunde", "2023;12;31;23", "2023;12;31;24"),
        ("Jour;Mois;Année;Heure", "31;décembre;2023;23:00", "1;janv.;2024;00:00"),
        ("año;mes;día;hora;minuto", "2023;12;31;23;0", "2024;1;1;0;0"),
        ("rok;miesiąc;dzień;godzina", "2023;grudzień;31;23", "2024;styczeń;1;0"),
        ("År;Månad;Dag;Timme", "2023;12;31;23", "2024;1;1;0"),
        ("year;doy;hhmm", "2023;365;2300", "2023;365;2400"),
        ("YYYYMMDD;HH", "20231231;23", "20231231;24"),
        ("Date;Hour", "31.12.2023;23", "01.01.2024;0"),
        ("Datum;Zeit", "31.12.2023;23:00", "31.12.2023;24:00"),
        ("MESS_DATUM", "2023123123", "2024010100"),
        ("stamp", "202312312300", "202312312400"),
        ("when", "20231231230000", "20240101000000"),
        ("when", "20231231T2300", "20240101T0000"),
        ("when", "2023123123:00", "2024010100:00"),
        ("when", "2023-12-31-23", "2024-01-01-00"),
        ("when", "2023-12-31 23:00", "2023-12-31 24:00"),
        ("when", "31. Dezember 2023 23:00", "1. Jänner 2024 00:00"),
        ("when", "31 de diciembre de 2023 23:00", "1 de enero de 2024 0:00"),
        ("when", "31-dic-23 23:00", "01-gen-24 00:00"),
        ("when", "Dec 31, 2023 11:00 PM", "Jan 1, 2024 12:00 AM"),
        ("when", "31/12/2023 18:00-05:00", "01/01/2024 01:00+01:00"),
        ("timestamp", "1704063600", "1704067200"),
        ("unix_ts", "1704063600", "1704067200"),
        ("JJJJ;MM;TT;HH", "2023;12;31;23", "2024;1;1;0"),
        ("Rok;Měsíc;Den;Hodina", "2023;12;31;23", "2024;1;1;0"),
        ("Time (ms)", "1704063600000", "1704067200000"),
    ],
)
def test_times_in_each_spelling(save, names, first, second):
    path = save(f"{names};x\n{first};1.5\n{second};2.5\n")
    for record in (read_record(path), read_record(path, "x", time=1) if ";" not in names else read_record(path, "x")):
        assert record.dates.astype("M8[m]").astype(str).tolist() == ["2023-12-31T23:00", "2024-01-01T00:00"]


@pytest.mark.parametrize(
    "names",
    [
        "January February March April May June July August September October November December",
        "Januar Februar März April Mai Juni Juli August September Oktober November Dezember",
        "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
        "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
        "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
        "janeiro fevereiro março abril maio junho julho agosto setembro outubro novembro dezembro",
        "jan feb mrt apr mei jun jul aug sep okt nov dec",
        "januar februar mars april maj juni juli augusti september oktober november desember",
        "tammi helmi maalis huhti touko kesä heinä elo syys loka marras joulu",
        "stycznia lutego marca kwietnia maja czerwca lipca sierpnia września października listopada grudnia",
    ],
    ids=lambda names: names.split()[2],
)
def test_names_of_months(save, names):
    for header, form in (("when", "1 {} 2020"), ("when", "{} 2020"), ("year,month", "2020,{}")):
        record = read_record(save(f"{header},x\n" + lines(map(form.format, names.split()), FC + FC[:2])))
        assert (record.dates == np.arange("2020", "2021", dtype="M8[M]")).all()


def test_impossible_dates_are_refused(save):
    for text in ("year,month,day,x\n2023,2,28,1\n2023,2,29,2\n", "year,doy,x\n2023,365,1\n2023,366,2\n"):
        with pytest.raises(ModelError, match=r"row 3.*not make a date"):
            read_record(save(text), "x")


def test_years_with_decimals_are_times(save):
    years = [2001 + count / 4 for count in range(10)]
    assert read_record(save("year,x\n" + lines(years, LOAD))).times.tolist() == years


def test_uneven_times_pass(save):
    times = [0, 0.9, 2.2, 3, 4.4, 50, 51.2, 52, 53.5, 54]
    assert read_record(save("t,x\n" + lines(times, LOAD))).times.tolist() == times
