"""Knowing an image file by its content, whatever it is called."""

import hashlib
from contextlib import suppress
from pathlib import Path
from typing import Any

from .decoding import is_file

LARGEST_FILE = 2**29  # bytes; the most pixels that are decoded take less, even uncompressed


def read_content(image: Any) -> bytes | None:
    """Return the bytes of an image file, or None if it is no file that can be read at once."""
    with suppress(OSError):
        if is_file(image) and Path(image).stat().st_size <= LARGEST_FILE:
            return Path(image).read_bytes()
    return None


def key_of(content: bytes | None) -> bytes | None:
    """Return the hash by which a cache knows a file with this `content`."""
    return None if content is None else hashlib.sha256(content).digest()
