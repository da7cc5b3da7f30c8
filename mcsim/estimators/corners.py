"""Where several modes must fail together, the likeliest failures lie at corners, which gradient searches miss."""

from __future__ import annotations

import itertools
import math

import numpy as np

from mcsim.design_points import DesignPoint

_MOST_COMBINATIONS = 3000


def corners(modes: list[DesignPoint], together: int) -> list[DesignPoint]:
    """For sets of `together` modes, the nearest point beyond all their tangent planes; nearest first."""
    from scipy.optimize import nnls

    modes = sorted(modes, key=lambda point: point.beta)
    while math.comb(len(modes), together) > _MOST_COMBINATIONS:
        modes.pop()
    points = []
    for chosen in itertools.combinations(modes, together):
        # Least |u| with N u >= beta, through its dual, a non-negative least-squares problem (Lawson and Hanson).
        matrix = np.array([[*point.normal, point.beta] for point in chosen]).T
        target = np.eye(1, len(matrix), len(matrix) - 1)[0]
        try:
            residual = matrix @ nnls(matrix, target)[0] - target
        except RuntimeError:
            continue
        if residual[-1] < -1e-4 and residual[:-1].any():  # else the planes leave nothing, or include the origin
            u = -residual[:-1] / residual[-1]
            points.append(DesignPoint(u, u / np.linalg.norm(u), -1, converged=False))
    return sorted(points, key=lambda point: point.beta)
