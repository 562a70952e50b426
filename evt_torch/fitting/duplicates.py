"""Near-duplicates: within the bank, and between the bank and the calibration rows."""

import math

import torch
from torch import Tensor

from .._support.progress import track
from .._support.tensors import subsample, upcast
from ..bank.base import Bank
from ..bank.subset import BankSubset
from ..search import Backend
from .leave_one_out import row_chunks
from .state import FittedState
from .updates import BankUpdate

PROBED_ROWS = 96
SMALL_GROUP, LARGE_GROUP = 12, 512
FEWEST_GROUPS = 20  # fewer tight groups than this are clusters
FEWEST_PER_CLASS = 3
LEAST_SHARE = 0.1  # of rows with a twin; fewer do little harm
SUSPICIOUS = 0.28  # a nearest distance, as a share of that between any two rows
SMALLEST_GAP = 1.7  # around a pair, as a ratio of distances
THINNING_NEIGHBOURS = 4
TWINS = "many bank rows have near-duplicates, such as other views or frames"

ROUNDED, NEAR = 0.03, 0.3  # a copy's distance, as a share of the median nearest distance
LEAST_LEAK = 0.02


def searchable(fitted: FittedState, backend: Backend) -> BankSubset:
    """The whole bank. A head that never searches it would build a screen for the checks alone."""
    return fitted.whole_bank(backend if fitted.matcher.finds_nearest else "torch")


def nearest_distances(fitted: FittedState, backend: Backend) -> Tensor:
    """From a sample of bank rows to their nearest other row."""
    found = [d.sample_matches for d in fitted.each_detector()]
    if fitted.matcher.finds_nearest and all(found):
        return torch.cat([matches.distance[:, 0] for matches in found if matches])
    whole = searchable(fitted, backend)
    return whole.nearest(fitted.bank.points(subsample(whole.index, 2048)), 1).distance[:, 0]


