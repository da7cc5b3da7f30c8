"""The table [frame] of a model file."""

from __future__ import annotations

from typing import Any

from mcsim.files.keys import Section
from mcsim.mechanics.parts import Load, Member
from mcsim.models.frames.frame import Frame


def from_table(document: Section, **common: Any) -> Frame:
    table = document.section("frame")
    table.allow("nodes", "supports", "members", "loads", "limit")
    table.need("nodes")
    members = [each.build(Member) for each in table.sections("members")]
    loads = [each.build(Load) for each in table.sections("loads")]
    return Frame(**{**table, "members": members, "loads": loads}, **common)
