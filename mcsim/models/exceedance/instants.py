"""The margin at one instant, as a limit state of u and one normal number a process; and the checks that it gives."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from mcsim.arrays import Floats
from mcsim.expressions.graph import Expr, apply, as_expr, clip, inputs_of, maximum, substitute, symbol, where
from mcsim.expressions.program import Program
from mcsim.models.exceedance.timeline import Timeline, from_rest
from mcsim.processes import Blocks, History, Pulses, Record
from mcsim.processes.base import DRAW, TIME, Source
from mcsim.results.findings import Bound
from mcsim.statistics.design_points import search
from mcsim_kernels.histories import layout

_NODES, _MOST_INPUTS, _MOST_INSTANTS = 1 << 14, 60, 512
#: The parts of a lattice, whose scatter shows its error.
PARTS = 8
#: A check is left out if three standard errors of its quadrature are more than this part of it.
WORST_ERROR = 0.15


def lattice(dimension: int, count: int) -> Floats:
    """Standard normal points that fill space more evenly than random ones, as does each of their PARTS."""
    primes = [n for n in range(2, 8 * dimension + 8) if all(n % k for k in range(2, math.isqrt(n) + 1))][:dimension]
    index = np.arange(count)
    points = (np.sqrt(primes)[:, None] * (index + 1) + 0.5) % 1
    points[:1] = (PARTS * (index % (count // PARTS)) + index // (count // PARTS) + 0.5) / count
    return special.ndtri(points)


def mean_and_error(terms: Floats) -> tuple[float, float]:
    """The mean over a lattice, and three standard errors of it."""
    return float(terms.mean()), 3 * float(terms.reshape(PARTS, -1).mean(axis=1).std(ddof=1)) / math.sqrt(PARTS)


def rising_moments(source: Source, time: Expr) -> tuple[Expr, Expr]:
    """For an oscillator from rest: its standard deviation over the stationary one, and its effective frequency.

    That frequency is the standard deviation of the velocity, given the position, over that of the position.
    """
    assert source.frequency is not None and source.damping is not None
    zeta, angle = source.damping, source.frequency * time
    root = apply("sqrt", abs(1 - zeta**2) + 1e-10)
    decay, slow, fast = (apply("exp", -rate * angle) for rate in (zeta, abs(zeta - root), zeta + root))
    response = where(zeta < 1, decay * apply("sin", root * angle), (slow - fast) / 2) / root
    even = where(zeta < 1, decay * apply("cos", root * angle), (slow + fast) / 2)
    position = maximum(1 - (even + zeta * response) ** 2 - response**2, 1e-12)
    velocity = 1 - (even - zeta * response) ** 2 - response**2
    conditional = maximum(velocity - (2 * zeta * response**2) ** 2 / position, 1e-12)
    return position**0.5, source.frequency * (conditional / position) ** 0.5


def value_of_draw(history: History, name: str, z: Expr) -> Expr:
    """A Gaussian process at t, or one draw of a jump process, from the standard normal z."""
    source = history.sources[name]
    if source.laws:
        return substitute(source.laws[0], {DRAW: z})
    return source.mean + source.std * z * (rising_moments(source, symbol(TIME))[0] if from_rest(history, name) else 1)


def normal_of(name: str) -> Expr:
    return symbol(f"z[{name}]")


def _plain(history: History, name: str) -> bool:
    """Whether the process's value at an instant is one draw from a law that does not change, or zero, or Gaussian."""
    process, source = history.processes[name], history.sources[name]
    if isinstance(process, Blocks) and (process.flip != 0 or process.start != "positive"):
        return False
    return not isinstance(process, Record) and not source.sloped and TIME not in inputs_of(*source.laws)


def _at_any_instant(history: History, name: str) -> Expr:
    """A pulse is taken to be off, which is exact for instantaneous ones."""
    return (
        as_expr(0.0) if isinstance(history.processes[name], Pulses) else value_of_draw(history, name, normal_of(name))
    )


