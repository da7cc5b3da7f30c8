"""Saved results and checkpoints. Both are JSON with a format version, and hold no code."""

from __future__ import annotations

import base64
import hashlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from mcsim.errors import ModelError, located
from mcsim.files.text import decode, open_regular
from mcsim.results.estimate import RESULT_VERSION, Estimate
from mcsim.statistics.tally import Tally

CHECKPOINT_VERSION = 2
_CHECKPOINT = "mcsim checkpoint"
_ARRAY_TYPES = {"f": "<f8", "i": "<i8", "u": "<i8", "b": "<i8"}


def load_result(path: str | os.PathLike[str]) -> Estimate:
    """The result in a file from `Estimate.save` or `mcsim run --json`, or the estimate so far in a checkpoint."""
    with located(str(path)):
        document = _read_json(Path(path), "result or checkpoint")
        if document.get("format") == _CHECKPOINT:
            document = _checkpoint_content(document)["result"]
            if document is None:
                raise ModelError("this checkpoint holds no samples yet")
        _check_version(document, RESULT_VERSION, "result")
        try:
            return Estimate.from_dict(document)
        except (KeyError, TypeError, ValueError) as error:
            raise ModelError(f"the result is damaged ({error!r})") from None


def read_checkpoint(path: Path) -> dict[str, Any]:
    document = _read_json(path, "checkpoint")
    if document.get("format") != _CHECKPOINT:
        raise ModelError("this is not an mcsim checkpoint")
    return _checkpoint_content(document)


def checkpoint_text(content: dict[str, Any]) -> str:
    head = {"format": _CHECKPOINT, "format_version": CHECKPOINT_VERSION, "sha256": digest_of(content)}
    return json.dumps(head | {"content": content}, allow_nan=False) + "\n"


def digest_of(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _read_json(path: Path, kind: str) -> dict[str, Any]:
    with open_regular(path) as file:
        data = file.read()
    try:
        document = json.loads(decode(data))
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict):
        raise ModelError(f"this is not an mcsim {kind}, or it is damaged")
    return document


def _check_version(document: dict[str, Any], newest: int, kind: str) -> None:
    version = document.get("format_version")
    if type(version) is not int or version < 1:
        raise ModelError(f"this is not an mcsim {kind}: it has no format_version")
    if version > newest:
        raise ModelError(f"this {kind} has format version {version}, and needs a newer mcsim")


def _checkpoint_content(document: dict[str, Any]) -> dict[str, Any]:
    _check_version(document, CHECKPOINT_VERSION, "checkpoint")
    if not isinstance(document.get("content"), dict) or digest_of(document["content"]) != document.get("sha256"):
        raise ModelError("the checkpoint is damaged: its checksum does not match")
    if document["format_version"] == 1:
        return {"behaviour": None, "last_shard": []} | document["content"]
    return document["content"]


def tally_to_json(tally: Tally) -> list[list[Any]]:
    """Rows of [name, whole number] or [name, type, shape, base 64], in order, so that every bit comes back."""
    rows: list[list[Any]] = []
    for name, value in tally.items():
        if isinstance(value, int | np.integer):
            rows.append([name, int(value)])
        else:
            kind = _ARRAY_TYPES[np.asarray(value).dtype.kind]
            rows.append(
                [name, kind, list(np.shape(value)), base64.b64encode(np.asarray(value, kind).tobytes()).decode()]
            )
    return rows


def tally_from_json(rows: list[list[Any]]) -> Tally:
    tally: Tally = {}
    for name, *stored in rows:
        if len(stored) == 1:
            tally[name] = stored[0]
        else:
            kind, shape, data = stored
            tally[name] = np.frombuffer(base64.b64decode(data), _ARRAY_TYPES[kind[1]]).reshape(shape).copy()[()]
    if "failure_time_sum" in tally:
        tally["failure_time_sums"] = _spread_over_bins(tally.pop("failure_time_sum"), tally["failure_times"][0])
    return tally


def _spread_over_bins(total: float, counts: np.ndarray) -> np.ndarray:
    """Some checkpoints hold one sum of the times of failure. Each bin gets its part as if they lay at its middle."""
    parts = counts * np.maximum(np.arange(len(counts)) - 0.5, 0)
    return np.stack([parts * total / (parts.sum() or 1), np.zeros(len(counts))])
