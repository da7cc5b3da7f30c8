"""Ctrl-C as a request to stop, which turns into an order if it is not heeded."""

from __future__ import annotations

import _thread
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

#: Work has this long to end by itself, and as long again to reach a heartbeat.
_GRACE_SECONDS = 1.0


class CtrlC:
    """The first press only sets `pressed`, so that it cannot land inside a kernel call or a merge."""

    def __init__(self) -> None:
        self.pressed = False
        self._since = 0.0
        self._second_press: threading.Timer | None = None

    @property
    def is_overdue(self) -> bool:
        return self.pressed and time.perf_counter() > self._since + _GRACE_SECONDS

    @contextmanager
    def caught(self) -> Iterator[None]:
        """Does nothing in another thread, or where the program has a handler of its own."""
        in_main_thread = threading.current_thread() is threading.main_thread()
        if self.pressed or not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        signal.signal(signal.SIGINT, self._note)
        try:
            yield
        finally:
            self._call_off()
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def renew_grace(self) -> None:
        """Start the wait afresh, for the next stage of winding up."""
        if self._second_press is not None:
            self._call_off()
            self._wait()

    def _note(self, *_: Any) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        self._wait()
        self.pressed = True

    def _wait(self) -> None:
        self._since = time.perf_counter()
        self._second_press = threading.Timer(2 * _GRACE_SECONDS, _press)
        self._second_press.start()

    def _call_off(self) -> None:
        if self._second_press is not None:
            self._second_press.cancel()
            self._second_press = None


def _press() -> None:
    """For work without heartbeats, such as the compiler or one long call of a user's function."""
    if hasattr(signal, "pthread_kill"):  # only a real signal ends a sleep or the wait for another program
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
    else:
        _thread.interrupt_main()
