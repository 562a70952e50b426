"""From a bank to a fitted state, through the methods that a head supplies."""

from torch import nn

from .._support.progress import track
from .._support.warnings import warn_of
from ..bank.subset import BankSubset
from ..fitting.leave_one_out import leave_one_out
from ..fitting.lone_rows import check_lone_rows
from ..fitting.near_duplicates import TWINS, find_duplicate_radius, remove_near_duplicates
from ..fitting.planning import plan_detectors
from ..fitting.scoring import Detector
from ..fitting.state import FittedState
from ..fitting.updates import BankUpdate
from ..fitting.voting import NewClassVote
from .kinds import become
from .method import Method


def fit_checked(head: Method, update: BankUpdate) -> tuple[FittedState, BankUpdate]:
    """Fit on the updated bank, and warn of flaws in it that are new.

    If it has many near-duplicates, it is fitted again without them. The update that is returned
    is the one that was fitted.
    """
    is_first_fit = update.old is None
    if is_first_fit and head.is_default:
        fitted = _fit_default(head, update)
    else:
        fitted = _fit_bank(head, update)
    radius = find_duplicate_radius(fitted, head.backend, update.old)
    if radius:
        fitted, update = _fit_without_near_duplicates(head, fitted, update, radius)
    if is_first_fit:
        fitted = fitted.with_notes(head._findings(fitted))
    known_notes = update.old.history.notes if update.old else None
    warn_of(fitted.history.notes or {}, known=known_notes or ())
    if is_first_fit or not head.is_calibrated:
        before = check_lone_rows(update.old.bank, head.alpha) if update.old else {}
        warn_of(check_lone_rows(fitted.bank, head.alpha), known=before)
    return fitted, update


def _fit_default(head: Method, update: BankUpdate) -> FittedState:
    """Fit a head that the user has not named, and let it give way to GEVC if it suits poorly."""
    if not head._is_poor_default(update.bank, None):
        fitted = _fit_bank(head, update)
        if not head._is_poor_default(update.bank, fitted):
            return fitted
    become(head, "GEVC")
    return _fit_bank(head, update)


def _fit_bank(head: Method, update: BankUpdate) -> FittedState:
    """Plan the detectors, match bank rows against the others, and fit a scorer on that."""
    normalizer, history, bank, _, _ = update
    whole, plans = plan_detectors(update, head._choose_k)
    matcher = head._fit_matcher(update, BankSubset(bank, whole.members, head.backend))
    reusable = update.old_detectors() if update.can_reuse_matches(whole.members) else {}

    detectors = nn.ModuleList()
    for label, members, k in track(plans, "classes"):
        subset = BankSubset(bank, members, head.backend)
        n = head._n_neighbours(k)
        limit = head.max_leave_one_out
        before = reusable.get(label)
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


def _fit_without_near_duplicates(
    head: Method, fitted: FittedState, update: BankUpdate, radius: float
) -> tuple[FittedState, BankUpdate]:
    """Fit again with one row of each group of twins. If that cannot be done, only note them."""
    if update.bank.is_sharded:  # its rows cannot be removed
        text = f"{TWINS}, so too many inputs will be rejected; keep one of each"
        return fitted.with_notes({"twins": text}), update
    thinned = remove_near_duplicates(update, radius, head.backend)
    try:
        return _fit_bank(head, thinned), thinned
    except ValueError as error:
        return fitted.with_notes({"twins": f"{TWINS}, and without them {error}"}), update
