"""A real Dask scheduler with worker processes, on loopback."""

import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time

import joblib
import pytest

import mcsim
from support import CASES, command

distributed = pytest.importorskip("distributed")
FLOOR = CASES / "limit_states/floor_two_of_four.toml"


@pytest.fixture(scope="module")
def client():
    mcsim.simulate(mcsim.load(FLOOR), samples=10)  # so that the workers find the kernels cached
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options, silence_logs=50) as cluster, distributed.Client(cluster) as connected:
        yield connected


def shards_run(client):
    """For each worker: the shards that it has run, and the samplers that it unpacked for them."""

    def count():
        from mcsim.runner.workers import _unpack

        return _unpack.cache_info().hits + _unpack.cache_info().misses, _unpack.cache_info().misses

    return list(client.run(count).values())


def alone(model, **options):
    return mcsim.simulate(model, seed=1, n_jobs=1, **options)


def test_command_equals_one_core_and_workers_load_once(client):
    arguments = ["--method=crude", "--samples=2e7", "--seed=1", "--json", f"--scheduler={client.scheduler.address}"]
    done = command("run", FLOOR, *arguments)
    assert done.stderr == ""
    assert mcsim.Estimate.from_dict(json.loads(done.stdout)) == alone(mcsim.load(FLOOR), method="crude", samples=2e7)
    assert sum(shards for shards, _ in shards_run(client)) > 20 and all(loads <= 1 for _, loads in shards_run(client))

    def compilations():
        from mcsim_kernels.crude import count_failures

        return sum(count_failures.stats.cache_misses.values())

    assert set(client.run(compilations).values()) == {0}


@pytest.mark.parametrize("case", ["rare/rp110", "frames/portal"])
def test_users_own_parallel_config(client, case):
    model = mcsim.load(CASES / f"{case}.toml")
    before = shards_run(client)
    with joblib.parallel_config(backend="dask", client=client):
        result = mcsim.simulate(model, seed=1, target_cov=0.01)
    assert result == alone(model, target_cov=0.01) and shards_run(client) != before


def test_lambda_from_main(client):
    script = f"""
import math, mcsim
limit = 2
model = mcsim.LimitState(lambda u: limit - math.fsum([u]), {{"u": mcsim.Normal(0, 1)}})
options = dict(method="crude", samples=20_000, seed=1)
assert mcsim.simulate(model, scheduler={client.scheduler.address!r}, **options) == mcsim.simulate(model, **options)
"""
    before = shards_run(client)
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
    assert shards_run(client) != before


def test_data_file_that_only_the_client_had(client, tmp_path):
    (tmp_path / "x.csv").write_text("x\n" + "\n".join(map(str, range(5000))))
    text = '[variables]\nX = { dist = "empirical", file = "x.csv" }\n[limit_state]\ng = "X - 50"'
    (tmp_path / "model.toml").write_text(text)
    model = mcsim.load(tmp_path / "model.toml")
    (tmp_path / "x.csv").unlink()
    options = {"method": "crude", "samples": 3e6}
    assert mcsim.simulate(model, seed=1, scheduler=client.scheduler.address, **options) == alone(model, **options)


def test_worker_killed_midway(client):
    model, options = mcsim.load(FLOOR), {"method": "crude", "samples": 2e8}
    victim, start = next(iter(client.run(os.getpid).values())), sum(shards for shards, _ in shards_run(client))
    killed = threading.Event()

    def kill_midway():
        while sum(shards for shards, _ in shards_run(client)) < start + 30:
            time.sleep(0.01)
        os.kill(victim, signal.SIGKILL)
        killed.set()

    threading.Thread(target=kill_midway, daemon=True).start()
    result = mcsim.simulate(model, seed=1, scheduler=client.scheduler.address, **options)
    assert killed.is_set() and result == alone(model, **options)


def test_bad_scheduler(monkeypatch):
    monkeypatch.setattr("mcsim.runner.cluster._CONNECT_SECONDS", 0.3)
    model = mcsim.load(FLOOR)
    with socket.socket() as closed:  # bound but not listening, so no one else can have the port
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(mcsim.ModelError, match="cannot reach the scheduler"):
            mcsim.simulate(model, scheduler=address)
        with pytest.raises(mcsim.ModelError, match="would ignore n_jobs"):
            mcsim.simulate(model, scheduler=address, n_jobs=2)
