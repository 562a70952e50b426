"""The memory bank: the normalised known embeddings that a head searches."""

from .base import Bank, BankChange
from .normalizer import NORMALIZATIONS, Normalize, Normalizer
from .sampling import NO_CUTOFF, in_sample, kept_share, sample_by_class
from .sharded import ShardedBank, read_sharded_rows
from .subset import BankSubset, Matches

__all__ = [
    "NORMALIZATIONS",
    "NO_CUTOFF",
    "Bank",
    "BankChange",
    "BankSubset",
    "Matches",
    "Normalize",
    "Normalizer",
    "ShardedBank",
    "in_sample",
    "kept_share",
    "read_sharded_rows",
    "sample_by_class",
]
