"""The table [limit_state] of a model file."""

from __future__ import annotations

from typing import Any

from mcsim.files.keys import Section
from mcsim.models.limit_state import LimitState


def from_table(document: Section, **common: Any) -> LimitState:
    table = document.section("limit_state")
    table.allow("g", "modes", "fail_count")
    if ("g" in table) == ("modes" in table):
        raise table.error("give either g or a table of modes")
    g = dict(table.section("modes")) if "modes" in table else table["g"]
    if isinstance(g, dict) and "g" in table:
        raise table.error("g must be an expression; put named margins under [limit_state.modes]")
    return LimitState(g, fail_count=table.get("fail_count", 1), **common)
