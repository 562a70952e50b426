"""What `fit`, `partial_fit` and `forget` do to the bank."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._support import OpenSetWarning, hash_integers
from ..data import (
    Data,
    Features,
    LabelledRows,
    Points,
    as_tensor,
    encode_groups,
    read_rows,
)
from ..search import Backend
from ..stats import LabelMatch
from .bank import (
    NO_CUTOFF,
    Bank,
    BankChange,
    BankSubset,
    Matches,
    Normalize,
    Normalizer,
    ShardedBank,
    read_sharded_rows,
    sample_by_class,
)
from .detector import Detector, History
from .normalization_choice import choose_normalization
from .scoring import ClassDetector


class BankUpdate(NamedTuple):
    """A bank to fit on.

    Attributes:
        old, change: After the first fit, the state before and what has changed since.
        match: How the labels relate to a network's outputs, where that is known.
        warnings: What was found in the new rows, to be issued once the fit has succeeded.
        part_columns: At a first fit, how many columns come before a network's main embedding.
    """

    normalizer: Normalizer
    history: History
    bank: Bank
    old: Detector | None = None
    change: BankChange | None = None
    match: LabelMatch | None = None
    warnings: Sequence[OpenSetWarning] = ()
    part_columns: int = 0

    def old_detectors(self) -> dict[int, ClassDetector]:
        return {d.label: d for d in self.old.each_detector()} if self.old else {}

    def can_reuse_matches(self, distinct_rows: Tensor | None) -> bool:
        """Return whether the old matches can be updated in place of a new search.

        They cannot where only distinct rows count, since the copy that stands for a set can change.
        Nor can they where a row leaves out its whole group.
        """
        if self.bank.groups is not None:
            return False
        return self.old is not None and self.old.distinct_rows is None and distinct_rows is None


class BankSettings(NamedTuple):
    """The settings of a head that shape the bank of a first fit. `Head` describes them."""

    k: int | None
    per_class: bool
    max_bank: int | None
    seed: int
    normalize: Normalize
    dtype: torch.dtype
    is_sharded: bool
    device: torch.device
    may_be_table: bool


def new_bank(
    settings: BankSettings,
    samples: Features,
    labels: Tensor | None,
    is_held_out: Tensor | None,
) -> BankUpdate:
    """Build the bank of a first fit.

    A row that `is_held_out` stays out of the bank, but keeps its position among the others.
    """
    read = read_sharded_rows if settings.is_sharded else read_rows
    kind = ShardedBank if settings.is_sharded else Bank
    if settings.is_sharded and samples.groups is not None:
        raise ValueError("a sharded head cannot keep groups; leave out sharded=True")
    data = _with_groups(read(samples.embeddings, labels, settings.device), samples)
    if settings.per_class and not data.has_labels:
        raise ValueError("per_class=True needs labels; pass them to fit")
    history = History(
        k=settings.k,
        per_class=settings.per_class,
        max_bank=settings.max_bank,
        seed=settings.seed,
        columns=samples.columns,
        labelled=data.has_labels,
        n_rows=0,
        cutoff=NO_CUTOFF,
        origin=None,
        classes=[],
        added=[],
        forgotten=[],
        notes=None,
    )
    history, _, taken = _sample_rows(history, None, data.labels, is_held_out)
    if len(taken) == 0:
        cause = (
            "every label is negative, which marks an unknown" if len(data.rows) else "no samples"
        )
        raise ValueError(f"the bank is empty ({cause}); fit on known samples")
    method = settings.normalize
    in_doubt: list[OpenSetWarning] = []
    if method == "auto":
        method, in_doubt = choose_normalization(data, taken, history.columns, settings.may_be_table)
    normalizer = Normalizer.fit(data.rows, taken, method)
    bank = kind.build(data, taken, normalizer, settings.dtype)
    return BankUpdate(normalizer, history, bank, warnings=[*samples.warnings, *in_doubt])


def add_rows(old: Detector, samples: Features, labels: Tensor | None) -> BankUpdate:
    """Return the update that adds rows to the `old` bank, within `max_bank`."""
    data = _with_groups(read_rows(samples.embeddings, labels, old.bank.rows.device), samples)
    before = old.history
    old.check_columns(data.rows.width, samples.columns)
    if not data.has_labels and before.classes != [0]:
        raise ValueError("the head was fitted with labels; pass the labels of the new samples too")
    history, keep, taken = _sample_rows(before, old.bank, data.labels)
    new_classes = set(history.classes) - set(before.classes)
    history = history.replace(
        added=sorted({*before.added, *new_classes}),
        forgotten=sorted(set(before.forgotten) - new_classes),
    )
    data = data._replace(start=before.n_rows)
    more = Bank.build(data, taken, old.normalizer, old.bank.rows.dtype)
    bank, change = old.bank.updated(keep, more)
    return BankUpdate(old.normalizer, history, bank, old, change, warnings=samples.warnings)


def _with_groups(data: LabelledRows, samples: Features) -> LabelledRows:
    return data._replace(groups=encode_groups(samples.groups, data.labels.device))


def match_again(
    points: Points, before: Sequence[Matches], update: BankUpdate, new: Detector, backend: Backend
) -> list[Matches]:
    """Return the matches of `points` in the `new` detector, from those `before` the `update`."""
    old = update.old
    change = update.change
    if not (old and change and update.can_reuse_matches(new.distinct_rows)):
        return new.match_in_blocks(points, backend)

    by_label = dict(zip(update.old_detectors(), before, strict=True))
    matches = []
    for class_detector in new.each_detector():
        subset = BankSubset(new.bank, class_detector.members, backend)
        earlier = by_label.get(class_detector.label)
        if earlier is None:
            matches.append(new.matcher.match(subset, points, class_detector.n_neighbours))
        else:
            matches.append(new.matcher.update(earlier, old.matcher, change, subset, points))
    return matches


def remove_class(old: Detector, label: int) -> BankUpdate:
    """Return the update that removes all rows of a class from the `old` bank."""
    before = old.history
    keep = old.bank.labels != label
    if label not in before.classes:
        raise ValueError(f"the head has no class {label}; see head.classes for those that it has")
    if not keep.any():
        raise ValueError(f"class {label} is all that the bank holds; fit a new head instead")
    return _keeping(old, keep, {label})


def remove_rows(old: Detector, positions: Data) -> BankUpdate:
    """Return the update that removes the rows at these `positions`, and any class they empty."""
    bank = old.bank
    wanted = as_tensor(positions, "positions").flatten().to(bank.positions.device)
    if len(wanted) and (wanted.dtype == torch.bool or wanted.is_floating_point()):
        raise TypeError("positions must be integers; for a mask, pass audit.position[mask]")
    missing = wanted[~torch.isin(wanted.long(), bank.positions)]
    if len(missing):
        raise ValueError(
            f"the bank has no sample at position {int(missing[0])}; it may have been left out or "
            "forgotten, so take the positions from audit or explain"
        )
    keep = ~torch.isin(bank.positions, wanted.long())
    if not keep.any():
        raise ValueError("these samples are all that the bank holds; fit a new head instead")
    emptied = set(bank.labels[~keep].tolist()) - set(bank.labels[keep].unique().tolist())
    return _keeping(old, keep, emptied)


def _keeping(old: Detector, keep: Tensor, gone: set[int]) -> BankUpdate:
    """Return the update to the rows in the mask `keep`, by which the classes `gone` leave."""
    before = old.history
    history = before.replace(
        classes=[label for label in before.classes if label not in gone],
        added=[label for label in before.added if label not in gone],
        forgotten=sorted([*before.forgotten, *gone]),
    )
    bank, change = old.bank.updated(keep, old.bank.select(slice(0)))
    return BankUpdate(old.normalizer, history, bank, old, change)


def _sample_rows(
    history: History, stored: Bank | None, labels: Tensor, is_held_out: Tensor | None = None
) -> tuple[History, Tensor, Tensor]:
    """Return the new history, a mask of the `stored` rows that stay, and the rows to take."""
    is_taken = labels >= 0
    n_negative = int((~is_taken).sum())
    if is_held_out is not None:
        is_taken &= ~is_held_out.to(labels.device)
    known = is_taken.nonzero()[:, 0]
    old_positions = known[:0] if stored is None else stored.positions
    old_labels = known[:0] if stored is None else stored.labels
    keys = hash_integers(torch.cat([old_positions, history.n_rows + known]), history.seed)
    all_labels = torch.cat([old_labels, labels[known]])
    stays, cutoff = sample_by_class(keys, all_labels, history.max_bank, history.cutoff)
    keep, taken = stays.split([len(old_labels), len(known)])
    classes = sorted({*history.classes, *labels[known].unique().tolist()})
    history = history.replace(n_rows=history.n_rows + len(labels), cutoff=cutoff, classes=classes)
    if n_negative:
        history = history.replace(n_negative=(history.n_negative or 0) + n_negative)
    return history, keep, known[taken]
