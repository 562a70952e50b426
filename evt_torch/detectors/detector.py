"""`Detector`: from embeddings to scores. It knows nothing of files, networks or thresholds."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn
from typing_extensions import Self

from .._support import (
    OpenSetWarning,
    blocks,
    checked_later,
    is_float32_only,
    is_one_graph,
    joined,
    split,
    squared_distances,
    to_float32,
    track,
    with_warnings,
)
from ..data import Data, Points, as_rows, column_names, non_finite_rows, require_finite
from ..saving.records import Record
from ..search import Backend
from .bank import Bank, BankSubset, Matches, Normalizer
from .per_class import Stack, match_stacks, stack_detectors
from .scoring import ClassDetector, Matcher, Scorer
from .second_score import Adaptation, SecondScore
from .voting import NewClassVote

QUERY_BLOCK = 8192  # rows that are scored at once, which bounds the memory
PAIRS_AT_ONCE = 2**22  # of a sample and a bank row


class Scores(NamedTuple):
    """Each query's `score`, the `log_distance` to its best match, and its `label`."""

    score: Tensor
    log_distance: Tensor
    label: Tensor

    @classmethod
    def concatenate(cls, parts: Sequence["Scores"]) -> "Scores":
        """Join `parts` along their first axis."""
        return cls(*map(joined, zip(*parts, strict=True)))


