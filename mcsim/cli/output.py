"""What commands say on stderr."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from numba.core import event

from mcsim.terminal import printable


def warn(messages: Iterable[str]) -> None:
    for warning in messages:
        print(f"mcsim: warning: {printable(warning)}", file=sys.stderr)


class _CompileNotice(event.Listener):
    said = False

    def on_start(self, _event: event.Event) -> None:
        if not self.said:
            self.said = True
            print("mcsim: compiling kernels for this processor; later runs reuse them", file=sys.stderr, flush=True)

    def on_end(self, _event: event.Event) -> None:
        pass


@contextmanager
def messages_on_stderr() -> Iterator[None]:
    """Say once if a kernel is not in the cache, and print Python's warnings in the command's own form."""
    with event.install_listener("numba:compile", _CompileNotice()), warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: warn([str(message)])
        yield
