"""The exceedance model."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcsim.arrays import Floats
from mcsim.errors import ModelError, whole
from mcsim.expressions.quantity import Quantity
from mcsim.models.base import Model, comparison_warnings
from mcsim.models.exceedance.course import Course
from mcsim.models.exceedance.crossings import crossing_checks
from mcsim.models.exceedance.instants import instant_checks
from mcsim.models.exceedance.lives import Realisations, sample_path
from mcsim.processes import History, Process, Record
from mcsim.results.findings import Bound, Findings
from mcsim.statistics.tally import Rate, Tally, merge
from mcsim.stream import AFTERWARDS, Stream
from mcsim.variables.correlation import Correlations

MAX_PATHS = 100
# Interpolating a Gaussian process lowers pf by up to this fraction, times the square of the barrier in standard
# deviations. A path has about one peak in this many steps.
_GAUSSIAN_BIAS, _STEPS_A_PEAK = 1e-4, 10


@dataclass(eq=False, kw_only=True, init=False)
class Exceedance(Model):
    """Fails if `g` <= 0 at any instant from t = 0 to `duration`.

    `g` is text or a function of the variables, the `processes` and `t`. The variables are drawn once a life.
    The result holds that many sample `paths`.
    """

    g: Quantity
    processes: Mapping[str, Process]
    duration: Quantity
    paths: int = 0

    family = "first passage"

    def __init__(
        self,
        g: Quantity,
        variables: Mapping[str, Any] | None = None,
        processes: Mapping[str, Process] | None = None,
        *,
        duration: Quantity,
        paths: int = 0,
        correlations: Correlations = (),
        title: str = "",
        run: Mapping[str, Any] | None = None,
    ) -> None:
        # Written out, because a dataclass cannot put `g` before the inherited `variables`.
        self.g, self.processes, self.duration, self.paths = g, processes or {}, duration, paths
        super().__init__(variables=variables or {}, correlations=correlations, title=title, run=run or {})

    def __post_init__(self) -> None:
        for name, value in self.variables.items() if isinstance(self.variables, Mapping) else ():
            if isinstance(value, Process):
                raise ModelError(f"{name} is a process: give it under processes, not variables")
        super().__post_init__()
        self.paths = _path_count("paths", self.paths)
        self.history = History(
            self.g, self.processes, self.joint, self.duration, name="g", least_only=True, fineness=self.fineness
        )
        self.lives = Realisations(self.history)

    @property
    def dimension(self) -> None:
        return None

    @property
    def cost(self) -> float:
        return self.lives.cost

    @property
    def shortcut(self) -> str | None:
        return self.history.shortcut

    @property
    def random_loads(self) -> str | None:
        return ", ".join(name for name, each in self.history.processes.items() if not isinstance(each, Record)) or None

    def fixed_errors(self, tally: Tally, rate: Rate) -> dict[str, float]:
        """What lies between the samples of a Gaussian process, once it is a third of the error of sampling."""
        plan, pf = self.history.resolution, rate(tally["pf"])
        if not (plan.smooth or plan.rough) or not 0 < pf.value < 1:
            return {}
        # By Rice's formula; random variables only lower the barrier that the failures cross.
        barrier_squared = 2 * math.log(self.history.points / _STEPS_A_PEAK / pf.value)
        error = _GAUSSIAN_BIAS * barrier_squared * (1 - pf.value)
        return {"the steps of the Gaussian processes": error} if 3 * error > pf.std_error / pf.value else {}

    def margins(self, u: Floats) -> Floats:
        raise ModelError("a load history has no fixed set of random numbers: use the method crude or conditional")

    @functools.cached_property
    def course(self) -> Course:
        return Course(self.history, self.lives)

    def sample(self, stream: Stream, count: int, keep_failures: bool = False) -> Tally:
        tally: Tally = {}
        for u, least, first in self.lives.blocks(stream, count):
            tally = merge(tally, self.course.tally(u, least, first) | self._failures_in(u, least <= 0, keep_failures))
        return tally

    def sample_paths(self, count: int = 1, *, seed: int = 0, points: int = 4000) -> list[dict[str, Any]]:
        """Some lives, each a dict of "t", "g", "processes" and "variables", the last two by name.

        A jump shows as two points at one time. A life of over `points` points is thinned to the highs and lows of g.
        """
        history = History(self.g, self.processes, self.joint, self.duration, name="g")
        seed, points = whole("seed", seed, least=0), whole("points", points, least=16)
        streams = (Stream(seed, AFTERWARDS, k) for k in range(_path_count("count", count)))
        return [sample_path(history, stream, points) for stream in streams]

    def findings(self, tally: Tally, rate: Rate) -> Findings:
        unused = [name for name in self.processes if name not in self.history.sources]
        warnings = [f"the process {name} is not used in g" for name in unused]
        warnings += comparison_warnings("g", self.history.graph)
        warnings += [
            f"if g is low only in a narrow range of the rough process {name}, that range may be passed unseen "
            "between steps, and pf be too low; a smooth correlation such as matern32 is checked for this"
            for name in self.history.resolution.banded
        ]
        own = Findings(bounds=self._bounds, warnings=tuple(warnings))
        return self.course.findings(tally, rate) + own

    def extras(self) -> Mapping[str, Callable[[], Findings]]:
        if not self.paths:
            return {}
        return {"the sample paths": lambda: Findings(details={"paths": self.sample_paths(self.paths)})}

    @functools.cached_property
    def _bounds(self) -> tuple[Bound, ...]:
        with np.errstate(all="ignore"):
            return (*instant_checks(self.history), *crossing_checks(self.history))


def _path_count(name: str, count: int) -> int:
    if whole(name, count, least=0) > MAX_PATHS:
        raise ModelError(f"{name} must be at most {MAX_PATHS}, not {count}")
    return int(count)
