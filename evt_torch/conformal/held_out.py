"""Held-out known rows, which are kept so that a head can recalibrate when its bank changes."""

from typing import Any

import torch
from torch import Tensor, nn

from ..data import Points
from ..saving.records import Record
from .by_class import ClassThresholds

# The keys of the notes that each recalibration finds again.
FOUND_ANEW = (
    *("leak", "added", "traffic", "known_traffic"),
    *("foreign", "shared_groups", "missing_classes"),
)


class CalibrationSet(Record):
    """Normalised `rows`, their `lengths` and `labels`, and their `matches` for each detector.

    `used` masks the rows that count, and `notes` are the saved warnings. If `partial_fit` has added
    some to the bank, `added_positions` and `left_out_scores` are the fields of `AddedRows`.
    `groups` are as in `Bank`. The rows of the `taught` labels were held out by `teach`.
    `has_labels` says that the `labels` are the user's, and not the head's own. `ranking` has the
    network's best outputs, if those give the label.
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
    has_labels: bool | None = None
    ranking: Tensor | None = None

    @property
    def points(self) -> Points:
        """The rows together with their lengths."""
        return Points(self.rows, self.lengths)

    def each_matches(self) -> list[Any]:
        """Return what the detector has found for the samples, which only it can read."""
        return list(self.matches)

    def select(self, which: Tensor | slice) -> "CalibrationSet":
        """Return some of the samples, with no matches and no findings yet."""
        return CalibrationSet(
            rows=self.rows[which],
            lengths=self.lengths[which],
            labels=self.labels[which],
            matches=nn.ModuleList(),
            groups=None if self.groups is None else self.groups[which],
            taught=self.taught,
            has_labels=self.has_labels,
            ranking=None if self.ranking is None else self.ranking[which],
        )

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

    def weights(self, used: Tensor) -> Tensor | None:
        """Return the weight of each sample that is `used`, such that each group counts as one.

        This is hierarchical conformal prediction (Lee, Barber and Willett, 2023). A new sample is
        exchangeable with the groups, and not with their samples. None stands for all ones.
        """
        if self.groups is None:
            return None
        _, group, sizes = self.groups[used].cpu().unique(return_inverse=True, return_counts=True)
        return None if len(sizes) == len(group) else 1 / sizes[group].double()

    def count_groups(self) -> int | None:
        """Return the number of groups among the samples that are used, if they have groups."""
        if self.groups is None:
            return None
        groups = self.groups if self.used is None else self.groups[self.used]
        return len(groups.unique())

    def lasting_notes(self) -> dict[str, str]:
        """Return the notes that a new calibration on the same rows would not find again."""
        return {key: text for key, text in (self.notes or {}).items() if key not in FOUND_ANEW}
