"""Batches of image files, which skip and report unreadable ones."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from ..._support.randomness import loader_generator
from ..._support.tensors import blocks
from .decoding import UnreadableImage, read_image
from .preprocessing import Preprocessing


class Batch(NamedTuple):
    """The `pixels` of the files at `positions`, and the reason for each file that `failed`."""

    pixels: Tensor
    positions: list[int]
    failed: dict[int, str]


def read_batches(
    paths: Sequence[Path], preprocessing: Preprocessing, batch_size: int, workers: int = 0
) -> Iterator[Batch]:
    batches = _Batches(paths, preprocessing, batch_size)
    return iter(DataLoader(batches, None, num_workers=workers, generator=loader_generator()))


class _Batches(Dataset[Batch]):
    def __init__(self, paths: Sequence[Path], preprocessing: Preprocessing, size: int) -> None:
        self.paths, self.preprocessing = paths, preprocessing
        self.blocks = blocks(len(paths), size) if paths else []

    def __len__(self) -> int:
        return len(self.blocks)

    def __getitem__(self, index: int) -> Batch:
        pixels, failed = {}, {}
        for position in range(len(self.paths))[self.blocks[index]]:
            try:
                pixels[position] = self.preprocessing(read_image(self.paths[position]))
            except UnreadableImage as error:
                failed[position] = str(error)
        side = self.preprocessing.crop
        stacked = torch.stack([*pixels.values()]) if pixels else torch.empty(0, 3, side, side)
        return Batch(stacked, list(pixels), failed)
