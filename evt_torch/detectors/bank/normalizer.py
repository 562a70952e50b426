"""The map from embeddings to the space in which distances are measured."""

from typing import Literal, TypeAlias, get_args

import torch
from torch import Tensor

from ..._support import (
    is_float32_only,
    is_one_graph,
    joined,
    ratio,
    row_blocks,
    split,
    subsample,
    to_float32,
    upcast,
)
from ...data import Points, RowSource
from ...saving.records import Record
from .growth import allocate

Normalize: TypeAlias = Literal["auto", "l2", "standardize", "none"]
NORMALIZATIONS = get_args(Normalize)

CENTRE_SAMPLE = 1024  # rows; distances do not depend on the centre, so it may be rough

ROUNDINGS = 4  # of the input, its length, the quotient and the difference
FLOAT16_FLOOR = 1e-3  # for the largest value; below it, most would lose digits


class Normalizer(Record):
    """Normalises and centres in float64, so that an offset costs the float32 result no digits."""

    method: Normalize
    centre: Tensor
    spread: Tensor

    @classmethod
    def fit(cls, source: RowSource, index: Tensor, method: Normalize) -> "Normalizer":
        """Fit on the rows at `index`, which are never all copied at once."""
        assert method != "auto", "choose_normalization settles that"
        sample = source.take(subsample(index, CENTRE_SAMPLE))
        # Distances do not depend on the centre. A median is not dragged off by an outlier, and
        # keeps whole numbers whole. CUDA refuses `median` where determinism is asked for.
        centre = _project(sample, method)[0].sort(dim=0).values[(len(sample) - 1) // 2]
        spread = torch.ones_like(centre)
        if method == "standardize":
            spread = _spread(source, index, centre, sample.dtype)
        return cls(method=method, centre=centre.float().clone(), spread=to_float32(spread))

    def forward(self, rows: Tensor) -> Points:
        if is_one_graph():  # the batch has no fixed length
            return Points(*self._map(rows))
        parts = map(self._map, split(rows, row_blocks(len(rows), rows.shape[1], rows.device)))
        return Points(*map(joined, zip(*parts, strict=True)))

    def gather(self, source: RowSource, index: Tensor, dtype: torch.dtype) -> Points:
        """Normalise the rows at `index` block by block, into a tensor with room to grow."""
        n = len(index)
        width = source.width
        out = allocate(n, width, dtype, source.device)
        lengths = out.new_empty(n, dtype=torch.float32)
        for block in row_blocks(n, width, source.device):
            out[block], lengths[block] = self._map(source.take(index[block]))
        if dtype != torch.float32 and n:
            peak = float(torch.stack(out.aminmax()).abs().max())
            if peak == torch.inf or (dtype == torch.float16 and 0 < peak < FLOAT16_FLOOR):
                raise ValueError(
                    f"the normalised embeddings reach {peak:.0e}, which {dtype} does not hold "
                    "well; use normalize='standardize' or a wider bank_dtype"
                )
        return Points(out, lengths)

    def restore(self, points: Points) -> Tensor:
        """Return the embeddings that `points` came from, to float32's precision."""
        projected = torch.addcmul(self.centre, upcast(points.rows), self.spread)
        return projected * points.lengths[:, None]

    def rounding_error(self, points: Points) -> Tensor:
        """Return how far `points` may be off if they are normalised in float32."""
        uncentred = points.rows + self.centre / self.spread
        length = (uncentred * uncentred).sum(dim=1).sqrt()
        return ROUNDINGS * torch.finfo(torch.float32).eps * length

    def _map(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        projected, lengths = _project(rows, self.method)
        centred = projected - self.centre
        scaled = centred / self.spread if self.method == "standardize" else centred
        return to_float32(scaled), to_float32(lengths)


def _project(rows: Tensor, method: Normalize) -> tuple[Tensor, Tensor]:
    """Return the rows, scaled to length 1 if the method is "l2", and what they were divided by."""
    rows = upcast(rows)
    if method != "l2":
        return rows, torch.ones_like(rows[:, 0])
    if is_float32_only():  # in which the squares could overflow or vanish
        peak = rows.abs().amax(dim=1, keepdim=True)
        length = peak * torch.linalg.vector_norm(ratio(rows, peak), dim=1, keepdim=True)
    else:
        length = torch.linalg.vector_norm(rows, dim=1, keepdim=True)
    # Left at the origin, a zero row would be within 1 of every query and hide all novelty beyond
    # that. It goes to the point of the sphere that is farthest from non-negative embeddings.
    return torch.where(length > 0, rows / length, -(rows.shape[1] ** -0.5)), length[:, 0]


def _spread(source: RowSource, index: Tensor, centre: Tensor, dtype: torch.dtype) -> Tensor:
    """Return each column's standard deviation. A constant column gets the mean of the others'."""
    total = torch.zeros_like(centre)
    squares = torch.zeros_like(centre)
    for block in row_blocks(len(index), source.width, source.device):
        shifted = upcast(source.take(index[block])) - centre
        total += shifted.sum(dim=0)
        squares += shifted.square().sum(dim=0)
    spread = (squares / len(index) - (total / len(index)).square()).sqrt()
    # A column that differs only by rounding is constant too: scaling it up would add pure noise.
    rounding = torch.finfo(torch.promote_types(dtype, torch.float32)).eps * centre.abs()
    varies = spread > rounding.clamp(min=torch.finfo(torch.float32).tiny)
    return spread.where(varies, spread[varies].mean().nan_to_num(1))
