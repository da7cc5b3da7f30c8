"""The factor L of a correlation matrix L L^T, also where that is singular or slightly invalid.

L is lower-triangular, in the variables' order if rounding allows it and else in another. Column j is zero if the
other variables determine variable j. Variables that no chain of correlations joins share no column.
"""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from mcsim.arrays import Floats
from mcsim.heartbeat import heartbeat
from mcsim.pacing import paced

_LEAST_PIVOT = 1e-9


def factor_of(matrix: Floats) -> tuple[Floats, Floats]:
    """L, and for each row the largest move of an entry that was needed to make the matrix valid."""
    moves = np.zeros(len(matrix))
    if (factor := _cholesky(matrix)) is not None:
        return factor, moves
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(matrix != 0, directed=False)
    factor = np.zeros_like(matrix)
    for label in paced(range(count)):
        rows = np.flatnonzero(labels == label)
        group = np.ix_(rows, rows)
        factor[group] = own = _pivoted_cholesky(_without_negative_eigenvalues(matrix[group]))
        moves[rows] = np.abs(own @ own.T - matrix[group]).max(axis=1)
    return factor, moves


def _cholesky(matrix: Floats) -> Floats | None:
    """Unlike LAPACK's, this allows perfect correlation. None if the matrix is invalid, or rounding makes it seem so."""
    heartbeat()
    with suppress(np.linalg.LinAlgError):
        factor = np.asarray(np.linalg.cholesky(matrix), dtype=float)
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


def _without_negative_eigenvalues(matrix: Floats) -> Floats:
    from scipy.linalg import eigh

    heartbeat()
    values, vectors = eigh(matrix, subset_by_value=(-np.inf, -_LEAST_PIVOT / 10))
    return matrix - (vectors * values) @ vectors.T


def _pivoted_cholesky(matrix: Floats) -> Floats:
    """Takes the variable with the most variance left each time, which is stable at any rank. Rows get unit length."""
    from scipy.linalg.lapack import dpstrf

    heartbeat()
    lower, pivots, rank, _ = dpstrf(matrix, tol=_LEAST_PIVOT, lower=True)
    factor, order = np.zeros_like(matrix), pivots - 1
    factor[np.ix_(order, order[:rank])] = np.tril(lower[:, :rank])
    return factor / np.linalg.norm(factor, axis=1, keepdims=True)


def pseudo_inverse(factor: Floats) -> Floats:
    """Of such a factor. Its columns that are not zero are independent, which spares a singular value decomposition."""
    from scipy.linalg import solve_triangular

    heartbeat()
    used = factor.any(axis=0)
    if used.all() and not np.triu(factor, 1).any():
        return solve_triangular(factor, np.eye(len(factor)), lower=True)
    orthogonal, upper = np.linalg.qr(factor[:, used])
    heartbeat()
    inverse = np.zeros_like(factor)
    inverse[used] = solve_triangular(upper, orthogonal.T)
    return inverse
