"""Runs shards, here, on joblib's workers or on a cluster, and yields their tallies in order."""

from __future__ import annotations

import functools
import itertools
import pickle
import socket
import sys
import threading
import time
import warnings
import zlib
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import BrokenExecutor
from typing import Any

from mcsim import __version__
from mcsim.blas import one_blas_thread
from mcsim.errors import ModelError, at_most
from mcsim.heartbeat import Stopped, heartbeat, listening
from mcsim.runner.cluster import WorkersLost
from mcsim.runner.sampler import Sampler, Shard
from mcsim.statistics.tally import Tally
from mcsim.stream import SHARDS, Stream

# A run this short is over before workers would have started.
_ALONE_SECONDS = 0.01
_QUEUED_PER_WORKER = 2
# On one machine. More jobs than cores help only a function that waits, and each process loads its own NumPy and Numba.
_MOST_THREADS, _MOST_PROCESSES, _MOST_JOBS_A_CORE = 1024, 64, 4

_Outcome = tuple[Shard, Tally | ModelError]


def run_shard(sampler: Sampler, shard: Shard) -> _Outcome:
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


def tallies(sampler: Sampler, shards: Iterator[Shard]) -> Generator[_Outcome]:
    """The first shard is run here, so that there is an estimate whatever becomes of the workers."""
    n_jobs = sampler.options.n_jobs
    configured = _configured()
    if n_jobs is None and not configured:
        # A user's function may not be safe to run in several places at once.
        n_jobs = 1 if sampler.model.opaque else -1
    # Too many jobs are refused however short the run.
    alone_seconds = 0 if configured or (n_jobs or 1) > _MOST_PROCESSES else _ALONE_SECONDS
    started = time.perf_counter()
    for shard in shards:
        yield run_shard(sampler, shard)
        if n_jobs != 1 and time.perf_counter() - started >= alone_seconds:
            break
    if (upcoming := next(shards, None)) is not None:
        try:
            yield from _on_workers(sampler, itertools.chain([upcoming], shards), n_jobs)
        except MemoryError:
            raise WorkersLost("a worker ran out of memory") from None


def _on_workers(sampler: Sampler, shards: Iterator[Shard], n_jobs: int | None) -> Iterator[_Outcome]:
    from joblib.parallel import get_active_backend

    prefer = "processes" if sampler.model.opaque else "threads"
    backend, configured_jobs = get_active_backend(prefer=prefer)
    if "Dask" in type(backend).__name__:
        from mcsim.runner.cluster_run import ClusterRun

        return ClusterRun(backend, _packed_task(sampler), may_hold_gil=sampler.model.opaque).results(shards)
    workers = backend.effective_n_jobs(n_jobs or configured_jobs or backend.default_n_jobs)
    if workers == 1:
        return (run_shard(sampler, shard) for shard in shards)
    _check_backend(backend, workers)
    return _on_joblib(sampler, shards, workers, prefer, getattr(backend, "uses_threads", False))


def _check_backend(backend: Any, workers: int) -> None:
    import joblib

    name = type(backend).__name__.removesuffix("Backend").lower()
    if not backend.supports_return_generator:
        raise ModelError(
            f"joblib's backend {name!r} cannot return results as they come, which a run needs in order to stop; "
            'use backend="loky" for processes, or "threading" or "dask"'
        )
    for_cores = _MOST_JOBS_A_CORE * joblib.cpu_count()
    if name == "threading":
        at_most(max(_MOST_THREADS, for_cores), workers, "jobs", "one for each core is fastest")
    elif name == "loky":
        at_most(max(_MOST_PROCESSES, for_cores), workers, "jobs in processes", "one for each core is fastest")


def _on_joblib(
    sampler: Sampler, shards: Iterator[Shard], workers: int, prefer: str, uses_threads: bool
) -> Iterator[_Outcome]:
    import joblib

    class Parallel(joblib.Parallel):
        def _wait_retrieval(self) -> bool:
            """joblib asks this every 10 ms while it waits, and has no public hook."""
            heartbeat()
            return super()._wait_retrieval()

    over = threading.Event()
    task = functools.partial(_run_until, over, sampler) if uses_threads else _packed_task(sampler)
    parallel = Parallel(
        n_jobs=workers, prefer=prefer, return_as="generator", batch_size=1, pre_dispatch=_QUEUED_PER_WORKER * workers
    )
    results = parallel(joblib.delayed(task)(shard) for shard in shards)
    try:
        for result in results:  # noqa: UP028 - `yield from` would close it outside the filter below
            yield result
    except BrokenExecutor:
        raise WorkersLost("a worker process died: the model may have crashed it, or run it out of memory") from None
    finally:
        over.set()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # joblib warns of shards that the run no longer needs
            results.close()


def _run_on_worker(sampler: Sampler, shard: Shard) -> _Outcome:
    """A function that runs out of memory here, though not in the first shard, is a loss and not a bad model."""
    _, tally = run_shard(sampler, shard)
    if isinstance(tally, ModelError) and isinstance(tally.__cause__, MemoryError):
        raise MemoryError
    return shard, tally


def _run_until(over: threading.Event, sampler: Sampler, shard: Shard) -> _Outcome:
    """A thread cannot be killed, so it leaves its shard at the first heartbeat after the run is over."""

    def stop_if_over(_: str) -> None:
        if over.is_set():
            raise Stopped

    with listening(stop_if_over):
        return _run_on_worker(sampler, shard)


def _packed_task(sampler: Sampler) -> Callable[[Shard], _Outcome]:
    """`run_shard` for another process. The sampler goes with each task: a worker that alone held it might die."""
    import cloudpickle

    try:
        packed = zlib.compress(cloudpickle.dumps(sampler), 1)
    except Exception as error:  # whatever the user's objects raise
        raise ModelError(f"the model cannot be sent to other processes ({error}); run it with one job") from None
    return functools.partial(_run_packed, packed, __version__)


@functools.lru_cache(maxsize=2)
def _unpack(packed: bytes) -> Sampler:
    return pickle.loads(zlib.decompress(packed))


def _run_packed(packed: bytes, version: str, shard: Shard) -> _Outcome:
    """A fault of the worker is raised, to end the run at once."""
    if version != __version__:
        raise ModelError(f"a worker on {socket.gethostname()} has mcsim {__version__}, and this run has {version}")
    try:
        sampler = _unpack(packed)
    except Exception as error:  # whatever the user's modules raise
        raise ModelError(
            f"a worker on {socket.gethostname()} cannot load the model: {error}; "
            "install the same packages on every worker as here"
        ) from None
    with one_blas_thread():
        return _run_on_worker(sampler, shard)
