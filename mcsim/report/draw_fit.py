"""Fitted laws and S-N lines against their data."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from scipy.special import ndtr, ndtri

from mcsim.arrays import Floats
from mcsim.data.counted import Counted
from mcsim.report import canvas
from mcsim.report.canvas import BLUE, GREY, ORANGE, PALE_BLUE, RED, Picture
from mcsim.report.subject import Subject
from mcsim.results.tables import level

_MOST_FITS, _MOST_POINTS = 12, 400
#: Fewer values make no histogram, and do not set the scale of a picture.
_FEWEST_FOR_SCALE = 10
_LEVELS = (0.0001, 0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999, 0.9999)
_POINTS: dict[str, Any] = {"color": BLUE, "marker": "o", "markersize": 3, "linestyle": "", "label": "Data"}


def pictures(subject: Subject) -> Iterator[Picture]:
    result, name = subject.result, subject.name or subject.column or "Value"
    if subject.sort == "sn":
        caption = "The fitted line, and the lives that 95 % and 5 % of specimens outlast if that line is true."
        yield Picture("fit", "S-N line and tests", caption, partial(_sn_line, result), 3.6)
    elif subject.sort == "fit":
        title, draw = f"{result.dist} fitted to {result.n:,} values", partial(_fit, result, name)
        yield Picture("fit", title, _caption(result.tail if result.return_levels else ""), draw, 3.0)
    elif subject.sort == "variable":
        yield _of_variable(result, name, "")
    for name, variable in list(subject.fitted_variables.items())[:_MOST_FITS]:
        yield _of_variable(variable, name, f"{name}: ")


def _caption(tail: str = "") -> str:
    right = "the same on normal probability paper"
    if tail:
        right = f"the level in the {tail} tail that is reached once in each return period"
    return f"Left: the data and the fitted density. Right: {right}. Points stand at Gringorten's positions."


def _of_variable(variable: Any, name: str, prefix: str) -> Picture:
    how = "fitted to" if variable.prior is None else "from a prior and"
    caption = _caption()
    if variable.truncate is not None or variable.max_of is not None:
        caption += " The law is shown before truncate and max_of."
    title = f"{prefix}{variable.dist} {how} {variable.sample.size:,} values"
    return Picture("fit", title, caption, partial(_variable, variable, name), 2.8)


def _fit(fit: Any, name: str, panel: FigureBase) -> None:
    left, right = panel.subplots(1, 2)
    sample, scores = Counted(fit.data, fit.weights), _scores(fit.n)
    _density(left, sample, scores, fit.law.ppf(ndtr(scores)), name)
    if fit.return_levels:
        _return_levels(right, fit, sample, name)
    else:
        _paper(right, sample, scores, fit.law.ppf(ndtr(scores)), name)
    canvas.legend_below(panel)


def _variable(variable: Any, name: str, panel: FigureBase) -> None:
    from mcsim.data.predictive import Predictive
    from mcsim.variables.by_name import DISTRIBUTIONS

    left, right = panel.subplots(1, 2)
    scores = _scores(variable.sample.size)
    values = DISTRIBUTIONS[variable.dist](**variable.parameters).from_normal(scores)
    _density(left, variable.sample, scores, values, name)
    _paper(right, variable.sample, scores, values, name)
    if variable.predictive:
        wider = Predictive(variable.posterior).from_normal(scores)
        right.set_ylim(right.get_ylim())
        right.plot(scores, wider, "--", color=ORANGE, label="Predictive law, which runs use")
    canvas.legend_below(panel)


def _scores(count: int) -> Floats:
    """Normal scores that reach a little beyond the data."""
    reach = max(3.1, 0.2 - ndtri(0.5 / max(count, 1)))
    return np.linspace(-reach, reach, 241)


def _positions(sample: Counted) -> tuple[Floats, Floats]:
    """Sorted values and Gringorten's probabilities. Of many, those are kept that can be told apart, ends included."""
    count = sample.size
    kept = np.arange(min(count, _MOST_POINTS))
    if count > _MOST_POINTS:
        ranks = np.geomspace(1, count / 2, _MOST_POINTS // 2).astype(int) - 1
        kept = np.union1d(ranks, count - 1 - ranks)
    return sample.at_ranks(kept), (kept + 0.56) / (count + 0.12)


def _bins(sample: Counted) -> int | Floats:
    """A histogram keeps its own classes, since other bins would hold uneven numbers of them."""
    classes = np.unique(sample.values) if sample.weights is not None else ()
    if not 1 < len(classes) <= _MOST_POINTS:
        return int(np.clip(np.sqrt(sample.size) + 1, 4, 50))
    padded = np.pad(classes, 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def _density(axes: Axes, sample: Counted, scores: Floats, values: Floats, name: str) -> None:
    data = sample.values
    canvas.dress(axes, name, "Density").locator_params("x", nbins=5)
    with np.errstate(all="ignore"):
        density = np.diff(ndtr(scores)) / np.diff(values)
    axes.plot((values[1:] + values[:-1]) / 2, density, color=RED, label="Fitted law")
    if sample.size >= _FEWEST_FOR_SCALE and np.ptp(data):
        heights, edges = np.histogram(data, _bins(sample), weights=sample.weights, density=True)
        axes.stairs(heights, edges, fill=True, color=PALE_BLUE)
        # A heavy tail or a pole of the density must not squeeze the data into a corner.
        reach = 0.6 * np.ptp(data)
        low, high = axes.get_xlim()
        axes.set_xlim(max(low, edges[0] - reach), min(high, edges[-1] + reach))
        axes.set_ylim(top=min(axes.get_ylim()[1], 2.5 * heights.max()))
    axes.plot(marks := _positions(sample)[0], 0 * marks, "|", color=BLUE, markersize=9)
    axes.set_ylim(bottom=0)


def _paper(axes: Axes, sample: Counted, scores: Floats, values: Floats, name: str) -> None:
    canvas.dress(axes, "Probability of less, %", name)
    levels = [each for each in _LEVELS if abs(ndtri(each)) <= scores[-1]][:: 1 if scores[-1] < 3.7 else 2]
    axes.set_xticks(ndtri(levels), [f"{100 * each:g}" for each in levels], fontsize="small")
    points, probabilities = _positions(sample)
    axes.plot(ndtri(probabilities), points, **_POINTS)
    axes.plot(scores, values, color=RED, label="Fitted law")
    if sample.size >= _FEWEST_FOR_SCALE and np.ptp(points):
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, points[0] - np.ptp(points)), min(high, points[-1] + np.ptp(points)))


