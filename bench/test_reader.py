"""Reading a long record: against pandas, which checks nothing, and at ten times the length."""

import time
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from mcsim.files.table import read_record

ROWS = 1_000_000


@pytest.fixture(scope="module")
def records(tmp_path_factory):
    """Files of a time and a load, by their number of rows."""
    loads = [f"{load:.4f}" for load in np.random.default_rng(1).normal(0, 10, ROWS)]
    paths = {}
    for rows in (ROWS, 10 * ROWS):
        paths[rows] = tmp_path_factory.mktemp("reader") / "record.csv"
        with paths[rows].open("w") as file:
            file.write("time,load\n")
            for start in range(0, rows, ROWS):
                file.writelines(f"{step / 100},{load}\n" for step, load in enumerate(loads, start))
    yield paths
    for path in paths.values():
        path.unlink()


def cpu_seconds(read, path):
    start = time.process_time()
    read(path)
    return time.process_time() - start


def peak_bytes(path):
    """The most memory that Python and NumPy hold during the read."""
    tracemalloc.start()
    read_record(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def test_against_pandas(records, figure):
    path = records[ROWS]
    assert np.allclose(read_record(path).values, pd.read_csv(path)["load"], rtol=1e-14)
    ours = min(cpu_seconds(read_record, path) for _ in range(3))
    theirs = min(cpu_seconds(pd.read_csv, path) for _ in range(3))
    figure(f"reader {ours / ROWS * 1e9:.0f} ns a row: {theirs / ours:.2f}x the speed of pandas")


def test_ten_times_the_rows(records, figure):
    seconds = [cpu_seconds(read_record, path) for path in records.values()]
    peaks = [peak_bytes(path) for path in records.values()]
    figure(f"1e7 rows: {seconds[1]:.1f} s, {seconds[1] / seconds[0]:.1f}x the time of 1e6")
    figure(f"1e7 rows: {peaks[1] / 1e7:.0f} bytes a row, {peaks[1] / peaks[0]:.1f}x the memory of 1e6")
    assert peaks[1] < 11 * peaks[0]
