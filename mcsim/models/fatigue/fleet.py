"""The first failure among many like details."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from mcsim.arrays import Flags, Floats
from mcsim.errors import ModelError, fraction, positive, whole

MOST_NORMALS = 5000
# Monotony is tested along so many lines, at these levels: the weakest of 1e9 details lies within them.
_LINES, _LEVELS = 256, np.linspace(-8.5, 8, 34)
_SHARED_SPREAD, _OWN_SPREAD = 2.5, 3.0
# More details than this, in up to so many dimensions, are drawn from the outermost in; so many fleets show how far.
_FEW_DETAILS, _MOST_OWN, _TRIAL_FLEETS, _INNER_DETAILS = 32, 8, 64, 256
_RADII = np.linspace(0.005, 30, 6000)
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
    the least of `count` such sums, which is one draw. Otherwise each further detail gets rows of its own. Among many,
    the weakest is one of the few whose numbers lie farthest from the origin, and only those are drawn.
    """

    #: The direction of u in which the life mostly rises.
    _direction: Floats | None = None

    def __init__(self, count: int, rows: Sequence[int], dimension: int, life: Callable[[Floats], Floats]) -> None:
        self.count, self._rows, self._own, self._life = count, list(rows), dimension, life
        # In order, a rare failure has one region; out of order it has one for each detail.
        self._is_ordered = count > _FEW_DETAILS and len(rows) <= _MOST_OWN
        #: How many details are evaluated.
        self.copies = 1
        if count > 1:
            generator = np.random.default_rng(0)
            self._direction = self._find_direction(generator)
            if not self._rises_only_along(self._direction, generator):
                self.copies = self._enough_copies(generator)
        self.dimension = dimension + (self.copies - 1) * len(rows)
        if self.copies * len(rows) > MOST_NORMALS:
            raise ModelError(
                f"{count:,} details would need {count * len(rows):,} random numbers a sample, and the limit is "
                f"{MOST_NORMALS:,}. Any number will do if they differ by a few variables, whose extremes are the worst"
            )

    def ranked_by(self, life: Callable[[Floats], Floats]) -> Fleet:
        """The same use of the normal numbers, for a life that is nearly the same."""
        fleet = copy.copy(self)
        fleet._life = life
        return fleet

    def weakest(self, u: Floats) -> Floats:
        if self.count == 1:
            return u
        if self.copies == 1:
            assert self._direction is not None
            level = self._direction @ u
            return u + np.outer(self._direction, -special.ndtri_exp(special.log_ndtr(-level) / self.count) - level)
        width = max(_MOST_NUMBERS // (self.copies * self._own), 1)
        return np.hstack([self._compare(u[:, start : start + width]) for start in range(0, u.shape[1] or 1, width)])

    def standardised(self, u: Floats) -> Floats:
        """The weakest detail's numbers, moved so that they are about standard normal whatever the count."""
        if self._direction is None or self.copies == 1:
            return u
        u = self.weakest(u)
        level = self._direction @ u
        standard = np.clip(-special.ndtri_exp(special.log_ndtr(-level) * self.count), -40, 4)
        return u + np.outer(self._direction, standard - level)

    @property
    def is_partly_drawn(self) -> bool:
        return 1 < self.copies < self.count

    def outer_half_survives(self, u: Floats) -> Flags:
        """Failures that need the inner half of the drawn details show how much the details left out may add."""
        half = copy.copy(self)
        half.copies = self.copies // 2
        return self._life(half.weakest(u)) > 0

    def _compare(self, u: Floats) -> Floats:
        others = u[self._own :].reshape(len(self._rows), (len(u) - self._own) // len(self._rows), u.shape[1])
        own = np.concatenate([u[self._rows, None], others[:, : self.copies - 1]], axis=1)
        details, lives = self._lives(u[: self._own], self._outermost(own) if self._is_ordered else own)
        return details[:, lives.argmin(axis=0), np.arange(u.shape[1])]

    def _lives(self, shared: Floats, own: Floats) -> tuple[Floats, Floats]:
        """All normal numbers of each detail in each fleet, and the lives."""
        details = np.repeat(shared[:, None], own.shape[1], axis=1)
        details[self._rows] = own
        return details, self._life(details.reshape(self._own, -1)).reshape(own.shape[1:])

    def _outermost(self, own: Floats) -> Floats:
        """Independent normal vectors, stretched into the longest of `count` such, in falling order.

        By Renyi's formula, -ln P(length < r) of the j-th longest is a sum of exponential numbers over count - i, i < j.
        """
        lengths, logs = np.maximum(np.sqrt((own * own).sum(axis=0)), 1e-100), _log_outside(len(own))
        exponential = np.exp(np.interp(lengths, _RADII, logs))
        outside = np.cumsum(exponential / (self.count - np.arange(own.shape[1]))[:, None], axis=0)
        return own * (np.interp(-np.log(outside), -logs, _RADII) / lengths)

    def _enough_copies(self, generator: np.random.Generator) -> int:
        """How many of the outermost details hold the weakest, judged by trial fleets; or all."""
        size = len(self._rows)
        if not self._is_ordered:
            return self.count
        most = min(self.count, MOST_NORMALS // size)
        outer = self._outermost(generator.standard_normal((size, most, _TRIAL_FLEETS)))
        inner = generator.standard_normal((size, _INNER_DETAILS, _TRIAL_FLEETS))
        inner *= (
            np.linalg.norm(outer[:, -1], axis=0) * generator.random(inner.shape[1:]) / np.linalg.norm(inner, axis=0)
        )
        shared = _SHARED_SPREAD * generator.standard_normal((self._own, _TRIAL_FLEETS))
        lives = np.nan_to_num(self._lives(shared, np.concatenate([outer, inner], axis=1))[1], nan=np.inf)
        places = lives.argmin(axis=0)
        if 2 * places.max() + 16 >= most:
            return self.count
        # The run checks this number on its own failures.
        return 16 + int(2 * np.quantile(places, 0.9))

    def _probes(self, generator: np.random.Generator) -> Floats:
        u = _SHARED_SPREAD * generator.standard_normal((self._own, _LINES))
        u[self._rows] *= _OWN_SPREAD / _SHARED_SPREAD
        return u

    def _find_direction(self, generator: np.random.Generator) -> Floats:
        """The usual direction of the gradient. One row takes a long stride, since its life may be all steps."""
        u, direction = self._probes(generator), np.zeros(self._own)
        steps = np.eye(self._own)[:, self._rows] * (1e-4 if len(self._rows) > 1 else 6.0)
        with np.errstate(invalid="ignore"):
            slopes = np.array([self._life(u + step[:, None]) - self._life(u - step[:, None]) for step in steps.T])
            slopes = slopes / np.linalg.norm(slopes, axis=0)
        slopes = slopes[:, np.isfinite(slopes).all(axis=0)]
        usual = np.median(slopes, axis=1) if slopes.size else np.zeros(len(self._rows))
        direction[self._rows] = usual if usual.any() else 1.0
        return direction / np.linalg.norm(direction)

    def _rises_only_along(self, direction: Floats, generator: np.random.Generator) -> bool:
        """Whether the life never falls along the direction, beyond a quadrature's noise, and stays put across it."""
        u = self._probes(generator)
        across = u - np.outer(direction, direction @ u)
        shared = u.copy()
        shared[self._rows] = 0
        along = direction[:, None, None] * (_LEVELS[:, None] + generator.random(_LINES) / 2)
        lives, beside = (
            self._life((start[:, None] + along).reshape(self._own, -1)).reshape(-1, _LINES)
            for start in (shared, across)
        )
        with np.errstate(invalid="ignore"):
            fell, moved = np.fmax.accumulate(lives) - lives > 0.01, np.abs(beside - lives) > 1e-5
        return not (fell.any() or moved.any())


@functools.cache
def _log_outside(size: int) -> Floats:
    """ln(-ln P(length < r)) at the _RADII, for a standard normal vector of this size."""
    inside, outside = special.gammainc(size / 2, _RADII**2 / 2), special.gammaincc(size / 2, _RADII**2 / 2)
    return np.log(np.where(inside < 0.5, -np.log(inside), -np.log1p(-np.minimum(outside, 0.5))))
