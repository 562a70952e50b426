"""Choosing the length of the codes from the data, or finding that no length pays."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._support.tensors import subsample
from ..request import Neighbours, Request
from .kernels import MEASURED_SHARE
from .quantizer import Quantizer
from .screen import Screen

WIDTHS = (32, 64, 96, 128, 192, 256, 384, 512, 768, 1024)
WIDEST = 2048  # keeps the keys within `HIGHEST_KEY`
SAMPLE = 4096
TRIAL_QUERIES = 32

# Costs, in units of one byte of the integer product.
COST_PER_ROW = 16
COST_PER_MEASURED_COLUMN = 60
COST_PER_PLAIN_COLUMN = 3


def build(bank: Tensor, k: int, plain: Callable[[Request, int], Neighbours]) -> Screen | None:
    """The cheapest screen for `k` neighbours, going by a trial with the `plain` search."""
    n, columns = bank.shape
    rows = torch.arange(n, device=bank.device)
    # Odd and even places, so that no trial query is in the sample.
    sample, leave_out = subsample(bank[::2], SAMPLE).double(), subsample(rows[1::2], TRIAL_QUERIES)
    queries = bank[leave_out].float()
    both = torch.cat([queries.double(), sample])
    radius = plain(Request(queries, bank, leave_out=leave_out), k).distance[:, -1:]

    def cost(quantizer: Quantizer) -> float:
        codes, errors = map(torch.from_numpy, quantizer.encode(both))
        gaps = torch.cdist(*codes.double().split([len(queries), len(sample)]))
        shares = (gaps <= radius / quantizer.step + 2 * errors.max()).double().mean(dim=1)
        measuring = columns * COST_PER_MEASURED_COLUMN * shares.clamp(max=1 / MEASURED_SHARE)
        giving_up = columns * COST_PER_PLAIN_COLUMN * (shares > 1 / MEASURED_SHARE)
        return quantizer.width + COST_PER_ROW + float((measuring + giving_up).mean())

    directions = torch.linalg.eigh(sample.T @ sample).eigenvectors.flip(1)
    bases = [directions[:, : width - 1].contiguous() for width in WIDTHS if width < columns]
    best, lowest = None, float(columns * COST_PER_PLAIN_COLUMN)
    for basis in [*bases, None] if columns <= WIDEST else bases:
        if (columns if basis is None else basis.shape[1]) + COST_PER_ROW >= lowest:
            break
        if (found := cost(quantizer := Quantizer.fit(sample, basis))) < lowest:
            best, lowest = quantizer, found
    return None if best is None else Screen.build(bank, best)
