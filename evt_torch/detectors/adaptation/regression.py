"""Kernel ridge regression with a Gaussian kernel, and its leave-one-out values in closed form."""

import torch
from torch import Tensor

from ..._support import squared_distances, upcast

SHARPNESS = 1.25  # the kernel is exp(-SHARPNESS x squared distance / the bank's total variance)
RIDGE = 0.3  # `scripts/benchmarks/adaptation.py --left-out` compares it with others


def kernel_gamma(bank_rows: Tensor) -> Tensor:
    """Return the kernel's factor on a squared distance, which follows the bank's scale."""
    return SHARPNESS / upcast(bank_rows).var(dim=0).sum()


def kernel(a: Tensor, b: Tensor, gamma: Tensor) -> Tensor:
    return (-gamma * squared_distances(a, b)).exp()


class KernelRidge:
    """Inverts the kernel matrix of `rows` once, so that each set of targets costs one product."""

    def __init__(self, rows: Tensor, gamma: Tensor, smoothing: float = 1) -> None:
        matrix = kernel(rows, rows, gamma)
        matrix.diagonal().add_(smoothing * RIDGE)
        # MPS has no `cholesky_inverse`.
        device = torch.device("cpu") if rows.device.type == "mps" else rows.device
        factor = torch.linalg.cholesky(matrix.to(device))
        self.inverse = torch.cholesky_inverse(factor).to(rows.device)

    def fit(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        """Return the coefficients, and the value at each row if its own target is left out.

        `targets` are `(rows,)` or `(rows, outputs)`.
        """
        targets = upcast(targets)
        coefficients = self.inverse @ targets
        diagonal = self.inverse.diagonal()
        if targets.ndim == 2:
            diagonal = diagonal[:, None]
        return coefficients, targets - coefficients / diagonal

    def values_without(self, targets: Tensor, folds: list[Tensor]) -> Tensor:
        """Return the values of `fit`, where column i of `targets` ignores the rows `folds[i]`.

        A row has no effect if its target is what the other rows predict for it.
        """
        targets = upcast(targets).clone()
        for column, fold in enumerate(folds):
            inverse = self.inverse[fold]
            coefficients = inverse @ targets[:, column]
            targets[fold, column] -= torch.linalg.solve(inverse[:, fold], coefficients)
        return self.fit(targets)[1]
