"""Embeddings as a bare head takes them: in memory, from a loader, or in a file."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import compress
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from .._environment import import_extra
from .._support import OpenSetWarning, from_array, make_warning, note, warn_of
from ..saving.files import require_paths
from .arrays import Data, as_rows, check_index, column_names, is_unknown
from .cells import is_word, read_labels, require_short
from .datasets import check_repeatable
from .features import Features
from .files.array_files import read_embeddings
from .files.feature_file import FeatureFile, FittedTable, is_table
from .label_entries import check_label_entry, unused_entries
from .loaders import check_count, check_sampler, each_once
from .streams import is_large_array

EmbeddingData: TypeAlias = (
    Data | tuple[Data, Data | None] | Iterable[Any] | str | PathLike[str] | FeatureFile
)
"""Embeddings or other features, in any form that a bare head takes.

- An array `(samples, dimensions)`: a tensor, a NumPy array (also memory-mapped), a sparse matrix, a
  DataFrame, an Arrow table or nested lists.
- A pair `(embeddings, labels)`, or the `Embedded` from `OpenSetClassifier.embed`.
- A `DataLoader` or an iterator, whose batches are embeddings, such pairs, or dicts with the keys
  "embeddings" and "labels".
- The path of a file of embeddings or of a table, or a `FeatureFile` that says how to read it.
"""


COUNTER_ROWS = 4096  # from the start, which bounds the time
FEWEST_COUNTED = 30  # fewer whole numbers may well be distinct and in order


def read_in_memory(data: Any, labels: Any, name: str, reads_labels: bool = True) -> Features:
    """Return the samples in an array, a table, a pair of embeddings and labels, or a loader.

    Their values are checked only when they are used. Warnings call them the `name`.
    """
    is_pair = isinstance(data, tuple) and len(data) == 2 and getattr(data[0], "ndim", 0) == 2
    found: list[OpenSetWarning] = []
    if isinstance(data, DataLoader | Iterator):
        blocks = (_read_batch(batch, reads_labels) for batch in each_once(data))
        samples = Features.join(blocks, max_bytes=None)
        found = check_sampler(data, name) + check_count(data, len(samples), name)
    else:
        samples = _read_batch(data if is_pair else (data, None), reads_labels)
    if labels is not None and samples.targets is not None:
        raise ValueError("the embeddings have labels already; pass no others")
    if not reads_labels:  # nor does it matter then if they change when read again
        warn_of(found)
        return samples
    samples = samples.with_labels(labels)
    found += check_repeatable(data, lambda batch: _read_batch(batch, False).embeddings, name)
    return replace(samples, warnings=check_index(data) + found + check_label_entry(samples, name))


def _read_batch(batch: Any, reads_labels: bool) -> Features:
    """Return the samples in one batch of embeddings. A large array is not converted."""
    parts: list[Any] = [*batch, None] if isinstance(batch, tuple | list) else [batch, None]
    if isinstance(batch, dict):
        if "embeddings" not in batch:
            raise ValueError(
                f"a batch has the keys {list(batch)}; name the one with the samples 'embeddings'"
            )
        parts = [batch["embeddings"], batch.get("labels")]
    rows, labels, *_ = parts
    device = rows.device if isinstance(rows, Tensor) else torch.device("cpu")
    embeddings = rows if is_large_array(rows) else as_rows(rows, device, check=False)
    samples = Features(embeddings, columns=column_names(rows))
    if not reads_labels:
        return samples
    unused = unused_entries(batch, [rows, labels], len(samples))
    return replace(samples.with_labels(labels), unused_entries=unused)


def file_blocks(
    file: FeatureFile, fitted: FittedTable | None, reads_labels: bool
) -> Iterator[Features]:
    """Return the file's samples in blocks. `fitted` is None if they are for a first fit."""
    path = Path(file.path)
    require_paths([path])
    if not is_table(path):
        return read_embeddings(path, file.key, file.labels, reads_labels)
    import_extra("pyarrow", "tables")
    from .files.tables import read_table

    return read_table(file, fitted, reads_labels)


def read_file(
    file: FeatureFile,
    fitted: FittedTable | None,
    reads_labels: bool,
    expects_names: bool,
    keeps_logits: bool,
) -> Features:
    """Return all the file's samples, with any logits or else only their ranking.

    A table's labels are text. Unless the head `expects_names`, whole numbers count as numbers.
    """
    blocks = file_blocks(file, fitted, reads_labels)
    samples = Features.join(
        blocks if keeps_logits else map(Features.ranked, blocks), max_bytes=None
    )
    samples = _with_parsed_labels(samples, file, expects_names)
    if fitted is not None:
        return replace(samples, columns=None)  # they were matched by name, in any letter case
    n_negative = 0 if samples.targets is None else int(is_unknown(samples.targets).sum())
    if n_negative:  # -1 may have been meant for a class
        note("negative_labels", count=n_negative)
    return replace(samples, warnings=_check_counters(samples))


def _with_parsed_labels(samples: Features, file: FeatureFile, expects_names: bool) -> Features:
    """Return the samples after a check of any labels that are text. A table's may be numbers."""
    if samples.targets is None or samples.targets.dtype != object:
        return samples
    path = Path(file.path)
    cells = list(map(str, samples.targets))
    if expects_names and not any(map(is_word, set(cells))):  # the head's names may look so
        require_short(cells, f"a label in {path}")
        return samples
    labels, found = read_labels(cells, path)
    warn_of([] if expects_names else found)
    return replace(samples, targets=labels) if is_table(path) else samples


def _check_counters(table: Features) -> list[OpenSetWarning]:
    """Return a warning for each column that numbers the rows, such as a named index in CSV."""
    if table.columns is None or len(table) < FEWEST_COUNTED:
        return []
    values = from_array(table.embeddings[:COUNTER_ROWS]).double()
    steps = values.diff(dim=0)
    is_in_order = (steps > 0).all(dim=0) | (steps < 0).all(dim=0)
    gaps = values.sort(dim=0).values.diff(dim=0)
    is_shuffled = (gaps > 0).all(dim=0) & (gaps.median(dim=0).values == 1)
    is_counter = (values == values.round()).all(dim=0) & (is_in_order | is_shuffled)
    counters = compress(table.columns, is_counter.tolist())
    return [make_warning("counter_column", column=column) for column in counters]
