"""Pictures that any run may have: convergence, mode shares and sensitivities."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from mcsim.report import canvas
from mcsim.report.canvas import BLUE, GREEN, ORANGE, PALE_GREY, PURPLE, RED, Picture
from mcsim.report.lettering import shortened
from mcsim.report.subject import Subject
from mcsim.results.estimate import Estimate
from mcsim.results.findings import Bound
from mcsim.results.tables import level, percent

_MOST_BARS, _NAME_WIDTH = 10, 44
#: A bound within this factor of the last interval is brought into view.
_NEAR = 3.0


def pictures(subject: Subject) -> Iterator[Picture]:
    result = subject.result
    if "convergence" in result.details:
        caption = "The estimate as the samples grew. The interval covers sampling error, not errors of the model."
        if result.bounds:
            caption += " Level lines are analytic checks: solid if rigorous, dashed if approximate."
        height = 2.7 + 0.17 * ((len(result.bounds) + 1) // 2)
        yield Picture("convergence", "Convergence", caption, partial(_convergence, result), height)
    if any(mode.share for mode in result.modes):
        caption = "The part of all failures that each mode governs."
        yield _bars("modes", "Shares of the modes", caption, [(mode.name, mode.share) for mode in result.modes])
    if rows := result.details.get("sensitivities"):
        caption = "How far each is from its usual values in failures, as a share."
        shares = [(row["name"], row["importance"]) for row in rows]
        yield _bars("sensitivities", "Importance of the variables", caption, shares)
    elif (points := result.details.get("design_points")) and points[0]["importance"]:
        caption = "Squared direction cosines at the nearest design point."
        yield _bars("sensitivities", "Importance of the variables", caption, list(points[0]["importance"].items()))


def _convergence(result: Estimate, panel: FigureBase) -> None:
    samples, pf, low, high = canvas.columns(result.convergence, "samples", "pf", "low", "high")
    bottom, top = _view(result, np.concatenate([pf, low, high]))
    axes = canvas.dress(panel.subplots(), "Samples", "Failure probability", "xy" if top > 6 * bottom else "x")
    if result.pf:
        canvas.curve_in_band(axes, samples, pf, low, high, (f"Estimate {result.pf:.3e}", level(result.confidence)))
        axes.plot([samples[-1]] * 2, [low[-1], high[-1]], "_-", color=BLUE, linewidth=1)
        axes.plot(samples[-1], pf[-1], "o", color=BLUE, markersize=4)
    else:
        label = f"No failure seen: top of the {level(result.confidence)}"
        axes.plot(samples, high, "v-", color=BLUE, markersize=4, label=label)
        axes.fill_between(samples, bottom, high, color=BLUE, alpha=0.2, linewidth=0)
    axes.set(xlim=(min(samples[0], samples[-1] / 2), 1.25 * samples[-1]), ylim=(bottom, top))
    for bound, colour in zip(result.bounds, itertools.cycle((GREEN, ORANGE, PURPLE, RED, canvas.GREY))):
        _bound(axes, bound, colour)
    canvas.legend_below(panel, 2)


def _view(result: Estimate, values: np.ndarray) -> tuple[float, float]:
    """The range of pf to show: the run's, less its wildest early limits, and the bounds that are near."""
    centre = result.pf or result.ci[1] or 1.0
    low, high = result.ci[0] or centre / 10, result.ci[1] or centre
    seen = [low, high, *values[(values > low / 10) & (values < (10 * high if result.pf else np.inf))]]
    sides = [side for bound in result.bounds for side in (bound.lower, bound.upper) if side]
    seen += [side for side in sides if low / _NEAR < side < high * _NEAR]
    bottom, top = min(seen), max(seen)
    margin = max((top / bottom) ** 0.06, 1 + 1e-7) if top > bottom else 1.1
    return bottom / margin, top * margin


def _bound(axes: Axes, bound: Bound, colour: str) -> None:
    bottom, top = axes.get_ylim()
    sides = list(dict.fromkeys(side for side in (bound.lower, bound.upper) if side is not None))
    within = [side for side in sides if bottom <= side <= top]
    prefix = "≤ " if bound.lower is None else "≥ " if bound.upper is None else ""
    label = f"{shortened(bound.name, 34)}: {prefix}{' to '.join(f'{side:.2e}' for side in sides)}"
    label += "" if len(within) == len(sides) else " (one off scale)" if within else " (off scale)"
    style = {"color": colour, "linestyle": "-" if bound.rigorous else "--", "linewidth": 1.0}
    axes.plot([], [], label=label, **style)  # type: ignore[arg-type]
    for side in within:
        axes.axhline(side, zorder=1.5, **style)  # type: ignore[arg-type]


def _bars(kind: str, title: str, caption: str, shares: list[tuple[str, float]]) -> Picture:
    ranked = sorted(((name, share or 0.0) for name, share in shares), key=lambda row: -row[1])
    rows, rest = (ranked, []) if len(ranked) <= _MOST_BARS + 1 else (ranked[:_MOST_BARS], ranked[_MOST_BARS:])
    colours = [BLUE] * len(rows) + ([PALE_GREY] if rest else [])
    if rest:
        rows.append((f"{len(rest):,} others", sum(share for _, share in rest)))
    names = [shortened(name, _NAME_WIDTH, lines=2) for name, _ in rows]

    def draw(panel: FigureBase) -> None:
        axes, values = panel.subplots(), [share for _, share in rows]
        axes.bar_label(axes.barh(range(len(rows)), values, 0.68, color=colours), list(map(percent, values)), padding=4)
        for k, name in enumerate(names):
            axes.annotate(name, (0, k), (-6, 0), textcoords="offset points", ha="right", va="center")
        axes.set(xlim=(0, 1.15 * max(values) or 1), ylim=(len(rows) - 0.4, -0.6), xticks=[], yticks=[])
        axes.spines[["top", "right", "bottom"]].set_visible(False)

    pitch = 0.33 if any("\n" in name for name in names) else 0.22
    return Picture(kind, title, caption, draw, 0.2 + pitch * len(rows))
