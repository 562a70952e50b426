"""The Mahalanobis distance to each class centre, under one shared covariance."""

import torch
from torch import Tensor

from ..._support.tensors import upcast
from ...bank.base import Bank
from ...saving.records import Record

RIDGE = 0.1  # of the mean variance, added in every direction; it serves where rows are few


class ClassMoments(Record):
    """Per class, the `counts` and `sums` of its rows and the `raw_sums` of their embeddings.

    `gram` is that of all rows. Rows can be added and taken away again, as `partial_fit` needs.
    """

    classes: Tensor
    counts: Tensor
    sums: Tensor
    raw_sums: Tensor
    gram: Tensor

    @classmethod
    def empty(cls, like: Tensor) -> "ClassMoments":
        width, nothing = like.shape[1], like.new_zeros(0, dtype=torch.int64)
        sums, gram = (upcast(like.new_zeros(n, width)) for n in (0, width))
        return _by_class(nothing, nothing, sums, sums, gram)

    def add(
        self, rows: Tensor, embeddings: Tensor, labels: Tensor, sign: int = 1
    ) -> "ClassMoments":
        rows = upcast(rows)
        return _by_class(
            torch.cat([self.classes, labels]),
            torch.cat([self.counts, torch.full_like(labels, sign)]),
            torch.cat([self.sums, sign * rows]),
            torch.cat([self.raw_sums, sign * embeddings]),
            self.gram.addmm(rows.T, rows, alpha=sign),
        )

    def gathered(self, bank: Bank) -> "ClassMoments":
        """Summed over all processes that share `bank`."""
        parts = self.classes, self.counts, self.sums, self.raw_sums, self.gram[None]
        classes, counts, sums, raw_sums, grams = (bank.gather(part)[0] for part in parts)
        return _by_class(classes, counts, sums, raw_sums, grams.sum(dim=0))


def _by_class(
    labels: Tensor, counts: Tensor, sums: Tensor, raw: Tensor, gram: Tensor
) -> ClassMoments:
    classes, index = labels.unique(return_inverse=True)
    counts, sums, raw = (
        x.new_zeros(len(classes), *x.shape[1:]).index_add_(0, index, x) for x in (counts, sums, raw)
    )
    left = counts > 0
    return ClassMoments(
        classes=classes[left], counts=counts[left], sums=sums[left], raw_sums=raw[left], gram=gram
    )


class Mahalanobis(Record):
    """A `whitening` of the scatter within classes, and the class `centres` after it."""

    whitening: Tensor
    centres: Tensor

    @classmethod
    def fit(cls, moments: ClassMoments) -> "Mahalanobis":
        n, width = moments.counts.sum(), len(moments.gram)
        means = moments.sums / moments.counts[:, None]
        scatter = (moments.gram - moments.sums.T @ means) / n
        # The floor stands above the rounding error, for classes that do not scatter at all.
        floor = 100 * torch.finfo(means.dtype).eps * moments.gram.trace() / n
        identity = torch.eye(width, dtype=means.dtype, device=means.device)
        root = torch.linalg.cholesky(scatter + (RIDGE * scatter.trace() / width + floor) * identity)
        whitening = torch.linalg.solve_triangular(root, identity, upper=False).T.contiguous()
        return cls(whitening=whitening, centres=means @ whitening)

    def squared_distances(self, rows: Tensor) -> Tensor:
        """To each class centre, `(rows, classes)`."""
        return self._squares(upcast(rows) @ self.whitening)

    def squared_distances_left_out(
        self, rows: Tensor, labels: Tensor, moments: ClassMoments
    ) -> Tensor:
        """The same for rows of the bank, as if each were missing from its centre and the scatter.

        Without its residual r, a whitened ‖a‖² gains k (a·r)², by Sherman and Morrison's formula.
        """
        centre = torch.searchsorted(moments.classes, labels).clamp(max=len(self.centres) - 1)
        size, x = upcast(moments.counts[centre, None]), upcast(rows) @ self.whitening
        r, stretch = x - self.centres[centre], size / (size - 1).clamp(min=1)
        weight, square = stretch / moments.counts.sum(), _dot(r, r)
        k = weight / (1 - weight * square).clamp(min=torch.finfo(torch.float32).eps)
        squares = self._squares(x) + k * (_dot(x, r) - r @ self.centres.T) ** 2
        to_own = torch.where(size > 1, stretch**2 * (square + k * square**2), torch.inf)
        return squares.scatter(1, centre[:, None], to_own)

    def _squares(self, x: Tensor) -> Tensor:
        sizes = _dot(x, x) + _dot(self.centres, self.centres).T
        return (sizes - 2 * x @ self.centres.T).clamp(min=0)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(dim=1, keepdim=True)
