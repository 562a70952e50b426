"""Matching bank rows against all the others, and reusing that when the bank changes."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._support import track, upcast
from ..search import Backend
from .bank import Bank, BankChange, BankSubset, Matches, in_sample
from .detector import Detector
from .scoring import ClassDetector, Matcher
from .updates import BankUpdate

LEAVE_ONE_OUT_BLOCK = 4096


class LeaveOneOut(NamedTuple):
    """What a `Scorer` is fitted on: the `matches` of the bank's `rows`, each without itself."""

    bank: Bank
    matcher: Matcher
    rows: Tensor
    matches: Matches


def leave_each_out(
    update: BankUpdate,
    subset: BankSubset,
    matcher: Matcher,
    k: int,
    max_rows: int,
    old: ClassDetector | None,
) -> LeaveOneOut:
    """Match a sample of `subset`. Rows that the `old` detector had matched are only updated."""
    bank = update.bank
    change = update.change
    rows = subset.index[in_sample(subset.take(bank.positions), max_rows, update.history.seed)]
    old_index = _old_index(rows, old, change)
    is_old = old_index >= 0
    reused = rows[is_old]
    new = rows[~is_old]

    parts = []
    if old and old.sample_matches and update.old and change:
        for some, was in zip(row_chunks(reused), row_chunks(old_index[is_old]), strict=True):
            before = old.sample_matches.select(was)
            points = bank.points(some)
            parts.append(matcher.update(before, update.old.matcher, change, subset, points))
    parts.append(match_bank_rows(subset, matcher, new, k))
    return LeaveOneOut(bank, matcher, torch.cat([reused, new]), Matches.concatenate(parts))


def match_bank_rows(subset: BankSubset, matcher: Matcher, rows: Tensor, k: int) -> Matches:
    """Match the bank's own `rows` in `subset`, each without itself."""
    parts = track(row_chunks(rows), "neighbours")
    return Matches.concatenate([matcher.match(subset, subset.bank.points(x), k) for x in parts])


def score_left_out(detector: Detector, index: Tensor, backend: Backend) -> tuple[Tensor, Tensor]:
    """Return the leave-one-out scores and labels of these bank rows, by their own detector."""
    bank = detector.bank
    matcher = detector.matcher
    scores = upcast(torch.zeros_like(index))
    labels = bank.labels[index]
    for class_detector in reversed(detector.each_detector()):  # that of the whole bank gives way
        subset = BankSubset(bank, class_detector.members, backend)
        is_member = torch.isin(index, subset.index)
        points = bank.points(index[is_member])
        matches = matcher.match(subset, points, class_detector.n_neighbours)
        extra = matcher.extra_statistics(points, bank)
        scores[is_member] = upcast(class_detector.scorer(matches, extra, bank))
        labels[is_member] = class_detector.scorer.label(matches, extra, bank)
    return scores, labels


def row_chunks(rows: Tensor) -> list[Tensor]:
    return list(rows.split(LEAVE_ONE_OUT_BLOCK))


def _old_index(rows: Tensor, old: ClassDetector | None, change: BankChange | None) -> Tensor:
    """Return the index of each row in the `old` detector's sample, or -1 if it was not in it."""
    if old is None or old.sample_rows is None or change is None:
        return torch.full_like(rows, -1)
    sampled, order = change.new_index[old.sample_rows].sort()
    at = torch.searchsorted(sampled, rows).clamp(max=len(sampled) - 1)
    return order[at].where(sampled[at] == rows, -1)
