"""A frame as a model: it fails when its load factor is at most one."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mcsim.arrays import Flags, Floats
from mcsim.errors import ModelError, at_most, brief, choice, located, positive, whole
from mcsim.expressions.graph import Expr
from mcsim.expressions.quantity import Quantity, Scope, to_constant
from mcsim.mechanics.analysis import LIMITS, Analysis, Solutions, UndefinedSample
from mcsim.mechanics.parts import Load, Member, node_name, pair
from mcsim.mechanics.sections import Sections
from mcsim.mechanics.statics import load_groups
from mcsim.mechanics.structure import Structure
from mcsim.models.base import Model
from mcsim.models.frames.catalogue import Catalogue
from mcsim.models.frames.counting import count_mechanisms
from mcsim.models.frames.describe import Describer
from mcsim.models.frames.findings import NEGATIVE, load_factor_findings, mechanism_findings
from mcsim.models.frames.quantities import Quantities, scope_of_values
from mcsim.results.findings import Findings
from mcsim.statistics.design_points import FARTHEST, DesignPoint
from mcsim.statistics.tally import Rate, Tally, merge, weighted_sums
from mcsim.stream import AFTERWARDS, PREPARATION, Stream

MAX_MEMBERS, MAX_LOADS = 1000, 5000
_BLOCK_NUMBERS = 1 << 16
_FAILURES_AT_ONCE = 4096
_TUNING_SAMPLES = 1000
_HARMLESS_BIAS = 0.005  # of pf
_DISTRIBUTION_COST = 2e8  # nominal nanoseconds


class _Collapses(NamedTuple):
    """The failed samples of a block, and the columns that had a strength below zero."""

    columns: np.ndarray
    values: Floats
    solutions: Solutions
    negative: np.ndarray


@dataclass(eq=False, kw_only=True)
class Frame(Model):
    """A plane frame, continuous beam or truss, in first-order rigid-plastic theory.

    `nodes` maps names to (x, y), with y up. `supports` maps nodes to "fixed", "pinned", "roller" (which holds y),
    or a list of the movements held, from "x", "y" and "rz". Strengths and loads are numbers or expressions of the
    variables. The frame fails when its load factor for `limit` ("collapse", "shakedown" or "first_yield") is <= 1.
    """

    nodes: Mapping[Any, Sequence[Quantity]]
    members: Sequence[Member]
    supports: Mapping[Any, str | Sequence[str]] = field(default_factory=dict)
    loads: Sequence[Load] = ()
    limit: str = "collapse"

    family = "frame"

    def __post_init__(self) -> None:
        super().__post_init__()
        choice("limit", self.limit, LIMITS)
        self.nodes, self.supports = _by_node("nodes", self.nodes), _by_node("supports", self.supports)
        self.members, self.loads = _parts("members", self.members, Member), _parts("loads", self.loads, Load)
        at_most(MAX_MEMBERS, len(self.members), "members in a frame", "a beam needs no nodes but at its point loads")
        at_most(2 * MAX_MEMBERS, len(self.nodes), "nodes in a frame", "leave out those that no member names")
        at_most(MAX_LOADS, len(self.loads), "loads on a frame", "add up those that act at one place")
        points, self._stiffness = self._fixed_properties(self.joint.scope)
        structure = Structure(points, self.members, self.supports)
        quantities = self._quantities = Quantities(self.members, self.loads, self.joint)
        self._sections = Sections(structure, self.loads, quantities.row, self.fineness)
        load_groups(self.loads, quantities.row)
        self._load_rows = [
            {
                key: quantities.row(value)
                for key, value in (
                    *load.components.items(),
                    *zip(("low", "high"), load.multipliers or (), strict=False),
                )
            }
            for load in self.loads
        ]

    def _fixed_properties(self, scope: Scope) -> tuple[dict[str, tuple[float, float]], tuple[Floats, Floats]]:
        """The nodes' coordinates and the members' stiffnesses, neither of which may be random."""
        points = {}
        for name, point in self.nodes.items():
            with located(f"node {name}"):
                x, y = pair("its position", point, "[x, y]")
                points[name] = to_constant("x", x, scope), to_constant("y", y, scope)
        return points, _stiffness(self.members, scope)

    def load_factor(self, values: Mapping[str, Any] | None = None) -> Any:
        """The factor on all loads at which the limit is reached; infinite if it never is.

        `values` gives each random variable a number or an array; the result has their common shape.
        It may override constants too, except those of the geometry and the stiffnesses.
        """
        if values is not None and not hasattr(values, "keys"):
            raise ModelError(f"values must map the names of variables to numbers or arrays, not {brief(values)}")
        given = {} if values is None else dict(values)
        scope = scope_of_values(self.variables, self.joint, given)
        try:
            self._fixed_properties(scope)
        except ModelError:
            raise ModelError("a constant of the geometry or the stiffnesses cannot change: build a new frame") from None
        table = self._quantities.at(scope, given)
        columns = table.reshape(len(table), -1)
        try:
            return self._analysis.solve(columns).load_factors.reshape(table.shape[1:])[()]
        except UndefinedSample as error:
            row = np.abs(columns[:, error.column]).argmax()
            place, value = self._quantities.places[row], columns[row, error.column]
            raise ModelError(f"{place} is {value:g} for sample {error.column}, and must be finite") from None

    def sample_load_factors(self, samples: int | float, *, seed: int = 0) -> Floats:
        """The load factors of independent random samples."""
        stream, blocks = Stream(whole("seed", seed, 0), AFTERWARDS), self._blocks(whole("samples", samples))
        return np.concatenate([self._factors(stream.normal(self.joint.dimension, size)) for size in blocks])

    def _factors(self, u: Floats, budget: float = np.inf) -> Floats:
        values = self._quantities.program(u)
        try:
            return self._analysis.solve(values, budget=budget).load_factors
        except UndefinedSample as error:
            raise self._quantities.undefined(values[:, error.column], u[:, error.column]) from None

    def _blocks(self, count: int) -> list[int]:
        size = max(_BLOCK_NUMBERS // max(self.joint.dimension, len(self._quantities.graphs)), 512) // 256 * 256
        return [min(size, count - start) for start in range(0, count, size)]

    @functools.cached_property
    def _analysis(self) -> Analysis:
        quantities = self._quantities
        return Analysis(self._sections, self.loads, self.limit, quantities.row, quantities.typical(), self._stiffness)

    @functools.cached_property
    def _tuned(self) -> Analysis:
        statics = self._analysis.statics
        if not statics.steady.any() and not statics.patterns.any():
            cause = "the frame cannot fail: its loads go straight to supports, or along members without axial limits"
            raise ModelError("; ".join([cause, *self._analysis.warnings]))
        values = self._quantities.program(Stream(0, PREPARATION).normal(self.joint.dimension, _TUNING_SAMPLES))
        return self._analysis.tuned(values[:, (np.abs(values) < 1e100).all(axis=0)])

    @functools.cached_property
    def catalogue(self) -> Catalogue:
        return Catalogue(self._tuned, self._quantities)

    @property
    def cost(self) -> float:
        return self.joint.dimension + self._quantities.program.cost + self._analysis.deciding_cost

    @property
    def margin_cost(self) -> float:
        return self._quantities.program.cost + self._analysis.solving_cost

    @property
    def graphs(self) -> Sequence[Expr]:
        return self._quantities.graphs

    @property
    def shortcut(self) -> str | None:
        """Hinges within members lie on a grid. A check builds the frame again, so it waits until that could matter."""
        if not self._analysis.sections.spans or self.catalogue.grid_bias() < _HARMLESS_BIAS:
            return None
        return "the places of hinges within members"

    def margins(self, u: Floats) -> Floats:
        """(load factor - 1) / (load factor + 1), which stays finite when loads or strengths vanish."""
        values = self._quantities.program(u)
        defined = np.flatnonzero((np.abs(values) < 1e150).all(axis=0))
        utilisations = np.minimum(self._tuned.solve(values, defined).utilisations, 1e300)
        margins = np.full(values.shape[1], np.nan)
        margins[defined] = (1 - utilisations) / (1 + utilisations)
        return margins

    def branches(self, u: Floats) -> Floats:
        catalogue = self.catalogue
        if not len(catalogue.branches):
            return super().branches(u)
        with np.errstate(all="ignore"):
            return catalogue.branches @ catalogue.equations.terms(self._quantities.program(u))

    def branch_points(self) -> list[DesignPoint] | None:
        """The catalogue has them already, and a search of hundreds of branches would be slow or cut short."""
        points = [
            DesignPoint(entry.beta * entry.normal, entry.normal, branch, converged=True)
            for branch, entry in enumerate(self.catalogue.entries)
            if abs(entry.beta) < FARTHEST
        ]
        return points or None

    def _failures(self, u: Floats) -> _Collapses:
        values, analysis = self._quantities.program(u), self._tuned
        try:
            doubtful, solutions = analysis.decide(values)
        except UndefinedSample as error:
            raise self._quantities.undefined(values[:, error.column], u[:, error.column]) from None
        if len(doubtful) < values.shape[1]:  # screening passes no strength below zero
            values = values[:, doubtful]
        failed = np.flatnonzero(solutions.utilisations >= 1)
        negative = doubtful[values[analysis.strength_rows].min(axis=0) < 0]
        return _Collapses(
            doubtful[failed], values[:, failed], Solutions(*(each[failed] for each in solutions)), negative
        )

    def _tally(self, blocks: Sequence[_Collapses], weights: Floats | None = None) -> Tally:
        """Weights belong to a single block."""
        catalogue = self.catalogue  # made in the first shard, failures or not, so that workers receive it
        columns, negative = (
            np.concatenate([each.columns for each in blocks]),
            np.concatenate([each.negative for each in blocks]),
        )
        tally = {NEGATIVE: weighted_sums(np.ones(len(negative)), None if weights is None else weights[negative])}
        if not len(columns):
            return tally
        values = np.hstack([each.values for each in blocks])
        solutions = Solutions(*map(np.concatenate, zip(*(each.solutions for each in blocks), strict=True)))
        own = np.ones(len(columns)) if weights is None else weights[columns]
        return tally | count_mechanisms(catalogue, values, solutions, own)

    def assess(self, u: Floats, weights: Floats | None = None) -> tuple[Flags, Tally]:
        failures, failed = self._failures(u), np.zeros(u.shape[1], bool)
        failed[failures.columns] = True
        return failed, self._tally([failures], weights)

    def sample(self, stream: Stream, count: int, keep_failures: bool = False) -> Tally:
        if keep_failures:
            return super().sample(stream, count, keep_failures)
        # Failures are few, so naming their mechanisms for many blocks at once saves time.
        tally: Tally = {"failures": 0}
        waiting, failures, sizes = list[_Collapses](), 0, self._blocks(count)
        for number, size in enumerate(sizes, 1):
            waiting.append(self._failures(stream.normal(self.joint.dimension, size)))
            failures += len(waiting[-1].columns)
            if failures >= _FAILURES_AT_ONCE or number == len(sizes):
                tally = merge(tally, self._tally(waiting) | {"failures": failures})
                waiting, failures = [], 0
        return tally

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._analysis.warnings + self.catalogue.warnings

    def findings(self, tally: Tally, rate: Rate) -> Findings:
        return mechanism_findings(self.catalogue, self._describer, tally, rate) + self._own_findings

    def extras(self) -> Mapping[str, Callable[[], Findings]]:
        return {"the load factor's distribution": lambda: self._distribution}

    @functools.cached_property
    def _describer(self) -> Describer:
        return Describer(self.catalogue)

    @functools.cached_property
    def _own_findings(self) -> Findings:
        """What no run changes: the bounds and the drawing."""
        details = {"frame": self._describer.frame(self.loads, self._load_rows)}
        return Findings(bounds=self.catalogue.bounds(), details=details)

    @functools.cached_property
    def _distribution(self) -> Findings:
        analysis = self._analysis
        count = int(np.clip(_DISTRIBUTION_COST / analysis.solving_cost // 100 * 100, 400, 10_000))
        u = Stream(0, AFTERWARDS).normal(self.joint.dimension, count)
        try:
            factors = self._factors(u, analysis.budget(5 * _DISTRIBUTION_COST, count))
        except ModelError as error:  # a point that the run never met must not cost the user its result
            return Findings(warnings=(f"the load factor's distribution is left out: {error}",))
        return load_factor_findings(self.limit, factors)


def _by_node(name: str, table: Any) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise ModelError(f"{name} must be a table by node, not {brief(table)}")
    with located(name):
        named = {node_name(key): value for key, value in table.items()}
    if len(named) < len(table):
        raise ModelError(f"{name}: a node appears twice, as a number and as text")
    return named


def _parts(name: str, parts: Any, kind: type) -> tuple[Any, ...]:
    if isinstance(parts, str | Mapping) or not hasattr(parts, "__iter__"):
        raise ModelError(f"{name} must be a list, not {brief(parts)}")
    if not (parts := tuple(parts)):
        raise ModelError(f"the frame has no {name}")
    for part in parts:
        if not isinstance(part, kind):
            raise ModelError(f"each of {name} must be a mcsim.{kind.__name__}, not {brief(part)}")
    return parts


def _stiffness(members: Sequence[Member], scope: Scope) -> tuple[Floats, Floats]:
    """EI and EA by member. Beams share one EI unless all have their own; without EA a member is axially rigid."""
    beams, bars = ([each for each in members if (each.mp is not None) == wanted] for wanted in (True, False))
    any_ea = any(each.ea is not None for each in members)
    if any_ea or any(each.ei is not None for each in beams):
        for member in beams:
            if member.ei is None:
                raise ModelError(f"{member} needs ei: once any member has ei or ea, every beam needs ei")
    if any(each.ea is not None for each in bars):
        for member in bars:
            if member.ea is None:
                raise ModelError(f"{member} needs ea: once any bar has it, every bar does")

    def read(member: Member, key: str, default: float) -> float:
        value, name = getattr(member, key), f"{member}: {key}"
        return default if value is None else positive(name, to_constant(name, value, scope))

    return np.array([read(each, "ei", 1.0) for each in members]), np.array(
        [read(each, "ea", np.inf) for each in members]
    )
