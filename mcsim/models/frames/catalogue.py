"""The likeliest mechanisms of a frame. They guide searches and give bounds, but never decide a sample."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtr, ndtri_exp

from mcsim.arrays import Flags, Floats
from mcsim.expressions.graph import inputs_of
from mcsim.expressions.simplify import linear_form
from mcsim.heartbeat import heartbeat
from mcsim.mechanics.analysis import Analysis
from mcsim.mechanics.mechanisms import Equations, Mechanism
from mcsim.models.frames.quantities import Quantities
from mcsim.models.frames.tangents import Tangents
from mcsim.models.mode_bounds import FIRST_ORDER, LINEAR, Planes
from mcsim.pacing import paced
from mcsim.results.findings import Bound
from mcsim.stream import PREPARATION, Stream

_MOST_ENTRIES, _MOST_VARIANTS = 2000, 200
_NEGLIGIBLE = 1e-4  # of the likeliest mechanism's probability, for all such mechanisms together
_ALIKE = 0.95  # the correlation above which a mechanism is a variant of a likelier one
_LEAST_NOVELTY = 1e-3
_FEWEST_ROUNDS, _MOST_ROUNDS = 4, 8
_SETTLED = 0.02  # of the probability of all distinct mechanisms
_LEADING = 72  # entries that every round looks at, whatever that costs
_SECANT, _AXIS_PROBE, _FAR = 3.0, 5.0, 9.0
_EXAGGERATION = 10.0
# A probe of a large frame is solved only if its utilisation is this many times the typical one, or near failure.
_TELLING, _NEAR_FAILURE = 2.0, 0.95
_ROUND_COST = 3e8  # nominal nanoseconds


class Entry(NamedTuple):
    """A mechanism, which to first order fails where normal . u >= beta."""

    mechanism: Mechanism
    beta: float
    normal: Floats


def _log_novelty(planes: Planes) -> Floats:
    """Roughly, the log of each mode's probability of failing when the likelier mode most like it does not.

    Ranking by probability alone would let the countless variants of one sway crowd out every local mechanism.
    """
    heartbeat()
    betas = np.clip(planes.betas, -30, 30).round(6)
    logs, ranks = log_ndtr(-betas), np.argsort(np.argsort(betas, kind="stable"))
    depths = np.exp(-(betas**2) / 2 - logs) / np.sqrt(2 * np.pi)  # the mean distance along its normal of a failure
    rho = planes.normals @ planes.normals.T
    overlaps = (rho * depths[:, None] - betas) / np.sqrt(np.maximum(1 - rho**2, 1e-6))
    nearest = overlaps.max(axis=1, where=ranks < ranks[:, None], initial=-np.inf)
    return logs + np.maximum(log_ndtr(-nearest), np.log(_LEAST_NOVELTY))


def _distinct(planes: Planes) -> Flags:
    """Which modes are no variant of an earlier distinct one."""
    heartbeat()
    alike, distinct = planes.normals @ planes.normals.T > _ALIKE, np.zeros(len(planes.betas), bool)
    for i, row in enumerate(alike):
        distinct[i] = not (row & distinct).any()
    return distinct


class Catalogue:
    """The mechanisms that add to pf, by what each adds: from all of a small frame's, else from those a search finds.

    The search draws from a fixed stream, so the list depends on the model alone.
    """

    def __init__(self, analysis: Analysis, quantities: Quantities) -> None:
        heartbeat("finding the frame's mechanisms")
        self.analysis, self.quantities, self.equations = analysis, quantities, Equations(analysis)
        self.dimension = quantities.joint.dimension
        self._inspect_terms()
        self._stencil = self._terms(np.hstack([np.zeros((self.dimension, 1)), self._on_axes(_SECANT)]))
        self._entries: dict[bytes, Entry] = {}
        every = self.equations.every_hinge_set()
        self._found = {hinges: self.equations.mechanism(hinges, analysis.typical) for hinges in every or ()}
        #: Whether no mechanism is missing. The worst state of a varying load may change with its random value.
        self.complete = every is not None and all(
            quantities.graphs[row].is_constant
            for row in (*analysis.statics.group_rows, *self.equations.multiplier_rows)
        )
        if self.complete:
            self._locate()
            self._select()
        settled = self.complete or self._search()
        self._index()
        self.warnings: tuple[str, ...] = ()
        if not settled:
            self.warnings = (
                f"the frame may have likely mechanisms beyond the {len(self.entries):,} that were listed: the upper "
                "bounds leave them out, and so may any method but crude sampling",
            )

    def _inspect_terms(self) -> None:
        equations, graphs = self.equations, self.quantities.graphs
        terms = [graphs[row] for row in equations.rows]
        for term, row in enumerate(equations.multiplier_rows, equations.steady):
            terms[term] = terms[term] * graphs[row]
        self.linear = all(linear_form(each) is not None for each in [*graphs, *terms[equations.steady :]])
        rows = {name: row for row, name in enumerate(self.quantities.joint.inputs)}
        self._inputs = [[rows[name] for name in inputs_of(term)] for term in terms]

    def _tangents(self) -> Tangents:
        return Tangents(self._terms, self._inputs, self.dimension)

    def _terms(self, u: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self.equations.terms(self.quantities.program(u), clip=False)

    def _on_axes(self, radius: float) -> Floats:
        return radius * np.hstack([np.eye(self.dimension), -np.eye(self.dimension)])

    def _search(self) -> bool:
        """Solve far out in all directions, and then near the design points, where their neighbours govern.

        Returns whether the search settled: it tried every strength and load, and its last round added little.
        """
        stream, program = Stream(0, PREPARATION, 1), self.quantities.program
        count = int(np.clip(_ROUND_COST / self.analysis.solving_cost, 200, 600))
        scattered = stream.normal(self.dimension, count) * np.resize([0.0, 1, 2, 3, 1.5, 2.5, 1, 2], count)
        probes = np.hstack([scattered[:, :40], self._on_axes(_AXIS_PROBE), scattered[:, 40:]])
        floor = 0.0
        if self.analysis.is_large:
            floor = min(_TELLING * self.analysis.solve(self.analysis.typical[:, None]).utilisations[0], _NEAR_FAILURE)
        tried_all = self._probe(self._exaggerated(), floor, envelopes=8)
        visited, total = set[bytes](), 0.0
        for number in range(1, _MOST_ROUNDS + 1):
            self._probe(program(probes), floor)
            self._locate()
            before, total = total, self._select()
            located = [entry for entry in self.entries if np.isfinite(entry.beta)]
            if not located or (number >= _FEWEST_ROUNDS and total - before <= _SETTLED * total):
                return tried_all and len(self.entries) < _MOST_ENTRIES
            leading = self._design_points(located[:_LEADING])
            nearby = leading[:, np.arange(count // 2) % leading.shape[1]] + stream.normal(self.dimension, count // 2)
            unvisited = [entry for entry in located if entry.mechanism.identity not in visited]
            visited.update(entry.mechanism.identity for entry in unvisited)
            probes = np.hstack([self._design_points(unvisited), nearby])
        return False

    def _exaggerated(self) -> Floats:
        """Typical values with one strength far lower, or one load far higher, so that no other part can mask it."""
        typical, strengths = self.analysis.typical, set(self.analysis.strength_rows.tolist())
        far = np.column_stack([typical, self.quantities.program(self._on_axes(_FAR))])
        changes = [(row, typical[row] / _EXAGGERATION) for row in sorted(strengths)]
        for row in np.unique(self.equations.rows[self.equations.strengths :]):
            extremes = np.nanmax(far[row]), np.nanmin(far[row])
            changes += [(row, _EXAGGERATION * x) for x, sign in zip(extremes, (1, -1), strict=True) if sign * x > 0]
        values = np.repeat(typical[:, None], len(changes), axis=1)
        for column, (row, value) in enumerate(changes):
            values[row, column] = value
        return values

    def _probe(self, values: Floats, floor: float, envelopes: int = 1) -> bool:
        """Note the mechanisms of these samples. Returns whether so many `envelopes` a sample solved them all."""
        values = values[:, (np.abs(values) < 1e100).all(axis=0)]
        budget = self.analysis.budget(2 * _ROUND_COST, envelopes * values.shape[1])
        solutions = self.analysis.solve(values, floor=floor, budget=budget)
        for j in paced(range(len(solutions.utilisations))):
            if (hinges := solutions.hinges(j)) and hinges not in self._found:
                self._found[hinges] = self.equations.mechanism(hinges, values[:, j])
        return len(solutions.utilisations) == values.shape[1]

    def _does_work(self, mechanism: Mechanism) -> bool:
        """One on which the loads do no work never fails, even with a margin of zero."""
        loads = slice(self.equations.strengths, None)
        work, terms = mechanism.coefficients[loads], self._stencil[loads]
        if not self.linear:
            return bool(work.any())
        return bool((np.abs(work @ terms) > 1e-12 * np.abs(work) @ np.abs(terms)).any())

    def _locate(self) -> None:
        """Give an entry to each new mechanism."""
        new = {each.identity: each for each in self._found.values()}
        mechanisms = [each for key, each in paced(new.items()) if key not in self._entries and self._does_work(each)]
        if not mechanisms:
            return
        matrix = np.array([each.coefficients for each in mechanisms])
        margins = matrix @ self._stencil
        ahead, behind = np.hsplit((margins[:, 1:] - margins[:, :1]) / _SECANT, 2)
        if self.linear:
            planes = Planes.of_linear(margins[:, 0], ahead)
        else:
            harmful = np.where(ahead < behind, np.minimum(ahead, 0), -np.minimum(behind, 0))
            planes = Planes.of_linear(margins[:, 0], np.nan_to_num(harmful))
            self._make_tangent(planes, matrix)
        for mechanism, beta, normal, at_origin in zip(mechanisms, *planes, margins[:, 0], strict=True):
            if np.isnan(beta):  # it never meets its surface, so it stays on the side where it starts
                beta = -np.inf if at_origin <= 0 else np.inf
            self._entries[mechanism.identity] = Entry(mechanism, float(beta), normal)

    def _make_tangent(self, secants: Planes, matrix: Floats) -> None:
        """Turn secant planes into tangent ones: all of them, unless many correlated variables make that slow."""
        tangents = self._tangents()
        search_cost = 20 * (len(tangents.groups) + 2) * (self.quantities.program.cost + 4 * matrix.shape[1])
        chosen, affordable = np.arange(len(matrix)), max(int(4 * _ROUND_COST / search_cost), _LEADING)
        if affordable < len(matrix):
            chosen = np.argsort(-_log_novelty(secants), kind="stable")[:affordable]
        starts = np.clip(np.nan_to_num(secants.betas[chosen]), -_SECANT, _SECANT) * secants.normals[chosen].T
        secants.betas[chosen], secants.normals[chosen] = tangents.planes(matrix[chosen], starts)

    def _select(self) -> float:
        """Set `entries` to the distinct mechanisms that matter and the leading variants; return the former's summed pf.

        Of mechanisms that differ only in where a hinge lies within its span, the likeliest stands for all.
        """
        families: dict[tuple[int, ...], Entry] = {}
        for entry in sorted(self._entries.values(), key=lambda each: (round(each.beta, 6), each.mechanism.hinges)):
            families.setdefault(entry.mechanism.family, entry)
        every = list(families.values())
        likely = np.flatnonzero(self._matter(every))
        planes = self._planes([every[i] for i in likely])
        distinct, order = _distinct(planes), np.argsort(-_log_novelty(planes).round(6), kind="stable")
        kept = likely[order[distinct[order] | (np.arange(len(order)) < _MOST_VARIANTS)]][:_MOST_ENTRIES]
        self.entries = [every[i] for i in kept]
        #: The sum of the probabilities of the mechanisms that were found and left out.
        self._rest = float(np.delete(ndtr(-self._planes(every).betas), kept).sum())
        return float(ndtr(-planes.betas[distinct]).sum())

    def _matter(self, entries: Sequence[Entry]) -> Flags:
        """Which of these, in order of falling probability, are not negligible."""
        logs = log_ndtr(-self._planes(entries).betas)
        least = logs.max(initial=-np.inf) + np.log(_NEGLIGIBLE)
        matter = np.logaddexp.accumulate(logs[::-1])[::-1] >= least
        if self.linear:
            return matter
        # A gradient misses the jump of a rare load, so those that fail on an axis within that probability count too.
        on_axes = self._terms(self._on_axes(min(-ndtri_exp(least), _FAR)))
        with np.errstate(all="ignore"):
            return matter | (self._matrix(entries) @ on_axes <= 0).any(axis=1)

    def _planes(self, entries: Sequence[Entry]) -> Planes:
        normals = np.array([entry.normal for entry in entries]).reshape(len(entries), self.dimension)
        return Planes(np.array([entry.beta for entry in entries]), normals)

    def _design_points(self, entries: Sequence[Entry]) -> Floats:
        betas, normals = self._planes(entries)
        return np.maximum(betas, 0) * normals.T

    def _matrix(self, entries: Sequence[Entry]) -> Floats:
        return np.array([entry.mechanism.coefficients for entry in entries]).reshape(-1, len(self.equations.rows))

    def _index(self) -> None:
        #: The mechanisms whose own probabilities a run counts.
        self.listed = [entry.mechanism for entry in self.entries]
        self.matrix = self._matrix(self.entries)
        numbers = {each.identity: i for i, each in enumerate(self.listed)}
        self._numbers = {
            each.family: numbers[each.identity] for each in self._found.values() if each.identity in numbers
        }
        sizes = np.abs(self.matrix) @ np.nan_to_num(np.abs(self._stencil[:, 0]))
        #: Their margins, scaled to be of order one.
        self.branches = 2 * self.matrix / np.where(sizes > 0, sizes, 1)[:, None]
        self._found, self._entries = {}, {}

    def number(self, hinges: tuple[int, ...]) -> int | None:
        """The place in `listed` of the mechanism that stands for these hinges."""
        return self._numbers.get(self.analysis.sections.family(hinges))

    def grid_bias(self) -> float:
        """To first order, the largest part of pf that keeping hinges to the grid can lose; infinite if unknown."""
        entries = [entry for entry in self.entries if np.isfinite(entry.beta)]
        if not entries:
            return np.inf
        betas, normals = self._planes(entries)
        points, errors = betas * normals.T, np.array([self.equations.grid_errors(each.mechanism) for each in entries])
        slopes = np.linalg.norm(self._tangents().gradients(self._matrix(entries), points), axis=0)
        with np.errstate(all="ignore"):
            shifts = (errors.T * np.abs(self._terms(points))).sum(axis=0) / slopes
            return float(np.expm1(logsumexp(log_ndtr(shifts - betas)) - logsumexp(log_ndtr(-betas))))

    def bounds(self) -> tuple[Bound, ...]:
        if not self.entries or not self.dimension or self.entries[0].beta == np.inf:
            return ()
        covered = "over all mechanisms" if self.complete else f"over only the mechanisms found ({len(self.entries)})"
        note = f"{LINEAR if self.linear else FIRST_ORDER}, {covered}"
        if self.linear and not self.complete:
            note += "; the lower bound is rigorous"
        clipped = self._chance_of_negative_strength() if self.linear else 0.0
        return tuple(
            Bound(name, max(lower - clipped, 0.0), min(upper + self._rest, 1.0), self.linear and self.complete, note)
            for name, (lower, upper) in self._planes(self.entries).bounds().items()
        )

    def _chance_of_negative_strength(self) -> float:
        """A linear margin understates the true one there, so a rigorous lower bound must give this up."""
        strengths = self._stencil[: self.equations.strengths, : 1 + self.dimension]
        gradients = (strengths[:, 1:] - strengths[:, :1]) / _SECANT
        random = gradients.any(axis=1)
        return float(ndtr(-Planes.of_linear(strengths[random, 0], gradients[random]).betas).sum())
