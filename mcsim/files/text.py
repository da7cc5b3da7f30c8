"""Open users' files safely, and turn their bytes into text whatever saved them."""

from __future__ import annotations

import codecs
import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO

from mcsim.errors import ModelError, brief

CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "big5")

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY_BYTES = "mcsim-stray-bytes"
_SAMPLE_BYTES = 1 << 16


def _stray_as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_STRAY_BYTES, _stray_as_western)


@contextmanager
def open_regular(file: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a regular file for reading; a folder, device, pipe or URL is a ModelError."""
    if not isinstance(file, str | os.PathLike):
        raise ModelError(f"file must be a path, not {brief(file)}")
    if re.search(r"(^|[/\\])(https?|ftp|s3|file):/", os.fspath(file), re.IGNORECASE):
        raise ModelError("this is a URL, and only files are read: download it first")
    try:
        # Checked before opening, because opening a pipe waits for a writer.
        mode = os.stat(file).st_mode
        if not stat.S_ISREG(mode):
            raise ModelError("this is a folder, not a file" if stat.S_ISDIR(mode) else "this is not a regular file")
        with open(file, "rb") as stream:
            yield stream
    except FileNotFoundError:
        raise ModelError("no such file") from None
    except OSError as error:
        raise ModelError(f"the file cannot be read: {error.strerror or error}") from None
    except ValueError as error:
        if "null" not in str(error) or isinstance(error, ModelError):
            raise
        raise ModelError("the file's name holds a NUL character") from None


def decode(data: bytes, encoding: str | None = None) -> str:
    """The text of a file in UTF-8, UTF-16 or UTF-32 (with or without a byte-order mark) or a legacy code page."""
    name, errors = codec(data, encoding)
    try:
        return data.decode(name, errors).lstrip("\ufeff")
    except UnicodeError as error:
        raise undecodable(name, error) from None


def undecodable(encoding: str, error: UnicodeError) -> ModelError:
    """The error for bytes that are not text in `encoding`."""
    return ModelError(f"the file is not valid {encoding} text ({getattr(error, 'reason', error)})")


def codec(start: bytes, encoding: str | None = None) -> tuple[str, str]:
    """The encoding and error handler for a file that begins with `start`.

    A code page can only be guessed, but digits and separators are the same in all of them.
    """
    if encoding is not None:
        try:
            "".encode(encoding)
        except (LookupError, TypeError, ValueError):
            raise ModelError(f"unknown encoding {brief(encoding)}; try utf-8, utf-16 or cp1252") from None
        return encoding, "strict"
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name, _STRAY_BYTES if name == "utf-8-sig" else "strict"
    sample = start[:_SAMPLE_BYTES]
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if max(even, odd) > len(sample) / 8 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-le" if odd > even else "utf-16-be", "strict"
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(sample)
    strays = text.count("\ufffd")
    if 2 * strays <= len(text) - len(text.encode("ascii", "ignore")):
        return "utf-8", _STRAY_BYTES
    return _code_page(sample), "replace"


def _code_page(sample: bytes) -> str:
    # Western text has lone accents and signs among plain letters; other scripts have runs of high bytes.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        return "cp1252"
    from charset_normalizer import from_bytes

    telling = b"\n".join(line for line in sample.splitlines() if not line.isascii())
    best = from_bytes(telling, cp_isolation=list(CODE_PAGES)).best()
    return best.encoding if best else "cp1252"
