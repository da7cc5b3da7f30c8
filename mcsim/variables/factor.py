"""The lower-triangular factor L of a correlation matrix, L L^T, also where that is singular or slightly invalid."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from mcsim.arrays import Floats
from mcsim.heartbeat import heartbeat
from mcsim.pacing import paced

_LEAST_PIVOT = 1e-9
_LEAST_EIGENVALUE = 1e-12


def triangular_factor(matrix: Floats) -> Floats:
    """L, with rows of unit length. It belongs to a valid matrix close by, if `matrix` has negative eigenvalues.

    Variables that no chain of correlations joins share no column.
    """
    if (factor := _cholesky(matrix)) is not None:
        return factor
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(matrix != 0, directed=False)
    factor = np.zeros_like(matrix)
    for label in paced(range(count)):
        group = np.ix_(labels == label, labels == label)
        own = _cholesky(matrix[group]) if count > 1 else None
        factor[group] = _from_eigenvectors(matrix[group]) if own is None else own
    return factor


def _cholesky(matrix: Floats) -> Floats | None:
    """Unlike LAPACK's, this allows perfect correlation. None if the matrix is invalid, or rounding makes it seem so."""
    heartbeat()
    with suppress(np.linalg.LinAlgError):
        factor = np.linalg.cholesky(matrix)
        if np.diag(factor).min() ** 2 > _LEAST_PIVOT:
            return factor
    factor = np.zeros_like(matrix)
    for j in paced(range(len(matrix))):
        rest = matrix[j:, j] - factor[j:, :j] @ factor[j, :j]
        if rest[0] > _LEAST_PIVOT:
            factor[j:, j] = rest / math.sqrt(rest[0])
        elif rest[0] < -_LEAST_PIVOT or np.abs(rest).max() > math.sqrt(_LEAST_PIVOT):
            return None
    return factor


def _from_eigenvectors(matrix: Floats) -> Floats:
    """Drop the eigenvalues that are not positive, restore the unit variances, and rotate to a triangle."""
    heartbeat()
    values, vectors = np.linalg.eigh(matrix)
    heartbeat()
    kept = values > _LEAST_EIGENVALUE * values[-1]
    root = vectors[:, kept] * np.sqrt(values[kept])
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    lower = np.linalg.qr(root.T, mode="r").T
    factor = np.zeros_like(matrix)
    factor[:, : lower.shape[1]] = lower * np.where(np.diag(lower) < 0, -1, 1)
    return factor


def pseudo_inverse(factor: Floats) -> Floats:
    """Of such a factor. Its columns that are not zero are independent, which spares a singular value decomposition."""
    from scipy.linalg import solve_triangular

    heartbeat()
    used = factor.any(axis=0)
    if used.all():
        return solve_triangular(factor, np.eye(len(factor)), lower=True)
    orthogonal, upper = np.linalg.qr(factor[:, used])
    heartbeat()
    inverse = np.zeros_like(factor)
    inverse[used] = solve_triangular(upper, orthogonal.T)
    return inverse
