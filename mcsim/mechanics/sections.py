"""The sections at which forces are limited, and the forces that unit loads cause there.

The order of the sections is that of `mcsim_kernels.frames.layout`.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from mcsim.errors import ModelError, at_most, located
from mcsim.mechanics.parts import Load
from mcsim.mechanics.structure import Structure
from mcsim.pacing import paced

#: The most forces that are stored for the loads that vary or move: one for each position and section.
MAX_INFLUENCES = 120_000_000
_SECTIONS_AT_ONCE = 512
_DIRECTIONS = {"fx": 0, "qx": 0, "fy": 1, "qy": 1, "mz": 2}


class UnitLoad(NamedTuple):
    """One component of a load at unit value, with a column for each position it can take."""

    nodal: np.ndarray  # what reaches the nodes when the members are simply supported
    local: np.ndarray  # the forces that it then causes at the sections
    kinks: np.ndarray  # and the end rotations, times EI


def _grid(fineness: int) -> np.ndarray:
    """Places along a span, from 0 to 1: every hundredth, and closer within a tenth of either end.

    A hinge at t, between places h apart, overstates the load factor by up to h^2 / (4 t (1 - t)).
    Near the ends h therefore shrinks as sqrt(t), which keeps that under 3e-4.
    """
    steps = np.arange(60 * 2**fineness + 1) / 2**fineness
    half = np.where(steps < 20, steps**2 / 4000, (steps - 10) / 100)
    return np.append(half, 1 - half[-2::-1]).round(12)


class Sections:
    """Section c limits an axial force or a moment, in `member[c]` at the fraction `position[c]` of its length."""

    def __init__(self, structure: Structure, loads: Sequence[Load], row: Callable[[Any], int], fineness: int) -> None:
        self.structure, self.grid = structure, _grid(fineness)
        self.inner = self.grid[1:-1].copy()
        self.spans = sorted({i for load in loads for i in self._loaded_beams(load)})
        self._twisted = {structure.node(load.node) for load in loads if load.mz is not None}
        self._places: list[tuple[int, float, bool]] = []
        self._limits: list[tuple[int, int]] = []
        moments = self._add_moments(row)
        self._add_axial_forces(row)
        self.ends = len(self._places)
        span_moments = np.array([[moments.get((i, end), (0, 0)) for end in (0, 1)] for i in self.spans], np.int64)
        self.span_ends, self.span_signs = span_moments.reshape(-1, 2, 2).transpose(2, 0, 1).copy()
        for i in self.spans:
            self._places += [(i, t, False) for t in self.inner]
            self._limits += [self._moment_rows(i, end, row) for end in (0, 1)]
        self.member, self.position, self.axial = (np.array(column) for column in zip(*self._places, strict=True))
        self.limit_rows = np.array(self._limits, np.int64).T.copy()
        self._check_influences([load for load in loads if load.multipliers is not None], row)

    def _check_influences(self, loads: Sequence[Load], row: Callable[[Any], int]) -> None:
        spans, positions = set(self.spans), {}
        for number, load in enumerate(loads):
            count = sum(len(self.grid) if i in spans else 2 for i in self._members_under(load)) if load.along else 1
            for value in load.components.values():
                positions[number if load.group is None else load.group, row(value)] = count
        at_most(
            MAX_INFLUENCES,
            sum(positions.values()) * len(self),
            "pairs of a section and a position of a varying or moving load",
            "shorten the paths of moving loads, or use fewer loads; a beam needs no nodes between its supports",
        )

    def outline(self) -> Sections:
        """Only the ends and the midspans, which settle the forces of loads that do not move."""
        outline, kept = copy.copy(self), np.append(np.arange(self.ends), self.midspans())
        outline.member, outline.position, outline.axial = self.member[kept], self.position[kept], self.axial[kept]
        outline.grid, outline.inner = np.array([0.0, 0.5, 1.0]), np.array([0.5])
        return outline

    def __len__(self) -> int:
        return len(self.member)

    def _members_under(self, load: Load) -> list[int]:
        return [self.structure.member(names) for names in pairwise(load.member or load.along or ())]

    def _loaded_beams(self, load: Load) -> list[int]:
        structure = self.structure
        with located(str(load)):
            if load.node is not None:
                node = structure.node(load.node)
                if load.mz is not None and not structure.turns[node] and not structure.held[node, 2]:
                    raise ModelError("only pinned ends meet there, so nothing can carry mz")
            beams = [i for i in self._members_under(load) if structure.members[i].mp is not None]
            if load.member and not beams:
                raise ModelError("a bar cannot carry a line load: give the member mp, or load its nodes")
        return beams

    def _moment_rows(self, i: int, end: int, row: Callable[[Any], int]) -> tuple[int, int]:
        sagging, hogging = self.structure.members[i].moment_limits(end)
        return row(sagging), row(hogging)

    def _add_moments(self, row: Callable[[Any], int]) -> dict[tuple[int, int], tuple[int, int]]:
        """Map each (member, end) to its section and sign. Two ends with one moment and one strength share a section."""
        structure, moments = self.structure, {}
        for node in range(len(structure.nodes)):
            meeting = np.argwhere((structure.ends == node) & structure.carried[:, 1:]).tolist()
            alone = len(meeting) == 2 and not structure.held[node, 2] and node not in self._twisted
            turning = [int(structure.senses[i]) * (2 * end - 1) for i, end in meeting]
            for k, (i, end) in enumerate(meeting):
                limits = self._moment_rows(i, end, row)
                if alone and k == 1 and limits[:: (sign := -turning[0] * turning[1])] == self._limits[-1]:
                    moments[i, end] = (len(self._places) - 1, sign)
                    continue
                moments[i, end] = (len(self._places), 1)
                self._places.append((i, float(end), False))
                self._limits.append(limits)
        return moments

    def _add_axial_forces(self, row: Callable[[Any], int]) -> None:
        for i, member in enumerate(self.structure.members):
            if member.tension is not None:
                for position in (0.0, 1.0) if i in self.spans else (0.5,):
                    self._places.append((i, position, True))
                    self._limits.append((row(member.tension), row(member.compression)))
        if not self._places:  # only simply supported beams: the kernels need one end section, and its force is zero
            self._places.append((0, 0.0, False))
            self._limits.append(self._moment_rows(0, 0, row))

    def weights(self) -> np.ndarray:
        """The force at each section, as a combination of its member's three basic forces."""
        bending = ~self.axial
        return np.column_stack([self.axial, bending * (1 - self.position), bending * self.position])

    def forces(self, basic: np.ndarray) -> np.ndarray:
        """Forces at the sections from columns of basic forces."""
        weights, basic = self.weights(), basic.reshape(len(basic) // 3, 3, -1)
        forces = np.empty((len(self), basic.shape[2]))
        for start in paced(range(0, len(self), _SECTIONS_AT_ONCE)):
            some = slice(start, start + _SECTIONS_AT_ONCE)
            forces[some] = np.einsum("ck,ckp->cp", weights[some], basic[self.member[some]])
        return forces

    def midspans(self) -> np.ndarray:
        return self.ends + len(self.inner) * np.arange(len(self.spans)) + len(self.inner) // 2

    def span_of(self, inner: np.ndarray) -> np.ndarray:
        return (inner - self.ends) // len(self.inner)

    def limit_columns(self, sections: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Two columns of `limit_rows` for each section, and the weight of the second in its strength."""
        inner = sections >= self.ends
        first = np.where(inner, self.ends + 2 * self.span_of(sections), sections)
        return first, first + inner, inner * self.position[sections]

    def family(self, hinges: tuple[int, ...]) -> tuple[int, ...]:
        """The hinges without their positions within spans."""
        first, span = 2 * self.ends, 2 * len(self.inner)
        return tuple(sorted(h if h < first else first + (h - first) // span * 2 + h % 2 for h in hinges))

    def unit_load(self, load: Load, component: str) -> UnitLoad:
        """A moving load must lie along one member."""
        direction = _DIRECTIONS[component]
        if load.node is not None:
            unit = self._no_load(1)
            size = 1 / self.structure.unit_length if component == "mz" else 1.0
            unit.nodal[3 * self.structure.node(load.node) + direction] = size
            return unit
        (member,) = self._members_under(load)
        return self._line_load(member, direction) if load.member else self._moving_load(member, direction)

    def _no_load(self, positions: int) -> UnitLoad:
        sizes = 3 * len(self.structure.nodes), len(self), 3 * len(self.structure.members)
        return UnitLoad(*(np.zeros((size, positions)) for size in sizes))

    def _line_load(self, i: int, direction: int) -> UnitLoad:
        structure, unit, here = self.structure, self._no_load(1), self.member == i
        length, t = structure.lengths[i], self.position[here]
        total = length * structure.unit_length
        along, bending = total * structure.axes[i, direction], total * length * structure.sagging[i, direction]
        unit.nodal[3 * structure.ends[i] + direction] = total / 2
        unit.local[here, 0] = np.where(self.axial[here], along * (0.5 - t), bending * t * (1 - t) / 2)
        unit.kinks[3 * i + 1 : 3 * i + 3] = bending * length / 24
        return unit

    def _moving_load(self, i: int, direction: int) -> UnitLoad:
        structure, here = self.structure, self.member == i
        p = self.grid if i in self.spans else np.array([0.0, 1.0])
        unit = self._no_load(len(p))
        unit.nodal[3 * structure.ends[i] + direction] = 1 - p, p
        if i in self.spans:
            length, t = structure.lengths[i], self.position[here, None]
            along, bending = structure.axes[i, direction], length * structure.sagging[i, direction]
            moments = bending * np.minimum(t, p) * (1 - np.maximum(t, p))
            unit.local[here] = np.where(self.axial[here, None], along * (1 - t - p), moments)
            unit.kinks[3 * i + 1 : 3 * i + 3] = bending * length * p * (1 - p) * np.array([2 - p, 1 + p]) / 6
        return unit
