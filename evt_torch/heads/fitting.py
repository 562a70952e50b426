"""From a bank to a fitted state, through the methods that a head supplies."""

from typing import TYPE_CHECKING

from torch import nn

from .._support import make_warning, track, warn_of
from ..bank import BankSubset
from ..fitting import (
    BankUpdate,
    Detector,
    FittedState,
    NewClassVote,
    check_lone_rows,
    find_duplicate_radius,
    leave_each_out,
    plan_detectors,
    remove_near_duplicates,
)

if TYPE_CHECKING:
    from .base import Head


def fit_checked(head: "Head", update: BankUpdate) -> tuple[FittedState, BankUpdate]:
    """Fit on the updated bank, and warn of flaws in it that are new.

    If it has many near-duplicates, it is fitted again without them. The update that is returned
    is the one that was fitted.
    """
    is_first_fit = update.old is None
    if is_first_fit and head.is_default:
        fitted = _fit_default(head, update)
    else:
        fitted = _fit_bank(head, update)
    has_groups = update.bank.groups is not None  # whose rows may be as alike as they like
    radius = None if has_groups else find_duplicate_radius(fitted, head.backend, update.old)
    if radius:
        fitted, update = _fit_without_near_duplicates(head, fitted, update, radius)
    found = [*update.warnings, *(head._check_fit(fitted) if is_first_fit else ())]
    warn_of(found, known=update.history.notes or ())
    had_lone_rows = update.old is not None and check_lone_rows(update.old.bank, head.alpha)
    if is_first_fit or not (head.is_calibrated or had_lone_rows):
        warn_of(check_lone_rows(fitted.bank, head.alpha))
    return fitted.with_warnings(found), update


def _fit_default(head: "Head", update: BankUpdate) -> FittedState:
    """Fit a head that the user has not named, and let it give way to GEVC if it suits poorly."""
    if not head._is_poor_default(update.bank, None):
        fitted = _fit_bank(head, update)
        if not head._is_poor_default(update.bank, fitted):
            return fitted
    head._become("GEVC")
    head._fell_back = True
    return _fit_bank(head, update)


def _fit_bank(head: "Head", update: BankUpdate) -> FittedState:
    """Plan the detectors, match bank rows against the others, and fit a scorer on that."""
    normalizer, history, bank, *_ = update
    whole, plans = plan_detectors(update, head._choose_k)
    matcher = head._fit_matcher(update, BankSubset(bank, whole.members, head.backend))
    reusable = update.old_detectors() if update.can_reuse_matches(whole.members) else {}

    detectors = nn.ModuleList()
    for label, members, k in track(plans, "classes"):
        subset = BankSubset(bank, members, head.backend)
        n = head._n_neighbours(k)
        limit = head.max_leave_one_out
        before = reusable.get(label)
        sample = leave_each_out(update, subset, matcher, n, limit, before)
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


def _fit_without_near_duplicates(
    head: "Head", fitted: FittedState, update: BankUpdate, radius: float
) -> tuple[FittedState, BankUpdate]:
    """Fit again with one row of each group of near-duplicates, or else only warn of them."""
    warning = make_warning("near_duplicates_in_shards")
    if not update.bank.is_sharded:  # whose rows cannot be removed
        thinned = remove_near_duplicates(update, radius, head.backend)
        try:
            return _fit_bank(head, thinned), thinned
        except ValueError as error:
            warning = make_warning("near_duplicates_needed", error=str(error))
    return fitted, update._replace(warnings=(*update.warnings, warning))
