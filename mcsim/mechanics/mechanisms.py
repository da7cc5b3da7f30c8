"""Mechanisms as work equations: margin = dissipation - work, linear in the strengths and the loads."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from mcsim.mechanics.analysis import Analysis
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


@dataclass(frozen=True, eq=False)
class Mechanism:
    """Hinges (twice the section, plus one for the negative sense), their sizes, and the margin's coefficients."""

    hinges: tuple[int, ...]
    rotations: np.ndarray
    coefficients: np.ndarray
    #: The hinges without their positions within spans.
    family: tuple[int, ...]

    @functools.cached_property
    def identity(self) -> bytes:
        """Equal for mechanisms with the same equation, term by term, since the terms have different units."""
        terms = np.flatnonzero(self.coefficients)
        ratios = self.coefficients[terms] / np.abs(self.coefficients).max()
        return np.concatenate([terms, np.sign(ratios), np.log(np.abs(ratios)).round(8) + 0.0]).tobytes()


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
        normals = analysis.self_stresses_at(sections) * signs[:, None]
        scaled = np.abs(np.linalg.eigh(normals @ normals.T)[1][:, 0])  # no self-stress does work on a mechanism
        rotations = scaled / analysis.units[sections]
        sizes = rotations * np.where(analysis.sections.axial[sections], 1, analysis.structure.unit_length)
        unit = rotations[np.where(sizes > 0.099 * sizes.max(), sizes, np.inf).argmin()]
        rotations, scaled = rotations / unit, signs * scaled / unit
        forces = analysis.steady_forces(sections)
        steady = _cleaned(forces @ scaled, np.abs(analysis.statics.steady).max(axis=1) * np.abs(scaled).max())
        work = [steady, *(self._varying_work(group, sections, scaled, values) for group in analysis.statics.groups)]
        dissipation = self._dissipation(sections, senses, rotations)
        coefficients = np.append(dissipation, -np.concatenate(work))
        return Mechanism(hinges, rotations, coefficients, analysis.sections.family(hinges))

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

    def grid_errors(self, mechanism: Mechanism) -> np.ndarray:
        """For a unit of each term, the most that hinges between the grid's places could take from the margin.

        Between places h apart, a parabola of moments with midspan height s rises by up to s h^2.
        """
        layout, sections = self.analysis.sections, np.array(mechanism.hinges) // 2
        inner = sections >= layout.ends
        spacings = np.interp(layout.position[sections], layout.grid, np.gradient(layout.grid))
        turns = mechanism.rotations * self.analysis.units[sections] * spacings**2
        return self._sags[:, layout.span_of(sections[inner])] @ turns[inner]

    @functools.cached_property
    def _sags(self) -> np.ndarray:
        """The largest free midspan moment that a unit of each term (rows) causes in each span (columns)."""
        statics, layout = self.analysis.statics, self.analysis.sections
        middles, reach, patterns = layout.midspans(), len(layout.inner) // 2, statics.patterns
        varying = np.abs(patterns[:, middles] - (patterns[:, middles - reach] + patterns[:, middles + reach]) / 2)
        sags = [np.zeros((self.strengths, len(middles))), np.abs(statics.steady[:, layout.ends :])]
        for first, positions, components in statics.groups[:, [FIRST_PATTERN, POSITIONS, COMPONENTS]]:
            own = varying[first : first + positions * components].reshape(positions, components, -1)
            sags.append(np.repeat(own.max(axis=0), 2, axis=0))
        return np.vstack(sags)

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
