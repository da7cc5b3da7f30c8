"""What all processes share. A `Process` is what the user gives; its `Source` is what the kernels need."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from mcsim.arrays import Floats
from mcsim.errors import ModelError, at_most, brief, located
from mcsim.expressions.graph import Expr, as_expr, maximum, symbol
from mcsim.expressions.quantity import Quantity, Scope, positive_graph, required, to_graph
from mcsim.variables.distribution import Distribution
from mcsim.variables.scipy_law import as_distribution, is_distribution

TIME = "t"
#: The input that stands for the standard normal number of one draw.
DRAW = "(draw)"

MAX_RECORD_POINTS = 50_000_000

Intensity = Distribution | Quantity


@dataclass(frozen=True)
class Setting:
    """What a source may need to know of the life, as graphs of u."""

    duration: Expr
    step: Expr
    #: The values of a graph in some typical and some extreme lives.
    spread: Callable[[Expr], Floats]


@dataclass(frozen=True)
class SourceLayout:
    """A source's part of the walker; the kernels' modules say what each kind expects."""

    parameters: tuple[Expr, ...]
    data: Floats = field(default_factory=lambda: np.empty(0))
    #: Where in `data` the column DATA points.
    origin: int = 0
    #: Numbers of work space.
    store: int = 0
    #: Other columns of its row of `sources`.
    columns: dict[int, int] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Source:
    """A process with its parameters resolved into graphs of u."""

    kind: int
    lay_out: Callable[[Setting], SourceLayout]
    #: Graphs of DRAW, t and u: the intensity, then a shot's length in time.
    laws: tuple[Expr, ...] = ()
    #: Mean events in unit time.
    event_rate: Expr = field(default_factory=lambda: as_expr(0.0))
    #: The longest step that resolves a Gaussian source.
    step: Expr = field(default_factory=lambda: as_expr(math.inf))
    #: Whether it has a slope between events.
    sloped: bool = False
    #: A Gaussian source's mean and stationary standard deviation.
    mean: Expr = field(default_factory=lambda: as_expr(0.0))
    std: Expr = field(default_factory=lambda: as_expr(1.0))
    #: A smooth Gaussian source's root-mean-square angular frequency, and Vanmarcke's bandwidth.
    frequency: Expr | None = None
    bandwidth: Expr | None = None
    #: An oscillator's zeta.
    damping: Expr | None = None
    #: A rough source's standard deviation of change in a short time, over the root of that time.
    volatility: Expr | None = None

    def __getstate__(self) -> dict[str, Any]:
        # A closure would not pickle, and it has done its work by then.
        return vars(self) | {"lay_out": None}


@dataclass(frozen=True, kw_only=True, eq=False)
class Process(ABC):
    """A load in time. Its parameters may be expressions of the variables, which are drawn once a life."""

    #: The value of `type` in a model file.
    type: ClassVar[str]

    @abstractmethod
    def source(self, scope: Scope) -> Source:
        """The process with names looked up in `scope`; a bad parameter raises."""


def positive_parameter(name: str, value: Quantity, scope: Scope) -> Expr:
    return positive_graph(name, to_graph(name, value, scope))


def unsigned_parameter(name: str, value: Quantity, scope: Scope) -> Expr:
    graph = to_graph(name, value, scope)
    return required(graph, graph >= 0, f"{name} must not be negative")


def law_graph(name: str, intensity: Intensity, scope: Scope) -> Expr:
    """One draw, as a graph of DRAW, of the time t of the draw, and of u."""
    # A pulse or a vehicle that is under way at the start arrived at t < 0, where its law need not be defined.
    timed = {**scope, TIME: maximum(symbol(TIME), 0.0)}
    if is_distribution(intensity):
        with located(name):
            return as_distribution(intensity).law(timed).from_normal(symbol(DRAW))
    return to_graph(name, intensity, timed)  # type: ignore[arg-type]


def numbers(name: str, values: Any, least: int = 2, most: int = MAX_RECORD_POINTS) -> Floats:
    """A list of finite numbers, as an array of its own."""
    try:
        array = np.array(values)
    except ValueError:
        array = np.array(None)
    if array.ndim != 1 or array.dtype.kind not in "iuf" or len(array) < least:
        raise ModelError(f"{name} must be a list of at least {least} numbers, not {brief(values)}")
    at_most(most, len(array), f"points in {name}", "keep only those that shape it, such as its peaks")
    if not np.isfinite(array).all():
        at = int(np.isfinite(array).argmin())
        raise ModelError(f"{name} must be finite, but entry {at + 1} is {array[at]}")
    return array.astype(float, copy=False)


def curve(x_name: str, x: Any, y_name: str, y: Any, most: int = MAX_RECORD_POINTS) -> tuple[Floats, Floats]:
    """Points in order. One x may stand twice, for a jump."""
    xs, ys = numbers(x_name, x, most=most), numbers(y_name, y, most=most)
    if len(xs) != len(ys):
        raise ModelError(f"{x_name} has {len(xs):,} entries and {y_name} has {len(ys):,}; they must match")
    if (falls := np.diff(xs) < 0).any():
        at = falls.argmax()
        raise ModelError(f"{x_name} is out of order: entry {at + 2} ({xs[at + 1]:g}) is below {xs[at]:g}")
    if xs[0] == xs[-1]:
        raise ModelError(f"{x_name} must rise, but every entry is {xs[0]:g}")
    return xs, ys
