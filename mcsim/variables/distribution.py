"""What all distributions share: truncation, the largest of n, and their probabilities as numbers."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from mcsim.arrays import Floats
from mcsim.errors import ModelError, brief
from mcsim.expressions.graph import Expr, evaluate, symbol
from mcsim.expressions.quantity import Quantity, Scope, positive_graph, required, to_graph
from mcsim.variables.law import Law, largest_of, truncated

#: Nodes and weights for expectations over a standard normal number.
NORMAL_GRID = np.linspace(-24, 24, 48 * 256 + 1)
NORMAL_WEIGHTS = np.exp(-0.5 * NORMAL_GRID**2) / np.exp(-0.5 * NORMAL_GRID**2).sum()


@dataclass(frozen=True, kw_only=True, repr=False)
class Distribution(ABC):
    """A random variable's law. Any parameter may be text or a function of other variables.

    The parameters describe the parent law. `truncate = (low, high)` conditions it on that range,
    and `max_of = n` then takes the largest of n independent draws.
    """

    truncate: Sequence[Quantity] | None = None
    max_of: Quantity | None = None

    #: The value of `dist` in a model file.
    kind: ClassVar[str]
    #: Whether its parameters were estimated from data, and so are uncertain themselves.
    from_data: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if not self.needs_scope():
            self.law({})

    @abstractmethod
    def parent_law(self, scope: Scope) -> Law:
        """The law before truncation and `max_of`."""

    def law(self, scope: Scope) -> Law:
        """The law, with names in the parameters looked up in `scope`."""
        law = self.parent_law(scope)
        if self.truncate is not None:
            if not isinstance(self.truncate, list | tuple | np.ndarray) or len(self.truncate) != 2:
                raise ModelError(f"truncate must be [low, high], not {brief(self.truncate)}")
            low, high = (to_graph("truncate", limit, scope, allow_infinite=True) for limit in self.truncate)
            if low.is_constant and high.is_constant:
                required(low, low < high, f"truncate must be [low, high] with low below {high.value:g}")
            law = truncated(law, low, high)
        if self.max_of is not None:
            law = largest_of(law, positive_graph("max_of", to_graph("max_of", self.max_of, scope)))
        return law

    def given(self) -> dict[str, Any]:
        """The arguments that were given."""
        fields = sorted(dataclasses.fields(self), key=lambda field: field.name in ("truncate", "max_of"))
        return {f.name: getattr(self, f.name) for f in fields if f.init and getattr(self, f.name) is not None}

    def needs_scope(self) -> bool:
        """Whether a parameter is an expression, and so may name other variables."""
        return any(map(_has_expression, self.given().values()))

    @property
    def parameters(self) -> dict[str, float]:
        """The parent's native parameters."""
        return {name: float(value) for name, value in self.law({}).parameters.items()}

    def from_normal(self, u: ArrayLike) -> Any:
        """The value whose probability level is that of the standard normal `u`."""
        return _apply(self.law({}).from_normal, u)

    def to_normal(self, x: ArrayLike) -> Any:
        """The standard normal number whose probability level is that of `x`."""
        return _apply(self.law({}).to_normal, x)

    def cdf(self, x: ArrayLike) -> Any:
        """P(X <= x)."""
        return special.ndtr(self.to_normal(x))

    def sf(self, x: ArrayLike) -> Any:
        """P(X > x)."""
        return special.ndtr(-self.to_normal(x))

    def ppf(self, probability: ArrayLike) -> Any:
        """The x with P(X <= x) = probability."""
        return self.from_normal(special.ndtri(probability))

    def isf(self, probability: ArrayLike) -> Any:
        """The x with P(X > x) = probability."""
        return self.from_normal(-special.ndtri(probability))

    def moments(self) -> tuple[float, float]:
        """The mean and standard deviation after truncation and `max_of`, by quadrature; inf where they diverge."""
        return moments_on_grid(self.from_normal(NORMAL_GRID))

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({', '.join(f'{name}={brief(value, 200)}' for name, value in self.given().items())})"
        )


def moments_on_grid(values: Floats) -> tuple[float, float]:
    """Mean and standard deviation of a law from its values on NORMAL_GRID."""
    with np.errstate(all="ignore"):
        mean = _expectation(values)
        return mean, float(np.sqrt(_expectation((values - mean) ** 2)))


def _expectation(values: Floats) -> float:
    """Infinite if it has not settled by the grid's end, or comes mostly from a far tail that only clipping ends."""
    terms = values * NORMAL_WEIGHTS
    total, far, farthest = (np.abs(terms[np.abs(NORMAL_GRID) >= reach]).sum() for reach in (0, 4.5, 20))
    return float(terms.sum()) if total < np.inf and farthest <= 1e-4 * total and far <= 0.9 * total else np.inf


def _apply(transform: Callable[[Expr], Expr], values: ArrayLike) -> Any:
    return evaluate(transform(symbol("x")), {"x": values})


def _has_expression(value: Any) -> bool:
    if isinstance(value, Distribution):
        return value.needs_scope()
    if isinstance(value, list | tuple):
        return any(map(_has_expression, value))
    return isinstance(value, str | Expr) or callable(value)
