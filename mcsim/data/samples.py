"""Measured values as the functions of this package take them."""

from __future__ import annotations

from typing import Any

import numpy as np

from mcsim.errors import ModelError, brief


def as_sample(name: str, values: Any, least: int = 1, purpose: str = "") -> np.ndarray:
    """A read-only float64 copy of `values`: one row or column of at least `least` finite numbers."""
    try:
        given = values if isinstance(values, np.ndarray) or hasattr(values, "to_numpy") else list(values)
        array = np.asarray(given)
        if isinstance(values, str | bytes | dict) or array.dtype.kind not in "fiuO":
            raise TypeError
        sample = array.astype(float)
    except (TypeError, ValueError, OverflowError):
        raise ModelError(f"{name} must be a list of numbers, not {brief(values)}") from None
    if np.ma.is_masked(values):
        raise ModelError(f"{name} has masked values: pass its compressed() values")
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


def plain(value: Any) -> Any:
    """`value` for strict JSON: lists for arrays and tuples, None for NaN and infinity."""
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value
