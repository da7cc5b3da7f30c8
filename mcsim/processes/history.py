"""The history of an expression of processes, variables and t, planned for the kernels.

In Python, once:    history = History(expression, processes, joint, duration, name="stress")
for each shard:     walker, lives = history.walker(stream), history.lives(u)      # u: a column a life
and in a kernel, with `start_life` from mcsim_kernels.histories.walk and the rest from .path:

    for i in range(lives.shape[0]):
        start_life(walker, lives[i])
        while not walker.status[ENDED]:      # from .layout
            count = next_points(walker)
            times, values = walker.points[TIMES, :count], walker.points[VALUES, :count]

- Points come in order, at most CHUNK + 1 at a time, each once, from t = 0 to the duration. The rows are
  overwritten by the next call; the reader may change them. A life may be left unfinished.
- The path is straight between points, or nearly so. A jump or a corner is two points at one time, and an
  instantaneous pulse three. Values may repeat. Only the corners that a Gaussian process makes have no point.
- The point nearest a smooth peak or trough carries the interpolated extreme, low by about 4e-4 of its height.
  That of a rough process carries its mean overshoot, and the cycles within a step are missing.
- For an integral over time, use the trapezoidal rule on `history.walker(stream, peaks=False)`, which lifts no peak.
- A value is NaN where the expression is undefined: the reader must stop, and raise `history.undefined`.

A life may be long, so a kernel takes one of `history.turns`, and pauses when that is over (see `search_lives`).
`history.path` gives the same points to Python. `history.processes` holds those that the expression uses; a
`GaussianProcess` has `moments(scope)`, and a `Record` has `values` and `clock(scope)`.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from mcsim.arrays import Flags, Floats, aligned_zeros
from mcsim.errors import ModelError, at_most, brief, located
from mcsim.expressions.black_box import describe_point
from mcsim.expressions.graph import Expr, apply, as_expr, inputs_of, substitute, symbol
from mcsim.expressions.program import Program
from mcsim.expressions.quantity import Quantity, to_graph
from mcsim.heartbeat import heartbeat
from mcsim.processes import structure
from mcsim.processes.base import DRAW, TIME, Process, Setting, Source, positive_parameter
from mcsim.processes.resolution import Resolution
from mcsim.stream import PREPARATION, Stream
from mcsim.turns import turns
from mcsim.variables.joint import Joint, check_name
from mcsim_kernels.histories import layout
from mcsim_kernels.histories.layout import Walker
from mcsim_kernels.histories.linking import link
from mcsim_kernels.histories.path import read_path
from mcsim_kernels.tape import Op, Tape
from mcsim_kernels.turns import Turn

#: The most steps and events in one life.
MAX_POINTS = 1e9
MAX_PROCESSES = 200
_NEXT, _EXCESS = "(next)", "(excess)"
# Standard deviations of a step: a bridge goes further with probability 4e-6.
_BRIDGE_REACH = 2.5
_PROBED_LIVES = 256
_BLOCK_NUMBERS, _BLOCK = 1 << 18, 8192


class History:
    """`name` labels the expression in errors. With `least_only`, the grid need only serve a search for the minimum.

    The grid has `refinement` times the steps that it needs.
    Each level of `fineness` halves the steps between points, and leaves the random numbers and the lives as they are.
    """

    def __init__(
        self,
        expression: Quantity,
        processes: Mapping[str, Process],
        joint: Joint,
        duration: Quantity,
        *,
        name: str,
        least_only: bool = False,
        refinement: float = 1.0,
        fineness: int = 0,
    ) -> None:
        self.name, self.joint, self.fineness = name, joint, fineness
        self._least_only = least_only
        sources = _sources(processes, joint)
        #: The expression, as a graph of t, of the processes by name, and of u.
        self.graph = to_graph(name, expression, history_scope(processes, joint))
        self.duration = positive_parameter("duration", duration, joint.scope)
        used = sorted((each for each in sources if each in inputs_of(self.graph)), key=lambda each: sources[each].kind)
        self.processes = {each: processes[each] for each in used}
        self.sources = {each: sources[each] for each in used}
        plan = self.resolution = Resolution(
            self.graph, self.sources, self.duration, self.spread, least_only=least_only, refinement=refinement
        )
        self.status = np.zeros(layout.STATUS_ENTRIES, dtype=np.int64)
        self._plan_reading()
        #: What the path only approximates, so that a higher `fineness` may change it; None if there is nothing.
        self.shortcut = "the steps in time" if (plan.bent or plan.dips) and not plan.rough else None
        #: The even steps that the expression's own functions of t need in a typical life.
        self.time_steps = math.ceil(np.median(self.spread(plan.time_steps)))
        self.steps = -apply("floor", -plan.steps)
        events = self.duration * sum((each.event_rate for each in self.sources.values()), 0.0)
        points = 1 + self.steps + 2 * events + plan.points
        #: Steps and events in a typical life.
        self.points = float(np.median(self.spread(points)))
        self._check_length(self.points)
        #: The columns of a life, each with the name of its owner.
        self._columns: list[tuple[str, Expr]] = [("duration", self.duration), (name, self.steps), ("", points)]
        #: Each source's parameters, as the kernels take them.
        self.parameters: dict[str, tuple[Expr, ...]] = {}
        #: The column of a life at which each source's parameters begin, and its data.
        self.places: dict[str, tuple[int, Floats]] = {}
        self._lay_out()
        #: How many lives to prepare at a time.
        self.block = min(max(_BLOCK_NUMBERS // max(len(self._columns), joint.dimension), 1), _BLOCK)
        self._life_program = joint.program([graph for _, graph in self._columns])

    @functools.cached_property
    def _probes(self) -> Floats:
        return 1.5 * Stream(0, PREPARATION).normal(self.joint.dimension, _PROBED_LIVES)

    def spread(self, graph: Expr) -> Floats:
        """The finite values of a graph of u in some typical and some extreme lives."""
        values = np.array([graph.value]) if graph.is_constant else self.joint.program([graph])(self._probes)[0]
        return values[np.isfinite(values)] if np.isfinite(values).any() else np.ones(1)

    def _check_length(self, points: float) -> None:
        if points > MAX_POINTS:
            raise ModelError(
                f"a life needs {points:.3g} steps and events, and the limit is {MAX_POINTS:.0e}. Shorten the duration, "
                "or replace the fastest process by blocks of its largest value in an hour or a year (see max_of)"
            )

    def _plan_reading(self) -> None:
        """Settle how the path is read between points."""
        plan, status = self.resolution, self.status
        status[layout.STRAIGHT] = len(self.sources) - len(plan.smooth) - len(plan.rough)
        status[layout.SLOPED] = not self._least_only or bool(inputs_of(self.graph).intersection(plan.moving))
        status[layout.CURVED], status[layout.ROUGH] = plan.bent or bool(plan.smooth), bool(plan.rough)
        status[layout.CORNERED], status[layout.DIPS] = plan.cornered, plan.dips
        status[layout.NUDGED] = any(node.op in structure.STEPPED for node in structure.dependents([self.graph], [TIME]))
        # A rough path cannot be seen more finely without more random numbers.
        status[layout.PARTS] = 1 if plan.rough else min(2**self.fineness, layout.MOST_PARTS)
        status[layout.FEWEST_PARTS] = min(plan.fewest_parts, layout.MOST_PARTS)
        status[layout.UNEVEN] = plan.uneven or status[layout.STRAIGHT] > 0
        status[layout.REFINED] = plan.uneven or status[layout.PARTS] > 1

    def _rough_graphs(self) -> tuple[Expr, Expr]:
        """The expression's volatility, and its value where a Brownian bridge to the next point is deepest.

        The bridge runs down the gradient in the space of the rough sources, so a transform of one costs no accuracy.
        The gradient is a wide difference, which sees a barrier from across a corner or a flat.
        """
        graph, slopes = self.graph, {}
        reach = _BRIDGE_REACH * apply("sqrt", self.duration / self.steps)
        for name, source in self.sources.items():
            if source.volatility is not None:
                ahead, behind = (
                    substitute(graph, {name: symbol(name) + s * reach * source.volatility}) for s in (1, -1)
                )
                slopes[name] = (source.volatility + 1e-300, (ahead - behind) / (2 * reach))
        volatility = apply("sqrt", sum((slope * slope for _, slope in slopes.values()), as_expr(1e-300)))
        rise = symbol(_NEXT) - substitute(graph, {name: symbol(_NEXT + name) for name in slopes})
        for name, (own, slope) in slopes.items():
            rise += slope * (symbol(_NEXT + name) - symbol(name)) / own
        rise /= volatility
        depth = (apply("sqrt", rise * rise + symbol(_EXCESS)) - rise) / (2 * volatility)
        return volatility, substitute(graph, {name: symbol(name) - depth * a * b for name, (a, b) in slopes.items()})

    def _lay_out(self) -> None:
        self._programs: list[Program] = []
        self._feeds: list[list[int]] = []
        leading = [TIME, *self.sources]
        volatility, excursion = self._rough_graphs() if self.status[layout.ROUGH] else (self.graph, as_expr(0.0))
        self._add_program(self.name, [self.graph, volatility], leading)
        self._add_program(self.name, [excursion], [*leading, *(_NEXT + name for name in self.sources), _NEXT, _EXCESS])
        self._lay_out_refining(leading)
        setting = Setting(self.duration, self.duration / self.steps, self.spread)
        self._table = np.zeros((len(self.sources), layout.SOURCE_COLUMNS), dtype=np.int64)
        data, self._store = [np.zeros(8)], 0
        for row, (name, source) in zip(self._table, self.sources.items(), strict=True):
            heartbeat()
            with located(owner := f"processes.{name}"):
                part = source.lay_out(setting)
            row[layout.KIND], row[layout.PARAMETERS] = source.kind, len(self._columns)
            row[layout.DATA], row[layout.STORE] = sum(map(len, data)) + part.origin, self._store
            row[list(part.columns)] = list(part.columns.values())
            self.parameters[name], self.places[name] = part.parameters, (len(self._columns), part.data)
            self._columns += [(owner, parameter) for parameter in part.parameters]
            for column, law in zip((layout.LAW, layout.SECOND_LAW), source.laws, strict=False):
                row[column] = self._add_program(owner, [law], [DRAW, TIME])
            data += [part.data, np.zeros(-len(part.data) % 8)]
            self._store += part.store + -part.store % 8
        self._data = aligned_zeros(1, sum(map(len, data)))[0]
        np.concatenate(data, out=self._data)
        self._tape, self._entries = _linked(self._programs, self._feeds)

    def _lay_out_refining(self, leading: Sequence[str]) -> None:
        plan, status = self.resolution, self.status
        for graph in (*plan.gauges, *plan.switches):
            self._add_program(self.name, [graph], leading)
        status[layout.FIRST_SWITCH] = layout.FIRST_GAUGE + len(plan.gauges)
        status[layout.END_OF_SWITCHES] = len(self._programs)
        status[layout.FIRST_MARK] = len(self._columns)
        status[layout.SMOOTH_MARKS] = len(self._columns) + 2 * sum(mark.sharp for mark in plan.marks)
        self._columns += [("", graph) for mark in plan.marks for graph in (mark.time, mark.period)]
        status[layout.END_OF_MARKS] = len(self._columns)

    def _add_program(self, owner: str, outputs: Sequence[Expr], leading: Sequence[str]) -> int:
        """Compile graphs of the leading inputs and of u; what is fixed for a life becomes a column of it."""
        feeds: dict[int, int] = {}

        def column(part: Expr) -> Expr:
            if id(part) not in feeds:
                feeds[id(part)] = len(self._columns)
                self._columns.append(("", part))
            return symbol(f"({feeds[id(part)]})")

        graphs = structure.hoisted(outputs, leading, column)
        self._programs.append(Program(graphs, [*leading, *(f"({each})" for each in feeds.values())]))
        self._feeds.append(list(feeds.values()))
        return len(self._programs) - 1

    @functools.cached_property
    def cost(self) -> float:
        """Nominal nanoseconds to generate a life."""
        straight = int(self.status[layout.STRAIGHT])
        gaussian, steps = len(self.sources) - straight, float(np.median(self.spread(self.steps)))
        a_point = self._programs[0].cost + 0.5 + gaussian * (6 if straight else 2)
        an_event = 6 + 2 * straight + max(program.cost for program in self._programs[1:])
        walk = 150 + 100 * len(self.sources) + self.points * a_point + (self.points - steps) * an_event
        if not self.status[layout.REFINED]:
            return walk
        followed = self._programs[layout.FIRST_GAUGE : self.status[layout.END_OF_SWITCHES]]
        points = max(steps, (self.points - steps) / 2 * self.status[layout.FEWEST_PARTS]) + 100 * len(followed)
        a_point += 8 + 6 * gaussian + sum(4 + program.cost for program in followed)
        return float(walk + 150 + points * self.status[layout.PARTS] * a_point)

    def turns(self, lives: int) -> Iterator[Turn]:
        """For a kernel that walks so many lives, and counts their points."""
        return turns(lives, self.cost / self.points)

    def lives(self, u: Floats) -> Floats:
        """A row for each column of u, with all that is fixed for that life; its DURATION comes first."""
        rows, valid = self.lives_and_validity(u)
        if not valid.all():
            life = valid.argmin()
            # A source's own parameters are named before the counts that follow from them.
            owners = [
                owner for (owner, _), value in zip(self._columns, rows[life], strict=True) if owner and value != value
            ]
            point = describe_point(self.joint.names, self.joint.values(u[:, life, None])[:, 0])
            owner = "duration" if owners[0] == "duration" else owners[-1]
            raise ModelError(f"{owner}: a parameter is out of its range at {point}; truncate the variable")
        return rows

    def lives_and_validity(self, u: Floats) -> tuple[Floats, Flags]:
        """The same, and whether each life's parameters are in range. One that is not must not be walked."""
        columns = self._life_program(u)
        checked = [k for k, (owner, graph) in enumerate(self._columns) if owner and not graph.is_constant]
        valid = np.asarray(~np.isnan(columns[checked]).any(axis=0))
        self._check_length(np.fmax.reduce(columns[layout.POINTS], initial=0.0, where=valid))
        return np.ascontiguousarray(columns.T), valid

    def walker(self, stream: Stream, *, peaks: bool = True) -> Walker:
        """Fresh work space for one thread, which draws from `stream`."""
        count, height = len(self.sources), max(2, *(program.height for program in self._programs))
        buffers = aligned_zeros(max(count, 1) * layout.BUFFER_ROWS, layout.ROW)
        status = self.status.copy()
        # A curve through points on both sides of a jump would overshoot it.
        if not peaks or (self.resolution.jumps and not self._least_only):
            status[[layout.CURVED, layout.ROUGH]] = 0
        walker = Walker(
            sources=self._table.copy(),
            programs=self._entries.copy(),
            feeds=np.array([column for feeds in self._feeds for column in feeds], dtype=np.int64),
            tape=Tape._make(np.require(part, requirements="W") for part in self._tape),
            data=np.require(self._data, requirements="W"),
            extra=np.zeros(0),
            state=np.asarray(stream.state, np.uint64),
            status=status,
            life=np.zeros(len(self._columns)),
            memory=np.zeros((count, layout.MEMORY)),
            buffers=buffers.reshape(-1, layout.BUFFER_ROWS, layout.ROW),
            store=aligned_zeros(1, self._store + 8)[0],
            registers=aligned_zeros(height, layout.ROW),
            scratch=aligned_zeros(height, layout.ROW),
            points=aligned_zeros(layout.HELD_CLOCKS + 1 + count, layout.ROW),
        )
        link(walker)
        return walker

    def chunks(self, walker: Walker, life: Floats, *, raw: bool = False) -> Iterator[Floats]:
        """A life in pieces, with rows for time and value. Raw ones add a row a process, and keep peaks as sampled."""
        out, fresh = np.empty((2 + len(self.sources) * raw, layout.ROW)), True
        while count := read_path(walker, life, fresh, raw, out):
            heartbeat()
            yield out[:, int(raw and not fresh) : count].copy()
            fresh = False

    def path(self, walker: Walker, life: Floats) -> tuple[Floats, Floats]:
        """The times and values of one whole life."""
        times, values = np.hstack(list(self.chunks(walker, life)))
        return times, values

    def undefined(self, walker: Walker, u: Floats) -> ModelError:
        """The error for a NaN in the walker's last chunk, in the life whose normal numbers are u."""
        if walker.status[layout.OVERFLOW]:
            return ModelError("more pulses or vehicles act at once than was planned for; truncate their rate")
        count = walker.status[layout.COUNT]
        broken = np.isnan(walker.registers[self._programs[0].rows[0], :count])
        at = walker.registers[: 1 + len(self.sources), broken.argmax()]
        for name, value in zip(self.sources, at[1:], strict=True):
            if math.isnan(value):
                return ModelError(f"processes.{name}: a draw near t = {at[0]:.6g} has parameters out of their range")
        values = ", ".join(f"{name} = {value:.6g}" for name, value in zip([TIME, *self.sources], at, strict=True))
        return self.joint.undefined(f"{self.name} (with {values})" if broken.any() else self.name, u)


