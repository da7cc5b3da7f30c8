"""Keeps a file to one run at a time. The system frees the lock when its process ends, however that happens."""

from __future__ import annotations

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mcsim.errors import ModelError

#: The system's locks belong to a whole process, so its threads are kept apart here.
_held: dict[Path, object] = {}


@contextmanager
def exclusive_use(path: Path, kind: str) -> Iterator[bool]:
    """Refuses a file that is in use. Gives False where the folder or its file system allows no lock.

    The lock is on a hidden file beside `path`, since each save replaces that one.
    """
    target, claim = path.resolve(), object()
    in_use = ModelError(f"the {kind} {path} is in use by another run; wait for that to end, or name another file")
    if _held.setdefault(target, claim) is not claim:
        raise in_use
    with ExitStack() as stack:
        stack.callback(_held.pop, target)
        try:
            stack.enter_context(_locked(target.parent / f".{target.name}.lock"))
            is_locked = True
        except BlockingIOError:
            raise in_use from None
        except OSError:
            is_locked = False
        yield is_locked


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    with path.open("ab") as file:
        try:
            _lock(file.fileno())
            # A run that has just ended may have removed the file between our opening and locking it.
            is_ours = os.path.samestat(os.fstat(file.fileno()), path.stat())
        except OSError as error:
            if error.errno not in (errno.EACCES, errno.EAGAIN, errno.ENOENT):
                raise
            is_ours = False
        if not is_ours:
            raise BlockingIOError
        try:
            yield
        finally:
            with suppress(OSError):  # Windows removes no open file
                path.unlink()


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        # Unlike flock, this lock is not inherited by workers that outlive a killed run.
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
