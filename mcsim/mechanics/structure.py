"""Geometry, equilibrium and elastic analysis of a plane frame.

Member i has three basic forces: 3 i is its tension at midlength, and 3 i + 1 and 3 i + 2 are its sagging end
moments. Node j has three movements: 3 j along x, 3 j + 1 along y and 3 j + 2 anticlockwise. Lengths are in units
of the mean member length, and moments are divided by it, so nothing here depends on the user's units.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mcsim.errors import ModelError, brief, choice, located, unknown
from mcsim.heartbeat import heartbeat
from mcsim.mechanics.joints import loose_joints
from mcsim.mechanics.parts import Member
from mcsim.mechanics.subspaces import SINGULAR, Span
from mcsim.terminal import plural

MOVEMENTS = ("x", "y", "rz")
_SUPPORTS = {"fixed": ("x", "y", "rz"), "pinned": ("x", "y"), "roller": ("y",)}
_LONGEST = 1e100  # its square must not overflow
_MOST_NODES_NAMED = 8


def held_movements(support: Any) -> tuple[str, ...]:
    """The movements that a kind of support, or a list of movements, holds."""
    if isinstance(support, list | tuple) and support:
        return tuple(choice("movement", each, MOVEMENTS) for each in support)
    return _SUPPORTS[choice("support", support, _SUPPORTS)]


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
        self._check_stability()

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
            if length <= SINGULAR * lengths.max():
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
        self.senses = np.where(np.abs(cos) > SINGULAR, np.sign(cos), np.sign(sin))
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

    def _check_stability(self) -> None:
        from scipy.linalg import solve_triangular

        self._span = Span(self.equilibrium[:, self.carried.ravel()].T)
        triangle, movements = self._span.triangle, len(self.equilibrium)
        if not movements:
            return
        heartbeat()
        if np.count_nonzero(np.abs(np.diag(triangle)) > SINGULAR) == movements:
            # The inverse's norm bounds the least singular value, so only a frame in doubt needs the slower test.
            with np.errstate(over="ignore"):
                if np.linalg.norm(solve_triangular(triangle, np.eye(movements))) * SINGULAR < 1:
                    return
        if (motions := Span(triangle.T, pivoting=True).complement()).size:
            raise self._unstable(motions)

    @functools.cached_property
    def inverse(self) -> np.ndarray:
        """Nodal loads -> basic forces that balance them."""
        from scipy.linalg import solve_triangular

        inverse = np.zeros((self.carried.size, len(self.free)))
        if self.free.any():
            inverse[np.ix_(self.carried.ravel(), self.free)] = solve_triangular(
                self._span.triangle, self._span.basis().T
            ).T
        return inverse

    def self_stresses(self) -> np.ndarray:
        """Orthonormal columns of basic forces that balance no load."""
        fields = np.zeros((self.carried.size, self.carried.sum() - len(self.equilibrium)))
        fields[self.carried.ravel()] = self._span.complement()
        return fields

    def _unstable(self, motions: np.ndarray) -> ModelError:
        moves = np.zeros(len(self.free), bool)
        moves[self.free] = np.abs(motions).max(axis=1) > 1e-6
        moves = moves.reshape(-1, 3)[:, :2]
        names = [name for name, index in self.nodes.items() if moves[index].any()]
        listed = ", ".join(names[:_MOST_NODES_NAMED]) + (", ..." if len(names) > _MOST_NODES_NAMED else "")
        directions = " and ".join(MOVEMENTS[axis] for axis in (0, 1) if moves[:, axis].any())
        return self._error(
            f"the structure is a mechanism before any load: {plural(len(names), 'node')} {listed} "
            f"can move freely in {directions}; add a support or a member"
        )

    def _error(self, message: str) -> ModelError:
        """Loose joints are a likely cause of whatever is wrong with the layout."""
        return ModelError("; ".join([message, *self.loose_joints]))

    def direct_forces(self, loads: np.ndarray, costs: np.ndarray) -> np.ndarray:
        """Basic forces that carry nodal `loads` by the shortest path: the least sum of cost x |force|."""
        from scipy.optimize import linprog
        from scipy.sparse import csc_array, hstack

        heartbeat()
        matrix = csc_array(self.equilibrium)
        matrix = hstack([matrix, -matrix], format="csc")
        solution = linprog(np.tile(costs, 2), A_eq=matrix, b_eq=loads[self.free]).x
        forces = np.zeros(len(costs)) if solution is None else np.subtract(*solution.reshape(2, -1))
        return self.balanced(forces, loads)

    def balanced(self, forces: np.ndarray, loads: np.ndarray) -> np.ndarray:
        """Basic `forces` that nearly carry nodal `loads`, corrected for rounding."""
        unbalanced = np.zeros(loads.shape)
        unbalanced[self.free] = loads[self.free] - self.equilibrium @ forces
        return forces + self.inverse @ unbalanced


class Elasticity:
    """Members of infinite `ea` share what bending leaves open as if their EA were equal."""

    def __init__(self, structure: Structure, self_stresses: np.ndarray, ei: np.ndarray, ea: np.ndarray) -> None:
        lengths, self._bending = structure.lengths, structure.unit_length**2 / ei
        self._flexibility = np.zeros((len(lengths), 3, 3))
        self._flexibility[:, 0, 0] = lengths / ea
        self._flexibility[:, 1:, 1:] = np.multiply.outer(lengths * self._bending / 6, [[2, 1], [1, 2]])
        flexible = np.diagonal(self._flexibility, axis1=1, axis2=2).ravel() > 0
        span = Span(self_stresses[flexible].T, pivoting=True)
        self._straining, self._rigid = self_stresses @ span.basis(), self_stresses @ span.complement()
        heartbeat()
        work = self._straining.T @ self._strains(self._straining)
        heartbeat()
        self._from_strains = np.linalg.solve(work, self._straining.T)
        heartbeat()
        stretch = self._rigid.T * np.repeat(lengths, 3)
        self._from_forces = np.linalg.solve(stretch @ self._rigid, stretch)

    def _strains(self, forces: np.ndarray) -> np.ndarray:
        return (self._flexibility @ forces.reshape(len(self._flexibility), 3, forces.shape[1])).reshape(forces.shape)

    def compatible(self, forces: np.ndarray, kinks: np.ndarray) -> np.ndarray:
        """Add to columns of basic `forces` the self-stress that makes them compatible.

        `kinks` holds the end rotations of the loaded members when simply supported, times EI.
        """
        heartbeat()
        strains = self._strains(forces) + np.repeat(self._bending, 3)[:, None] * kinks
        forces = forces - self._straining @ (self._from_strains @ strains)
        return forces - self._rigid @ (self._from_forces @ forces)
