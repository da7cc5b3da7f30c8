"""Runs shards on a Dask cluster, whose workers may come and go.

joblib's own backend counts the workers once and waits for ever on a lost task, so Dask's futures are used directly.
"""

from __future__ import annotations

import asyncio
import importlib
import itertools
import math
import pickle
import queue
import time
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from mcsim.errors import ModelError
from mcsim.heartbeat import heartbeat
from mcsim.runner.cluster import WorkersLost
from mcsim.runner.sampler import Shard

_POLL_SECONDS, _WAKE_SECONDS, _SETTLE_SECONDS = 0.25, 0.1, 2
# The waits for a first worker, for the successor of the last one, and for a scheduler that is silent.
_FIRST_WORKER_SECONDS, _WORKER_SECONDS, _SCHEDULER_SECONDS = 60, 45, 30
_QUEUED_PER_THREAD = 2
# A task holds one shard for every this many threads, so that a scheduler's load does not grow with the cluster.
_THREADS_A_SHARD_IN_BATCH = 32
# Every task carries the model; and results pile up behind one that is late.
_MOST_BACKLOG_BYTES, _MOST_RESULTS_AHEAD = 2e8, 10_000


class _Call:
    """Unpickles as the pickled result of `task(shard)` for each shard.

    A Dask task is then `pickle.loads` of some bytes. The scheduler needs none of our modules to read that, and a module
    that a worker lacks is an ordinary error of the task.
    """

    def __init__(self, task: Callable[[Shard], Any], shards: list[Shard]) -> None:
        self._arguments = task, shards

    def __reduce__(self) -> tuple[Any, ...]:
        return _run_batch, self._arguments


def _run_batch(task: Callable[[Shard], Any], shards: list[Shard]) -> bytes:
    return pickle.dumps([task(shard) for shard in shards])


class _Watch:
    """Follows the size of a cluster, and tells when it is lost."""

    def __init__(self, client: Any, first_worker_seconds: float, may_hold_gil: bool) -> None:
        self._client, self._first_worker_seconds, self._may_hold_gil = client, first_worker_seconds, may_hold_gil
        self.threads = 0
        #: Seconds of watching, without those in which this process was suspended.
        self.clock = 0.0
        self._checked = time.monotonic()
        self._scheduler_seen = self._worker_seen = 0.0
        self._had_worker = False
        self._worker_heartbeats: set[float] = set()

    def saw_worker(self) -> None:
        self._had_worker, self._worker_seen = True, self.clock

    async def poll(self) -> None:
        while self._client.status == "running":
            with suppress(OSError):
                self.threads = sum((await self._client.scheduler.ncores()).values())
                self._scheduler_seen = self.clock
                if self.threads and await self._is_a_worker_alive():
                    self.saw_worker()
            await asyncio.sleep(_POLL_SECONDS)

    async def _is_a_worker_alive(self) -> bool:
        # A worker whose function holds the GIL is as silent as a frozen one, so Dask's own limit has to decide.
        if self._may_hold_gil or not self._had_worker:
            return True
        if self.clock - self._worker_seen < _WORKER_SECONDS / 20:  # too soon for so large a question
            return False
        workers = (await self._client.scheduler.identity())["workers"].values()
        earlier, self._worker_heartbeats = self._worker_heartbeats, {worker["last_seen"] for worker in workers}
        return bool(self._worker_heartbeats - earlier)

    def check(self) -> None:
        """Pass a heartbeat, and raise WorkersLost if it is no use waiting."""
        now = time.monotonic()
        self.clock, self._checked = self.clock + min(now - self._checked, 1.0), now
        if self._client.status != "running":
            raise WorkersLost("the connection to the scheduler was lost")
        silent, unstaffed = self.clock - self._scheduler_seen, self.clock - self._worker_seen
        patience = _WORKER_SECONDS if self._had_worker else self._first_worker_seconds
        if silent > _SCHEDULER_SECONDS:
            raise WorkersLost(f"the scheduler has not answered for {_SCHEDULER_SECONDS:g} seconds")
        if silent > _SCHEDULER_SECONDS / 5:
            heartbeat(f"waiting up to {_SCHEDULER_SECONDS:g} s for the scheduler")
        elif unstaffed > patience and self._had_worker:
            raise WorkersLost(f"the cluster lost its last worker, and has had none for {patience:g} seconds")
        elif unstaffed > patience:
            raise WorkersLost(f"no worker joined the cluster in {patience:g} seconds")
        elif not self.threads or unstaffed > patience / 3:
            heartbeat(f"waiting up to {patience:g} s for a worker")
        else:
            heartbeat("drawing samples")


