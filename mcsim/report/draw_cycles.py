"""The histogram of stress ranges on the S-N curve, for a fatigue run or for counted cycles."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from mcsim.arrays import Floats
from mcsim.models.fatigue.curves import as_curve, mean_stress_rule
from mcsim.report import canvas
from mcsim.report.canvas import BLUE, ORANGE, PALE_BLUE, RED, Picture
from mcsim.report.subject import Subject

_BINS, _CURVE_POINTS = 40, 400
_FEWEST_CYCLES = 0.1


def pictures(subject: Subject) -> Iterator[Picture]:
    if subject.sort == "cycles":
        details, caption = _counted(subject), "Rainflow ranges, peak to valley."
    else:
        details, caption = subject.result.details, "The ranges of a design life, with the variables at their medians."
    if "cycle_histogram" in details and any(details["cycle_histogram"]["cycles"]):
        curve = details.get("sn_curve")
        title = "Cycles on the S-N curve" if curve else "Histogram of cycles"
        if curve:
            caption += " They include any mean-stress correction."
        yield Picture("cycles", title, caption, partial(_on_curve, details["cycle_histogram"], curve), 3.3)
    elif "level_histogram" in details:
        caption = "The time spent at each stress in a design life, with the variables at their medians."
        yield Picture("cycles", "Histogram of stress", caption, partial(_levels, details["level_histogram"]))


def _counted(subject: Subject) -> dict[str, Any]:
    """Counted cycles in the form of a fatigue run's details."""
    cycles = subject.result
    ranges = mean_stress_rule(subject.goodman, subject.gerber, {}).corrected_values(cycles.ranges, cycles.means)
    top = ranges[np.isfinite(ranges)].max(initial=0.0) or 1.0
    ranges, edges = np.minimum(ranges, top), np.linspace(0, top, _BINS + 1)
    histogram = {"edges": edges, "cycles": np.histogram(ranges, edges, weights=cycles.counts)[0]}
    if subject.curve is None:
        return {"cycle_histogram": histogram}
    curve, points = as_curve(subject.curve), np.geomspace(top / 100, 1e4 * top, 4 * _CURVE_POINTS)
    damage = np.histogram(ranges, edges, weights=cycles.counts / curve.endurance(ranges))[0]
    lives = curve.endurance(points)
    ends = np.isfinite(lives)
    cutoff = 0.0 if ends.all() or not ends.any() else points[ends][0]
    kept = ends & (points <= 2 * max(top, cutoff))
    return {
        "cycle_histogram": histogram | {"share": damage / (damage.sum() or 1)},
        "sn_curve": {"ranges": points[kept], "cycles": lives[kept], "cutoff": cutoff},
    }


def _on_curve(histogram: Mapping[str, Any], curve: Mapping[str, Any] | None, panel: FigureBase) -> None:
    edges, counts = canvas.columns(histogram, "edges", "cycles")
    edges[0] = edges[1] / 2  # a logarithmic axis has no zero
    axes = _beside_shares(panel, histogram, edges)
    canvas.dress(axes, "Cycles", "Stress range", "xy")
    above = np.cumsum(counts[::-1])[::-1]
    least, most, top = max(counts[counts > 0].min() / 3, min(_FEWEST_CYCLES, counts.max() / 10)), above[0], edges[-1]
    bars = np.maximum(counts, least)
    axes.stairs(bars, edges, orientation="horizontal", baseline=least, fill=True, color=PALE_BLUE, label="In each bin")
    steps = np.maximum(np.append(np.repeat(above, 2), 0), least / 2)
    axes.plot(steps, np.repeat(edges, 2)[1:], color=BLUE, label="In that bin or above")
    if curve and len(curve["ranges"]):
        ranges, lives = canvas.columns(curve, "ranges", "cycles")
        # Far enough right to show the curve's knees, but not the endless lives of the smallest ranges.
        most, top = max(most, min(lives.max(), 1e4 * lives.min())), max(top, ranges[-1])
        if (curve["cutoff"] or 0) > 0.99 * ranges[0]:
            most = max(most, lives[0])
            ranges, lives = np.append(ranges[0], ranges), np.append(1e3 * most, lives)
        axes.plot(lives, ranges, color=RED, linewidth=1.8, label="S-N curve")
    axes.set(xlim=(least, 10 * most), ylim=(max(edges[0], edges[np.argmax(counts > 0)] / 4), 1.1 * top))
    canvas.legend_below(panel)


def _beside_shares(panel: FigureBase, histogram: Mapping[str, Any], edges: Floats) -> Axes:
    """The main axes, with each bin's share of the damage drawn to their right if there is any."""
    if not any(histogram.get("share", ())):
        return panel.subplots()
    axes, side = panel.subplots(1, 2, sharey=True, width_ratios=(3, 1))
    canvas.dress(side, "Share of damage, %", "").locator_params("x", nbins=4)
    side.stairs(100 * canvas.columns(histogram, "share")[0], edges, orientation="horizontal", fill=True, color=ORANGE)
    return axes


def _levels(histogram: Mapping[str, Any], panel: FigureBase) -> None:
    edges, time = canvas.columns(histogram, "edges", "time")
    axes = canvas.dress(_beside_shares(panel, histogram, edges), "Time in each bin", "Stress")
    axes.stairs(time, edges, orientation="horizontal", fill=True, color=BLUE)
