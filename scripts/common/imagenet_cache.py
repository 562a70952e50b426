"""Embeddings of a folder, which are kept on disk so that an interrupted run resumes."""

from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

import evt_torch as evt
from evt_torch.data.distributed import all_gather_rows, rank_and_size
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

    def everywhere(self, folder: ImageSet) -> tuple[Tensor, Tensor]:
        """Embed this rank's share, and return all ranks' rows with a mask of the readable files."""
        rows, readable = self(local_share(folder))
        return all_gather_rows(torch.as_tensor(rows).cpu())[0], all_gather_rows(readable)[0]

    def __call__(self, folder: ImageSet) -> Embedded:
        rows = self.model.embed_known(folder, progress=True, cache=self.cache).embeddings
        readable = torch.ones(len(folder), dtype=torch.bool)
        readable[list(folder.unreadable)] = False
        return Embedded(rows, readable)
