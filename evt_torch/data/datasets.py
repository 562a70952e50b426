"""What a data set shows of itself: its class names, its preprocessing, and any augmentation."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence, Sized
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import (
    ConcatDataset,
    DataLoader,
    IterableDataset,
    Subset,
    TensorDataset,
    default_collate,
)

from .._support import (
    OpenSetWarning,
    hash_rows,
    loader_generator,
    make_warning,
    preserved_randomness,
    subsample,
)
from ..stats import binomial_p_value
from .batches import LABEL_KEYS
from .images import UnreadableImage, composed
from .images.decoding import is_deep, opened
from .images.loading import Loss, check_losses
from .preprocessing import Preprocessing, read_transform

OPENED_FILES = 16  # of an ImageFolder, to see how many bits they have
CHECKED_FILES = 1000  # of an ImageFolder, whose labels are compared with their folders


FEWEST_SAMPLES = 6  # with these, a random flip shows 98 times in 100
MOST_SAMPLES = 16
SAMPLES_PER_CHECKED = 50  # keeps the check a small part of reading the data
TOLERANCE = 1e-4  # relative; two reads may round differently
HASHED_VALUES = 4099  # of each sample; not a power of two, so that they come from all its parts
SIGNIFICANCE = 1e-3  # for more new samples in a batch than the first pass has left out


def class_names_of(data: Any) -> dict[int, str]:
    """Return the name of each label of an `ImageFolder` or a Hugging Face `ClassLabel`.

    The result is empty for other data, and where the labels have been changed.
    """
    each = [_class_names(dataset) for dataset in _datasets(data)]
    if not all(each) or _clash(each):
        return {}
    return {label: name for names in each for label, name in names.items()}


def check_numbering(data: Any, name: str) -> list[OpenSetWarning]:
    """Return a warning if the parts of a `ConcatDataset` give one label to different classes."""
    parts = _datasets(data)
    clash = _clash(list(map(_class_names, parts))) if len(parts) > 1 else None
    if clash is None:
        return []
    label, first, second = clash
    return [make_warning("merged_classes", data=name, label=label, first=first, second=second)]


def _clash(each: list[dict[int, str]]) -> tuple[int, str, str] | None:
    """Return a label that two data sets name differently, with both names, if there is one."""
    seen: dict[int, str] = {}
    for names in each:
        for label, name in names.items():
            if seen.setdefault(label, name) != name:
                return label, seen[label], name
    return None


def preprocessing_of(data: Any) -> Preprocessing | None:
    """Return the recipe of an `ImageFolder`'s transform, or None if that cannot be read."""
    if isinstance(data, DataLoader) and data.collate_fn is not default_collate:
        return None  # it may change the images further
    first, *others = (_preprocessing(dataset) for dataset in _datasets(data))
    return first if all(recipe == first for recipe in others) else None