class ClusterRun:
    """One run's tasks on the cluster of joblib's Dask `backend`."""

    def __init__(self, backend: Any, task: Callable[[Shard], Any], may_hold_gil: bool) -> None:
        import dask

        self._backend, self._client, self._task = backend, backend.client, task
        patience = max(_FIRST_WORKER_SECONDS, backend.wait_for_workers_timeout or 0)
        self._watch = _Watch(self._client, patience, may_hold_gil)
        self._backlog_seconds = 2 * dask.utils.parse_timedelta(dask.config.get("distributed.adaptive.target-duration"))
        self._most_backlog = int(_MOST_BACKLOG_BYTES / len(pickle.dumps(task)))
        #: Tasks go by the number of their first shard. These are still to be yielded.
        self._order: deque[int] = deque()
        self._running: dict[int, Future[None]] = {}
        self._arrivals: queue.SimpleQueue[tuple[int, bytes | Exception]] = queue.SimpleQueue()
        self._finished: dict[int, bytes] = {}
        self._finish_times: deque[float] = deque()

    def results(self, shards: Iterator[Shard]) -> Generator[Any]:
        """`task(shard)` for each shard, in order."""
        polling = self._in_background(self._watch.poll())
        try:
            with self._backend.retrieval_context():  # a run inside a Dask task gives up its thread
                while True:
                    self._fill(shards)
                    if not self._order:
                        return
                    self._receive()
                    while self._order and self._order[0] in self._finished:
                        yield from pickle.loads(self._finished.pop(self._order.popleft()))
        finally:
            with suppress(RuntimeError):  # the event loop of a closed client is gone
                for coroutine in (polling, *self._running.values()):
                    coroutine.cancel()

    def _in_background(self, coroutine: Any) -> Future[None]:
        if self._client.status != "running":
            coroutine.close()
            raise WorkersLost("the connection to the scheduler was lost")
        return asyncio.run_coroutine_threadsafe(coroutine, self._client.loop.asyncio_loop)

    def _window(self) -> int:
        """How many tasks to keep on the cluster.

        An adaptive cluster grows until its queue would take its target duration. To be asked to double, it needs as
        many tasks as it has finished in twice that time.
        """
        while self._finish_times and self._finish_times[0] < self._watch.clock - self._backlog_seconds:
            self._finish_times.popleft()
        return max(_QUEUED_PER_THREAD * max(self._watch.threads, 1), min(len(self._finish_times), self._most_backlog))

    def _fill(self, shards: Iterator[Shard]) -> None:
        while len(self._running) < self._window() and len(self._finished) < _MOST_RESULTS_AHEAD:
            size = math.ceil(max(self._watch.threads, 1) / _THREADS_A_SHARD_IN_BATCH)
            if not (batch := list(itertools.islice(shards, size))):
                return
            self._watch.check()
            number = batch[0].number
            self._running[number] = self._in_background(self._run(number, pickle.dumps(_Call(self._task, batch))))
            self._order.append(number)

    def _receive(self) -> None:
        """Wait a moment for a task to finish."""
        self._watch.check()
        try:
            number, outcome = self._arrivals.get(timeout=_WAKE_SECONDS)
        except queue.Empty:
            return
        if isinstance(outcome, Exception):
            raise outcome
        del self._running[number]
        self._finished[number] = outcome
        self._finish_times.append(self._watch.clock)
        self._watch.saw_worker()

    async def _run(self, number: int, call: bytes) -> None:
        from distributed import KilledWorker

        try:
            outcome = await self._attempt(call)
        except Exception:  # Dask has many errors for it, which differ between versions
            outcome = WorkersLost("the connection to the scheduler was lost, or the run's tasks were cancelled")
        if isinstance(outcome, KilledWorker):
            outcome = WorkersLost(
                f"workers keep dying on the same shard, the last at {outcome.last_worker.address}: "
                "the model may crash them, or run them out of memory"
            )
        elif isinstance(outcome, ImportError):
            outcome = ModelError(
                f"{await self._worker_without(outcome.name)} cannot run the model: {outcome}; "
                "install the same packages on every worker as here"
            )
        self._arrivals.put((number, outcome))

    async def _attempt(self, call: bytes, may_repeat: bool = True) -> bytes | Exception:
        """The result of a task, or its error. Cancelling this takes the task off the cluster."""
        from distributed import KilledWorker

        # Without fifo_timeout, tasks sent close together may run in any order.
        options = self._backend.submit_kwargs | {"key": f"mcsim-{uuid.uuid4().hex}", "fifo_timeout": 0}
        future = self._client.submit(pickle.loads, call, **options)
        try:
            return await future
        except Exception as error:
            if future.status != "error":
                raise
            if isinstance(error, KilledWorker) and may_repeat:
                # When many workers go at once, Dask blames a task that it has handed from one of them to the next.
                await asyncio.sleep(_SETTLE_SECONDS)
                if self._watch.threads:
                    return await self._attempt(call, may_repeat=False)
            return error
        finally:
            future.release()

    async def _worker_without(self, module: str | None) -> str:
        if module:
            with suppress(Exception):  # the address is a help, which is not worth waiting or failing for
                asking = self._client.run(importlib.import_module, module, on_error="return")
                for address, answer in (await asyncio.wait_for(asking, 1)).items():
                    if isinstance(answer, ImportError):
                        return f"the worker {address}"
        return "a worker"
