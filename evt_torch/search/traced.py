"""The search as one graph with no branch, for export.

There is no second round for uncertain queries, so the candidates come from one product in the
widest type that the graph may use.
"""

import torch

from .._support.tensors import upcast
from .request import Neighbours, Request


def nearest(request: Request, k: int, count: int) -> Neighbours:
    """Find the `k` nearest rows among `count` candidates, with operations that ONNX has."""
    queries = upcast(request.queries)
    bank = upcast(request.bank)
    apparent = torch.nn.functional.linear(-2 * queries, bank, (bank * bank).sum(dim=1))
    rows = apparent.topk(count, largest=False).indices
    gaps = upcast(request.bank[rows]) - queries[:, None]
    distance = (gaps * gaps).sum(dim=2).sqrt()
    # topk is not stable, so ties are broken by counting the candidates that come before each.
    before = rows[:, None, :] < rows[:, :, None]
    keys = [distance] if request.labels is None else [request.labels[rows], distance]
    for key in keys:
        other = key[:, None, :]
        own = key[:, :, None]
        before = (other < own) | ((other == own) & before)
    order = torch.where(before, 1.0, 0.0).sum(dim=2).topk(k, largest=False).indices
    return Neighbours(distance.gather(1, order), rows.gather(1, order))
