"""What was read from a data file, and arrays that carry that account with them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class LeftOut:
    """`count` rows, from `first_row` to `last_row`, that were not taken as data."""

    reason: str
    first_row: int
    last_row: int
    count: int


@dataclass(frozen=True)
class Reading:
    """What was read. Rows are numbered as an editor shows them, and a column with no name by its number from 1."""

    file: str
    sheet: str | None
    columns: tuple[str, ...]
    first_row: int
    last_row: int
    count: int
    time_columns: tuple[str, ...] = ()
    reversed: bool = False
    left_out: tuple[LeftOut, ...] = ()

    def __str__(self) -> str:
        text = f"Read {self.count:,} values of {', '.join(map(repr, self.columns))} from {self.file}"
        text += f"{f', sheet {self.sheet!r}' if self.sheet else ''}, rows {self.first_row} to {self.last_row}"
        text += f", timed by {', '.join(map(repr, self.time_columns))}" if self.time_columns else ""
        text += ", in reverse since the newest come first" if self.reversed else ""
        starts = [f"{run.count:,} rows from {run.first_row} to" if run.count > 1 else "row" for run in self.left_out]
        runs = [f"{start} {run.last_row} ({run.reason})" for start, run in zip(starts, self.left_out, strict=True)]
        return text + (f"; left out {', '.join(runs)}." if runs else ".")

    def to_dict(self) -> dict[str, Any]:
        return {key: list(value) if isinstance(value, tuple) else value for key, value in asdict(self).items()}


class FileValues(np.ndarray):
    """Values that know where they were read, so that whatever takes them can say so. What is computed does not."""

    data_read: tuple[Reading, ...] = ()

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)

    def __reduce__(self) -> tuple[Any, ...]:
        return with_origin, (np.asarray(self), self.data_read)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def with_origin(values: np.ndarray, readings: Iterable[Reading | None]) -> np.ndarray:
    """`values`, marked as coming from these readings, if there are any."""
    marked = values.view(FileValues)
    marked.data_read = tuple(each for each in readings if each is not None)
    return marked if marked.data_read else np.asarray(values)


def origin(*inputs: Any) -> tuple[Reading, ...]:
    """What was read to give these inputs, each reading once."""
    return tuple(dict.fromkeys(each for given in inputs if isinstance(given, FileValues) for each in given.data_read))
