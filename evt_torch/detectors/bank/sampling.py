"""A seeded reservoir sample that does not depend on how the rows were split into batches.

Each row's key is a hash of its position in the stream, and the sample is the lowest keys.
"""

import torch
from torch import Tensor

from ..._support import hash_integers, rank_among_equals

NO_CUTOFF = 2**63 - 1
LOWEST_KEY = -(2**63)
RESERVED_ROWS = 10  # of each class, enough for a centre; together they take at most half a sample


def sample_cutoff(keys: Tensor, size: int | None) -> int:
    """Return the highest key in a sample of at most `size` rows."""
    return NO_CUTOFF if size is None or len(keys) <= size else int(keys.sort().values[size - 1])


def sample_by_class(
    keys: Tensor, labels: Tensor, size: int | None, cutoff: int
) -> tuple[Tensor, int]:
    """Return a mask of at most `size` rows, among which each class has some, and the new cutoff.

    Beside those, they are the rows up to the cutoff. That never rises above the earlier `cutoff`,
    or rows that come after `forget` would be likelier to stay than earlier ones.
    """
    if size is None or (len(keys) <= size and cutoff == NO_CUTOFF):
        return torch.ones_like(keys, dtype=torch.bool), cutoff
    n_classes = len(labels.unique())
    if n_classes > size:
        raise ValueError(
            f"max_bank={size} leaves no sample for some of the {n_classes:,} classes; fit with one "
            f"of at least {n_classes:,}, and better {2 * RESERVED_ROWS * n_classes:,}"
        )
    order = keys.argsort()
    in_order, by_class = labels[order].sort(stable=True)
    rank = rank_among_equals(in_order)
    reserved = min(RESERVED_ROWS, max(size // (2 * n_classes), 1))
    is_reserved = (rank < reserved)[order[by_class].argsort()]
    room = size - int(is_reserved.sum())
    others = keys[~is_reserved]
    cutoff = min(cutoff, sample_cutoff(others, room) if room else LOWEST_KEY)
    return is_reserved | (keys <= cutoff), cutoff


def kept_share(cutoff: int) -> float:
    """Return the share of all rows whose keys are at most `cutoff`."""
    return (cutoff + 2**63) / 2**64


def in_sample(positions: Tensor, size: int, seed: int) -> Tensor:
    """Return a mask of at most `size` of the rows at these `positions`."""
    keys = hash_integers(positions, seed)
    return keys <= sample_cutoff(keys, size)
