"""Embeddings of a folder, streamed to disk so that an interrupted run resumes."""

import hashlib
import json
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.lib.format import open_memmap
from torch import Tensor
from tqdm.auto import tqdm

import evt_torch as evt
from evt_torch.inputs.distributed import all_gather_rows, rank_and_size
from evt_torch.inputs.images import Folder, Preprocessing, read_batches
from evt_torch.saving.files import atomic_write


def local_share(folder: Folder) -> Folder:
    """Return this rank's run of the folder's images."""
    rank, ranks = rank_and_size()
    n = len(folder.images)
    if n < ranks:
        raise ValueError(f"{folder.root} has {n} images for {ranks} processes; start fewer")
    images = folder.images[n * rank // ranks : n * (rank + 1) // ranks]
    return Folder(folder.root, images, [] if rank else folder.others)


class Embedded(NamedTuple):
    """One row of memory-mapped `rows` per image of the folder; zeros where not `readable`."""

    rows: np.ndarray
    readable: Tensor


class Embedder(NamedTuple):
    model: evt.OpenSetClassifier
    preprocessing: Preprocessing
    width: int
    cache: Path
    batch_size: int
    workers: int

    def everywhere(self, folder: Folder) -> tuple[Tensor, Tensor]:
        """Embed this rank's share, and return all ranks' rows with a mask of the readable ones."""
        rows, readable = self(local_share(folder))
        return all_gather_rows(torch.tensor(rows))[0], all_gather_rows(readable)[0]

    def __call__(self, folder: Folder) -> Embedded:
        self.cache.mkdir(parents=True, exist_ok=True)
        array = self.cache / f"{self._fingerprint(folder)}.npy"
        rows, progress = self._open(array, len(folder.images))
        if progress["done"] < len(rows):
            self._fill(rows, progress, folder, array.with_suffix(".json"))

        readable = torch.ones(len(rows), dtype=torch.bool)
        for position, reason in progress["failed"]:
            readable[position] = False
            print(f"Skipped {folder.images[position]}: {reason}", file=sys.stderr)
        if progress["failed"] or folder.others:
            counts = f"{len(progress['failed'])} unreadable, {len(folder.others)} not images"
            print(f"Files left out of {folder.root}: {counts}", file=sys.stderr)
        return Embedded(open_memmap(array, "r"), readable)

    def _open(self, array: Path, n: int) -> tuple[np.memmap, dict[str, Any]]:
        """Open the cache as far as it got, or a new one if it is absent or damaged."""
        try:
            progress = json.loads(array.with_suffix(".json").read_text(encoding="utf-8"))
            if array.stat().st_size > 4 * n * self.width:  # NumPy would pad a cut file with zeros
                return open_memmap(array, "r+"), progress
        except (OSError, ValueError):
            pass
        array.with_suffix(".json").unlink(missing_ok=True)
        return open_memmap(array, "w+", np.float32, (n, self.width)), {"done": 0, "failed": []}

    def _fill(self, rows: np.memmap, progress: dict[str, Any], folder: Folder, note: Path) -> None:
        """Embed the images that the cache lacks, and write down the progress after each batch."""
        start = progress["done"]
        paths = folder.images[start:]
        with tqdm(desc=folder.root.name, total=len(rows), initial=start, disable=None) as bar:
            for batch in read_batches(paths, self.preprocessing, self.batch_size, self.workers):
                embeddings = self.model.embed([batch.pixels], progress=False).embeddings
                rows[[start + position for position in batch.positions]] = embeddings.cpu().numpy()
                rows.flush()  # before the note, which vouches for these rows
                progress["failed"] += [(start + at, why) for at, why in batch.failed.items()]
                progress["done"] += len(batch.positions) + len(batch.failed)
                with atomic_write(note) as draft:
                    draft.write_text(json.dumps(progress), encoding="utf-8")
                bar.update(progress["done"] - bar.n)

    def _fingerprint(self, folder: Folder) -> str:
        """Return a hash of the network, the preprocessing and the files, to name the cache by."""
        digest = hashlib.sha256(f"{self.model.classifier}{self.preprocessing}".encode())
        for weight in self.model.classifier.state_dict().values():
            digest.update(weight.cpu().numpy().tobytes())
        for path in folder.images:
            status = path.stat() if path.exists() else path.lstat()
            digest.update(ascii((folder.name(path), status.st_size, status.st_mtime_ns)).encode())
        return digest.hexdigest()[:16]
