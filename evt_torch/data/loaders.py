"""Reading each of a loader's samples once, whatever its sampler would repeat or leave out.

A loader that was made for training may drop its last batch, or draw rare classes more often. Its
batches are then made anew from its indices, and where that cannot be done there is a warning.
"""

from collections.abc import Iterable, Iterator, Sequence, Sized
from copy import deepcopy
from itertools import chain, islice
from typing import Any, NamedTuple

import torch
from torch.utils.data import BatchSampler, DataLoader, IterableDataset
from torch.utils.data.sampler import RandomSampler, SequentialSampler, WeightedRandomSampler

from .._support import OpenSetWarning, make_warning, preserved_randomness
from .batches import BATCH_SIZE
from .sharing import gives_one_share, in_batches, loader_of, loader_options, sampler_of


class _Draw(NamedTuple):
    """What a loader's sampler gives in one pass.

    Attributes:
        batches: Its indices, each of them once.
        is_uneven: Whether the sampler itself favours some samples, or repeats them.
        is_complete: Whether these are all the samples that it can draw.
    """

    batches: list[Sequence[int]]
    is_uneven: bool = False
    is_complete: bool = True


def each_once(loader: Iterable[Any]) -> Iterable[Any]:
    """Return the batches of `loader`, with no sample repeated or dropped where that can be done."""
    if not _is_plain(loader):
        return loader
    assert isinstance(loader, DataLoader)
    drops_last = getattr(loader.batch_sampler, "drop_last", False)
    if isinstance(loader.dataset, IterableDataset):
        return as_stream(loader) if drops_last else loader
    draw = None if _is_even(loader) and not drops_last else _draw(loader)
    if draw is None or not (drops_last or draw.is_uneven):
        return loader
    return _Rebuilt(loader_of(loader, draw.batches), len(loader))


def check_sampler(loader: Any, name: str, is_run_as_it_is: bool = False) -> list[OpenSetWarning]:
    """Return a warning if a sampler favours some samples, and `each_once` cannot undo that."""
    draw = None if _is_even(loader) else _draw(loader)
    if draw is None or not draw.is_uneven:
        return []
    if draw.is_complete and _is_plain(loader) and not is_run_as_it_is:
        return []
    return [make_warning("uneven_sampler", data=name, sampler=type(_picker(loader)).__name__)]


def check_count(loader: Any, n_read: int, name: str) -> list[OpenSetWarning]:
    """Return a warning if a pass has given fewer samples than the loader's sampler holds."""
    sampler = sampler_of(loader)
    is_unbatched = isinstance(loader, DataLoader) and loader.batch_sampler is None
    has_own_batches = _picker(loader) is not sampler and not hasattr(_picker(loader), "sampler")
    if is_unbatched or has_own_batches or gives_one_share(loader) or not isinstance(sampler, Sized):
        return []
    if n_read >= len(sampler):
        return []
    draw = _draw(loader)  # a sampler that repeats is longer than its samples are many
    n_held = sum(map(len, draw.batches)) if draw and draw.is_uneven else len(sampler)
    if n_read >= n_held:
        return []
    return [make_warning("samples_left_out", data=name, count=n_read, n=n_held)]


def has_indices(loader: Any) -> bool:
    """Return whether `loader` makes its batches from the indices of single samples."""
    if not isinstance(loader, DataLoader) or isinstance(loader.dataset, IterableDataset):
        return False
    return loader.batch_sampler is not None


def batch_size_of(loader: Any) -> int:
    of_sampler = getattr(getattr(loader, "batch_sampler", None), "batch_size", None)
    return getattr(loader, "batch_size", None) or of_sampler or BATCH_SIZE


def all_it_can_draw(sampler: Any) -> Sequence[int] | None:
    """Return every index that one of torch's random samplers may give, and None for any other."""
    if isinstance(sampler, WeightedRandomSampler):
        return sampler.weights.nonzero()[:, 0].tolist()
    return range(len(sampler.data_source)) if isinstance(sampler, RandomSampler) else None


