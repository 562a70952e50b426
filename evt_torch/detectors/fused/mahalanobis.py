"""How a point lies to the class centres, under one shared covariance.

A bank row is left out of the covariance and of its centre in closed form, which keeps the rate
honest with fewer rows than columns.

The mean of few rows is rough. If a small class has c rows and the median class m, then
v (1/c - 1/m) is taken off squared distances to its centre, where v is a new row's whitened
variance.

With few rows, the scatter is 0 outside their span, and no matrix of columns x columns is made.
"""

from typing import NamedTuple, cast

import torch
from torch import Tensor

from ..._support import Wide, blocks, has_values, in_class_blocks, matmul, ratio, upcast
from ...saving.records import Record
from ..bank import Bank
from .terms import MAHALANOBIS, MAX_COSINE, RELATIVE_MAHALANOBIS

RIDGE = 0.1  # of the mean variance, added in every direction; it serves where rows are few
MOST_SEPARATION = 16  # a squared distance after whitening, per column; float32 cancels beyond it
SMALL_CLASS = 0.5  # of the median class's rows; larger classes have about equally rough centres
MOST_NOISE = 0.75  # of a centre's squared length, so that it never swaps sides with the origin
TRIANGLE_STEP = 384  # columns; narrower products run less efficiently than they save
MOST_ROWS_FOR_SPAN = 0.5  # for each column; with more, the full matrices take no longer
FLOOR = 100  # times the scatter's rounding error, for classes that do not scatter at all


class CentreMatches(NamedTuple):
    """How each point lies to the class centres, all as `(points,)`.

    Attributes:
        statistics: Three measures of novelty, by name.
        nearest: The index of the centre at the smallest distance.
        most_aligned: The index of the centre at the smallest angle, which tells classes better.
    """

    statistics: dict[str, Tensor]
    nearest: Tensor
    most_aligned: Tensor


class ClassMoments(Record):
    """Per class, the `counts` and `sums` of its rows and the `raw_sums` of their embeddings.

    `gram` is that of all rows. Rows can be added and taken away again, as `partial_fit` needs.
    The moments of a few wide rows have their `residuals` from the class means in its place, and
    cannot be changed.
    """

    classes: Tensor
    counts: Tensor
    sums: Wide
    raw_sums: Wide
    gram: Wide | None
    residuals: Wide | None = None

    @classmethod
    def of(cls, rows: Tensor, embeddings: Tensor, labels: Tensor) -> "ClassMoments":
        """Return the moments of all these rows, in whichever form is quicker."""
        if not is_wide(rows):
            return cls.empty(rows).add(rows, embeddings, labels)
        rows = upcast(rows)
        moments = _by_class(labels, torch.ones_like(labels), rows, embeddings, None)
        own = torch.searchsorted(moments.classes, labels)
        return moments.replace(residuals=rows - moments.means()[own])

    @classmethod
    def empty(cls, like: Tensor) -> "ClassMoments":
        width = like.shape[1]
        nothing = like.new_zeros(0, dtype=torch.int64)
        sums, gram = (upcast(like.new_zeros(n, width)) for n in (0, width))
        return _by_class(nothing, nothing, sums, sums, gram)

    def add(
        self, rows: Tensor, embeddings: Tensor, labels: Tensor, sign: int = 1
    ) -> "ClassMoments":
        """Return the moments with these rows added, or with them taken away if `sign` is -1."""
        assert self.gram is not None
        rows = upcast(rows)
        return _by_class(
            torch.cat([self.classes, labels]),
            torch.cat([self.counts, torch.full_like(labels, sign)]),
            torch.cat([self.sums, sign * rows]),
            torch.cat([self.raw_sums, sign * embeddings]),
            self.gram.addmm(rows.T, rows, alpha=sign),
        )

    def gathered(self, bank: Bank) -> "ClassMoments":
        """Return the moments summed over all processes that share `bank`."""
        if self.gram is None:  # a sharded bank never has this form
            return self
        parts = self.classes, self.counts, self.sums, self.raw_sums, self.gram[None]
        classes, counts, sums, raw_sums, grams = (bank.gather(part)[0] for part in parts)
        return _by_class(classes, counts, sums, raw_sums, grams.sum(dim=0))

    def means(self) -> Tensor:
        return self.sums / self.counts[:, None]


