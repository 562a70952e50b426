"""One search over a bank whose rows are spread over the ranks of `torch.distributed`."""

import torch
from torch import Tensor

from .._support import upcast
from ..data import all_gather_tensors
from . import exact
from .backends import Backend
from .request import Neighbours, Request


def nearest(
    local: Request, rows: Tensor, labels: Tensor, leave_out: Tensor | None, k: int, backend: Backend
) -> Neighbours:
    """Search this rank's shard, and return the result merged over all ranks.

    `rows` are the shard's positions in the whole bank, to which `labels` and `leave_out` refer too.
    """
    wanted = k + (leave_out is not None)
    distance = upcast(local.queries.new_full((len(local.queries), wanted), torch.inf))
    row = torch.zeros_like(distance, dtype=torch.int64)
    count = min(wanted, len(rows))
    if count:
        found = exact.nearest(local, count, backend)
        distance[:, :count], row[:, :count] = found.distance, rows[found.row]

    distance, row = (torch.cat(all_gather_tensors(x), dim=1) for x in (distance, row))
    if leave_out is not None:
        distance.masked_fill_(row == leave_out[:, None], torch.inf)
    # Stable sorts from the last key to the first: by distance, then label, then row.
    order = row.argsort(dim=1)
    for key in labels[row], distance:
        order = order.gather(1, key.gather(1, order).argsort(dim=1, stable=True))
    return Neighbours(distance.gather(1, order[:, :k]), row.gather(1, order[:, :k]))
