"""The HTML report: one file, with no script and no request to anywhere."""

from __future__ import annotations

import datetime
import html
import os
import tempfile
import warnings
from collections.abc import Iterator
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mcsim import __version__
from mcsim.errors import ModelError, brief
from mcsim.files.atomic import save_text
from mcsim.report.figures import pictures, require_matplotlib
from mcsim.report.subject import Subject
from mcsim.report.summaries import summary_part, variable_facts
from mcsim.results import tables
from mcsim.results.markup import Html, aside, joined, tag, visible, warning_box

if TYPE_CHECKING:
    from mcsim.report.canvas import Picture

_MOST_ROWS, _MOST_MECHANISMS = 40, 12
_HEADINGS = {
    "run": "Reliability analysis",
    "fit": "Fitted distribution",
    "variable": "Fitted distribution",
    "sn": "Fitted S-N line",
    "cycles": "Rainflow count",
    "sweep": "Fragility analysis",
    "design": "Reliability-based design",
}
#: The section of each kind of picture, in the report's order.
_SECTIONS = {
    "Structure": ("frame", "load_factor"),
    "Convergence and checks": ("convergence",),
    "How it fails": ("mechanisms", "modes"),
    "What drives failure": ("sensitivities",),
    "Over the life": ("histories", "time", "extremes", "deterioration", "life"),
    "Stress cycles": ("cycles",),
    "Fragility": ("fragility",),
    "Fit to the data": ("fit",),
}
_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; img-src data:">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>{title}</title>
<style>
{style}</style>
</head>
<body>
{body}</body>
</html>
"""


def write_report(
    result: Any,
    path: str | os.PathLike[str],
    model: Any = None,
    *,
    curve: Any = None,
    goodman: float | None = None,
    gerber: float | None = None,
) -> None:
    """Write one self-contained HTML file about the result of a run, a fit, counted cycles or a design.

    Give the `model` too, so that the report records it and draws its sample histories and fits.
    For counted cycles, `curve`, `goodman` and `gerber` are those of `Cycles.damage`.
    """
    save_report(Subject(result, model, curve, goodman, gerber), path)


def save_report(subject: Subject, path: str | os.PathLike[str]) -> None:
    check_destination(path)
    save_text(path, _page(subject))


def check_destination(path: str | os.PathLike[str]) -> None:
    """Raise now what would stop the report later. Nothing is left on disk."""
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"the report's path must be a file name, not {brief(path)}")
    if Path(path).suffix.lower() not in (".html", ".htm"):  # and so a slip cannot overwrite a model or its data
        raise ModelError(f"a report is HTML, so its name must end in .html, unlike {brief(os.fspath(path))}")
    try:
        target = Path(path).resolve()
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            raise OSError(0, "it is read-only" if target.is_file() else "it is not an ordinary file")
        # As long a name as the one that the atomic write will use.
        tempfile.NamedTemporaryFile(dir=target.parent, prefix=f".{target.name}.", suffix=".partial").close()
    except (OSError, ValueError, RuntimeError) as error:
        raise ModelError(f"cannot write {path}: {getattr(error, 'strerror', None) or error}") from None
    require_matplotlib()


def _page(subject: Subject) -> str:
    heading, source = _HEADINGS[subject.sort], getattr(subject.model, "source", None)
    file = source[0] if source else subject.data_file and Path(subject.data_file).name
    title = subject.title or file or heading
    written = f"written {datetime.datetime.now(datetime.UTC):%Y-%m-%d %H:%M} UTC by mcsim {__version__}"
    subtitle = " · ".join(each for each in (heading, file, written) if each and each != title)
    parts = [tag("header", tag("h1", title), aside(subtitle)), summary_part(subject)]
    sections = [(name, content) for name, content in _sections(subject) if content]
    parts += [tag("section", tag("h2", f"{k}. {name}"), content) for k, (name, content) in enumerate(sections, 1)]
    style = resources.files("mcsim.report").joinpath("report.css").read_text(encoding="utf-8")
    return _PAGE.format(title=html.escape(visible(title)), style=style, body=joined(parts))


def _sections(subject: Subject) -> Iterator[tuple[str, Html]]:
    from mcsim.report.record import model_part, record_part

    found, number = pictures(subject), 0
    below = _tables(subject.result) if subject.sort == "run" else {}
    variables = iter(subject.fitted_variables.values())
    for name, kinds in _SECTIONS.items():
        parts = []
        for kind in kinds:
            for picture in (each for each in found if each.kind == kind):
                number += 1
                variable = next(variables, None) if kind == "fit" else None
                parts.append(_figure(picture, number, variable_facts(variable) if variable else Html()))
            parts += below.get(kind, [])
        if "fit" in kinds and (left := len(list(variables))):
            parts.append(aside(f"{left:,} more variables come from data, and are not drawn."))
        yield name, joined(parts)
    if subject.sort in ("run", "sweep", "design"):
        yield "Model", model_part(subject.model)
    yield "Record", record_part(subject)


def _tables(result: Any) -> dict[str, list[Html]]:
    """What follows each kind of picture, or stands in its place."""
    return {
        "convergence": [tables.bounds(result)],
        "mechanisms": [tables.mechanisms(result, _MOST_MECHANISMS)],
        "modes": [tables.modes(result, _MOST_MECHANISMS if "mechanisms" in result.details else _MOST_ROWS)],
        "sensitivities": [tables.sensitivities(result, _MOST_ROWS), tables.design_points(result, _MOST_ROWS)],
        "life": [tables.lives(result)],
    }


def _figure(picture: Picture, number: int, remark: Html) -> Html:
    from mcsim.report.canvas import inline_svg

    try:
        drawing = inline_svg(picture, number)
    except Exception as error:  # The figures of a long run matter more than any one picture.
        message = f"the picture {picture.kind!r} could not be drawn: {error}"
        warnings.warn(message, stacklevel=2)
        drawing = warning_box([message])
    caption = tag("figcaption", tag("b", f"Figure {number}. {picture.title}. "), picture.caption, remark)
    return tag("figure", drawing, caption)
