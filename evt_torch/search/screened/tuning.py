"""Choosing the length of the codes from the data, or finding that no length pays.

A trial with a few bank rows picks it. Data that spreads over many directions keeps all its columns
as bytes. A bank that is small enough keeps such codes beside short ones, for the queries that the
short ones do not narrow down.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support import subsample
from ..request import Neighbours, Request
from .products import INSTRUCTIONS
from .quantizer import Quantizer
from .screen import FALLBACK_SHARE, MEASURED_PER_NEIGHBOUR, MEASURED_SHARE, Screen

WIDTHS = (32, 64, 96, 128, 192, 256, 384, 512, 768, 1024)
WIDEST = 2048  # keeps the keys within `HIGHEST_KEY`
SAMPLE = 4096  # rows; enough for the main directions of the widest codes
TRIAL_QUERIES = 32
# New inputs, above all unknown ones, have their neighbours this much further off than bank rows.
FARTHER = 1.1
MOST_FALLBACK_BYTES = 2**28

# Costs for each row, in units of one byte of the integer product with VNNI.
COST_PER_ROW = 16
COST_PER_BYTE = INSTRUCTIONS.cost
COST_PER_MEASURED_COLUMN = 60
COST_PER_PLAIN_COLUMN = 6
COST_PER_PROJECTED_VALUE = 12  # for each query, not each row


class _Trial(NamedTuple):
    """A few bank rows in a `request`, the `radius` of their `k` neighbours, and a `sample`."""

    request: Request
    radius: Tensor
    sample: Tensor
    k: int

    @classmethod
    def run(cls, bank: Tensor, k: int, plain: Callable[[Request, int], Neighbours]) -> "_Trial":
        """Search for the queries with the `plain` search."""
        # Odd and even places, so that no trial query is in the sample.
        sample = subsample(bank[::2], SAMPLE).double()
        leave_out = subsample(torch.arange(len(bank), device=bank.device)[1::2], TRIAL_QUERIES)
        request = Request(bank[leave_out].float(), bank, leave_out=leave_out)
        return cls(request, plain(request, k).distance[:, -1:], sample, k)

    def verify(self, screen: Screen) -> None:
        """Raise an error unless the screen finds the same. Its kernels differ on each processor."""
        found = screen.search(self.request, self.k)
        is_answered = found.row[:, 0] >= 0
        if not torch.allclose(found.distance[is_answered, -1:], self.radius[is_answered], atol=0):
            raise RuntimeError("its kernels give wrong neighbours on this processor")

    def cost(self, quantizer: Quantizer, share: int, cost_if_given_up: float) -> float:
        """Return the mean cost per bank row, if a query may measure one row in `share`."""
        n_queries = len(self.request.queries)
        both = torch.cat([self.request.queries.double(), self.sample])
        codes, errors = map(torch.from_numpy, quantizer.encode(both))
        gaps = torch.cdist(*codes.double().split([n_queries, len(self.sample)]))
        # Each query counts twice: as it is, and as a new input with farther neighbours.
        reach = self.radius.repeat(2, 1) / quantizer.step + 2 * errors.max()
        if quantizer.basis is not None:  # full codes lose nothing on far queries
            reach[n_queries:] += (FARTHER - 1) * self.radius / quantizer.step
        measured = (gaps.repeat(2, 1) <= reach).double().mean(dim=1)
        most = 1 / share + MEASURED_PER_NEIGHBOUR * self.k / len(self.request.bank)
        costs = self.sample.shape[1] * COST_PER_MEASURED_COLUMN * measured.clamp(max=most)
        costs += cost_if_given_up * (measured > most)
        return COST_PER_BYTE * quantizer.width + COST_PER_ROW + float(costs.mean())


def build(bank: Tensor, k: int, plain: Callable[[Request, int], Neighbours]) -> Screen | None:
    """Return the cheapest screen for `k` neighbours, or None if the `plain` search is cheaper."""
    n, columns = bank.shape
    trial = _Trial.run(bank, k, plain)
    plain_cost = float(columns * COST_PER_PLAIN_COLUMN)
    best = None
    lowest_cost = plain_cost

    # Codes of all columns. If they pay, they also answer what shorter codes give up on.
    if columns <= WIDEST:
        full = Quantizer.fit(trial.sample, None)
        cost = trial.cost(full, MEASURED_SHARE, plain_cost)
        if cost < lowest_cost:
            best = full
            lowest_cost = cost
    fallback = best if bank.numel() <= MOST_FALLBACK_BYTES else None
    share = FALLBACK_SHARE if fallback else MEASURED_SHARE
    cost_if_given_up = lowest_cost if fallback else plain_cost

    # Shorter codes, along the main directions of the data.
    directions = torch.linalg.eigh(trial.sample.T @ trial.sample).eigenvectors.flip(1)
    for width in WIDTHS:
        projecting = width * columns * COST_PER_PROJECTED_VALUE / n
        least_cost = COST_PER_BYTE * width + COST_PER_ROW + projecting
        if width >= columns or least_cost >= lowest_cost:
            break
        short = Quantizer.fit(trial.sample, directions[:, : width - 1].contiguous())
        cost = projecting + trial.cost(short, share, cost_if_given_up)
        if cost < lowest_cost:
            best = short
            lowest_cost = cost

    if best is None:
        return None
    screen = Screen.build(bank, best)
    if fallback is not None and best is not fallback:
        screen = screen._replace(fallback=Screen.build(bank, fallback))
    trial.verify(screen)
    return screen
