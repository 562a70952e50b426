"""Sharing a user's loader among the ranks, and gathering what they made of it.

The loader is not run: its sampler, generator and workers stay untouched.
"""

from collections.abc import Iterable, Iterator, Mapping, Sized
from copy import deepcopy
from typing import Any, NamedTuple

import torch
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, IterableDataset
from torch.utils.data.sampler import RandomSampler, WeightedRandomSampler

from .._support import is_close, loader_generator
from ..bank import in_sample
from ..data import BATCH_SIZE, Samples, all_gather, as_image_set, as_loader, rank_and_size

TOLERANCE = 1e-3  # relative; two devices may round the same data differently


class LocalShare(NamedTuple):
    """This rank's `batches` of a set of `size` samples; None for a stream of unknown length."""

    batches: Iterable[Any]
    size: int | None


def flatten_loaders(loaders: Any) -> list[Any]:
    """Return the loaders in whatever a `*_dataloader` hook returns, as a list."""
    loaders = getattr(loaders, "flattened", loaders)  # of a CombinedLoader
    parts = list(loaders.values()) if isinstance(loaders, Mapping) else loaders
    if isinstance(parts, list | tuple):
        nested = [loader for part in parts for loader in flatten_loaders(part)]
        if all(isinstance(loader, DataLoader) for loader in nested):
            return nested
    return [] if loaders is None else [loaders]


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


def local_share(data: Any, limit: int | None, seed: int = 0) -> LocalShare:
    """Return this rank's share of the data, or of a uniform sample if it has over `limit`.

    A stream cannot be sampled or shared, and is returned whole.
    """
    loader = as_loader(data)
    if not isinstance(loader, DataLoader):
        return LocalShare(loader, None)
    options: dict[str, Any] = {
        name: getattr(loader, name)
        for name in ("collate_fn", "num_workers", "worker_init_fn", "multiprocessing_context")
    }
    options["generator"] = loader_generator()
    if isinstance(loader.dataset, IterableDataset):
        return LocalShare(DataLoader(loader.dataset, loader.batch_size, **options), None)
    if loader.batch_sampler is None:  # each item is a batch already
        sampler = deepcopy(loader.sampler, {id(loader.dataset): loader.dataset})
        return LocalShare(DataLoader(loader.dataset, None, sampler=sampler, **options), None)

    indices = sorted(set().union(*all_gather(_indices(loader))))
    if limit is not None:
        flags = in_sample(torch.arange(len(indices)), limit, seed).tolist()
        indices = [index for index, flag in zip(indices, flags, strict=True) if flag]
    rank, ranks = rank_and_size()
    size = loader.batch_size or getattr(loader.batch_sampler, "batch_size", BATCH_SIZE)
    local = DataLoader(loader.dataset, size, sampler=indices[rank::ranks], **options)
    return LocalShare(local, len(indices))


def distributed_size(loader: Any) -> int | None:
    """Return the data set's length if a `DistributedSampler` splits it, and so may pad it."""
    sampler = _sampler(loader)
    return len(sampler.dataset) if isinstance(sampler, DistributedSampler) else None  # type: ignore[arg-type]


def _sampler(loader: Any) -> Any:
    batches = getattr(loader, "batch_sampler", None)
    return getattr(batches, "sampler", getattr(loader, "sampler", None))


def _indices(loader: DataLoader[Any]) -> set[int]:
    """Return every index that the loader can draw. Its sampler may split off a validation set."""
    sampler = _sampler(loader)
    if isinstance(sampler, DistributedSampler):
        # Lightning wraps samplers that it does not know.
        sampler = getattr(sampler.dataset, "_sampler", range(distributed_size(loader) or 0))
    elif type(loader.batch_sampler) is not BatchSampler:
        batches = deepcopy(loader.batch_sampler, {id(loader.dataset): loader.dataset})
        return {int(index) for batch in batches or () for index in batch}
    if isinstance(sampler, WeightedRandomSampler):
        return set(sampler.weights.nonzero()[:, 0].tolist())
    if isinstance(sampler, RandomSampler):
        return set(range(len(sampler.data_source)))
    return set(map(int, deepcopy(sampler, {id(loader.dataset): loader.dataset})))


def gather_samples(batches: list[Samples], size: int | None) -> Samples | None:
    """Return the samples of all ranks, interleaved into one sequence, or None if there are none.

    `size` is the length of the data set if the ranks took its samples in turns. What lies
    beyond that is a sampler's padding. Otherwise the ranks may all have read the same data.
    """
    every = all_gather(Samples.join(batches) if batches else None)
    by_rank = {rank: share for rank, share in enumerate(every) if share is not None}
    shares = list(by_rank.values())
    if not shares:
        return None
    first = shares[0].embeddings
    if size is None and all(is_close(share.embeddings, first, TOLERANCE) for share in shares[1:]):
        return shares[0]
    turns = [
        torch.arange(len(share.embeddings)) * len(every) + rank for rank, share in by_rank.items()
    ]
    turn, order = torch.cat(turns).sort()
    return Samples.join(shares).select(order if size is None else order[turn < size])
