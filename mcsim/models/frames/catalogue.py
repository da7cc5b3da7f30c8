"""The likeliest mechanisms of a frame. They guide searches and give bounds, but never decide a sample."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr

from mcsim.arrays import Floats
from mcsim.expressions.simplify import linear_form
from mcsim.models.frames.analysis import Analysis
from mcsim.models.frames.mechanisms import Equations, Mechanism
from mcsim.models.frames.quantities import Quantities
from mcsim.models.mode_bounds import FIRST_ORDER, LINEAR, SEARCHED_TOGETHER, Planes
from mcsim.statistics.estimate import Bound
from mcsim.stream import PREPARATION, Stream

_MOST_LISTED = 200
_MOST_BRANCHES = 100
_LEAST_BRANCH = 1e-4  # of the likeliest mechanism's probability
_LEAST_NOVELTY = 1e-3
_ROUNDS = 4
_SEARCHES_A_ROUND = 72
_SECANT = 3.0
_PROBING_COST = 3e8  # nominal nanoseconds a round


class Entry(NamedTuple):
    """A mechanism, which to first order fails where normal . u >= beta."""

    mechanism: Mechanism
    beta: float
    normal: Floats


def _log_novelty(planes: Planes) -> Floats:
    """Roughly, the log of each mode's probability of failing when the likelier mode most like it does not.

    Ranking by probability alone would let the countless variants of one sway crowd out every local mechanism.
    """
    betas = np.clip(planes.betas, -30, 30).round(6)
    logs, ranks = log_ndtr(-betas), np.argsort(np.argsort(betas, kind="stable"))
    depths = np.exp(-(betas**2) / 2 - logs) / np.sqrt(2 * np.pi)  # the mean distance along its normal of a failure
    rho = planes.normals @ planes.normals.T
    overlaps = (rho * depths[:, None] - betas) / np.sqrt(np.maximum(1 - rho**2, 1e-6))
    nearest = overlaps.max(axis=1, where=ranks < ranks[:, None], initial=-np.inf)
    return logs + np.maximum(log_ndtr(-nearest), np.log(_LEAST_NOVELTY))


class Catalogue:
    """Mechanisms by what each adds to pf: all of them for a small frame, else those that a search finds.

    The search draws from a fixed stream, so the list depends on the model alone.
    """

    def __init__(self, analysis: Analysis, quantities: Quantities) -> None:
        self.analysis, self.quantities, self.equations = analysis, quantities, Equations(analysis)
        self.dimension = quantities.joint.dimension
        self.linear = self._is_linear()
        axes = np.eye(self.dimension)
        self._stencil = self._terms(np.hstack([np.zeros((self.dimension, 1)), _SECANT * axes, -_SECANT * axes]))
        self._entries: dict[bytes, Entry] = {}
        every = self.equations.every_hinge_set()
        self._found = {hinges: self.equations.mechanism(hinges, analysis.typical) for hinges in every or ()}
        #: Whether no mechanism is missing. The worst state of a varying load may change with its random value.
        self.complete = every is not None and all(
            quantities.graphs[row].is_constant
            for row in (*analysis.statics.group_rows, *self.equations.multiplier_rows)
        )
        self._search()
        self.entries = self._ranked()
        self._index()

    def _is_linear(self) -> bool:
        graphs, equations = self.quantities.graphs, self.equations
        varying = zip(equations.rows[equations.steady :], equations.multiplier_rows, strict=True)
        return all(linear_form(term) is not None for term in [*graphs, *(graphs[a] * graphs[b] for a, b in varying)])

    def _terms(self, u: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self.equations.terms(self.quantities.program(u), clip=False)

    def _search(self) -> None:
        """Solve far out in all directions, and then near the design points, where their neighbours govern."""
        stream, axes = Stream(0, PREPARATION, 1), np.eye(self.dimension)
        count = int(np.clip(_PROBING_COST / self.analysis.solving_cost, 200, 600))
        scattered = stream.normal(self.dimension, count) * np.resize([0.0, 1, 2, 3, 1.5, 2.5, 1, 2], count)
        probes = np.hstack([scattered[:, :40], 5 * axes, -5 * axes, scattered[:, 40:], 9 * axes, -9 * axes])
        for _ in range(_ROUNDS):
            if not self.complete:
                self._probe(probes)
            self._locate()
            best = [entry for entry in self._ranked()[:_SEARCHES_A_ROUND] if np.isfinite(entry.beta)]
            if self.complete or not best:
                return
            points = np.array([max(entry.beta, 0) * entry.normal for entry in best]).T
            nearby = points[:, np.arange(count // 2) % len(best)] + stream.normal(self.dimension, count // 2)
            probes = np.hstack([points, nearby])

    def _probe(self, u: Floats) -> None:
        values = self.quantities.program(u)
        values = values[:, (np.abs(values) < 1e100).all(axis=0)]
        solutions = self.analysis.solve(values, budget=self.analysis.budget(2 * _PROBING_COST, values.shape[1]))
        for j in range(len(solutions.utilisations)):
            if (hinges := solutions.hinges(j)) and hinges not in self._found:
                self._found[hinges] = self.equations.mechanism(hinges, values[:, j])

    def _locate(self) -> None:
        """Give an entry to new mechanisms: to all if they are linear, else to those that look likeliest."""
        new = {
            each.identity: each for each in self._found.values() if each.coefficients[self.equations.strengths :].any()
        }
        mechanisms = [each for identity, each in new.items() if identity not in self._entries]
        if not mechanisms:
            return
        margins = np.array([each.coefficients for each in mechanisms]) @ self._stencil
        ahead, behind = np.hsplit((margins[:, 1:] - margins[:, :1]) / _SECANT, 2)
        if self.linear:
            self._enter(mechanisms, Planes.of_linear(margins[:, 0], ahead))
            return
        harmful = np.where(ahead < behind, np.minimum(ahead, 0), -np.minimum(behind, 0))
        rough, known = Planes.of_linear(margins[:, 0], np.nan_to_num(harmful)), self._planes(self._ranked())
        novelty = _log_novelty(Planes(*map(np.concatenate, zip(rough, known, strict=True))))[: len(mechanisms)]
        order = np.argsort(-novelty, kind="stable")[: _MOST_LISTED if self.complete else _SEARCHES_A_ROUND]
        for start in range(0, len(order), SEARCHED_TOGETHER):
            batch = [mechanisms[i] for i in order[start : start + SEARCHED_TOGETHER]]
            self._enter(batch, self._tangents(batch))

    def _tangents(self, mechanisms: Sequence[Mechanism]) -> Planes:
        matrix = np.array([each.coefficients for each in mechanisms])
        with np.errstate(all="ignore"):
            return Planes.tangent(lambda u: matrix @ self._terms(u), len(matrix), self.dimension)

    def _enter(self, mechanisms: Iterable[Mechanism], planes: Planes) -> None:
        for mechanism, beta, normal in zip(mechanisms, *planes, strict=True):
            if np.isnan(beta):  # it never meets its surface, so it stays on the side where it starts
                beta = -np.inf if mechanism.coefficients @ self._stencil[:, 0] <= 0 else np.inf
            self._entries[mechanism.identity] = Entry(mechanism, float(beta), normal)

    def _ranked(self) -> list[Entry]:
        """Of mechanisms that differ only in where a hinge lies within its span, the likeliest stands for all."""
        families: dict[tuple[int, ...], Entry] = {}
        for entry in sorted(self._entries.values(), key=lambda each: (round(each.beta, 6), each.mechanism.hinges)):
            families.setdefault(self.analysis.sections.family(entry.mechanism.hinges), entry)
        entries = list(families.values())
        return [entries[i] for i in np.argsort(-_log_novelty(self._planes(entries)).round(6), kind="stable")]

    def _planes(self, entries: Sequence[Entry]) -> Planes:
        normals = np.array([entry.normal for entry in entries]).reshape(len(entries), self.dimension)
        return Planes(np.array([entry.beta for entry in entries]), normals)

    def _index(self) -> None:
        #: The mechanisms whose own probabilities a run counts.
        self.listed = [entry.mechanism for entry in self.entries[:_MOST_LISTED]]
        self.matrix = np.array([each.coefficients for each in self.listed]).reshape(-1, len(self.equations.rows))
        family, numbers = self.analysis.sections.family, {each.identity: i for i, each in enumerate(self.listed)}
        self._numbers = {
            family(hinges): numbers[each.identity] for hinges, each in self._found.items() if each.identity in numbers
        }
        logs = log_ndtr(-np.array([entry.beta for entry in self.entries[:_MOST_BRANCHES]]))
        likely = self.matrix[np.flatnonzero(logs >= logs.max(initial=-np.inf) + np.log(_LEAST_BRANCH))]
        sizes = np.abs(likely) @ np.nan_to_num(np.abs(self._stencil[:, 0]))
        #: The likeliest margins, scaled to be of order one.
        self.branches = 2 * likely / np.where(sizes > 0, sizes, 1)[:, None]
        self._found, self._entries = {}, {}

    def number(self, hinges: tuple[int, ...]) -> int | None:
        """The place in `listed` of the mechanism that stands for these hinges."""
        return self._numbers.get(self.analysis.sections.family(hinges))

    def bounds(self) -> tuple[Bound, ...]:
        entries = self.entries[:_MOST_LISTED]
        if not entries or not self.dimension or entries[0].beta == np.inf:
            return ()
        rest = float(sum(ndtr(-entry.beta) for entry in self.entries[_MOST_LISTED:]))
        covered = "over all mechanisms" if self.complete else f"over only the mechanisms found ({len(self.entries)})"
        note = f"{LINEAR if self.linear else FIRST_ORDER}, {covered}"
        if self.linear and not self.complete:
            note += "; the lower bound is rigorous"
        clipped = self._chance_of_negative_strength() if self.linear else 0.0
        return tuple(
            Bound(name, max(lower - clipped, 0.0), min(upper + rest, 1.0), self.linear and self.complete, note)
            for name, (lower, upper) in self._planes(entries).bounds().items()
        )

    def _chance_of_negative_strength(self) -> float:
        """A linear margin understates the true one there, so a rigorous lower bound must give this up."""
        strengths = self._stencil[: self.equations.strengths, : 1 + self.dimension]
        gradients = (strengths[:, 1:] - strengths[:, :1]) / _SECANT
        random = gradients.any(axis=1)
        return float(ndtr(-Planes.of_linear(strengths[random, 0], gradients[random]).betas).sum())
