"""Geometry, equilibrium and elastic analysis of a plane frame.

Member i has three basic forces: 3 i is its tension at midlength, and 3 i + 1 and 3 i + 2 are its sagging end
moments. Node j has three movements: 3 j along x, 3 j + 1 along y and 3 j + 2 anticlockwise. Lengths are in units
of the mean member length, and moments are divided by it, so nothing here depends on the user's units.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mcsim.errors import ModelError, brief, choice, located, unknown
from mcsim.models.frames.joints import loose_joints
from mcsim.models.frames.parts import Member

MOVEMENTS = ("x", "y", "rz")
_SUPPORTS = {"fixed": ("x", "y", "rz"), "pinned": ("x", "y"), "roller": ("y",)}
_SINGULAR = 1e-9
_LONGEST = 1e100  # its square must not overflow
_MOST_NODES_NAMED = 8


def held_movements(support: Any) -> tuple[str, ...]:
    """The movements that a kind of support, or a list of movements, holds."""
    if isinstance(support, list | tuple) and support:
        return tuple(choice("movement", each, MOVEMENTS) for each in support)
    return _SUPPORTS[choice("support", support, _SUPPORTS)]


def null_space(matrix: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span the null space of a matrix whose entries are of order one."""
    _, singular, right = np.linalg.svd(matrix)
    return right[np.count_nonzero(singular > _SINGULAR) :].T


