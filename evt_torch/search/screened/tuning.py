"""Choosing the length of the codes from the data, or finding that no length pays."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._support.tensors import subsample
from ..request import Neighbours, Request
from .products import HAS_VNNI
from .quantizer import Quantizer
from .screen import FALLBACK_SHARE, MEASURED_SHARE, Screen

WIDTHS = (32, 64, 96, 128, 192, 256, 384, 512, 768, 1024)
WIDEST = 2048  # keeps the keys within `HIGHEST_KEY`
SAMPLE = 4096
TRIAL_QUERIES = 32
FARTHER = (
    1.1  # new inputs, above all unknown ones, have their neighbours further off than bank rows
)
MOST_FALLBACK_BYTES = 2**28

# Costs for each row, in units of one byte of the integer product with VNNI.
COST_PER_ROW = 16
COST_PER_BYTE = 1 if HAS_VNNI else 4
COST_PER_MEASURED_COLUMN = 60
COST_PER_PLAIN_COLUMN = 6
COST_PER_PROJECTED_VALUE = 12  # for each query, not each row


def build(bank: Tensor, k: int, plain: Callable[[Request, int], Neighbours]) -> Screen | None:
    """The cheapest screen for `k` neighbours, going by a trial with the `plain` search."""
    n, columns = bank.shape
    rows = torch.arange(n, device=bank.device)
    # Odd and even places, so that no trial query is in the sample.
    sample, leave_out = subsample(bank[::2], SAMPLE).double(), subsample(rows[1::2], TRIAL_QUERIES)
    queries = bank[leave_out].float()
    both = torch.cat([queries.double(), sample])
    radius = plain(Request(queries, bank, leave_out=leave_out), k).distance[:, -1:]

    def cost(quantizer: Quantizer, share: int, otherwise: float) -> float:
        codes, errors = map(torch.from_numpy, quantizer.encode(both))
        gaps = torch.cdist(*codes.double().split([len(queries), len(sample)]))
        reach = radius.repeat(2, 1) / quantizer.step + 2 * errors.max()
        if quantizer.basis is not None:  # full codes lose nothing on far queries
            reach[len(radius) :] += (FARTHER - 1) * radius / quantizer.step
        measured = (gaps.repeat(2, 1) <= reach).double().mean(dim=1)
        most = 1 / share + 4 * k / n
        costs = columns * COST_PER_MEASURED_COLUMN * measured.clamp(max=most)
        costs += otherwise * (measured > most)
        return COST_PER_BYTE * quantizer.width + COST_PER_ROW + float(costs.mean())

    best, lowest = None, float(columns * COST_PER_PLAIN_COLUMN)
    if columns <= WIDEST:
        full = Quantizer.fit(sample, None)
        if (found := cost(full, MEASURED_SHARE, lowest)) < lowest:
            best, lowest = full, found
    fallback = best if bank.numel() <= MOST_FALLBACK_BYTES else None
    otherwise = lowest if fallback else columns * COST_PER_PLAIN_COLUMN
    directions = torch.linalg.eigh(sample.T @ sample).eigenvectors.flip(1)
    for width in WIDTHS:
        projecting = width * columns * COST_PER_PROJECTED_VALUE / n
        if width >= columns or COST_PER_BYTE * width + COST_PER_ROW + projecting >= lowest:
            break
        short = Quantizer.fit(sample, directions[:, : width - 1].contiguous())
        share = FALLBACK_SHARE if fallback else MEASURED_SHARE
        if (found := projecting + cost(short, share, otherwise)) < lowest:
            best, lowest = short, found
    if best is None:
        return None
    screen = Screen.build(bank, best)
    has_fallback = fallback is not None and best is not fallback
    return screen._replace(fallback=Screen.build(bank, full)) if has_fallback else screen
