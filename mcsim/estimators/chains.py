"""Markov chains that keep the standard normal law, restricted to where the margin is at most a level."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mcsim.arrays import Flags, Floats
from mcsim.estimators.pilot import Pilot
from mcsim.stream import Stream

Margins = Callable[[Floats], Floats]

CHAIN_LENGTH = 8
_BEST_ACCEPTANCE = 0.4
_MOST_LEVELS = 40


def step(margins: Margins, stream: Stream, u: Floats, g: Floats, level: float, size: Floats | float) -> Flags:
    """Move each column of u to sqrt(1 - size^2) u + size * noise if the margin there is at most `level`.

    This is the preconditioned Crank-Nicolson step, which works alike in any dimension.
    u and its margins g change in place; returns which columns moved.
    """
    proposal = stream.normal(*u.shape)
    proposal *= size
    proposal += np.sqrt(1 - size * size) * u
    proposed = margins(proposal)
    moved = proposed <= level
    np.copyto(u, proposal, where=moved)
    np.copyto(g, proposed, where=moved)
    return moved


def tuned(size: Floats | float, acceptance: Floats | float, gain: float = 1.0) -> Floats:
    return np.minimum(size * np.exp(gain * (acceptance - _BEST_ACCEPTANCE)), 1.0)


def regrow(
    margins: Margins, stream: Stream, u: Floats, g: Floats, level: float, size: float, chains: int
) -> tuple[Floats, Floats, float]:
    """A new population: every state of `chains` chains that start from the points within `level`.

    Starts are drawn by systematic resampling. Returns the points, their margins and the rate of acceptance.
    """
    inside = np.flatnonzero(g <= level)
    starts = inside[((np.arange(chains) + stream.uniform(1)) * (len(inside) / chains)).astype(int) % len(inside)]
    here, margin = np.ascontiguousarray(u[:, starts]), g[starts]
    points, values = np.empty((len(u), CHAIN_LENGTH, chains)), np.empty((CHAIN_LENGTH, chains))
    moves = 0
    for k in range(CHAIN_LENGTH):
        moves += int(step(margins, stream, here, margin, level, size).sum())
        points[:, k], values[k] = here, margin
    return points.reshape(len(u), -1), values.reshape(-1), moves / values.size


@dataclass
class Descent:
    """One run of subset simulation that chose its own levels."""

    #: (level, step size) for each intermediate level.
    levels: list[tuple[float, float]]
    #: Zero if it never reached failure.
    pf: float
    failed: Floats


def descend(pilot: Pilot, chains: int, most_evaluations: float) -> Descent:
    """Lower the level so that one point in CHAIN_LENGTH stays each time, until that many fail."""
    u = pilot.stream.normal(pilot.dimension, chains * CHAIN_LENGTH)
    g = pilot.margins(u)
    if np.isneginf(g).any():
        pilot.model.assess(np.ascontiguousarray(u[:, np.isneginf(g)][:, :1]))  # raises if it is undefined
    levels: list[tuple[float, float]] = []
    probability, size = 1.0, 0.8
    while len(levels) < min(_MOST_LEVELS, most_evaluations / len(g) - 1):
        level = float(np.partition(g, chains - 1)[chains - 1])
        if np.count_nonzero(g <= level) > len(g) / 2:  # a plateau: go to the next value below it, if any
            level = float(g.max(where=g < level, initial=-math.inf))
        if level <= 0:
            break
        probability *= np.count_nonzero(g <= level) / len(g)
        u, g, acceptance = regrow(pilot.margins, pilot.stream, u, g, level, size, chains)
        size = float(tuned(size, acceptance, gain=1.5))
        levels.append((level, size))
    return Descent(levels, probability * np.count_nonzero(g <= 0) / len(g), u[:, g <= 0])
