"""Embeddings from all processes, in the order that one process would have met them."""

import torch

from ..classifier.samples import Samples, join_samples
from ..inputs.distributed import all_gather

TOLERANCE = 1e-3  # relative; two devices may round the same data differently


def gather_samples(batches: list[Samples], size: int | None) -> Samples | None:
    """Return the samples of all ranks, interleaved into one sequence, or None if there are none.

    `size` is the length of the data set if the ranks took its samples in turns. What lies
    beyond that is a sampler's padding. Otherwise the ranks may all have read the same data.
    """
    every = all_gather(join_samples(batches) if batches else None)
    by_rank = {rank: share for rank, share in enumerate(every) if share is not None}
    shares = list(by_rank.values())
    if not shares:
        return None
    if size is None and all(_is_same(share, shares[0]) for share in shares[1:]):
        return shares[0]
    turns = [
        torch.arange(len(share.embeddings)) * len(every) + rank for rank, share in by_rank.items()
    ]
    turn, order = torch.cat(turns).sort()
    return join_samples(shares).select(order if size is None else order[turn < size])


def _is_same(first: Samples, second: Samples) -> bool:
    a = first.embeddings
    b = second.embeddings
    return a.shape == b.shape and bool((a - b).norm() <= TOLERANCE * b.norm())
