"""The distinct strengths, loads and multipliers of a frame: each is one row of the sampled values."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from mcsim.arrays import Floats
from mcsim.errors import ModelError, brief, unknown
from mcsim.expressions.graph import Expr, evaluate, inputs_of, symbol
from mcsim.expressions.program import Program
from mcsim.expressions.quantity import Quantity, Scope, to_graph
from mcsim.expressions.simplify import linear_form
from mcsim.mechanics.parts import Load, Member
from mcsim.variables.joint import Joint

_STRENGTHS = ("mp", "mp_hogging", "tension", "compression")

#: Coefficients by name; "" names the constant.
Form = dict[str, float]


def _stated(members: Sequence[Member], loads: Sequence[Load]) -> Iterator[tuple[str, Quantity, bool]]:
    """Each quantity's place, its value as given, and whether it is a strength."""
    for member in members:
        for key in _STRENGTHS:
            if (value := getattr(member, key)) is not None:
                for each in value if key.startswith("mp") and isinstance(value, tuple) else [value]:
                    yield f"{member}: {key}", each, True
    for load in loads:
        for key, value in (*load.components.items(), *(("varies", each) for each in load.multipliers or ())):
            yield f"{load}: {key}", value, False


def _key(quantity: Any) -> object:
    return (type(quantity), quantity) if isinstance(quantity, str | int | float) else id(quantity)


def _spelt_apart(loads: Sequence[Load]) -> set[object]:
    """The keys of multipliers that must be one, being of one group, but are written differently, as 0 and "0"."""
    spellings: dict[tuple[object, int], set[object]] = {}
    for load in loads:
        if load.group is not None:
            for side, multiplier in enumerate(load.multipliers or ()):
                spellings.setdefault((load.group, side), set()).add(_key(multiplier))
    return {key for keys in spellings.values() if len(keys) > 1 for key in keys}


class Quantities:
    def __init__(self, members: Sequence[Member], loads: Sequence[Load], joint: Joint) -> None:
        self.joint = joint
        self.places: list[str] = []
        self.given: list[Quantity] = []
        self.graphs: list[Expr] = []
        self._rows: dict[object, int] = {}
        spelt_apart = _spelt_apart(loads)
        for place, quantity, strength in _stated(members, loads):
            if _key(quantity) not in self._rows:
                # Named constants keep their own rows where they can, since `at` may give them other values.
                by_value = isinstance(quantity, Real) or _key(quantity) in spelt_apart
                self._rows[_key(quantity)] = self._add(place, quantity, by_value)
            graph = self.graphs[self.row(quantity)]
            if strength and graph.is_constant and graph.value < 0:
                raise ModelError(f"{place} must not be negative, and is {graph.value:g}")

    def _add(self, place: str, quantity: Quantity, by_value: bool) -> int:
        graph = to_graph(place, quantity, self.joint.scope)
        row = len(self.graphs)
        if by_value and graph.is_constant:
            row = self._rows.setdefault((float, graph.value), row)
        if row == len(self.graphs):
            self.places.append(place)
            self.given.append(quantity)
            self.graphs.append(graph)
        return row

    def row(self, quantity: Quantity) -> int:
        """The row of one of the members' or loads' own quantities."""
        return self._rows[_key(quantity)]

    @functools.cached_property
    def program(self) -> Program:
        """u -> values."""
        return self.joint.program(self.graphs)

    def typical(self) -> Floats:
        """The values at u = 0, where each variable has its median."""
        values = np.array([evaluate(graph, dict.fromkeys(inputs_of(graph), 0.0)) for graph in self.graphs])
        return np.where(np.isfinite(values), values, 0.0)

    def undefined(self, values: Floats, u: Floats) -> ModelError:
        """The error for one sample whose `values` the analysis refused."""
        row = np.abs(values).argmax()
        if np.isnan(values[row]):
            return self.joint.undefined(self.places[row], u)
        return ModelError(f"{self.places[row]} reaches {values[row]:g}; strengths and loads must stay finite")

    def at(self, scope: Scope, given: Mapping[str, Any]) -> Floats:
        """The values, in the shape (rows, *samples), when the inputs of `scope` are as `given`."""
        graphs = [to_graph(place, each, scope) for place, each in zip(self.places, self.given, strict=True)]
        if missing := inputs_of(*graphs) - set(given):
            raise ModelError(f"no value is given for {', '.join(name for name in scope if name in missing)}")
        arrays = {name: _numbers(name, value) for name, value in given.items()}
        try:
            shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
        except ValueError:
            shapes = {array.shape: name for name, array in arrays.items() if array.ndim}
            listed = ", ".join(f"{name} has {each}" for each, name in shapes.items())
            raise ModelError(f"the shapes of the values do not match: {listed}") from None
        values = np.empty((len(graphs), *shape))
        for row, graph in enumerate(graphs):
            values[row] = evaluate(graph, {name: arrays[name] for name in inputs_of(graph)})
        return values

    def form(self, row: int) -> Form:
        """A row as a sum of multiples of the variables, or else as one term that has its own text."""
        quantity = self.given[row]
        form = linear_form(to_graph(self.places[row], quantity, self.joint.symbols))
        if form is not None:
            return {"": form[0], **form[1]}
        return {f"({' '.join(quantity.split())})" if isinstance(quantity, str) else f"[{self.places[row]}]": 1.0}


def scope_of_values(variables: Mapping[str, Any], joint: Joint, given: Mapping[str, Any]) -> Scope:
    """A scope whose inputs are the random variables, and any other variables that are `given`."""
    for name in given:
        if name not in variables:
            raise unknown("variable", name, variables)
    return Joint({**variables, **{name: symbol(name) for name in (*joint.names, *given)}}).scope


def _numbers(name: str, value: Any) -> Floats:
    try:
        if np.asarray(value).dtype.kind in "iuf":
            return np.asarray(value, float)
    except ValueError:
        pass
    raise ModelError(f"{name} must be a number or an array of numbers, not {brief(value)}")
