"""Exponential tilts of pulses with a duration, and of traffic: the shots under way at a target time.

A shot's score is a step function of its weight's normal number. It imitates the weight, but does not depend on the
life, so that the tilt's normalising constant is known exactly.
"""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import special

from mcsim.arrays import Floats
from mcsim.expressions.graph import inputs_of, substitute
from mcsim.expressions.program import Program
from mcsim.processes import History
from mcsim.processes.base import DRAW, TIME
from mcsim.stream import Stream
from mcsim_kernels.histories import layout
from mcsim_kernels.histories.aiming import BINS_PER_UNIT, SCORE_BINS
from mcsim_kernels.histories.platoons import draw_platoons, log_means
from mcsim_kernels.histories.shots import KNOT_COLUMNS

_EDGES = (np.arange(SCORE_BINS + 1) - SCORE_BINS // 2) / BINS_PER_UNIT
_MIDDLES = (_EDGES[1:] + _EDGES[:-1]) / 2
#: The chance of lying beyond each bin's far edge, and of lying in the bin.
_BEYOND = np.where(np.abs(_MIDDLES) < _MIDDLES[-1], special.ndtr(-np.abs(_MIDDLES) - 0.5 / BINS_PER_UNIT), 0.0)
_CHANCES = special.ndtr(-np.abs(_MIDDLES) + 0.5 / BINS_PER_UNIT) - _BEYOND
# Normal numbers at which a random duration is tabulated.
_LENGTH_GRID = np.linspace(-5, 7, 193)
_FINE_CELLS, _COARSE_CELLS, _MOST_CELLS, _LONGEST_LEAD = 2048, 128, 1 << 15, 500.0
_ROWS_AT_ONCE = 4096


class Shots(NamedTuple):
    """Extra shots, in the order of their lives and then of time."""

    counts: Floats
    #: Rows of (time from the target, normal number of the weight, that of the length).
    rows: Floats
    #: For traffic, the time from the target at which these may take over.
    splice: Floats


def _log_factors(scores: Floats, slopes: Floats) -> Floats:
    """log E[exp(slope * score)] for each slope."""
    exponents = np.multiply.outer(slopes, scores) + np.log(_CHANCES)
    top = exponents.max(axis=-1)
    return top + np.log(np.exp(exponents - top[..., None]).sum(axis=-1))


def _pick(stream: Stream, weights: Floats) -> np.ndarray:
    """A column of each row, in proportion to the weights."""
    cumulative = np.cumsum(weights, axis=1)
    return (cumulative < stream.uniform(len(weights), 1) * cumulative[:, -1:]).sum(axis=1)


def _tilted_normals(stream: Stream, scores: Floats, slopes: Floats) -> Floats:
    """A normal number for each slope, with its density multiplied by exp(slope * score)."""
    normals, tilted = stream.normal(len(slopes)), np.flatnonzero(slopes)
    for start in range(0, len(tilted), _ROWS_AT_ONCE):
        part = tilted[start : start + _ROWS_AT_ONCE]
        exponents = np.multiply.outer(slopes[part], scores)
        bins = _pick(stream, _CHANCES * np.exp(exponents - exponents.max(axis=1, keepdims=True)))
        depth = special.ndtri(_BEYOND[bins] + stream.uniform(len(part)) * _CHANCES[bins])
        normals[part] = -np.sign(_MIDDLES[bins]) * depth
    return normals


class SourceTilt(ABC):
    """Multiplies a source's density by exp(slope * score + extra * the number under way), at the target."""

    def __init__(self, history: History, name: str) -> None:
        source, inputs = history.sources[name], [DRAW, *history.joint.inputs]
        self._column, data = history.places[name]
        self._knots = data.reshape(-1, KNOT_COLUMNS)
        weight, length = (substitute(law, {TIME: history.duration / 2}) for law in source.laws)
        self._weights, self._lengths = Program([weight], inputs), Program([length], inputs)
        self._length_inputs = inputs_of(length)
        self._arrivals = history.joint.program([source.event_rate * history.duration / len(self._knots)])

    def scores(self, u: Floats, pf: float) -> Floats:
        """The weights in the life u, level beyond those too rare to matter for pf.

        A tail that is heavier than exponential is lifted to its chord, or the tilt would skip all but its end.
        """
        rarest = np.fmin(pf / (10 * self._arrivals(u[:, None])[0, 0] + 1e-300), 0.02)
        reach = float(np.clip(-special.ndtri(rarest), 2, _MIDDLES[-1]))
        z = np.clip(_MIDDLES, -reach, reach)
        weights = np.nan_to_num(self._weights(np.vstack([z, np.tile(u[:, None], len(z))]))[0], posinf=0, neginf=0)
        middle, hazard = np.median(weights), -np.log(2 * special.ndtr(-np.abs(z)))
        chord = (np.where(z > 0, weights[-1], weights[0]) - middle) * hazard / hazard[-1]
        return np.where(np.abs(chord) > np.abs(weights - middle), middle + chord, weights)

    def _slopes(self, scores: Floats, height: float) -> Floats:
        steps = np.geomspace(1e-4, 1, 48) * 80 / (np.abs(scores).max() * height + 1e-300)
        return np.concatenate([-steps[::-1], [0.0], steps])

    @abstractmethod
    def offsets(self, scores: Floats, tilt: Floats, anchored: bool, u: Floats, lives: Floats) -> Floats:
        """Minus the logarithm of the normalising constant, in each life."""

    @abstractmethod
    def draw(self, stream: Stream, scores: Floats, tilt: Floats, anchored: bool, u: Floats, lives: Floats) -> Shots: ...

    @abstractmethod
    def fit(self, scores: Floats, means: Floats, anchored: bool, u: Floats, life: Floats) -> Floats:
        """The (slope, extra) that give the mean score and the mean number under way."""

    @abstractmethod
    def features(self, scores: Floats, z: float, count: float, life: Floats) -> Floats:
        """The score and number to start from, for `count` weights whose joint normal number is z."""


class PulseTilt(SourceTilt):
    """The pulses under way are a Poisson number, with durations drawn in proportion to their length."""

    def _length_table(self, u: Floats) -> tuple[Floats, Floats]:
        """Each life's durations on the grid times their chances, a row a life or one for all; and the mean."""
        u = u if self._length_inputs - {DRAW} else u[:, :1]
        grid = _LENGTH_GRID if DRAW in self._length_inputs else np.zeros(1)
        lengths = self._lengths(np.vstack([np.tile(grid, u.shape[1]), np.repeat(u, len(grid), axis=1)]))
        chances = np.exp(-0.5 * grid**2)
        table = np.fmax(lengths.reshape(u.shape[1], -1), 1e-300) * chances / chances.sum()
        return table, table.sum(axis=1)

    def _crowd(self, u: Floats, lives: Floats) -> Floats:
        return lives[:, self._column] * self._length_table(u)[1]

    def offsets(self, scores: Floats, tilt: Floats, anchored: bool, u: Floats, lives: Floats) -> Floats:
        log_factor = _log_factors(scores, tilt[0]) + tilt[1]
        rate = np.log(lives[:, self._column] + 1e-300) + log_factor
        return -self._crowd(u, lives) * np.expm1(log_factor) - anchored * rate

    def draw(self, stream: Stream, scores: Floats, tilt: Floats, anchored: bool, u: Floats, lives: Floats) -> Shots:
        table, mean_length = self._length_table(u)
        expected = lives[:, self._column] * mean_length * np.exp(_log_factors(scores, tilt[0]) + tilt[1])
        counts = stream.generator().poisson(np.minimum(expected, 1e6))
        life = np.repeat(np.arange(len(lives)), counts)
        second = np.zeros(len(life))
        if table.shape[1] > 1:
            # One search serves all lives, since each life's cumulative chances are raised by its row's number.
            row = life if len(table) > 1 else 0 * life
            cumulative = np.cumsum(table, axis=1) / mean_length[:, None] + np.arange(len(table))[:, None]
            nodes = np.searchsorted(cumulative.ravel(), row + stream.uniform(len(life))) % table.shape[1]
            second = _LENGTH_GRID[nodes] + (stream.uniform(len(life)) - 0.5) * (_LENGTH_GRID[1] - _LENGTH_GRID[0])
        ages = stream.uniform(len(life)) * np.nan_to_num(self._lengths(np.vstack([second, u[:, life]]))[0])
        if anchored:
            life, ages = np.append(life, np.arange(len(lives))), np.append(ages, np.zeros(len(lives)))
            second = np.append(second, stream.normal(len(lives)))
        rows = np.column_stack([-ages, _tilted_normals(stream, scores, np.full(len(life), tilt[0])), second])
        return Shots(counts + float(anchored), rows[np.lexsort((-ages, life))], np.full(len(lives), np.nan))

    def fit(self, scores: Floats, means: Floats, anchored: bool, u: Floats, life: Floats) -> Floats:
        crowd, slope = float(self._crowd(u[:, None], life[None])[0]), 0.0
        if means[1] > 0.05 and np.ptp(scores) > 0:
            slopes = self._slopes(scores - np.median(scores), 1.0)
            inside = np.clip(
                means[0] / means[1], scores.min() + 0.02 * np.ptp(scores), scores.max() - 0.02 * np.ptp(scores)
            )
            slope = float(np.interp(inside, np.gradient(_log_factors(scores, slopes), slopes), slopes))
        wanted = max(means[1] - anchored, min(crowd, 0.05))
        return np.array([slope, math.log((wanted + 1e-300) / (crowd + 1e-300)) - _log_factors(scores, np.array(slope))])

    def features(self, scores: Floats, z: float, count: float, life: Floats) -> Floats:
        return np.array([count * np.interp(z / math.sqrt(count), _MIDDLES, scores), count])


class TrafficTilt(SourceTilt):
    """See `mcsim_kernels.histories.platoons`. The number under way is not tilted."""

    def ordinates(self, places: Floats) -> Floats:
        knots = self._knots[np.clip(np.searchsorted(self._knots[:, 0], places, side="right") - 1, 0, None)]
        return np.where(places >= 0, knots[..., 3] + knots[..., 4] * (places - knots[..., 0]), 0.0)

    @functools.cached_property
    def _profile(self) -> Floats:
        """The ordinate at the target, in the order of arrival."""
        return self.ordinates(1 - (np.arange(4 * _FINE_CELLS) + 0.5) / (4 * _FINE_CELLS))

    def _factors(self, scores: Floats, slope: float, levels: int = 513) -> Floats:
        heights = np.linspace(self._profile.min(), self._profile.max(), levels)
        return np.exp(np.interp(self._profile, heights, _log_factors(scores, slope * heights)))

    def _streams(self, lives: Floats) -> tuple[Floats, np.ndarray]:
        """The different (rate, gap) among the lives, in crossings, and the one that each life has."""
        rate, gap, crossing = lives[:, self._column : self._column + 3].T
        pairs, which = np.unique(np.fmax(rate * crossing, 1e-300) + 1j * gap / crossing, return_inverse=True)
        return np.column_stack([pairs.real, pairs.imag]), which

    @staticmethod
    def _solve(factors: Floats, rate: float, gap: float, across: int = _FINE_CELLS) -> tuple[Floats, float]:
        """log V and the width of a cell. It starts early enough for the stream to forget how it began."""
        free = 1 / (1 + rate * gap)
        lead = min(gap * (10 / free + 0.5 / free**2), _LONGEST_LEAD)
        while across * (1 + lead) > _MOST_CELLS:
            across //= 2
        means = factors.reshape(across, -1).mean(axis=1)
        return log_means(means, rate, gap, across + math.ceil(lead * across)), 1 / across

    def offsets(self, scores: Floats, tilt: Floats, anchored: bool, u: Floats, lives: Floats) -> Floats:
        factors, (streams, which) = self._factors(scores, tilt[0]), self._streams(lives)
        if not streams[:, 1].any():
            return -streams[which, 0] * (factors.mean() - 1)
        return -np.array([self._solve(factors, rate, gap)[0][0] for rate, gap in streams])[which]

    def draw(self, stream: Stream, scores: Floats, tilt: Floats, anchored: bool, u: Floats, lives: Floats) -> Shots:
        factors, (streams, which) = self._factors(scores, tilt[0]), self._streams(lives)
        counts, splice, owners, parts = np.zeros(len(lives)), np.zeros(len(lives)), [], []
        for members, (rate, gap) in zip(
            np.split(np.argsort(which), np.cumsum(np.bincount(which))), streams, strict=False
        ):
            (logs, width), sizes = self._solve(factors, rate, gap), np.zeros(len(members))
            parts.append(draw_platoons(stream.state, logs, width, rate, gap, sizes))
            owners.append(np.repeat(members, sizes.astype(int)))
            counts[members], splice[members] = sizes, -width * (len(logs) - 1)
        order = np.argsort(np.concatenate(owners), kind="stable")
        times, crossing = np.concatenate(parts)[order], lives[:, self._column + 2]
        normals = _tilted_normals(stream, scores, tilt[0] * self.ordinates(-times))
        rows = np.column_stack([times * np.repeat(crossing, counts.astype(int)), normals, np.zeros(len(times))])
        return Shots(counts, rows, splice * crossing)

    def _curve(self, scores: Floats, life: Floats) -> tuple[Floats, Floats, Floats]:
        """Slopes, the mean score under each, and how rare that is, as a normal number."""
        key = (scores.tobytes(), *np.round(np.log(self._streams(life[None])[0][0] + 1e-9), 1))
        if self.__dict__.get("_key") != key:
            slopes, (rate, gap) = self._slopes(scores, np.abs(self._profile).max()), self._streams(life[None])[0][0]
            with np.errstate(all="ignore"):
                logs = np.array(
                    [self._solve(self._factors(scores, s, 33), rate, gap, _COARSE_CELLS)[0][0] for s in slopes]
                )
                slopes, logs = slopes[logs < 600], logs[logs < 600]
                means = np.maximum.accumulate(np.gradient(logs, slopes))
                rarity = np.sign(slopes) * np.sqrt(2 * np.fmax(slopes * means - logs, 0))
            self._key, self._known = key, (slopes, means, np.maximum.accumulate(rarity))
        return self._known

    def fit(self, scores: Floats, means: Floats, anchored: bool, u: Floats, life: Floats) -> Floats:
        slopes, curve, _ = self._curve(scores, life)
        return np.array([np.interp(means[0], curve, slopes), 0.0])

    def features(self, scores: Floats, z: float, count: float, life: Floats) -> Floats:
        _, means, rarity = self._curve(scores, life)
        return np.array([np.interp(z, rarity, means), 0.0])

    def values(self, scores: Floats, life: Floats) -> tuple[Floats, Floats]:
        """Roughly, the load at an instant as a function of a normal number."""
        _, means, rarity = self._curve(scores, life)
        return rarity, means


def tilts_of(history: History) -> dict[int, SourceTilt]:
    """By the index of the source. Pulses whose duration changes with t get none."""
    return {
        j: (TrafficTilt if source.sloped else PulseTilt)(history, name)
        for j, (name, source) in enumerate(history.sources.items())
        if source.kind == layout.SHOTS and TIME not in inputs_of(source.laws[1])
    }
