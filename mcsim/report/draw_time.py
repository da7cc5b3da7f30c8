"""Pictures over a life: sample histories, pf against time, lifetime extremes, lives and cracks."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from mcsim.arrays import Floats
from mcsim.report import canvas
from mcsim.report.canvas import BLUE, GREEN, ORANGE, RED, Picture
from mcsim.report.lettering import shortened
from mcsim.report.subject import Subject
from mcsim.results.estimate import Estimate
from mcsim.results.tables import level

_COLOURS = (BLUE, ORANGE, GREEN)
_MOST_PROCESSES, _PATH_POINTS = 4, 1500
_COSTLY_LIFE = 1e8  # nominal nanoseconds
_TRACKS = {"crack_depth": "Crack depth", "residual_strength": "Residual strength"}


def pictures(subject: Subject) -> Iterator[Picture]:
    result, model, details = subject.result, subject.model, subject.result.details
    if "paths" in details or hasattr(model, "sample_paths"):
        processes = details["paths"][0]["processes"] if "paths" in details else model.history.sources
        caption = "Lives drawn at random, not chosen for failing. Long ones are thinned to the extremes of g."
        if len(processes) > _MOST_PROCESSES:
            caption += f" Only the first {_MOST_PROCESSES} processes are shown."
        height = 2.0 + 0.9 * min(len(processes), _MOST_PROCESSES)
        yield Picture("histories", "Sample histories", caption, partial(_histories, subject), height)
    if "pf_over_time" in details:
        caption = "The probability of having failed by each time."
        if _has_hazard(result):
            caption += " The hazard is the rate at which survivors fail."
        yield Picture("time", "Failure probability against time", caption, partial(_over_time, result))
    if name := next((name for name in ("peak_load", "least_margin") if _has_tail(details.get(name))), None):
        caption = "The probability that a life reaches each level."
        yield Picture("extremes", "Lifetime extreme", caption, partial(_extreme, result, name), 2.4)
    if "life" in details and any(details["life"]["cdf"]["pf"]):
        caption = f"The probability of failing by each age, from {result.life['samples']:,} lives."
        yield Picture("life", "Distribution of the life", caption, partial(_life, result))
    if tracks := [name for name in _TRACKS if name in details and any(details[name]["median"])]:
        title = " and ".join(_TRACKS[name] for name in tracks).capitalize()
        yield Picture("deterioration", title, "Of one detail, over its life.", partial(_tracks, result, tracks), 2.5)


def _time_label(result: Estimate) -> str:
    return result.details.get("time_unit", "time").capitalize()


def _histories(subject: Subject, panel: FigureBase) -> None:
    paths = subject.result.details.get("paths")
    if not paths:
        count = 1 if subject.model.cost > _COSTLY_LIFE else len(_COLOURS)
        paths = subject.model.sample_paths(count, seed=subject.result.seed, points=_PATH_POINTS)
    names = list(paths[0]["processes"])[:_MOST_PROCESSES]
    ratios = [1.0] * len(names) + [1.4]
    *upper, lowest = panel.subplots(len(ratios), sharex=True, squeeze=False, height_ratios=ratios)[:, 0]
    for axes, name in zip(upper, names, strict=True):
        canvas.dress(axes, "", shortened(name, 13)).locator_params("y", nbins=4)
    canvas.dress(lowest, "Time", "Margin g").margins(x=0)
    for number, (path, colour) in enumerate(zip(paths, _COLOURS, strict=False), 1):
        t, g = canvas.columns(path, "t", "g")
        style: dict[str, Any] = {"color": colour, "linewidth": 0.5 if len(t) > 300 else 1.0, "alpha": 0.85}
        lowest.plot(t, g, label=f"Life {number}", **style)
        for axes, values in zip(upper, canvas.columns(path["processes"], *names), strict=True):
            axes.plot(t, values, **style)
    lowest.axhline(0, color=RED, linewidth=1, label="Fails at g ≤ 0")
    canvas.legend_below(panel, 4)


def _has_hazard(result: Estimate) -> bool:
    return "hazard" in result.details and any(result.hazard["rate"])


def _over_time(result: Estimate, panel: FigureBase) -> None:
    curves = [("Failure probability", canvas.columns(result.pf_over_time, "t", "pf", "low", "high"))]
    if _has_hazard(result):
        curves.append(("Hazard, per unit of time", canvas.columns(result.hazard, "t", "rate", "low", "high")))
    for axes, (label, (t, y, low, high)) in zip(panel.subplots(1, len(curves), squeeze=False)[0], curves, strict=True):
        canvas.dress(axes, _time_label(result), label)
        canvas.curve_in_band(axes, t, y, low, high, ("Estimate", level(result.confidence)))
        axes.set(xlim=(0, result.pf_over_time["t"][-1] or None), ylim=(0, None))
    canvas.legend_below(panel)


def _has_tail(tail: Mapping[str, Any] | None) -> bool:
    return tail is not None and len(set(filter(None, tail["probability"]))) > 1


def _log_probability(axes: Axes, x: Floats, p: Floats, low: Floats, high: Floats, band: str) -> None:
    seen = p > 0
    axes.set_ylim(p[seen].min() / 2, 1.5)
    canvas.curve_in_band(axes, x[seen], p[seen], low[seen], high[seen], ("Estimate", band))


def _extreme(result: Estimate, name: str, panel: FigureBase) -> None:
    load = name == "peak_load"
    labels = ("Greatest load effect in a life", "Probability of more") if load else ("Least g", "Probability of less")
    axes = canvas.dress(panel.subplots(), *labels, "y")
    value, p, low, high = canvas.columns(result.details[name], "value", "probability", "low", "high")
    _log_probability(axes, value, p, low, high, level(result.confidence))
    if not load:
        axes.axvline(0, color=RED, linewidth=1, label="Fails at g ≤ 0")
    canvas.legend_below(panel)


def _life(result: Estimate, panel: FigureBase) -> None:
    axes = canvas.dress(panel.subplots(), _time_label(result), "Probability of having failed", "xy")
    t, p, low, high = canvas.columns(result.life["cdf"], "t", "pf", "low", "high")
    shown = slice(np.searchsorted(p, 0.98 * p[-1]) + 2)  # The last lives may be longer by many powers of ten.
    _log_probability(axes, t[shown], p[shown], low[shown], high[shown], "Interval")
    if "pf_over_time" in result.details:
        end = result.pf_over_time["t"][-1]
        axes.axvline(end, color=RED, linewidth=1, label=f"Design life, {end:.4g}")
        if result.pf:
            axes.plot(end, result.pf, "o", color=RED, markersize=4, label="pf of the run")
            axes.set_ylim(bottom=min(axes.get_ylim()[0], result.pf / 2))
    canvas.legend_below(panel, 4)


def _tracks(result: Estimate, names: list[str], panel: FigureBase) -> None:
    for axes, name in zip(panel.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        t, median, low, high = canvas.columns(result.details[name], "t", "median", "q05", "q95")
        canvas.dress(axes, _time_label(result), _TRACKS[name]).margins(x=0)
        canvas.curve_in_band(axes, t, median, low, high, ("Median", "5 % to 95 % of details"))
        axes.set_ylim(bottom=min(0.0, np.nanmin(low)))
    canvas.legend_below(panel)
