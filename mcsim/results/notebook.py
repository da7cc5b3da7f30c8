"""How a result shows in Jupyter. It needs no matplotlib."""

from __future__ import annotations

from mcsim.results import tables
from mcsim.results.figures import Figures
from mcsim.results.markup import Html, facts, tag, warning_box
from mcsim.results.summary import headline

_MOST_ROWS, _MOST_MECHANISMS = 12, 3
# No colours of its own for text or background, so that it suits dark themes too.
_STYLE = Html(
    ".mcsim table{margin:0 0 1em;border-collapse:collapse;table-layout:auto}"
    ".mcsim table tr th,.mcsim table tr td{text-align:left;padding:.25em .7em;overflow-wrap:anywhere}"
    ".mcsim table tr .figure{text-align:right;white-space:nowrap}"
    ".mcsim .warnings{border-left:4px solid #d98a00;padding-left:.8em;margin-bottom:1em}"
)


def result_html(result: Figures) -> str:
    parts = [
        tag("p", tag("b", result.title)) if result.title else "",
        facts((label, "; ".join(filter(None, texts))) for label, *texts in headline(result, "±")),
        warning_box(result.warnings),
        tables.modes(result, _MOST_ROWS),
        tables.mechanisms(result, _MOST_MECHANISMS),
        tables.bounds(result),
        tables.sensitivities(result, _MOST_ROWS),
        tables.design_points(result, _MOST_ROWS),
        tables.notes(result),
        tables.data_uncertainty(result),
    ]
    # The other two classes keep MathJax 2 and 3 away from names.
    return str.__str__(tag("div", tag("style", _STYLE), *parts, css="mcsim tex2jax_ignore mathjax_ignore"))
