"""A cost as a function of the numbers that vary."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from mcsim.design.parameters import Parameter, described
from mcsim.errors import ModelError, located, number
from mcsim.expressions.graph import Expr, evaluate, inputs_of, symbol
from mcsim.expressions.quantity import Quantity, to_graph
from mcsim.expressions.trace import Call
from mcsim.models.base import Model
from mcsim.variables.joint import Joint

_RANDOM = "(random)"


class Cost:
    """A number, text or function of the model's constants. A parameter that varies, such as R.mean, is R_mean."""

    def __init__(self, name: str, quantity: Quantity, model: Model, parameters: Sequence[Parameter]) -> None:
        self._name, self._parameters = name, parameters
        definitions = dict(model.variables) | dict.fromkeys(model.joint.names, symbol(_RANDOM))
        for each in parameters:
            spelt = each.name.replace(".", "_")
            if spelt != each.name and spelt in model.variables:
                raise ModelError(f"{name}: {spelt} names both a variable and {each.name}; rename the variable")
            definitions[spelt] = symbol(each.name)
        scope = Joint(definitions).scope
        self._call = None
        if callable(quantity) and not isinstance(quantity, Expr):
            with located(name):
                self._call = Call(quantity, scope)
        elif isinstance(quantity, str):
            for each in parameters:
                quantity = quantity.replace(each.name, each.name.replace(".", "_"))
        self._graphs = list(self._call.arguments.values()) if self._call else [to_graph(name, quantity, scope)]
        used = inputs_of(*self._graphs)
        if _RANDOM in used:
            raise ModelError(f"{name} must not be random: write it with constants and the numbers that vary")
        #: The names of the parameters that it does not depend on.
        self.ignored = [each.name for each in parameters if each.name not in used]

    def __call__(self, values: Iterable[float]) -> float:
        values = list(values)
        inputs = {each.name: value for each, value in zip(self._parameters, values, strict=True)}
        with np.errstate(all="ignore"):
            found = [float(evaluate(graph, inputs)) for graph in self._graphs]
        with located(f"with {described(self._parameters, values)}"):
            try:
                result = self._call(found) if self._call else found[0]
            except (ArithmeticError, ValueError) as error:
                raise ModelError(f"{self._name} raised {type(error).__name__}: {error}") from error
            return number(self._name, result[()] if isinstance(result, np.ndarray) else result)
