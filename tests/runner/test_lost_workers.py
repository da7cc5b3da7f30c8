"""Clusters that start empty, grow or die, and local workers that die or dawdle. All are real, and on loopback."""

import importlib
import math
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import joblib
import pytest

import mcsim
from mcsim.heartbeat import heartbeat
from mcsim.runner import budget, cluster_run

distributed = pytest.importorskip("distributed")
dask = pytest.importorskip("dask")
OPTIONS = {"method": "crude", "seed": 1}
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
NODE = f"""
import asyncio, sys
scheduler, allowed_failures, *lacking = sys.argv[1:]
sys.modules.update(dict.fromkeys(lacking))
from distributed import Scheduler, Worker

async def main():
    options = {LOOPBACK}
    if scheduler:
        node = Worker(scheduler, nthreads=1, **options)
    else:
        node = Scheduler(port=0, allowed_failures=int(allowed_failures), **options)
    async with node:
        print(node.address, flush=True)
        await node.finished()

asyncio.run(main())
"""


def black_box(on_worker=lambda: None):
    """A function that cannot be traced, and calls `on_worker` for each sample unless it is in this thread."""
    here = os.getpid(), threading.get_ident()

    def g(u):
        if (os.getpid(), threading.get_ident()) != here:
            on_worker()
        return 1 - math.fsum([u])

    return mcsim.LimitState(g, {"u": mcsim.Normal(0, 1)})


def assert_equals_one_core(result, model=None):
    alone = mcsim.simulate(model or black_box(), samples=result.samples, n_jobs=1, **OPTIONS)
    assert result.samples > 0 and (result.pf, result.std_error) == (alone.pf, alone.std_error)


def assert_lost(result, cause, model=None):
    assert result.status == "workers_lost" and any(cause in warning for warning in result.warnings), result.warnings
    assert_equals_one_core(result, model)


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@contextmanager
def meanwhile(work):
    with ThreadPoolExecutor(1) as pool:
        done = pool.submit(work)
        yield
        done.result()


@pytest.fixture
def start():
    """Starts a scheduler process, or a worker process for the given scheduler."""
    nodes = []

    def start(scheduler=None, lacking=(), allowed_failures=3):
        arguments = [
            sys.executable,
            "-c",
            NODE,
            scheduler.address if scheduler else "",
            str(allowed_failures),
            *lacking,
        ]
        nodes.append(node := subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True))
        node.address = node.stdout.readline().strip()
        return node

    yield start
    for node in nodes:
        node.kill()
        node.communicate()


@pytest.fixture
def cluster():
    """An empty cluster whose workers are threads of this process."""
    options = {"n_workers": 0, "threads_per_worker": 1, "processes": False, "protocol": "tcp://", "scheduler_port": 0}
    with distributed.LocalCluster(**options, **LOOPBACK, silence_logs=50) as made:
        yield made


@pytest.fixture(params=["scheduler", "parallel_config"])
def run_on(request):
    def run_on(address, model, **options):
        if request.param == "scheduler":
            return mcsim.simulate(model, scheduler=address, **OPTIONS, **options)
        with distributed.Client(address, timeout=2) as client, joblib.parallel_config(backend="dask", client=client):
            return mcsim.simulate(model, **OPTIONS, **options)

    return run_on


def until_threads(folder, count):
    """Work that is slow until `count` threads have had some of it."""

    def work():
        (folder / str(threading.get_ident())).touch()
        if len(os.listdir(folder)) < count:
            time.sleep(0.01)

    return work


def test_cluster_that_grows_is_filled(cluster, run_on, tmp_path):
    def grow():
        wait_until(lambda: os.listdir(tmp_path))
        cluster.scale(5)

    cluster.scale(1)
    cluster.wait_for_workers(1)
    with meanwhile(grow):
        result = run_on(cluster.scheduler_address, black_box(until_threads(tmp_path, 5)), samples=5000)
    assert len(os.listdir(tmp_path)) == 5 and result.samples == 5000
    assert_equals_one_core(result)


