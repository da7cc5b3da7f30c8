"""The limits that all stages of a run share: time, evaluations and Ctrl-C.

Pilots and the sampling loop look at the limits themselves, and end in good order. Whatever else outlasts the user's
`max_seconds` by more than a grace is abandoned at its next heartbeat.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from contextvars import ContextVar
from typing import TypeVar

from numba.core import event

from mcsim.errors import ModelError
from mcsim.heartbeat import Stopped, listening
from mcsim.results.estimate import Estimate
from mcsim.results.findings import Findings
from mcsim.runner.ctrl_c import CtrlC
from mcsim.runner.options import Options
from mcsim.runner.progress import ProgressBar

_GRACE_SECONDS, _GRACE_SHARE = 3.0, 0.05
_Result = TypeVar("_Result")
#: The budget of the work that this thread is in. A run inside it, as in a design search, obeys that one too.
_watching: ContextVar[Budget | None] = ContextVar("watching", default=None)


class Budget:
    def __init__(self, options: Options, progress: bool | None = False) -> None:
        self._start = time.perf_counter()
        self._compiling = event.TimingListener()
        self._outer = _watching.get()
        self._ctrl_c: CtrlC = self._outer._ctrl_c if self._outer else CtrlC()
        self.bar = ProgressBar(progress)
        #: What the last heartbeat said that the work is.
        self.doing = "setting up"
        #: What `used_seconds` gave during the pilot.
        self.readings: list[float] = []
        self._replay: Sequence[float] = ()
        #: Evaluations spent before the shards.
        self.pilot_evaluations = 0
        # The limit of an inner run is only its share; the user's own is the outer one.
        self._user_seconds = math.inf if self._outer else options.max_seconds or math.inf
        self._deadline = self._with_grace(self._user_seconds)
        self.set_limits(options)
        self._in_pilot = True

    def set_limits(self, options: Options) -> None:
        """Called again when the pilot is over."""
        self.max_seconds = options.time_limit or math.inf
        self.max_evaluations = options.max_evaluations or math.inf
        self._in_pilot = False

    def replay(self, options: Options, readings: Sequence[float]) -> None:
        """Show the pilot an earlier run's limits and clock, so that it decides as it did then."""
        self.set_limits(options)
        self._replay, self._in_pilot = readings, True

    @property
    def interrupted(self) -> bool:
        return self._ctrl_c.pressed

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    @property
    def working_seconds(self) -> float:
        """The time that counts against the limit: compiling or loading kernels does not."""
        return self.elapsed - (self._compiling.duration if self._compiling.done else 0)

    @property
    def used_seconds(self) -> float:
        """`working_seconds`, for decisions: a pilot's readings are recorded, or replayed."""
        seconds = self.working_seconds
        if self._in_pilot:
            seconds = self._replay[len(self.readings)] if len(self.readings) < len(self._replay) else seconds
            self.readings.append(seconds)
        return seconds

    @property
    def stop_status(self) -> str:
        """The status of work that was abandoned."""
        return "interrupted" if self.interrupted else "max_seconds"

    @property
    def stop_cause(self) -> str:
        """Why work was abandoned, and where."""
        return f"{'interrupted' if self.interrupted else 'max_seconds ran out'} while {self.doing}"

    @contextmanager
    def watching(self) -> Iterator[None]:
        with ExitStack() as stack:
            stack.enter_context(event.install_listener("numba:compiler_lock", self._compiling))
            stack.enter_context(self._ctrl_c.caught())
            stack.enter_context(listening(self._on_heartbeat))
            stack.enter_context(closing(self.bar))
            stack.callback(_watching.reset, _watching.set(self))
            if self._outer and self.bar.wanted:
                self._outer.bar.close()
            yield

    @contextmanager
    def enforced(self, doing: str) -> Iterator[None]:
        """`watching`, for work that has nothing to return if it is stopped."""
        self.doing = doing
        try:
            with self.watching():
                yield
        except Stopped:
            if self.interrupted:
                raise KeyboardInterrupt from None
            raise ModelError(f"{self.stop_cause}; allow more time") from None

    def attempt(self, work: Callable[[], _Result]) -> _Result | None:
        """The result of `work`, or None if the time limit or Ctrl-C has stopped it."""
        try:
            return work()
        except Stopped:
            return None
        except KeyboardInterrupt:
            self._ctrl_c.pressed = True
            return None
        except Exception:
            if not self.interrupted:  # Ctrl-C reaches other processes too, and their death can surface as any error
                raise
            return None
        finally:
            self._ctrl_c.renew_grace()

    def extended(self, result: Estimate, what: str, extend: Callable[[Estimate], Estimate]) -> Estimate:
        """`extend(result)`, which adds `what`. If that cannot be had, the result stands, with a warning."""
        self.doing = f"finding {what}"
        try:
            if (extended := self.attempt(lambda: extend(result))) is not None:
                return extended
            cause = self.stop_cause
        except (ModelError, MemoryError) as error:
            cause = str(error) or "out of memory"
        return result.including(Findings(warnings=(f"the result lacks {what}: {cause}",)))

    def renew_grace(self) -> None:
        """The details of a result have a grace of their own, however late the sampling has ended."""
        self._deadline = self._with_grace(max(self._user_seconds, self.working_seconds))

    def _with_grace(self, seconds: float) -> float:
        return seconds + _GRACE_SECONDS + _GRACE_SHARE * self._user_seconds

    def _on_heartbeat(self, doing: str, is_shown: bool = False) -> None:
        self.doing = doing or self.doing
        if self._outer:
            self._outer._on_heartbeat("", is_shown or self.bar.wanted)
        if self._ctrl_c.is_overdue or self.working_seconds > self._deadline:
            raise Stopped
        if self.bar.wanted and not is_shown:
            self.bar.show_stage(self.doing, self.elapsed)
