"""Runs shards, here or on joblib's workers, and yields their tallies in order."""

from __future__ import annotations

import itertools
import sys
import time
import warnings
from collections.abc import Generator, Iterator
from typing import Any

from mcsim.errors import ModelError
from mcsim.runner.sampler import Sampler, Shard
from mcsim.statistics.tally import Tally
from mcsim.stream import SHARDS, Stream

# A run this short is over before workers would have started.
_ALONE_SECONDS = 0.01
_QUEUED_PER_WORKER = 2


def run_shard(sampler: Sampler, shard: Shard) -> tuple[Shard, Tally | ModelError]:
    """An error is returned, to be raised in shard order: a shard past the end of the run must not fail it."""
    try:
        return shard, sampler.run(Stream(sampler.options.seed, SHARDS, shard.number), shard.size)
    except ModelError as error:
        return shard, error


def _configured() -> bool:
    """Whether the user has set joblib.parallel_config."""
    if "joblib" not in sys.modules:
        return False
    from joblib.parallel import get_active_backend

    threads, processes = (get_active_backend(prefer=kind) for kind in ("threads", "processes"))
    return threads[1] not in (None, 1) or type(threads[0]) is type(processes[0])


def tallies(sampler: Sampler, shards: Iterator[Shard]) -> Generator[tuple[Shard, Tally | ModelError]]:
    n_jobs = sampler.options.n_jobs
    configured = _configured()
    if n_jobs is None and not configured:
        # A user's function may not be safe to run in several places at once.
        n_jobs = 1 if sampler.model.opaque else -1
    started = time.perf_counter()
    for shard in shards:
        yield run_shard(sampler, shard)
        if n_jobs != 1 and (configured or time.perf_counter() - started > _ALONE_SECONDS):
            break
    if (upcoming := next(shards, None)) is not None:
        yield from _on_workers(sampler, itertools.chain([upcoming], shards), n_jobs)


def _on_workers(sampler: Sampler, shards: Iterator[Shard], n_jobs: int | None) -> Iterator[Any]:
    import joblib

    parallel = joblib.Parallel(
        n_jobs=n_jobs,
        prefer="processes" if sampler.model.opaque else "threads",
        return_as="generator",
        batch_size=1,
        pre_dispatch=f"{_QUEUED_PER_WORKER} * n_jobs",
        max_nbytes=None,
    )
    results = parallel(joblib.delayed(run_shard)(sampler, shard) for shard in shards)
    try:
        for result in results:  # noqa: UP028 - `yield from` would close it outside the filter below
            yield result
    finally:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # joblib warns of shards that the run no longer needs
            results.close()
