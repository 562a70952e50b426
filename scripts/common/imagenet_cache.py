"""Embeddings of a folder, which are kept on disk so that an interrupted run resumes."""

from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

import evt_torch as evt
from evt_torch.data.distributed import rank_and_size
from evt_torch.data.images import ImageSet


def local_share(folder: ImageSet) -> ImageSet:
    """Return this rank's run of the folder's images."""
    rank, ranks = rank_and_size()
    n = len(folder.images)
    if n < ranks:
        raise ValueError(f"{folder.root} has {n} images for {ranks} processes; start fewer")
    images = folder.images[n * rank // ranks : n * (rank + 1) // ranks]
    return ImageSet(images, root=folder.root)


class Embedded(NamedTuple):
    """One of the `rows` for each image of a folder that is `readable`. They may be on disk."""

    rows: Any
    readable: Tensor


class Embedder(NamedTuple):
    model: evt.OpenSetClassifier
    cache: Path

    def whole(self, folder: ImageSet) -> tuple[Tensor, Tensor]:
        """Return the rows in memory, with a mask of the readable files. Ranks share the work."""
        rows, readable = self(folder)
        return torch.as_tensor(rows).cpu(), readable

    def __call__(self, folder: ImageSet) -> Embedded:
        rows = self.model.embed_known(folder, progress=True, cache=self.cache).embeddings
        readable = torch.ones(len(folder), dtype=torch.bool)
        readable[list(folder.unreadable)] = False
        return Embedded(rows, readable)