def untouched_copy(sampler: Any, loader: Any) -> Any:
    """Return a copy of a sampler to draw from, so that its own epoch and generator stay."""
    dataset = getattr(loader, "dataset", None)
    return deepcopy(sampler, {id(dataset): dataset})


def as_stream(loader: Iterable[Any]) -> Iterable[Any]:
    """Return a copy of a loader that has no indices, which keeps its last batch."""
    if not isinstance(loader, DataLoader):
        return loader
    options = loader_options(loader)
    if isinstance(loader.dataset, IterableDataset):
        return DataLoader(loader.dataset, loader.batch_size, **options)
    sampler = untouched_copy(loader.sampler, loader)
    return DataLoader(loader.dataset, None, sampler=sampler, **options)  # each item is a batch


class _Rebuilt:
    """The batches of a rebuilt `loader`, whose original gave `n_own` of them."""

    def __init__(self, loader: DataLoader[Any], n_own: int) -> None:
        self.loader = loader
        self.n_own = n_own

    def __len__(self) -> int:
        return len(self.loader)

    def __iter__(self) -> Iterator[Any]:
        n_given = 0
        try:
            for batch in self.loader:
                n_given += 1
                yield batch
        except Exception:
            # Mixup's collate_fn refuses a short last batch. `check_count` then reports it.
            if not 0 < self.n_own == n_given == len(self) - 1:
                raise


def _is_plain(loader: Any) -> bool:
    """Return whether `loader` reads as torch's own does, so that a copy gives the same batches."""
    return isinstance(loader, DataLoader) and type(loader).__iter__ is DataLoader.__iter__


def _picker(loader: Any) -> Any:
    """Return a batch sampler of the user's own, or else the sampler of single indices."""
    batches = getattr(loader, "batch_sampler", None)
    return sampler_of(loader) if batches is None or type(batches) is BatchSampler else batches


def _is_even(loader: Any) -> bool:
    """Return whether the sampler is one of torch's that favour no sample."""
    sampler = _picker(loader)
    if type(sampler) is RandomSampler:
        return not sampler.replacement and len(sampler) <= len(sampler.data_source)
    return type(sampler) is SequentialSampler


def _draw(loader: Any) -> _Draw | None:
    """Draw one pass from a copy of the sampler. Return None if it is endless or unreadable."""
    picker = _picker(loader)
    if not isinstance(picker, Sized):
        return None
    size = batch_size_of(loader)
    known = None if _is_even(loader) else all_it_can_draw(picker)
    if known is not None:
        return _Draw(in_batches(known, size), is_uneven=True)

    def one_pass(sampler: Any) -> list[Sequence[int]]:
        items = islice(sampler, len(sampler))
        if picker is sampler_of(loader):
            return in_batches([int(index) for index in items], size)
        return [[int(index) for index in batch] for batch in items]

    try:
        with preserved_randomness(torch.device("cpu")):
            sampler = untouched_copy(picker, loader)
            first, second = one_pass(sampler), one_pass(sampler)
        n_samples = len(loader.dataset)
    except Exception:  # a sampler may give any kind of key, and hold what cannot be copied
        return None
    batches = _without_repeats(first)
    drawn = set(chain(*batches))
    has_repeats = len(drawn) < sum(map(len, first))
    is_uneven = not _is_even(loader) and (has_repeats or drawn != set(chain(*second)))
    # A sampler of the user's own may be keeping to a split, so the others cannot be added.
    return _Draw(batches, is_uneven, is_complete=len(drawn) == n_samples)


def _without_repeats(batches: list[Sequence[int]]) -> list[Sequence[int]]:
    """Keep each index where it first comes. Batches are not merged, as they may go by size."""
    seen: set[int] = set()
    kept: list[Sequence[int]] = []
    for batch in batches:
        new = [index for index in dict.fromkeys(batch) if index not in seen]
        seen.update(new)
        if new:
            kept.append(new)
    return kept
