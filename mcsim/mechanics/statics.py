"""Assemble a frame's equilibrium, strengths and loads into the arrays that the kernels read."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from mcsim.errors import ModelError
from mcsim.heartbeat import heartbeat
from mcsim.mechanics.parts import Load
from mcsim.mechanics.sections import Sections, UnitLoad
from mcsim.mechanics.structure import Elasticity
from mcsim.mechanics.subspaces import Span
from mcsim.pacing import paced
from mcsim_kernels.frames.layout import Statics

_SCALE_RANGE = 30.0  # scales only steer the search, so limit what they cost in precision
_ROUNDING = 1e-12
_WEAKEST_PATH = 2.5
_LOADS_AT_ONCE = 256


class Assembly:
    """Builds `Statics`. The force at section c, in the user's units, is `units[c]` times the kernels' force."""

    def __init__(
        self, sections: Sections, limit: str, typical: np.ndarray, stiffness: tuple[np.ndarray, np.ndarray]
    ) -> None:
        self.sections, self.structure, self.limit = sections, sections.structure, limit
        m = sections.ends
        lengths = np.where(sections.axial, 1.0, self.structure.unit_length)
        strengths = typical[sections.limit_rows].max(axis=0)
        within_spans = np.repeat(strengths[m:].reshape(-1, 2).max(axis=1), len(sections.inner))
        strengths = np.append(strengths[:m], within_spans) / lengths
        middle = np.median(strengths[strengths > 0]) if (strengths > 0).any() else 1.0
        self.scales = np.clip(strengths, middle / _SCALE_RANGE, middle * _SCALE_RANGE)
        self.units = self.scales * lengths
        self._outline, basic = sections.outline(), self.structure.self_stresses()
        self.self_stresses = self._self_stresses(basic)
        self._elasticity = Elasticity(self.structure, basic, *stiffness)
        self._direct: dict[int, np.ndarray] = {}
        #: For each member, its largest elastic axial force over the load that causes it.
        self.thrusts = np.zeros(len(self.structure.members))

    def _self_stresses(self, basic: np.ndarray) -> np.ndarray:
        """Orthonormal, scaled self-stresses at the end sections. First yield allows none."""
        m = self.sections.ends
        if self.limit == "first_yield":
            return np.zeros((m, 0))
        restrained = Span(self._outline.forces(basic)[:m], pivoting=True).basis()  # without those that no limit holds
        return Span(restrained / self.scales[:m, None]).basis()

    def statics(self, loads: Sequence[Load], row: Callable[[Any], int]) -> Statics:
        sections, m = self.sections, self.sections.ends
        basis, midspans = self.self_stresses, sections.midspans()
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

    def _forces(self, sections: Sections, unit: UnitLoad, basic: np.ndarray) -> np.ndarray:
        """Forces at the sections, a row for each position of the load."""
        forces = sections.forces(basic) + unit.local
        forces[np.abs(forces) < _ROUNDING * max(np.abs(unit.nodal).max(), np.abs(basic).max())] = 0.0
        return forces.T

    def _elastic(self, unit: UnitLoad) -> np.ndarray:
        basic = self.structure.balanced(self.structure.inverse @ unit.nodal, unit.nodal)
        basic = self._elasticity.compatible(basic, unit.kinks)
        self.thrusts = np.maximum(
            self.thrusts, np.abs(basic[::3] / np.abs(unit.nodal).sum(axis=0).clip(1e-300)).max(axis=1)
        )
        return basic

    def _shortest_path(self, unit: UnitLoad) -> np.ndarray:
        """Basic forces that stay near their load, so that envelopes overlap little and few states need trying."""
        m, costs = self.sections.ends, np.zeros((len(self.structure.members), 3))
        np.add.at(
            costs, self.sections.member[:m], self._outline.weights()[:m] * self.scales.min() / self.scales[:m, None]
        )
        basic = np.zeros((costs.size, unit.nodal.shape[1]))
        for movement in np.flatnonzero(unit.nodal.any(axis=1) & self.structure.free).tolist():
            if movement not in self._direct:
                load = np.arange(len(unit.nodal)) == movement
                self._direct[movement] = self.structure.direct_forces(load.astype(float), costs.ravel())
            basic += np.outer(self._direct[movement], unit.nodal[movement])
        return basic

    def _steady(self, loads: Sequence[Load], row: Callable[[Any], int]) -> tuple[np.ndarray, np.ndarray]:
        m, outline = self.sections.ends, self._outline
        units = _by_row(outline, loads, row)
        columns, steady = list(units.values()), np.zeros((len(units), len(outline)))
        for start in range(0, len(units), _LOADS_AT_ONCE):
            together = UnitLoad(*map(np.hstack, zip(*columns[start : start + _LOADS_AT_ONCE], strict=True)))
            forces = self._forces(outline, together, self._elastic(together))
            steady[start : start + _LOADS_AT_ONCE] = np.hstack([forces[:, :m], together.local[m:].T])
        return np.array(list(units), np.int64), steady / np.append(
            self.scales[:m], self.scales[self.sections.midspans()]
        )

    def _states(self, loads: Sequence[Load], row: Callable[[Any], int]) -> tuple[list[int], np.ndarray]:
        """The rows of a group's components, and their scaled forces by position, component and section."""
        sections, path = self.sections, loads[0].along
        stretches = [[replace(loads[0], along=pair)] for pair in pairwise(path)] if path else [loads]

        def forces(analyse: Callable[[UnitLoad], np.ndarray]) -> np.ndarray:
            parts = []
            for stretch in paced(stretches):
                units = _by_row(sections, stretch, row).values()
                parts.append(np.stack([self._forces(sections, unit, analyse(unit)) / self.scales for unit in units], 1))
            return np.concatenate(parts)

        def largest(states: np.ndarray) -> np.ndarray:
            return np.maximum(states.max(axis=(0, 2)), -states.min(axis=(0, 2)))

        states = forces(self._elastic)
        if self.limit == "collapse":
            # Any forces in equilibrium give the same answer. The shortest path is quickest, unless it is much weaker.
            direct = forces(self._shortest_path)
            np.copyto(states, direct, where=(largest(direct) <= _WEAKEST_PATH * largest(states))[:, None])
        return list(dict.fromkeys(row(value) for load in loads for value in load.components.values())), states

    def _varying(self, loads: Sequence[Load], row: Callable[[Any], int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        table, rows, patterns = [], list[int](), [np.empty((0, len(self.sections)))]
        for (low, high), members in load_groups(loads, row):
            own, states = self._states(members, row)
            first = extreme = sum(map(len, patterns))
            patterns.append(states.reshape(-1, len(self.sections)))
            extremes = len(states)
            if len(own) == 1 and extremes > 2:  # with one component, two patterns give the whole envelope
                extreme, extremes = first + len(states), 2
                patterns += [states.max(axis=0), states.min(axis=0)]
            table.append([len(rows), len(own), first, len(states), extreme, extremes, low, high])
            rows += own
        heartbeat()
        joined = np.concatenate(patterns, out=np.empty((sum(map(len, patterns)), len(self.sections))))
        return np.array(table, np.int64).reshape(-1, 8), np.array(rows, np.int64), joined


def _by_row(sections: Sections, loads: Sequence[Load], row: Callable[[Any], int]) -> dict[int, UnitLoad]:
    """The loads' components, with those of equal value merged."""
    merged: dict[int, UnitLoad] = {}
    for load in paced(loads):
        for component, value in load.components.items():
            unit = sections.unit_load(load, component)
            if (other := merged.get(row(value))) is not None:
                unit = UnitLoad(*map(np.add, unit, other))
            merged[row(value)] = unit
    return merged


def load_groups(loads: Sequence[Load], row: Callable[[Any], int]) -> list[tuple[tuple[int, ...], list[Load]]]:
    """The rows of the multipliers, and the loads, of each independent group."""
    groups: dict[object, tuple[tuple[int, ...], list[Load]]] = {}
    for index, load in enumerate(loads):
        multipliers = tuple(map(row, load.multipliers or ()))
        shared, members = groups.setdefault(index if load.group is None else load.group, (multipliers, []))
        if shared != multipliers:
            raise ModelError(f"{load}: all loads of group {load.group!r} must have the same varies")
        members.append(load)
    return list(groups.values())
