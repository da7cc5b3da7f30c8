"""Runs shards, here or on joblib's workers, and yields their tallies in order."""

from __future__ import annotations

import functools
import itertools
import math
import multiprocessing
import pickle
import sys
import time
import warnings
import zlib
from collections.abc import Generator, Iterator
from typing import Any

from mcsim import __version__
from mcsim.blas import one_blas_thread
from mcsim.errors import ModelError
from mcsim.runner.sampler import Sampler, Shard
from mcsim.statistics.tally import Tally
from mcsim.stream import SHARDS, Stream

# A run this short is over before workers would have started.
_ALONE_SECONDS = 0.01
_QUEUED_PER_WORKER = 2
# A task holds one shard for every this many workers, so that a scheduler's load does not grow with the cluster.
_WORKERS_A_SHARD_IN_BATCH = 32
_SILENT_SECONDS = 600


class WorkersLost(Exception):
    """The run cannot go on. The text is the cause."""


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
    from joblib.parallel import get_active_backend

    prefer = "processes" if sampler.model.opaque else "threads"
    backend, configured_jobs = get_active_backend(prefer=prefer)
    workers = backend.effective_n_jobs(n_jobs or configured_jobs or backend.default_n_jobs)
    task = functools.partial(run_shard, sampler)
    if not getattr(backend, "uses_threads", False):
        task = functools.partial(_run_packed, _pack(sampler), __version__)
    batch = math.ceil(workers / _WORKERS_A_SHARD_IN_BATCH)
    parallel = joblib.Parallel(
        n_jobs=n_jobs,
        prefer=prefer,
        return_as="generator",
        batch_size=batch,
        pre_dispatch=_QUEUED_PER_WORKER * batch * workers,
        # joblib waits for ever on a task that Dask has given up.
        timeout=_SILENT_SECONDS if "Dask" in type(backend).__name__ and not sampler.model.opaque else None,
    )
    results = parallel(joblib.delayed(task)(shard) for shard in shards)
    try:
        for result in results:  # noqa: UP028 - `yield from` would close it outside the filter below
            yield result
    except multiprocessing.TimeoutError:
        raise ModelError(f"the cluster has returned nothing for {_SILENT_SECONDS} seconds") from None
    finally:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # joblib warns of shards that the run no longer needs
            results.close()


def _pack(sampler: Sampler) -> bytes:
    """The sampler as bytes that go with each task. joblib would scatter an object to one worker, which may die."""
    import cloudpickle

    try:
        return zlib.compress(cloudpickle.dumps(sampler), 1)
    except Exception as error:  # whatever the user's objects raise
        raise ModelError(f"the model cannot be sent to other processes ({error}); run it with one job") from None


@functools.lru_cache(maxsize=2)
def _unpack(packed: bytes) -> Sampler:
    return pickle.loads(zlib.decompress(packed))


def _run_packed(packed: bytes, version: str, shard: Shard) -> tuple[Shard, Tally | ModelError]:
    if version != __version__:
        return shard, ModelError(f"a worker has mcsim {__version__}, and this run has {version}")
    with one_blas_thread():
        return run_shard(_unpack(packed), shard)