def history_scope(processes: Mapping[str, Process], joint: Joint) -> dict[str, Expr]:
    """The names that an expression in time may use."""
    return {**joint.scope, **{name: symbol(name) for name in (TIME, *processes)}}


def _sources(processes: Mapping[str, Process], joint: Joint) -> dict[str, Source]:
    if not isinstance(processes, Mapping):
        raise ModelError(f"processes must be a table of names, not {brief(processes)}")
    at_most(MAX_PROCESSES, len(processes), "processes", "a sum of Gaussian ones, or of like pulses, is one process")
    if TIME in joint.scope or TIME in processes:
        raise ModelError("t is the time here, so no variable or process may have that name")
    sources = {}
    for name, process in processes.items():
        heartbeat()
        check_name("process", name)
        if name in joint.scope:
            raise ModelError(f"{name} is the name of both a variable and a process")
        if not isinstance(process, Process):
            raise ModelError(f"processes.{name} must be a process such as mcsim.Blocks, not {brief(process)}")
        with located(f"processes.{name}"):
            sources[name] = process.source(joint.scope)
    return sources


def _linked(programs: Sequence[Program], feeds: Sequence[Sequence[int]]) -> tuple[Tape, layout.Integers]:
    """One tape for all the programs, and the table that finds each in it."""
    tapes, entries = [], []
    code = cells = pieces = fed = 0
    for program, own in zip(programs, feeds, strict=True):
        tape = program.tape._replace(code=program.tape.code.copy(), cells=program.tape.cells + np.uint32(pieces))
        tape.code[tape.code[:, 0] == Op.TABLE, 3] += cells
        tapes.append(tape)
        lead = len(program.inputs) - len(own)
        entries.append([code, code + len(tape.code), fed, len(own), lead, program.rows[0], program.rows[-1]])
        code, cells, pieces = code + len(tape.code), cells + len(tape.cells), pieces + len(tape.pieces)
        fed += len(own)
    return Tape(*(np.concatenate(parts) for parts in zip(*tapes, strict=True))), np.array(entries, dtype=np.int64)
