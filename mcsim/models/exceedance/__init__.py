"""Failure within a lifetime, under loads that vary in time."""

from mcsim.models.exceedance.model import Exceedance, from_table

__all__ = ["Exceedance", "from_table"]
