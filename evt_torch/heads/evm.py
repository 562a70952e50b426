"""The extreme value machine of Rudd et al., the paper's baseline: section 4."""

from __future__ import annotations

from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor
from typing_extensions import Unpack

from .. import stats
from .._support import blocks, count, is_any, is_one_graph, to_float32, track, upcast
from ..data import Data, Points
from ..detectors import BankUpdate, LeaveOneOut, Matcher, Scorer, row_chunks
from ..detectors.bank import Bank, BankChange, BankSubset, Matches
from ..search import (
    EXTRA_ROUNDINGS,
    input_rounding,
    lowest_of_tiles,
    product_error,
    squared_distance_tiles,
)
from ..stats import EmpiricalDistribution
from .base import Head, Options

QUERY_TILE = 256
CANDIDATES = 16  # rows that are measured exactly; if that cannot settle it, all are
LOG_SLACK = 1e-4  # above the rounding error of a float32 logarithm


class EVM(Head):
    """Rejects a point that lies outside the margin of every fitted sample.

    Each fitted sample i gets a Weibull (κᵢ, λᵢ), fitted to its `k` smallest half-distances to other
    classes. A new point's inclusion is Ψ = maxᵢ exp(-(dᵢ / λᵢ)^κᵢ), and the best sample gives its
    label. Ψ is no error rate, so the p-value is the fraction of fitted samples whose leave-one-out
    Ψ is as low, and the score is -log of that.

    Args:
        k: The number of other-class neighbours per sample.
        **options: The keywords of `Head`, such as `alpha`.
    """

    _kind = "EVM"
    _settings = {"k": count} | Head._settings

    def __init__(self, k: int = 75, **options: Unpack[Options]) -> None:
        super().__init__(**options)
        self.k = k

    def inclusion(self, embeddings: Data) -> Tensor:
        """Return the inclusion Ψ `(batch,)`, which the original EVM compares with a threshold δ.

        Args:
            embeddings: An array `(batch, dimensions)`.

        Returns:
            The values `(batch,)`, from 0 to 1.

        Raises:
            RuntimeError: If the head is not fitted.
        """
        log_hazard = self.require_fitted()(embeddings, self.backend).log_distance
        return (-log_hazard.exp()).exp().float()

    def _fit_matcher(self, update: BankUpdate, whole: BankSubset) -> Matcher:
        """Fit each row's Weibull, if every row has k rows of other classes."""
        if update.bank.is_sharded:
            raise ValueError(
                "EVM scans every sample, so cannot be sharded; use GEVC, GPDC or Fused"
            )
        k = update.history.k or self.k
        largest = int(whole.take(update.bank.labels).unique(return_counts=True)[1].max())
        others = len(whole) - largest
        if others == 0:
            raise ValueError(
                "EVM needs at least two classes but got one; "
                "pass labels to fit, or use GEVC or GPDC, which need none"
            )
        if others < k:
            raise ValueError(
                f"k={k} but only {others} samples lie outside the largest class; add samples or "
                f"use k <= {others}"
            )
        return MarginMatcher.fit(update, whole, k)

    def _fit_scorer(self, sample: LeaveOneOut) -> Scorer:
        values = sample.matches.distance[:, 0]
        # Copies are left out, as in GEVC.
        return MarginScorer(log_hazard=EmpiricalDistribution.fit(values[values.isfinite()]))


class MarginScorer(Scorer):
    """Ranks a point's lowest log hazard among the leave-one-out values of the bank."""

    log_hazard: EmpiricalDistribution

    def forward(self, matches: Matches, extra: Tensor | None, bank: Bank) -> Tensor:
        return self.log_hazard.neg_log_survival(matches.distance[:, 0])

    def terms(self, matches: Matches, extra: Tensor | None, bank: Bank) -> dict[str, Tensor]:
        return {"margin": torch.ones_like(matches.distance[:, 0])}


