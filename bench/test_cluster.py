"""What a shard costs on a Dask cluster beyond its own work, and what that implies for a large one."""

import time

import distributed
import joblib

import mcsim
from harness import CASES, duration
from mcsim.estimators.crude import Crude
from mcsim.runner import sampler as schedule
from mcsim.runner.options import Options

MODEL = mcsim.load(CASES / "limit_states/r_minus_s.toml")
SAMPLES, SHARDS, CORES = 10**10, 2000, 1000


def seconds(samples, **options):
    start = time.perf_counter()
    mcsim.simulate(MODEL, method="crude", samples=samples, seed=1, **options)
    return time.perf_counter() - start


def test_overhead_a_shard(figure, monkeypatch):
    seconds(10)
    alone = min(seconds(SAMPLES, n_jobs=1) for _ in range(2))
    work = alone / SAMPLES * next(Crude(MODEL, Options()).shards(10**6, 10**15)).size
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(**options, silence_logs=50) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask", client=client),
    ):
        seconds(10**8)
        speed_up = alone / seconds(SAMPLES)
        # Shards of one sample, so that all their time is overhead; then in the batches of a large cluster.
        monkeypatch.setattr(schedule, "_FIRST_WORK", 1)
        monkeypatch.setattr(schedule, "_MOST_WORK", 1)
        single = seconds(SHARDS) / SHARDS
        monkeypatch.setattr("mcsim.runner.workers._WORKERS_A_SHARD_IN_BATCH", 32 * 2 / CORES)
        batched = seconds(10 * SHARDS) / (10 * SHARDS)
    figure(f"two Dask workers: {speed_up:.2f}x one core; a full shard takes {duration(work)}")
    figure(f"overhead a shard: {duration(single)} alone, {duration(batched)} in the batches of {CORES} cores")
    for cores, overhead in ((10, single), (100, single / 4 + batched), (CORES, batched)):
        # Each shard's overhead is charged twice, to its worker and to the one client, which errs on the slow side.
        figure(f"projected for {cores} cores: {min(cores * work / (work + overhead), work / overhead):.0f}x one core")