def is_wide(rows: Tensor) -> bool:
    """Return whether it is quicker to work in the span of these rows than on all columns."""
    return len(rows) <= MOST_ROWS_FOR_SPAN * rows.shape[1]


def _by_class(
    labels: Tensor, counts: Tensor, sums: Tensor, raw: Tensor, gram: Tensor | None
) -> ClassMoments:
    """Sum the entries of each label, and drop the classes that have no rows left."""
    classes, index = labels.unique(return_inverse=True)
    counts, sums, raw = (
        x.new_zeros(len(classes), *x.shape[1:]).index_add_(0, index, x) for x in (counts, sums, raw)
    )
    left = counts > 0
    return ClassMoments(
        classes=classes[left], counts=counts[left], sums=sums[left], raw_sums=raw[left], gram=gram
    )


class Mahalanobis(Record):
    """A `whitening` of the scatter within classes, and the class `centres` after it.

    The centres are measured from their mean, the `origin`, and have the squared lengths `sizes`.
    New rows are multiplied in the precision of the two matrices. `noise` is what each centre's
    roughness adds to a squared distance, if any class is small.

    In the span of few rows, the whitening is x -> `scale` (x - x `into_span` `whitening`).
    """

    whitening: Tensor
    origin: Wide
    centres: Tensor
    sizes: Wide
    noise: Wide | None = None
    into_span: Tensor | None = None
    scale: Wide | None = None

    @classmethod
    def fit(
        cls, moments: ClassMoments, corrects_noise: bool, width: int | None = None
    ) -> "Mahalanobis":
        """Compute the whitening and the centres from the `moments`.

        Give the rows' former `width` if they have been turned so as to need fewer columns.
        """
        whiten = _whitening_in_span if moments.gram is None else _whitening_of_all_columns
        fields, ridge = whiten(moments, width or moments.sums.shape[1])
        unfinished = cls(**fields)
        centres = unfinished._whiten_exactly(moments.means())
        origin = centres.mean(dim=0)
        centres = centres - origin
        sizes = _dot(centres, centres)[:, 0]
        fitted = unfinished.replace(origin=origin, centres=centres, sizes=sizes)
        is_small = moments.counts < SMALL_CLASS * moments.counts.sort().values[len(sizes) // 2]
        if not (corrects_noise and is_small.any()):
            return fitted

        # Of a whitened row in its class.
        if moments.residuals is None:
            variance = len(origin) - ridge * fitted.whitening.square().sum()
        else:
            variance = fitted._whiten_exactly(moments.residuals).square().sum(dim=1).mean()
        noise = _centre_noise(variance, upcast(moments.counts)).minimum(MOST_NOISE * sizes)
        return fitted.replace(noise=noise * is_small)

    def forward(self, rows: Tensor) -> CentreMatches:
        """Compare normalised `rows` `(points, columns)` with the centres."""
        x = self._whiten(rows) - self.origin

        def compare(x: Tensor) -> CentreMatches:
            return _statistics(_dot(x, x), matmul(x, centres.T), self.sizes, self.noise)

        centres = self.centres
        return in_class_blocks(compare, centres.shape[0], x)

    def _whiten(self, rows: Tensor) -> Tensor:
        """Multiply by the whitening, but skip most of the zeros below its diagonal."""
        if self.into_span is not None:
            within = matmul(matmul(rows, self.into_span), self.whitening)
            return (upcast(rows) - within) * cast(Tensor, self.scale)
        width = len(self.whitening)
        if width < 2 * TRIANGLE_STEP or not (rows.is_cpu and has_values(rows)):
            return matmul(rows, self.whitening)
        rows = rows.to(self.whitening.dtype)
        steps = blocks(width, TRIANGLE_STEP)
        parts = [matmul(rows[:, : x.stop], self.whitening[: x.stop, x]) for x in steps]
        return torch.cat(parts, dim=1)

    def _whiten_exactly(self, rows: Tensor) -> Tensor:
        """Whiten in float64, whatever the precision of the matrices."""
        rows = upcast(rows)
        if self.into_span is None:
            return rows @ upcast(self.whitening)
        within = rows @ upcast(self.into_span) @ upcast(self.whitening)
        return (rows - within) * cast(Tensor, self.scale)

    def as_linear(self, directions: Tensor) -> tuple[Tensor, Tensor]:
        """Return the weight and bias that give a row's whitened products with the `directions`."""
        width = len(self.origin)
        identity = torch.eye(width, dtype=directions.dtype, device=directions.device)
        return directions @ self._whiten_exactly(identity).T, -directions @ self.origin

    def in_float32(self) -> "Mahalanobis":
        """Return a copy with float32 matrices, unless distances would cancel in them."""
        if self.sizes.max() + self.origin.square().sum() > MOST_SEPARATION * len(self.origin):
            return self
        names = [x for x in ("whitening", "centres", "into_span") if getattr(self, x) is not None]
        return self.replace(**{name: getattr(self, name).float() for name in names})

    def left_out(self, rows: Tensor, labels: Tensor, moments: ClassMoments) -> CentreMatches:
        """Compare bank rows with the centres, as if each were not in its centre or the scatter."""
        x = self._whiten_exactly(rows) - self.origin
        centres = upcast(self.centres)

        def compare(x: Tensor, labels: Tensor) -> CentreMatches:
            return self._left_out(x, labels, centres, moments)

        return in_class_blocks(compare, len(centres), x, labels)

    def _left_out(
        self, x: Tensor, labels: Tensor, centres: Tensor, moments: ClassMoments
    ) -> CentreMatches:
        """Do `left_out` for some whitened rows.

        Take a row x with the residual r from its own centre. Without x, that centre and the origin
        move along r, so seen from the origin, x and every centre c move by some multiple of r. The
        scatter loses r rᵀ, so by Sherman and Morrison's formula a whitened product a·b gains
        k (a·r)(b·r). Below, `xr` stands for x·r, and so on.
        """
        n_centres = len(centres)
        own = torch.searchsorted(moments.classes, labels).clamp(max=n_centres - 1)[:, None]
        is_own = own == torch.arange(n_centres, device=own.device)
        count = upcast(moments.counts[own])
        r = x - centres[own[:, 0]]
        rr = _dot(r, r)
        xr = _dot(x, r)
        cr = r @ centres.T

        step = 1 / (count - 1).clamp(min=1)  # how far the own centre moves, in units of -r
        x_moves = step / n_centres
        c_moves = x_moves - step * is_own
        weight = count * step / moments.counts.sum()  # of r rᵀ in the scatter
        k = weight / (1 - weight * rr).clamp(min=torch.finfo(torch.float32).eps)

        def product(ab: Tensor, ar: Tensor, br: Tensor, a_moves: Tensor, b_moves: Tensor) -> Tensor:
            """Return a·b after both have moved, under the scatter without the row."""
            moved_ar = ar + a_moves * rr
            moved_br = br + b_moves * rr
            return ab + b_moves * ar + a_moves * moved_br + k * moved_ar * moved_br

        return _statistics(
            product(_dot(x, x), xr, xr, x_moves, x_moves),
            product(x @ centres.T, xr, cr, x_moves, c_moves),
            product(self.sizes, cr, cr, c_moves, c_moves),
            self.noise,
            is_gone=is_own & (count == 1),
        )


def _whitening_of_all_columns(
    moments: ClassMoments, width: int
) -> tuple[dict[str, Tensor], Tensor]:
    """Return the fields that whiten by a triangular matrix, and the ridge."""
    gram = cast(Tensor, moments.gram)
    n = moments.counts.sum()
    scatter = (gram - moments.sums.T @ moments.means()) / n
    ridge = _ridge(scatter.trace(), gram.trace() / n, width)
    identity = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
    root = torch.linalg.cholesky(scatter + ridge * identity)
    whitening = torch.linalg.solve_triangular(root, identity, upper=False).T.contiguous()
    return {"whitening": whitening}, ridge


def _whitening_in_span(moments: ClassMoments, width: int) -> tuple[dict[str, Tensor], Tensor]:
    """Return the fields that whiten by two matrices of rows x columns, and the ridge.

    With the residuals R and L Lᵀ = R Rᵀ + s² I, Woodbury's identity makes the inverse covariance a
    multiple of I - Rᵀ (L Lᵀ)⁻¹ R. A square root of that is I - (L⁻¹ R)ᵀ (L + s I)⁻¹ R.
    """
    residuals = cast(Tensor, moments.residuals)
    n = len(residuals)
    products = residuals @ residuals.T
    variance = products.trace() / n
    ridge = _ridge(variance, variance + (moments.sums * moments.means()).sum() / n, width)
    identity = torch.eye(n, dtype=products.dtype, device=products.device)
    root = torch.linalg.cholesky(products + n * ridge * identity)
    shifted = root + (n * ridge).sqrt() * identity
    into_span = torch.linalg.solve_triangular(root, residuals, upper=False).T.contiguous()
    back = torch.linalg.solve_triangular(shifted, residuals, upper=False).contiguous()
    return {"into_span": into_span, "whitening": back, "scale": ridge.rsqrt()}, ridge


def _ridge(variance: Tensor, mean_square: Tensor, width: int) -> Tensor:
    """Return what is added to the scatter, from its trace and a row's mean squared length."""
    floor = FLOOR * torch.finfo(variance.dtype).eps * mean_square
    return RIDGE * variance / width + floor


def _centre_noise(variance: Tensor, counts: Tensor) -> Tensor:
    """Return how much further, squared, a class's new rows lie from its mean than usual.

    The mean of n rows is off by the variance / n. With one row, that doubles the distance.
    """
    n = counts.sum()
    unbiased = variance * n / (n - len(counts)).clamp(min=1)
    # New rows scatter more than those that the whitening was fitted on.
    of_new_rows = unbiased / (1 - unbiased / n).clamp(min=0.5)
    return of_new_rows * (1 / counts - 1 / counts.sort().values[len(counts) // 2])


def _statistics(
    xx: Tensor, xc: Tensor, cc: Tensor, noise: Tensor | None, is_gone: Tensor | None = None
) -> CentreMatches:
    """Compare points x with centres c, from their products. A centre `is_gone` with its one row."""
    excess = torch.add(cc if noise is None else cc - noise, xc, alpha=-2)
    cosine = ratio(xc, (xx * cc).sqrt_())
    if is_gone is not None:
        excess = excess.masked_fill(is_gone, torch.inf)
        cosine = cosine.masked_fill(is_gone, -1)
    excess, nearest = excess.min(dim=1)
    distance = (xx.squeeze(1) + excess).relu_().sqrt_()
    best_cosine, most_aligned = cosine.max(dim=1)
    angle = -best_cosine
    if xc.shape[1] == 1:  # a single centre is the origin, but for rounding
        angle = excess = torch.zeros_like(distance)
    statistics = {
        MAHALANOBIS: distance,
        MAX_COSINE: angle,
        RELATIVE_MAHALANOBIS: excess,
    }
    return CentreMatches(statistics, nearest, most_aligned)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(dim=1, keepdim=True)
