"""Where several modes must fail together, the likeliest failures lie at corners, which gradient searches miss."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from mcsim.arrays import Floats
from mcsim.estimators.proposal import Jumps, Proposal, orthonormal
from mcsim.heartbeat import heartbeat
from mcsim.statistics.design_points import DesignPoint
from mcsim.stream import Stream

_MOST_COMBINATIONS = 3000
_MOST_WORK = 2e10  # corners x dimension x (modes of a corner)^2
# Failures lie about this far beyond each plane, with this standard deviation at most.
_DEPTH, _SCATTER = 0.3, 0.8


def corners(modes: list[DesignPoint], together: int) -> list[DesignPoint]:
    """For sets of `together` modes, the nearest point beyond all their tangent planes; nearest first."""
    modes = sorted(modes, key=lambda point: point.beta)
    most = min(_MOST_COMBINATIONS, _affordable(modes, together))
    while math.comb(len(modes), together) > most:
        modes.pop()
    sets = [each for each in itertools.combinations(modes, together) if len({p.branch for p in each}) == together]
    found = [u for chosen in sets if (u := _corner(chosen)) is not None]
    points = [DesignPoint(u, u / np.linalg.norm(u), -1, converged=False) for u in found]
    return sorted(points, key=lambda point: point.beta)


def _affordable(modes: Sequence[DesignPoint], together: int) -> float:
    """How many corners can be found in some seconds."""
    return _MOST_WORK / (len(modes[0].u) * together**2) if modes else math.inf


def _corner(modes: Sequence[DesignPoint]) -> Floats | None:
    """Least |u| with N u >= beta, through its dual, a non-negative least-squares problem (Lawson and Hanson)."""
    from scipy.optimize import nnls

    heartbeat()
    matrix = np.array([np.append(point.normal, point.beta) for point in modes]).T
    target = np.eye(1, len(matrix), len(matrix) - 1)[0]
    try:
        residual = matrix @ nnls(matrix, target)[0] - target
    except RuntimeError:
        return None
    if residual[-1] >= -1e-4 or not residual[:-1].any():  # the planes leave nothing, or include the origin
        return None
    return -residual[:-1] / residual[-1]


def all_corners(modes: list[DesignPoint], together: int, stream: Stream) -> Proposal | None:
    """One component for more corners than can be listed, if each mode has a direction of its own.

    In the orthonormal directions nearest the modes' normals, a corner is a common shift plus a jump for each mode
    that fails. Both are measured on one likely corner for each mode.
    """
    if len(modes) > _affordable(modes, together):
        return None
    if (directions := orthonormal(np.array([point.normal for point in modes]))) is None:
        return None
    n, betas = len(modes), np.array([point.beta for point in modes])
    # Each mode with the others that lead by their log probability plus Gumbel noise: a draw without replacement.
    leads = special.log_ndtr(-betas) - np.log(-np.log(stream.uniform(n, n)))
    np.fill_diagonal(leads, np.inf)
    chosen = leads >= np.sort(leads, axis=1)[:, [-together]]
    found = [_corner(list(itertools.compress(modes, row))) for row in chosen]
    along = np.array([np.zeros(n) if u is None else directions @ u for u in found])
    squares = np.where(along.any(axis=1), (along**2).sum(axis=1), np.inf)
    if np.isinf(squares.min()):
        return None
    likelihoods = np.exp((squares.min() - squares) / 2)
    weights = likelihoods[:, None] * ~chosen
    common = (weights * along).sum(axis=0) / np.maximum(weights.sum(axis=0), 1e-300)
    sizes = np.diag(along) + _DEPTH - common
    odds = np.exp(special.log_ndtr(-sizes) - special.log_ndtr(-sizes).max())
    chances = np.minimum(together * (0.9 * odds / odds.sum() + 0.1 / n), 0.9)
    return Proposal.single(common @ directions, Jumps(directions, sizes, chances, _SCATTER))
