"""Limit analysis of a frame for arrays of sampled values: a row for each quantity, a column for each sample."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mcsim.errors import ModelError
from mcsim.heartbeat import heartbeat
from mcsim.mechanics.parts import Load
from mcsim.mechanics.sections import Sections
from mcsim.mechanics.statics import Assembly
from mcsim.mechanics.structure import Structure
from mcsim.mechanics.subspaces import Span
from mcsim.turns import turns
from mcsim_kernels.frames.layout import COMPONENTS, EXTREMES, POSITIONS, Statics, allocate
from mcsim_kernels.frames.screen import LANES, screen
from mcsim_kernels.frames.solve import NOT_FINITE, SEARCH_ENTRIES, TOO_MANY_STATES, solve
from mcsim_kernels.turns import DONE

LIMITS = ("collapse", "shakedown", "first_yield")

_NEARLY_FAILED = 1 - 1e-8  # samples above this utilisation are solved in full
_GREATEST_THRUST = 50  # times the load
# A frame is large from this product of its end sections and its redundant forces, as is a building of 120 members.
_LARGE = 40_000
# A search from a utilisation of zero would first put hinges all over a large frame, so it steps down through these.
_FLOORS = 0.8 ** np.arange(-2, 11)
_GAIN_OF_FLOORS = 20
# Nominal nanoseconds after which a large frame's solutions under a budget end.
_MOST_EFFORT = 1e9
_TUNING_STEPS = 40
_TUNING_TARGET = 0.8
_WATCHED = (0.3, 0.5, 0.7)  # positions within spans that tuning looks at


class UndefinedSample(Exception):
    """A strength or a load of sample `column` is not a finite number."""

    def __init__(self, column: int) -> None:
        self.column = column


class Solutions(NamedTuple):
    """For each sample, one over its load factor, and its governing mechanism."""

    utilisations: np.ndarray
    mechanisms: np.ndarray
    fingerprints: np.ndarray

    @property
    def load_factors(self) -> np.ndarray:
        with np.errstate(divide="ignore", over="ignore"):
            return 1 / self.utilisations

    def hinges(self, sample: int) -> tuple[int, ...]:
        """The mechanism's hinges, each as twice its section plus one for the negative sense."""
        found = self.mechanisms[sample]
        return tuple(sorted(found[1 : 1 + found[0]].tolist()))


def _arching(structure: Structure, thrusts: np.ndarray) -> tuple[str, ...]:
    """A rounded coordinate can turn a straight beam into a flat arch, which rigid members make unbreakable."""
    thrusts = thrusts * [member.tension is None for member in structure.members]
    if thrusts.max() <= _GREATEST_THRUST:
        return ()
    return (
        f"{structure.members[thrusts.argmax()]} has no axial limit, and carries {thrusts.max():.0f} times a load as a "
        "flat arch: if its nodes should be in line, give their coordinates exactly; if not, give it axial limits",
    )


