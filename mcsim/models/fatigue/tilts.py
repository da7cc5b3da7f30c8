"""Ways to make a whole history more severe, each with its likelihood ratio.

A tilt has a vector of parameters, zero for the history's own law. Lives give it `sums`, a row each, from which follow
their ratios under any parameters, and the parameters that suit them best.
"""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, special

from mcsim.arrays import Floats
from mcsim.expressions.formulas import at_medians
from mcsim.expressions.graph import inputs_of
from mcsim.processes import History
from mcsim.processes.base import DRAW
from mcsim.stream import PREPARATION, Stream
from mcsim_kernels.histories import layout
from mcsim_kernels.histories.tilting import BINS, COUNTS, GAP, LAST, REACH, TILT_COLUMNS, WAITED
from mcsim_kernels.histories.vectors import LANES

Integers = NDArray[np.int64]

_EDGES = np.linspace(-REACH, REACH, BINS + 1)
_CENTRES = (_EDGES[1:] + _EDGES[:-1]) / 2
_CHANCES = np.abs(np.diff(special.ndtr(-np.abs(_EDGES))))
# Explorers add so many draws to the tails, as far as this normal number; or shift the sum by so many deviations.
_EXTRA_DRAWS, _FARTHEST, _SHIFTS = (1.0, 4.0), 7.5, (-3.0, 2.0, 4.0)
# A count whose deviance is above this stands out from the noise.
_CLEAR = 12.0
_SPILL, _TERMS = 0.5, 5
_MOST_SAMPLES = 2100
_GAINS, _BURSTS, _BURST_STEP = np.linspace(0, 0.99, 200), 10, 0.75


class Tilted(NamedTuple):
    """What the kernel needs to tilt some lives; see its `Histories`. The arrays of floats have a row a life."""

    first_law: int
    rows: Floats
    rate_columns: list[int]
    rate_factors: Floats
    samples: Floats
    given: Integers


def shrunk(changes: Floats, scores: Floats) -> Floats:
    """Changes whose squared `scores` stand out stay whole, and the rest shrink by James and Stein's factor."""
    rest = scores <= _CLEAR
    count, total = np.count_nonzero(rest), scores[rest].sum()
    factor = 1 - count / total if total > count + 2 * math.sqrt(2 * count) else 0.0
    return np.where(rest, factor * changes, changes)


class HistoryTilt(ABC):
    size: int

    @abstractmethod
    def log_ratios(self, parameters: Floats, sums: Floats) -> Floats:
        """ln(tilted density / own density) of each life."""

    @abstractmethod
    def fitted(self, sums: Floats, weights: Floats, effective: float) -> Floats:
        """The likeliest parameters for lives whose weights sum to 1, and which are worth so many `effective` ones."""

    @abstractmethod
    def explorers(self, base: Floats) -> list[Floats]:
        """Parameters that add each kind of severe history to those of `base`."""


