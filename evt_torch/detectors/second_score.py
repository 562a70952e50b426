"""What a head keeps from `adapt`."""

import torch
from torch import Tensor

from .._support import (
    Wide,
    blocks,
    hash_integers,
    is_one_graph,
    softplus,
    squared_distances,
    upcast,
)
from ..data import RowSource
from ..saving.records import Record
from ..stats.distribution import EmpiricalDistribution
from .bank import Normalizer

SLOPE = 2  # past the offset, halving a row's rank among known rows quarters its p-value
BLOCK = 512  # queries whose kernel values are held at once


class Reservoir(Record):
    """A uniform sample of the `n_given` rows so far: the normalised `rows` with the lowest `keys`.

    `lengths` are as in `Points`. `given_at` is the number of rows that `fit` and `partial_fit`
    had taken when each arrived.
    """

    rows: Tensor
    lengths: Tensor
    keys: Tensor
    given_at: Tensor
    n_given: int

    @classmethod
    def empty(cls, like: Tensor) -> "Reservoir":
        keys, given_at = (like.new_zeros(0, dtype=torch.int64) for _ in range(2))
        rows = like.new_zeros(0, like.shape[1], dtype=torch.float32)
        return cls(rows=rows, lengths=rows.new_zeros(0), keys=keys, given_at=given_at, n_given=0)

    def added(
        self, source: RowSource, normalizer: Normalizer, size: int, now: int, seed: int
    ) -> "Reservoir":
        """Return the sample with the rows of `source` taken in. Only those that stay are read."""
        positions = self.n_given + torch.arange(len(source), device=self.keys.device)
        keys, taken = hash_integers(positions, seed).topk(min(size, len(source)), largest=False)
        points = normalizer(source.take(taken))
        joined = Reservoir(
            rows=torch.cat([self.rows, points.rows]),
            lengths=torch.cat([self.lengths, points.lengths]),
            keys=torch.cat([self.keys, keys]),
            given_at=torch.cat([self.given_at, torch.full_like(keys, now)]),
            n_given=self.n_given + len(source),
        )
        return joined.select(joined.keys.argsort()[:size])

    def select(self, which: Tensor) -> "Reservoir":
        return self.replace(**{name: field[which] for name, field in self.named_buffers()})


class SecondScore(Record):
    """A kernel regression that is high near the unknowns seen, turned into a penalty.

    With s the -log of the share of bank rows whose leave-one-out value (`reference`) is as high,
    the penalty is log(1 + exp(`SLOPE` x s - `offset`)). It is added to the head's -log p-value.

    The last `rows` may be traffic, which users go on to score. Each has raised or lowered its own
    value by one of the `own_shares`. That is taken off again, so that it is judged as a new input
    would be. The correction fades out towards `duplicate_radius`, which keeps the score continuous.
    """

    rows: Tensor
    coefficients: Wide
    gamma: Wide
    reference: EmpiricalDistribution
    offset: float
    own_shares: Wide | None = None
    duplicate_radius: float | None = None

    def forward(self, rows: Tensor) -> Tensor:
        """Return the penalty `(rows,)` of normalised rows."""
        parts = [rows] if is_one_graph() else [rows[block] for block in blocks(len(rows), BLOCK)]
        return self._penalty(torch.cat([self._values(part) for part in parts]))

    def _values(self, rows: Tensor) -> Tensor:
        """Return the regression's value `(rows,)` at each row, without that row if it is kept."""
        squared = squared_distances(rows, self.rows)
        values = (-self.gamma * squared).exp() @ self.coefficients[:, None]
        if self.own_shares is not None and self.duplicate_radius is not None:
            to_traffic = squared[:, -len(self.own_shares) :]
            closeness = (1 - to_traffic / self.duplicate_radius**2).clamp(min=0)
            values = values - closeness @ self.own_shares[:, None]
        return values[:, 0]

    def corrected(self, p_value: Tensor) -> Tensor:
        """Return an uncalibrated p-value made uniform again, given the penalties of known rows."""
        factors = self._penalty(upcast(self.reference.knots)).exp()
        return (p_value[..., None] * factors).clamp(max=1).mean(dim=-1)

    def _penalty(self, values: Tensor) -> Tensor:
        return softplus(SLOPE * self.reference.neg_log_survival(values) - self.offset)


class Adaptation(Record):
    """The `unknown` examples and the `traffic` that are kept, and any `score` learnt from them.

    `n_examples` of the examples count; `n_taught` do not, as they are like rows that `partial_fit`
    brought later. `n_suspects` of the traffic were taken for unknowns.
    """

    unknown: Reservoir
    traffic: Reservoir
    score: SecondScore | None
    n_examples: int
    n_taught: int
    n_suspects: int
