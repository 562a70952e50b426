"""Noticing that a data set gives other values each time it is read."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, TensorDataset, default_collate

from .._support.randomness import loader_generator, preserved_randomness
from .._support.tensors import subsample

FEWEST_SAMPLES = 6  # with these, a random flip shows 98 times in 100
MOST_SAMPLES = 16
SAMPLES_PER_CHECKED = 50  # keeps the check a small part of reading the data
TOLERANCE = 1e-4  # relative; two reads may round differently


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
        "when read again, so random augmentation is on, and fewer unknowns will be caught; use "
        "the transform that new inputs will get"
    }
