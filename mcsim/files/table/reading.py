"""The account of what was read from a file."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True)
class LeftOut:
    """`count` rows, from `first_row` to `last_row`, that were not taken as data."""

    reason: str
    first_row: int
    last_row: int
    count: int

    def __str__(self) -> str:
        rows = f"{self.count:,} rows from {self.first_row} to {self.last_row}"
        return f"{rows if self.count > 1 else f'row {self.first_row}'} ({self.reason})"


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
        text += f", sheet {self.sheet!r}" if self.sheet else ""
        text += f", rows {self.first_row} to {self.last_row}"
        text += f", timed by {', '.join(map(repr, self.time_columns))}" if self.time_columns else ""
        text += ", in reverse since the newest come first" if self.reversed else ""
        return text + (f"; left out {', '.join(map(str, self.left_out))}." if self.left_out else ".")

    def to_dict(self) -> dict[str, Any]:
        """The fields as JSON holds them."""
        return {key: list(value) if isinstance(value, tuple) else value for key, value in asdict(self).items()}
