"""Noticing labels in an entry of a batch that is not read as the labels.

No name or place is guessed at. An entry holds classes if similar embeddings agree in it.
"""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from .._support import OpenSetWarning, from_array, hash_integers, make_warning, upcast
from ..stats import binomial_p_value
from .arrays import as_targets, as_texts, has_several
from .features import Features

TRIAL_SAMPLES = 512
FEWEST_PER_CLASS = 4  # on average among those; with fewer, a sample's class may have no other
MOST_DISTINCT = 0.9  # of the samples; an entry with more values than that numbers or names them
# Agreement is Cohen's kappa between a sample and its nearest neighbour.
LEAST_AGREEMENT = 0.1
LEAST_LEAD = 3  # times the labels' own; coarse classes agree somewhat more than fine ones
SIGNIFICANCE = 1e-3


def unused_entries(batch: Any, used: list[Any], n: int) -> np.ndarray | None:
    """Return a record for each of `n` samples, of the entries that could be labels, if any.

    Args:
        used: The entries that are the network's inputs or the labels.
    """
    if isinstance(batch, Mapping):
        entries = {repr(key): x for key, x in batch.items()}
    elif isinstance(batch, tuple | list) and not isinstance(batch[0], str):
        entries = {f"item {place}": x for place, x in enumerate(batch[1:], start=1)}
    else:
        return None
    unused = {name: x for name, x in entries.items() if not any(x is other for other in used)}
    codes = {name: _as_codes(x, n) for name, x in unused.items()}
    columns = {name: x for name, x in codes.items() if x is not None}
    if not columns:
        return None
    records = np.empty(n, [(name, np.int64) for name in columns])
    for name, column in columns.items():
        records[name] = column
    return records


def check_label_entry(samples: Features, name: str) -> list[OpenSetWarning]:
    """Return a warning if an unused entry looks like the classes, and the labels do not."""
    entries = samples.unused_entries
    labels = samples.targets
    if entries is None or len(samples) < FEWEST_PER_CLASS:
        return []
    if labels is not None and has_several(labels):
        return []
    order = hash_integers(torch.arange(len(samples), device="cpu"), seed=0).argsort()
    trial = order[:TRIAL_SAMPLES].sort().values.numpy()
    nearest = _nearest_others(from_array(samples.embeddings[trial]))

    needed = LEAST_AGREEMENT
    if labels is not None and len(set(labels.tolist())) <= MOST_DISTINCT * len(labels):
        own = _agreement(labels[trial], nearest)
        if own is None or own >= LEAST_AGREEMENT:
            return []
        needed = max(needed, LEAST_LEAD * own)
    for entry in entries.dtype.names or ():
        if (_agreement(entries[entry][trial], nearest) or 0) >= needed:
            kind = "no_labels" if labels is None else "other_labels"
            return [make_warning(kind, data=name, entry=entry)]
    return []


def _as_codes(entry: Any, n: int) -> np.ndarray | None:
    """Return a number for each sample's value, or None if the entry cannot be read as labels."""
    if getattr(entry, "ndim", 1) > 2:
        return None
    try:
        targets = as_targets(entry, n)
    except (RuntimeError, TypeError, ValueError):
        return None
    if targets.dtype != object:
        return targets
    return np.array([zlib.crc32(ascii(x).encode()) for x in targets], np.int64)


def _nearest_others(embeddings: Tensor) -> np.ndarray:
    points = F.normalize(upcast(embeddings.cpu()).nan_to_num(0, 0, 0))
    return (points @ points.T).fill_diagonal_(-torch.inf).argmax(dim=1).numpy()


def _agreement(values: np.ndarray, nearest: np.ndarray) -> float | None:
    """Return how far neighbours agree beyond chance, or None if the values are too many to tell."""
    _, codes, counts = np.unique(as_texts(values), return_inverse=True, return_counts=True)
    n = len(values)
    if len(counts) * FEWEST_PER_CLASS > n:
        return None
    chance = float((counts * (counts - 1)).sum() / (n * (n - 1)))
    hits = int((codes == codes[nearest]).sum())
    if len(counts) == 1 or binomial_p_value(hits, n, chance) >= SIGNIFICANCE:
        return 0.0
    return (hits / n - chance) / (1 - chance)
