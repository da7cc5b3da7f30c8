"""The table [exceedance] of a model file."""

from __future__ import annotations

from typing import Any

from mcsim.files.keys import Section
from mcsim.modelfile.processes import processes_from_table
from mcsim.models.exceedance.model import Exceedance


def from_table(document: Section, **common: Any) -> Exceedance:
    table = document.section("exceedance")
    table.allow("g", "duration", "paths")
    g, duration, processes = table.need("g"), table.need("duration"), processes_from_table(document)
    return Exceedance(g, processes=processes, duration=duration, paths=table.get("paths", 0), **common)
