"""Distributions as they stand in a model file."""

from __future__ import annotations

from typing import Any

from mcsim.arrays import Floats, with_origin
from mcsim.errors import choice, located
from mcsim.files.keys import Section
from mcsim.variables.common import Beta, Exponential, Gamma, LogNormal, Normal, Student, Uniform
from mcsim.variables.distribution import Distribution
from mcsim.variables.empirical import Empirical
from mcsim.variables.extremes import GEV, GPD, Frechet, Gumbel, GumbelMin, Weibull
from mcsim.variables.mixture import Mixture

_EVERYDAY = (Normal, LogNormal, Uniform, Exponential, Gamma, Beta, Student)
_EXTREME = (Gumbel, GumbelMin, Frechet, Weibull, GEV, GPD)
DISTRIBUTIONS: dict[str, type[Distribution]] = {law.kind: law for law in (*_EVERYDAY, *_EXTREME, Mixture, Empirical)}
_DEEPEST_MIXTURE = 2


def distribution_or_value(table: Section, key: str) -> Any:
    """The entry under `key`: a distribution if it is a table, else the number or text as it stands."""
    return distribution_from_table(table.section(key)) if isinstance(table.need(key), dict) else table[key]


def distribution_from_table(table: Section, depth: int = 0) -> Distribution:
    if "dist" not in table:
        raise table.error('dist is missing, as in { dist = "normal", mean = 10, std = 2 }')
    with located(table.place):
        law = DISTRIBUTIONS[choice("dist", table["dist"], DISTRIBUTIONS)]
    if law is not Empirical and ("file" in table or "tests" in table):
        from mcsim.data import variable_from_table

        return variable_from_table(table)
    table = table.without("dist")
    if law is Mixture and isinstance(table.get("components"), list):
        if depth == _DEEPEST_MIXTURE:
            raise table.error(f"mixtures may nest {_DEEPEST_MIXTURE} deep; list the components side by side")
        components = [
            distribution_from_table(Section(each, f"{table.place}.components[{i}]", table.folder), depth + 1)
            if isinstance(each, dict)
            else each
            for i, each in enumerate(table["components"], 1)
        ]
        return table.build(Mixture, components=components)
    if law is Empirical and "file" in table:
        if "values" in table:
            raise table.error("give values or file, not both")
        from mcsim.files.table import TABLE_KEYS

        values, weights = values_from_table(table)
        return table.without("file", *TABLE_KEYS).build(Empirical, values=values, weights=weights)
    return table.build(law)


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
