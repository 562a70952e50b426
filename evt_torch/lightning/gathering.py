"""Embeddings from all processes, in the order that one process would have met them."""

import torch

from ..classifier.samples import Samples, join_samples
from ..inputs.distributed import all_gather


def gather_samples(batches: list[Samples], size: int | None) -> Samples | None:
    """The samples of all ranks, interleaved into one sequence, or None if all are empty.

    `size` is the length of the data set if the ranks took its samples in turns. What lies
    beyond that is a sampler's padding. Otherwise the ranks may all have read the same data.
    """
    every = all_gather(join_samples(batches) if batches else None)
    if not (by_rank := {rank: share for rank, share in enumerate(every) if share is not None}):
        return None
    shares = list(by_rank.values())
    turns = [torch.arange(len(share.embeddings)) * len(every) + r for r, share in by_rank.items()]
    if size is None and all(_is_same(share, shares[0]) for share in shares[1:]):
        return shares[0]
    turn, order = torch.cat(turns).sort()
    return join_samples(shares).select(order if size is None else order[turn < size])


def _is_same(first: Samples, second: Samples) -> bool:
    a, b = first.embeddings, second.embeddings
    return a.shape == b.shape and bool((a - b).norm() <= 1e-3 * b.norm())
