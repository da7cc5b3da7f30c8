"""A pilot's access to its model: counted, and cut short when its part of the budget is spent."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from mcsim.arrays import Floats
from mcsim.errors import ModelError
from mcsim.heartbeat import heartbeat
from mcsim.models.base import Model
from mcsim.runner.budget import Budget
from mcsim.runner.options import DEFAULT_TARGET_COV, Options
from mcsim.stream import PILOT, Stream

#: Nominal nanoseconds that NumPy's passes add to each number of a point.
HANDLING_COST = 4.0
_WORK = 6e8
_FEWEST, _MOST = 20_000, 120_000
_FEWEST_OPAQUE, _FEWEST_A_VARIABLE = 3000, 800
_SPARE_WORK, _SPARE_OPAQUE = 4e9, 4
_FIRST_OPAQUE_CALL = 8
# Between looks at the clock: nominal nanoseconds, and numbers in all the points.
_LONGEST_LOT, _NUMBERS_A_LOT = 1e9, 1 << 22


class Spent(Exception):
    """The pilot must stop, and make do with what it has."""


def undefined_as_failed(margins: Floats) -> Floats:
    return np.where(np.isnan(margins), -np.inf, margins)


def need_dimension(model: Model, options: Options) -> int:
    if model.dimension is None:
        raise ModelError(
            f"the method {options.method!r} needs a fixed set of random numbers, and this model simulates "
            "whole histories; use auto, conditional or crude"
        )
    if model.dimension == 0:
        raise ModelError(f"the method {options.method!r} needs a random variable, and this model has none")
    return model.dimension


class Pilot:
    def __init__(self, model: Model, options: Options, budget: Budget, share: float = 0.5) -> None:
        """The pilot may use `share` of the limits on time and evaluations."""
        self.model, self.budget, self._share = model, budget, share
        self.dimension = need_dimension(model, options)
        self.stream = Stream(options.seed, PILOT, 1)
        #: Nominal nanoseconds for one point.
        self.cost = model.margin_cost + HANDLING_COST * self.dimension
        self._lot = max(min(int(_LONGEST_LOT / self.cost), _NUMBERS_A_LOT // self.dimension), 1)
        #: A function that runs on whole arrays or is compiled is seldom slow.
        self.is_quick = self.cost * _FEWEST < _WORK / 2
        #: The evaluations that its stages divide among them.
        self.allowance = int(min(self._wanted(options), share * budget.max_evaluations - budget.pilot_evaluations))
        #: Whether the limits have left it too little, or stopped one of its stages.
        self.cut_short = self.allowance < min(_FEWEST_A_VARIABLE * self.dimension, _FEWEST_OPAQUE)
        #: What its searches have to warn of, whichever method follows.
        self.warnings: tuple[str, ...] = ()

    def _wanted(self, options: Options) -> float:
        if not self.model.opaque:
            return min(max(_WORK / self.cost, _FEWEST), _MOST)
        wanted = min(max((options.target_cov or DEFAULT_TARGET_COV) ** -2, _FEWEST_OPAQUE), _FEWEST)
        if self.is_quick:
            wanted = _FEWEST
        wanted = min(wanted, max(options.samples or math.inf, _FEWEST_OPAQUE // 10))
        return min(wanted, self._affordable()) if math.isfinite(self.budget.max_seconds) else wanted

    def _affordable(self) -> float:
        """Calls that fit the time, rounded to a power of two: the clock matters only where the limit binds."""
        fastest = math.inf
        try:
            for _ in range(2):
                start = self.budget.used_seconds
                self.margins(np.zeros((self.dimension, 4)))
                fastest = min(fastest, max(self.budget.used_seconds - start, 1e-9) / 4)
        except Spent:
            return 0
        return 2 ** math.floor(math.log2(self._share * self.budget.max_seconds / fastest))

    def part(self, fraction: float) -> int:
        return max(int(fraction * self.allowance), 0)

    def spare(self, cost: float | None = None) -> int:
        """The evaluations, at a nominal `cost` each, that a stage may take where the model has much to search."""
        if self.cut_short:
            return self.part(0.4)
        wanted = _SPARE_OPAQUE * self.allowance if self.model.opaque else _SPARE_WORK / (cost or self.cost)
        left = self._share * self.budget.max_evaluations - self.budget.pilot_evaluations
        return int(min(max(wanted, self.allowance), left / 2))

    def margins(self, u: Floats) -> Floats:
        return undefined_as_failed(self._call(self.model.margins, u))

    def branches(self, u: Floats) -> Floats:
        return self._call(self.model.branches, u)

    def as_one_branch(self, u: Floats) -> Floats:
        """The margins, in the form that a search takes."""
        return self._call(self.model.margins, u)[None]

    def _call(self, function: Callable[[Floats], Floats], u: Floats) -> Floats:
        budget, parts, start = self.budget, list[Floats](), 0
        if budget.pilot_evaluations + u.shape[1] > self._share * budget.max_evaluations:
            self.cut_short = True
            raise Spent
        while not parts or start < u.shape[1]:
            if budget.interrupted or budget.used_seconds > self._share * budget.max_seconds:
                self.cut_short = True
                raise Spent
            # A user's function may be slow, so its calls come in small lots with a look at the clock between.
            size = max(_FIRST_OPAQUE_CALL, budget.pilot_evaluations // 8) if self.model.opaque else self._lot
            heartbeat()
            lot = np.ascontiguousarray(u[:, start : start + size])
            parts.append(function(lot))
            budget.pilot_evaluations += lot.shape[1]
            start += size
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)
