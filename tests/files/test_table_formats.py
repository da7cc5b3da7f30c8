"""Packed files, workbooks, arrays and ground motions, and the limits on their size."""

import bz2
import datetime
import gzip
import lzma
import re
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import rainflow
import xlwt

from mcsim.errors import ModelError
from mcsim.files.table import read_column, read_record

TEXT = b"year,level\n1923,4.03\n1924,-3.5\n1925,12.65\n"
LEVELS = [4.03, -3.5, 12.65]
FRAME = pd.DataFrame({"when": pd.date_range("2024-01-31", periods=3, freq="12h"), "site": list("abc"), "level": LEVELS})
PEER = (Path(__file__).parent / "tables" / "five_per_line.AT2").read_text()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data"


def write_zip(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, data in members.items():
            archive.writestr(name, data)


def rewrite(path, change, more=()):
    with zipfile.ZipFile(path) as archive:
        members = {name: change(archive.read(name)) for name in archive.namelist()}
    write_zip(path, members | dict(more))


def write_xlsx(path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)
    return book


@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
def test_packed_files(path, packer):
    path.write_bytes(packer.compress(TEXT))
    assert read_column(path).tolist() == LEVELS
    path.write_bytes(packer.compress(TEXT)[:-12])
    with pytest.raises(ModelError, match="cannot be read as a packed file"):
        read_column(path)


def test_zip(path):
    write_zip(path, {"a/": "", "a/levels.csv": TEXT, "__MACOSX/._levels.csv": "x"})
    assert read_column(path).tolist() == LEVELS
    write_zip(path, {"levels.csv": TEXT, "readme.txt": "Levels"})
    with pytest.raises(ModelError, match=r"'levels.csv', 'readme.txt'.*--sheet levels.csv"):
        read_column(path)
    record = read_record(path, sheet="levels.csv")
    assert (record.values.tolist(), record.reading.sheet) == (LEVELS, "levels.csv")


def test_npz(path):
    path = path.with_suffix(".npz")
    np.savez_compressed(path, time=[0, 0.5, 1], level=LEVELS)
    assert (read_column(path).tolist(), read_record(path).times[1]) == (LEVELS, 0.5)
    np.savez(path, level=LEVELS, rate=100)
    with pytest.raises(ModelError, match="--sheet level"):
        read_column(path)
    assert read_column(path, sheet="level", rows="2:").tolist() == LEVELS[1:]


@pytest.mark.parametrize("suffix", [".xlsx", ".ods", ".xls", ".parquet"])
def test_dates_and_numbers_in_each_format(path, suffix):
    path = path.with_suffix(suffix)
    if suffix == ".xls":
        book, style = xlwt.Workbook(), xlwt.easyxf(num_format_str="YYYY-MM-DD hh:mm")
        sheet = book.add_sheet("Data")
        for row, cells in enumerate([FRAME.columns, *FRAME.to_numpy()], 2):
            for column, cell in enumerate(cells, 1):
                sheet.write(row, column, cell, style if column == 1 else xlwt.Style.default_style)
        book.save(path)
    elif suffix == ".parquet":
        pytest.importorskip("pyarrow")
        FRAME.to_parquet(path)
    else:
        FRAME.to_excel(path, index=False, startrow=2, startcol=1, engine="odf" if suffix == ".ods" else None)
    record = read_record(path)
    assert (record.values.tolist(), record.times.tolist()) == (LEVELS, [0, 43200, 86400])
    if suffix != ".parquet":
        assert (record.rows[0], read_column(path, 4).tolist()) == (4, LEVELS)


def test_parquet_names_its_package(path, monkeypatch):
    path.write_bytes(b"PAR1\x15\x04")
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(ModelError, match="pip install pyarrow"):
        read_column(path)


def test_error_cells_and_formulas_without_values_are_gaps(path):
    for rows in ([["x"], [1], ["#DIV/0!"], [3]], [["x"], [1], ["=A2"], [3]], [["n", "x"], [1, 1], [2, "=B2"], [3, 3]]):
        write_xlsx(path, rows)
        with pytest.raises(ModelError, match=r"row 3.*a gap"):
            read_column(path, "x")


def test_an_error_cell_in_the_one_column_of_an_xls(path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Data")
    for row, cell in {0: "x", 1: 1, 3: 3}.items():
        sheet.write(row, 0, cell)
    sheet.row(2).set_cell_error(0, "#DIV/0!")
    book.save(path)
    with pytest.raises(ModelError, match=r"row 3.*a gap"):
        read_column(path)


def test_an_error_cell_of_an_ods(path):
    pd.DataFrame({"x": [1, "#DIV/0!", 3]}).to_excel(path, index=False, engine="odf")
    rewrite(path, lambda data: data.replace(b'string-value="#DIV/0!"', b'string-value=""'))  # As LibreOffice saves it.
    with pytest.raises(ModelError, match=r"row 3.*a gap"):
        read_column(path)


def test_hidden_sheets_and_times_of_day(path):
    rows = [[datetime.date(2024, 1, 31), datetime.time(hour), level] for hour, level in enumerate(LEVELS)]
    book = write_xlsx(path, [["Date", "Time", "Level"], *rows])
    book.copy_worksheet(book.active).sheet_state = "hidden"
    book.save(path)
    assert read_record(path).times.tolist() == [0, 3600, 7200]
    assert read_record(path, sheet=2).reading.sheet == "Sheet Copy"


def test_ground_motions(path):
    old = PEER.replace("NPTS=  40, DT= .00500 SEC", "   40    0.00500   NPTS, DT")
    for text in (PEER, old, PEER.replace(" -", "-").replace("\n", "\r\n"), PEER + " 0.0 0.0\n"):
        path.write_bytes(text.encode())
        record = read_record(path)
        ranges, counts = np.transpose(rainflow.count_cycles(record.values))
        assert (len(record.values), counts.sum(), record.name) == (40, 8.5, "acceleration")
        assert counts @ ranges**3 == pytest.approx(0.011876, abs=5e-7)
        assert record.times == pytest.approx(0.005 * np.arange(40))
    for text, message in [(PEER.replace("=  40", "=  45"), "NPTS = 45"), (PEER.replace("9.32", "x.32"), "row 5")]:
        path.write_text(text)
        with pytest.raises(ModelError, match=message):
            read_record(path)


@pytest.mark.parametrize(
    ("start", "name"),
    [(b"\x89HDF\r\n", "HDF5"), (b"MATLAB 5.0", "MATLAB"), (b"CDF\1", "NetCDF"), (b"TDSm", "TDMS"), (b"%PDF-1", "PDF")],
)
def test_other_formats_are_named(path, start, name):
    path.write_bytes(start + bytes(100))
    with pytest.raises(ModelError, match=name):
        read_column(path)


def test_limits_on_text(path):
    packed = gzip.compress(b"1\n" * 500_000) * 101
    for data, message in [(packed, "100 MB"), (b"x\n" + b"1" * 2_000_000, "row 2"), (b"1;" * 20_000, "columns")]:
        path.write_bytes(data)
        with pytest.raises(ModelError, match=f"(?=.*limit).*{message}"):
            read_column(path)


def test_limits_on_workbooks(path):
    book = write_xlsx(path, [["x"], [1], [2]])
    book.active["XFD1048576"] = 1
    book.save(path)
    with pytest.raises(ModelError, match="limit of 20,000,000 cells"):
        read_column(path)
    write_xlsx(path, [["x", "note"], *([count, "long"] for count in range(400))])
    strings = {"xl/sharedStrings.xml": f"<sst><si><t>{'a' * 10**6}</t></si></sst>"}
    rewrite(path, lambda data: data.replace(b'"inlineStr"><is><t>long</t></is>', b'"s"><v>0</v>'), strings)
    with pytest.raises(ModelError, match="limit of 300 MB"):
        read_column(path)
    FRAME.to_excel(path := path.with_suffix(".ods"), index=False, engine="odf")
    far = (
        b'<table:table-row table:number-rows-repeated="1000000"><table:table-cell/></table:table-row><table:table-row>'
    )
    far += b'<table:table-cell table:number-columns-repeated="90"/><table:table-cell office:value-type="float" '
    rewrite(path, lambda data: re.sub(b"(?=</table:table>)", far + b'office:value="1"/></table:table-row>', data))
    with pytest.raises(ModelError, match="limit of 20,000,000 cells"):
        read_column(path)
