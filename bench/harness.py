"""What a benchmark is made of."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

CASES = Path(__file__).parents[1] / "mcsim" / "reference"


@dataclass(frozen=True)
class Work:
    """A call, and how many units (samples, lives, points) it handles."""

    call: Callable[[], object]
    units: float

    def seconds_per_unit(self) -> float:
        start = time.perf_counter()
        self.call()
        return (time.perf_counter() - start) / self.units


def duration(seconds: float) -> str:
    for unit, size in (("s", 1), ("ms", 1e-3), ("us", 1e-6)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e9:.3g} ns"
