"""Noticing that a data set gives other values each time it is read."""

from collections.abc import Callable, Iterator, Mapping, Sequence, Sized
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, TensorDataset, default_collate

from .._support.hashing import hash_rows
from .._support.randomness import loader_generator, preserved_randomness
from .._support.tensors import subsample
from ..stats import binomial_p_value

FEWEST_SAMPLES = 6  # with these, a random flip shows 98 times in 100
MOST_SAMPLES = 16
SAMPLES_PER_CHECKED = 50  # keeps the check a small part of reading the data
TOLERANCE = 1e-4  # relative; two reads may round differently
HASHED_VALUES = 4099  # of each sample; not a power of two, so that they come from all its parts
SIGNIFICANCE = 1e-3  # for more new samples in a batch than the first pass has left out

_REMEDY = "fewer unknowns will be caught; use the transform that new inputs will get"


def check_repeatable(loader: Any, pick: Callable[[Any], Tensor], name: str) -> dict[str, str]:
    """Read a few samples twice, and compare what `pick` takes from them. Streams are left alone."""
    if not isinstance(loader, DataLoader) or loader.batch_sampler is None:
        return {}
    dataset: Any = loader.dataset
    is_plain = type(dataset) is TensorDataset and loader.collate_fn is default_collate
    if is_plain or isinstance(dataset, IterableDataset) or not hasattr(dataset, "__len__"):
        return {}
    n = min(max(len(dataset) // SAMPLES_PER_CHECKED, FEWEST_SAMPLES), MOST_SAMPLES)
    index = subsample(torch.arange(len(dataset), device="cpu"), n).tolist()
    twice = DataLoader(
        dataset,
        batch_sampler=[index, index],
        collate_fn=loader.collate_fn,
        num_workers=min(loader.num_workers, 1),  # a data set may open its files in the worker
        worker_init_fn=loader.worker_init_fn,
        multiprocessing_context=loader.multiprocessing_context,
        generator=loader_generator(),
    )
    try:
        with preserved_randomness(torch.device("cpu"), dataset, loader.collate_fn):
            first, second = (pick(batch).clone() for batch in twice)
    except Exception:  # only the loader's own sampler may know which indices are valid
        return {}
    if first.shape != second.shape:
        changed = len(first)
    else:
        same = torch.isclose(first.double(), second.double(), TOLERANCE, 0, equal_nan=True)
        changed = int((~same.reshape(len(first), -1)).any(dim=1).sum())
    if not changed:
        return {}
    return {
        f"augmentation of the {name}": f"{changed} of {len(first)} samples of the {name} changed "
        f"when read again, so random augmentation is on, and {_REMEDY}"
    }


def has_own_batches(loader: Any) -> bool:
    """Return whether `loader` can be read again, but makes its batches out of our sight."""
    if isinstance(loader, Iterator | Sequence | Mapping) or not isinstance(loader, Sized):
        return False
    if not isinstance(loader, DataLoader):
        return True
    if isinstance(loader.dataset, IterableDataset):
        return False  # it may be a stream, from which a second read would take samples
    return loader.batch_sampler is None or type(loader).__iter__ is not DataLoader.__iter__


class FirstPass:
    """This keeps a hash of each sample from a loader's first pass, to compare a second with.

    The loader may shuffle, so the order tells nothing.
    """

    def __init__(self) -> None:
        self.hashes: list[Tensor] = []
        self.shapes: set[torch.Size] = set()

    def add(self, images: Tensor) -> None:
        """Note the samples of one batch."""
        self.hashes.append(_hash_samples(images))
        self.shapes.add(images.shape[1:])

    def compare(self, loader: Any, pick: Callable[[Any], Tensor], name: str) -> dict[str, str]:
        """Read one batch again, and return a finding if too many of its samples are new."""
        try:
            with preserved_randomness(torch.device("cpu"), loader):
                images = pick(next(iter(loader)))
        except Exception:  # it cannot be read twice after all
            return {}
        if self.shapes != {images.shape[1:]} or len(images) == 0:
            return {}  # padding to each batch's longest changes samples too
        seen = torch.cat(self.hashes)
        n_new = int((~torch.isin(_hash_samples(images), seen)).sum())

        # A pass may leave out the last batch, or draw only some of the samples.
        dataset = getattr(loader, "dataset", None)
        n_samples = len(dataset) if isinstance(dataset, Sized) else len(seen) + len(images)
        left_out = max(n_samples - len(seen.unique()), 1) / max(n_samples, len(seen), 2)
        if binomial_p_value(n_new, len(images), left_out) >= SIGNIFICANCE:
            return {}
        return {
            f"augmentation of the {name}": f"{n_new} of {len(images)} samples of the {name} were "
            "new when read again. Unless the loader draws from a larger set, random augmentation "
            f"is on, and {_REMEDY}"
        }


def _hash_samples(images: Tensor) -> Tensor:
    values = images.detach().as_subclass(Tensor).unsqueeze(-1).flatten(1)
    return hash_rows(subsample(values.T, HASHED_VALUES).T).cpu() if len(values) else torch.empty(0)
