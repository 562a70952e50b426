"""Embeddings that are kept on disk, image by image, so that none has to be made twice.

An image is known by its file's content, so it may be renamed or moved. A network is known by its
weights and its settings. Neither shows a change in code, such as a transform's `Lambda`. So each
entry names the pass that wrote it, and is served only once a few images of that pass have been
run again, and have come out the same.
"""

import hashlib
import json
import sqlite3
import uuid
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

from .._support import is_close, note, subsample, warn

FILE_NAME = "embeddings-1.sqlite"  # a new layout gets a new number
CHECKED_IMAGES = 4  # of each earlier pass, in each call
LOCK_SECONDS = 60  # to wait while another process writes
READ_BYTES = 2**20

_CREATE = """CREATE TABLE IF NOT EXISTS embeddings (
    network TEXT, image BLOB, facts TEXT, numbers BLOB, checksum INTEGER,
    PRIMARY KEY (network, image))"""
_SELECT = "SELECT facts, numbers, checksum FROM embeddings WHERE network = ? AND image = ?"
_INSERT = "INSERT OR REPLACE INTO embeddings VALUES (?, ?, ?, ?, ?)"


class Entry(NamedTuple):
    """One image's `embedding` and any `logits` on the CPU, with what its preparation showed."""

    embedding: Tensor
    logits: Tensor | None
    losses: list[Any]
    input_size: tuple[int, ...] | None


class _Stored(NamedTuple):
    """An `entry`, the pass that it is from, and by how much that may have rounded."""

    entry: Entry
    writer: str
    tolerance: float


Keys: TypeAlias = Mapping[int, bytes | None]
"""The `key_of` some images, by their positions."""


class EmbeddingCache:
    """Reads and writes the entries of one `network`, as `hash_network` names it, for one call.

    SQLite keeps the file whole through a kill, and lets several processes share it. If it cannot
    be used, a warning says so, and the call goes on without it.
    """

    def __init__(self, folder: Path, network: str, tolerance: float) -> None:
        self.path = folder / FILE_NAME
        self.network = network
        self.tolerance = tolerance
        self._writer = uuid.uuid4().hex
        self._is_current = {self._writer: True}  # for each pass that has been checked
        self._failed: set[str] = set()

    def look_up(
        self, keys: Keys, embed: Callable[[Sequence[int]], Mapping[int, Entry]]
    ) -> dict[int, Entry]:
        """Return the entries that hold for these images. `embed` runs some again, by position."""
        stored = self._read(keys)
        for writer in sorted({x.writer for x in stored.values()} - self._is_current.keys()):
            own = [position for position, x in stored.items() if x.writer == writer]
            checked = subsample(own, CHECKED_IMAGES)
            again = embed(checked)
            is_current = all(self._agrees(stored[at], again.get(at)) for at in checked)
            self._is_current[writer] = is_current
            if is_current:
                self._writer = writer  # so that adding a few images a day leaves one pass to check
            else:
                note("cache_outdated", folder=self.path.parent)
        return {at: x.entry for at, x in stored.items() if self._is_current[x.writer]}

    def save(self, keys: Keys, entries: Mapping[int, Entry]) -> None:
        """Write the `entries` of images that have a key, all or none."""
        rows = [(self.network, keys[at], *self._encode(x)) for at, x in entries.items() if keys[at]]
        if rows and not self._failed:
            with self._giving_up_on_error("write"):
                self.path.parent.mkdir(parents=True, exist_ok=True)
                with self._connection() as connection, connection:
                    connection.execute(_CREATE)
                    connection.executemany(_INSERT, rows)

    def _read(self, keys: Keys) -> dict[int, _Stored]:
        """Return what is stored for these images. A damaged entry counts as missing."""
        stored: dict[int, _Stored] = {}
        if "read" in self._failed:
            return stored
        with self._giving_up_on_error("read"):
            if not self.path.is_file():
                return stored
            with self._connection() as connection:
                connection.execute(_CREATE)
                for position, key in keys.items():
                    row = connection.execute(_SELECT, (self.network, key)).fetchone()
                    if row is not None and _is_intact(*row):
                        stored[position] = _decode(*row[:2])
        return stored

    def _agrees(self, stored: _Stored, fresh: Entry | None) -> bool:
        """Return whether an image has come out as it is stored, up to rounding."""
        old = stored.entry
        if fresh is None or (old.logits is None) != (fresh.logits is None):
            return False
        tolerance = max(stored.tolerance, self.tolerance)
        pairs = (old.embedding, fresh.embedding), (old.logits, fresh.logits)
        return all(a is None or b is None or is_close(a, b, tolerance) for a, b in pairs)

    def _encode(self, entry: Entry) -> tuple[str, bytes, int]:
        """Return the facts, the numbers and the checksum of a row."""
        parts = [x for x in (entry.embedding, entry.logits) if x is not None]
        numbers = torch.cat(parts).numpy()  # in the embedding's type, which is float32 or wider
        facts = {
            "dtype": numbers.dtype.str,
            "width": len(entry.embedding),
            "losses": entry.losses,
            "input_size": entry.input_size,
            "writer": self._writer,
            "tolerance": self.tolerance,
        }
        text = json.dumps(facts)
        content = numbers.tobytes()
        return text, content, _checksum(text, content)

    def _connection(self) -> "closing[sqlite3.Connection]":
        return closing(sqlite3.connect(self.path, timeout=LOCK_SECONDS))

    @contextmanager
    def _giving_up_on_error(self, action: str) -> Iterator[None]:
        """Warn once if the block fails, and note that this `action` is not to be tried again."""
        try:
            yield
        except (OSError, sqlite3.Error) as error:
            if not self._failed:
                warn("cache_not_written", folder=self.path.parent, error=error)
            self._failed.add(action)


def _decode(text: str, data: bytes) -> _Stored:
    facts = json.loads(text)
    numbers = torch.from_numpy(np.frombuffer(data, facts["dtype"]).copy())
    embedding, logits = numbers.tensor_split([facts["width"]])
    size = facts["input_size"] and tuple(facts["input_size"])
    entry = Entry(embedding, logits if len(logits) else None, facts["losses"], size)
    return _Stored(entry, facts["writer"], facts["tolerance"])


def _checksum(text: str, data: bytes) -> int:
    return zlib.crc32(data, zlib.crc32(text.encode()))


def _is_intact(text: Any, data: Any, checksum: Any) -> bool:
    return isinstance(text, str) and isinstance(data, bytes) and checksum == _checksum(text, data)


def key_of(file: Path | None) -> bytes | None:
    """Return the hash of a file's content, or None if there is no file that can be read."""
    digest = hashlib.sha256()
    try:
        if file is None or not file.is_file():  # a pipe would block
            return None
        with file.open("rb") as stream:
            while part := stream.read(READ_BYTES):
                digest.update(part)
    except OSError:
        return None
    return digest.digest()


def hash_network(network: nn.Module, settings: Any) -> str:
    """Return a hash of the network's weights, and of `settings` that JSON can hold."""
    digest = hashlib.sha256(json.dumps(settings).encode())
    for weight in network.state_dict().values():
        if type(weight) is Tensor and weight.layout == torch.strided and not weight.is_meta:
            plain = weight.dequantize() if weight.is_quantized else weight
            digest.update(plain.cpu().contiguous().flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()[:32]
