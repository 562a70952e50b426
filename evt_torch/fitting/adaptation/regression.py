"""Kernel ridge regression with a Gaussian kernel, and its leave-one-out values in closed form."""

import torch
from torch import Tensor

from ..._support.tensors import upcast

SHARPNESS = 1.25  # the kernel is exp(-SHARPNESS x squared distance / the bank's total variance)
RIDGE = 0.3


def kernel_gamma(bank_rows: Tensor) -> Tensor:
    return SHARPNESS / upcast(bank_rows).var(dim=0).sum()


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    a, b = upcast(a), upcast(b)
    return ((a * a).sum(dim=1, keepdim=True) + (b * b).sum(dim=1) - 2 * a @ b.T).clamp(min=0)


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
        """The coefficients, and the value at each row if its own target is left out.

        `targets` are `(rows,)` or `(rows, outputs)`.
        """
        coefficients = self.inverse @ (targets := upcast(targets))
        diagonal = self.inverse.diagonal().view(-1, *[1] * (targets.ndim - 1))
        return coefficients, targets - coefficients / diagonal
