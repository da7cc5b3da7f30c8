"""The law that importance sampling draws from: a mixture of normal laws in standard normal space."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mcsim.arrays import Floats, aligned_zeros
from mcsim.stream import Stream
from mcsim_kernels.mixture import density_ratios, shift_columns


@dataclass(frozen=True)
class Proposal:
    """Component k has probability shares[k], and independent coordinates of means[k] and variances[k]."""

    shares: Floats
    means: Floats
    variances: Floats

    @classmethod
    def joining(cls, *parts: tuple[float, Proposal]) -> Proposal:
        """The mixture of (weight, mixture) parts."""
        shares = np.concatenate([weight * part.shares for weight, part in parts])
        means, variances = (np.vstack([getattr(part, name) for _, part in parts]) for name in ("means", "variances"))
        return cls(shares / shares.sum(), means, variances)

    @property
    def cost(self) -> float:
        """Nominal nanoseconds to weight one point."""
        return 2.0 * len(self.shares) + 0.2 * np.count_nonzero((self.means != 0) | (self.variances != 1))

    def draw(self, stream: Stream, count: int) -> Floats:
        """Independent points, sorted by component."""
        u = stream.normal(self.means.shape[1], count)
        counts = stream.generator().multinomial(count, self.shares / self.shares.sum())
        shift_columns(u, counts, np.array(self.means, order="C"), np.sqrt(self.variances, order="C"))
        return u

    def weights(self, u: Floats) -> Floats:
        """The standard normal density over the mixture's."""
        with np.errstate(divide="ignore", over="ignore"):
            return 1 / self._ratios(u, np.empty((0, 0)))

    def responsibilities(self, u: Floats) -> Floats:
        """For each component (a row), the chance that each point came from it."""
        parts = np.empty((len(self.shares), u.shape[1]))
        with np.errstate(all="ignore"):
            return np.nan_to_num(parts / self._ratios(u, parts))

    def _ratios(self, u: Floats, parts: Floats) -> Floats:
        linear = np.ascontiguousarray(self.means / self.variances)
        quadratic = np.ascontiguousarray((1 - 1 / self.variances) / 2)
        constants = np.log(self.shares) - (np.log(self.variances) + linear * self.means).sum(axis=1) / 2
        total = np.zeros(u.shape[1])
        density_ratios(np.ascontiguousarray(u), constants, linear, quadratic, aligned_zeros(1, 256)[0], total, parts)
        return total
