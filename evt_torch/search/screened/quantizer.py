"""From rows to short codes whose distances bound theirs from below."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .compiling import kernel

LIMIT = 127
BYTES_AT_ONCE = 4  # the product takes a code's bytes in fours
CLIPPED_SHARE = 0.002


class Quantizer(NamedTuple):
    """Projects on an orthonormal `basis`, adds the length of the rest, and rounds to `step`.

    Neither the projection, nor the lengths, nor clipping to a byte's range can widen a distance.
    Only the rounding can, and `encode` measures it. With no basis, the columns stay as they are.
    """

    basis: Tensor | None
    offset: np.ndarray
    step: float

    @classmethod
    def fit(cls, sample: Tensor, basis: Tensor | None) -> "Quantizer":
        values = _project(sample, basis)
        offset = values.mean(axis=0)
        # A few far rows are better clipped than allowed to coarsen everyone's code.
        extent = np.quantile(np.abs(values - offset).max(axis=1), 1 - CLIPPED_SHARE)
        return cls(basis, offset, float(extent) / LIMIT or 1.0)

    @property
    def width(self) -> int:
        return -(-len(self.offset) // BYTES_AT_ONCE) * BYTES_AT_ONCE

    def encode(self, rows: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """The int8 codes `(n, width)`, and the length of each one's rounding error in steps."""
        return quantise(_project(rows, self.basis), self.offset, self.step, self.width)


def _project(rows: Tensor, basis: Tensor | None) -> np.ndarray:
    rows = rows.double()
    if basis is None:
        return rows.numpy()
    inside = rows @ basis
    rest = torch.linalg.vecdot(rows, rows) - torch.linalg.vecdot(inside, inside)
    return torch.cat([inside, rest.clamp_(min=0).sqrt_()[:, None]], dim=1).numpy()


@kernel
def quantise(
    values: np.ndarray, offset: np.ndarray, step: float, width: int
) -> tuple[np.ndarray, np.ndarray]:
    codes, errors = np.zeros((len(values), width), np.int8), np.empty(len(values))
    for i in range(len(values)):
        squares = 0.0
        for j in range(len(offset)):
            scaled = min(max((values[i, j] - offset[j]) / step, -LIMIT), LIMIT)
            codes[i, j] = rounded = np.rint(scaled)
            squares += (scaled - rounded) ** 2
        errors[i] = np.sqrt(squares)
    return codes, errors
