"""The table reader: the same numbers from a file however it was saved, or a message that names the cause."""

import argparse
import codecs
import contextlib
import datetime
import os
import subprocess
import sys
import warnings

import numpy as np
import pytest

from mcsim.cli.table_options import add_table_options, table_options
from mcsim.errors import ModelError
from mcsim.files.table import TABLE_KEYS, delimited, open_table, read_column, read_record
from mcsim.files.text import decode
from support import DATA

needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the public data files are absent")
CLEAN = "year,level\n1923,4.03\n1924,-3.5\n1925,1203.65\n1926,4\n"
LEVELS = [4.03, -3.5, 1203.65, 4]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
BODY = CLEAN.partition("\n")[2]


@pytest.fixture
def save(tmp_path):
    def write(content):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


SAME = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-16 big-endian": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": ("Höhe über Null\n" + CLEAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1203", "1.203"),
    "thousands spaces": GERMAN.replace("1203", "1\xa0203"),
    "thousands commas": CLEAN.replace("1203.65", '"1,203.65"'),
    "spaces": CLEAN.replace(",", "   "),
    "spaces and decimal commas": GERMAN.replace(";", " "),
    "padding": CLEAN.replace(",", " , "),
    "bars": CLEAN.replace(",", "|"),
    "sep line": "sep=;\n" + GERMAN,
    "titles": "Harbour report, 2024\nStation,8518750\n\n" + CLEAN,
    "title over spaces": "Harbour report\n" + CLEAN.replace(",", " "),
    "comments": "# Exported: 2024-01-02\n" + CLEAN.replace("1925", "# moved in 1925, 2 m\n1925"),
    "commented names": "# " + CLEAN.replace(",", " "),
    "units": "year,level\n-,m\n" + BODY,
    "groups": "Details,Values\n" + CLEAN,
    "unit in name": "Year, LEVEL (m) \n" + BODY,
    "unit in spaced name": "Year Level (m)\n" + BODY.replace(",", " "),
    "empty rows": CLEAN.replace("\n", "\n\n") + "  \n,\n,\n",
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "quotes": '"' + CLEAN.replace(",", '","').replace("\n", '"\n"')[:-1],
    "minus sign": CLEAN.replace("-", "\u2212"),
    "fortran": CLEAN.replace("4.03", "0.403D+01"),
    "one column": "level\n4.03\n-3.5\n\n1203.65\n4",
    "one column, decimal commas": "level\n4,03\n-3,5\n1203,65\n4\n",
    "numbered specimens": "id,level\n#1,4.03\n#2,-3.5\n#3,1203.65\n#4,4\n",
    "details over labels": "Rate,100\nGain,2\n\nid,level\na,4.03\nb,-3.5\nc,1203.65\nd,4\n",
    "line break in a remark": 'level,note\n4.03,"a\nb"\n-3.5,5" bar\n1203.65\n4,x\n',
    "each row one quoted cell": "".join(f'"{line}"\n' for line in CLEAN.split()),
    "empty quotes above one column": 'level\n""\n4.03\n-3.5\n1203.65\n4\n',
    "a label among numbered specimens": "id,level\nref,4.03\n1,-3.5\n2,1203.65\n3,4\n",
    "row names from R": '"level"\n"1" 4.03\n"2" -3.5\n"3" 1203.65\n"4" 4\n',
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SAME)
def test_every_way_of_saving_gives_the_same_numbers(save, name):
    assert read_column(save(SAME[name]), "Level").tolist() == LEVELS
    assert read_column(save(SAME[name])).tolist() == LEVELS


@pytest.mark.parametrize("text", [BODY, BODY.replace(",", " "), "Harbour\n" + BODY, "Time,7\n" + BODY])
def test_columns_by_number(save, text):
    assert read_column(save(text), 2).tolist() == read_column(save(text), "2").tolist() == LEVELS


@pytest.mark.parametrize(
    ("name", "page"), [("Höhe", "cp1252"), ("Уровень", "cp1251"), ("水位", "cp932"), ("ř", "cp1250")]
)
def test_names_are_found_in_any_code_page(save, name, page):
    assert read_column(save(CLEAN.replace("level", name).encode(page)), name).tolist() == LEVELS


def test_decode():
    text = 'title = "Brücke, 20 °C"\n'
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"):
        assert decode(text.encode(encoding)) == text
    assert decode("é ü ".encode() + b"\xeb ") == "é ü ë "
    with pytest.raises(ModelError, match="not valid utf-16"):
        decode(codecs.BOM_UTF16_LE + b"a\0b")