class DrawTilt(HistoryTilt):
    """The draws from one law. The parameters are ln of a factor on each bin's chance, then on the rate of arrivals.

    The sums are the draws in each bin, the arrivals, the arrivals that were to be expected, and rate * least gap.
    """

    size = BINS + 1

    def __init__(self, law: int, draws: float, rate_column: int | None, kind: int) -> None:
        self.law, self.rate_column, self.kind, self.draws = law, rate_column, kind, max(draws, 1e-30)

    def _normalised(self, parameters: Floats) -> Floats:
        return parameters[:BINS] - math.log(_CHANCES @ np.exp(parameters[:BINS]))

    def cumulative(self, parameters: Floats) -> Floats:
        return np.cumsum(_CHANCES * np.exp(self._normalised(parameters))) if parameters[:BINS].any() else np.zeros(BINS)

    def begin(self, rows: Floats, lives: Floats) -> None:
        if self.rate_column is not None and self.kind == layout.SHOTS:
            rows[:, GAP], rows[:, LAST] = lives[:, self.rate_column + 1], -lives[:, self.rate_column + 2]

    def sums(self, rows: Floats, lives: Floats) -> Floats:
        counts, rate = rows[:, COUNTS : COUNTS + BINS], 0.0 if self.rate_column is None else lives[:, self.rate_column]
        waited = rows[:, WAITED] + np.maximum(lives[:, layout.DURATION] - rows[:, LAST] - rows[:, GAP], 0)
        # A renewal's first draw is no arrival.
        arrivals = counts.sum(axis=1) - (self.kind == layout.RENEWAL)
        return np.nan_to_num(np.column_stack([counts, arrivals, rate * waited, rate * rows[:, GAP]]))

    def log_ratios(self, parameters: Floats, sums: Floats) -> Floats:
        (arrivals, expected, blocked), factor = sums[:, BINS:].T, math.exp(parameters[BINS])
        # The last term is for the first arrival, which is that of a stream that has run for ever.
        of_times = (
            arrivals * parameters[BINS] - (factor - 1) * expected - np.log((1 + factor * blocked) / (1 + blocked))
        )
        return sums[:, :BINS] @ self._normalised(parameters) + of_times

    def fitted(self, sums: Floats, weights: Floats, effective: float) -> Floats:
        means = effective * (weights @ sums)
        seen, parameters = means[:BINS], np.zeros(self.size)
        expected = np.maximum(seen.sum() * _CHANCES, 1e-300)
        # The bin inside a rare one that matters may matter in part, as where a mixture jumps within it.
        outer = np.where(_CENTRES > 0, np.roll(seen, -1), np.roll(seen, 1))
        seen = np.where(expected < 1, np.maximum(seen, _SPILL * outer), seen)
        common = expected >= 1
        known = common | ((seen >= 3) & (_deviance(seen, expected) > _CLEAR))
        parameters[:BINS][known] = np.log((seen + common)[known] / (expected + common)[known])
        if common.any():
            sizes = np.sqrt(seen + expected)[common] / math.sqrt(2)
            parameters[:BINS][common] = _smoothed(parameters[:BINS][common] * sizes, sizes, _CENTRES[common]) / sizes
        if parameters.any():
            # A bin that was hardly drawn takes after its neighbour on the side of the centre.
            for k in np.argsort(np.abs(_CENTRES))[2:]:
                if not known[k]:
                    inner = k - 1 if _CENTRES[k] > 0 else k + 1
                    parameters[k] = math.log((seen[k] + 1) / (expected[k] + math.exp(-parameters[inner])))
        arrivals, due = means[BINS : BINS + 2]
        if self.rate_column is not None and min(arrivals - 3, due) > 0 and _deviance(arrivals, due) > 4:
            parameters[BINS] = math.log(arrivals / due)
        return parameters

    def explorers(self, base: Floats) -> list[Floats]:
        draws = (self.draws + (self.kind == layout.RENEWAL)) * math.exp(base[BINS])
        counts = draws * _CHANCES * np.exp(self._normalised(base))
        found = []
        for side, extra in itertools.product((_CENTRES > 0, _CENTRES < 0), _EXTRA_DRAWS):
            rare = side & (counts < 0.3) & (np.abs(_CENTRES) < _FARTHEST)
            wanted = counts + rare * extra / max(np.count_nonzero(rare), 1)
            found.append(base + self._vector(np.log(wanted / counts), math.log1p(extra / self.draws)))
        deviation = math.sqrt(max(self.draws, 1.0))
        for shift in _SHIFTS:
            more = math.log1p(abs(shift) * deviation / self.draws)
            found.append(base + self._vector(shift / deviation * _CENTRES, more))
        return found

    def _vector(self, of_bins: Floats, of_rate: float) -> Floats:
        return np.append(of_bins, 0.0 if self.rate_column is None else of_rate)


def _smoothed(scores: Floats, sizes: Floats, places: Floats) -> Floats:
    """Standard scores without their noise: the clear terms of a polynomial times `sizes`, and the clear rest."""
    basis = np.linalg.qr(sizes[:, None] * np.vander(places, min(_TERMS, len(places)), increasing=True))[0]
    terms = scores @ basis
    rest = scores - basis @ terms
    return basis @ np.where(terms**2 > 3, terms, 0.0) + shrunk(rest, rest**2)


