"""Tell a file's format from its first bytes, since names are often wrong; unpack it; read arrays and workbooks."""

import importlib
import io
import re
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Any, BinaryIO

import numpy as np

from mcsim.errors import ModelError, unknown
from mcsim.files.table.cells import Cell, Row, kind_of
from mcsim.files.table.delimited import BLOCK_CHARS, Text
from mcsim.files.table.gather import Block, Plan, Rows
from mcsim.files.table.layout import Layout, column_kinds, find_tables
from mcsim.files.table.settings import MOST_COLUMNS, Settings, option
from mcsim.heartbeat import heartbeat

_MOST_VALUES, _MOST_BYTES, _MOST_CELLS = 10**8, 3 * 10**8, 2 * 10**7  # In arrays, in a workbook, and in a sheet.
_PACKED = {rb"\x1f\x8b": "gzip", rb"BZh\d1AY": "bz2", rb"\xfd7zXZ": "lzma"}
_NOT_READ = {rb"MATLAB \d": "MATLAB", rb"\x89HDF": "HDF5 (or NetCDF-4)", rb"CDF[\1\2\5]": "NetCDF", rb"TDS[mh]": "TDMS"}
_NOT_READ |= {rb"%PDF": "PDF", rb"7z\xbc\xaf": "7z", rb"Rar!": "RAR", rb"(?s).{257}ustar": "tar"}
# The fourth line of a PEER record: "NPTS= 40, DT= .005 SEC" or, in older files, "40 .005 NPTS, DT".
_PEER = re.compile(rb"(?i)(?:.*+\n){2} *+(\w*+).*+\n(?=.*NPTS)[ NPTS=]*(\d+)[ ,][ ,DT=]*(\d*\.\d+(?:E-\d+)?)")
_PEER_VALUE = re.compile(r"[-+]?\d*\.\d+(?:[eE][-+]?\d\d(?:\d(?![.\d]))?)?")  # Fields may run together.
_UNSAVED_FORMULA = re.compile(rb'(?: t="n")?(?<!"str")><f\b[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>')
_XLSX_CELL = re.compile(rb' r="([A-Z]+)(\d+)"[^>/]*>')


def open_source(stream: BinaryIO, settings: Settings, stack: ExitStack, depth: int = 0) -> Rows:
    """The rows in `stream`, which lies `depth` archives deep. `stack` removes what is unpacked."""
    start, size = stream.read(BLOCK_CHARS), stream.seek(0, io.SEEK_END)
    stream.seek(0)
    with _parsing("a packed file (zip, gzip, xlsx or the like)"):
        if depth < 2 and (packer := next((name for magic, name in _PACKED.items() if re.match(magic, start)), None)):
            return open_source(_unpacked(importlib.import_module(packer).open(stream), size, stack), settings, stack, 2)
        archive = zipfile.ZipFile(stream) if start.startswith(b"PK\3\4") else None
        if archive and not depth and not {"[Content_Types].xml", "content.xml"} & set(archive.namelist()):
            return _member(archive, size, settings, stack)
    if archive or start.startswith(b"\xd0\xcf\x11\xe0"):
        settings.refuse("a workbook", "separator", "encoding")
        is_binary = not archive or "xl/workbook.bin" in archive.namelist()
        return _Workbook(_checked(archive) if archive else stream, settings, is_binary)
    if kind := next((kind for magic, kind in _NOT_READ.items() if re.match(magic, start)), None):
        raise ModelError(f"the file is in the {kind} format, which is not read: save its table as CSV")
    settings.refuse("a file of one table", "sheet")
    if start.startswith((b"\x93NUMPY", b"PAR1\x15")):
        return _Arrays(_columns(stream, start.startswith(b"PAR1")), settings)
    return _ground_motion(stream, peer, settings) if (peer := _PEER.match(start)) else Text(stream, start, settings)


@contextmanager
def _parsing(kind: str) -> Iterator[None]:
    """A library's many ways to fail on a damaged file, a panic in Rust among them, as one error."""
    try:
        yield
    except BaseException as error:
        if isinstance(error, ModelError) or not (isinstance(error, Exception) or "Panic" in type(error).__name__):
            raise
        raise ModelError(f"the file cannot be read as {kind}: {error}") from None


def _unpacked(packed: Any, size: int, stack: ExitStack) -> BinaryIO:
    """A temporary copy. No measurements pack to less than a two-hundredth of their size."""
    copy, most = stack.enter_context(tempfile.TemporaryFile()), min(max(200 * size, 10**8), 4 * 10**9)  # noqa: SIM115
    while copy.write(packed.read(1 << 20)):
        heartbeat()
        if copy.tell() > most:
            raise ModelError(f"the file unpacks to more than the limit of {most // 10**6:,} MB: unpack it first")
    copy.seek(0)
    return copy


