"""Finding the trainer's loaders, planning a pass over one, and gathering what the ranks made of it.

A user's loader is never run: its sampler, generator and workers stay untouched.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import replace
from typing import Any

import torch
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler

from .._support import is_close, preserved_randomness
from ..data import Features, ImageSet, all_gather, as_image_set, as_loader, sharing
from ..data.loaders import all_it_can_draw, as_stream, batch_size_of, has_indices, untouched_copy
from ..detectors.bank import in_sample


def flatten_loaders(loaders: Any) -> list[Any]:
    """Return the loaders in whatever a `*_dataloader` hook returns, as a list."""
    loaders = getattr(loaders, "flattened", loaders)  # of a CombinedLoader
    parts = list(loaders.values()) if isinstance(loaders, Mapping) else loaders
    if isinstance(parts, list | tuple):
        nested = [loader for part in parts for loader in flatten_loaders(part)]
        if all(isinstance(loader, DataLoader) for loader in nested):
            return nested
    return [] if loaders is None else [loaders]


def validation_loaders(trainer: Any) -> Any:
    """Return the validation loaders of `fit`, even before Lightning has set them up."""
    if trainer.val_dataloaders is not None:
        return trainer.val_dataloaders
    with preserved_randomness(trainer.lightning_module.device):
        return trainer.fit_loop.epoch_loop.val_loop._data_source.dataloader()


def training_loaders(trainer: Any, remembered: list[Any]) -> list[Any]:
    """Return the training loaders of the data module, of the module, or of an earlier fit."""
    cause = None
    for owner in filter(None, (trainer.datamodule, trainer.lightning_module)):
        try:
            with preserved_randomness(trainer.lightning_module.device):
                return flatten_loaders(owner.train_dataloader())
        except Exception as error:  # the hook is missing, or its data was not set up
            cause = cause or error
    if not remembered:
        raise ValueError(
            "OpenSetCallback has no bank, as no training data is set up; "
            "pass a loader of known images as bank="
        ) from cause
    return remembered


def require_repeatable(data: Any, name: str) -> None:
    """Raise an error unless `data` has samples, and can be read at every evaluation."""
    if isinstance(data, Iterator):
        raise TypeError(f"{name} is an iterator, which one evaluation uses up; pass a DataLoader")
    if as_image_set(data) is not None:
        return
    loader = as_loader(data)
    dataset = loader.dataset if isinstance(loader, DataLoader) else loader
    if isinstance(dataset, Sized) and len(dataset) == 0:
        raise ValueError(f"{name} is empty; pass a loader with samples in it")


def plan_batches(
    data: Any, limit: int | None, seed: int = 0
) -> tuple[Iterable[Any], list[Sequence[int]] | None]:
    """Return a loader of `data`, and the indices of each batch, which are the same on all ranks.

    They are a uniform sample if there are over `limit`. A stream has none, and is read as it comes.
    """
    loader = as_loader(data)
    if not has_indices(loader):
        return as_stream(loader), None
    indices = sorted(set().union(*all_gather(_indices(loader))))  # type: ignore[arg-type]
    indices = [indices[at] for at in _sample(len(indices), limit, seed)]
    return loader, sharing.in_batches(indices, batch_size_of(loader))


def first_batch(data: Any) -> Any:
    """Return one batch of `data`, or None if it has none, or none to spare."""
    loader: Any = as_loader(data)
    if isinstance(loader, Iterator):
        return None
    if not has_indices(loader):
        return next(iter(as_stream(loader)), None)
    indices = sorted(_indices(loader))[: batch_size_of(loader)]
    return next(iter(sharing.loader_of(loader, [indices]))) if indices else None


def sample_of(images: ImageSet, limit: int | None, seed: int) -> ImageSet:
    """Return a uniform sample of at most `limit` of the images."""
    return replace(images.select(_sample(len(images), limit, seed)), root=None)


def have_same_samples(first: Any, second: Any) -> bool:
    """Return whether two loaders give the same samples. Lightning rebuilds loaders for DDP."""
    if first is second or getattr(first, "dataset", first) is second:
        return True
    if not (has_indices(first) and has_indices(second) and first.dataset is second.dataset):
        return False
    return _indices(first) == _indices(second)


def _sample(n: int, limit: int | None, seed: int) -> list[int]:
    return in_sample(torch.arange(n, device="cpu"), limit or n, seed).nonzero()[:, 0].tolist()


def distributed_size(loader: Any) -> int | None:
    """Return the data set's length if a `DistributedSampler` splits it, and so may pad it."""
    sampler = sharing.sampler_of(loader)
    return len(sampler.dataset) if isinstance(sampler, DistributedSampler) else None  # type: ignore[arg-type]


def _indices(loader: DataLoader[Any]) -> set[int]:
    """Return every index that the loader can draw. Its sampler may split off a validation set."""
    sampler = sharing.sampler_of(loader)
    if isinstance(sampler, DistributedSampler):
        # Lightning wraps samplers that it does not know.
        sampler = getattr(sampler.dataset, "_sampler", range(distributed_size(loader) or 0))
    elif type(loader.batch_sampler) is not BatchSampler:
        batches = untouched_copy(loader.batch_sampler, loader)
        return {int(index) for batch in batches or () for index in batch}
    return set(map(int, all_it_can_draw(sampler) or untouched_copy(sampler, loader)))


def gather_samples(batches: list[Features], size: int | None) -> Features | None:
    """Return the samples of all ranks, interleaved into one sequence, or None if there are none.

    `size` is the length of the data set if the ranks took its samples in turns. What lies
    beyond that is a sampler's padding. Otherwise the ranks may all have read the same data.
    """
    every = all_gather(Features.join(batches) if batches else None)
    by_rank = {rank: share for rank, share in enumerate(every) if share is not None}
    shares = list(by_rank.values())
    if not shares:
        return None
    first = shares[0].embeddings
    if size is None and all(
        is_close(share.embeddings, first, sharing.SAME_ROWS) for share in shares[1:]
    ):
        return shares[0]
    turns = [
        torch.arange(len(share.embeddings), device="cpu") * len(every) + rank
        for rank, share in by_rank.items()
    ]
    turn, order = torch.cat(turns).sort()
    return Features.join(shares).select(order if size is None else order[turn < size])
