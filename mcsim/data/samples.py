"""Measured values as the functions of this package take them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from mcsim.arrays import refuse_masked
from mcsim.errors import ModelError, brief
from mcsim.files.reading import Reading
from mcsim.terminal import printable


def as_sample(name: str, values: Any, least: int = 1, purpose: str = "") -> np.ndarray:
    """A read-only float64 copy of `values`: one row or column of at least `least` finite numbers."""
    refuse_masked(name, values)
    try:
        given = values if isinstance(values, np.ndarray) or hasattr(values, "to_numpy") else list(values)
        array = np.asarray(given)
        if isinstance(values, str | bytes | dict) or array.dtype.kind not in "fiuO":
            raise TypeError
        sample = array.astype(float)
    except (TypeError, ValueError, OverflowError):
        raise ModelError(f"{name} must be a list of numbers, not {brief(values)}") from None
    if sample.size not in sample.shape:
        raise ModelError(f"{name} must be one list of numbers, not an array of shape {sample.shape}")
    sample = sample.ravel()
    if not np.isfinite(sample).all():
        position = int(np.argmin(np.isfinite(sample)))
        raise ModelError(f"{name} must be finite, but the value at index {position} is {sample[position]}")
    if len(sample) < least:
        raise ModelError(f"too few {name}: {purpose or 'this'} needs at least {least}, not {len(sample)}")
    sample.flags.writeable = False
    return sample


def with_readings(lines: Iterable[str], data_read: Iterable[Reading]) -> str:
    """A result's text, ending with what was read."""
    return "\n".join([*lines, *(printable(str(each)) for each in data_read)])
