"""The numbers of a model that a design may change, and the models that result."""

from __future__ import annotations

import dataclasses
import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcsim.errors import ModelError, brief, located, number, unknown
from mcsim.expressions.quantity import to_constant
from mcsim.models.base import Model
from mcsim.variables.distribution import Distribution

#: Settings of a model that are no part of a design.
_NOT_DESIGNED = ("variables", "correlations", "title", "run", "processes", "paths", "fail_count", "details", "g")


@dataclass(frozen=True)
class Parameter:
    """A number at `path` in a model. Searches move along t: the logarithm where the sign is fixed, else x / unit."""

    name: str
    path: tuple[str, ...]
    own: float
    between: tuple[float, float] | None = None

    @property
    def _is_logarithmic(self) -> bool:
        return self.between[0] > 0 if self.between else self.own != 0

    @property
    def _unit(self) -> float:
        if self._is_logarithmic:
            return 1.0 if self.between else math.copysign(1, self.own)
        return (self.between[1] - self.between[0]) / 2 if self.between else 1.0

    def value(self, t: float) -> float:
        x = self._unit * (math.exp(t) if self._is_logarithmic else float(t))
        return min(max(x, self.between[0]), self.between[1]) if self.between else x

    def position(self, x: float) -> float:
        return math.log(x / self._unit) if self._is_logarithmic else x / self._unit

    @property
    def start(self) -> float:
        """The position of the model's own value, or the middle of a range that leaves it out."""
        if self.between and not self.between[0] <= self.own <= self.between[1]:
            return sum(map(self.position, self.between)) / 2
        return self.position(self.own)

    def limits(self, factor: float) -> tuple[float, float]:
        """The ends of t: those of `between`, or else `factor` either side of the model's own value."""
        if self.between:
            return self.position(self.between[0]), self.position(self.between[1])
        reach = math.log(factor) if self._is_logarithmic else factor
        return self.start - reach, self.start + reach


def parameter_of(model: Model, name: object, between: Any = None) -> Parameter:
    """A constant such as "A", or a parameter such as "R.mean", "Q.intensity.mean" or "duration"."""
    if not isinstance(model, Model):
        raise ModelError(f"{brief(model)} is not a model; mcsim.load reads one from a file")
    if not isinstance(name, str):
        raise ModelError(f"name the number to vary as text, such as 'A' or 'R.mean', not {brief(name)}")
    places = {key: (key,) for key in _entries(model) if key not in _NOT_DESIGNED}
    paths = places | {key: (table, key) for table in ("processes", "variables") for key in getattr(model, table, ())}
    first, *rest = name.split(".")
    if first not in paths:
        raise unknown("number to vary", name, _names_to_vary(model, paths))
    path = (*paths[first], *rest)
    with located(name):
        own = _own_value(model, path)
    return Parameter(name, path, own, None if between is None else _checked_range(name, between))


def _own_value(model: Model, path: tuple[str, ...]) -> float:
    value: Any = model
    for key in path:
        entries = _entries(value)
        if not entries:
            raise ModelError(f"there is no {key!r} to vary in {brief(value)}")
        if key not in entries:
            raise ModelError(f"only a parameter that the model gives can vary: {unknown('parameter', key, entries)}")
        value = entries[key]
    if _entries(value) or isinstance(value, Distribution):
        choices = ", ".join(f"{path[-1]}.{key}" for key in _entries(value))
        advice = f"vary one of {choices}, or" if choices else "to vary it,"
        raise ModelError(f"this is not a constant; {advice} multiply it by a constant")
    return to_constant("the number to vary", value, model.joint.scope)


def _entries(holder: Any) -> dict[str, Any]:
    """What was given for a table or a dataclass, by name. A law from data has its fitted parameters."""
    holder = _untied(holder)
    if isinstance(holder, Mapping):
        return dict(holder)
    if not dataclasses.is_dataclass(holder):
        return {}
    given = {field.name: getattr(holder, field.name) for field in dataclasses.fields(holder) if field.init}
    return {key: value for key, value in given.items() if value is not None and key not in ("posterior", "frozen")}


def _untied(holder: Any) -> Any:
    return holder.settled() if getattr(holder, "from_data", False) else holder


def _names_to_vary(model: Model, paths: Mapping[str, tuple[str, ...]]) -> list[str]:
    def within(name: str, value: Any) -> list[str]:
        if isinstance(value, numbers.Real):
            return [name]
        return [each for key, item in _entries(value).items() for each in within(f"{name}.{key}", item)]

    names: list[str] = []
    for name, path in paths.items():
        holder = getattr(model, path[0])
        names += within(name, holder[name] if len(path) > 1 else holder)
    return names


def _checked_range(name: str, between: Any) -> tuple[float, float]:
    if not isinstance(between, list | tuple | np.ndarray) or len(between) != 2:
        raise ModelError(f"the range of {name} must be (low, high), not {brief(between)}")
    low, high = (number(f"each end of the range of {name}", end) for end in between)
    if not low < high:
        raise ModelError(f"the range of {name} must have low below high, not {low:g} to {high:g}")
    return low, high


def described(parameters: Iterable[Parameter], values: Iterable[float]) -> str:
    return ", ".join(f"{each.name} = {value:.6g}" for each, value in zip(parameters, values, strict=True))


def varied(model: Model, parameters: Iterable[Parameter], values: Iterable[float]) -> Model:
    """The model with these values, built once."""
    parameters, values = list(parameters), list(values)
    with located(f"with {described(parameters, values)}"):
        changes = {each.path: float(value) for each, value in zip(parameters, values, strict=True)}
        return _changed(model, changes)


def _changed(holder: Any, changes: Mapping[tuple[str, ...], Any]) -> Any:
    if () in changes:
        return changes[()]
    holder = _untied(holder)
    entries = _entries(holder)
    new = {
        key: _changed(entries[key], {path[1:]: value for path, value in changes.items() if path[0] == key})
        for key in dict.fromkeys(path[0] for path in changes)
    }
    return {**holder, **new} if isinstance(holder, Mapping) else dataclasses.replace(holder, **new)


def for_searching(model: Model) -> Model:
    """The model without its ties to data, whose uncertainty each run would otherwise work out."""
    if not any(law.from_data for law in model.joint.distributions.values()):
        return model
    from mcsim.simulation.data_uncertainty import settled

    return settled(model)
