"""Embeddings that are kept on disk, image by image, so that none has to be made twice.

An image is known by its file's content, so it may be renamed or moved. A network is known by its
weights and its settings. Neither shows a change in code, such as a transform's `Lambda`. So each
entry names the pass that wrote it, and is served only once a few images of that pass have been
run again, and have come out the same. Passes that have both been checked in one call count as one
from then on, so that a cache that was filled image by image costs no more than any other.
"""

import hashlib
import json
import sqlite3
import uuid
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

from .._support import is_close, note, subsample, warn

FILE_NAME = "embeddings-1.sqlite"  # a new layout gets a new number
CHECKED_IMAGES = 4  # of each earlier pass, in each call
LOCK_SECONDS = 60  # to wait while another process writes

_CREATE = """CREATE TABLE IF NOT EXISTS embeddings (
    network TEXT, image BLOB, facts TEXT, numbers BLOB, checksum INTEGER,
    PRIMARY KEY (network, image))"""
_SELECT = "SELECT facts, numbers, checksum FROM embeddings WHERE network = ? AND image = ?"
_INSERT = "INSERT OR REPLACE INTO embeddings VALUES (?, ?, ?, ?, ?)"

_CREATE_MERGED = "CREATE TABLE IF NOT EXISTS merged (writer TEXT PRIMARY KEY, counts_as TEXT)"
_INDEX_MERGED = "CREATE INDEX IF NOT EXISTS by_target ON merged (counts_as)"
_SELECT_MERGED = "SELECT counts_as FROM merged WHERE writer = ?"
_INSERT_MERGED = "INSERT OR REPLACE INTO merged VALUES (:writer, :counts_as)"
_UPDATE_MERGED = "UPDATE merged SET counts_as = :counts_as WHERE counts_as = :writer"


class Entry(NamedTuple):
    """One image's `embedding` and any `logits` on the CPU, with what its preparation showed."""

    embedding: Tensor
    logits: Tensor | None
    losses: list[Any]
    input_size: tuple[int, ...] | None


class Stored(NamedTuple):
    """An `entry`, the pass that it is from, and by how much that may have rounded."""

    entry: Entry
    writer: str
    tolerance: float


Keys: TypeAlias = Mapping[int, bytes | None]
"""The `key_of` some images, by their positions."""


class EmbeddingCache:
    """Reads and writes the entries of one `network`, as `hash_network` names it, for one call.

    SQLite keeps the file whole through a kill, and lets several processes share it. If it cannot
    be used, a warning says so, and the call goes on without it. One other thread may `read` and
    `save`, so that the thread which feeds the network does not wait for the disk.
    """

    def __init__(self, folder: Path, network: str, tolerance: float) -> None:
        self.path = folder / FILE_NAME
        self.network = network
        self.tolerance = tolerance
        self._writer = uuid.uuid4().hex
        self._is_current = {self._writer: True}  # for each pass that has been checked
        self._is_in_use = False  # whether any entries are of that writer
        self._failed: set[str] = set()
        self._first_error: Exception | None = None

    def verified(
        self, stored: Mapping[int, Stored], embed: Callable[[Sequence[int]], Mapping[int, Entry]]
    ) -> dict[int, Entry]:
        """Return those of the `stored` entries that hold. `embed` runs some again, by position."""
        by_writer = defaultdict(list)
        for position, x in stored.items():
            if x.writer not in self._is_current:
                by_writer[x.writer].append(position)
        for writer, positions in sorted(by_writer.items()):
            checked = subsample(positions, CHECKED_IMAGES)
            again = embed(checked)
            self._is_current[writer] = all(self._agrees(stored[x], again.get(x)) for x in checked)
        current = [writer for writer in sorted(by_writer) if self._is_current[writer]]
        if len(current) < len(by_writer):
            note("cache_outdated", folder=self.path.parent)
        self._merge(current)
        return {at: x.entry for at, x in stored.items() if self._is_current[x.writer]}

    def save(self, keys: Keys, entries: Mapping[int, Entry]) -> None:
        """Write the `entries` of images that have a key, all or none."""
        rows = [
            (self.network, keys[at], *self._encode(x)) for at, x in entries.items() if keys.get(at)
        ]
        if rows and not self._failed:
            with self._giving_up_on_error("write"):
                self.path.parent.mkdir(parents=True, exist_ok=True)
                with self._connection() as connection, connection:
                    connection.execute(_CREATE)
                    connection.executemany(_INSERT, rows)
                self._is_in_use = True

    def warn_of_failure(self) -> None:
        """Warn once if the cache could not be read or written."""
        error = self._first_error
        if error is not None:
            self._first_error = None
            warn("cache_not_written", folder=self.path.parent, error=error)

    def _merge(self, writers: list[str]) -> None:
        """Let these passes, which have just been checked, and the present one count as one."""
        if writers and not self._is_in_use:
            self._writer, *writers = writers
            self._is_in_use = True
        pairs = [{"writer": writer, "counts_as": self._writer} for writer in writers]
        if pairs and not self._failed:
            # A cache that may only be read serves as well, with more images run again.
            with suppress(sqlite3.Error), self._connection() as connection, connection:
                connection.execute(_CREATE_MERGED)
                connection.execute(_INDEX_MERGED)
                connection.executemany(_UPDATE_MERGED, pairs)
                connection.executemany(_INSERT_MERGED, pairs)

    def read(self, keys: Keys) -> dict[int, Stored]:
        """Return what is stored for these images. A damaged entry counts as missing."""
        stored: dict[int, Stored] = {}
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
                merged = {x: _counts_as(connection, x) for x in {x.writer for x in stored.values()}}
                return {at: x._replace(writer=merged[x.writer]) for at, x in stored.items()}
        return stored

    def _agrees(self, stored: Stored, fresh: Entry | None) -> bool:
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
        """If the block fails, note why, and that this `action` is not to be tried again."""
        try:
            yield
        except (OSError, sqlite3.Error) as error:
            if not self._failed:
                self._first_error = error
            self._failed.add(action)


def _counts_as(connection: sqlite3.Connection, writer: str) -> str:
    """Return the pass that this one has been merged with, or else itself."""
    with suppress(sqlite3.OperationalError):  # none has been merged yet
        row = connection.execute(_SELECT_MERGED, (writer,)).fetchone()
        if row is not None:
            return str(row[0])
    return writer


def _decode(text: str, data: bytes) -> Stored:
    facts = json.loads(text)
    numbers = torch.from_numpy(np.frombuffer(data, facts["dtype"]).copy())
    embedding, logits = numbers.tensor_split([facts["width"]])
    size = facts["input_size"] and tuple(facts["input_size"])
    entry = Entry(embedding, logits if len(logits) else None, facts["losses"], size)
    return Stored(entry, facts["writer"], facts["tolerance"])


def _checksum(text: str, data: bytes) -> int:
    return zlib.crc32(data, zlib.crc32(text.encode()))


def _is_intact(text: Any, data: Any, checksum: Any) -> bool:
    return isinstance(text, str) and isinstance(data, bytes) and checksum == _checksum(text, data)


def hash_network(network: nn.Module, settings: Any) -> str:
    """Return a hash of the network's weights, and of `settings` that JSON can hold."""
    digest = hashlib.sha256(json.dumps(settings).encode())
    for weight in network.state_dict().values():
        if type(weight) is Tensor and weight.layout == torch.strided and not weight.is_meta:
            plain = weight.dequantize() if weight.is_quantized else weight
            digest.update(plain.cpu().contiguous().flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()[:32]