def check_depth(data: Any, name: str) -> list[OpenSetWarning]:
    """Return a warning if `data` is an `ImageFolder` that cuts its files down to 8 bits."""
    paths = [path for x in _datasets(data) if _reads_with_pillow(x) for path, _ in x.samples]
    paths = paths[:: len(paths) // OPENED_FILES + 1]
    losses: Counter[Loss] = Counter()
    for path in paths:
        with suppress(UnreadableImage), opened(path) as image:
            losses.update(["clipped"] if is_deep(image) else [])
    return check_losses(losses, len(paths), name)


def _reads_with_pillow(dataset: Any) -> bool:
    """Return whether `dataset` is an `ImageFolder` that reads its files in the usual way."""
    if not _reads_like(dataset, "DatasetFolder"):
        return False
    return getattr(dataset.loader, "__name__", "") in ("default_loader", "pil_loader")


def _datasets(data: Any) -> list[Any]:
    """Return the data sets inside torch's loaders and wrappers."""
    if isinstance(data, DataLoader) or _reads_like(data, Subset.__name__):
        return _datasets(data.dataset)
    if _reads_like(data, ConcatDataset.__name__):
        return [dataset for part in data.datasets for dataset in _datasets(part)]
    return [data]


def _reads_like(dataset: Any, class_name: str) -> bool:
    """Return whether `dataset` gets its items as that class does, and not in a way of its own."""
    get_item = getattr(type(dataset), "__getitem__", None)
    return getattr(get_item, "__qualname__", "") == f"{class_name}.__getitem__"


def _class_names(dataset: Any) -> dict[int, str]:
    """Return the name of each label of one data set, or nothing if it does not say."""
    if _reads_like(dataset, "DatasetFolder"):
        return _folder_names(dataset)
    if not hasattr(dataset, "with_format"):
        return {}
    features = getattr(dataset, "features", None) or {}
    column = next((features[key] for key in LABEL_KEYS if key in features), None)
    return dict(enumerate(getattr(column, "names", ())))


def _folder_names(dataset: Any) -> dict[int, str]:
    """Return the class names of an `ImageFolder`, if its labels still follow its folders."""
    if dataset.target_transform is not None:
        return {}
    label_of = dataset.class_to_idx
    for path, label in dataset.samples[:: len(dataset.samples) // CHECKED_FILES + 1]:
        if not any(label_of.get(folder) == label for folder in Path(path).parts[:-1]):
            return {}
    if len(set(label_of.values())) < len(label_of):
        return {}  # several folders share a label
    is_renamed = set(dataset.classes) != set(label_of) and len(dataset.classes) == len(label_of)
    if is_renamed:
        return {label: str(name) for label, name in enumerate(dataset.classes)}
    return {label: composed(name) for name, label in label_of.items()}


def _preprocessing(dataset: Any) -> Preprocessing | None:
    """Return the recipe of an `ImageFolder` that reads its files in the usual way."""
    if not _reads_with_pillow(dataset):
        return None
    recipe = read_transform(dataset.transform)
    return recipe and replace(recipe, as_viewed=False)


def check_repeatable(loader: Any, pick: Callable[[Any], Tensor], name: str) -> list[OpenSetWarning]:
    """Read a few samples twice, and compare what `pick` takes from them. Streams are left alone."""
    if not isinstance(loader, DataLoader) or loader.batch_sampler is None:
        return []
    dataset: Any = loader.dataset
    is_plain = type(dataset) is TensorDataset and loader.collate_fn is default_collate
    if is_plain or isinstance(dataset, IterableDataset) or not hasattr(dataset, "__len__"):
        return []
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
        return []
    if first.shape != second.shape:
        changed = len(first)
    else:
        same = torch.isclose(first.double(), second.double(), TOLERANCE, 0, equal_nan=True)
        changed = int((~same.reshape(len(first), -1)).any(dim=1).sum())
    if not changed:
        return []
    return [make_warning("augmentation", changed=changed, n=len(first), data=name)]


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

    def compare(
        self, loader: Any, pick: Callable[[Any], Tensor], name: str
    ) -> list[OpenSetWarning]:
        """Read one batch again, and return a warning if too many of its samples are new."""
        try:
            with preserved_randomness(torch.device("cpu"), loader):
                images = pick(next(iter(loader)))
        except Exception:  # it cannot be read twice after all
            return []
        if self.shapes != {images.shape[1:]} or len(images) == 0:
            return []  # padding to each batch's longest changes samples too
        seen = torch.cat(self.hashes)
        n_new = int((~torch.isin(_hash_samples(images), seen)).sum())

        # A pass may leave out the last batch, or draw only some of the samples.
        dataset = getattr(loader, "dataset", None)
        n_samples = len(dataset) if isinstance(dataset, Sized) else len(seen) + len(images)
        left_out = max(n_samples - len(seen.unique()), 1) / max(n_samples, len(seen), 2)
        if binomial_p_value(n_new, len(images), left_out) >= SIGNIFICANCE:
            return []
        return [make_warning("new_when_read_again", new=n_new, n=len(images), data=name)]


def _hash_samples(images: Tensor) -> Tensor:
    values = images.detach().as_subclass(Tensor).unsqueeze(-1).flatten(1)
    return (
        hash_rows(subsample(values.T, HASHED_VALUES).T).cpu()
        if len(values)
        else torch.empty(0, device="cpu")
    )
