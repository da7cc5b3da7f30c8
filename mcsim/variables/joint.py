"""The joint law of a model's variables, as graphs of independent standard normal numbers."""

from __future__ import annotations

import functools
import keyword
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mcsim.arrays import Floats
from mcsim.errors import ModelError, at_most, brief, located
from mcsim.expressions.black_box import describe_point
from mcsim.expressions.graph import Expr, evaluate, inputs_of, substitute_all, symbol, weighted_sum
from mcsim.expressions.parse import spelt_as_python
from mcsim.expressions.program import Program
from mcsim.expressions.quantity import to_graph
from mcsim.expressions.size import MAX_NODES, limited_nodes
from mcsim.heartbeat import heartbeat
from mcsim.pacing import paced
from mcsim.variables.correlation import Correlations, as_correlations, correlation_factor
from mcsim.variables.distribution import Distribution
from mcsim.variables.factor import pseudo_inverse
from mcsim.variables.mixing import MixedProgram, Mixing
from mcsim.variables.scipy_law import as_distribution, is_distribution

#: All names, constants among them; and those that are random.
MAX_NAMES, MAX_VARIABLES = 20_000, 3000
# From so many entries of the factor on, a matrix product beats the tape several times over.
_MANY_ENTRIES = 250_000


def check_name(kind: str, name: object) -> None:
    """Refuse a name that an expression could not use."""
    if not isinstance(name, str) or not name.isidentifier():
        raise ModelError(f"the {kind} name {brief(name)} must be letters, digits and _, and not start with a digit")
    if keyword.iskeyword(name):
        raise ModelError(f"the {kind} name {name!r} is a reserved word; {name + '_'!r} would do")


class Joint:
    """Named constants, random variables and expressions of them. Random variable i owns normal number u[i]."""

    def __init__(self, variables: Mapping[str, Any], correlations: Correlations = ()) -> None:
        _check_names(variables)
        heartbeat("setting up the variables")
        #: The random variables, in the order of the rows of u.
        self.distributions: dict[str, Distribution] = {}
        for name, value in variables.items():
            if is_distribution(value):
                with located(f"variables.{name}"):
                    self.distributions[name] = as_distribution(value)
        self.names = list(self.distributions)
        #: The input names of the rows of u.
        self.inputs = [f"u[{name}]" for name in self.names]
        self.dimension = len(self.names)
        resolver = _Resolver({**variables, **self.distributions})
        with limited_nodes(MAX_NODES, "operations in the variables"):
            #: Every name, as a graph of `inputs`.
            self.scope: dict[str, Expr] = resolver.resolve_all()
        #: L, if the variables' own normal numbers are L u rather than u.
        self.factor: Floats | None = None
        self._mixing: Mixing | None = None
        self.warnings: tuple[str, ...] = ()
        with located("correlations"):
            if correlations if isinstance(correlations, Mapping) else as_correlations(correlations):
                factor, self.warnings = correlation_factor(correlations, self.names, self.scope, self._values_at)
                self._correlate(factor)
        heartbeat("building the model")

    def _values_at(self, name: str, u: Floats) -> Floats | None:
        own, graph = f"u[{name}]", self.scope[name]
        return None if inputs_of(graph) - {own} else evaluate(graph, {own: u})

    def _correlate(self, factor: Floats) -> None:
        self.factor = factor
        normals = [symbol(name) for name in self.inputs]
        mixed = {name: weighted_sum(0.0, row, normals) for name, row in zip(self.inputs, paced(factor), strict=True)}
        if np.count_nonzero(factor) >= _MANY_ENTRIES:
            self._mixing = Mixing(factor, list(mixed.values()), self.inputs)
        self.scope = dict(zip(self.scope, substitute_all(list(self.scope.values()), mixed), strict=True))

    @functools.cached_property
    def unmixing(self) -> Floats | None:
        """The pseudo-inverse of `factor`: it turns a change of the variables' own normal numbers into one of u."""
        return None if self.factor is None else pseudo_inverse(self.factor)

    @functools.cached_property
    def symbols(self) -> dict[str, Expr]:
        """A scope for tapes that are fed the variables' values: constants as they are, the rest as inputs by name."""
        return {name: graph if graph.is_constant else symbol(name) for name, graph in self.scope.items()}

    def program(self, outputs: Sequence[Expr]) -> Program:
        """Compile graphs made from `scope` into a function of u."""
        return Program(outputs, self.inputs)

    def function(self, outputs: Sequence[Expr]) -> Program | MixedProgram:
        """The quickest function of u, for a caller that needs no tape. It takes `unmixed` graphs too."""
        return self._mixing.program(outputs) if self._mixing else self.program(outputs)

    def unmixed(self, graphs: Sequence[Expr]) -> Sequence[Expr]:
        """The graphs without the millions of terms that very many correlations add. Only `function` takes them."""
        return self._mixing.unmixed(graphs) if self._mixing else graphs

    @functools.cached_property
    def values(self) -> Program | MixedProgram:
        """u -> the random variables, a row each."""
        return self.function([self.scope[name] for name in self.names])

    def undefined(self, what: str, u: Floats) -> ModelError:
        """The error for a NaN in `what` at the point whose normal numbers start with u."""
        point = self.values(u[: self.dimension, None])[:, 0]
        message = f"{what} is NaN at {describe_point(self.names, point)}" if self.names else f"{what} is NaN"
        if np.isnan(point).any():
            return ModelError(
                f"{message}: the parameters of {self.names[np.isnan(point).argmax()]} are not valid there"
            )
        return ModelError(
            f"{message}. NaN counts as neither safe nor failed: guard it with where() or truncate a variable"
        )


def _check_names(variables: Any) -> None:
    if not isinstance(variables, Mapping):
        raise ModelError(f"variables must be a table of names, not {brief(variables)}")
    at_most(MAX_NAMES, len(variables), "variables and constants")
    at_most(MAX_VARIABLES, sum(map(is_distribution, variables.values())), "random variables")
    seen: dict[str, str] = {}
    for name in variables:
        check_name("variable", name)
        if (twin := seen.setdefault(spelt_as_python(name), name)) != name:
            raise ModelError(f"the variables {twin!r} and {name!r} read as the same name")


class _Resolver(Mapping[str, Expr]):
    """A scope that builds each entry when it is first asked for, so that order does not matter."""

    def __init__(self, definitions: Mapping[str, Any]) -> None:
        self._definitions = definitions
        self._graphs: dict[str, Expr] = {}
        self._open: list[str] = []

    def resolve_all(self) -> dict[str, Expr]:
        try:
            return dict(self)
        except RecursionError:
            raise ModelError("variables depend on later ones through too long a chain; define them in order") from None

    def __getitem__(self, name: str) -> Expr:
        if name not in self._graphs:
            if name in self._open:
                raise ModelError(
                    f"{name} depends on itself: {' -> '.join([*self._open[self._open.index(name) :], name])}"
                )
            definition = self._definitions[name]
            self._open.append(name)
            if isinstance(definition, Distribution):
                with located(f"variables.{name}"):
                    self._graphs[name] = definition.law(self).from_normal(symbol(f"u[{name}]"))
            else:
                self._graphs[name] = to_graph(f"variables.{name}", definition, self, allow_infinite=True)
            self._open.pop()
        return self._graphs[name]

    def __contains__(self, name: object) -> bool:
        return name in self._definitions

    def __iter__(self) -> Iterator[str]:
        return iter(self._definitions)

    def __len__(self) -> int:
        return len(self._definitions)