def low_distance(fitted: FittedState, backend: Backend) -> float:
    """The nearest distance that a tenth of the rows are within, not counting exact copies."""
    distances = nearest_distances(fitted, backend)
    positive = distances[distances > 0]
    return float(positive.kthvalue(len(positive) // 10 + 1).values) if len(positive) else 0.0


def find_twin_radius(
    fitted: FittedState, backend: Backend, old: FittedState | None
) -> float | None:
    """The distance within which rows are near-duplicates, if many are.

    Such rows form small groups with a wide gap around them, which ordinary data lacks in any
    dimension. The search for that gap runs only if the leave-one-out distances hint at it.
    """
    whole = searchable(fitted, backend)
    if len(whole) < 2 * FEWEST_GROUPS or not (low := low_distance(fitted, backend)):
        return None
    points = fitted.bank.points(rows := subsample(whole.index, PROBED_ROWS))
    suspicious = SUSPICIOUS * float(upcast(points.rows).var(dim=0).sum().mul(2).sqrt())
    if low > suspicious:
        return None
    if old and low > low_distance(old, backend) / 2:
        return None

    largest = len(whole) // FEWEST_GROUPS + 1
    d = whole.nearest(points, min(largest, SMALL_GROUP)).distance.cpu()
    if d[:, -1].median() < suspicious / 2 and largest > SMALL_GROUP:
        d = whole.nearest(points, min(largest, LARGE_GROUP)).distance.cpu()
    fewest = max(FEWEST_GROUPS, FEWEST_PER_CLASS * len(fitted.history.classes))
    _, by_row, sizes = fitted.bank.labels.unique(return_inverse=True, return_counts=True)
    class_size = sizes[by_row[rows]].cpu()
    closest, farthest = d.where(d > 0, torch.inf).amin(dim=1), float(d[:, -1].median())
    best, radius = None, low / 1.15
    while (radius := 1.15 * radius) < farthest / SMALLEST_GAP:
        inside, has_twin = (d <= radius).sum(dim=1), closest <= radius
        # The larger the groups, the more they could be clusters, and the wider the gap must be.
        gap = SMALLEST_GAP * (float(inside[has_twin].float().mean() + 1) / 2) ** 0.4
        outer = radius * gap * _low_dimension_factor(fitted)
        is_apart = has_twin & ((d <= outer).sum(dim=1) <= 1.2 * inside) & (d[:, -1] > outer)
        is_apart &= 2 * (1 + inside) <= class_size  # a tight class is no group of twins
        is_close = closest <= outer
        share, groups = float(is_apart.float().mean()), len(whole) * (1 / (1 + inside)).mean()
        is_clear = share >= max(LEAST_SHARE, 0.6 * float(is_close.float().mean()), 9 / len(d))
        if is_clear and groups >= fewest and (best is None or share >= best[0]):
            best = share, radius
    return best and best[1]


def _low_dimension_factor(fitted: FittedState) -> float:
    """With few columns, distinct rows often come very close by chance."""
    return max(1, 4 / fitted.bank.rows.shape[1]) ** 2


def remove_twins(update: BankUpdate, radius: float, backend: Backend) -> BankUpdate:
    """Keep one row of each group of near-duplicates, which would make new rows look far away."""
    bank, n = _without_twins(update.bank, radius, backend), len(update.bank)
    text = (
        f"{TWINS}; {n - len(bank):,} of {n:,} were left out as copies. "
        "Keep each such group on one side when you split off calibration data"
    )
    history = update.history.replace(notes=(update.history.notes or {}) | {"twins": text})
    return update._replace(history=history, bank=bank, change=None)


def _without_twins(bank: Bank, radius: float, backend: Backend) -> Bank:
    """Without the rows that have an earlier one within `radius`."""
    rows = torch.arange(len(bank), device=bank.labels.device)
    while len(rows):  # a group that is larger than the search shrinks in each round
        keep = torch.ones_like(bank.labels, dtype=torch.bool)
        has_twin = ~keep
        for some in track(row_chunks(rows), "duplicates"):
            distance, other = bank.search(bank.points(some), None, THINNING_NEIGHBOURS, backend)
            is_twin = distance <= radius
            keep[some] = ~(is_twin & (other < some[:, None])).any(dim=1)
            has_twin[some] = is_twin.any(dim=1)
        if keep.all():
            break
        bank, rows = bank.updated(keep, bank.select(slice(0)))[0], has_twin[keep].nonzero()[:, 0]
    return bank


def find_leak(
    distances: Tensor, fitted: FittedState, backend: Backend
) -> tuple[Tensor, str | None]:
    """A mask of the calibration rows to leave out as copies of bank rows, and what to tell.

    Data may repeat by nature, so they count only if bank rows have copies far less often.
    """
    theirs, n = nearest_distances(fitted, backend), len(distances)
    typical = float(theirs[theirs > 0].nanmedian()) if (theirs > 0).any() else 0.0
    typical /= _low_dimension_factor(fitted)
    kept_share = (fitted.history.cutoff + 2**63) / 2**64  # by `max_bank`
    nothing = torch.zeros_like(distances, dtype=torch.bool)
    # Distinct rows seldom come as near as a rounded copy; nearness needs the benefit of the doubt.
    for share, unseen in (NEAR, 2), (ROUNDED, 0):
        is_copy = distances <= share * typical
        copies = int(is_copy.sum())
        expected = n * (int((theirs <= share * typical).sum()) + unseen) / len(theirs)
        noise = math.sqrt(expected * (1 + n / len(theirs)))
        is_many = copies >= 1.5 * expected + 4 * noise + 3
        if is_many and copies - expected >= LEAST_LEAK * kept_share * n:
            break
    else:
        is_copy, is_many = distances == 0, False
        if (copies := int(is_copy.sum())) <= n / 2:
            return nothing, None
    can_drop = is_many and n - copies >= max(FEWEST_GROUPS, n * (1 - kept_share))
    text = f"{copies} of the {n} calibration rows are in the bank, or nearly so"
    if kept_share < 1:
        text += f", and max_bank kept only {kept_share:.1%} of the fitted rows"
    text += ", and were left out" if can_drop else ", so too many new inputs may be rejected"
    remedy = "calibrate on data that was held out from fit and from the network's training"
    return is_copy if can_drop else nothing, f"{text}; {remedy}"