def _probability(margin: Expr) -> tuple[float, float]:
    """P(margin <= 0) and its error, by a lattice about the design point; zero if there is none."""
    inputs = sorted(inputs_of(margin))
    if not 0 < len(inputs) <= _MOST_INPUTS:
        return 0.0, 0.0
    program = Program([margin], inputs)
    starts = np.outer(1 + 0.01 * np.cos(np.arange(len(inputs))), [0.01, 2 / math.sqrt(len(inputs))])
    points = search(program, starts, np.zeros(2, dtype=np.intp), iterations=20, tolerance=1e-2)
    if not points:
        return 0.0, 0.0
    nearest = min(points, key=lambda point: point.beta)
    centre = nearest.u[:, None] * (nearest.beta > 0)
    u = centre + lattice(len(inputs), _NODES)
    return mean_and_error((program(u)[0] <= 0) * np.exp((centre * (centre / 2 - u)).sum(axis=0)))


def _worst_instant(history: History, margin: Expr) -> float:
    """As a fraction of the life. Any instant gives a bound; a wide cloud of points shows which is nearest failure."""
    timeline, others = Timeline(history), sorted(inputs_of(margin, history.duration) - {TIME})
    edges = timeline.phases(np.zeros((history.joint.dimension, 1))).edges[0]
    within = np.clip(timeline.fractions if timeline.varies else 0.5, 1e-9, 1 - 1e-9)
    fractions = (edges[:-1, None] + np.diff(edges)[:, None] * within).ravel() / edges[-1]
    fractions = np.clip(fractions[:: -(-len(fractions) // _MOST_INSTANTS)], 1e-13, 1 - 1e-13)
    program = Program([substitute(margin, {TIME: symbol(DRAW) * history.duration})], [DRAW, *others])
    cloud = 3 * lattice(len(others), 128)
    values = program(np.vstack([np.repeat(fractions, 128), np.tile(cloud, len(fractions))])).reshape(-1, 128)
    return float(fractions[np.sort(values, axis=1)[:, :16].mean(axis=1).argmin()])


def _point_in_time(history: History) -> list[Bound]:
    """A way to fail that the lattice misses only lowers this bound, so it stays true."""
    if any(source.kind == layout.SHOTS for source in history.sources.values()):
        return []
    margin = substitute(history.graph, {name: _at_any_instant(history, name) for name in history.sources})
    if TIME in inputs_of(margin):
        margin = substitute(margin, {TIME: _worst_instant(history, margin) * history.duration})
    pf, error = _probability(margin)
    if not error < WORST_ERROR * pf:
        return []
    return [Bound("Point in time", min(pf - error, 1.0), None, True, "failure at one instant, by quadrature")]


def _lifetime_normal(history: History, name: str) -> Expr | None:
    """The largest of a process's normal numbers in a life, as a graph of one normal number."""
    source, log_level = history.sources[name], apply("log_ndtr", normal_of(name))
    count = source.event_rate * history.duration
    if source.kind == layout.BLOCKS:
        return apply("ndtri_exp", log_level / -apply("floor", 1e-9 - count))
    if source.laws:
        draws = count + 1 if source.kind == layout.RENEWAL else count / 2
        return -apply("ndtri", clip(-log_level / draws, 0.0, 1 - 1e-12))
    if source.frequency is None or from_rest(history, name):
        return None
    cycles = source.frequency * history.duration / (2 * math.pi)
    return apply("sqrt", maximum(2 * apply("log", cycles / -log_level), 0.0))


def _turkstra(history: History) -> list[Bound]:
    """The worst of the combinations of one load's lifetime extreme with the others as they are at any instant."""
    if len(history.sources) < 2 or TIME in inputs_of(history.graph):
        return []
    companions, found = {name: _at_any_instant(history, name) for name in history.sources}, []
    for name in history.sources:
        if (largest := _lifetime_normal(history, name)) is None:
            return []
        for extreme in (value_of_draw(history, name, sign * largest) for sign in (1, -1)):
            found.append(_probability(substitute(history.graph, companions | {name: extreme})))
    pf, error = max(found)
    note = "one load at its lifetime extreme, the rest at any instant; usually too low"
    return [Bound("Turkstra's rule", min(pf, 1.0), min(pf, 1.0), False, note)] if error < WORST_ERROR * pf else []


def instant_checks(history: History) -> list[Bound]:
    if not all(_plain(history, name) for name in history.sources):
        return []
    return _point_in_time(history) + _turkstra(history)
