"""Distributions as they stand in a model file."""

from __future__ import annotations

from typing import Any

from mcsim.errors import choice, located
from mcsim.files.keys import Section
from mcsim.modelfile.columns import values_from_table
from mcsim.variables.by_name import DISTRIBUTIONS
from mcsim.variables.distribution import Distribution
from mcsim.variables.empirical import Empirical
from mcsim.variables.mixture import Mixture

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
        from mcsim.modelfile.fitted import variable_from_table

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
