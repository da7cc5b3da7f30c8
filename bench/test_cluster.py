"""What a shard costs on a Dask cluster beyond its own work, and what that implies for a large one."""

import math

import distributed
import pytest

import mcsim
from harness import CASES, Work, duration
from mcsim.estimators.crude import Crude
from mcsim.runner import cluster_run
from mcsim.runner import sampler as schedule
from mcsim.runner.options import Options

MODEL = mcsim.load(CASES / "limit_states/r_minus_s.toml")
SAMPLES = 4 * 10**9
WORKERS_A_SHARD = cluster_run._THREADS_A_SHARD_IN_BATCH


def work(samples, **options):
    return Work(lambda: mcsim.simulate(MODEL, method="crude", samples=samples, seed=1, **options), samples)


@pytest.fixture(scope="module")
def address():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options, silence_logs=50) as cluster:
        yield cluster.scheduler_address


def test_two_workers(race, address):
    """The scheduler and the client share the two cores with the workers here."""
    baselines = {"one core": work(SAMPLES, n_jobs=1), "two threads": work(SAMPLES, n_jobs=2)}
    race("r_minus_s on two Dask workers", work(SAMPLES, scheduler=address), baselines, rounds=3)


def test_overhead_a_shard(figure, monkeypatch, address):
    full_size = next(Crude(MODEL, Options()).shards(10**6, 10**15)).size
    full = full_size * min(work(10**8, n_jobs=1).seconds_per_unit() for _ in range(5))
    # Shards of one sample, so that all their time is overhead.
    monkeypatch.setattr(schedule, "_FIRST_WORK", 1)
    monkeypatch.setattr(schedule, "_MOST_WORK", 1)
    for cores in (10, 100, 1000):
        batch = math.ceil(cores / WORKERS_A_SHARD)
        monkeypatch.setattr(cluster_run, "_THREADS_A_SHARD_IN_BATCH", 2 / batch)
        overhead = work(500 * batch, scheduler=address).seconds_per_unit()
        # The overhead is charged to each shard's worker, and again to the one client, which has to keep up with all.
        projected = min(cores * full / (full + overhead), full / overhead)
        figure(
            f"in the batches of {cores} cores, a shard of {duration(full)} has {duration(overhead)} of overhead: "
            f"projected {projected:.0f}x one core"
        )
