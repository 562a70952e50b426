"""From rows to short codes whose distances bound theirs from below."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .compiling import kernel, leaf

LIMIT = 127
BYTES_AT_ONCE = 4  # the product takes a code's bytes in fours
CLIPPED_SHARE = 0.002
MIXED = 128  # columns that the rotation mixes into each one


class Quantizer(NamedTuple):
    """Projects on an orthonormal `basis`, adds the length of the rest, rotates, and rounds.

    Neither the projection, nor the lengths, nor clipping to a byte's range can widen a distance.
    Only the rounding to `step` can, and `encode` measures it. With no basis, all columns are kept.
    The rotation, by random `signs` and Hadamard transforms, evens out the columns' sizes. The
    step can then be several times finer.
    """

    basis: Tensor | None
    offset: np.ndarray
    signs: np.ndarray
    step: float

    @classmethod
    def fit(cls, sample: Tensor, basis: Tensor | None) -> "Quantizer":
        values = _project(sample, basis)
        offset = values.mean(axis=0)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (2, len(offset)))
        for row in (values := values - offset):
            _rotate(row, signs)
        # A few far rows are better clipped than allowed to coarsen everyone's code.
        extent = np.quantile(np.abs(values).max(axis=1), 1 - CLIPPED_SHARE)
        return cls(basis, offset, signs, float(extent) / LIMIT or 1.0)

    @property
    def width(self) -> int:
        return -(-len(self.offset) // BYTES_AT_ONCE) * BYTES_AT_ONCE

    def encode(self, rows: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """The int8 codes `(n, width)`, and the length of each one's rounding error in steps."""
        return quantise(_project(rows, self.basis), self.offset, self.signs, self.step, self.width)


def _project(rows: Tensor, basis: Tensor | None) -> np.ndarray:
    rows = rows.double()
    if basis is None:
        return rows.numpy()
    inside = rows @ basis
    rest = torch.linalg.vecdot(rows, rows) - torch.linalg.vecdot(inside, inside)
    return torch.cat([inside, rest.clamp_(min=0).sqrt_()[:, None]], dim=1).numpy()


@kernel
def quantise(
    values: np.ndarray, offset: np.ndarray, signs: np.ndarray, step: float, width: int
) -> tuple[np.ndarray, np.ndarray]:
    codes, errors = np.zeros((len(values), width), np.int8), np.empty(len(values))
    row = np.empty(len(offset))
    for i in range(len(values)):
        for j in range(len(row)):
            row[j] = (values[i, j] - offset[j]) / step
        _rotate(row, signs)
        squares = 0.0
        for j in range(len(row)):
            scaled = min(max(row[j], -LIMIT), LIMIT)
            codes[i, j] = rounded = np.rint(scaled)
            squares += (scaled - rounded) ** 2
        errors[i] = np.sqrt(squares)
    return codes, errors


@leaf
def _rotate(row: np.ndarray, signs: np.ndarray) -> None:
    """In place. The first and the last power of two of its values overlap, and so cover all."""
    size = 1
    while 2 * size <= len(row):
        size *= 2
    # A wide row is mixed well enough without the short strides, which do not vectorise.
    shortest = min(max(size // MIXED, 1), 8)
    scale = np.sqrt(shortest / size)
    for turn in range(2):
        part = row[turn * (len(row) - size) :][:size]
        for j in range(size):
            part[j] *= scale * signs[turn, j]
        half = size // 2
        while half >= shortest:
            for start in range(0, size, 2 * half):
                for j in range(np.uintp(start), np.uintp(start + half)):
                    other = j + np.uintp(half)
                    part[j], part[other] = part[j] + part[other], part[j] - part[other]
            half //= 2