class MarginMatcher(Matcher):
    """Each bank row's Weibull, and the distances to `other_classes` that it was fitted to.

    A point matches the row that includes it best, and its "distance" is the log hazard there.
    """

    shape: Tensor
    scale: Tensor
    other_classes: Matches | None
    finds_nearest: ClassVar[bool] = False

    @classmethod
    def fit(cls, update: BankUpdate, whole: BankSubset, k: int) -> MarginMatcher:
        """Fit each row's Weibull to its `k` nearest rows of other classes."""
        bank = update.bank
        parts = list(cls._updated_margins(update, whole))
        n_updated = sum(len(matches.row) for matches, _ in parts)
        new_rows = torch.arange(n_updated, len(bank), device=bank.rows.device)
        for some in track(row_chunks(new_rows), "margins"):
            matches = whole.nearest(bank.points(some), k, bank.labels[some])
            parts.append((matches, _weibull(matches.distance)))
        other_classes, weibulls = zip(*parts, strict=True)
        shape, scale = map(torch.clone, torch.cat(weibulls, dim=1))
        return cls(shape=shape, scale=scale, other_classes=Matches.concatenate(other_classes))

    @staticmethod
    def _updated_margins(update: BankUpdate, whole: BankSubset) -> Iterator[tuple[Matches, Tensor]]:
        """Yield the matches and Weibulls of the rows that stay, if the old ones can be updated."""
        bank = update.bank
        change = update.change
        old = update.old and update.old.matcher
        if not (isinstance(old, MarginMatcher) and old.other_classes and change):
            return
        if not update.can_reuse_matches(whole.members):
            return
        rows = torch.arange(change.first_new, device=bank.rows.device)
        old_rows = (change.new_index >= 0).nonzero()[:, 0]
        for some, was in zip(row_chunks(rows), row_chunks(old_rows), strict=True):
            before = old.other_classes.select(was)
            after = whole.update_nearest(before, change, bank.points(some), bank.labels[some])
            weibull = torch.stack([old.shape[was], old.scale[was]])
            changed = (after.distance != before.distance).any(dim=1)
            weibull[:, changed] = _weibull(after.distance[changed])
            yield after, weibull

    def match(self, subset: BankSubset, points: Points, k: int = 1) -> Matches:
        """Return the row that includes each point best, with the log hazard as its distance."""
        if points.leave_out is not None and subset.bank.groups is not None:
            return self._match_in_other_folds(subset, points)
        rows, shape, scale = map(subset.take, (subset.bank.rows, self.shape, self.scale))
        index = subset.index
        parts = []
        tiles = [slice(None)] if is_one_graph() else blocks(len(points.rows), QUERY_TILE)
        for block in track(tiles, "inclusion"):
            queries, _, leave_out = points.select(block)
            best = _best_row(queries, _Weibulls(rows, index, shape, scale), leave_out)
            distance = torch.linalg.vector_norm(upcast(queries) - rows[best], dim=1)
            hazard = stats.weibull_log_hazard(distance, shape[best], scale[best])
            parts.append(Matches(distance=hazard[:, None], row=index[best]))
        return Matches.concatenate(parts)

    def _match_in_other_folds(self, subset: BankSubset, points: Points) -> Matches:
        """Match bank rows without their own groups, a fold of those at a time."""
        folds, order = subset.bank.by_fold(points)
        parts = []
        for is_in_fold, own in folds:
            others = subset.index[~subset.take(is_in_fold)]
            rest = BankSubset(subset.bank, others if len(others) else None, subset.backend)
            parts.append(self.match(rest, own))
        return Matches.concatenate(parts).select(order)

    def update(
        self,
        old: Matches,
        old_matcher: Matcher,
        change: BankChange,
        subset: BankSubset,
        points: Points,
    ) -> Matches:
        """Update the `old` matches, by trying only the rows whose Weibull is new.

        A point whose best row has left or changed is matched again.
        """
        assert isinstance(old_matcher, MarginMatcher)
        stayed = change.new_index >= 0
        n = change.first_new
        changed = torch.ones_like(self.shape, dtype=torch.bool)
        changed[:n] = old_matcher.shape[stayed] != self.shape[:n]
        changed[:n] |= old_matcher.scale[stayed] != self.scale[:n]
        hazard = old.distance.clone()
        row = change.new_index[old.row]
        lost = (row < 0) | changed[row]
        members = subset.index[subset.take(changed)]
        if len(members):
            new = self.match(BankSubset(subset.bank, members, subset.backend), points)
            leave_out = -1 if points.leave_out is None else points.leave_out
            wins = (new.distance < hazard)[:, 0] & (new.row != leave_out)
            hazard[wins], row[wins] = new.distance[wins], new.row[wins]
            lost &= ~wins  # whatever beats the old best also beats all unchanged rows
        again = self.match(subset, points.select(lost))
        hazard[lost], row[lost] = again.distance, again.row
        return Matches(distance=hazard, row=row)

    def log_distance(self, matches: Matches) -> Tensor:
        return matches.distance[:, 0]