def _deviance(seen: Floats, expected: Floats) -> Floats:
    """Twice the log-likelihood ratio of a Poisson count: the square of its normal score, about."""
    return 2 * (special.xlogy(seen, seen / expected) - seen + expected)


class SpectralTilt(HistoryTilt):
    """The samples x of a short spectral source, drawn here from the eigenvectors of their correlation.

    Their density is multiplied by exp(gain * sum of x^2 / 2), for a life that is rough throughout, and by the sum of
    cosh(burst * x), for one high wave. The parameters are places on the grids of the two, and the sums are these sums.
    """

    size = 2

    def __init__(self, correlation: Floats) -> None:
        values, vectors = linalg.eigh(linalg.toeplitz(correlation), driver="evd")
        kept = values > 1e-7 * values[-1]
        self.length, self._vectors = len(correlation), np.ascontiguousarray(vectors[:, kept].T)
        self._gains, self._bursts = _GAINS / values[-1], _BURST_STEP * np.arange(_BURSTS)
        shrinkage = 1 - np.outer(self._gains, values[kept])
        self._variances = values[kept] / shrinkage
        self._at_samples = self._variances @ self._vectors**2
        of_bursts = [special.logsumexp(burst**2 / 2 * self._at_samples, axis=1) for burst in self._bursts]
        self._log_scales = np.array(of_bursts).T - np.log(shrinkage).sum(axis=1)[:, None] / 2

    def _places(self, parameters: Floats) -> tuple[int, int]:
        return min(round(parameters[0]), len(_GAINS) - 1), min(round(parameters[1]), _BURSTS - 1)

    def draw(self, parameters: Floats, stream: Stream, count: int) -> Floats:
        gain, burst = self._places(parameters)
        variances = self._variances[gain]
        amounts = stream.normal(count, len(variances)) * np.sqrt(variances)
        if burst:
            generator, size = stream.generator(), self._bursts[burst]
            at = generator.choice(self.length, count, p=special.softmax(size**2 / 2 * self._at_samples[gain]))
            amounts += generator.choice([-size, size], (count, 1)) * variances * self._vectors[:, at].T
        return amounts @ self._vectors

    def sums(self, samples: Floats) -> Floats:
        # cosh((k + 1) a) = 2 cosh(a) cosh(k a) - cosh((k - 1) a)
        twice = 2 * np.cosh(np.clip(_BURST_STEP * samples, -60, 60))
        before, waves, found = np.ones_like(twice), twice / 2, [np.full(len(samples), float(self.length))]
        for _ in range(1, _BURSTS):
            found.append(waves.sum(axis=1))
            before, waves = waves, twice * waves - before
        return np.column_stack([np.log(found).T, np.einsum("ij,ij->i", samples, samples)])

    def log_ratios(self, parameters: Floats, sums: Floats) -> Floats:
        gain, burst = self._places(parameters)
        return self._gains[gain] * sums[:, -1] / 2 + sums[:, burst] - self._log_scales[gain, burst]

    def fitted(self, sums: Floats, weights: Floats, effective: float) -> Floats:
        means = weights @ sums
        gains = self._gains[:, None] * means[-1] / 2 + means[:-1] - self._log_scales
        return np.array(np.unravel_index(gains.argmax(), gains.shape), dtype=float)

    def explorers(self, base: Floats) -> list[Floats]:
        # The gain that shifts the sum of squares by so many of its standard deviations.
        spread = math.sqrt(2 * (self._variances[0] ** 2).sum())
        shifts = (self._variances.sum(axis=1) - self._variances[0].sum()) / spread
        rougher = [np.array([max(np.searchsorted(shifts, shift), base[0]), 0.0]) for shift in (4.0, 8.0)]
        return [*rougher, *(np.array([base[0], burst]) for burst in (5.0, 7.0, 9.0))]


