"""Keeps a user's text from steering the terminal."""

from __future__ import annotations

from typing import Any, TextIO


def printable(text: str) -> str:
    """The text with its control characters, line breaks and bidirectional overrides spelt out."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


class PrintableStream:
    """Stands in for a text stream, and makes each line that is written to it `printable`."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        self._stream.write("\n".join(map(printable, text.split("\n"))))
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)