class Structure:
    """A checked, stable arrangement of nodes, members and supports."""

    def __init__(
        self, nodes: Mapping[str, tuple[float, float]], members: Sequence[Member], supports: Mapping[str, Any]
    ) -> None:
        self.members = tuple(members)
        self.nodes = {name: index for index, name in enumerate(nodes)}
        self.points = np.array(list(nodes.values()), float).reshape(-1, 2)
        self.ends = np.array([self._end_nodes(member) for member in members])
        self._measure()
        self.held = np.zeros((len(nodes), 3), bool)
        for name, support in supports.items():
            with located(f"support at {name}"):
                self.held[self.node(name)] = np.isin(MOVEMENTS, held_movements(support))
        self.carried = np.array(
            [[True] + [each.mp is not None and end not in each.pinned for end in each.nodes] for each in members]
        )
        self.turns = np.isin(np.arange(len(nodes)), self.ends[self.carried[:, 1:]])  # not where only pins meet
        self.free = ~self.held.ravel()
        self.free[2::3] &= self.turns
        self.equilibrium = self._equilibrium()[self.free]
        self._factorise()

    def node(self, name: Any) -> int:
        if name not in self.nodes:
            raise unknown("node", name, self.nodes)
        return self.nodes[name]

    def member(self, names: Sequence[Any]) -> int:
        """The one member that joins two nodes, in either order."""
        wanted = sorted(map(self.node, names))
        matches = np.flatnonzero((np.sort(self.ends) == wanted).all(axis=1))
        if len(matches) != 1:
            raise ModelError(f"{'more than one' if len(matches) else 'no'} member joins {names[0]} and {names[1]}")
        return int(matches[0])

    def _end_nodes(self, member: Member) -> list[int]:
        with located(str(member)):
            return [self.node(name) for name in member.nodes]

    def _measure(self) -> None:
        chords = self.points[self.ends[:, 1]] - self.points[self.ends[:, 0]]
        lengths = np.hypot(*chords.T)
        if lengths.max() > _LONGEST:
            raise ModelError(f"{self.members[lengths.argmax()]} is {lengths.max():g} long; check its nodes' positions")
        for member, length in zip(self.members, lengths, strict=True):
            if length <= _SINGULAR * lengths.max():
                raise ModelError(f"{member} has zero length")
        #: Warnings of parts that touch without being joined.
        self.loose_joints = loose_joints(list(self.nodes), self.points, self.members, self.ends)
        for name, index in self.nodes.items():
            if index not in self.ends:
                raise self._error(f"node {brief(name)} is not connected to any member")
        self.unit_length = float(lengths.mean())
        self.lengths = lengths / self.unit_length
        self.axes = chords / lengths[:, None]
        cos, sin = self.axes.T
        self.senses = np.where(np.abs(cos) > _SINGULAR, np.sign(cos), np.sign(sin))
        self.sagging = self.senses[:, None] * np.column_stack([sin, -cos])  # towards the face that sagging stretches

    def _equilibrium(self) -> np.ndarray:
        """Nodal loads = matrix @ basic forces; its transpose turns movements into extensions and end rotations."""
        matrix = np.zeros((len(self.nodes), 3, len(self.members), 3))
        for i, (a, b) in enumerate(self.ends):
            shear = self.sagging[i] / self.lengths[i]
            matrix[a, :2, i] = np.column_stack([-self.axes[i], shear, -shear])
            matrix[b, :2, i] = -matrix[a, :2, i]
            matrix[a, 2, i, 1], matrix[b, 2, i, 2] = -self.senses[i], self.senses[i]
        return (matrix * self.carried).reshape(3 * len(self.nodes), -1)

    def _factorise(self) -> None:
        carried = self.carried.ravel()
        left, singular, right = np.linalg.svd(self.equilibrium[:, carried])
        rank = np.count_nonzero(singular > _SINGULAR)
        if rank < len(left):
            raise self._unstable(left[:, rank:])
        self.inverse = np.zeros((len(carried), len(self.free)))  # nodal loads -> basic forces that balance them
        self.inverse[np.ix_(carried, self.free)] = right[:rank].T / singular @ left.T
        self.self_stresses = np.zeros((len(carried), len(right) - rank))
        self.self_stresses[carried] = right[rank:].T

    def _unstable(self, motions: np.ndarray) -> ModelError:
        moves = np.zeros(len(self.free), bool)
        moves[self.free] = np.abs(motions).max(axis=1) > 1e-6
        moves = moves.reshape(-1, 3)[:, :2]
        names = [name for name, index in self.nodes.items() if moves[index].any()]
        listed = ", ".join(names[:_MOST_NODES_NAMED]) + (", ..." if len(names) > _MOST_NODES_NAMED else "")
        directions = " and ".join(MOVEMENTS[axis] for axis in (0, 1) if moves[:, axis].any())
        return self._error(
            f"the structure is a mechanism before any load: node{'s' * (len(names) > 1)} {listed} "
            f"can move freely in {directions}; add a support or a member"
        )

    def _error(self, message: str) -> ModelError:
        """Loose joints are a likely cause of whatever is wrong with the layout."""
        return ModelError("; ".join([message, *self.loose_joints]))

    def elastic_forces(self, forces: np.ndarray, kinks: np.ndarray, ei: np.ndarray, ea: np.ndarray) -> np.ndarray:
        """Add to columns of basic `forces` the self-stress that makes them compatible.

        `kinks` holds the end rotations of the loaded members when simply supported, times EI. Members of
        infinite `ea` share what bending leaves open as if their EA were equal.
        """
        count = len(self.members)
        bending = self.unit_length**2 / ei
        flexibility = np.zeros((count, 3, count, 3))
        for i, length in enumerate(self.lengths):
            flexibility[i, 0, i, 0] = length / ea[i]
            flexibility[i, 1:, i, 1:] = length * bending[i] / 6 * np.array([[2, 1], [1, 2]])
        matrix = flexibility.reshape(3 * count, -1)
        locked = null_space(self.self_stresses[np.diag(matrix) > 0])
        straining, rigid = self.self_stresses @ null_space(locked.T), self.self_stresses @ locked
        strains = matrix @ forces + np.repeat(bending, 3)[:, None] * kinks
        forces = forces - straining @ np.linalg.solve(straining.T @ matrix @ straining, straining.T @ strains)
        stretch = rigid.T * np.repeat(self.lengths, 3)
        return forces - rigid @ np.linalg.solve(stretch @ rigid, stretch @ forces)

    def direct_forces(self, loads: np.ndarray, costs: np.ndarray) -> np.ndarray:
        """Basic forces that carry nodal `loads` by the shortest path: the least sum of cost x |force|."""
        from scipy.optimize import linprog
        from scipy.sparse import csc_array

        matrix = csc_array(np.hstack([self.equilibrium, -self.equilibrium]))
        solution = linprog(np.tile(costs, 2), A_eq=matrix, b_eq=loads[self.free]).x
        forces = np.zeros(len(costs)) if solution is None else np.subtract(*solution.reshape(2, -1))
        return forces + self.inverse[:, self.free] @ (loads[self.free] - self.equilibrium @ forces)