def _weibull(distances: Tensor) -> Tensor:
    """Return the shape and scale `(2, rows)` of the margins, which are half the `distances`."""
    shape, scale = map(to_float32, stats.fit_weibull(distances / 2))
    return torch.stack([shape, scale.clamp(min=torch.finfo(scale.dtype).tiny)])


class _Weibulls(NamedTuple):
    """Some bank `rows`, their `indices` in the bank, and each one's Weibull."""

    rows: Tensor
    indices: Tensor
    shape: Tensor
    scale: Tensor


def _best_row(queries: Tensor, among: _Weibulls, leave_out: Tensor | None) -> Tensor:
    """Return the index of the row with the lowest hazard for each query.

    A far row with a wide margin can win, so this scans every row and cannot use `nearest`. A
    float32 scan bounds each hazard from below, and the most promising rows are measured.
    """
    rows, indices, shape, scale = among
    if is_one_graph() or len(rows) <= CANDIDATES or len(queries) == 0:
        return _best_row_precisely(upcast(queries), among, leave_out)
    lengths = [
        upcast(torch.linalg.vector_norm(x, dim=1, dtype=torch.float32)) for x in (queries, rows)
    ]
    rounding = input_rounding(rows.device)
    error = product_error(lengths[0], lengths[1].max(), rows.shape[1], torch.float32, rounding)
    offset = 2 * scale.log() + LOG_SLACK

    def lower_bounds() -> Iterator[tuple[slice, Tensor]]:
        for tile, squared in squared_distance_tiles(queries, rows):
            squared.sub_(error[:, None].float()).nan_to_num_(0, 0, 0).clamp_(min=0)
            hazard = squared.log_().sub_(offset[tile]).mul_(shape[tile] / 2)
            if leave_out is not None:
                hazard.masked_fill_(indices[tile] == leave_out[:, None], torch.inf)
            yield tile, hazard

    bounds, candidates = lowest_of_tiles(lower_bounds(), CANDIDATES)
    candidates = candidates.sort(dim=1).values  # of equals, the first row wins
    distance = torch.linalg.vector_norm(upcast(queries)[:, None] - rows[candidates], dim=2)
    hazard = stats.weibull_log_hazard(distance, shape[candidates], scale[candidates])
    if leave_out is not None:
        hazard.masked_fill_(indices[candidates] == leave_out[:, None], torch.inf)
    lowest, place = hazard.min(dim=1)
    best = candidates.gather(1, place[:, None])[:, 0]
    unsure = ~(lowest < to_float32(bounds.amax(dim=1)))
    if is_any(unsure):
        skipped = None if leave_out is None else leave_out[unsure]
        best[unsure] = _best_row_precisely(upcast(queries[unsure]), among, skipped)
    return best


def _best_row_precisely(queries: Tensor, among: _Weibulls, leave_out: Tensor | None) -> Tensor:
    """Return what `_best_row` does, from a float64 scan of all rows."""
    rows, index, shape, scale = among
    hazards = []
    winners = []
    # Within this much a row may be a copy, which has to win whichever way the product rounds.
    error = 2 * (queries.shape[1] + EXTRA_ROUNDINGS) * torch.finfo(queries.dtype).eps
    rounding = error * (queries * queries).sum(dim=1, keepdim=True)
    for tile, squared in squared_distance_tiles(queries, rows):
        squared.sub_(rounding).clamp_(min=0)
        # Twice the log of (d / λ)ᵏ, in place: this is the hot loop.
        hazard = squared.div_(upcast(scale[tile]).square()).log_().mul_(shape[tile])
        if leave_out is not None:
            hazard.masked_fill_(index[tile] == leave_out[:, None], torch.inf)
        lowest, winner = hazard.min(dim=1)
        hazards.append(lowest)
        winners.append(winner + tile.start)
    return torch.stack(winners).gather(0, torch.stack(hazards).argmin(dim=0, keepdim=True))[0]
