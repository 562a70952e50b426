"""Held-out known rows, which are kept so that a head can recalibrate when its bank changes."""

from typing import cast

import torch
from torch import Tensor, nn

from .._support import blocks, track
from ..bank import BankSubset, Matches, Points
from ..fitting import QUERY_BLOCK, BankUpdate, EmpiricalDistribution, FittedState, Scores
from ..saving.records import Record
from ..search import Backend
from ..stats import count_below
from .by_class import ClassThresholds

# The keys of the notes that each recalibration finds again.
FOUND_ANEW = ("leak", "added", "traffic", "known_traffic", "foreign", "shared_groups")


class CalibrationSet(Record):
    """Normalised `rows`, their `lengths` and `labels`, and their `matches` for each detector.

    `used` masks the rows that count, and `notes` are the saved warnings. If `partial_fit` has added
    some to the bank, `added_positions` and `left_out_scores` are the fields of `AddedRows`.
    `groups` are as in `Bank`. The rows of the `taught` labels were held out by `teach`.
    """

    rows: Tensor
    lengths: Tensor
    labels: Tensor
    matches: nn.ModuleList
    used: Tensor | None = None
    by_class: ClassThresholds | None = None
    notes: dict[str, str] | None = None
    added_positions: Tensor | None = None
    left_out_scores: Tensor | None = None
    groups: Tensor | None = None
    taught: list[int] | None = None

    @property
    def points(self) -> Points:
        """The rows together with their lengths."""
        return Points(self.rows, self.lengths)

    @classmethod
    def build(
        cls, points: Points, labels: Tensor | None, fitted: FittedState, backend: Backend
    ) -> tuple["CalibrationSet", Scores]:
        """Match and score `points`. Without `labels`, each takes the head's own label."""
        parts = track(blocks(len(points.rows), QUERY_BLOCK), "scoring")
        by_block = [list(fitted.match(points.select(block), backend)) for block in parts]
        matches = [Matches.concatenate(found) for found in zip(*by_block, strict=True)]
        return cls._scored(points, labels, matches, fitted)

    def updated(
        self, update: BankUpdate, fitted: FittedState, backend: Backend
    ) -> tuple["CalibrationSet", Scores]:
        """Score the rows against the updated bank, and drop those of forgotten classes."""
        keep = ~torch.isin(self.labels, self.labels.new_tensor(update.history.forgotten))
        held_out, scores = self._matched_again(keep, update, fitted, backend)
        groups = None if self.groups is None else self.groups[keep]
        taught = [label for label in self.taught or () if label not in update.history.forgotten]
        return held_out.marked(groups, taught), scores

    def _matched_again(
        self, keep: Tensor, update: BankUpdate, fitted: FittedState, backend: Backend
    ) -> tuple["CalibrationSet", Scores]:
        points = self.points.select(keep)
        labels = self.labels[keep]
        old = update.old
        change = update.change
        if not (old and change and update.can_reuse_matches(fitted.distinct_rows)):
            return self.build(points, labels, fitted, backend)

        by_label = dict(zip(update.old_detectors(), self.matches, strict=True))
        matches = []
        for detector in fitted.each_detector():
            subset = BankSubset(fitted.bank, detector.members, backend)
            before = by_label.get(detector.label)
            if isinstance(before, Matches):
                before = before.select(keep)
                matches.append(fitted.matcher.update(before, old.matcher, change, subset, points))
            else:
                matches.append(fitted.matcher.match(subset, points, detector.n_neighbours))
        return self._scored(points, labels, matches, fitted)

    def rescored(self, fitted: FittedState) -> tuple["CalibrationSet", Scores]:
        """Score the rows again where the bank is unchanged, which needs no search."""
        matches = cast(list[Matches], list(self.matches))
        held_out, scores = self._scored(self.points, self.labels, matches, fitted)
        return held_out.marked(self.groups, self.taught), scores

    def marked(self, groups: Tensor | None, taught: list[int] | None) -> "CalibrationSet":
        return self.replace(groups=groups, taught=taught or None)

    def is_taught(self) -> Tensor:
        """Return a mask of the rows that `teach` has held out."""
        return torch.isin(self.labels, self.labels.new_tensor(self.taught or []))

    def with_taught_raised(self, score: Tensor, used: Tensor | None) -> Tensor:
        """Return the scores of the rows that are `used`, none of which can lower the threshold.

        A class is often taught from its most typical samples, as `discover` finds them. Their low
        scores would have more than alpha of every class rejected. So each taught row counts at
        least as high as the row of the same rank, relatively, among the others.
        """
        is_taught = self.is_taught() if used is None else self.is_taught()[used]
        others = score[~is_taught].sort().values
        if len(others) in (0, len(score)):
            return score
        own, order = score[is_taught].sort()
        rank = torch.arange(1, len(own) + 1, device=score.device)
        same_rank = (rank * len(others) + len(own) - 1) // len(own) - 1  # rounded up
        raised = score.clone()
        raised[is_taught.nonzero()[order, 0]] = own.maximum(others[same_rank])
        return raised

    def count_groups(self) -> tuple[int, float] | None:
        """Return the number of groups that count, and how many independent rows they are worth.

        That is the worst case, in which a group's rows are all rejected together.
        """
        if self.groups is None:
            return None
        groups = self.groups if self.used is None else self.groups[self.used]
        sizes = groups.unique(return_counts=True)[1]
        return len(sizes), len(groups) ** 2 / int(sizes.square().sum())

    def lasting_notes(self) -> dict[str, str]:
        """Return the notes that a new calibration on the same rows would not find again."""
        return {key: text for key, text in (self.notes or {}).items() if key not in FOUND_ANEW}

    def used_rows(self, fitted: FittedState) -> tuple[Points, Tensor]:
        """Return the rows that count, and their scores."""
        used = slice(None) if self.used is None else self.used
        matches = (cast(Matches, found).select(used) for found in self.matches)
        points = self.points.select(used)
        score = fitted.score(points, matches).score
        if self.left_out_scores is not None:
            score = score.maximum(self.left_out_scores[used])
        return points, score

    def rejected(
        self, fitted: FittedState, overall: EmpiricalDistribution, alpha: float
    ) -> tuple[Tensor, Tensor]:
        """Return whether each row that counts would be rejected by the others, and its label."""
        used = slice(None) if self.used is None else self.used
        points, score = self.used_rows(fitted)
        if self.by_class is not None:
            p_value = self.by_class(score, points.rows, overall, leave_out=True)
        else:
            knot = count_below(overall.knots, score).clamp(max=len(overall.knots) - 1)
            p_value = overall.at_least[knot] / len(score)
        return p_value <= alpha, self.labels[used]

    @classmethod
    def _scored(
        cls, points: Points, labels: Tensor | None, matches: list[Matches], fitted: FittedState
    ) -> tuple["CalibrationSet", Scores]:
        scores = fitted.score(points, matches)
        rows, lengths, _ = points
        labels = scores.label if labels is None else labels
        by_detector = nn.ModuleList(matches)
        return cls(rows=rows, lengths=lengths, labels=labels, matches=by_detector), scores
