"""64-bit hashes in tensor arithmetic. Saved heads hold their values, so they must not change."""

import torch
from torch import Tensor

from .tensors import row_blocks

_STEP = 0x9E3779B97F4A7C15
_ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))


def hash_integers(values: Tensor, seed: int) -> Tensor:
    """Hash each value by Steele, Lea and Flood's SplitMix64. No two values get the same hash."""
    x = (values + 1) * _signed(_STEP) + _signed(seed * _ROUNDS[0][1])
    for shift, factor in _ROUNDS:
        x = (x ^ (x >> shift) & (2 ** (64 - shift) - 1)) * _signed(factor)
    return x


def hash_rows(rows: Tensor) -> Tensor:
    """Return one hash per row, which finds duplicates without sorting the rows themselves."""
    weights = hash_integers(torch.arange(rows.shape[1], device=rows.device), seed=1) | 1
    parts = (rows[block] for block in row_blocks(len(rows), rows.shape[1], rows.device))
    # Adding 0 turns -0.0 into 0.0.
    return torch.cat([((x.float() + 0).view(torch.int32) * weights).sum(dim=1) for x in parts])


def _signed(value: int) -> int:
    """Return the int64 with the same bits as the unsigned `value`."""
    return (value + 2**63) % 2**64 - 2**63
