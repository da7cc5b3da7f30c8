"""The limits that a pilot and its run share: time, evaluations and Ctrl-C."""

from __future__ import annotations

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from numba.core import event

from mcsim.runner.options import Options


class Budget:
    def __init__(self, options: Options) -> None:
        self._start = time.perf_counter()
        self.max_seconds = options.time_limit or math.inf
        self.max_evaluations = options.max_evaluations or math.inf
        #: Evaluations spent before the shards.
        self.pilot_evaluations = 0
        self.interrupted = False
        self._compiling = event.TimingListener()

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    @property
    def used_seconds(self) -> float:
        """The time that counts against the limit: compiling does not, or a first run would do no work."""
        return self.elapsed - (self._compiling.duration if self._compiling.done else 0)

    @contextmanager
    def watching(self) -> Iterator[None]:
        with event.install_listener("numba:compile", self._compiling), self._catching_interrupt():
            yield

    @contextmanager
    def _catching_interrupt(self) -> Iterator[None]:
        """Make the first Ctrl-C set `interrupted`, so that it cannot land inside a kernel call or a merge."""
        in_main_thread = threading.current_thread() is threading.main_thread()
        if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return

        def note(*_: Any) -> None:
            self.interrupted = True
            signal.signal(signal.SIGINT, signal.default_int_handler)

        signal.signal(signal.SIGINT, note)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
