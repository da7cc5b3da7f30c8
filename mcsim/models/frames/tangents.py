"""The design points of many mechanisms at once.

Every margin is a sum of the same terms, and a term depends on few of the normal numbers. Numbers that share no term
can be varied together, so a gradient takes a few evaluations however large the frame is.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from mcsim.arrays import Floats
from mcsim.design_points import FARTHEST
from mcsim.models.mode_bounds import Planes

_DIFFERENCE = 1e-4
_MOST_STEPS = 60
_LONGEST_STEP, _SHORTEST_STEP = 8.0, 1e-3
_STEP_FRACTIONS = (1, 1 / 2, 1 / 4, 1 / 16, 1 / 128)
_NEAR_SURFACE = 0.05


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

    def margins(self, matrix: Floats, u: Floats) -> Floats:
        """The margin of each row of `matrix` at its own column of u."""
        return np.where(matrix.T != 0, matrix.T * self._terms(u), 0).sum(axis=0)

    def gradients(self, matrix: Floats, u: Floats) -> Floats:
        gradients = np.empty_like(u)
        for group in self.groups:
            step = _DIFFERENCE * group[:, None]
            changes = np.where(matrix.T != 0, matrix.T * (self._terms(u + step) - self._terms(u - step)), 0)
            gradients[group] = self._depends[group] @ changes / (2 * _DIFFERENCE)
        return gradients

    def planes(self, matrix: Floats, starts: Floats) -> Planes:
        """By Hasofer, Lind, Rackwitz and Fiessler's steps. A search that never reaches its surface gives NaN."""
        u, normals, gaps = starts.copy(), np.zeros_like(starts), np.full(len(matrix), np.nan)
        betas, active = gaps.copy(), np.arange(len(matrix))
        with np.errstate(all="ignore"):
            for _ in range(_MOST_STEPS):
                rows, here = matrix[active], u[:, active]
                gradients = self.gradients(rows, here)
                slopes = np.linalg.norm(gradients, axis=0)
                normals[:, active], gaps[active] = -gradients / slopes, self.margins(rows, here) / slopes
                betas[active] = (normals[:, active] * here).sum(axis=0) + gaps[active]
                steps = normals[:, active] * betas[active] - here
                u[:, active] = self._descend(rows / slopes[:, None], here, steps, gaps[active])
                active = active[(u[:, active] != here).any(axis=0)]
                if not active.size:
                    break
        found = np.abs(gaps) < _NEAR_SURFACE
        return Planes(np.where(found, betas, np.nan), np.where(found, normals, 0).T)

    def _descend(self, matrix: Floats, u: Floats, steps: Floats, gaps: Floats) -> Floats:
        """Each column, after the longest fraction of its step that lowers |u|^2 / 2 + c |margin|, if one does."""
        lengths = np.linalg.norm(steps, axis=0)
        steps = steps * np.minimum(1, _LONGEST_STEP / lengths)
        penalties = 2 * np.maximum(np.linalg.norm(u, axis=0), np.linalg.norm(u + steps, axis=0))
        merits = (u * u).sum(axis=0) / 2 + penalties * np.abs(gaps)
        moved, waiting = u.copy(), np.flatnonzero(np.isfinite(lengths) & (lengths > _SHORTEST_STEP))
        for fraction in _STEP_FRACTIONS:
            if not waiting.size:
                break
            trials = u[:, waiting] + fraction * steps[:, waiting]
            squares = (trials * trials).sum(axis=0)
            trial_merits = squares / 2 + penalties[waiting] * np.abs(self.margins(matrix[waiting], trials))
            better = (trial_merits < merits[waiting]) & (squares < FARTHEST**2)
            moved[:, waiting[better]], waiting = trials[:, better], waiting[~better]
        return moved
