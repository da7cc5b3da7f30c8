"""The limits that a pilot and its run share: time, evaluations and Ctrl-C."""

from __future__ import annotations

import math
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from numba.core import event

from mcsim.runner.options import Options


class Budget:
    def __init__(self, options: Options, replay: Sequence[float] = ()) -> None:
        """`replay` stands in for the first readings of `used_seconds`, so that a resumed pilot decides as it did."""
        self._start, self._replay = time.perf_counter(), replay
        self._compiling = event.TimingListener()
        #: What `used_seconds` gave during the pilot.
        self.readings: list[float] = []
        #: Evaluations spent before the shards.
        self.pilot_evaluations = 0
        self.interrupted = False
        self.set_limits(options)
        self._in_pilot = True

    def set_limits(self, options: Options) -> None:
        """Called again when the pilot is over."""
        self.max_seconds = options.time_limit or math.inf
        self.max_evaluations = options.max_evaluations or math.inf
        self._in_pilot = False

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    @property
    def used_seconds(self) -> float:
        """The time that counts against the limit: compiling or loading kernels does not."""
        seconds = self.elapsed - (self._compiling.duration if self._compiling.done else 0)
        if self._in_pilot:
            seconds = self._replay[len(self.readings)] if len(self.readings) < len(self._replay) else seconds
            self.readings.append(seconds)
        return seconds

    @contextmanager
    def watching(self) -> Iterator[None]:
        with event.install_listener("numba:compiler_lock", self._compiling), self._catching_interrupt():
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
