"""The design points of many mechanisms at once.

Every margin is a sum of the same terms, and a term depends on few of the normal numbers. Numbers that share no term
can be varied together, so a gradient takes a few evaluations however large the frame is.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from mcsim.arrays import Floats
from mcsim.heartbeat import heartbeat
from mcsim.models.mode_bounds import Planes
from mcsim.pacing import paced
from mcsim.statistics.design_points import search_each

_DIFFERENCE = 1e-4


class Tangents:
    """`terms` maps columns of u to columns of terms, and term k depends on the rows `inputs[k]` of u."""

    def __init__(self, terms: Callable[[Floats], Floats], inputs: Sequence[Sequence[int]], dimension: int) -> None:
        self._terms = terms
        depends = np.zeros((dimension, len(inputs)), bool)
        for term, rows in enumerate(inputs):
            depends[rows, term] = True
        self._depends = depends.astype(float)
        groups, taken = np.zeros(dimension, int), np.zeros_like(depends)
        for row, own in enumerate(depends):
            groups[row] = taken[:, own].any(axis=1).argmin()
            taken[groups[row]] |= own
        #: Masks of the rows of u that are varied together.
        self.groups = [groups == group for group in np.unique(groups)]

    def _margins(self, matrix: Floats, u: Floats) -> Floats:
        """For points of shape (dimension, rows of `matrix`, probes), the margin of each one's own row."""
        heartbeat()
        terms, factors = self._terms(u.reshape(len(u), -1)).reshape(-1, *u.shape[1:]), matrix.T[:, :, None]
        return (factors * terms).sum(axis=0, where=factors != 0)

    def gradients(self, matrix: Floats, u: Floats) -> Floats:
        """That of each row of `matrix`, at its own column of u."""
        gradients = np.empty_like(u)
        for group in paced(self.groups):
            step = _DIFFERENCE * group[:, None]
            changes = np.where(matrix.T != 0, matrix.T * (self._terms(u + step) - self._terms(u - step)), 0)
            gradients[group] = self._depends[group] @ changes / (2 * _DIFFERENCE)
        return gradients

    def planes(self, matrix: Floats, starts: Floats) -> Planes:
        """The tangent plane of each row of `matrix`, searched for from its own column of `starts`."""
        with np.errstate(all="ignore"):
            points = search_each(
                lambda u, rows: self._margins(matrix[rows], u),
                starts,
                iterations=60,
                tolerance=1e-4,
                own_gradients=lambda u, rows: self.gradients(matrix[rows], u),
            )
        return Planes.through(points, len(matrix), len(starts))
