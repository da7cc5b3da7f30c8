"""A Dask cluster as joblib's backend, and the loss of any kind of worker."""

from __future__ import annotations

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from mcsim.errors import ModelError, brief

_CONNECT_SECONDS, _CLOSE_SECONDS = 10, 2


class WorkersLost(Exception):
    """The run cannot go on. The text is the cause."""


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

    def close() -> None:
        with suppress(OSError):
            client.close()

    def is_shown(record: logging.LogRecord) -> bool:
        """Dask logs a traceback when a client is closed while it tries to reconnect."""
        return not record.exc_info

    try:
        with joblib.parallel_config(backend="dask", client=client, n_jobs=-1, wait_for_workers_timeout=0):
            yield
    finally:
        # Closing waits to send what is left, which a frozen scheduler never takes.
        closing = threading.Thread(target=close, daemon=True)
        logger = logging.getLogger("distributed.client")
        logger.addFilter(is_shown)
        closing.start()
        closing.join(_CLOSE_SECONDS)
        logger.removeFilter(is_shown)
