"""The progress bar."""

from __future__ import annotations

import math
import shutil
import sys
from typing import Any

from mcsim.terminal import printable

_QUIET_SECONDS = 1.0
_REDRAW_SECONDS = 0.2
# The bar gives way to the name of the stage once no shard has come for this long.
_STALE_SECONDS = 5.0
_BAR, _STAGE = "{percentage:3.0f}% |{bar:12}| {remaining} left, {desc}", "{desc}"


class ProgressBar:
    """Appears on stderr once a run has lasted a second; by default only in a terminal."""

    def __init__(self, wanted: bool | None) -> None:
        self.wanted = sys.stderr is not None and sys.stderr.isatty() if wanted is None else wanted
        self._bar: Any = None
        self._next_stage_at = -math.inf

    def due(self, elapsed: float) -> bool:
        return self.wanted and elapsed > _QUIET_SECONDS

    def show(self, fraction: float, text: str, elapsed: float) -> None:
        self._draw(_BAR, min(fraction, 0.99), text)
        self._next_stage_at = elapsed + _STALE_SECONDS

    def show_stage(self, doing: str, elapsed: float) -> None:
        """For work whose length is not known."""
        if self.due(elapsed) and elapsed > self._next_stage_at:
            self._draw(_STAGE, 0.0, f"{printable(doing)}, {elapsed:.0f} s")
            self._next_stage_at = elapsed + _REDRAW_SECONDS

    def _draw(self, layout: str, fraction: float, text: str) -> None:
        if self._bar is None or self._bar.bar_format != layout:
            from tqdm import tqdm

            self.close()
            # Some terminals report a size of zero, at which tqdm would show nothing.
            columns, lines = shutil.get_terminal_size()
            self._bar = tqdm(
                ncols=columns - 1,
                nrows=lines,
                total=1.0,
                initial=fraction,
                desc=text,
                bar_format=layout,
                leave=False,
                miniters=0,
            )
        self._bar.set_description_str(text, refresh=False)
        self._bar.update(max(fraction - self._bar.n, 0))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar, self._next_stage_at = None, -math.inf
