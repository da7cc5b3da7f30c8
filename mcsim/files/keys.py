"""Checked access to the tables of a model file."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

from mcsim.errors import ModelError, brief, located, unknown
from mcsim.heartbeat import heartbeat

T = TypeVar("T")


class Section(Mapping[str, Any]):
    """A table that knows its place in the file, for messages, and the file's folder, for paths."""

    def __init__(self, entries: Any, place: str, folder: Path) -> None:
        self._entries, self.place, self.folder = entries, place, folder
        if not isinstance(entries, dict):
            raise self.error(f"must be a table, not {brief(entries)}")

    def __getitem__(self, key: str) -> Any:
        return self._entries[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def error(self, cause: object) -> ModelError:
        return ModelError(f"{self.place}: {cause}" if self.place else str(cause))

    def allow(self, *keys: str) -> None:
        """Refuse any other key."""
        for key in self:
            if key not in keys:
                raise self.error(unknown("key", key, keys))

    def need(self, key: str) -> Any:
        if key not in self:
            raise self.error(f"{key} is missing")
        return self[key]

    def section(self, key: str) -> Section:
        """The table under `key`; an empty one if it is absent."""
        return Section(self.get(key, {}), self._place_of(key), self.folder)

    def sections(self, key: str) -> list[Section]:
        """The list of tables under `key`, numbered from 1 in messages."""
        entries = self.get(key, [])
        if not isinstance(entries, list):
            raise self.error(f"{key} must be a list of tables, not {brief(entries)}")
        return [Section(entry, f"{self._place_of(key)}[{i}]", self.folder) for i, entry in enumerate(entries, 1)]

    def given(self, *keys: str) -> dict[str, Any]:
        """The entries under those of `keys` that the table has."""
        return {key: self[key] for key in keys if key in self}

    def without(self, *keys: str) -> Section:
        return Section({key: value for key, value in self.items() if key not in keys}, self.place, self.folder)

    def path(self, key: str = "file") -> Path:
        """A data file, relative to the model file."""
        name = self.need(key)
        if not isinstance(name, str) or "\0" in name:
            raise self.error(f"{key} must be a file's name, not {brief(name)}")
        return self.folder / name.replace("\\", "/")

    def build(self, kind: type[T], **converted: Any) -> T:
        """The dataclass `kind`, whose fields are this table's keys; `converted` overrides entries."""
        heartbeat()
        fields = [field for field in dataclasses.fields(kind) if field.init]  # type: ignore[arg-type]
        self.allow(*(field.name for field in fields))
        for field in fields:
            if field.default is field.default_factory is dataclasses.MISSING and field.name not in converted:
                self.need(field.name)
        with located(self.place):
            return kind(**{**self, **converted})

    def _place_of(self, key: str) -> str:
        return f"{self.place}.{key}" if self.place else key
