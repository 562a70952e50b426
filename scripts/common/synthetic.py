"""Synthetic clustered embeddings of any size, made a batch at a time."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .stored import make_linear

LATENT = 192
BATCH = 4096


class Clusters:
    """Gaussian classes in 192 directions of falling variance, and faint noise in all others.

    The directions hold about 95% of the variance.
    """

    def __init__(self, columns: int, classes: int) -> None:
        generator = torch.Generator().manual_seed(0)
        axes = torch.linalg.qr(torch.randn(columns, LATENT, generator=generator)).Q.T
        self.axes = axes * torch.arange(4.0, LATENT + 4)[:, None] ** -0.5
        self.centres = torch.randn(classes, LATENT, generator=generator)
        self.noise = (0.075 * float(self.axes.square().sum()) / columns) ** 0.5
        self.linear = make_linear(self.centres @ self.axes, None)

    def batches(self, n: int, seed: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield seeded rows in batches, so that a huge bank is never held twice."""
        generator = torch.Generator().manual_seed(seed)
        for start in range(0, n, BATCH):
            labels = torch.randint(len(self.centres), (min(BATCH, n - start),), generator=generator)
            latent = self.centres[labels] + 0.7 * torch.randn(
                len(labels), LATENT, generator=generator
            )
            noise = torch.randn(len(labels), self.axes.shape[1], generator=generator)
            yield noise.addmm_(latent, self.axes, beta=self.noise), labels

    def rows(self, n: int, seed: int) -> Tensor:
        return torch.cat([rows for rows, _ in self.batches(n, seed)])
