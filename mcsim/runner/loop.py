"""The run itself: merge shards in order until a goal or a limit is reached."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field

from mcsim.errors import ModelError
from mcsim.heartbeat import heartbeat
from mcsim.runner.budget import Budget
from mcsim.runner.cluster import WorkersLost
from mcsim.runner.sampler import Sampler, Shard
from mcsim.runner.workers import tallies
from mcsim.statistics.tally import Tally, merge

# Nominal nanoseconds of work after which a run without limits gives up on seeing a failure.
_PATIENCE = 4e9
_HISTORY_GROWTH = 1.25


@dataclass(frozen=True)
class State:
    """The first `shards` shards, merged."""

    shards: int = 0
    tally: Tally = field(default_factory=dict)
    #: (samples, pf, low, high) at sizes that grow geometrically.
    history: tuple[tuple[float, ...], ...] = ()
    #: The size of the last shard, and its sums "pf".
    last_shard: tuple[float, ...] = ()

    @property
    def samples(self) -> int:
        return int(self.tally.get("samples", 0))


class Run:
    def __init__(self, sampler: Sampler, budget: Budget) -> None:
        self.sampler, self.budget, self.options = sampler, budget, sampler.options
        self.state = State()
        #: The state without a last shard that the limit cut short: a longer run can go on from this one.
        self.resumable = self.state
        self.warnings: tuple[str, ...] = ()
        budget.set_limits(self.options)
        affordable = (budget.max_evaluations - budget.pilot_evaluations) / sampler.evaluations_per_sample
        wanted = self.options.samples or math.inf
        self._short_of_evaluations = affordable < wanted
        limit = min(affordable, wanted)
        self.limit = limit if math.isinf(limit) else int(limit) // sampler.granule * sampler.granule
        if self.limit < 1:
            name = "max_evaluations" if self._short_of_evaluations else "samples"
            raise ModelError(f"{name} is too small for the method {sampler.method!r} on this model")

    def finish(self, after_shard: Callable[[], None] = lambda: None) -> str:
        """Run to the end, and return the status. If it was stopped early, the state may hold no sample."""
        if self.state.shards and (status := self._status()):
            return status
        try:
            return self.budget.attempt(lambda: self._merge_shards(after_shard)) or self.budget.stop_status
        except WorkersLost as error:
            if not self.state.shards:
                raise ModelError(str(error)) from None
            self.warnings = (f"{error}; this is the estimate so far",)
            return "workers_lost"

    def _merge_shards(self, after_shard: Callable[[], None]) -> str | None:
        bar = self.budget.bar
        heartbeat("drawing samples")
        with closing(bar), closing(tallies(self.sampler, self._shards())) as results:
            for shard, tally in results:
                if isinstance(tally, ModelError):
                    raise tally
                self._add(shard, tally)
                if status := self._status():
                    return status
                after_shard()
                if bar.due(self.budget.elapsed):
                    bar.show(*self._progress(), self.budget.elapsed)
                heartbeat("drawing samples")
        return None

    def _shards(self) -> Iterator[Shard]:
        for shard in self.sampler.shards(self.state.shards, self.state.samples):
            if shard.start >= self.limit:
                return
            yield shard._replace(size=int(min(shard.size, self.limit - shard.start)))

    def _add(self, shard: Shard, tally: Tally) -> None:
        merged, history = merge(self.state.tally, tally), self.state.history
        if not history or merged["samples"] >= _HISTORY_GROWTH * history[-1][0]:
            pf = self.sampler.rate(merged, merged["pf"])
            history += ((merged["samples"], float(pf.value), float(pf.low), float(pf.high)),)
        self.state = State(shard.number + 1, merged, history, (shard.size, *tally["pf"].tolist()))
        if self.state.samples < self.limit or shard == next(self.sampler.shards(shard.number, shard.start)):
            self.resumable = self.state

    def _status(self) -> str | None:
        tally, target = self.state.tally, self.options.goal_cov
        seen = tally["pf"][0] > 0
        if target is not None and self._is_precise(tally, target):
            return "converged"
        if self.state.samples >= self.limit:
            if not seen:
                return "no_failures"
            return "max_evaluations" if self._short_of_evaluations else "max_samples" if target else "converged"
        if self.budget.interrupted:
            return "interrupted"
        if self.budget.used_seconds >= self.budget.max_seconds:
            return "max_seconds"
        if self.options.open_ended and not seen and self.state.samples * max(self.sampler.cost, 1) > _PATIENCE:
            return "no_failures"
        return None

    def _is_precise(self, tally: Tally, target: float) -> bool:
        """More samples make room for the errors that they cannot reduce, up to twice as many."""
        if not (cov := self.sampler.cov(tally)) <= target:
            return False
        fixed = math.hypot(*self.sampler.fixed_errors(tally).values())
        return math.hypot(cov, min(fixed, target / math.sqrt(2))) <= target

    def _progress(self) -> tuple[float, str]:
        tally, target = self.state.tally, self.options.goal_cov
        cov = self.sampler.cov(tally)
        done = [self.state.samples / self.limit, self.budget.used_seconds / self.budget.max_seconds]
        done += [(target / cov) ** 2] if target else []
        pf = self.sampler.rate(tally, tally["pf"]).value
        found = f"pf {pf:.3e}, cov {cov:.2g}" if pf else "no failure yet"
        return max(done), f"{self.state.samples:.3g} samples, {found}"
