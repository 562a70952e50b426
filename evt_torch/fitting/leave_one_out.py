"""Matching bank rows against all the others, and reusing that when the bank changes."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._support.progress import track
from ..bank.base import Bank, BankChange
from ..bank.sampling import in_sample
from ..bank.subset import BankSubset, Matches
from .detector import Detector
from .scoring import Matcher
from .updates import BankUpdate

LEAVE_ONE_OUT_BLOCK = 4096


class LeaveOneOut(NamedTuple):
    """What a `Scorer` is fitted on: the `matches` of the bank's `rows`, each without itself."""

    bank: Bank
    matcher: Matcher
    rows: Tensor
    matches: Matches


def leave_one_out(
    update: BankUpdate,
    subset: BankSubset,
    matcher: Matcher,
    k: int,
    max_rows: int,
    old: Detector | None,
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


def row_chunks(rows: Tensor) -> list[Tensor]:
    return list(rows.split(LEAVE_ONE_OUT_BLOCK))


def _old_index(rows: Tensor, old: Detector | None, change: BankChange | None) -> Tensor:
    """Return the index of each row in the `old` detector's sample, or -1 if it was not in it."""
    if old is None or old.sample_rows is None or change is None:
        return torch.full_like(rows, -1)
    sampled, order = change.new_index[old.sample_rows].sort()
    at = torch.searchsorted(sampled, rows).clamp(max=len(sampled) - 1)
    return order[at].where(sampled[at] == rows, -1)
