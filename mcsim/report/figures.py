"""`plot`, and the list of pictures that a result has."""

from __future__ import annotations

import importlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from mcsim.errors import ModelError, brief, choice
from mcsim.report.subject import Subject

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mcsim.report.canvas import Picture

#: For each sort of result, the modules of this package whose `pictures(subject)` yields some.
_DRAWN_BY = {
    "run": ("draw_frame", "draw_run", "draw_time", "draw_cycles", "draw_fit"),
    "sweep": ("draw_sweep", "draw_fit"),
    "design": ("draw_fit",),
    "cycles": ("draw_cycles",),
    **dict.fromkeys(("fit", "variable", "sn"), ("draw_fit",)),
}
_NEED_THE_MODEL = {
    "histories": "the result holds no sample histories: give its exceedance model as model=",
    "fit": "the result holds no fits: give its model, with variables from data, as model=",
}


def require_matplotlib() -> None:
    try:
        importlib.import_module("matplotlib.figure")
    except ImportError as error:
        raise ModelError(f"pictures and reports need matplotlib: pip install matplotlib ({error})") from None


def pictures(subject: Subject) -> list[Picture]:
    require_matplotlib()
    modules = [importlib.import_module(f"mcsim.report.{name}") for name in _DRAWN_BY[subject.sort]]
    return [picture for module in modules for picture in module.pictures(subject)]


def plot(
    result: Any,
    kind: str | Sequence[str] | None = None,
    *,
    model: Any = None,
    curve: Any = None,
    goodman: float | None = None,
    gerber: float | None = None,
) -> Figure:
    """A matplotlib Figure of the result of a run, a fit, counted cycles or a sweep. It does not belong to pyplot.

    `kind` names one picture or several, such as "convergence" or "mechanisms"; by default all that the result has
    are drawn, one below another. The `model` adds sample histories and the fits of its variables.
    For counted cycles, `curve`, `goodman` and `gerber` are those of `Cycles.damage`.
    """
    subject = Subject(result, model, curve, goodman, gerber)
    found = pictures(subject)
    if not found:
        raise ModelError(f"{brief(result)} holds nothing to draw")
    if kind is not None:
        kinds = list(kind) if isinstance(kind, list | tuple) and kind else [kind]
        known = list(dict.fromkeys(picture.kind for picture in found))
        for each in kinds:
            if subject.sort == "run" and isinstance(each, str) and each in _NEED_THE_MODEL and each not in known:
                raise ModelError(_NEED_THE_MODEL[each])
            choice("picture for this result", each, known)
        found = [picture for each in kinds for picture in found if picture.kind == each]
    from mcsim.report.canvas import sheet

    return sheet(found, subject.title)
