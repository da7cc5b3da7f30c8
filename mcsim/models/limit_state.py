"""A limit state: one margin, or a system of named modes."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcsim.arrays import Flags, Floats
from mcsim.errors import ModelError, at_most, brief, whole
from mcsim.expressions.black_box import BlackBox
from mcsim.expressions.branches import branches_of
from mcsim.expressions.graph import Expr, maximum, minimum
from mcsim.expressions.program import Program
from mcsim.expressions.quantity import Quantity, to_graph_or_black_box
from mcsim.expressions.size import MAX_NODES, limited_nodes
from mcsim.heartbeat import heartbeat
from mcsim.models.base import Model, comparison_warnings
from mcsim.pacing import paced
from mcsim.results.findings import Bound, Findings, Mode
from mcsim.statistics.tally import FAILED_POINTS, Rate, Tally, counted, points_to_keep, rate_of_modes, weighted_sums
from mcsim.stream import Stream
from mcsim.variables.correlation import Correlations
from mcsim.variables.mixing import MixedProgram
from mcsim_kernels.crude import count_failures

MAX_MODES = 2000
_MOST_INSERTIONS = 50_000
_NORMAL_COST = 0.8
_SLOWEST_FIRST = ("python", "numba", "numpy")


@dataclass(eq=False, kw_only=True, init=False)
class LimitState(Model):
    """Fails when `g` <= 0. `g` is text, a function whose arguments are named after variables, or a dict of modes.

    A system of modes fails when at least `fail_count` of them do: 1 is a series system, and all a parallel one.
    """

    g: Quantity | Mapping[str, Quantity]
    fail_count: int = 1

    graphs_are_margins = True

    def __init__(
        self,
        g: Quantity | Mapping[str, Quantity],
        variables: Mapping[str, Any],
        *,
        fail_count: int = 1,
        correlations: Correlations = (),
        title: str = "",
        run: Mapping[str, Any] | None = None,
    ) -> None:
        # Written out, because a dataclass cannot put `g` before the inherited `variables`.
        self.g, self.fail_count = g, fail_count
        super().__init__(variables=variables, correlations=correlations, title=title, run=run or {})

    def __post_init__(self) -> None:
        super().__post_init__()
        given = dict(self.g) if isinstance(self.g, Mapping) else {"g": self.g}
        at_most(MAX_MODES, len(given), "modes")
        if not given or not all(isinstance(name, str) for name in given):
            raise ModelError(f"modes must be 1 to {MAX_MODES:,} margins, each under a name, not {brief(list(given))}")
        if whole("fail_count", self.fail_count) > len(given):
            raise ModelError(f"fail_count is {self.fail_count}, more than the number of modes ({len(given)})")
        self.fail_count = int(self.fail_count)
        self.has_modes = isinstance(self.g, Mapping)
        self.mode_names = list(given)
        self._labels = [f"modes.{name}" if self.has_modes else name for name in given]
        with limited_nodes(MAX_NODES, "operations in the margins"):
            #: Each mode's graph of u, or its function if it has none.
            self.modes = [
                to_graph_or_black_box(label, margin, self.joint.scope)
                for label, margin in zip(self._labels, given.values(), strict=True)
            ]
        self._boxes = [mode for mode in self.modes if isinstance(mode, BlackBox)]
        graphs = [mode for mode in self.modes if isinstance(mode, Expr)]
        self._graphs = graphs + [argument for box in self._boxes for argument in box.user.arguments.values()]
        if self._boxes:
            self._program = self.joint.function(self.graphs)
        else:
            self._program = self.joint.function([_kth_smallest(graphs, self.fail_count), *graphs * (len(graphs) > 1)])

    @property
    def engine(self) -> str:
        """How the slowest mode runs: "tape", "numpy", "numba" or "python"."""
        return next((name for name in _SLOWEST_FIRST if any(box.engine == name for box in self._boxes)), "tape")

    @property
    def cost(self) -> float:
        return _NORMAL_COST * self.joint.dimension + self._program.cost + sum(box.cost for box in self._boxes)

    @property
    def opaque(self) -> bool:
        return bool(self._boxes)

    @property
    def graphs(self) -> Sequence[Expr]:
        """Those of the margins, and of the other functions' arguments."""
        return self._graphs

    def system_and_modes(self, u: Floats, *, strict: bool = False) -> tuple[Floats, Floats]:
        """The system's margin, and the modes' margins a row each; if `strict`, one that is undefined raises."""
        rows = self._program(u)
        modes = self._run_boxes(rows, strict) if self._boxes else rows[-len(self.modes) :]
        if strict and np.isnan(modes).any():
            mode, column = np.argwhere(np.isnan(modes))[0]
            raise self.joint.undefined(f"the margin {self._labels[mode]}", u[:, column])
        if not self._boxes:
            return rows[0], modes
        return np.where(np.isnan(modes).any(axis=0), np.nan, np.sort(modes, axis=0)[self.fail_count - 1]), modes

    def _run_boxes(self, rows: Floats, strict: bool) -> Floats:
        graph_rows, start = iter(rows), len(self.modes) - len(self._boxes)
        modes = np.empty((len(self.modes), rows.shape[1]))
        for margin, mode in zip(modes, self.modes, strict=True):
            if isinstance(mode, BlackBox):
                arguments = rows[start : (start := start + len(mode.user.arguments))]
                margin[:] = mode(arguments, strict=strict)
                margin[np.isnan(arguments).any(axis=0)] = np.nan
            else:
                margin[:] = next(graph_rows)
        return modes

    def margins(self, u: Floats) -> Floats:
        return self.system_and_modes(u)[0]

    def assess(self, u: Floats, weights: Floats | None = None) -> tuple[Flags, Tally]:
        system, modes = self.system_and_modes(u, strict=True)
        if not self.has_modes:
            return system <= 0, {}
        failed = modes <= 0
        shares = failed * ((system <= 0) / np.maximum(failed.sum(axis=0), 1))
        return system <= 0, {"modes": weighted_sums(failed, weights), "shares": weighted_sums(shares, weights)}

    def sample(self, stream: Stream, count: int, keep_failures: bool = False) -> Tally:
        program = self._program
        if self._boxes or isinstance(program, MixedProgram):
            return super().sample(stream, count, keep_failures)
        keep = points_to_keep(self.joint.dimension) * keep_failures
        registers = program.registers()
        normals = registers[: self.joint.dimension]
        failures, shares = np.zeros(len(program.rows), dtype=np.int64), np.zeros(len(program.rows))
        flat, kept = normals.reshape(-1), np.empty((keep, self.joint.dimension))
        if not count_failures(program.tape, registers, flat, program.rows, stream.state, count, failures, shares, kept):
            self.system_and_modes(normals, strict=True)  # raises, naming the point
        tally: Tally = {"failures": int(failures[0])}
        if keep:
            tally[FAILED_POINTS] = np.insert(kept[: failures[0]].T, 0, 1.0, axis=0)
        if self.has_modes:
            shares[0] = failures[0]
            tally |= {"modes": counted(failures[-len(self.modes) :]), "shares": counted(shares[-len(self.modes) :])}
        return tally

    def findings(self, tally: Tally, rate: Rate) -> Findings:
        modes: list[Mode] = []
        if "modes" in tally:
            own = rate_of_modes(rate, tally["modes"], tally["pf"] if self.fail_count == 1 else None)
            shares = tally["shares"][0]
            modes = [
                Mode(
                    name,
                    float(own.value[i]),
                    (float(own.low[i]), float(own.high[i])),
                    float(share / (shares.sum() or 1)),
                )
                for i, (name, share) in enumerate(zip(self.mode_names, shares, strict=True))
            ]
        notes = []
        if self.opaque:
            notes.append(f"The function could not be traced, and ran through {self.engine}.")
        return Findings(tuple(modes), self.bounds, {"engine": self.engine}, tuple(notes))

    @functools.cached_property
    def bounds(self) -> tuple[Bound, ...]:
        """Analytic bounds on a system of modes; none for untraced functions, whose calls the user may be counting."""
        if len(self.modes) < 2 or self.opaque:
            return ()
        from mcsim.models.mode_bounds import mode_bounds

        heartbeat("finding bounds on the system")
        return mode_bounds(self.joint, [mode for mode in self.modes if isinstance(mode, Expr)], self.fail_count)

    @property
    def warnings(self) -> tuple[str, ...]:
        warnings = []
        for label, mode in zip(self._labels, self.modes, strict=True):
            if isinstance(mode, BlackBox) and not mode.repeatable:
                warnings.append(f"{label} gave two results for one point, so a seed will not repeat this run")
            elif isinstance(mode, Expr):
                warnings += comparison_warnings(label, mode)
        return tuple(warnings)

    @functools.cached_property
    def _branch_program(self) -> Program | MixedProgram:
        pieces = branches_of(self.joint.unmixed(self._graphs))
        return self.joint.function(pieces if len(pieces) <= 4 * MAX_MODES else self.graphs)

    def branches(self, u: Floats) -> Floats:
        return self.system_and_modes(u)[1] if self._boxes or self.fail_count > 1 else self._branch_program(u)

    @property
    def branches_to_fail(self) -> int:
        return self.fail_count


