"""Users' names inside pictures: never mathematics, never too long, and never empty boxes."""

from __future__ import annotations

import functools
import textwrap
import unicodedata
from typing import Any

from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from matplotlib.text import Text

from mcsim.results.markup import visible


def _breadth(text: str) -> float:
    """In average letters."""
    return sum(
        1.8 if unicodedata.east_asian_width(c) in "WF" or c in "MWm@" else 1.2 if c.isupper() else 1 for c in text
    )


def shortened(text: str, width: int, lines: int = 1) -> str:
    """`text` in at most `lines` lines of about `width` letters. It loses its middle, since names often differ last."""
    text = " ".join(visible(text).split())
    width = max(int(width * len(text) / (_breadth(text) or 1)), 4)
    for room in range(min(width * lines, len(text)), 0, -1):
        tail = room // 3
        kept = text if room == len(text) else f"{text[: room - tail - 1]}…{text[len(text) - tail :]}"
        if len(wrapped := textwrap.wrap(kept, width)) <= lines:
            return "\n".join(wrapped)
    return ""


def axes_of(figure: Any) -> list[Axes]:
    """Of a figure or a subfigure, whose common base class does not declare them."""
    return figure.axes


def keep_literal(figure: FigureBase) -> list[Text]:
    """Turn mathtext and TeX off in everything but the ticks, which hold only numbers. Returns those texts."""
    texts = list(figure.texts) + [text for legend in figure.legends for text in legend.get_texts()]
    for axes in axes_of(figure):
        texts += [axes.title, axes.xaxis.label, axes.yaxis.label, *axes.texts]
    for panel in figure.subfigs:
        texts += keep_literal(panel)
    for text in texts:
        text.set(parse_math=False, usetex=False)
    return list(dict.fromkeys(texts))


def add_fonts(text: Text) -> None:
    """Fall back on installed fonts for letters that the text's own lacks, and spell out those that none has."""
    if text.get_text().isascii():
        return
    own = _letters(font_manager.findfont(text.get_fontproperties()))
    families = {c: _family_with(c) for c in dict.fromkeys(text.get_text()) if c != "\n" and ord(c) not in own}
    text.set_fontfamily([*text.get_fontfamily(), *dict.fromkeys(filter(None, families.values()))])
    spelt = {ord(c): f"\\u{ord(c):04x}" for c, family in families.items() if family is None}
    if spelt:
        lines = text.get_text().split("\n")
        text.set_text("\n".join(shortened(line.translate(spelt), max(int(_breadth(line)), 24)) for line in lines))


@functools.cache
def _letters(path: str) -> frozenset[int]:
    try:
        font = font_manager.get_font(path)
    except (OSError, RuntimeError):  # removed since matplotlib listed it, or unreadable
        return frozenset()
    return frozenset(font.get_charmap() if font.scalable else ())


@functools.cache
def _family_with(letter: str) -> str | None:
    for font in font_manager.fontManager.ttflist:
        regular = font.style == "normal" and font.weight in (400, "normal") and "Last Resort" not in font.name
        if regular and ord(letter) in _letters(font.fname):
            return font.name
    return None
