"""Rare failures of a frame that is too large for a pilot to solve many thousand times.

The pilot searches the margins of the listed mechanisms. The run then decides each sample on the whole frame, so a
mechanism that the list lacks still counts wherever it is met.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from mcsim.arrays import Floats
from mcsim.estimators import importance
from mcsim.expressions.graph import Expr
from mcsim.models.base import Model
from mcsim.models.frames.catalogue import Catalogue
from mcsim.models.frames.frame import Frame
from mcsim.runner.budget import Budget
from mcsim.runner.options import Options
from mcsim.runner.sampler import Sampler
from mcsim.statistics.design_points import DesignPoint


class _Listed(Model):
    """Fails where one of a frame's listed mechanisms does."""

    def __init__(self, frame: Frame, catalogue: Catalogue) -> None:
        self.joint, self._frame = frame.joint, frame
        self._cost = catalogue.quantities.program.cost + 0.1 * catalogue.branches.size

    @property
    def cost(self) -> float:
        return self._cost

    @property
    def graphs(self) -> Sequence[Expr]:
        return self._frame.graphs

    def margins(self, u: Floats) -> Floats:
        return self.branches(u).min(axis=0)

    def branches(self, u: Floats) -> Floats:
        return self._frame.branches(u)

    def branch_points(self) -> list[DesignPoint] | None:
        return self._frame.branch_points()


def plan(frame: Frame, options: Options, budget: Budget) -> Sampler | None:
    catalogue = frame.catalogue
    if not catalogue.analysis.is_large or not catalogue.entries:
        return None
    sampler = importance.plan(_Listed(frame, catalogue), options, budget)
    if catalogue.warnings and isinstance(sampler, importance.Importance):
        sampler = replace(sampler, thorough=False, doubt="the list of mechanisms is not settled")
    return sampler.on(frame)