REFUSED = [
    (CLEAN.replace("4.03", ""), "row 2, column 'level': a gap.*--gaps skip.*gaps = \"skip\""),
    (CLEAN.replace("-3.5", "NaN"), "row 3.*gap"),
    (CLEAN.replace("-3.5", "inf"), "row 3.*gap"),
    (CLEAN.replace("-3.5", "-9999"), "row 3.*-9999 looks like a code.*--missing -9999"),
    (CLEAN.replace("-3.5", "9.97e36"), "row 3.*looks like a code"),
    (CLEAN.replace("4.03", "about 4"), "row 2.*'about 4' is not a number"),
    (CLEAN.replace("4.03", "10³"), "row 2.*not a number"),
    (CLEAN.replace("4.03", "4_03"), "row 2.*not a number"),
    ("level\nabout 4.03\n1\n2\n3\n", "row 2.*not a number"),
    ("level\n#DIV/0!\n1\n2\n3\n", "row 2.*gap"),
    ('level\n1\n""\n2\n3\n', "row 3.*gap"),
    ("id,level\nA1,\nA2,1\nA3,2\nA4,3\n", "row 2.*gap"),
    ("level\n1.2\n99.00\n99.00\n99.00\n0.9\n", r"row 3 \(and 2 more\).*99 looks like"),
    ("level\n2.5\n60.1\n99.0\n31.4\n", "row 4.*99 looks like"),
    (CLEAN.replace(".", ","), "cells under 2 names"),
    (CLEAN.replace("1203", "1,203"), "row 4 has 3 cell"),
    ("a level b\n1 2 3\n4 6\n7 8 9\n1 2 3\n", "row 3 has 2 cell"),
    (GERMAN.replace("-3,5", "-3.5"), "row 3.*decimal comma"),
    ("n\tlevel\n1\t1,234\n2\t2,345\n", "decimals or thousands"),
    ("n;level\n1;950\n2;2.345\n", "decimals or thousands"),
    ("4,5\n3,25\n4,75\n", "one number or two"),
    ('level,note\n1,"a\n2,b\n3,c"\n4,d\n', "row 2 opens a quotation"),
    ("year,height\n1,2\n", "unknown column 'level'.*year, height"),
    ("level,Level \n1,2\n".replace("level", "LEVEL"), "columns 1 and 2"),
    (BODY, "no row of names"),
    ("year,level\n", "no rows of numbers"),
    ("", "empty"),
    (bytes(range(256)) * 4, "binary"),
    (b"PK\x03\x04 cut short", "xlsx"),
    (b"\xd0\xcf\x11\xe0", "old or password-protected"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED)
def test_doubtful_files_are_refused_with_the_cause(save, content, message):
    with pytest.raises(ModelError, match=f"data.csv: .*{message}"):
        read_column(save(content), "level")


def test_options_settle_each_doubt(save):
    dirty = save("t,x\n1,1.5\n2,-999\n3,\n4,ERR\n5,2.5\n")
    with pytest.warns(UserWarning, match="skipped 1 row") as caught:
        assert read_column(dirty, missing="err", gaps="skip").tolist() == [1.5, 2.5]
    assert len(caught) == 2
    assert read_column(dirty, missing=[-999, "", "ERR"]).tolist() == [1.5, 2.5]
    assert read_column(dirty, missing=["", "ERR"], keep=-999).tolist() == [1.5, -999, 2.5]
    assert read_column(save("4,5\n3,25\n"), decimal="comma").tolist() == [4.5, 3.25]
    assert read_column(save("4,5\n3,25\n"), 2, separator="comma").tolist() == [5, 25]
    assert read_column(save("n;x\n1;950\n2;2.345\n"), "x", decimal=",").tolist() == [950, 2345]
    assert read_column(save("10,20\n1,2\n3,4\n"), "20", header=1, separator=",").tolist() == [2, 4]
    for options, message in [({"sheet": 1}, "does not apply"), ({"gap": "skip"}, "'gaps'"), ({"encoding": "x"}, "enc")]:
        with pytest.raises(ModelError, match=message):
            read_column(dirty, **options)


def test_sorted_decimal_commas_are_not_taken_for_two_columns(save):
    assert read_column(save("fc\n28,4\n29,5\n30,1\n31,2\n32,9\n33,1\n"))[0] == 28.4
    years = "".join(f"{year},{year + 2000}\n" for year in range(1923, 1933))
    for above in ("", "Harbour\n\n", "# Source: harbour\n"):
        assert read_column(save(above + years))[0] == 3923


def test_damaged_files_never_crash_the_reader(save):
    rng = np.random.default_rng(1)
    texts = [text for text in SAME.values() if isinstance(text, str)] + ["date,x\n2024-01-31 23:00,1\n02/13/2024,2"]
    pieces = [*',;\t"#.-+ \n\0:/e9', "NaN", "1e999", "Total", "2024-13-45", "٣", ""]
    read = 0
    for _ in range(600):
        text = list(texts[rng.integers(len(texts))])
        for place in rng.integers(len(text), size=rng.integers(1, 6)):
            text[place] = pieces[rng.integers(len(pieces))]
        with contextlib.suppress(ModelError), warnings.catch_warnings(action="ignore", category=UserWarning):
            assert np.isfinite(read_record(save("".join(text)), [None, 1, 2, "level"][rng.integers(4)]).values).all()
            read += 1
    assert read > 30


def test_real_values_that_look_like_codes_pass(save):
    for values in ([95, 97, 99, 96], [850, 999, 1200], range(-1200, 1200)):
        assert read_column(save("x\n" + "\n".join(map(str, values)))).tolist() == list(values)


def test_a_code_within_the_range_of_a_signal_is_caught(save):
    signal = np.random.default_rng(1).normal(0, 900, 500).round(3)
    signal[40] = -999
    with pytest.raises(ModelError, match=r"row 41.*-999 looks like"):
        read_column(save("\n".join(map(str, signal))))


def test_totals_are_left_out(save):
    with pytest.warns(UserWarning, match="row 6 is labelled 'Total'"):
        assert read_column(save(CLEAN + "Total,1208.18\n")).tolist() == LEVELS


def test_only_regular_files_are_read(tmp_path):
    cases = {tmp_path: "folder", tmp_path / "none.csv": "no such file", "https://example.invalid/a.csv": "URL"}
    if hasattr(os, "mkfifo"):
        os.mkfifo(tmp_path / "pipe")
        cases[tmp_path / "pipe"] = "not a regular file"
    for path, message in cases.items():
        with pytest.raises(ModelError, match=message):
            read_column(path)


def test_npy(tmp_path):
    path = tmp_path / "a.npy"
    np.save(path, np.array(LEVELS))
    assert read_column(path).tolist() == LEVELS
    np.save(path, np.column_stack([np.arange(4) / 10, LEVELS]))
    assert read_record(path).times.tolist() == [0, 0.1, 0.2, 0.3]
    np.save(path, np.array([(1, 2.5), (2, np.nan)], [("n", "i4"), ("level", "f4")]))
    with pytest.raises(ModelError, match="row 2, column 'level'"):
        read_column(path, "Level")
    for array in (np.array([{}], object), np.zeros((2, 2, 2)), np.array([1j])):
        np.save(path, array)
        with pytest.raises(ModelError, match="array"):
            read_column(path)


def test_workbook(tmp_path):
    import openpyxl

    book, path = openpyxl.Workbook(), tmp_path / "a.xlsx"
    book.active.append(["Notes"])
    sheet = book.create_sheet("Data")
    for row in (["Harbour"], [], [None, "Date", "Level"]):
        sheet.append(row)
    for day, level in enumerate([4.03, "-3,5", 1203.65, 4], 1):
        sheet.append([None, datetime.datetime(2024, 1, day), level])
    book.save(path)
    record = read_record(path)
    assert (record.values.tolist(), record.times[-1], record.rows[0]) == (LEVELS, 3 * 86400, 4)
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(ModelError, match="--sheet Data"):
        read_column(path)
    assert read_column(path, sheet="data").tolist() == read_column(path, sheet=3).tolist() == LEVELS


@pytest.mark.parametrize(
    "text",
    [
        "when,x\n2024-01-31 23:00,1\n2024-02-01T01:30:00,2\n",
        "when,x\n2024-01-31T18:00-05:00,1\n2024-02-01T01:30Z,2\n",
        "when,x\n31/01/2024 23:00,1\n01/02/2024 1:30,2\n",
        "when,x\n1/31/2024 11:00 PM,1\n2/1/2024 1:30 AM,2\n",
        "when;x\n31.01.24 23:00;1\n01.02.24 01:30;2\n",
        "when,x\n31 Jan 2024 23:00,1\n1 Feb 2024 01:30,2\n",
        "date,time,x\n2024/01/31,23:00,1\n2024/02/01,01:30,2\n",
        "date,x\n45322.958333333,1\n45323.0625,2\n",
        "Date Time x\n2024-01-31 23:00 1\n2024-02-01 01:30 2\n",
        "#YY MM DD hh mm x\n#yr mo dy hr mn m\n2024 01 31 23 00 1\n2024 02 01 01 30 2\n",
    ],
)
def test_dates_in_each_spelling(save, text):
    record = read_record(save(text), "x")
    assert record.dates[0] == np.datetime64("2024-01-31T23:00")
    assert record.times.tolist() == [0, 9000]


def test_doubtful_times(save):
    monthly = save("date,x\n01/01/2024,1\n01/02/2024,2\n")
    with pytest.raises(ModelError, match="--dates dmy"):
        read_record(monthly)
    assert read_record(monthly, dates="mdy").times[1] == 86400
    backwards = save("Time (s),x\n0.1,1\n0.3,2\n\n0.2,3\n")
    with pytest.raises(ModelError, match=r"row 5.*time runs backwards, from 0.3 to 0.2"):
        read_record(backwards)
    assert read_record(backwards, time="none").times is None
    assert read_record(save("T,x\n20.5,1\n18,2\n19,3\n"), "x").times is None


def test_aligned_columns(save):
    with open_table(save("s,n,note\n200,1e5,\n150,,x\n100,2e6,run-out\n"), missing="") as table:
        (stress, notes, cycles), rows = table.read(("s", "number"), (3, "text"), ("n", "number"))
    assert (stress.tolist(), notes.tolist(), cycles.tolist()) == ([200, 100], ["", "run-out"], [1e5, 2e6])
    assert rows.tolist() == [2, 4]


@pytest.mark.filterwarnings("ignore:.*skipped")
@pytest.mark.parametrize("seed", range(12))
def test_bulk_parsing_agrees_with_the_numbers_written(save, monkeypatch, seed):
    monkeypatch.setattr(delimited, "BLOCK_CHARS", 1500)
    rng = np.random.default_rng(seed)
    separator, decimal = [(",", "."), (";", ","), ("\t", ","), (" ", ".")][seed % 4]
    values = np.concatenate([np.zeros(150), rng.normal(size=600)])
    start = np.datetime64("2024-01-01T00:00:00.000")
    lines, rows = [separator.join(["when", "x", "note"])], []
    for step, value in enumerate(values.tolist()):
        if rng.random() < 0.005:
            lines.append(rng.choice(["", "# note 1", separator.join([str(start + step), "NaN", "a"])]))
        note = '"a\nb"' if rng.random() < 0.005 and separator != " " else "ok"
        rows.append(len(lines) + 1)
        lines += separator.join([str(start + step), repr(value or 0).replace(".", decimal), note]).split("\n")
    record = read_record(save("\n".join(lines)), "x", gaps="skip")
    assert record.values.tolist() == values.tolist()
    assert record.rows.tolist() == rows
    assert record.times == pytest.approx(np.arange(750) / 1000)


def test_command_line_options_are_the_model_file_keys(save):
    parser = argparse.ArgumentParser()
    add_table_options(parser)
    assert set(vars(parser.parse_args([]))) == set(TABLE_KEYS)
    options = table_options(parser.parse_args(["--column", "2", "--missing", "-3.5"]))
    assert read_column(save(CLEAN), **options).tolist() == [4.03, 1203.65, 4]


def test_a_clean_file_loads_no_heavy_library(save):
    code = (
        f"import sys; from mcsim.files.table import read_column; read_column({str(save(CLEAN))!r});"
        "print(sorted({'pandas', 'python_calamine', 'pyarrow', 'charset_normalizer'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "[]"


@needs_data
def test_public_files():
    bridge = read_record(DATA / "bridge_strain_100Hz.csv", "DMS_CN (um/m)")
    assert (len(bridge.values), bridge.values[0], bridge.times[-1]) == (20000, 34.86594787597657, 199.99)
    turbine = read_record(DATA / "openfast_AOC_WSt.out", "rootmflp3")
    assert (len(turbine.values), turbine.values[0], turbine.times[0], turbine.name) == (601, 1.108, 5, "RootMFlp3")
    assert len(read_column(DATA / "portpirie.csv")) == 65
    buoy, waves = DATA / "ndbc_46097_2019-08.txt", DATA / "wave_elevation_dirty.csv"
    with pytest.raises(ModelError, match=r"row 3 .*'WVHT': 99 looks like"):
        read_column(buoy, "WVHT")
    assert read_record(buoy, "WVHT", missing=99).values.max() == 3.31
    assert read_column(buoy, "WDIR").max() <= 360
    for column, message in [("probe1", "row 55 .*-999"), ("probe3", "gap"), ("probe2", "row 116.*backwards")]:
        with pytest.raises(ModelError, match=message):
            read_record(waves, column)


def test_stray_decimal_point_is_not_read_as_thousands(tmp_path):
    path = tmp_path / "levels.csv"
    path.write_text("year;level\n1923;4,03\n1924;3.830\n1925;3,65\n")
    with pytest.raises(ModelError, match=r"row 3.*'3\.830' reads as 3830"):
        read_column(path, "level")
    assert read_column(path, "level", keep=3830)[1] == 3830
    path.write_text("year;load\n1923;940,5\n1924;1.020\n1925;870,25\n")
    assert read_column(path, "load").tolist() == [940.5, 1020, 870.25]
