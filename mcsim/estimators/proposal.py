"""The law that importance sampling draws from: a mixture of normal laws in standard normal space."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mcsim.arrays import Flags, Floats, aligned_zeros
from mcsim.heartbeat import heartbeat
from mcsim.stream import Stream
from mcsim_kernels.mixture import density_ratios, shift_columns

_MANY_ENTRIES = 16


class Band(NamedTuple):
    """Narrows a normal law of unit variances to the standard deviations `scales` in some orthonormal `directions`."""

    directions: Floats
    scales: Floats

    @classmethod
    def of(cls, normals: Floats, widths: Floats) -> Band:
        """The band whose precision is 1 / widths^2 along each of the normals, which need not be orthogonal."""
        _, gains, directions = np.linalg.svd(normals * np.sqrt(widths**-2 - 1)[:, None], full_matrices=False)
        return cls(directions, 1 / np.sqrt(1 + gains**2))

    def moves(self, along: Floats, stream: Stream) -> Floats:
        return (self.scales[:, None] - 1) * along

    def log_gain(self, along: Floats) -> Floats:
        return (1 - self.scales**-2) / 2 @ along**2 - np.log(self.scales).sum()


class Jumps(NamedTuple):
    """Shifts a normal law of unit variances by `sizes` in some orthonormal `directions`, each with its own chance.

    That is a mixture of 2^n laws at the cost of n.
    """

    directions: Floats
    sizes: Floats
    chances: Floats
    #: The standard deviation about a shifted mean.
    scale: float

    def moves(self, along: Floats, stream: Stream) -> Floats:
        return (self.sizes[:, None] + (self.scale - 1) * along) * (stream.uniform(*along.shape) < self.chances[:, None])

    def log_gain(self, along: Floats) -> Floats:
        sizes, chances = self.sizes[:, None], self.chances[:, None]
        gains = np.exp(np.maximum(along**2 - ((along - sizes) / self.scale) ** 2, -100) / 2) / self.scale
        return np.log(1 - chances + chances * gains).sum(axis=0)


class Histograms(NamedTuple):
    """Gives each of some orthonormal `directions` its own law: a row of `masses`, on equal cells within `reach`."""

    directions: Floats
    masses: Floats
    reach: float

    def moves(self, along: Floats, stream: Stream) -> Floats:
        ends = np.cumsum(self.masses, axis=1)[:, :-1]
        cells = np.array(list(map(np.searchsorted, ends, stream.uniform(*along.shape))))
        return (cells + stream.uniform(*along.shape)) * self._width - self.reach - along

    def log_gain(self, along: Floats) -> Floats:
        cells = np.clip((along + self.reach) / self._width, 0, self.masses.shape[1] - 1).astype(np.intp)
        logs = np.log(self.masses * np.sqrt(2 * np.pi) / self._width)
        gains = (np.take_along_axis(logs, cells, axis=1) + along**2 / 2).sum(axis=0)
        return np.where(np.abs(along).max(axis=0) <= self.reach, gains, -np.inf)

    @property
    def _width(self) -> float:
        return 2 * self.reach / self.masses.shape[1]


def orthonormal(normals: Floats) -> Floats | None:
    """The orthonormal rows nearest some unit rows (Loewdin's); None if those are not independent."""
    left, gains, right = np.linalg.svd(normals, full_matrices=False)
    return left @ right if len(gains) == len(normals) and gains.min() > 0.02 else None


#: From the offsets of points from the mean, `along` its directions, a shape gives the `moves` that turn normal
#: draws into its own, and the `log_gain` of its density over the normal one.
Shape = Band | Jumps | Histograms


@dataclass(frozen=True)
class Proposal:
    """Component k has probability shares[k], and independent coordinates of means[k] and variances[k]."""

    shares: Floats
    means: Floats
    variances: Floats
    #: The components of unit variances that have a shape, by their numbers.
    shapes: Mapping[int, Shape] = field(default_factory=dict)

    @classmethod
    def joining(cls, *parts: tuple[float, Proposal]) -> Proposal:
        """The mixture of (weight, mixture) parts."""
        shares = np.concatenate([weight * part.shares for weight, part in parts])
        means, variances = (np.vstack([getattr(part, name) for _, part in parts]) for name in ("means", "variances"))
        firsts = np.cumsum([0, *(len(part.shares) for _, part in parts)]).tolist()
        shapes = {firsts[i] + k: shape for i, (_, part) in enumerate(parts) for k, shape in part.shapes.items()}
        return cls(shares / shares.sum(), means, variances, shapes)

    @classmethod
    def single(cls, mean: Floats, shape: Shape | None = None) -> Proposal:
        """One component of unit variances."""
        return cls(np.ones(1), mean[None], np.ones((1, len(mean))), {} if shape is None else {0: shape})

    def only(self, kept: Flags) -> Proposal:
        """Some of the components, with their shares as they are."""
        shapes = {new: self.shapes[old] for new, old in enumerate(np.flatnonzero(kept).tolist()) if old in self.shapes}
        return Proposal(self.shares[kept], self.means[kept], self.variances[kept], shapes)

    @property
    def cost(self) -> float:
        """Nominal nanoseconds to weight one point."""
        d = self.means.shape[1]
        shapes = sum(15 + d + 8 * len(shape.directions) for shape in self.shapes.values())
        return 2.0 * len(self.shares) + 0.2 * np.minimum(self._entries, _MANY_ENTRIES + d / 8).sum() + shapes

    @functools.cached_property
    def _entries(self) -> Floats:
        """In how many coordinates each component differs from the standard normal law."""
        return np.count_nonzero((self.means != 0) | (self.variances != 1), axis=1)

    def draw(self, stream: Stream, count: int) -> Floats:
        """Independent points, sorted by component."""
        u = stream.normal(self.means.shape[1], count)
        counts = stream.generator().multinomial(count, self.shares / self.shares.sum())
        shift_columns(u, counts, np.array(self.means, order="C"), np.sqrt(self.variances, order="C"))
        ends = np.cumsum(counts)
        for k, shape in self.shapes.items():
            own = u[:, ends[k] - counts[k] : ends[k]]
            if own.size:
                own += shape.directions.T @ shape.moves(self._along(k, own), stream)
        return u

    def weights(self, u: Floats) -> Floats:
        """The standard normal density over the mixture's."""
        with np.errstate(divide="ignore", over="ignore"):
            return 1 / self._ratios(u)

    def responsibilities(self, u: Floats) -> Floats:
        """For each component (a row), the chance that each point came from it."""
        parts = np.empty((len(self.shares), u.shape[1]))
        with np.errstate(all="ignore"):
            return np.nan_to_num(parts / self._ratios(u, parts))

    @functools.cached_property
    def _exponents(self) -> tuple[Floats, Floats, Floats]:
        """ln(share * density / standard normal density) = constant + linear . u + quadratic . u^2, but for shapes."""
        linear, quadratic = self.means / self.variances, (1 - 1 / self.variances) / 2
        return np.log(self.shares) - (np.log(self.variances) + linear * self.means).sum(axis=1) / 2, linear, quadratic

    def _ratios(self, u: Floats, parts: Floats | None = None) -> Floats:
        """The mixture's density over the standard normal one. Each component's term goes to its row of `parts`."""
        heartbeat()
        # The kernel skips zeros, and a matrix product is quicker where there are few.
        is_dense = self._entries > _MANY_ENTRIES
        is_dense[list(self.shapes)] = True
        total = np.zeros(u.shape[1])
        terms = np.empty((0, 0) if parts is None else (np.count_nonzero(~is_dense), u.shape[1]))
        sparse = [np.ascontiguousarray(each[~is_dense]) for each in self._exponents]
        density_ratios(np.ascontiguousarray(u), *sparse, aligned_zeros(1, 256)[0], total, terms)
        if parts is not None:
            parts[~is_dense] = terms
        if is_dense.any():
            constants, linear, quadratic = (each[is_dense] for each in self._exponents)
            terms = linear @ u + constants[:, None]
            curved = quadratic.any(axis=1)
            terms[curved] += quadratic[curved] @ (u * u)
            for k, shape in self.shapes.items():
                terms[np.count_nonzero(is_dense[:k])] += shape.log_gain(self._along(k, u))
            # Underflow is slow, and such a term counts for nothing.
            total += np.exp(np.maximum(terms, -600, out=terms), out=terms).sum(axis=0)
            if parts is not None:
                parts[is_dense] = terms
        return total

    def _along(self, k: int, u: Floats) -> Floats:
        directions = self.shapes[k].directions
        return directions @ u - directions @ self.means[k, :, None]
