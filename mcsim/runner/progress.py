"""The progress bar."""

from __future__ import annotations

import shutil
import sys
from typing import Any

_QUIET_SECONDS = 1.0


class ProgressBar:
    """Appears on stderr once a run has lasted a second; by default only in a terminal."""

    def __init__(self, wanted: bool | None) -> None:
        self._wanted = sys.stderr is not None and sys.stderr.isatty() if wanted is None else wanted
        self._bar: Any = None

    def due(self, elapsed: float) -> bool:
        return self._wanted and elapsed > _QUIET_SECONDS

    def show(self, fraction: float, text: str) -> None:
        fraction = min(fraction, 0.99)
        if self._bar is None:
            from tqdm import tqdm

            layout = "{percentage:3.0f}% |{bar:12}| {remaining} left, {desc}"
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
