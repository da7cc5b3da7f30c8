"""The limits that a pilot and its run share: time, evaluations and Ctrl-C."""

from __future__ import annotations

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mcsim.runner.options import Options


class Budget:
    def __init__(self, options: Options) -> None:
        self._start = time.perf_counter()
        self.max_seconds = options.time_limit or math.inf
        self.max_evaluations = options.max_evaluations or math.inf
        #: Evaluations spent before the shards.
        self.pilot_evaluations = 0
        self.interrupted = False

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    @contextmanager
    def catching_interrupt(self) -> Iterator[None]:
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
