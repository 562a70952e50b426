"""A seeded reservoir sample that does not depend on how the rows were split into batches.

Each row's key is a hash of its position in the stream, and the sample is the lowest keys.
"""

from torch import Tensor

from .._support import hash_integers

NO_CUTOFF = 2**63 - 1


def sample_cutoff(keys: Tensor, size: int | None) -> int:
    """Return the highest key in a sample of at most `size` rows."""
    return NO_CUTOFF if size is None or len(keys) <= size else int(keys.sort().values[size - 1])


def kept_share(cutoff: int) -> float:
    """Return the share of all rows whose keys are at most `cutoff`."""
    return (cutoff + 2**63) / 2**64


def in_sample(positions: Tensor, size: int, seed: int) -> Tensor:
    """Return a mask of at most `size` of the rows at these `positions`."""
    keys = hash_integers(positions, seed)
    return keys <= sample_cutoff(keys, size)
