"""The reader's options, checked, and the wording that tells users how to give them."""

from __future__ import annotations

import json
import numbers
import shlex
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any

from mcsim.errors import ModelError, brief, choice, number, unknown, whole

SPACES = " "  # The separator that stands for any run of spaces and tabs.
ONE_COLUMN = "\x1f"  # A separator that no table holds.

_NAMED_SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": SPACES, "none": ONE_COLUMN}
_NAMED_DECIMALS = {"point": ".", "comma": ",", ".": ".", ",": ","}


def option(name: str, value: object) -> str:
    """How to give an option, on the command line and in a model file."""
    return f"--{name} {shlex.quote(str(value))} (in a model file: {name} = {json.dumps(value, ensure_ascii=False)})"


@dataclass(frozen=True)
class Settings:
    """How to read a table; None leaves the choice to the reader."""

    missing: tuple[float | str, ...] = ()
    keep: tuple[float, ...] = ()
    gaps: str = "error"
    sheet: str | int | None = None
    header: int | None = None
    separator: str | None = None
    decimal: str | None = None
    dates: str | None = None
    encoding: str | None = None

    @classmethod
    def checked(cls, options: Mapping[str, Any]) -> Settings:
        """Settings from a user's options."""
        given = {key: value for key, value in options.items() if value is not None}
        for key in given:
            if key not in _CHECKS:
                raise unknown("table option", key, TABLE_KEYS)
        settings = cls(**{key: _CHECKS[key](value) for key, value in given.items()})
        for value in set(settings.keep) & set(settings.missing):
            raise ModelError(f"{value:g} is given both as missing and to keep")
        return settings

    def refuse(self, kind: str, *keys: str) -> None:
        """Refuse the options among `keys` that were given, since they mean nothing for this `kind` of file."""
        for key in keys:
            if getattr(self, key) is not None:
                raise ModelError(f"the option {key} does not apply to {kind}")


TABLE_KEYS = ("column", "time", *(field.name for field in fields(Settings)))


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _code(value: Any) -> float | str:
    if not isinstance(value, str):
        return number("missing", value)
    try:
        return number("missing", float(value))
    except ValueError:
        return value.strip().casefold()


def _sheet(value: Any) -> str | int:
    if isinstance(value, str):
        return value
    if isinstance(value, numbers.Real):
        return whole("sheet", value)
    raise ModelError(f"sheet must be a name or a number, not {brief(value)}")


def _separator(value: Any) -> str:
    if isinstance(value, str) and len(value) == 1 and not value.isalnum() and value not in '".-+\r\n\0':
        return value
    return _NAMED_SEPARATORS[choice("separator", value, _NAMED_SEPARATORS)]


_CHECKS: dict[str, Any] = {
    "missing": lambda value: tuple(_code(each) for each in _listed(value)),
    "keep": lambda value: tuple(number("keep", each) for each in _listed(value)),
    "gaps": lambda value: choice("rule for gaps", value, ("error", "skip")),
    "sheet": _sheet,
    "header": lambda value: whole("header", value, least=0),
    "separator": _separator,
    "decimal": lambda value: _NAMED_DECIMALS[choice("decimal mark", value, _NAMED_DECIMALS)],
    "dates": lambda value: choice("order of dates", value, ("dmy", "mdy")),
    "encoding": lambda value: value,
}
