"""The columns of data files that a model file names."""

from __future__ import annotations

from typing import Any

from mcsim.arrays import Floats
from mcsim.errors import located
from mcsim.files.keys import Section
from mcsim.files.reading import with_origin


def values_from_table(table: Section) -> tuple[Floats, Any]:
    """The values in a table's `file`, and their `weights`: a column of it, a list, or None."""
    from mcsim.files.histogram import read_values
    from mcsim.files.table import TABLE_KEYS

    path, given = table.path(), table.get("weights")
    with located(table.place):
        values, weights = read_values(
            path, weights="none" if isinstance(given, list) else given, **table.given(*TABLE_KEYS)
        )
    return values, given if isinstance(given, list) else weights


def column_from_table(table: Section) -> tuple[Floats, Section]:
    """The column that `file` and the reader's options name, and the table's other entries."""
    from mcsim.files.table import TABLE_KEYS, read_record

    path = table.path()
    with located(table.place):
        record = read_record(path, **{"time": "none"} | table.given(*TABLE_KEYS))
    return with_origin(record.values, [record.reading]), table.without("file", *TABLE_KEYS)