class History(Record):
    """The settings of `fit`, which later calls keep to, and what the head has been given since.

    Attributes:
        k, per_class, max_bank, seed: The head's settings at `fit`.
        columns: The names of a table's columns, if it had any.
        labelled: Whether `fit` had labels.
        n_rows: How many rows were given in all, whether or not they were kept.
        cutoff: The highest key in `max_bank`'s reservoir sample.
        classes: The labels that the head knows.
        added: Those of the `classes` that `partial_fit` brought.
        forgotten: The labels that `forget` removed.
        origin: The head's `Provenance`, as JSON.
        notes: The warnings about the data, by key.
        n_negative: How many of the rows were left out for a negative label, if any.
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
    n_negative: int | None = None


class Detector(Record):
    """Scores embeddings against a bank of known ones. It is all that a head learns from a fit.

    Attributes:
        normalizer: Maps embeddings to the space of the bank.
        history: The settings of the fit, and its classes.
        bank: The known rows.
        distinct_rows: The rows that count, if the bank is nearly all copies; else None.
        k: The number of neighbours for the whole bank.
        matcher: Finds each query's best bank rows.
        detectors: One for the whole bank, or one for each class.
        vote: Decides on classes that were added, if there are any.
        adaptation: What `adapt` has kept and learnt, if anything.
    """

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
        """Score and label the embeddings `data` `(batch, columns)`."""
        if is_one_graph():
            return self._forward_in_graph(self.check(data), backend)
        if self.bank.is_sharded:
            queries, local = self.normalized_blocks(data)
            return Scores(*(field[local] for field in self._score_blocks(queries, backend)))
        rows = self.check(data, finite=False)
        with checked_later(non_finite_rows(rows), require_finite):
            return self._score_blocks(self._in_blocks(rows), backend)

    def _score_blocks(self, queries: Iterable[Points], backend: Backend) -> Scores:
        detectors = self.each_detector()
        can_stack = len(detectors) > 1 and not self.bank.is_sharded
        stacks = stack_detectors(detectors) if can_stack else []
        parts = [self._score_block(points, stacks, backend) for points in queries]
        return Scores.concatenate(parts)

    def _score_block(self, points: Points, stacks: list[Stack], backend: Backend) -> Scores:
        """Score `points` as `score` does, but run the detectors of each stack together."""
        if not stacks:
            return self.score(points, self.match(points, backend))
        extra = self.matcher.extra_statistics(points, self.bank)
        results = []  # each `(detectors, points)`
        places = []  # of those detectors among all
        matches_by_stack = match_stacks(stacks, points.rows, self.bank, backend)
        for stack, matches in zip(stacks, matches_by_stack, strict=True):
            results.append(self._apply_scorer(stack.scorer, matches, extra))
            places += stack.places

        detectors = self.each_detector()
        for place in sorted(set(range(len(detectors))) - set(places)):
            matches = self._match(detectors[place], points, backend)
            scores = self._apply_scorer(detectors[place].scorer, matches, extra)
            results.append(Scores(*(field[None] for field in scores)))
            places.append(place)

        # Back in the detectors' order, by which ties are broken.
        order = torch.tensor(places, device=self.bank.rows.device).argsort()
        by_detector = Scores(*(field[order] for field in Scores.concatenate(results)))
        return self._finish(_best(by_detector), points)

    def normalized_blocks(self, data: Data) -> tuple[Iterable[Points], slice]:
        """Return the queries of all processes that share the bank, and the slice that is ours."""
        own_rows = self.bank.run_together(lambda: self.check(data))
        rows, local = self.bank.gather(own_rows)
        return self._in_blocks(rows), local

    def _in_blocks(self, rows: Tensor) -> Iterator[Points]:
        parts = split(rows, blocks(len(rows), QUERY_BLOCK))
        return map(self.normalizer, track(parts, "scoring"))

    def match(self, points: Points, backend: Backend) -> Iterator[Matches]:
        """Yield the matches of `points` among each detector's rows."""
        return (
            self._match(class_detector, points, backend) for class_detector in self.each_detector()
        )

    def match_in_blocks(self, points: Points, backend: Backend) -> list[Matches]:
        """Return what `match` yields, for any number of `points`."""
        parts = track(blocks(len(points.rows), QUERY_BLOCK), "scoring")
        by_block = [list(self.match(points.select(block), backend)) for block in parts]
        return [Matches.concatenate(found) for found in zip(*by_block, strict=True)]

    def _match(self, class_detector: ClassDetector, points: Points, backend: Backend) -> Matches:
        subset = BankSubset(self.bank, class_detector.members, backend)
        return self.matcher.match(subset, points, class_detector.n_neighbours)

    def score(self, points: Points, matches: Iterable[Matches]) -> Scores:
        """Return the lowest score that any detector gives, and the label of the best match."""
        extra = self.matcher.extra_statistics(points, self.bank)
        pairs = zip(self.each_detector(), matches, strict=True)
        results = [
            self._apply_scorer(class_detector.scorer, found, extra)
            for class_detector, found in pairs
        ]
        if len(results) == 1:
            return self._finish(results[0], points)
        by_detector = Scores(*map(torch.stack, zip(*results, strict=True)))
        return self._finish(_best(by_detector), points)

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
        """Return the detectors' `score`, raised by what `adapt` has learnt."""
        if self.second_score is None:
            return score
        return self.each_detector()[0].scorer.raised(score, self.second_score(points.rows))

    # What a `Labeler` asks of it.

    @property
    def final_layer(self) -> Any:
        """Its copy of the network's final layer, or None. Only that of `Fused` may have one."""
        return getattr(self.matcher, "layer", None)

    @property
    def labels_from(self) -> str:
        """What `nearest_class` goes by: the "class means" or the "nearest sample"."""
        by_class_means = self.each_detector()[0].scorer.labels_by_class_means
        return "class means" if by_class_means else "nearest sample"

    def nearest_class(self, embeddings: Data, backend: Backend) -> Tensor:
        """Return the class of each sample's best match."""
        return self(embeddings, backend).label

    def taught_class(
        self, embeddings: Data, taught: list[int], old_weight: int, backend: Backend
    ) -> Tensor:
        """Return each sample's class if it is among the `taught` ones, and else -1.

        Where the neighbours vote, one from the first fit counts for `old_weight` classes.
        """
        assert self.vote is not None
        points = self.normalizer(self.check(embeddings, finite=False))
        winner = self.matcher.choose_taught(points, taught)
        if winner is None:
            winner = self.vote(points, self.bank, taught, old_weight, backend)
        return winner

    def closeness_to_classes(self, embeddings: Data) -> tuple[Tensor, Tensor]:
        """Return the bank's labels, and minus each sample's squared distance to each of them."""
        bank = self.bank
        rows = self.normalizer(self.check(embeddings)).rows
        labels, place = bank.labels.unique(return_inverse=True)
        closest = rows.new_full((len(rows), len(labels)), -torch.inf)
        for block in blocks(len(bank), PAIRS_AT_ONCE // max(len(rows), bank.rows.shape[1])):
            closeness = -squared_distances(rows, bank.rows[block]).float()
            closest = closest.scatter_reduce(
                1, place[block].expand(len(rows), -1), closeness, "amax"
            )
        return labels, closest

    # Helpers.

    def with_warnings(self, found: Iterable[OpenSetWarning]) -> Self:
        """Return a copy whose history has saved these warnings too."""
        notes = with_warnings(self.history.notes, found)
        return self.replace(history=self.history.replace(notes=notes))

    def each_detector(self) -> list[ClassDetector]:
        return cast(list[ClassDetector], list(self.detectors))

    def whole_bank(self, backend: Backend) -> BankSubset:
        return BankSubset(self.bank, self.distinct_rows, backend)

    def check(self, data: Data, finite: bool = True) -> Tensor:
        """Return `data` as a tensor on the bank's device, if it has the fitted columns."""
        rows = as_rows(data, self.bank.rows.device, check=finite)
        self.check_columns(rows.shape[1], column_names(data))
        return rows

    def check_columns(self, count: int, names: list[str] | None) -> None:
        """Raise an error unless new rows have the fitted number of columns, and the same names."""
        width = self.bank.rows.shape[1]
        if count != width:
            raise ValueError(
                f"embeddings have {count} dimensions but the head was fitted on {width}; "
                "use the same network and layer, or fit again"
            )
        for name, fitted_name in zip(names or (), self.history.columns or (), strict=False):
            if name != fitted_name:
                raise ValueError(
                    f"column {name!r} stands where the head was fitted on {fitted_name!r}; "
                    "select the columns of `fit`, in the same order"
                )

    def require_unsharded(self, action: str) -> Self:
        if self.bank.is_sharded:
            raise RuntimeError(f"cannot {action} a sharded head; call unshard() on all ranks first")
        return self

    def _forward_in_graph(self, rows: Tensor, backend: Backend) -> Scores:
        """Score `rows` in one graph. A graph cannot raise, so a NaN row gets the top score."""
        self.require_unsharded("export or compile")
        limit = torch.finfo(torch.float32).max
        is_finite = torch.where(rows.float().abs() <= limit, 0.0, 1.0).sum(dim=1) == 0
        points = self.normalizer(torch.where(is_finite[:, None], rows, 0))
        matches = list(self.match(points, backend))
        if is_float32_only() and self.matcher.finds_nearest:
            # Normalised in float32, a copy of a bank row is off by rounding, which GPDC would see.
            error = self.normalizer.rounding_error(points)[:, None]
            matches = [x.replace(distance=x.distance * (x.distance > error)) for x in matches]
        score, log_distance, label = self.score(points, matches)
        is_valid = is_finite & (score.abs() <= limit)  # float32 overflows far outside the data
        return Scores(torch.where(is_valid, score, limit), log_distance, label)


def _best(each: Scores) -> Scores:
    """Reduce scores `(detectors, points)` to the lowest, with the label of the first best match."""
    log_distance, best = each.log_distance.min(dim=0)
    return Scores(each.score.amin(dim=0), log_distance, each.label.gather(0, best[None])[0])
