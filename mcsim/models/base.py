"""What estimators need from a model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any, Self

import numpy as np

from mcsim.arrays import Flags, Floats, refuse_masked
from mcsim.blas import one_blas_thread
from mcsim.errors import ModelError, brief
from mcsim.expressions.graph import Expr, as_expr
from mcsim.expressions.quantity import graphs_within
from mcsim.files.reading import origin
from mcsim.results.findings import Findings
from mcsim.statistics.design_points import DesignPoint
from mcsim.statistics.tally import FAILED_POINTS, Rate, Tally, kept_points, merge
from mcsim.stream import Stream
from mcsim.variables.correlation import Correlations
from mcsim.variables.joint import Joint

_BLOCK_NUMBERS = 1 << 16
_WITHIN_A_LIFE = ("t", "a", "damage")
_DEEPEST_INPUT = 12


def block_size(dimension: int) -> int:
    """How many points to draw and assess at a time, so that they stay in the processor's cache."""
    return max(_BLOCK_NUMBERS // max(dimension, 1), 1024)


def comparison_warnings(name: str, margin: Expr) -> list[str]:
    """A margin written as `R > S` works, but is more often a slip for `R - S`."""
    if margin.op not in ("less", "less_equal", "equal"):
        return []
    return [f"{name} is a comparison, 1 or 0: it counts as a failure where it is false"]


def _arrays_within(given: Any, place: str = "", depth: int = _DEEPEST_INPUT) -> Iterator[tuple[str, np.ndarray]]:
    """The arrays in an input with their places, however deep in its tables, lists and dataclasses."""
    if is_dataclass(given) and not callable(given):
        given = {each.name: getattr(given, each.name, None) for each in fields(given) if each.init}
    if isinstance(given, np.ndarray):
        yield place, given
    elif depth and isinstance(given, Mapping | list | tuple):
        for key, part in given.items() if isinstance(given, Mapping) else enumerate(given, 1):
            if not isinstance(part, float | int | str | None):
                yield from _arrays_within(part, f"{place}.{key}" if place else str(key), depth - 1)


@dataclass(eq=False, kw_only=True)
class Model(ABC):
    """Turns independent standard normal numbers u, a column a sample, into margins. Failure is margin <= 0.

    A model is a dataclass of exactly what the user gave, with the rest derived in `__post_init__`;
    `dataclasses.replace` therefore rebuilds it. It does not change afterwards, so threads may share it.
    """

    variables: Mapping[str, Any] = field(default_factory=dict)
    correlations: Correlations = ()
    title: str = ""
    #: Defaults for the options of `simulate`, from a model file's [run] table.
    run: Mapping[str, Any] = field(default_factory=dict)

    #: Which estimator of its own `auto` may use; see `estimators/auto.py`.
    family = ""
    #: How many times the model's `shortcut` has been refined. No field, since the user does not give it.
    fineness = 0
    #: Whether the `graphs` show how their terms combine into failure, and not just what goes into an analysis.
    graphs_are_margins = False

    def __init_subclass__(cls) -> None:
        """Every kind of model is built on one BLAS thread: more of them only wait for each other on busy cores."""
        if "__post_init__" in vars(cls):
            cls.__post_init__ = one_blas_thread()(cls.__post_init__)  # type: ignore[method-assign]

    def __post_init__(self) -> None:
        if not isinstance(self.title, str):
            raise ModelError(f"title must be text, not {brief(self.title)}")
        #: (name, text) of the model file, if it came from one.
        self.source: tuple[str, str] | None = None
        arrays = dict(_arrays_within(self))
        for place, array in arrays.items():
            refuse_masked(place, array)
        #: What was read from files for it. Its arrays carry this, so it follows them into any copy of the model.
        self.data_read = origin(*arrays.values())
        self.joint = Joint(self.variables, self.correlations)
        self.variables = {**self.variables, **self.joint.distributions}

    @property
    def dimension(self) -> int | None:
        """The rows of u, the variables' own coming first; None if a sample takes a random or huge number."""
        return self.joint.dimension

    @property
    @abstractmethod
    def cost(self) -> float:
        """Nominal nanoseconds for one crude sample, by formula and never by timing: shard sizes follow from it."""

    @property
    def margin_cost(self) -> float:
        """The same for one column of `margins`."""
        return self.cost

    @property
    def branches_to_fail(self) -> int:
        """How many of the `branches` must fail together."""
        return 1

    @property
    def opaque(self) -> bool:
        """Whether it calls a user's Python code, which holds the GIL and may take any time."""
        return False

    @property
    def graphs(self) -> Sequence[Expr]:
        """All that can be read of the model as graphs of u. A search looks behind their comparisons and peaks.

        By default, the variables and every expression that the user gave, with 1 for whatever changes during a life.
        """
        common = {each.name for each in fields(Model)}
        given = {each.name: getattr(self, each.name) for each in fields(self) if each.name not in common}
        changing = dict.fromkeys([*_WITHIN_A_LIFE, *given.get("processes", ())], as_expr(1.0))
        return [*self.joint.scope.values(), *graphs_within(given, {**changing, **self.joint.scope})]

    @property
    def shortcut(self) -> str | None:
        """What the model only approximates, such as "the steps in time"; None if its failures are exact.

        Every run then compares it with `refined()` on the same random numbers, and refines it if failures differ.
        """
        return None

    def refined(self) -> Self:
        """The same model, built with one more `fineness`.

        That must cut the error of the `shortcut` to a quarter or less, and leave the use of random numbers as it is.
        """
        finer = object.__new__(type(self))
        vars(finer).update({each.name: getattr(self, each.name) for each in fields(self)}, fineness=self.fineness + 1)
        finer.__post_init__()
        finer.source = self.source
        return finer

    def with_dimension(self) -> Self:
        """For a method that needs a fixed set of random numbers: a form of the model that has one, if there is any."""
        return self

    def fixed_errors(self, tally: Tally, rate: Rate) -> dict[str, float]:
        """Relative standard errors of pf that more samples do not reduce, by cause. They widen the interval."""
        return {}

    @property
    def sensitivity_rows(self) -> dict[str, int]:
        """The rows of u beyond the variables' own that have an importance to show, by name."""
        return {}

    def shown_rows(self, u: Floats) -> Floats:
        """The normal numbers whose importance is shown: the variables' own, then the `sensitivity_rows`."""
        if not self.sensitivity_rows:
            return u[: self.joint.dimension]
        return u[[*range(self.joint.dimension), *self.sensitivity_rows.values()]]

    @property
    def repeated_variables(self) -> Collection[str]:
        """Variables that one sample draws several times. One row of u cannot give the derivatives of pf by them."""
        return ()

    @property
    def random_loads(self) -> str | None:
        """A name for all that is random beyond the `shown_rows`, such as load processes; None if nothing is."""
        return None

    @abstractmethod
    def margins(self, u: Floats) -> Floats:
        """The margin of each column. NaN where it is undefined, since searches probe points far out."""

    def branches(self, u: Floats) -> Floats:
        """Margins of separate ways to fail, a row each, where a search for design points should look."""
        return self.margins(u)[None]

    def branch_points(self) -> list[DesignPoint] | None:
        """The design points of the `branches`, if the model knows them without a search."""
        return None

    def assess(self, u: Floats, weights: Floats | None = None) -> tuple[Flags, Tally]:
        """Which columns fail, and a tally for `findings` in which every entry is made by `weighted_sums`.

        An undefined margin raises `joint.undefined`, here and in `sample`.
        """
        margins = self.margins(u)
        if np.isnan(margins).any():
            raise self.joint.undefined("the margin", u[:, np.isnan(margins).argmax()])
        return margins <= 0, {}

    def sample(self, stream: Stream, count: int, keep_failures: bool = False) -> Tally:
        """Crude sampling: the tally of `assess` for `count` fresh samples, with their number of "failures".

        With `keep_failures` it also holds FAILED_POINTS, for sensitivities.
        """
        dimension = self.dimension
        assert dimension is not None, "a model without a fixed dimension samples for itself"
        block = block_size(dimension)
        tally: Tally = {}
        for start in range(0, count, block):
            u = stream.normal(dimension, min(block, count - start))
            failed, part = self.assess(u)
            tally = merge(tally, part | self._failures_in(u, failed, keep_failures))
        return tally

    def _failures_in(self, u: Floats, failed: Flags, keep: bool) -> Tally:
        points = {FAILED_POINTS: kept_points(self.shown_rows(u), failed)} if keep else {}
        return {"failures": int(np.count_nonzero(failed)), **points}

    @property
    def warnings(self) -> tuple[str, ...]:
        """Likely mistakes in the model as it was given. Every result carries them, also FORM's."""
        return ()

    @property
    def data_findings(self) -> Findings:
        """What every result says of the model's data: what was read, and what its fits and records warn of."""
        parts = {**self.joint.distributions, **getattr(self, "processes", {})}
        warnings = [f"{name}: {note}" for name, each in parts.items() for note in getattr(each, "warnings", ())]
        details = {"data_read": [each.to_dict() for each in self.data_read]} if self.data_read else {}
        return Findings(details=details, notes=tuple(map(str, self.data_read)), warnings=tuple(warnings))

    def findings(self, tally: Tally, rate: Rate) -> Findings:
        """Modes, bounds and details for the result.

        `rate` turns an entry of the tally into a probability with its interval; tally["pf"] is the system's.
        An estimator may leave out the model's own entries, all together.
        """
        return Findings()

    def extras(self) -> Mapping[str, Callable[[], Findings]]:
        """Costly details, by what they are. Each is tried on its own, so that a limit on time loses no other."""
        return {}