def _kth_smallest(margins: Sequence[Expr], k: int) -> Expr:
    """By insertion into a list of the k smallest, or of the n + 1 - k largest if that is shorter."""
    from_top = len(margins) + 1 - k
    if len(margins) * min(k, from_top) > _MOST_INSERTIONS:
        return _sorted(margins)[k - 1]
    keep, pass_on = (minimum, maximum) if k <= from_top else (maximum, minimum)
    kept: list[Expr] = []
    for margin in margins:
        for i, held in enumerate(kept):
            kept[i], margin = keep(held, margin), pass_on(held, margin)
        if len(kept) < min(k, from_top):
            kept.append(margin)
    return kept[-1]


def _sorted(margins: Sequence[Expr]) -> list[Expr]:
    """By Batcher's merge exchange, in about n log2(n)^2 / 4 comparisons."""
    items = list(margins)
    powers = [1 << bit for bit in reversed(range((len(items) - 1).bit_length()))]
    for p in paced(powers):
        for distance, wanted_bit in [(p, 0), *((q - p, p) for q in powers if q > p)]:
            for i in range(len(items) - distance):
                if i & p == wanted_bit:
                    pair = items[i], items[i + distance]
                    items[i], items[i + distance] = minimum(*pair), maximum(*pair)
    return items
