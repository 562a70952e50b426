"""Each query's nearest rows in each of many groups, such as classes, from one matrix product."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._support import blocks, is_any, joined, stack_padded
from .backends import Backend
from .exact import RETRY_GROWTH, candidate_count, distances, nearest
from .request import Neighbours, Request, computed_bound
from .torch_backend import ACCELERATOR_TILE, input_rounding, squared_distance_tiles

CPU_PAIRS = 2**24  # beyond this, a CPU gains nothing from searching the groups together


class Groups(NamedTuple):
    """The ascending bank rows that are `members` of each group, and how many to find in each."""

    members: Sequence[Tensor]
    k: int


def nearest_in_groups(
    queries: Tensor, bank: Tensor, sets: Sequence[Groups], backend: Backend
) -> list[Neighbours]:
    """Find the exact neighbours `(groups, queries, k)` for each of the `sets`.

    Ties go to the first row. The groups of a set are padded to one size, so should not differ much
    in size.
    """
    if bank.is_cpu and len(queries) * len(bank) > CPU_PAIRS:
        return [_one_by_one(queries, bank, groups, backend) for groups in sets]
    parts = []
    for block in blocks(len(queries), ACCELERATOR_TILE // len(bank)):
        some = queries[block]
        squared = joined([tile for _, tile in squared_distance_tiles(some, bank)], dim=1)
        parts.append([_together(some, bank, groups, squared, backend) for groups in sets])
    return [
        Neighbours(*(joined(field, dim=1) for field in zip(*found, strict=True)))
        for found in zip(*parts, strict=True)
    ]


def _together(
    queries: Tensor, bank: Tensor, groups: Groups, squared: Tensor, backend: Backend
) -> Neighbours:
    """Search all groups at once, given the rough `squared` distances `(queries, bank rows)`."""
    members, is_padding = stack_padded(groups.members)
    width = members.shape[1]
    rounding = input_rounding(bank.device)
    count = candidate_count(Request(queries, bank), groups.k)
    if rounding:
        count *= RETRY_GROWTH  # more rows lie within its wider error

    # The candidates of each query in each group, in the order of their rows.
    squared = squared[:, members].masked_fill_(is_padding, torch.inf)
    lowest, place = squared.topk(min(count, width), largest=False, sorted=False)
    place = place.sort().values
    rows = members.expand_as(squared).gather(2, place)
    is_padding = is_padding.expand_as(squared).gather(2, place)

    distance = distances(queries, bank, rows.flatten(1)).view(rows.shape)
    distance, order = distance.masked_fill_(is_padding, torch.inf).sort(stable=True)
    distance = distance.transpose(0, 1)
    rows = rows.gather(2, order).transpose(0, 1)
    found = Neighbours(distance[..., : groups.k], rows[..., : groups.k])
    if count >= width:
        return found

    # A group is searched on its own if a row that was no candidate could still be nearer.
    reach = computed_bound(queries, found.distance[..., -1], squared.dtype, rounding)
    uncertain = ~(reach < lowest.amax(dim=2).T).all(dim=1)
    if is_any(uncertain):
        again = uncertain.nonzero()[:, 0].tolist()
        some = Groups([groups.members[i] for i in again], groups.k)
        found.distance[again], found.row[again] = _one_by_one(queries, bank, some, backend)
    return found


def _one_by_one(queries: Tensor, bank: Tensor, groups: Groups, backend: Backend) -> Neighbours:
    def search(members: Tensor) -> Neighbours:
        distance, row = nearest(Request(queries, bank.index_select(0, members)), groups.k, backend)
        return Neighbours(distance, members[row])

    return Neighbours(*map(torch.stack, zip(*map(search, groups.members), strict=True)))