class Analysis:
    """Exact load factors and decisions. Each sample's answer is independent of all other samples."""

    def __init__(
        self,
        sections: Sections,
        loads: Sequence[Load],
        limit: str,
        row: Callable[[Any], int],
        typical: np.ndarray,
        stiffness: tuple[np.ndarray, np.ndarray],
    ) -> None:
        heartbeat("analysing the frame")
        structure = self.structure = sections.structure
        self.sections, self.limit, self.typical = sections, limit, typical
        assembly = Assembly(self.sections, limit, typical, stiffness)
        self.units, self.self_stresses = assembly.units, assembly.self_stresses
        self.statics = assembly.statics(loads, row)
        self.warnings = structure.loose_joints + _arching(structure, assembly.thrusts)
        self.strength_rows = np.unique(self.statics.limit_rows)
        self.screens = not len(self.statics.groups)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Numba would compile anew for arrays that arrive read-only from another process.
        *arrays, one_state = state["statics"]
        self.__dict__.update(state, statics=Statics._make([*map(np.array, arrays), one_state]))

    @property
    def redundancy(self) -> int:
        return self.self_stresses.shape[1]

    @property
    def is_large(self) -> bool:
        return self.self_stresses.size > _LARGE

    @property
    def _envelope_cost(self) -> float:
        """Nominal nanoseconds, as the other costs are."""
        groups = self.statics.groups
        patterns = (groups[:, EXTREMES] * (groups[:, COMPONENTS] + 2)).sum()
        return float(300 + len(self.sections) * (4 + 0.4 * patterns) + 0.1 * self.statics.steady.size)

    @property
    def _field_cost(self) -> float:
        return self._envelope_cost + (4 * self.sections.ends + len(self.sections)) * (self.redundancy + 1)

    @property
    def solving_cost(self) -> float:
        states = self.statics.groups[:, POSITIONS].sum() * self.statics.one_state
        return float(self._field_cost * (1 + states)) / (_GAIN_OF_FLOORS if self.is_large else 1)

    @property
    def deciding_cost(self) -> float:
        screened = self.sections.ends + 4 * len(self.sections.spans)
        first = 0.1 * screened * (len(self.statics.steady) + 10) if self.screens else self._envelope_cost
        return first + (0.3 if self.is_large else 0.01) * self.solving_cost

    def budget(self, cost: float, samples: int) -> float:
        """A budget for `solve` that covers all the samples, unless states of the loads raise the cost past `cost`."""
        return max(cost / self._field_cost, samples)

    def solve(
        self, values: np.ndarray, columns: np.ndarray | None = None, floor: float = 0.0, budget: float = np.inf
    ) -> Solutions:
        """Solve the given columns (default: all). Utilisations below `floor` are returned as `floor`.

        A `budget` limits the number of load envelopes tried, at least one a sample; later samples are left out.
        In a large frame it limits the effort too.
        """
        samples = np.ascontiguousarray(values.T if columns is None else values.T[columns])
        count = len(samples)
        found = Solutions(np.empty(count), np.empty((count, self.redundancy + 3), np.int32), np.empty(count, np.uint64))
        work, search = allocate(self.statics, self.redundancy), np.zeros(SEARCH_ENTRIES, np.int64)
        floors = np.append(_FLOORS[floor < _FLOORS] if self.is_large else [], floor)
        effort = _MOST_EFFORT if self.is_large and budget < np.inf else np.inf
        for turn in turns(count, 1.0):
            if solve(self.statics, work, samples, floors, (float(budget), effort), *found, search, turn):
                found = Solutions(*(array[: turn[DONE]] for array in found))
                break
        if count and (code := found.utilisations.min()) < 0:
            column = int(found.utilisations.argmin())
            if code == NOT_FINITE:
                raise UndefinedSample(column if columns is None else int(columns[column]))
            if code == TOO_MANY_STATES:
                raise ModelError(
                    "too many combinations of the varying loads come close to collapse: tie those that act "
                    'together with group, or use limit = "shakedown", which is on the safe side'
                )
            raise ModelError(
                "the limit analysis lost its precision: the frame is nearly a mechanism, "
                "or its lengths or loads differ by many orders of magnitude"
            )
        return found

    def decide(self, values: np.ndarray) -> tuple[np.ndarray, Solutions]:
        """The columns that screening does not prove safe, and their solutions, exact for all that fail."""
        columns = np.arange(values.shape[1])
        if self.screens:
            columns = columns[: screen(self.statics, values, _NEARLY_FAILED, np.empty((4, LANES)), columns)]
        return columns, self.solve(values, columns, _NEARLY_FAILED)

    def _along_spans(self, fields: np.ndarray, sections: np.ndarray) -> np.ndarray:
        """Rows of forces at the end sections, read at any sections as straight within each span."""
        inner = sections >= self.sections.ends
        forces = fields[:, np.where(inner, 0, sections)]
        spans, t = self.sections.span_of(sections[inner]), self.sections.position[sections[inner]]
        ends = fields[:, self.statics.span_ends[spans]] * self.statics.span_weights[spans]
        forces[:, inner] = (1 - t) * ends[..., 0] + t * ends[..., 1]
        return forces

    def self_stresses_at(self, sections: np.ndarray) -> np.ndarray:
        """A row for each of the sections."""
        return self._along_spans(self.self_stresses.T, sections).T

    def steady_forces(self, sections: np.ndarray) -> np.ndarray:
        """Scaled forces of each steady unit load (rows) at some sections (columns)."""
        steady, m = self.statics.steady, self.sections.ends
        forces, inner = self._along_spans(steady, sections), sections >= m
        t = self.sections.position[sections[inner]]
        forces[:, inner] += 4 * t * (1 - t) * steady[:, m + self.sections.span_of(sections[inner])]
        return forces

    def tuned(self, values: np.ndarray) -> Analysis:
        """A copy in which each steady load has the self-stress that lets most samples like `values` pass screening.

        This changes the speed alone. It takes accelerated gradient steps on the sum of the squared excesses over
        a fraction of each strength. Few samples of a large frame would pass in any case.
        """
        statics, layout = self.statics, self.sections
        if not self.screens or not self.redundancy or not values.size or self.is_large:
            return self
        watched = np.flatnonzero((np.arange(len(layout)) < layout.ends) | np.isin(layout.position, _WATCHED))
        first, second, t = layout.limit_columns(watched)
        strengths = np.maximum(values[statics.limit_rows], 0) * statics.limit_scales[:, None]
        upper, lower = _TUNING_TARGET * ((1 - t[:, None]) * strengths[:, first] + t[:, None] * strengths[:, second])
        loads, basis = values[statics.steady_rows], Span(self.self_stresses_at(watched)).basis()
        sizes = np.abs(loads).max(axis=1, keepdims=True) + 1e-300
        fit = np.linalg.pinv(loads / sizes, rcond=1e-6) / sizes.T
        field = previous = self.steady_forces(watched).T
        for step in range(_TUNING_STEPS):
            heartbeat()
            ahead = field + step / (step + 3) * (field - previous)
            forces = ahead @ loads
            excess = forces - np.clip(forces, -lower, upper)
            previous, field = field, ahead - basis @ (1.3 * (basis.T @ (excess @ fit)))
        tuned = copy.copy(self)
        tuned.statics = statics._replace(steady=statics.steady.copy())
        tuned.statics.steady[:, : layout.ends] = field[: layout.ends].T
        return tuned
