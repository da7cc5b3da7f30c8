"""Assemble a frame's equilibrium, strengths and loads into the arrays that the kernels read."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mcsim.errors import ModelError
from mcsim.models.frames.parts import Load
from mcsim.models.frames.sections import Sections, UnitLoad
from mcsim_kernels.frames.layout import Statics

_SCALE_RANGE = 30.0  # scales only steer the search, so limit what they cost in precision
_ROUNDING = 1e-12
_WEAKEST_PATH = 2.5


class Assembly:
    """Builds `Statics`. The force at section c, in the user's units, is `units[c]` times the kernels' force."""

    def __init__(
        self, sections: Sections, limit: str, typical: np.ndarray, stiffness: tuple[np.ndarray, np.ndarray]
    ) -> None:
        self.sections, self.structure, self.limit, self.stiffness = sections, sections.structure, limit, stiffness
        m = sections.ends
        lengths = np.where(sections.axial, 1.0, self.structure.unit_length)
        strengths = typical[sections.limit_rows].max(axis=0)
        within_spans = np.repeat(strengths[m:].reshape(-1, 2).max(axis=1), len(sections.inner))
        strengths = np.append(strengths[:m], within_spans) / lengths
        middle = np.median(strengths[strengths > 0]) if (strengths > 0).any() else 1.0
        self.scales = np.clip(strengths, middle / _SCALE_RANGE, middle * _SCALE_RANGE)
        self.units = self.scales * lengths
        self.self_stresses = self._self_stresses()
        self._direct: dict[int, np.ndarray] = {}
        #: For each member, its largest elastic axial force over the load that causes it.
        self.thrusts = np.zeros(len(self.structure.members))

    def _self_stresses(self) -> np.ndarray:
        """Scaled self-stresses at every section, orthonormal over the end sections. First yield allows none."""
        if self.limit == "first_yield":
            return np.zeros((len(self.sections), 0))
        m, fields = self.sections.ends, self.sections.forces(self.structure.self_stresses)
        _, singular, right = np.linalg.svd(fields[:m], full_matrices=False)
        fields = fields @ right[singular > 1e-9].T / self.scales[:, None]  # drop those that no limit restrains
        _, singular, right = np.linalg.svd(fields[:m], full_matrices=False)
        return fields @ (right.T / singular)

    def statics(self, loads: Sequence[Load], row: Callable[[Any], int]) -> Statics:
        sections, m = self.sections, self.sections.ends
        basis, midspans = self.self_stresses[:m], sections.midspans()
        steady_rows, steady = self._steady([load for load in loads if load.multipliers is None], row)
        groups, group_rows, patterns = self._varying([load for load in loads if load.multipliers is not None], row)
        return Statics(
            projector=np.ascontiguousarray(basis @ basis.T),
            inner=sections.inner,
            span_ends=sections.span_ends,
            span_weights=sections.span_signs * self.scales[sections.span_ends] / self.scales[midspans, None],
            limit_rows=sections.limit_rows,
            limit_scales=1 / np.append(self.units[:m], np.repeat(self.units[midspans], 2)),
            steady_rows=steady_rows,
            steady=steady,
            groups=groups,
            group_rows=group_rows,
            patterns=patterns,
            one_state=self.limit == "collapse" and len(groups) > 0,
        )

    def _forces(self, unit: UnitLoad, basic: np.ndarray) -> np.ndarray:
        """Scaled forces at the sections, a row for each position of the load."""
        forces = self.sections.forces(basic) + unit.local
        forces[np.abs(forces) < _ROUNDING * max(np.abs(unit.nodal).max(), np.abs(basic).max())] = 0.0
        return forces.T / self.scales

    def _elastic(self, unit: UnitLoad) -> np.ndarray:
        basic = self.structure.elastic_forces(self.structure.inverse @ unit.nodal, unit.kinks, *self.stiffness)
        self.thrusts = np.maximum(
            self.thrusts, np.abs(basic[::3] / np.abs(unit.nodal).sum(axis=0).clip(1e-300)).max(axis=1)
        )
        return self._forces(unit, basic)

    def _shortest_path(self, unit: UnitLoad) -> np.ndarray:
        """Forces that stay near their load, so that envelopes overlap little and few states need trying."""
        m, costs = self.sections.ends, np.zeros((len(self.structure.members), 3))
        np.add.at(
            costs, self.sections.member[:m], self.sections.weights()[:m] * self.scales.min() / self.scales[:m, None]
        )
        basic = np.zeros((costs.size, unit.nodal.shape[1]))
        for movement in np.flatnonzero(unit.nodal.any(axis=1) & self.structure.free).tolist():
            if movement not in self._direct:
                load = np.arange(len(unit.nodal)) == movement
                self._direct[movement] = self.structure.direct_forces(load.astype(float), costs.ravel())
            basic += np.outer(self._direct[movement], unit.nodal[movement])
        return self._forces(unit, basic)

    def _for_collapse(self, unit: UnitLoad) -> np.ndarray:
        """Any forces in equilibrium give the same answer. The shortest path is quickest, unless it is much weaker."""
        direct, elastic = self._shortest_path(unit), self._elastic(unit)
        return direct if np.abs(direct).max() <= _WEAKEST_PATH * np.abs(elastic).max() else elastic

    def _by_row(self, loads: Sequence[Load], row: Callable[[Any], int]) -> dict[int, UnitLoad]:
        """The loads' components, with those of equal value merged."""
        merged: dict[int, UnitLoad] = {}
        for load in loads:
            for component, value in load.components.items():
                unit = self.sections.unit_load(load, component)
                if (other := merged.get(row(value))) is not None:
                    unit = UnitLoad(*map(np.add, unit, other))
                merged[row(value)] = unit
        return merged

    def _steady(self, loads: Sequence[Load], row: Callable[[Any], int]) -> tuple[np.ndarray, np.ndarray]:
        units, m, midspans = self._by_row(loads, row), self.sections.ends, self.sections.midspans()
        steady = np.zeros((len(units), m + len(midspans)))
        if units:
            together = UnitLoad(*map(np.hstack, zip(*units.values(), strict=True)))
            steady[:, :m] = self._elastic(together)[:, :m]
            steady[:, m:] = together.local[midspans].T / self.scales[midspans]
        return np.array(list(units), np.int64), steady

    def _varying(self, loads: Sequence[Load], row: Callable[[Any], int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        table, rows, patterns = [], list[int](), [np.empty((0, len(self.sections)))]
        analyse = self._for_collapse if self.limit == "collapse" else self._elastic
        for (low, high), members in _groups(loads, row):
            units = self._by_row(members, row)
            states = np.stack([analyse(unit) for unit in units.values()], axis=1)
            first = extreme = sum(map(len, patterns))
            patterns.append(states.reshape(-1, len(self.sections)))
            extremes = len(states)
            if len(units) == 1 and extremes > 2:  # with one component, two patterns give the whole envelope
                extreme, extremes = first + len(states), 2
                patterns += [states.max(axis=0), states.min(axis=0)]
            table.append([len(rows), len(units), first, len(states), extreme, extremes, low, high])
            rows += units
        return np.array(table, np.int64).reshape(-1, 8), np.array(rows, np.int64), np.vstack(patterns).copy("C")


def _groups(loads: Sequence[Load], row: Callable[[Any], int]) -> list[tuple[tuple[int, ...], list[Load]]]:
    """The rows of the multipliers, and the loads, of each independent group."""
    groups: dict[object, tuple[tuple[int, ...], list[Load]]] = {}
    for index, load in enumerate(loads):
        multipliers = tuple(map(row, load.multipliers or ()))
        shared, members = groups.setdefault(index if load.group is None else load.group, (multipliers, []))
        if shared != multipliers:
            raise ModelError(f"{load}: all loads of group {load.group!r} must have the same varies")
        members.append(load)
    return list(groups.values())
