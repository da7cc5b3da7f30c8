"""Plastic collapse, shakedown and first yield of plane frames, from their geometry."""

from mcsim.models.frames.frame import Frame, from_table
from mcsim.models.frames.parts import Load, Member

__all__ = ["Frame", "Load", "Member", "from_table"]
