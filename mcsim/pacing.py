"""Heartbeats for loops and array functions whose speed is not known beforehand."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

from mcsim.heartbeat import heartbeat

_Item = TypeVar("_Item")
_SECONDS = 0.1
_GROWTH = 8


def paced(items: Iterable[_Item]) -> Iterator[_Item]:
    """The items, with a heartbeat before the first and whenever one is due. That costs less than one for each."""
    due = 0.0
    for item in items:
        if time.perf_counter() >= due:
            heartbeat()
            due = time.perf_counter() + _SECONDS
        yield item


class PacedFunction:
    """An elementwise function of arrays, called on lots that are small enough for a heartbeat between them."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function, self._lot = function, _GROWTH

    def __call__(self, x: Any) -> Any:
        if np.size(x) <= 1:
            heartbeat()
            return self._function(x)
        rest, parts = np.ravel(x), []
        while rest.size:
            heartbeat()
            lot, rest = rest[: self._lot], rest[self._lot :]
            start = time.perf_counter()
            parts.append(self._function(lot))
            affordable = lot.size * _SECONDS / max(time.perf_counter() - start, 1e-9)
            self._lot = max(int(min(affordable, max(_GROWTH * lot.size, self._lot))), 2)
        return np.concatenate(parts).reshape(np.shape(x))