def _member(archive: zipfile.ZipFile, size: int, settings: Settings, stack: ExitStack) -> Rows:
    """The chosen file of a zip archive; of an npz, all its arrays if they are columns of one table."""
    names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", name)]
    titles, total = [name.removesuffix(".npy") for name in names], sum(each.file_size for each in archive.filelist)
    if all(name.endswith(".npy") for name in names) and not settings.sheet and total < 8 * _MOST_VALUES:
        arrays = [np.lib.format.read_array(archive.open(name)) for name in names]
        if all(array.shape == (arrays[0].size,) for array in arrays):
            return _Arrays(list(zip(titles, arrays, strict=True)), settings)
    # The option `sheet` chooses the file, or else is left for a workbook that is the only one.
    wanted, settings.sheet = (settings.sheet, None) if names[1:] or settings.sheet in titles else (None, settings.sheet)
    name = names[_chosen("file", titles, titles, wanted)]
    source = open_source(_unpacked(archive.open(name), size, stack), settings, stack, 1)
    source.sheet = source.sheet or name
    return source


def _chosen(kind: str, names: list[str], candidates: list[str], wanted: str | int | None) -> int:
    """The index of the sheet or archived file that is `wanted`, by name or number, or else of the only candidate."""
    if wanted is None and len(candidates) > 1:
        advice = f"choose one with {option('sheet', candidates[0])}"
        raise ModelError(f"the {kind}s {', '.join(map(repr, candidates[:24]))} may each hold the table: {advice}")
    keys = [name.strip().casefold() for name in names] + [str(count + 1) for count in range(len(names))]
    if (key := str(wanted or (candidates or names)[0]).strip().casefold()) not in keys:
        raise unknown(kind, wanted, names)
    return (wanted - 1 if isinstance(wanted, int) and wanted <= len(names) else keys.index(key)) % len(names)


def _columns(stream: BinaryIO, is_parquet: bool) -> list[tuple[str, np.ndarray]]:
    with _parsing("Parquet (by pyarrow: pip install pyarrow)" if is_parquet else "an npy array of numbers"):
        if is_parquet:
            file = importlib.import_module("pyarrow.parquet").ParquetFile(stream)
            if file.metadata.num_rows * file.metadata.num_columns > _MOST_VALUES:
                raise ModelError(f"the table is over the limit of {_MOST_VALUES:,} values: save fewer columns")
            return list(zip(file.schema_arrow.names, map(np.asarray, file.read().columns), strict=True))
        array = np.lib.format.read_array(stream)
    if array.ndim not in ((1,) if array.dtype.names else (1, 2)) or (len(array) > 1 and array[0].size > MOST_COLUMNS):
        raise ModelError(f"an array of shape {array.shape} is not a table of up to {MOST_COLUMNS:,} columns")
    plain = [array.ravel()] if array.ndim == 1 or len(array) < 2 else array.T
    return [(name, array[name]) for name in array.dtype.names or ()] or [("", column) for column in plain]


def _ground_motion(stream: BinaryIO, header: re.Match[bytes], settings: Settings) -> Rows:
    """A PEER record (AT2, VT2 or DT2): NPTS values, several to a line, a time DT apart."""
    lines, count = list(enumerate(stream.read(10**7).decode("latin-1").splitlines(), 1))[4:], int(header[2])
    if damaged := [number for number, line in lines if len(line) > 999 or _PEER_VALUE.sub("", line).strip(" \t\0\x1a")]:
        raise ModelError(f"row {damaged[0]} of this PEER record holds something other than numbers")
    found = np.array([(number, float(text)) for number, line in lines for text in _PEER_VALUE.findall(line)])
    if not 0 < count <= len(found) or found[count:, 1].any():  # Zeros may fill the last line.
        raise ModelError(f"this PEER record holds {len(found):,} values, but its header says NPTS = {count:,}")
    columns = [("time", np.arange(count) * float(header[3])), (header[1].decode().lower(), found[:count, 1])]
    return _Arrays(columns, settings, found[:count, 0].astype(int))


class _Arrays(Rows):
    def __init__(self, columns: list[tuple[str, np.ndarray]], settings: Settings, rows: Any = None) -> None:
        settings.refuse("this kind of file", "header", "separator", "decimal", "encoding")
        if not columns or any(each.dtype.kind not in "fiuMUbO" or each.ndim != 1 for _, each in columns):
            raise ModelError("the file holds no array of plain numbers")
        rows = np.arange(1, len(columns[0][1]) + 1) if rows is None else rows
        wanted = slice(*np.searchsorted(rows, [settings.rows[0], settings.rows[1] + 1]))
        self.settings, self._rows, self._arrays = settings, rows[wanted], [array[wanted] for _, array in columns]
        self._names: list[Cell] = [name for name, _ in columns]

    def tables(self, top: int) -> list[Layout]:
        cells = zip(*(array[:200].astype(str).tolist() for array in self._arrays), strict=True)
        sample = list(zip(self._rows[:200].tolist(), map(list, cells), strict=True))
        found = column_kinds(sample or [(0, [])]) + ["empty"] * len(self._arrays)
        kinds = ["number" if array.dtype.kind == "f" else found[at] for at, array in enumerate(self._arrays)]
        return [Layout(kinds, sample, [(0, self._names)] if any(self._names) else [])] if sample else []

    def blocks(self, layout: Layout, plan: Plan) -> Iterator[Block]:
        for part in (slice(start, start + BLOCK_CHARS) for start in range(0, len(self._rows), BLOCK_CHARS)):
            with _parsing("columns of numbers"):
                arrays = {at: self._arrays[at][part] for at in plan()}
                arrays |= {at: arrays[at].astype(str) for at in arrays if layout.kinds[at] != "number"}
                arrays = {at: arrays[at].astype(str if form == "text" else float) for at, form in plan().items()}
            yield [], arrays, self._rows[part]


