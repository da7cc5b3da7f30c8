"""The tables [fatigue] and [crack_growth] of a model file."""

from __future__ import annotations

import dataclasses
from typing import Any

from mcsim.files.keys import Section
from mcsim.modelfile.columns import column_from_table
from mcsim.modelfile.distributions import distribution_or_value
from mcsim.models.base import Model
from mcsim.models.fatigue.base import LifeModel
from mcsim.models.fatigue.crack import CrackGrowth
from mcsim.models.fatigue.miner import Fatigue


def from_table(document: Section, **common: Any) -> LifeModel:
    name, kind = ("fatigue", Fatigue) if "fatigue" in document else ("crack_growth", CrackGrowth)
    table = document.section(name)
    elsewhere = {"processes", *(field.name for field in dataclasses.fields(Model))}
    table.allow(*(field.name for field in dataclasses.fields(kind) if field.name not in elsewhere))
    converted = {key: _column_or_value(table, key) for key in ("ranges", "cycles", "mean") if key in table}
    if "peak" in table:
        converted["peak"] = distribution_or_value(table, "peak")
    if isinstance(table.get("curve"), dict):
        curve = table.section("curve")
        converted["curve"] = {
            **curve,
            **{key: _column_or_value(curve, key) for key in ("ranges", "cycles") if key in curve},
        }
    if "processes" in document:
        from mcsim.modelfile.processes import processes_from_table

        converted["processes"] = processes_from_table(document)
    if kind is CrackGrowth:
        table.need("initial")
        table.need("paris")
    return kind(**{**table, **converted}, **common)


def _column_or_value(table: Section, key: str) -> Any:
    """The entry under `key`, where a table with `file` and no `dist` stands for that file's column."""
    if not isinstance(table[key], dict) or "dist" in table[key] or "file" not in table[key]:
        return distribution_or_value(table, key)
    values, rest = column_from_table(table.section(key))
    rest.allow()
    return values
