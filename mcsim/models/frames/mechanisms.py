"""Mechanisms as work equations: margin = dissipation - work, linear in the strengths and the loads."""

from __future__ import annotations

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from mcsim.models.frames.analysis import Analysis
from mcsim_kernels.frames.layout import (
    COMPONENTS,
    EXTREMES,
    FIRST_EXTREME,
    FIRST_PATTERN,
    FIRST_ROW,
    LOW_ROW,
    POSITIONS,
)

_NEGLIGIBLE = 1e-9
_MOST_SUBSETS = 12_000


class Mechanism(NamedTuple):
    """Hinges (twice the section, plus one for the negative sense), their sizes, and the margin's coefficients."""

    hinges: tuple[int, ...]
    rotations: np.ndarray
    coefficients: np.ndarray

    @property
    def identity(self) -> bytes:
        """Equal for mechanisms with the same equation."""
        return (np.round(self.coefficients / np.abs(self.coefficients).max(), 11) + 0.0).tobytes()


class Equations:
    """The terms of all work equations: the strengths, the steady loads, then the varying loads at either extreme."""

    def __init__(self, analysis: Analysis) -> None:
        self.analysis, statics = analysis, analysis.statics
        self.strengths = len(analysis.strength_rows)
        self.steady = self.strengths + len(statics.steady_rows)
        self.rows = np.concatenate([analysis.strength_rows, statics.steady_rows, np.repeat(statics.group_rows, 2)])
        self.multiplier_rows = np.repeat(statics.groups[:, LOW_ROW:], statics.groups[:, COMPONENTS], axis=0).ravel()
        self._limit_terms = np.searchsorted(analysis.strength_rows, statics.limit_rows)

    def terms(self, values: np.ndarray, *, clip: bool = True) -> np.ndarray:
        """The terms for columns of values. `clip` counts strengths below zero as zero, as the analysis does."""
        terms = values[self.rows]
        terms[self.steady :] *= values[self.multiplier_rows]
        if clip:
            np.maximum(terms[: self.strengths], 0, out=terms[: self.strengths])
        return terms

    def mechanism(self, hinges: tuple[int, ...], values: np.ndarray) -> Mechanism:
        """The equation of a mechanism, with varying loads in the states that are worst for one column of `values`."""
        analysis = self.analysis
        sections, senses = np.divmod(hinges, 2)
        signs = 1 - 2 * senses
        normals = analysis.self_stresses[sections] * signs[:, None]
        scaled = np.abs(np.linalg.eigh(normals @ normals.T)[1][:, 0])  # no self-stress does work on a mechanism
        rotations = scaled / analysis.units[sections]
        sizes = rotations * np.where(analysis.sections.axial[sections], 1, analysis.structure.unit_length)
        unit = rotations[np.where(sizes > 0.099 * sizes.max(), sizes, np.inf).argmin()]
        rotations, scaled = rotations / unit, signs * scaled / unit
        forces = analysis.steady_forces(sections)
        steady = _cleaned(forces @ scaled, np.abs(analysis.statics.steady).max(axis=1) * np.abs(scaled).max())
        work = [steady, *(self._varying_work(group, sections, scaled, values) for group in analysis.statics.groups)]
        dissipation = self._dissipation(sections, senses, rotations)
        return Mechanism(hinges, rotations, np.append(dissipation, -np.concatenate(work)))

    def _dissipation(self, sections: np.ndarray, senses: np.ndarray, rotations: np.ndarray) -> np.ndarray:
        first, second, t = self.analysis.sections.limit_columns(sections)
        terms = self._limit_terms[np.tile(senses, 2), np.append(first, second)]
        return np.bincount(terms, np.append((1 - t) * rotations, t * rotations), self.strengths)

    def _varying_work(
        self, group: np.ndarray, sections: np.ndarray, rotations: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        """Collapse takes the worst state for the whole mechanism, and the other limits that for each hinge."""
        statics, components = self.analysis.statics, group[COMPONENTS]
        first, count = group[[FIRST_PATTERN, POSITIONS] if statics.one_state else [FIRST_EXTREME, EXTREMES]]
        patterns = statics.patterns[first : first + count * components]
        effects = (patterns[:, sections] * rotations).reshape(count, components, -1)
        if statics.one_state:
            effects = effects.sum(axis=2, keepdims=True)
        loads = values[statics.group_rows[group[FIRST_ROW] : group[FIRST_ROW] + components]]
        states = (loads @ effects)[:, None] * values[group[LOW_ROW:], None]
        positions, extremes = np.divmod(states.reshape(2 * count, -1).argmax(axis=0), 2)
        work = np.zeros((2, components))
        np.add.at(work, extremes, effects[positions, :, np.arange(len(positions))])
        return _cleaned(work.T.ravel(), np.abs(patterns[-components:]).max() * np.abs(rotations).max())

    def every_hinge_set(self) -> list[tuple[int, ...]] | None:
        """The hinges of all mechanisms, in both directions, or None if the frame is too large to list them."""
        analysis = self.analysis
        count, size = len(analysis.sections), analysis.redundancy + 1
        if analysis.sections.spans or math.comb(count, size) > _MOST_SUBSETS:
            return None
        found: set[tuple[int, ...]] = set()
        if analysis.limit == "shakedown":
            redundant = np.flatnonzero(np.linalg.norm(analysis.self_stresses, axis=1) > _NEGLIGIBLE).tolist()
            found |= {(2 * c, 2 * c + 1) for c in redundant}
        subsets = np.array(list(combinations(range(count), size)), np.int64).reshape(-1, size)
        left, singular, _ = np.linalg.svd(analysis.self_stresses[subsets])
        single = (singular > _NEGLIGIBLE).all(axis=1)
        subsets, rotations = subsets[single], left[single, :, -1]
        for direction in (1, -1):
            codes = np.where(np.abs(rotations) > _NEGLIGIBLE, 2 * subsets + (direction * rotations < 0), -1)
            found |= {tuple(code for code in row if code >= 0) for row in codes.tolist()}
        return sorted(found)


def _cleaned(work: np.ndarray, scale: np.ndarray | float) -> np.ndarray:
    """Zero for a load whose work is only rounding error."""
    return np.where(np.abs(work) > _NEGLIGIBLE * scale, work, 0.0)
