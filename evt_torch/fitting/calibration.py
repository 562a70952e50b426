"""Held-out known rows, which are kept so that a head can recalibrate when its bank changes."""

import math

import torch
from torch import Tensor, nn

from .._support.progress import track
from .._support.tensors import blocks
from .._support.warnings import warn
from ..bank.normalizer import Points
from ..bank.subset import BankSubset, Matches
from ..inputs.arrays import Data, as_labels
from ..inputs.streams import read_loader
from ..saving.records import Record
from ..search import Backend
from .distribution import EmpiricalDistribution
from .state import QUERY_BLOCK, FittedState, Scores
from .updates import BankUpdate


class CalibrationSet(Record):
    """Normalised `rows`, their `lengths` and `labels`, and their `matches` for each detector."""

    rows: Tensor
    lengths: Tensor
    labels: Tensor
    matches: nn.ModuleList

    @classmethod
    def build(
        cls, points: Points, labels: Tensor | None, fitted: FittedState, backend: Backend
    ) -> tuple["CalibrationSet", Scores]:
        """Without `labels`, each row is taken to be of the class that it matches best."""
        parts = track(blocks(len(points.rows), QUERY_BLOCK), "scoring")
        by_block = [list(fitted.match(points.select(block), backend)) for block in parts]
        matches = [Matches.concatenate(found) for found in zip(*by_block, strict=True)]
        return cls._scored(points, labels, matches, fitted)

    def updated(
        self, update: BankUpdate, fitted: FittedState, backend: Backend
    ) -> tuple["CalibrationSet", Scores]:
        """The same against the updated bank, without the rows of forgotten classes."""
        keep = ~torch.isin(self.labels, self.labels.new_tensor(update.history.forgotten))
        points, labels = Points(self.rows, self.lengths).select(keep), self.labels[keep]
        old, change = update.old, update.change
        if not (old and change and update.can_reuse_matches(fitted.distinct_rows)):
            return self.build(points, labels, fitted, backend)

        by_label = dict(zip(update.old_detectors(), self.matches, strict=True))
        matches = []
        for detector in fitted.each_detector():
            subset = BankSubset(fitted.bank, detector.members, backend)
            if isinstance(before := by_label.get(detector.label), Matches):
                before = before.select(keep)
                matches.append(fitted.matcher.update(before, old.matcher, change, subset, points))
            else:
                matches.append(fitted.matcher.match(subset, points, detector.n_neighbours))
        return self._scored(points, labels, matches, fitted)

    @classmethod
    def _scored(
        cls, points: Points, labels: Tensor | None, matches: list[Matches], fitted: FittedState
    ) -> tuple["CalibrationSet", Scores]:
        scores, (rows, lengths, _) = fitted.score(points, matches), points
        labels = fitted.bank.labels[scores.row] if labels is None else labels
        by_detector = nn.ModuleList(matches)
        return cls(rows=rows, lengths=lengths, labels=labels, matches=by_detector), scores


def read_calibration_rows(
    fitted: FittedState, data: Data, labels: Data | None
) -> tuple[Points, Tensor | None]:
    """The known rows of all processes that share the bank, and their labels if all gave some."""

    def read() -> tuple[Tensor, Tensor]:
        rows, given = read_loader(data, labels)
        rows = fitted.check(rows)
        if given is None:
            return rows, torch.full((len(rows),), -1, device=rows.device)
        given = as_labels(given, len(rows), rows.device)
        return rows[given >= 0], given[given >= 0]

    rows, known = (fitted.bank.gather(x)[0] for x in fitted.bank.run_together(read))
    return fitted.normalizer(rows), None if (known < 0).any() else known


def fit_calibration(scores: Scores, alpha: float | None, remedy: str) -> EmpiricalDistribution:
    """The distribution of held-out scores. Warns if it may not give the conformal guarantee."""
    n, copies = len(scores.score), int(scores.log_distance.isneginf().sum())
    if len(scores.score.unique()) < 2:
        cause = f"{n} known rows" if n < 2 else f"{n} rows with one score, {copies} from the bank"
        raise ValueError(
            f"calibration needs at least two different scores but got {cause}; {remedy}"
        )
    if copies > n / 2:
        warn(
            f"{copies} of the {n} calibration rows are in the bank, so too many new inputs may "
            "be rejected; calibrate on data that was held out from fit"
        )
    elif alpha is not None and alpha < 1 / (n + 1):
        warn(
            f"with {n} calibration rows, alpha={alpha:g} rests on an approximate tail; "
            f"pass at least {math.ceil(1 / alpha) - 1} rows for a guarantee"
        )
    return EmpiricalDistribution.fit(scores.score)
