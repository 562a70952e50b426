"""From a bank to a `Detector`, by the steps that a method supplies."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor, nn

from .._support import make_warning, track
from ..search import Backend
from .bank import BankSubset
from .copies import find_duplicate_radius, remove_near_duplicates
from .detector import Detector
from .leave_one_out import LeaveOneOut, leave_each_out
from .planning import plan_detectors
from .scoring import ClassDetector, Matcher, Scorer
from .updates import BankUpdate
from .voting import NewClassVote


class Method(NamedTuple):
    """The steps in which the methods differ, and the settings that those steps run with.

    `Head` describes each step, under its name with a leading underscore.
    """

    choose_k: Callable[[int, int | None], int]
    n_neighbours: Callable[[int], int]
    fit_matcher: Callable[[BankUpdate, BankSubset], Matcher]
    fit_scorer: Callable[[LeaveOneOut], Scorer]
    p_value: Callable[[Tensor], Tensor]
    max_leave_one_out: int
    backend: Backend


def fit_detector(update: BankUpdate, method: Method) -> Detector:
    """Plan the class detectors, match bank rows against the others, and fit a scorer on that."""
    normalizer, history, bank, *_ = update
    whole, plans = plan_detectors(update, method.choose_k)
    matcher = method.fit_matcher(update, BankSubset(bank, whole.members, method.backend))
    reusable = update.old_detectors() if update.can_reuse_matches(whole.members) else {}

    detectors = nn.ModuleList()
    for label, members, k in track(plans, "classes"):
        subset = BankSubset(bank, members, method.backend)
        n = method.n_neighbours(k)
        before = reusable.get(label)
        sample = leave_each_out(update, subset, matcher, n, method.max_leave_one_out, before)
        class_detector = ClassDetector(
            label=label,
            members=members,
            k=k,
            n_neighbours=n,
            scorer=method.fit_scorer(sample),
            sample_rows=sample.rows,
            sample_matches=sample.matches,
        )
        detectors.append(class_detector)
    return Detector(
        normalizer=normalizer,
        history=history,
        bank=bank,
        distinct_rows=whole.members,
        k=whole.k,
        matcher=matcher,
        detectors=detectors,
        vote=NewClassVote.fit(bank) if history.added else None,
    )


def without_near_duplicates(
    detector: Detector, update: BankUpdate, method: Method
) -> tuple[Detector, BankUpdate]:
    """Fit again with one row of each set of near-duplicates, if the bank has many.

    The update that is returned is the one that was fitted. Where the rows have to stay, it has a
    warning of them.
    """
    has_groups = update.bank.groups is not None  # whose rows may be as alike as they like
    radius = None if has_groups else find_duplicate_radius(detector, method.backend, update.old)
    if not radius:
        return detector, update
    warning = make_warning("near_duplicates_in_shards")
    if not update.bank.is_sharded:  # whose rows cannot be removed
        thinned = remove_near_duplicates(update, radius, method.backend)
        try:
            return fit_detector(thinned, method), thinned
        except ValueError as error:
            warning = make_warning("near_duplicates_needed", error=str(error))
    return detector, update._replace(warnings=(*update.warnings, warning))


def with_derived(detector: Detector) -> Detector:
    """Return `detector` with what a head file leaves out, or itself if it lacks nothing."""
    update = BankUpdate(detector.normalizer, detector.history, detector.bank)
    matcher = detector.matcher.with_derived(update)
    return detector if matcher is detector.matcher else detector.replace(matcher=matcher)
