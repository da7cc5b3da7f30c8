"""Figures, axes and text, as all pictures use them. Nothing here touches pyplot."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib
import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import Formatter, LogFormatter

from mcsim.arrays import Floats
from mcsim.report.lettering import add_fonts, axes_of, keep_literal, shortened
from mcsim.results.markup import Html

BLUE, RED, GREEN, ORANGE, PURPLE, GREY = "#1f5fa8", "#c2352b", "#1b8a6b", "#d98a00", "#8556a5", "#70777f"
PALE_BLUE, PALE_GREY = "#c9dcf1", "#c3c8ce"
#: In inches.
WIDTH, _HEADING = 7.2, 0.32
_REPORT_STYLE = {
    "font.size": 8.5,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "svg.fonttype": "none",  # The browser draws the letters, so they can be searched and come in every script.
}
_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))


@dataclass(frozen=True)
class Picture:
    kind: str
    title: str
    #: How to read it.
    caption: str
    draw: Callable[[FigureBase], None]
    #: In inches.
    height: float = 2.7


class Sheet(Figure):
    """A Figure that shows in Jupyter even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def sheet(pictures: Sequence[Picture], title: str) -> Figure:
    """The pictures one below another, in the user's style."""
    heights = [picture.height + _HEADING for picture in pictures]
    title = shortened(title, 76, lines=2)
    figure = _blank(1.15 * WIDTH, 1.15 * sum(heights) + _HEADING * len(title.splitlines()))
    figure.set_layout_engine("constrained", w_pad=0.1, h_pad=0.06)
    if title:
        figure.suptitle(title, fontweight="bold")
    panels = figure.subfigures(len(pictures), squeeze=False, height_ratios=heights)[:, 0]
    for picture, panel in zip(pictures, panels, strict=True):
        panel.suptitle(shortened(picture.title, 80), x=0.01, ha="left", fontsize="medium", fontweight="bold")
        picture.draw(panel)
    for text in keep_literal(figure):
        add_fonts(text)
    return figure


def inline_svg(picture: Picture, number: int) -> Html:
    """The picture as an element of a page, whatever the user's style. `number` keeps its ids its own."""
    file = io.StringIO()
    style = ["default", _REPORT_STYLE | {"svg.hashsalt": str(number)}]
    with matplotlib.style.context(style), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = _blank(WIDTH, picture.height)
        picture.draw(figure)
        keep_literal(figure)
        figure.savefig(file, format="svg", metadata=_NO_METADATA)
    content = file.getvalue().partition("<svg")[2].partition(">")[2]
    content = re.sub(r'<g id="[^"]*"', "<g", re.sub(r"<style.*?</style>", "", content))
    return Html(f'<svg role="img" viewBox="0 0 {72 * WIDTH:.6g} {72 * picture.height:.6g}">{content}')


def _blank(width: float, height: float) -> Figure:
    figure = Sheet(figsize=(width, height), layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def _tick_text(value: float, plain: bool) -> str:
    if plain or value in (0, 1):
        return f"{value:.10g}"
    mantissa, _, exponent = f"{value:.8e}".partition("e")
    return f"{float(mantissa):.9g}e{int(exponent)}"


class _LinearTicks(Formatter):
    """Each tick in full: a factor in the corner of a picture is easily missed."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        top = np.abs(self.axis.get_view_interval()).max()  # type: ignore[union-attr]
        return _tick_text(x if abs(x) > 1e-12 * top else 0.0, 0.01 <= top < 1e5)


class _LogTicks(LogFormatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        low, high = sorted(self.axis.get_view_interval())  # type: ignore[union-attr]
        return _tick_text(x, low > 1e-3 and high < 1e5) if super().__call__(x, pos) else ""


def dress(axes: Axes, x: str, y: str, log: str = "") -> Axes:
    """Label the axes, and make those that `log` names, "x" or "y", logarithmic."""
    for name, axis, label in (("x", axes.xaxis, x), ("y", axes.yaxis, y)):
        axis.set_label_text(shortened(label, 48))
        if name in log:
            axes.set(**{f"{name}scale": "log"})
            axis.set_major_formatter(_LogTicks())
            axis.set_minor_formatter(_LogTicks(minor_thresholds=(1, 0.25)))
        else:
            axis.set_major_formatter(_LinearTicks())
            axes.locator_params(name, nbins=6)  # type: ignore[arg-type]
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(True, color=GREY, alpha=0.2, linewidth=0.6)
    axes.set_axisbelow(True)
    return axes


def legend_below(panel: FigureBase, columns: int = 3) -> None:
    """One legend for the panel. Labels are mcsim's own words: matplotlib would hide a name that starts with _."""
    entries: dict[str, Any] = {}
    for axes in axes_of(panel):
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    panel.legend(entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False, fontsize="small")


def columns(table: Mapping[str, Any], *names: str) -> list[Floats]:
    """Lists from a result's details as arrays, with NaN for None."""
    return [np.array(table[name], dtype=float) for name in names]


def above_zero(values: Floats) -> Floats:
    """For a logarithmic axis: NaN, which is not drawn, for the rest."""
    return np.where(values > 0, values, np.nan)


def curve_in_band(axes: Axes, x: Floats, y: Floats, low: Floats, high: Floats, labels: tuple[str, str]) -> None:
    if axes.get_yscale() == "log":
        y = above_zero(y)
    axes.plot(x, y, color=BLUE, linewidth=1.5, label=labels[0])
    axes.fill_between(x, low, high, color=BLUE, alpha=0.2, linewidth=0, label=labels[1])
