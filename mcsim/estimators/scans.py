"""Scans along one variable at a time. They need no graph, so they serve untraced functions too."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcsim.arrays import Floats
from mcsim.estimators.pilot import Pilot
from mcsim.estimators.proposal import Proposal
from mcsim.statistics.design_points import gradients

_REACH = 7.0
FEWEST_LEVELS, _MOST_LEVELS = 32, 2048
_MOST_DIPS, _DIAGONAL_LEVELS = 32, 64
_ZOOM, _FINEST, _ZOOM_EVALUATIONS = np.linspace(-1.25, 1.25, 11), 1e-4, 80
_TAIL_LEVELS = np.array([-6.5, -5.5, -4.5, -3.5, -2.5, 2.5, 3.5, 4.5, 5.5, 6.5])
_NUMBERS_AT_ONCE = 1 << 21


class Dip(NamedTuple):
    """It lies on the plane normal . u = beta."""

    normal: Floats
    beta: float
    #: Whether it is a step or a narrow trough, which a smooth function would not have.
    is_abrupt: bool


def _along(pilot: Pilot, base: Floats, rows: NDArray[np.intp], levels: Floats) -> Floats:
    """The margins at `base` with its coordinate rows[i] set to each of levels[i]."""
    parts, batch = [], max(_NUMBERS_AT_ONCE // (len(base) * levels.shape[1]), 1)
    for start in range(0, len(rows), batch):
        some = slice(start, start + batch)
        u = np.tile(base[:, None, None], levels[some].shape)
        u[rows[some], np.arange(u.shape[1])] = levels[some]
        parts.append(pilot.margins(u.reshape(len(base), -1)).reshape(u.shape[1:]))
    return np.vstack(parts)


def _depths(margins: Floats) -> Floats:
    """By how much each inner point of a row lies below the mean of its neighbours."""
    with np.errstate(all="ignore"):
        return np.nan_to_num((margins[:, :-2] + margins[:, 2:]) / 2 - margins[:, 1:-1], posinf=0, neginf=0)


def _sharp_depths(margins: Floats, usual: float) -> Floats:
    """The depths that stand out from those nearby, and from the rounding of a `usual` margin; 0 for the rest."""
    depths = _depths(margins)
    around = np.pad(np.abs(depths), ((0, 0), (3, 3)), mode="reflect")
    floor = 1e-6 * (np.abs(margins[:, 1:-1]) + abs(usual))
    return np.where((depths > 1.5 * (around[:, :-6] + around[:, 6:])) & (depths > floor), depths, 0)


def dips_on_diagonals(pilot: Pilot, rows: NDArray[np.intp], evaluations: int) -> list[Floats]:
    """The point in the deepest sharp dip, if any, of each of a few random lines through the origin.

    All the `rows` move at once, so one line crosses a narrow band in any of them, for the cost of one scan.
    """
    lines = max(evaluations // _MOST_LEVELS // 2, 2)
    if (count := evaluations // lines) < _DIAGONAL_LEVELS:
        return []
    grid, points = np.linspace(-_REACH, _REACH, count), []
    for draws in 2 * pilot.stream.uniform(lines, len(rows)) - 1:
        direction = np.zeros(pilot.dimension)
        direction[rows] = np.sign(draws) * 0.6 + 0.4 * draws
        margins, scores = pilot.margins(np.outer(direction, grid))[None], np.zeros(count)
        for stride in 2 ** np.arange((count // _DIAGONAL_LEVELS).bit_length()):  # a trough is sharp on one scale only
            scores[::stride][1:-1] += _sharp_depths(margins[:, ::stride], margins[0, count // 2])[0]
        if scores.any():
            points.append(direction * grid[scores.argmax()])
    return points


def dips(pilot: Pilot, base: Floats, rows: NDArray[np.intp], evaluations: int) -> list[Dip]:
    """Where the margin steps down or has a sharp trough, seen from `base` along some rows."""
    count = int(np.clip(evaluations // len(rows), FEWEST_LEVELS, _MOST_LEVELS))
    grid, width = np.linspace(-_REACH, _REACH, count, retstep=True)
    grids = grid + (
        (base[rows, None] + _REACH + width / 2) % width - width / 2
    )  # through the base, which may lie in a dip
    scores = _sharp_depths(_along(pilot, base, rows, grids), pilot.margins(np.zeros((len(base), 1)))[0])
    seen = []
    for side in (grid[1:-1] < 0, grid[1:-1] >= 0):  # the deepest on either side
        own = scores * side
        seen += [(i, own[i].argmax()) for i in np.flatnonzero(own.any(axis=1))]
    seen = sorted(seen, key=lambda place: -scores[place])[: min(_MOST_DIPS, pilot.part(0.2) // _ZOOM_EVALUATIONS)]
    if not seen:
        return []
    which, cell = np.array(seen).T
    rows, levels, deepest = rows[which], grids[which, cell + 1], scores[which, cell]
    is_trough = np.zeros(len(rows), dtype=bool)
    while width > _FINEST:
        margins = _along(pilot, base, rows, levels[:, None] + width * _ZOOM)
        depths = _depths(margins)
        levels, width = levels + width * _ZOOM[1 + depths.argmax(axis=1)], width / 4
        deepest = np.maximum(deepest, depths.max(axis=1))
        is_trough |= margins.min(axis=1) < np.minimum(margins[:, 0], margins[:, -1])
    is_step = depths.max(axis=1) > 0.05 * deepest
    levels += is_step * width * np.sign(margins[:, 0] - margins[:, -1])  # clear of the edge, on its low side
    # Over a quarter of the span, a parabola keeps a sixteenth of its depth and a corner a quarter.
    near, far = (_depths(_along(pilot, base, rows, levels[:, None] + [-x, 0, x]))[:, 0] for x in (0.1, 0.4))
    is_abrupt = is_step | (near > 0.3 * np.abs(far))
    planes = [
        Dip(*_plane(pilot, base, rows[i], levels[i], is_step[i]), is_abrupt[i])
        for i in np.flatnonzero(is_step | is_trough)  # the rest are mere corners, which hide nothing
    ]
    if np.count_nonzero(is_step) > 1:  # they may all be one step that lies aslant
        slopes = np.zeros(len(base))
        slopes[rows[is_step]] = 1 / (levels - base[rows])[is_step]
        normal, beta = slopes / np.linalg.norm(slopes), float((1 + slopes @ base) / np.linalg.norm(slopes))
        planes.append(Dip(normal, beta + math.copysign(0.01, beta), True))
    return planes


def _plane(pilot: Pilot, base: Floats, row: int, level: float, is_step: bool) -> tuple[Floats, float]:
    """A trough may lie aslant. The gradient changes across it in the direction of its normal."""
    normal = np.eye(1, len(base), row)[0]
    point = base + (level - base[row]) * normal
    if not is_step:
        flanks = point[:, None] + np.outer(normal, [-1e-3, 1e-3])
        with np.errstate(all="ignore"):
            change = np.diff(gradients(pilot.as_one_branch, flanks, np.zeros(2, dtype=np.intp)))[:, 0]
        if 0 < np.linalg.norm(change) < np.inf:
            normal = change / np.linalg.norm(change)
    return normal, float(normal @ point)


def tails(pilot: Pilot, centre: Floats, variance: float) -> list[Proposal]:
    """Components for failures that have one variable far out, and the others less far than at `centre`.

    A sum of skewed loads fails so, all the way from every load being high to one being huge. With u[i] = t, the
    others are drawn back in proportion to the margin gained. A component is offered where that point lies much nearer
    the origin than the law about `centre`, of the given variance, expects.
    """
    d, square = len(centre), float(centre @ centre)
    if d < 2 or square < 1 or pilot.spare() < d * len(_TAIL_LEVELS):
        return []
    noise = pilot.stream.normal(d, 16)
    margins = pilot.margins(np.hstack([noise, noise + centre[:, None], centre[:, None]]))
    scanned = _along(pilot, centre, np.arange(d), np.tile(_TAIL_LEVELS, (d, 1)))
    others = np.maximum(square - centre**2, 1e-9)[:, None]
    with np.errstate(all="ignore"):
        fall = np.median(margins[:16] - margins[16:32]) * others / square
        kept = np.maximum(1 + (scanned - margins[-1]) / fall, 0)
    distances = _TAIL_LEVELS**2 + others * kept**2
    offsets = _TAIL_LEVELS - centre[:, None]
    expected = square + offsets**2
    distances[~((distances < expected - 4) & (distances < square + 24) & (fall > 0))] = np.inf
    components = []
    for side in (offsets < -3, offsets > 3):
        own = np.where(side, distances, np.inf)
        for i in np.flatnonzero(np.isfinite(own).any(axis=1)):
            mean, variances = kept[i, own[i].argmin()] * centre, np.full(d, variance)
            mean[i], variances[i] = _TAIL_LEVELS[own[i].argmin()], 1.5
            components.append(Proposal(np.ones(1), mean[None], variances[None]))
    return components
