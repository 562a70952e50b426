"""From a bank to a fitted state, through the methods that a head supplies."""

from typing import TYPE_CHECKING

from torch import nn

from .._support.progress import track
from .._support.warnings import warn_of
from ..bank.subset import BankSubset
from ..fitting.duplicates import TWINS, find_twin_radius, remove_twins
from ..fitting.leave_one_out import leave_one_out
from ..fitting.planning import plan_detectors
from ..fitting.state import Detector, FittedState
from ..fitting.updates import BankUpdate
from ..fitting.voting import NewClassVote

if TYPE_CHECKING:
    from .base import Head


def fit_checked(head: "Head", update: BankUpdate) -> tuple[FittedState, BankUpdate]:
    """`_fit_bank`, and once more without near-duplicates if that fit shows many."""
    fitted = (
        _fit_default(head, update)
        if head.is_default and not update.old
        else _fit_bank(head, update)
    )
    if radius := find_twin_radius(fitted, head.backend, update.old):
        fitted, update = _fit_without_twins(head, fitted, update, radius)
    if update.old is None and (notes := head._findings(fitted)):
        fitted = fitted.with_notes(notes)
    warn_of(fitted.history.notes or {}, known=(update.old and update.old.history.notes) or ())
    return fitted, update


def _fit_default(head: "Head", update: BankUpdate) -> FittedState:
    """The first fit of a head that the user has not named, which may give way to GEVC."""
    if not head._is_poor_default(update.bank, None):
        fitted = _fit_bank(head, update)
        if not head._is_poor_default(update.bank, fitted):
            return fitted
    head._become("GEVC")
    return _fit_bank(head, update)


def _fit_bank(head: "Head", update: BankUpdate) -> FittedState:
    """Plan the detectors, match bank rows against the others, and fit a scorer on that."""
    normalizer, history, bank, _, _ = update
    whole, plans = plan_detectors(update, head._choose_k)
    matcher = head._fit_matcher(update, BankSubset(bank, whole.members, head.backend))
    reusable = update.old_detectors() if update.can_reuse_matches(whole.members) else {}

    detectors = nn.ModuleList()
    for label, members, k in track(plans, "classes"):
        subset, n = BankSubset(bank, members, head.backend), head._n_neighbours(k)
        limit, before = head.max_leave_one_out, reusable.get(label)
        sample = leave_one_out(update, subset, matcher, n, limit, before)
        detector = Detector(
            label=label,
            members=members,
            k=k,
            n_neighbours=n,
            scorer=head._fit_scorer(sample),
            sample_rows=sample.rows,
            sample_matches=sample.matches,
        )
        detectors.append(detector)
    return FittedState(
        normalizer=normalizer,
        history=history,
        bank=bank,
        distinct_rows=whole.members,
        k=whole.k,
        matcher=matcher,
        detectors=detectors,
        vote=NewClassVote.fit(bank) if history.added else None,
    )


def _fit_without_twins(
    head: "Head", fitted: FittedState, update: BankUpdate, radius: float
) -> tuple[FittedState, BankUpdate]:
    if update.bank.is_sharded:  # its rows cannot be removed
        text = f"{TWINS}, so too many inputs will be rejected; keep one of each"
        return fitted.with_notes({"twins": text}), update
    thinned = remove_twins(update, radius, head.backend)
    try:
        return _fit_bank(head, thinned), thinned
    except ValueError as error:
        return fitted.with_notes({"twins": f"{TWINS}, and without them {error}"}), update
