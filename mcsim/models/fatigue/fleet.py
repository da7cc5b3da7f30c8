"""The first failure among many like details."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from mcsim.arrays import Floats
from mcsim.errors import ModelError, fraction, positive, whole

MOST_NORMALS = 5000
_PROBES, _PROBE_SPREAD = 512, 2.5
_MOST_NUMBERS = 1 << 18


def scatter_factor(
    shape: float, *, details: int = 1, reliability: float = 0.99, tests: int | None = None, confidence: float = 0.95
) -> float:
    """The characteristic Weibull life of one detail, over the time that all `details` survive with `reliability`.

    That is (details / ln(1 / reliability))^(1 / shape). If the characteristic life was estimated from a number of
    `tests`, the factor also covers its lower limit at `confidence`, by (chi2(2 tests) / (2 tests))^(1 / shape).
    """
    ratio = whole("details", details) / -math.log(fraction("reliability", reliability))
    confidence = fraction("confidence", confidence)
    if tests is not None:
        ratio *= special.gammaincinv(whole("tests", tests), confidence) / tests
    with np.errstate(over="ignore"):
        return float(np.float64(ratio) ** (1 / positive("shape", shape)))


class Fleet:
    """`count` details that share all normal numbers but those in `rows`. It finds the numbers of the weakest.

    If `life` depends on those rows only through one weighted sum, and never falls with it, the weakest detail has
    the least of `count` such sums, which is one draw. Otherwise each further detail gets rows of its own.
    """

    def __init__(self, count: int, rows: Sequence[int], dimension: int, life: Callable[[Floats], Floats]) -> None:
        self.count, self._rows, self._own, self._life = count, list(rows), dimension, life
        self._direction = self._find_direction() if count > 1 else None
        #: How many details are evaluated.
        self.copies = count if self._direction is None else 1
        self.dimension = dimension + (self.copies - 1) * len(rows)
        if self.copies * len(rows) > MOST_NORMALS:
            raise ModelError(
                f"{count:,} details would need {count * len(rows):,} random numbers a sample, and the limit is "
                f"{MOST_NORMALS:,}. Any number will do if they differ by one variable, or by lognormal factors on life"
            )

    def weakest(self, u: Floats) -> Floats:
        if self._direction is not None:
            level = self._direction @ u
            return u + np.outer(self._direction, -special.ndtri_exp(special.log_ndtr(-level) / self.count) - level)
        if self.count == 1:
            return u
        width = max(_MOST_NUMBERS // (self.count * self._own), 1)
        return np.hstack([self._compare(u[:, start : start + width]) for start in range(0, u.shape[1] or 1, width)])

    def _compare(self, u: Floats) -> Floats:
        details = np.repeat(u[: self._own, None], self.count, axis=1)
        details[self._rows, 1:] = u[self._own :].reshape(len(self._rows), self.count - 1, u.shape[1])
        lives = self._life(details.reshape(self._own, -1)).reshape(self.count, -1)
        return details[:, lives.argmin(axis=0), np.arange(u.shape[1])]

    def _find_direction(self) -> Floats | None:
        generator = np.random.default_rng(0)
        u = _PROBE_SPREAD * generator.standard_normal((self._own, _PROBES))
        u[:, 0] = 0
        lives, steps = self._life(u), np.eye(self._own)[:, self._rows]
        slopes = np.zeros(self._own)
        slopes[self._rows] = self._life(1e-3 * steps) - self._life(-1e-3 * steps)
        if not 0 < (size := np.linalg.norm(slopes)) < math.inf:
            return None
        direction = slopes / size
        moves = steps @ generator.standard_normal((len(self._rows), _PROBES))
        along = np.outer(direction, direction @ moves)
        with np.errstate(invalid="ignore"):
            moved_across = np.abs(self._life(u + moves - along) - lives) > 1e-7
            fell = (self._life(u + along) - lives) * np.sign(direction @ moves) < -1e-7
        return None if moved_across.any() or fell.any() else direction
