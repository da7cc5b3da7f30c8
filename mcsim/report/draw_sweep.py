"""The fragility curve of a sweep."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import FigureBase

from mcsim.report import canvas
from mcsim.report.canvas import BLUE, GREY, Picture
from mcsim.report.subject import Subject
from mcsim.results.tables import level

_MOST_MARKED = 40


def pictures(subject: Subject) -> Iterator[Picture]:
    if subject.result.values:
        caption = f"The failure probability against {subject.result.parameter}, on a linear and a logarithmic scale."
        yield Picture("fragility", "Fragility curve", caption, partial(_fragility, subject.result), 2.9)


def _fragility(sweep: Any, panel: FigureBase) -> None:
    order = np.argsort(sweep.values)
    x, pf, low, high = (each[order] for each in canvas.columns(vars(sweep), "values", "pf", "low", "high"))
    geometric = len(x) > 2 and 0 < 10 * x[0] <= x[-1] and np.ptp(np.diff(np.log(x))) < 0.5 * np.ptp(np.log(x)) / len(x)
    approximate = sweep.common_numbers == "none"
    labels = (f"Approximation ({sweep.method})", "") if approximate else ("Estimate", level(sweep.confidence))
    linear, logarithmic = panel.subplots(1, 2)
    for axes, log in ((linear, ""), (logarithmic, "y")):
        canvas.dress(axes, sweep.parameter, "Failure probability", log + ("x" if geometric else ""))
        if log:
            seen = np.concatenate([pf[pf > 0], high[high > 0], low[low > pf / 10]])
            axes.set_ylim((seen.min() / 2, min(2 * seen.max(), 1.5)) if seen.size else (1e-6, 1))
        canvas.curve_in_band(axes, x, pf, low, high, labels)
        if len(x) <= _MOST_MARKED:
            axes.plot(x, canvas.above_zero(pf), "o", color=BLUE, markersize=3)
            axes.vlines(x, low, high, color=BLUE, linewidth=0.8)
    linear.set_ylim(bottom=0)
    if (unseen := (pf == 0) & (high > 0)).any():
        logarithmic.plot(x[unseen], high[unseen], "v", color=GREY, markersize=4, label="No failure seen: upper limit")
    canvas.legend_below(panel)
