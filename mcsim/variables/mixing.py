"""Evaluates graphs of very many correlated variables, with z = L u as a matrix product ahead of a short tape."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mcsim.arrays import Floats
from mcsim.expressions.graph import Expr, inputs_of, linear, replace_nodes, symbol, walk, weighted_sum
from mcsim.expressions.program import Program
from mcsim.expressions.simplify import simplify
from mcsim.pacing import paced

_ROWS_AT_ONCE, _POINTS_AT_ONCE = 256, 1024
_COST_OF_ENTRY = 0.04
_MOST_FOLDED_SUMS = 64


class MixedProgram:
    """Like a `Program` of u, but with no tape of its own for a kernel."""

    def __init__(self, of_z: Program, factor: Floats) -> None:
        self._of_z = of_z
        #: (rows, columns, entries) of L. Rows of like length go together, so that most zeros are left out.
        self._blocks = []
        order = np.argsort(np.count_nonzero(factor, axis=1), kind="stable")
        for start in range(0, len(order), _ROWS_AT_ONCE):
            rows = order[start : start + _ROWS_AT_ONCE]
            columns = np.flatnonzero(factor[rows].any(axis=0))
            self._blocks.append((rows, columns, factor[np.ix_(rows, columns)]))
        self.cost = of_z.cost + _COST_OF_ENTRY * sum(entries.size for _, _, entries in self._blocks)

    def __call__(self, u: Floats) -> Floats:
        starts = range(0, max(u.shape[1], 1), _POINTS_AT_ONCE)
        return np.hstack([self._of_z(self._mixed(u[:, start : start + _POINTS_AT_ONCE])) for start in starts])

    def _mixed(self, u: Floats) -> Floats:
        z = np.empty(u.shape)
        for rows, columns, entries in self._blocks:
            z[rows] = entries @ u[columns]
        return z


class Mixing:
    """`own_normals` are the graphs of z in the named `inputs` u."""

    def __init__(self, factor: Floats, own_normals: Sequence[Expr], inputs: Sequence[str]) -> None:
        self._factor, self._inputs = factor, inputs
        self._rows = {f"z[{row}]": row for row in range(len(inputs))}
        self._symbols = {graph: symbol(name) for graph, name in zip(own_normals, self._rows, strict=True)}

    def unmixed(self, graphs: Sequence[Expr]) -> list[Expr]:
        """The graphs in terms of z; or as they are, if they use u in another way too."""
        of_z = replace_nodes(graphs, self._symbols.get)
        return of_z if inputs_of(*of_z) <= self._rows.keys() else list(graphs)

    def program(self, graphs: Sequence[Expr]) -> Program | MixedProgram:
        """For graphs of u, or `unmixed` ones."""
        graphs = self.unmixed(graphs)
        if not inputs_of(*graphs) <= self._rows.keys():
            return Program(graphs, self._inputs)
        graphs = simplify(graphs)
        users = {node for node in walk(graphs) if any(arg.op == "input" for arg in node.args)}
        only_sums = all(node.op == "linear" for node in users) and all(graph.op != "input" for graph in graphs)
        if not only_sums or len(users) > _MOST_FOLDED_SUMS:
            return MixedProgram(Program(graphs, list(self._rows)), self._factor)
        return Program(self._folded(graphs, users), self._inputs)

    def _folded(self, graphs: list[Expr], sums: set[Expr]) -> list[Expr]:
        """With each sum w . z as (w L) . u, which needs no product at all."""
        normals = [symbol(name) for name in self._inputs]
        new: dict[Expr, Expr] = {}
        for node in paced(walk(graphs)):
            if node not in sums:
                new[node] = Expr(node.op, tuple(new[arg] for arg in node.args), node.value)
                continue
            weights, others = np.zeros(len(normals)), []
            for coefficient, arg in zip(node.value[1:], node.args, strict=True):
                if arg.op == "input":
                    weights[self._rows[arg.value]] += coefficient
                else:
                    others.append((coefficient, new[arg]))
            new[node] = linear(0.0, [(1.0, weighted_sum(node.value[0], weights @ self._factor, normals)), *others])
        return [new[graph] for graph in graphs]
