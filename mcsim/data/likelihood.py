"""Maximise a likelihood, and explore the region around its peak."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from mcsim.heartbeat import heartbeat
from mcsim.statistics.intervals import normal_quantile

# A negative log-likelihood. It maps coordinates of shape (..., dimension) to costs of shape (...).
Cost = Callable[[np.ndarray], np.ndarray]

_MOST_STEPS = 100
_MOST_HALVINGS = 30
_FARTHEST = 200.0  # In standard errors: a region that reaches this far is taken to have no end.


def evaluate(cost: Cost, points: np.ndarray) -> np.ndarray:
    """`cost` at `points`, infinite wherever it is undefined."""
    heartbeat()
    with np.errstate(all="ignore"):
        values = cost(points)
    return np.where(np.isfinite(values), values, np.inf)


def _derivatives(cost: Cost, points: np.ndarray, at: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gradients and Hessians by central differences, for a batch of points whose costs are `at`."""
    count, size = points.shape
    moves = [steps * unit for unit in np.eye(size)]
    ahead = np.stack([evaluate(cost, points + move) for move in moves], axis=1)
    behind = np.stack([evaluate(cost, points - move) for move in moves], axis=1)
    bends = ahead + behind - 2 * at[:, None]
    hessians = np.zeros((count, size, size))
    hessians[:, range(size), range(size)] = bends / steps**2
    for i, j in combinations(range(size), 2):
        both = evaluate(cost, points + moves[i] + moves[j]) + evaluate(cost, points - moves[i] - moves[j]) - 2 * at
        hessians[:, i, j] = hessians[:, j, i] = (both - bends[:, i] - bends[:, j]) / (2 * steps[:, i] * steps[:, j])
    return (ahead - behind) / (2 * steps), hessians


def minimise(cost: Cost, starts: np.ndarray, observations: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Damped Newton steps from a batch of starts at once: the points, their Hessians, and which converged.

    The batch is what makes a bootstrap of some hundred refits cheap.
    """
    points = np.array(starts, float)
    at, steps = evaluate(cost, points), np.full(points.shape, 1e-4)
    active = np.isfinite(at)
    converged, final_hessians = np.zeros(len(points), bool), np.zeros((*points.shape, points.shape[1]))
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            gradients, hessians = _derivatives(cost, points, at, steps)
            usable = np.isfinite(hessians).all(axis=(1, 2))
            gradients[~usable], hessians[~usable] = 0, np.eye(points.shape[1])
            curvatures, axes = np.linalg.eigh(hessians)
            slopes = np.einsum("bij,bi->bj", axes, gradients)
            moves = -np.einsum("bij,bj->bi", axes, slopes / np.maximum(np.abs(curvatures), 1e-8))
            done = active & usable & (-np.sum(moves * gradients, axis=1) < 1e-10 * max(1, observations / 100))
            converged |= done & (curvatures[:, 0] > 1e-4)
            points[done & converged] += moves[done & converged]
            final_hessians[done] = hessians[done]
            active &= ~done
            if not active.any():
                break
            moves *= (active / np.maximum(1, np.abs(moves).max(axis=1)))[:, None]
            active &= _descend(cost, points, at, moves, active & usable) | ~usable
            # Differences span a fixed share of each coordinate's own scale, and shrink near a wall.
            scales = np.sqrt(observations / np.abs(hessians.diagonal(axis1=1, axis2=2))).clip(1e-4, 10)
            steps = np.where(active[:, None], np.where(usable[:, None], 1e-4 * scales, steps / 10), steps)
            active &= steps.min(axis=1) > 1e-9
    return points, final_hessians, converged


def _descend(cost: Cost, points: np.ndarray, at: np.ndarray, moves: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Take each move, halved until it lowers the cost; update `points` and `at`, and say which moved."""
    waiting = wanted.copy()
    for halving in range(_MOST_HALVINGS):
        trial = points + moves * 0.5**halving
        costs = evaluate(cost, trial)
        better = waiting & (costs < at)
        points[better], at[better] = trial[better], costs[better]
        waiting &= ~better
        if not waiting.any():
            break
    return wanted & ~waiting


@dataclass(frozen=True)
class Peak:
    """A likelihood's maximum, with the covariance of its coordinates from the observed information."""

    cost: Cost
    best: np.ndarray
    covariance: np.ndarray

    @classmethod
    def find(cls, cost: Cost, starts: np.ndarray, observations: int) -> Peak | None:
        """The highest proper maximum reached from `starts`, or None."""
        points, hessians, converged = minimise(cost, starts, observations)
        costs = np.where(converged, evaluate(cost, points), np.inf)
        best = np.argmin(costs)
        if np.isinf(costs[best]):
            return None
        return cls(cost, points[best], np.linalg.inv(hessians[best]))

    def std_errors(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The delta method's standard errors of `function`, which maps coordinates to an array."""
        moves = 1e-4 * np.linalg.cholesky(self.covariance).T
        slopes = np.array([function(self.best + move) - function(self.best - move) for move in moves]) / 2e-4
        return np.hypot.reduce(np.abs(slopes), axis=0)

    def contour_point(self, z: np.ndarray) -> np.ndarray:
        """The point in the whitened direction `z` whose deviance is |z|^2, or a very far one if there is none."""
        from scipy.optimize import brentq

        radius = float(np.linalg.norm(z))
        if radius == 0:
            return self.best
        ray = np.linalg.cholesky(self.covariance) @ z / radius
        least = float(evaluate(self.cost, self.best))

        def excess(distance: float) -> float:
            deviance = 2 * (float(evaluate(self.cost, self.best + distance * ray)) - least)
            return min(math.sqrt(max(deviance, 0)), 10 * radius) - radius

        near, far = 0.0, 1.1 * radius
        while excess(far) < 0:
            if far > _FARTHEST:
                return self.best + far * ray
            near, far = far, 1.5 * far
        return self.best + brentq(excess, near, far, xtol=1e-7) * ray

    def profile_interval(self, function: Callable[[np.ndarray], float], confidence: float) -> tuple[float, float]:
        """The profile-likelihood interval of `function`: its range where the deviance is at most chi-square(1)."""
        radius = normal_quantile(confidence)
        return -self._greatest(lambda point: -function(point), radius), self._greatest(function, radius)

    def _greatest(self, function: Callable[[np.ndarray], float], radius: float) -> float:
        """Search the contour by direction, from the one that a linear `function` would take."""
        from scipy.optimize import minimize

        root = np.linalg.cholesky(self.covariance)
        slopes = np.array([function(self.best + move) - function(self.best - move) for move in 1e-4 * root.T]) / 2e-4
        spread, centre = float(np.hypot.reduce(np.abs(slopes))), function(self.best)
        across = np.linalg.svd(slopes[None] / spread)[2][1:]

        def reach(turn: np.ndarray) -> np.ndarray:
            direction = slopes / spread + turn @ across
            return self.contour_point(radius * direction / np.linalg.norm(direction))

        def loss(turn: np.ndarray) -> float:
            with np.errstate(all="ignore"):
                return -math.asinh(np.nan_to_num((function(reach(turn)) - centre) / spread))

        turn = np.zeros(len(across))
        if len(across):
            simplex = np.vstack([turn, 0.3 * np.eye(len(across))])
            options = {"initial_simplex": simplex, "xatol": 3e-3, "fatol": 1e-5}
            turn = minimize(loss, turn, method="Nelder-Mead", options=options).x
        point = reach(turn)
        if np.linalg.norm(np.linalg.solve(root, point - self.best)) >= _FARTHEST:
            return math.inf
        with np.errstate(all="ignore"):
            return function(point)
