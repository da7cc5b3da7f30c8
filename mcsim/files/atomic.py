"""Writing a file so that a crash or a full disk leaves the old one whole."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path

from mcsim.errors import ModelError


def replace_file(path: Path, text: str) -> None:
    """Write beside the file, flush to disk, then rename over it. Raises OSError."""
    path = path.resolve()
    if path.exists() and not path.is_file():
        raise OSError(0, "it is not an ordinary file")
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            file.write(text.encode())
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    with suppress(OSError):  # so that the rename survives a power cut; Windows cannot open a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def save_text(path: str | os.PathLike[str], text: str) -> None:
    """`replace_file`, with a failure as a ModelError."""
    try:
        replace_file(Path(path), text)
    except OSError as error:
        raise ModelError(f"cannot write {path}: {error.strerror or error}") from None
