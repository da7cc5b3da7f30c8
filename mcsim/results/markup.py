"""HTML from plain text. Whatever is not `Html` is escaped, so that a name cannot become markup."""

from __future__ import annotations

import base64
import html
import re
from collections.abc import Iterable, Sequence

# Control characters, lone surrogates, and the marks that reverse the text after them.
_HIDDEN = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


class Html(str):
    """Text that is already markup."""


def visible(text: str) -> str:
    """`text` with the characters that cannot be shown spelt out."""
    return _HIDDEN.sub(lambda found: f"\\u{ord(found[0]):04x}", text)


def escaped(text: str) -> Html:
    if isinstance(text, Html):
        return text
    # Jupyter typesets what stands between two dollar signs, unless an element parts them.
    return Html(html.escape(visible(text)).replace("$", "<span>$</span>"))


def joined(parts: Iterable[str]) -> Html:
    return Html("".join(map(escaped, parts)))


def tag(name: str, *children: str, css: str = "") -> Html:
    opening = f'{name} class="{css}"' if css else name
    end = "" if name in ("b", "span", "td", "th") else "\n"
    return Html(f"<{opening}>{joined(children)}</{name}>{end}")


def table(header: Sequence[str], rows: Sequence[Sequence[str]], total: int = 0, words: Sequence[int] = (0,)) -> Html:
    """`total` is the number of rows before any were cut. The columns `words` may wrap; the rest hold figures."""
    if not rows:
        return Html()
    styles = ["words" if k in words else "figure" for k in range(len(header))]

    def line(kind: str, cells: Sequence[str]) -> Html:
        return tag("tr", *(tag(kind, cell, css=style) for cell, style in zip(cells, styles, strict=True)))

    whole = tag("table", tag("thead", line("th", header)), tag("tbody", *(line("td", row) for row in rows)))
    return joined([whole, aside(f"And {total - len(rows):,} more.") if total > len(rows) else ""])


def facts(rows: Iterable[tuple[str, str]]) -> Html:
    return tag("table", *(tag("tr", tag("th", label), tag("td", text)) for label, text in rows), css="facts")


def aside(*text: str) -> Html:
    return tag("p", *text, css="aside")


def listing(text: str) -> Html:
    """Text whose line breaks and spaces matter. A browser drops a line break that follows <pre>."""
    return tag("pre", "\n" + text.rstrip("\n"))


def warning_box(messages: Iterable[str]) -> Html:
    lines = [tag("p", tag("b", "Warning: "), message) for message in messages]
    return tag("div", *lines, css="warnings") if lines else Html()


def download(label: str, name: str, text: str) -> Html:
    """A link that saves `text`, which the page itself holds."""
    data = base64.b64encode(text.encode(errors="backslashreplace")).decode()
    link = f'<a download="{html.escape(visible(name))}" href="data:application/octet-stream;base64,{data}">'
    return Html(f"{link}{escaped(label)}</a> ")
