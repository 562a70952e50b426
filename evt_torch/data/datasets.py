"""What a data set says about itself: its class names, and how it prepares its images."""

from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch.utils.data import ConcatDataset, DataLoader, Subset, default_collate

from .batches import LABEL_KEYS
from .images import Preprocessing, UnreadableImage, composed, read_transform
from .images.decoding import opened
from .images.depth import is_deep
from .images.loading import Loss, describe_losses

OPENED_FILES = 16  # of an ImageFolder, to see how many bits they have
CHECKED_FILES = 1000  # of an ImageFolder, whose labels are compared with their folders


def class_names_of(data: Any) -> dict[int, str]:
    """Return the name of each label of an `ImageFolder` or a Hugging Face `ClassLabel`.

    The result is empty for other data, and where the labels have been changed.
    """
    first, *others = (_class_names(dataset) for dataset in _datasets(data))
    return first if all(names == first for names in others) else {}


def preprocessing_of(data: Any) -> Preprocessing | None:
    """Return the recipe of an `ImageFolder`'s transform, or None if that cannot be read."""
    if isinstance(data, DataLoader) and data.collate_fn is not default_collate:
        return None  # it may change the images further
    first, *others = (_preprocessing(dataset) for dataset in _datasets(data))
    return first if all(recipe == first for recipe in others) else None


def check_depth(data: Any, name: str) -> dict[str, str]:
    """Return a finding if `data` is an `ImageFolder` that cuts its files down to 8 bits."""
    paths = [path for x in _datasets(data) if _reads_with_pillow(x) for path, _ in x.samples]
    paths = paths[:: len(paths) // OPENED_FILES + 1]
    losses: Counter[Loss] = Counter()
    for path in paths:
        with suppress(UnreadableImage), opened(path) as image:
            losses.update(["clipped"] if is_deep(image) else [])
    return {f"depth of the {name}": text for text in describe_losses(losses, len(paths))}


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
