"""Conformal calibration on held-out known rows, and the checks that protect its guarantee."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._support import OpenSetWarning, make_warning, warn_of, with_warnings
from ..adaptation.learning import check_suspects, check_traffic, learn, without_calibration_rows
from ..bank import Points
from ..data import Data, as_labels
from ..fitting import BankUpdate, EmpiricalDistribution, FittedState, Scores, is_gallery, searchable
from ..search import Backend
from .by_class import MIN_CLASS_GROUP, ClassThresholds, rows_needed
from .checks import check_shared_groups, correct_labels, find_added_rows, find_leak
from .held_out import CalibrationSet

NOT_HELD_OUT = ("leak", "added", "traffic", "sequence", "shared_groups")
"""The keys of the warnings that void the guarantee, since the head has seen calibration rows."""


class _Context(NamedTuple):
    """What a calibration depends on, beside its rows.

    Attributes:
        notes: The saved warnings that still hold.
        min_class_rows: For a threshold of its own; None for one threshold in all.
        remedy: For when too few rows are left.
        added_positions: Of bank rows that are known to have been calibration rows.
        since: The first position that the present update of the bank has brought, if any.
    """

    notes: dict[str, str] | None
    min_class_rows: int | None
    remedy: str
    added_positions: Tensor | None
    since: int | None = None


class Calibrated(NamedTuple):
    """Holds a head's three records after calibration, and whether its own labels were right.

    `fitted` is the state that was given, unless `adapt` had some of the rows as unknowns and has
    to unlearn them. `is_right` covers the rows of fitted classes, if they came with sound labels.
    """

    fitted: FittedState
    overall: EmpiricalDistribution
    held_out: CalibrationSet
    is_right: Tensor | None


def calibrate(
    fitted: FittedState,
    old: CalibrationSet | None,
    data: Data,
    labels: Data | None,
    by_class: bool,
    alpha: float,
    backend: Backend,
    groups: Tensor | None = None,
    taught: list[int] | None = None,
) -> Calibrated:
    """Score held-out rows. They replace the `old` ones, and may be the same again.

    `groups` and `taught` are as in `CalibrationSet`.
    """
    if by_class and len(fitted.history.classes) < 2:
        raise ValueError("by_class=True needs two or more classes; pass labels to fit")
    points, known = _read_rows(fitted, data, labels)
    apart = without_calibration_rows(fitted, points.rows, backend)
    if apart is not fitted:
        fitted = learn(apart, backend)
    held_out, scores = CalibrationSet.build(points, known, fitted, backend)
    if groups is not None and labels is not None:
        groups = groups[as_labels(labels, len(groups), groups.device) >= 0]
    held_out = held_out.marked(groups, taught)
    of_labels: list[OpenSetWarning] = []
    is_right = None
    if known is not None:
        known, of_labels = correct_labels(known, scores.label, fitted)
        held_out = held_out.replace(labels=known)
        is_fitted_class = torch.isin(known, known.new_tensor(fitted.history.classes))
        is_right = None if of_labels else (scores.label == known)[is_fitted_class]
    min_rows = max(rows_needed(alpha), MIN_CLASS_GROUP) if by_class else None
    remedy = "pass known data that was held out from fit"
    notes = with_warnings(None, of_labels)
    context = _Context(notes, min_rows, remedy, old.added_positions if old else None)
    overall, held_out, found = _fit(held_out, scores, fitted, backend, context)
    warn_of([*of_labels, *found, *check_alpha(alpha, overall, held_out)])
    return Calibrated(fitted, overall, held_out, is_right)


def recalibrate(
    old: CalibrationSet, update: BankUpdate | None, fitted: FittedState, backend: Backend
) -> tuple[EmpiricalDistribution, CalibrationSet]:
    """Calibrate on the `old` rows again, after `adapt` or after an `update` of the bank.

    Copies and foreign classes are looked for anew.
    """
    min_rows = old.by_class.min_rows if old.by_class else None
    remedy = "first calibrate on rows that stay known and held out"
    held_out, scores = old.updated(update, fitted, backend) if update else old.rescored(fitted)
    since = update.old.history.n_rows if update and update.old else None
    context = _Context(old.lasting_notes(), min_rows, remedy, old.added_positions, since)
    overall, held_out, found = _fit(held_out, scores, fitted, backend, context)
    warn_of(found, known=old.notes or ())
    return overall, held_out


def _read_rows(
    fitted: FittedState, data: Data, labels: Data | None
) -> tuple[Points, Tensor | None]:
    """Return the known rows of all processes that share the bank, and labels if all gave some."""

    def read() -> tuple[Tensor, Tensor]:
        rows = fitted.check(data)
        if labels is None:
            return rows, torch.full((len(rows),), -1, device=rows.device)
        given = as_labels(labels, len(rows), rows.device)
        return rows[given >= 0], given[given >= 0]

    rows, known = (fitted.bank.gather(x)[0] for x in fitted.bank.run_together(read))
    return fitted.normalizer(rows), None if (known < 0).any() else known


def _fit(
    held_out: CalibrationSet,
    scores: Scores,
    fitted: FittedState,
    backend: Backend,
    context: _Context,
) -> tuple[EmpiricalDistribution, CalibrationSet, list[OpenSetWarning]]:
    """Fit the distribution of the `scores`, without the rows that would break the guarantee."""
    points = held_out.points
    score = scores.score
    distances = scores.log_distance.exp()
    if not fitted.matcher.finds_nearest:
        distances = searchable(fitted, backend).nearest(points, 1).distance[:, 0]
    found = check_traffic(held_out.rows, fitted, backend) + check_suspects(held_out.rows, fitted)

    earlier = context.added_positions
    added = find_added_rows(points, distances, earlier, context.since, fitted, backend)
    if added is not None:
        is_added = added.scores.isfinite()
        found.append(make_warning("added", count=int(is_added.sum()), n=len(score)))
        score = score.maximum(added.scores)
        distances = distances.masked_fill(is_added, torch.inf)  # they are no leak
        held_out = held_out.replace(added_positions=added.positions, left_out_scores=added.scores)

    is_copy, leak = find_leak(distances, fitted, backend)
    is_foreign = ~torch.isin(held_out.labels, held_out.labels.new_tensor(fitted.history.classes))
    is_foreign &= fitted.history.labelled
    found += leak + check_shared_groups(held_out.groups, fitted.bank)
    if is_foreign.any():
        found.append(make_warning("foreign", count=int(is_foreign.sum()), n=len(score)))

    used = ~(is_copy | is_foreign)
    score = score[used]
    _require_spread(score, distances[used], fitted, context.remedy)
    if held_out.taught:
        score = held_out.with_taught_raised(score, used)
    overall = EmpiricalDistribution.fit(score)
    by_class = None
    if context.min_class_rows is not None:
        rows = held_out.rows[used]
        by_class = ClassThresholds.fit(fitted.bank, rows, score, overall, context.min_class_rows)
    notes = with_warnings(context.notes, found)
    return overall, held_out.replace(used=used, by_class=by_class, notes=notes), found


def _require_spread(score: Tensor, distances: Tensor, fitted: FittedState, remedy: str) -> None:
    """Raise an error unless the scores of the calibration rows can set a threshold."""
    if len(score.unique()) >= 2:
        return
    n = len(score)
    copies = int((distances == 0).sum())
    if n >= 2 and copies == 0 and is_gallery(fitted.bank):
        return  # all score below the bank's own rows, and whatever does not is rejected
    cause = f"{n} known rows" if n < 2 else f"{n} rows with one score, {copies} from the bank"
    raise ValueError(f"calibration needs at least two different scores but got {cause}; {remedy}")


def check_alpha(
    alpha: float, overall: EmpiricalDistribution, held_out: CalibrationSet | None
) -> list[OpenSetWarning]:
    """Return a warning if there are too few calibration rows to guarantee `alpha`."""
    n = int(overall.at_least[0])
    needed = rows_needed(alpha)
    if n < needed:
        return [make_warning("few_calibration_rows", n=n, alpha=alpha, needed=needed)]
    smallest = held_out.by_class.smallest_group if held_out and held_out.by_class else n
    if smallest < needed:
        return [make_warning("few_rows_in_a_class", n=smallest, alpha=alpha, needed=needed)]
    return []
