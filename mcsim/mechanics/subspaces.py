"""Orthonormal bases by Householder's QR, which takes a fraction of the time of an SVD and can be done in pieces."""

from __future__ import annotations

import numpy as np

from mcsim.arrays import Floats
from mcsim.heartbeat import heartbeat

#: In a matrix whose entries are of order one, a direction that is shorter than this is rounding error.
SINGULAR = 1e-9
_COLUMNS_AT_ONCE = 256


class Span:
    """matrix = Q `triangle`. Its columns must be independent, unless `pivoting` puts those that are first."""

    def __init__(self, matrix: Floats, *, pivoting: bool = False) -> None:
        from scipy import linalg

        heartbeat()
        self._rows, self.rank = len(matrix), min(matrix.shape)
        self.triangle = np.zeros((0, matrix.shape[1]))
        if not matrix.size:
            return
        (reflectors, self._factors), self.triangle, *_ = linalg.qr(matrix, mode="raw", pivoting=pivoting)
        self._reflectors = reflectors[:, : self.rank]
        if pivoting:
            self.rank = np.count_nonzero(np.abs(np.diag(self.triangle)) > SINGULAR)

    def basis(self) -> Floats:
        """Orthonormal columns that span the matrix's."""
        return self._columns(0, self.rank)

    def complement(self) -> Floats:
        """Orthonormal columns that span all that is at right angles to the matrix's."""
        return self._columns(self.rank, self._rows)

    def _columns(self, first: int, end: int) -> Floats:
        from scipy.linalg.lapack import dormqr

        columns = np.eye(self._rows, end - first, -first, order="F")
        for start in range(0, end - first if self.rank else 0, _COLUMNS_AT_ONCE):
            heartbeat()
            some = columns[:, start : start + _COLUMNS_AT_ONCE]
            used = min(first + start + _COLUMNS_AT_ONCE, len(self._factors))  # later ones leave these columns alone
            reflectors, factors = self._reflectors[:, :used], self._factors[:used]
            some[:] = dormqr("L", "N", reflectors, factors, some, 128 * _COLUMNS_AT_ONCE)[0]
        return columns