def test_adaptive_cluster_starts_and_scales_up(cluster, tmp_path):
    """Two tasks are far less work than the target duration, so only a longer queue asks for a second worker."""
    with dask.config.set({"distributed.adaptive.target-duration": "1s"}):
        cluster.adapt(minimum=0, maximum=2, interval="100ms", wait_count=100)
        model = black_box(until_threads(tmp_path, 2))
        result = mcsim.simulate(model, scheduler=cluster.scheduler_address, samples=400, **OPTIONS)
    assert len(os.listdir(tmp_path)) == 2
    assert_equals_one_core(result)


def test_first_worker_is_awaited_visibly(cluster, monkeypatch, capsys):
    monkeypatch.setattr(cluster_run, "_FIRST_WORKER_SECONDS", 2)
    result = mcsim.simulate(black_box(), scheduler=cluster.scheduler_address, samples=1000, progress=True, **OPTIONS)
    assert_lost(result, "no worker joined the cluster in 2 seconds")
    assert "waiting up to 2 s for a worker" in capsys.readouterr().err


@pytest.mark.parametrize("status", ["max_seconds", "interrupted"])
def test_waiting_can_be_stopped_and_leaves_no_task(cluster, monkeypatch, status):
    def press():
        wait_until(lambda: cluster.scheduler.tasks)
        if status == "interrupted":
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(budget, "_GRACE_SECONDS", 0.1)
    limit = 1 if status == "max_seconds" else 50
    with distributed.Client(cluster) as client, joblib.parallel_config(backend="dask", client=client):
        with meanwhile(press):
            result = mcsim.simulate(black_box(), samples=1000, max_seconds=limit, **OPTIONS)
        wait_until(lambda: not cluster.scheduler.tasks)
    assert result.status == status
    assert_equals_one_core(result)


def test_slow_shard_is_no_loss(cluster, monkeypatch):
    cluster.scale(1)
    cluster.wait_for_workers(1)
    monkeypatch.setattr(cluster_run, "_WORKER_SECONDS", 1.5)
    model = black_box(lambda: time.sleep(0.15))
    assert mcsim.simulate(model, scheduler=cluster.scheduler_address, samples=32, **OPTIONS).samples == 32


@pytest.mark.parametrize("allowed_failures", [3, 0])
def test_run_goes_on_when_a_worker_dies_once(start, tmp_path, allowed_failures):
    """The last worker is replaced; or Dask blames the task, as it may when many workers go at once."""

    def die_once():
        with suppress(FileExistsError):
            (tmp_path / "died").touch(exist_ok=False)
            os.kill(os.getpid(), signal.SIGKILL)

    def replace():
        if allowed_failures:
            first.wait(120)
            start(scheduler, lacking=["joblib"])

    scheduler = start(lacking=["mcsim", "joblib", "numba"], allowed_failures=allowed_failures)
    first = start(scheduler)
    if not allowed_failures:
        start(scheduler)
    with meanwhile(replace):
        result = mcsim.simulate(black_box(die_once), scheduler=scheduler.address, samples=500, **OPTIONS)
    assert result.samples == 500 and (tmp_path / "died").exists()
    assert_equals_one_core(result)


@pytest.mark.parametrize(
    ("allowed_failures", "patience", "cause"), [(3, 1.5, "lost its last worker"), (0, 45, "workers keep dying")]
)
def test_model_that_kills_its_worker(start, monkeypatch, allowed_failures, patience, cause):
    monkeypatch.setattr(cluster_run, "_WORKER_SECONDS", patience)
    start(scheduler := start(allowed_failures=allowed_failures))
    model = black_box(lambda: os.kill(os.getpid(), signal.SIGKILL))
    assert_lost(mcsim.simulate(model, scheduler=scheduler.address, samples=500, **OPTIONS), cause)


def test_last_worker_frozen(start, cluster, monkeypatch):
    monkeypatch.setattr(cluster_run, "_WORKER_SECONDS", 1.5)
    start(cluster.scheduler).send_signal(signal.SIGSTOP)
    model = mcsim.LimitState("1 - u", {"u": mcsim.Normal(0, 1)})
    result = mcsim.simulate(model, scheduler=cluster.scheduler_address, samples=1e8, **OPTIONS)
    assert_lost(result, "lost its last worker", model)


