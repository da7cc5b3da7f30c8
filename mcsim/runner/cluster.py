"""A Dask cluster as joblib's backend."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from mcsim.errors import ModelError, brief

_CONNECT_SECONDS, _WORKER_SECONDS = 10, 60


@contextmanager
def on_cluster(address: str) -> Iterator[None]:
    if not isinstance(address, str) or not address.strip():
        raise ModelError(f"scheduler must be an address such as tcp://host:8786, not {brief(address)}")
    try:
        from distributed import Client
    except ImportError:
        raise ModelError('a scheduler needs Dask: run pip install ".[dask]" in a clone of mcsim') from None
    import joblib

    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ModelError(f"cannot reach the scheduler {address}: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError:
            raise ModelError(f"the scheduler {address} has had no worker for {_WORKER_SECONDS} seconds") from None
        with joblib.parallel_config(backend="dask", client=client, n_jobs=-1):
            yield
