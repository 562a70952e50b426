"""From rows to short codes whose distances bound theirs from below.

A row's code is its projection on a principal subspace, and the length of the rest. It is rotated,
which evens out the columns, and rounded to bytes. The distance of two codes, less their measured
rounding errors, is the bound.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .compiling import kernel, leaf
from .products import BYTES_AT_ONCE, LARGEST_BYTE

CLIPPED_SHARE = 0.001  # of the values, which are better clipped than allowed to coarsen every code
MIXED = 128  # columns that the rotation mixes into each one
VECTOR_STRIDE = 8  # the transform's shorter strides do not vectorise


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
        """Choose the offset and the step so that nearly all of `sample` fits into bytes."""
        values = _project(sample, basis)
        offset = values.mean(axis=0)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (2, len(offset)))
        values = values - offset
        for row in values:
            _rotate(row, signs)
        extent = np.quantile(np.abs(values), 1 - CLIPPED_SHARE)
        return cls(basis, offset, signs, float(extent) / LARGEST_BYTE or 1.0)

    @property
    def width(self) -> int:
        """The length of a code in bytes."""
        return math.ceil(len(self.offset) / BYTES_AT_ONCE) * BYTES_AT_ONCE

    def encode(self, rows: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """Return the int8 codes `(n, width)`, and the length of each rounding error in steps."""
        return quantise(_project(rows, self.basis), self.offset, self.signs, self.step, self.width)


def _project(rows: Tensor, basis: Tensor | None) -> np.ndarray:
    """Return each row's coordinates in `basis`, followed by the length of what is left."""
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
    """Centre, rotate, clip and round projected `values`. Return the codes and rounding errors."""
    codes = np.zeros((len(values), width), np.int8)
    errors = np.empty(len(values))
    row = np.empty(len(offset))
    for i in range(len(values)):
        for j in range(len(row)):
            row[j] = (values[i, j] - offset[j]) / step
        _rotate(row, signs)
        squares = 0.0
        for j in range(len(row)):
            scaled = min(max(row[j], -LARGEST_BYTE), LARGEST_BYTE)
            codes[i, j] = rounded = np.rint(scaled)
            squares += (scaled - rounded) ** 2
        errors[i] = np.sqrt(squares)
    return codes, errors


@leaf
def _rotate(row: np.ndarray, signs: np.ndarray) -> None:
    """Rotate `row` in place, by two Hadamard transforms with random `signs`.

    A transform takes a power of two of values. One takes the first and one the last, so that
    together they cover all.
    """
    size = 1
    while 2 * size <= len(row):
        size *= 2
    # A wide row is mixed well enough without the short strides.
    shortest = min(max(size // MIXED, 1), VECTOR_STRIDE)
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