class Tilts:
    """All the tilts that a history allows: its laws, and its spectral sources if they have few samples."""

    def __init__(self, history: History) -> None:
        walker, duration = history.walker(Stream(0, PREPARATION)), history.duration
        self._draws: list[DrawTilt] = []
        self._spectra: list[SpectralTilt] = []
        self._given = np.zeros(len(walker.sources), dtype=np.int64)
        for j, (row, (name, source)) in enumerate(zip(walker.sources, history.sources.items(), strict=True)):
            parameters = history.parameters[name]
            if source.kind == layout.SPECTRAL:
                needed, n = duration / parameters[2], row[layout.SIZE]
                if needed.is_constant and needed.value + LANES < row[layout.PLAIN] <= _MOST_SAMPLES:
                    correlation = walker.data[row[layout.DATA] + 3 * n + 3 * (n // LANES) :][: row[layout.PLAIN]]
                    self._spectra.append(SpectralTilt(correlation))
                    self._given[j] = len(correlation)
            elif source.laws:
                self._draws += _draw_tilts(history, name, row)
        laws = walker.sources[:, [layout.LAW, layout.SECOND_LAW]]
        #: The programs of the laws. The kernel writes to a row for each, whether it is tilted or not.
        self._laws = range(laws[laws > 0].min(), laws.max() + 1) if laws.any() else range(0)
        self.parts: Sequence[HistoryTilt] = [*self._draws, *self._spectra]
        #: Nominal nanoseconds that they add to a life.
        self.cost = sum(25 * tilt.draws + 500 for tilt in self._draws)
        self.cost += sum(tilt.length * (10 + tilt.length / 100) for tilt in self._spectra)

    def tilted(self, groups: Sequence[tuple[int, Sequence[Floats]]], lives: Floats, stream: Stream) -> Tilted:
        """For `lives` that come in groups, each a number of lives with the parameters of every part."""
        counts, first = [count for count, _ in groups], self._laws.start
        rows = np.zeros((len(lives), len(self._laws), TILT_COLUMNS))
        columns, factors = [], []
        for k, tilt in enumerate(self._draws):
            rows[:, tilt.law - first, :BINS] = np.repeat([tilt.cumulative(each[k]) for _, each in groups], counts, 0)
            tilt.begin(rows[:, tilt.law - first], lives)
            if tilt.rate_column is not None:
                columns.append(tilt.rate_column)
                factors.append(np.repeat([math.exp(each[k][BINS]) for _, each in groups], counts))
        samples = [
            np.vstack([tilt.draw(each[k], stream, count) for count, each in groups])
            for k, tilt in enumerate(self._spectra, len(self._draws))
        ]
        nothing = np.empty((len(lives), 0))
        of_rates, given = np.column_stack([nothing, *factors]), np.hstack([nothing, *samples])
        return Tilted(first, rows.reshape(len(lives), -1), columns, of_rates, given, self._given)

    def sums(self, tilted: Tilted, lives: Floats) -> list[Floats]:
        """Those of each part, once the lives have been walked."""
        rows = tilted.rows.reshape(len(lives), len(self._laws), TILT_COLUMNS)
        samples = np.split(tilted.samples, np.cumsum([tilt.length for tilt in self._spectra], dtype=int), axis=1)
        of_draws = [tilt.sums(rows[:, tilt.law - tilted.first_law], lives) for tilt in self._draws]
        return of_draws + [tilt.sums(own) for tilt, own in zip(self._spectra, samples, strict=False)]


def _draw_tilts(history: History, name: str, row: Integers) -> list[DrawTilt]:
    source, parameters, life = history.sources[name], history.parameters[name], at_medians(history.duration)
    first, column = at_medians(parameters[0]), int(row[layout.PARAMETERS])
    if source.kind == layout.BLOCKS:
        return [DrawTilt(row[layout.LAW], math.ceil(life / first), None, source.kind)]
    if source.kind != layout.SHOTS:
        return [DrawTilt(row[layout.LAW], first * life, column, source.kind)]
    gap, lead = at_medians(parameters[1]), at_medians(parameters[2])
    draws = (life + lead) * first / (1 + gap * first)
    # The ratio of the first arrival does not hold for a life that is shorter than the least gap.
    long_enough = history.spread(history.duration - parameters[1]).min() > 0
    tilts = [DrawTilt(row[layout.LAW], draws, column if long_enough else None, source.kind)]
    if DRAW in inputs_of(source.laws[1]):
        tilts.append(DrawTilt(row[layout.SECOND_LAW], draws, None, source.kind))
    return tilts
