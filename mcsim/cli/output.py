"""What commands say on stderr."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from contextlib import AbstractContextManager

from numba.core import event

from mcsim.statistics.summary import printable


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"mcsim: warning: {printable(warning)}", file=sys.stderr)


class _CompileNotice(event.Listener):
    said = False

    def on_start(self, _event: event.Event) -> None:
        if not self.said:
            self.said = True
            print("mcsim: compiling kernels for this processor; later runs reuse them", file=sys.stderr, flush=True)

    def on_end(self, _event: event.Event) -> None:
        pass


def announcing_compilation() -> AbstractContextManager[object]:
    """Say so, once, if a kernel is not in the cache."""
    return event.install_listener("numba:compile", _CompileNotice())
