"""Processes as they stand in a model file."""

from __future__ import annotations

from typing import Any

from mcsim.errors import choice, located
from mcsim.files.keys import Section
from mcsim.files.reading import with_origin
from mcsim.modelfile.distributions import distribution_or_value
from mcsim.processes.base import Process
from mcsim.processes.gaussian import GaussianProcess, Oscillator
from mcsim.processes.jumps import Blocks, Pulses, Renewal
from mcsim.processes.record import Record
from mcsim.processes.traffic import Traffic

_TYPES: dict[str, type[Process]] = {
    kind.type: kind for kind in (Blocks, Renewal, Pulses, GaussianProcess, Oscillator, Record, Traffic)
}
#: Curves that may be read from a file, with the keys that then name its columns.
_CURVES = {"spectrum": ("hz", "density"), "influence": ("x", "y")}


def processes_from_table(document: Section) -> dict[str, Process]:
    """The processes of a model file, by name."""
    tables = document.section("processes")
    return {name: _process(tables.section(name)) for name in tables}


def _process(table: Section) -> Process:
    name = table.need("type")
    with located(table.place):
        kind = _TYPES[choice("type", name, _TYPES)]
    table = table.without("type")
    if kind is Record and "file" in table:
        return _record(table)
    converted = {key: distribution_or_value(table, key) for key in ("intensity", "weight", "duration") if key in table}
    for key, columns in _CURVES.items():
        if isinstance(table.get(key), dict) and "file" in table[key]:
            converted[key] = _curve(table.section(key), columns)
    return table.build(kind, **converted)


def _curve(table: Section, keys: tuple[str, str]) -> dict[str, Any]:
    """Two columns of a file: its first two, unless the keys name others."""
    from mcsim.files.table import TABLE_KEYS, open_table

    options = [key for key in TABLE_KEYS if key not in ("column", "time")]
    table.allow("file", *keys, *options)
    path = table.path()
    with located(table.place), open_table(path, **table.given(*options)) as file:
        columns, _ = file.read(*((table.get(key, number), "number") for number, key in enumerate(keys, 1)))
    return {key: with_origin(column, [file.reading]) for key, column in zip(keys, columns, strict=True)}


def _record(table: Section) -> Record:
    from mcsim.files.table import TABLE_KEYS, read_record

    if "values" in table or "times" in table:
        raise table.error("give a file, or values and times, not both")
    options = table.given(*TABLE_KEYS)
    if "step" in table:
        options.setdefault("time", "none")
    path = table.path()
    with located(table.place):
        record = read_record(path, **options)
    values = with_origin(record.values, [record.reading])
    return table.without("file", *TABLE_KEYS).build(Record, values=values, times=record.times)