@pytest.mark.parametrize(
    ("fate", "cause"), [("SIGKILL", "connection to the scheduler was lost"), ("SIGSTOP", "has not answered")]
)
def test_scheduler_lost(start, run_on, monkeypatch, fate, cause):
    def strike():
        with distributed.Client(scheduler.address, set_as_default=False) as client:
            wait_until(lambda: client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))
        scheduler.send_signal(getattr(signal, fate))

    monkeypatch.setattr(cluster_run, "_SCHEDULER_SECONDS", 2)
    scheduler = start()
    with meanwhile(strike):
        assert_lost(run_on(scheduler.address, black_box(), samples=1000), cause)


@pytest.mark.parametrize("module", ["mcsim", "numba"])
def test_late_worker_that_lacks_a_package(start, cluster, module):
    def join():
        wait_until(lambda: cluster.scheduler.tasks)
        start(cluster.scheduler, lacking=[module])

    with meanwhile(join), pytest.raises(mcsim.ModelError, match=f"worker.*127.0.0.1.*{module}|worker on .*{module}"):
        mcsim.simulate(black_box(), scheduler=cluster.scheduler_address, samples=1000, **OPTIONS)


def test_worker_that_lacks_the_users_module(start, cluster, tmp_path, monkeypatch):
    (tmp_path / "my_solver.py").write_text("def solve(): pass")
    monkeypatch.syspath_prepend(tmp_path)
    start(cluster.scheduler)
    for use in (importlib.import_module("my_solver").solve, lambda: importlib.import_module("my_solver")):
        with pytest.raises(mcsim.ModelError, match="No module named 'my_solver'"):
            mcsim.simulate(black_box(use), scheduler=cluster.scheduler_address, samples=1000, **OPTIONS)


def test_local_process_dies():
    model = black_box(lambda: os.kill(os.getpid(), signal.SIGKILL))
    with joblib.parallel_config("loky", n_jobs=2):
        assert_lost(mcsim.simulate(model, samples=1000, **OPTIONS), "a worker process died")


def test_local_worker_runs_out_of_memory():
    with joblib.parallel_config("threading", n_jobs=2):
        assert_lost(mcsim.simulate(black_box(lambda: bytes(2**60)), samples=1000, **OPTIONS), "out of memory")


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_endless_local_shard_is_left(backend, monkeypatch, tmp_path):
    def endless():
        (mark := tmp_path / str(threading.get_ident())).touch()
        try:
            while True:
                heartbeat()
                time.sleep(0.01)
        finally:
            mark.unlink()

    monkeypatch.setattr(budget, "_GRACE_SECONDS", 0.1)
    with joblib.parallel_config(backend, n_jobs=2):
        result = mcsim.simulate(black_box(endless), samples=1000, max_seconds=0.5, **OPTIONS)
    assert result.status == "max_seconds"
    assert_equals_one_core(result)
    if backend == "threading":
        wait_until(lambda: not os.listdir(tmp_path))


@pytest.mark.parametrize(("backend", "jobs"), [("threading", 3), ("threading", 200), ("sequential", 2), ("loky", 1)])
def test_other_backends(backend, jobs):
    with joblib.parallel_config(backend, n_jobs=jobs):
        result = mcsim.simulate(black_box(), samples=1000, **OPTIONS)
    assert result.samples == 1000
    assert_equals_one_core(result)


def test_refused_backend_and_too_many_jobs():
    with (
        joblib.parallel_config("multiprocessing", n_jobs=2),
        pytest.raises(mcsim.ModelError, match="'multiprocessing'"),
    ):
        mcsim.simulate(black_box(), samples=1000, **OPTIONS)
    for model in (black_box(), mcsim.LimitState("1 - u", {"u": mcsim.Normal(0, 1)})):
        with pytest.raises(mcsim.ModelError, match=r"too many jobs.*100,000, and the limit is"):
            mcsim.simulate(model, samples=1e6, n_jobs=100_000, **OPTIONS)
