"""Targets on the points of a record, whose peaks may be far briefer than the bins of a phase."""

from __future__ import annotations

import math

import numpy as np

from mcsim.arrays import Floats
from mcsim.estimators.first_passage.instant import Instant
from mcsim.models.exceedance.timeline import BRIEF

_MOST_POINTS, _HALVINGS = 1 << 17, 8


def along_records(instant: Instant, point: Floats, density: Floats) -> tuple[Floats, float]:
    """The target's density, raised where brief points of a record matter; and the mean square weight of those.

    A point with the part c of pf takes the part s of its bin. The mean square weight is the sum of c^2 / (s density),
    which is least for a density in proportion to the root of each bin's sum of c^2 / s.
    """
    timeline = instant.timeline
    edges, labels, shares = (each[0] for each in timeline.phases(instant.u(point[:, None])))
    squares = np.zeros_like(density)
    for _, times, period in instant.records.values():
        laps = math.ceil(edges[-1] / period)
        stride = math.ceil(laps * len(times) / _MOST_POINTS)
        starts = period * np.arange(0, laps, stride)[:, None] + times
        widths = np.minimum(np.diff(times, append=period), edges[-1] - starts)
        starts, widths = starts[widths > 0], widths[widths > 0]
        parts = widths * _chances(instant, point, starts + 1e-3 * widths)
        if not parts.any():
            continue
        phase = np.searchsorted(edges[1:-1], starts + widths / 2, side="right")
        lengths = np.diff(edges)[phase]
        bins = np.searchsorted(timeline.fractions[1:-1], (starts + widths / 2 - edges[phase]) / lengths)
        taken = np.minimum(widths / (lengths * np.diff(timeline.fractions)[bins]), 1) * shares[phase]
        brief = (widths < BRIEF * min(edges[-1], period)) & (taken > 0)
        own = (parts / parts.sum()) ** 2 / taken * len(range(0, laps, stride)) / laps
        np.add.at(squares, (labels[phase[brief]], bins[brief]), own[brief])
    if not squares.any():
        return density, 0.0
    raised = np.sqrt(squares)
    density = density + raised / max(raised.sum(), 1)
    density /= density.sum()
    return density, float((squares / density).sum())


def _chances(instant: Instant, point: Floats, times: Floats) -> Floats:
    """At each time, exp(-|z|^2 / 2) for the least multiple z of the point's loads that fails, or 0 if over twice."""
    loads, points = slice(len(instant.variables), instant.first_gate), np.repeat(point[:, None], len(times), axis=1)
    factors = np.full(len(times), 2.0)
    for step in 0.5 ** np.arange(_HALVINGS):
        points[loads] = np.outer(point[loads], factors - step)
        factors -= step * (instant.margin_at(points, times) <= 0)
    return np.where(factors < 2, np.exp(-0.5 * (point[loads] @ point[loads]) * factors**2), 0.0)
