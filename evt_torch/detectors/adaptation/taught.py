"""Which of the rows that `adapt` keeps have since become known, through `partial_fit`.

Each class that arrived after a kept row is regressed against the rest of the bank, and so are all
other later rows together. The kept row stops counting if its value is high; see the quantiles.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._support import hash_integers, rank_among_equals, upcast
from ..bank import in_sample
from ..detector import Detector
from .regression import KernelRidge, kernel

BANK_ROWS = 2000  # in the regression, whose cost is their cube
LATER_ROWS = 500  # more, so that a small class which came later is among them

# The groups of bank rows that are no new class.
EARLIER = -2
OTHER_LATER = -1

# Quantiles of the regression's values, from which a kept row counts as taught.
TAUGHT_QUANTILE = 0.99  # of the other bank rows: the row stands out from nearly all of them
OWN_QUANTILE = 0.1  # of a new class's own rows: it is as typical as most of those ...
LEAST_QUANTILE = 0.8  # ... but not below this of the others, in case the class is diffuse


class BankSample(NamedTuple):
    """Some of the bank. Each row's `group` is `EARLIER`, a new class, or `OTHER_LATER`."""

    indices: Tensor
    rows: Tensor
    group: Tensor


def sample_bank(detector: Detector, since: int) -> BankSample:
    """Return a uniform sample of the bank, with more of its rows from the position `since` on."""
    bank = detector.bank
    history = detector.history
    index = detector.whole_bank("torch").index
    positions = bank.positions[index]
    labels = bank.labels[index]
    is_later = positions >= since
    is_new = torch.isin(labels, labels.new_tensor(history.added))
    is_new &= ~torch.isin(labels, labels[~is_later])
    group = labels.where(is_new, OTHER_LATER).where(is_later, EARLIER)

    # The further rows are shuffled, and taken from each group in turn.
    later = is_later.nonzero()[:, 0]
    later = later[hash_integers(positions[later], history.seed).argsort()]
    groups, order = group[later].sort(stable=True)
    rank = rank_among_equals(groups)
    chosen = in_sample(positions, BANK_ROWS, history.seed)
    in_turns = later[order[rank.argsort(stable=True)]]
    chosen[in_turns[:LATER_ROWS]] = True
    return BankSample(index[chosen], bank.rows[index[chosen]].float(), group[chosen])


def find_taught(
    detector: Detector, sample: BankSample, gamma: Tensor, rows: Tensor, given_at: Tensor
) -> Tensor:
    """Return a mask of the `rows` that resemble a group of bank rows which arrived after them.

    Each group is regressed against the other bank rows. A row is like it if its value stands out
    from theirs, or for a new class, if it is no lower than those of most of the class's own rows.
    """
    is_taught = torch.zeros_like(given_at, dtype=torch.bool)
    groups = sample.group.unique()
    if len(groups) < 2:
        return is_taught
    groups = groups[groups != EARLIER]
    is_member = sample.group[:, None] == groups
    targets = upcast(is_member)
    coefficients, left_out = KernelRidge(sample.rows, gamma).fit(targets - targets.mean(dim=0))
    values = kernel(rows, sample.rows, gamma) @ coefficients
    positions = detector.bank.positions[sample.indices]
    for i, group in enumerate(groups.tolist()):
        own = left_out[is_member[:, i], i]
        others = left_out[~is_member[:, i], i]
        threshold = others.quantile(TAUGHT_QUANTILE)
        arrived = positions[is_member[:, i]].max()
        if group != OTHER_LATER:
            threshold = own.quantile(OWN_QUANTILE).clamp(others.quantile(LEAST_QUANTILE), threshold)
            arrived = detector.bank.positions[detector.bank.labels == group].min()
        is_taught |= (values[:, i] > threshold) & (given_at <= arrived)
    return is_taught
