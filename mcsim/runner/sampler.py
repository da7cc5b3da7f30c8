"""What the runner needs from an estimator."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Self

from mcsim.arrays import Floats
from mcsim.models.base import Model
from mcsim.results.findings import Findings
from mcsim.runner.options import Options
from mcsim.statistics.tally import Proportion, Tally
from mcsim.stream import Stream

# Nominal nanoseconds of work in the first shard, in a usual one, and late in a run long enough for a cluster.
_FIRST_WORK, _USUAL_WORK, _MOST_WORK = 2e5, 1e8, 5e8
_FIRST_OPAQUE = 16


class Shard(NamedTuple):
    number: int
    size: int
    #: Samples in all earlier shards.
    start: int


@dataclass
class Sampler(ABC):
    """An estimator, ready to run: its pilot is done, and each shard is independent of the others."""

    model: Model
    options: Options
    #: What the pilot found and chose.
    planning: Findings = field(default_factory=Findings, kw_only=True)
    #: What the check of the model's shortcut left of its bias, as a fraction of pf; and whether that was tolerable.
    shortcut_error: float = field(default=0.0, kw_only=True)
    settled: bool = field(default=True, kw_only=True)

    @property
    @abstractmethod
    def method(self) -> str: ...

    @property
    def cost(self) -> float:
        """Nominal nanoseconds a sample."""
        return self.model.cost

    @property
    def granule(self) -> int:
        """Shards hold a whole number of these many samples."""
        return 1

    @property
    def evaluations_per_sample(self) -> float:
        """At most this many evaluations of the model."""
        return 1

    @abstractmethod
    def run(self, stream: Stream, count: int) -> Tally:
        """The tally of one shard, with "samples", "evaluations", "failures" and the weighted sums "pf"."""

    @abstractmethod
    def rate(self, tally: Tally, sums: Floats) -> Proportion:
        """The probability that an entry of `tally` estimates."""

    def cov(self, tally: Tally) -> float:
        """The coefficient of variation for the stopping rule: infinite until it can be trusted."""
        pf = self.rate(tally, tally["pf"])
        return float(pf.std_error / pf.value) if pf.value else float("inf")

    def is_complete(self, tally: Tally) -> bool:
        """Whether nothing suggests that the samples leave out a way to fail."""
        return True

    def on(self, model: Model) -> Self:
        """The same sampler for a refined twin of its model. From one stream, both draw the same samples."""
        return replace(self, model=model)

    def fixed_errors(self, tally: Tally) -> dict[str, float]:
        """Relative standard errors of pf that more samples do not reduce, by cause."""
        errors = self.model.fixed_errors(tally, partial(self.rate, tally))
        if self.model.shortcut is not None and self.shortcut_error:
            errors = errors | {self.model.shortcut: math.hypot(self.shortcut_error, errors.get(self.model.shortcut, 0))}
        return errors

    def findings(self, tally: Tally) -> Findings:
        return Findings()

    def shards(self, number: int = 0, start: int = 0) -> Iterator[Shard]:
        """Shards from the given one on. Each adds an eighth to the run, up to a tenth to a half of a second of work.

        Sizes depend on neither the workers nor the clock nor the length of the run, so results repeat and extend.
        """
        cost = max(self.cost, 1.0)
        first = _FIRST_OPAQUE if self.model.opaque else max(_FIRST_WORK / cost, 1)
        while True:
            size = (
                max(
                    int(max(first, min(start / 8, max(_USUAL_WORK / cost, start / 1000), _MOST_WORK / cost)))
                    // self.granule,
                    1,
                )
                * self.granule
            )
            yield Shard(number, size, start)
            number, start = number + 1, start + size
