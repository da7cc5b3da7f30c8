"""Proposals for sums of skewed loads, which fail by every mix of a few huge terms and many high ones.

No list of normal laws covers all those mixes. An exponential tilt of each term does.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from mcsim.arrays import Floats
from mcsim.estimators.pilot import Pilot, undefined_as_failed
from mcsim.estimators.proposal import Histograms, Proposal

_REACH, _MIDDLE, _CELLS = 8.0, 32, 256
_LEVELS = np.linspace(-_REACH, _REACH, 2 * _MIDDLE + 1)
_FEWEST_SKEWED, _MOST_BRANCHES = 3, 8
_VARIABLES_AT_ONCE = 16
#: The most that one term counts in a tilt, as parts of the mean margin.
_CAPS = (0.25, 0.5, 1.0)
_LARGEST_TILT, _HALVINGS = 200.0, 14


def tilts(pilot: Pilot) -> list[Proposal]:
    """A mixture for the margin, or each of a few branches, if scans show it to be a sum of skewed terms."""
    d = pilot.dimension
    if d < _FEWEST_SKEWED or pilot.spare() < (d + _MOST_BRANCHES) * len(_LEVELS):
        return []
    by_branch = pilot.model.branches_to_fail == 1 and len(pilot.branches(np.zeros((d, 1)))) <= _MOST_BRANCHES
    branches = pilot.branches if by_branch else pilot.as_one_branch

    def along(directions: Floats) -> Floats:
        """Margins by (branch, direction, level)."""
        margins = undefined_as_failed(branches((directions.T[:, :, None] * _LEVELS).reshape(d, -1)))
        return margins.reshape(-1, len(directions), len(_LEVELS))

    scans = np.hstack([along(axes) for axes in np.array_split(np.eye(d), d // _VARIABLES_AT_ONCE + 1)])
    mixtures = []
    for k, margins in enumerate(scans):
        if 0 < (median := margins[0, _MIDDLE]) < np.inf:
            used = np.clip(1 - margins / median, -1e6, 1e6)
            signs = np.sign(used[:, -1] - used[:, 0])
            terms = _additive(used, signs, np.clip(1 - along(signs[None])[k, 0] / median, -1e6, 1e6))
            half, whole = (terms[:, [_MIDDLE - i, _MIDDLE + i]].max(axis=1) for i in (_MIDDLE // 2, _MIDDLE))
            if np.count_nonzero(whole > np.maximum(3 * half, 0.05)) >= _FEWEST_SKEWED:
                mixtures += _tilted(terms)
    return mixtures


def _additive(used: Floats, signs: Floats, together: Floats) -> Floats:
    """The parts of the margin `used` by each variable alone, on a scale where they add up, and 1 is failure.

    A margin such as R / S - 1 bends the sum. Its part used when all variables move `together` shows how.
    """
    rising = np.flatnonzero(np.diff(together, prepend=-np.inf) > 0)
    if np.any(np.diff(together[rising]) <= 0) or together.max() < 1:
        return used
    terms = used
    for _ in range(3):
        sums = (terms[signs > 0].sum(axis=0) + terms[signs < 0, ::-1].sum(axis=0))[rising]
        if (at_failure := np.interp(1, together[rising], sums)) <= 0:
            return used
        terms = np.interp(used, together[rising], sums / at_failure)
    return terms


def _tilted(scanned: Floats) -> list[Proposal]:
    """Each u_i has the density phi(u) exp(theta min(h_i(u), cap)), where theta makes the mean sum of the h_i 1."""
    d, rows = len(scanned), np.flatnonzero(np.ptp(scanned, axis=1) > 0)
    u = _REACH * ((2 * np.arange(_CELLS) + 1) / _CELLS - 1)
    terms = np.array([np.interp(u, _LEVELS, row) for row in scanned[rows]])
    means = terms @ special.softmax(-u * u / 2)
    if (gap := 1 - means.sum()) <= 0:
        return []
    terms, components = (terms - means[:, None]) / gap, []
    for cap in _CAPS:
        low, high = 0.0, _LARGEST_TILT
        for _ in range(_HALVINGS):
            theta = (low + high) / 2
            masses = special.softmax(np.clip(theta * terms, -100, theta * cap) - u * u / 2, axis=1)
            low, high = (theta, high) if np.sum(masses * np.minimum(terms, 1)) < 1 else (low, theta)
        components.append((1.0, Proposal.single(np.zeros(d), Histograms(np.eye(d)[rows], masses, _REACH))))
    return [Proposal.joining(*components)]
