"""Everything that `fit` learns, and the scoring of new rows with it."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn
from typing_extensions import Self

from .._support.progress import track
from .._support.synchronizing import checked_later
from .._support.tensors import blocks, joined, split, to_float32
from .._support.tracing import is_exporting
from ..bank.base import Bank
from ..bank.normalizer import Normalizer, Points
from ..bank.subset import BankSubset, Matches
from ..inputs.arrays import Data, as_rows, column_names, non_finite_rows, require_finite
from ..saving.records import Record
from ..search import Backend
from .adaptation.state import Adaptation, SecondScore
from .per_class import Stack, match_stacks, stack_detectors
from .scoring import Matcher, Scorer
from .voting import NewClassVote

QUERY_BLOCK = 8192


class Scores(NamedTuple):
    """For each query: its `score`, the `log_distance` to its best match, and its `label`."""

    score: Tensor
    log_distance: Tensor
    label: Tensor


class History(Record):
    """The settings of `fit`, which later calls keep to, and what the head has been given since.

    `n_rows` counts all rows given, and `cutoff` is that of `max_bank`'s reservoir sample. Of the
    `classes`, `partial_fit` brought those `added`; the `forgotten` ones are gone from both.
    `origin` describes the network, if the head was fitted through one. `notes` are the flaws found
    in the data, by kind.
    """

    k: int | None
    per_class: bool
    max_bank: int | None
    seed: int
    columns: list[str] | None
    labelled: bool
    n_rows: int
    cutoff: int
    classes: list[int]
    added: list[int]
    forgotten: list[int]
    origin: dict[str, Any] | None
    notes: dict[str, str] | None = None


class Detector(Record):
    """The `scorer` of one class or of the whole bank; see `DetectorPlan` for the first fields.

    It was fitted on the leave-one-out `sample_matches` of the bank rows `sample_rows`. Only
    `partial_fit` needs those two, and computes them again if they are None.
    """

    label: int
    members: Tensor | None
    k: int
    n_neighbours: int
    scorer: Scorer
    sample_rows: Tensor | None
    sample_matches: Matches | None


class FittedState(Record):
    """`distinct_rows` is None unless the bank is nearly all copies. `k` is the whole bank's."""

    normalizer: Normalizer
    history: History
    bank: Bank
    distinct_rows: Tensor | None
    k: int
    matcher: Matcher
    detectors: nn.ModuleList
    vote: NewClassVote | None
    adaptation: Adaptation | None = None

    def forward(self, data: Data, backend: Backend) -> Scores:
        if is_exporting():
            return self._forward_in_graph(self.check(data), backend)
        if self.bank.is_sharded:
            queries, local = self.normalized_blocks(data)
            return Scores(*(field[local] for field in self._score_blocks(queries, backend)))
        rows = self.check(data, finite=False)
        with checked_later(non_finite_rows(rows), require_finite):
            return self._score_blocks(self._in_blocks(rows), backend)

    def _score_blocks(self, queries: Iterable[Points], backend: Backend) -> Scores:
        detectors = self.each_detector()
        stacks = [] if self.bank.is_sharded or len(detectors) == 1 else stack_detectors(detectors)
        parts = [self._score_block(points, stacks, backend) for points in queries]
        return Scores(*map(joined, zip(*parts, strict=True)))

    def _score_block(self, points: Points, stacks: list[Stack], backend: Backend) -> Scores:
        if not stacks:
            return self.score(points, self.match(points, backend))
        detectors, bank = self.each_detector(), self.bank
        places = [place for stack in stacks for place in stack.places]
        alone = sorted(set(range(len(detectors))) - set(places))
        extra = self.matcher.extra_statistics(points, bank)
        together = zip(stacks, match_stacks(stacks, points.rows, bank, backend), strict=True)
        results = [self._apply_scorer(stack.scorer, found, extra) for stack, found in together]
        for detector in (detectors[place] for place in alone):
            found = self._match(detector, points, backend)
            results.append(
                Scores(*(x[None] for x in self._apply_scorer(detector.scorer, found, extra)))
            )
        order = torch.tensor(places + alone, device=bank.rows.device).argsort()
        each = Scores(*(joined(field)[order] for field in zip(*results, strict=True)))
        return self._finish(_best(each), points)

    def normalized_blocks(self, data: Data) -> tuple[Iterable[Points], slice]:
        """The queries of all processes that share the bank, and the slice that is `data`."""
        rows, local = self.bank.gather(self.bank.run_together(lambda: self.check(data)))
        return self._in_blocks(rows), local

    def _in_blocks(self, rows: Tensor) -> Iterator[Points]:
        return map(self.normalizer, track(split(rows, blocks(len(rows), QUERY_BLOCK)), "scoring"))

    def match(self, points: Points, backend: Backend) -> Iterator[Matches]:
        """The matches of `points` among each detector's rows."""
        return (self._match(detector, points, backend) for detector in self.each_detector())

    def _match(self, detector: Detector, points: Points, backend: Backend) -> Matches:
        subset = BankSubset(self.bank, detector.members, backend)
        return self.matcher.match(subset, points, detector.n_neighbours)

    def score(self, points: Points, matches: Iterable[Matches]) -> Scores:
        """The lowest score that any detector gives, and the best match in any of them."""
        extra = self.matcher.extra_statistics(points, self.bank)
        pairs = zip(self.each_detector(), matches, strict=True)
        first, *others = (self._apply_scorer(d.scorer, found, extra) for d, found in pairs)
        if others:
            first = _best(Scores(*map(torch.stack, zip(first, *others, strict=True))))
        return self._finish(first, points)

    def _apply_scorer(self, scorer: Scorer, found: Matches, extra: Tensor | None) -> Scores:
        score = scorer(found, extra, self.bank)
        label = scorer.label(found, extra, self.bank)
        return Scores(score, self.matcher.log_distance(found), label)

    def _finish(self, scores: Scores, points: Points) -> Scores:
        return scores._replace(score=to_float32(self.penalized(scores.score, points)))

    @property
    def second_score(self) -> SecondScore | None:
        return self.adaptation.score if self.adaptation else None

    def penalized(self, score: Tensor, points: Points) -> Tensor:
        """The detectors' `score`, raised by what `adapt` has learnt."""
        if self.second_score is None:
            return score
        return self.each_detector()[0].scorer.raised(score, self.second_score(points.rows))

    def with_notes(self, notes: dict[str, str]) -> Self:
        history = self.history.replace(notes=(self.history.notes or {}) | notes or None)
        return self.replace(history=history)

    def each_detector(self) -> list[Detector]:
        return cast(list[Detector], list(self.detectors))

    def whole_bank(self, backend: Backend) -> BankSubset:
        return BankSubset(self.bank, self.distinct_rows, backend)

    def check(self, data: Data, finite: bool = True) -> Tensor:
        """`data` as a tensor on the bank's device, if it has the columns that were fitted."""
        rows = as_rows(data, self.bank.rows.device, check=finite)
        self.check_columns(rows.shape[1], column_names(data))
        return rows

    def check_columns(self, count: int, names: list[str] | None) -> None:
        if count != (width := self.bank.rows.shape[1]):
            raise ValueError(
                f"embeddings have {count} columns but the head was fitted on {width}; "
                "use the same network and layer, or fit again"
            )
        if names and (columns := self.history.columns) and names != columns:
            got, fitted = next(p for p in zip(names, columns, strict=True) if p[0] != p[1])
            raise ValueError(
                f"column {got!r} stands where the head was fitted on {fitted!r}; "
                "select the columns of `fit`, in the same order"
            )

    def require_unsharded(self, action: str) -> Self:
        if self.bank.is_sharded:
            raise RuntimeError(f"cannot {action} a sharded head; call unshard() on all ranks first")
        return self

    def _forward_in_graph(self, rows: Tensor, backend: Backend) -> Scores:
        """An exported graph cannot raise an error, so a NaN or infinite row gets the top score."""
        self.require_unsharded("export")
        limit = torch.finfo(torch.float32).max
        is_finite = torch.where(rows.float().abs() <= limit, 0.0, 1.0).sum(dim=1) == 0
        points = self.normalizer(torch.where(is_finite[:, None], rows, 0))
        score, log_distance, label = self.score(points, self.match(points, backend))
        return Scores(torch.where(is_finite, score, limit), log_distance, label)


def _best(each: Scores) -> Scores:
    """From the results `(detectors, points)` of each detector. Of equal matches, the first wins."""
    log_distance, best = each.log_distance.min(dim=0)
    return Scores(each.score.amin(dim=0), log_distance, each.label.gather(0, best[None])[0])
