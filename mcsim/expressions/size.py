"""Counts the nodes of graphs while they are made, so that one too large is refused before it fills the memory."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from mcsim.errors import ModelError
from mcsim.heartbeat import heartbeat

#: Operations and numbers in all of a model's variables, and again in all of its margins.
MAX_NODES = 2_000_000
_NODES_A_HEARTBEAT = 4096

#: Is called for each new node.
node_counter: ContextVar[Callable[[], None] | None] = ContextVar("node_counter", default=None)


@contextmanager
def limited_nodes(limit: int, things: str) -> Iterator[None]:
    """Raise ModelError at each node past the `limit`. Nodes count towards the limits further out too."""
    outer, made = node_counter.get(), 0

    def count() -> None:
        nonlocal made
        made += 1
        if made > limit:
            raise ModelError(f"too many {things}: the limit is {limit:,}; give repeated terms a name as variables")
        if outer is not None:
            outer()
        elif made % _NODES_A_HEARTBEAT == 0:
            heartbeat()

    token = node_counter.set(count)
    try:
        yield
    finally:
        node_counter.reset(token)
