"""Lets long work be shown and stopped without knowing of the run that it serves."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


class Stopped(BaseException):
    """The time is up, or Ctrl-C was pressed. Like KeyboardInterrupt, it passes through `except Exception`."""


def heartbeat(doing: str = "") -> None:
    """A point at which work may be abandoned by `Stopped`. Work of any length must pass one about every second.

    `doing` names the work from here on, for progress and messages: "finding the frame's mechanisms".
    """
    if (listener := _listener.get()) is not None:
        listener(doing)


@contextmanager
def listening(listener: Callable[[str], None]) -> Iterator[None]:
    """Pass this thread's heartbeats to `listener`."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