def _return_levels(axes: Axes, fit: Any, sample: Counted, name: str) -> None:
    rate = getattr(fit, "rate", 1.0)  # peaks a year, or one value a period
    canvas.dress(axes, "Return period" + (", years" if hasattr(fit, "rate") else ""), f"{name}, {fit.tail} tail", "x")
    points, probabilities = _positions(sample)
    chances, level_at = (1 - probabilities, fit.law.isf) if fit.tail == "upper" else (probabilities, fit.law.ppf)
    periods = 1 / (rate * chances)
    axes.plot(periods, points, **_POINTS)
    grid = np.geomspace(periods.min(), 1.5 * max(periods.max(), *(each.period for each in fit.return_levels)), 200)
    axes.plot(grid, level_at(1 / (rate * grid)), color=RED, label="Fitted law")
    bottom, top = axes.get_ylim()
    for each in fit.return_levels:
        ends = np.clip(each.ci, bottom - (top - bottom), top + 2 * (top - bottom))
        axes.plot([each.period] * 2, ends, color=GREY, label=f"{level(fit.confidence)} of a return level")
        for end, true_end, onward in zip(ends, each.ci, "v^", strict=True):
            axes.plot(each.period, end, "_" if end == true_end else onward, color=GREY)


def _sn_line(fit: Any, panel: FigureBase) -> None:
    axes = canvas.dress(panel.subplots(), "Cycles", "Stress", "xy")
    stresses = np.array([fit.stresses.min() / 1.05, fit.stresses.max() * 1.05])
    axes.plot(fit.life(stresses), stresses, color=RED, label=f"Median: m = {fit.m:.3g}, log10 k = {fit.log10_k:.4g}")
    for survival in (0.95, 0.05):
        axes.plot(fit.life(stresses, survival), stresses, "--", color=RED, linewidth=0.9, label="95 % and 5 % survive")
    broken, stopped = ~fit.runouts, fit.runouts
    axes.plot(fit.cycles[broken], fit.stresses[broken], "o", color=BLUE, markersize=4, alpha=0.7, label="Failures")
    if stopped.any():
        label = f"{stopped.sum()} run-outs"
        axes.plot(fit.cycles[stopped], fit.stresses[stopped], ">", color=GREY, markerfacecolor="none", label=label)
    canvas.legend_below(panel, 4)