class _Workbook(Rows):
    def __init__(self, stream: BinaryIO, settings: Settings, is_binary: bool) -> None:
        from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

        self.settings, self._is_binary = settings, is_binary
        with _parsing("a workbook (it may be damaged, very old or password-protected)"):
            self._book = book = CalamineWorkbook.from_filelike(stream)
            sheets = {each.name: each.visible for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet}
            shown = [name for name in sheets if sheets[name] == SheetVisibleEnum.Visible]
            candidates = list(filter(self._has_data, shown)) if settings.sheet is None and len(shown) > 1 else shown
            self.sheet = [*sheets][_chosen("sheet", [*sheets], candidates, settings.sheet)]
            self._sheet = self._book.get_sheet_by_name(self.sheet)

    def _has_data(self, name: str) -> bool:
        self._sheet = self._book.get_sheet_by_name(name)
        return sum("number" in map(kind_of, cells) for _, cells in self._rows(1, 100)) > 1

    def _rows(self, first: int, last: int) -> Iterator[Row]:
        # calamine leaves out the empty columns on the left, but not the empty rows above. It reads an error in a
        # binary workbook as empty, so there an empty cell of a lone column is a gap.
        rows, margin = (self._sheet.iter_rows(), self._sheet.start[1]) if self._sheet.start else (iter(()), 0)
        for number, found in islice(enumerate(rows, 1), first - 1, last):
            values: list[Any] = [""] * margin + (["#N/A"] if found == [""] and self._is_binary else [*found])
            values = [each.total_seconds() if hasattr(each, "total_seconds") else each for each in values]
            yield number, [float(each) if type(each) in (int, float) else str(each).strip() for each in values]

    def tables(self, top: int) -> list[Layout]:
        return find_tables([row for span in self.settings.head(top) for row in self._rows(*span)], self.settings)

    def blocks(self, layout: Layout, plan: Plan) -> Iterator[Block]:
        rows = self._rows(layout.sample[0][0], self.settings.rows[1])
        return ((block, {}, None) for block in iter(lambda: list(islice(rows, 1000)), []))


def _checked(archive: zipfile.ZipFile) -> BinaryIO:
    """The workbook if it is within the limits, with error cells as text: calamine would read them as empty."""
    size, copy = sum(member.file_size for member in archive.filelist), io.BytesIO()
    with _parsing("an xlsx or ods workbook"), zipfile.ZipFile(copy, "w") as output:
        parts = {name: archive.read(name) for name in archive.namelist()} if size <= _MOST_BYTES else {}
        lengths = [len(string) for string in parts.get("xl/sharedStrings.xml", b"").split(b"</si>")]
        for name, data in parts.items():
            size += sum(lengths[int(use)] for use in re.findall(rb' t="s"[^>]*><v>(\d+)', data))  # Each use is a copy.
            if _extent(name, data) > _MOST_CELLS:
                raise ModelError(f"a sheet is over the limit of {_MOST_CELLS:,} cells: delete any stray, far-off cell")
            data = _UNSAVED_FORMULA.sub(rb' t="e"><v>#N/A</v></c>', data) if b"<f" in data else data
            output.writestr(name, data.replace(b' t="e"', b' t="str"').replace(b' office:string-value=""', b""))
    if size > _MOST_BYTES:
        raise ModelError(f"the workbook unpacks to more than the limit of {_MOST_BYTES // 10**6} MB: save it as CSV")
    return io.BytesIO(copy.getvalue())


def _extent(name: str, data: bytes) -> int:
    """The cells from A1 to the furthest in use in one part of a workbook: calamine holds the whole rectangle."""
    height = width = row = column = 0
    if name.endswith(".bin") and (match := re.search(rb"(?s)\x94\x01\x10(.{16})", data[:1000])):  # xlsb states it.
        _, height, _, width = (1 + end for end in np.frombuffer(match[1], "<u4").tolist())
    for tag in re.finditer(rb'<table:table(-row|-cell|)(?=[ />])(?:[^>]*?-repeated="(\d+)")?[^>]*', data):  # ods
        heartbeat()
        count = int(tag[2] or 1)
        row, column = (row, column + count) if tag[1] == b"-cell" else (row + count if tag[1] else 0, 0)
        height, width = (max(height, row), max(width, column)) if b"value-type" in tag[0] else (height, width)
    for start in range(0, len(data), 1 << 20):  # xlsx
        heartbeat()
        for letters, number in dict(_XLSX_CELL.findall(data, start, start + (1 << 20) + 99)).items():
            column = sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))
            height, width = max(height, int(number)), max(width, column)
    return height * width
