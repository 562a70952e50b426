"""What counts as a copy of a row.

A row is a *copy* of another if it lies within some radius of it. Copies make known rows seem closer
together than new inputs will be, so that too many of those are rejected. The radius is never
absolute, but is measured against how close distinct bank rows come:

    where                                     radius            what is done       folder
    the bank                                  0                 they count once    here
    the bank, as views or video frames        found from a gap  they are removed   here
    calibration rows, against the bank        ROUNDED or NEAR   they are left out  calibration
    the same, where `partial_fit` added them  ROUNDED           scored without it  calibration
    `adapt`'s examples, against calibration   ROUNDED           they are dropped   adaptation
    `adapt`'s traffic, against calibration    ROUNDED           a warning if many  adaptation
    rows for `adapt`, among themselves        SAME_INPUT        they count once    adaptation

Near-duplicates in the bank form many small groups with a wide gap around each, which ordinary data
lacks in any dimension. `find_duplicate_radius` tries growing radii, and takes the best gap.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._support import make_warning, subsample, track, upcast
from ..search import Backend
from .bank import Bank, BankSubset, Matches
from .detector import Detector
from .leave_one_out import row_chunks
from .updates import BankUpdate

# The radii of copies, as shares of a distance between neighbouring bank rows.
ROUNDED = 0.03  # the same input, but stored in half precision or run on another device
NEAR = 0.3  # the same input, but slightly changed, as by compressing it again
SAME_INPUT = 0.5  # not 1, since unknowns may cluster more tightly than known rows

SEARCHED_ROWS = 2048  # where a head keeps no neighbours of its own
LOW_ONE_IN = 10  # a low distance is one that a tenth of the rows are within
LOW_DIMENSION = 4  # with fewer columns, distinct rows often come very close by chance


MOST_COPIES = 0.1  # a smaller share of zero distances hardly moves their mean and deviation
FEWEST_DISTINCT = 3  # for a mean, a deviation and a tail


# Whether to look at all. Both keep the cost off ordinary fits and updates.
SUSPICIOUS = 0.28  # a low distance, as a share of that between any two rows
UPDATE_DROP = 2  # how many times lower than before an update must make the low distance

# The probe: a few rows, and the distances to their neighbours.
PROBED_ROWS = 96
SMALL_GROUP = 12  # neighbours to search for first
LARGE_GROUP = 512  # and then, if even the last of those is suspiciously close
RADIUS_STEP = 1.15

# When a row's group stands apart.
SMALLEST_GAP = 1.7  # around a pair, as a ratio of distances
GAP_GROWTH = 0.4  # the power of its size by which a group needs more, as it may be a cluster
MOST_IN_GAP = 1.2  # rows within the gap's far side, for each row within the radius

# When such groups are duplicates.
FEWEST_GROUPS = 20  # fewer tight groups than this are clusters
FEWEST_PER_CLASS = 3  # and so are one or two for each class
LEAST_SHARE = 0.1  # of rows with a duplicate; fewer do little harm
FEWEST_PROBED = 9  # rows with a duplicate; fewer can be chance in a small bank
LEAST_SHARE_OF_CLOSE = 0.6  # of the rows with a close neighbour; else there is no common radius

THINNING_NEIGHBOURS = 4  # searched in each round; larger groups take more rounds


def searchable(detector: Detector, backend: Backend) -> BankSubset:
    """Return the whole bank, for the checks to search.

    A head that never searches it goes through torch, so that no screen is built just for these.
    """
    return detector.whole_bank(backend if detector.matcher.finds_nearest else "torch")


def nearest_distances(detector: Detector, backend: Backend) -> Tensor:
    """Return the distance from each of a sample of bank rows to its nearest other row."""
    found = [class_detector.sample_matches for class_detector in detector.each_detector()]
    if detector.matcher.finds_nearest and all(found):
        return torch.cat([matches.distance[:, 0] for matches in found if matches])
    whole = searchable(detector, backend)
    points = detector.bank.points(subsample(whole.index, SEARCHED_ROWS))
    return whole.nearest(points, 1).distance[:, 0]


def low_distance(detector: Detector, backend: Backend) -> float:
    """Return the nearest distance that a tenth of the rows are within, exact copies aside."""
    distances = nearest_distances(detector, backend)
    positive = distances[distances > 0]
    if len(positive) == 0:
        return 0.0
    in_order = positive.sort().values  # CUDA may refuse `kthvalue`
    return float(in_order[len(positive) // LOW_ONE_IN])


def low_dimension_factor(detector: Detector) -> float:
    """Return how much closer a copy must be than usual, where the bank has few columns."""
    return max(1, LOW_DIMENSION / detector.bank.rows.shape[1]) ** 2


def count_occurrences(values: Tensor) -> Tensor:
    """Return for each value how often it occurs, itself included."""
    _, group, counts = values.unique(return_inverse=True, return_counts=True)
    return counts[group]


def distinct_rows(bank: Bank) -> Tensor:
    """Return one index for each set of equal rows: the first with the set's commonest label."""
    hashes, group = bank.hashes.unique(return_inverse=True)
    _, label_index = bank.labels.unique(return_inverse=True)
    votes = count_occurrences(label_index * len(hashes) + group)
    priority = votes * len(bank) - torch.arange(len(bank), device=votes.device)
    best = priority.new_zeros(len(hashes)).scatter_reduce(0, group, priority, "amax")
    return (priority == best[group]).nonzero()[:, 0]


def without_many_copies(rows: Tensor, matches: Matches) -> tuple[Tensor, Matches]:
    """Drop the bank `rows` whose leave-one-out match is a copy, if there are many of them."""
    is_distinct = matches.distance[:, 0] > 0
    has_many_copies = is_distinct.float().mean() < 1 - MOST_COPIES
    if has_many_copies and is_distinct.sum() >= FEWEST_DISTINCT:
        return rows[is_distinct], matches.select(is_distinct)
    return rows, matches


class _Probe(NamedTuple):
    """Some bank rows: their ascending `distances` `(rows, neighbours)`, and each `class_size`."""

    distances: Tensor
    class_size: Tensor
    bank_size: int
    fewest_groups: int
    low_dimension_factor: float

    def share_with_duplicates(self, radius: float) -> float | None:
        """Return the share of rows whose group stands apart at `radius`, if they seem copies."""
        distances = self.distances
        closest = distances.where(distances > 0, torch.inf).amin(dim=1)
        has_duplicate = closest <= radius
        n_inside = (distances <= radius).sum(dim=1)
        group_size = 1 + n_inside

        mean_size = float(n_inside[has_duplicate].float().mean() + 1)
        gap = SMALLEST_GAP * (mean_size / 2) ** GAP_GROWTH
        outer = radius * gap * self.low_dimension_factor
        is_gap_empty = (distances <= outer).sum(dim=1) <= MOST_IN_GAP * n_inside
        is_gap_seen = distances[:, -1] > outer
        is_part_of_class = 2 * group_size <= self.class_size  # a tight class is no such group
        is_apart = has_duplicate & is_gap_empty & is_gap_seen & is_part_of_class

        share = float(is_apart.float().mean())
        close_share = float((closest <= outer).float().mean())
        needed = max(
            LEAST_SHARE, LEAST_SHARE_OF_CLOSE * close_share, FEWEST_PROBED / len(distances)
        )
        n_groups = self.bank_size * (1 / group_size).mean()
        return share if share >= needed and n_groups >= self.fewest_groups else None


def find_duplicate_radius(
    detector: Detector, backend: Backend, old: Detector | None
) -> float | None:
    """Return the distance within which rows are near-duplicates, or None unless many are.

    `old` is the state before an update, which was checked already.
    """
    if len(searchable(detector, backend)) < 2 * FEWEST_GROUPS:
        return None
    low = low_distance(detector, backend)
    probe = _probe_if_suspicious(detector, backend, old, low) if low > 0 else None
    if probe is None:
        return None

    largest_radius = float(probe.distances[:, -1].median()) / SMALLEST_GAP
    best_share = 0.0
    best_radius = None
    radius = low
    while radius < largest_radius:
        share = probe.share_with_duplicates(radius)
        if share is not None and share >= best_share:
            best_share = share
            best_radius = radius
        radius *= RADIUS_STEP
    return best_radius


def remove_near_duplicates(update: BankUpdate, radius: float, backend: Backend) -> BankUpdate:
    """Return the update with one row of each group of near-duplicates, and a warning of that."""
    n = len(update.bank)
    bank = _without_near_duplicates(update.bank, radius, backend)
    warning = make_warning("near_duplicates", removed=n - len(bank), n=n)
    return update._replace(bank=bank, change=None, warnings=(*update.warnings, warning))


def _probe_if_suspicious(
    detector: Detector, backend: Backend, old: Detector | None, low: float
) -> _Probe | None:
    """Search the neighbours of some rows, if the `low` distance hints at duplicates."""
    whole = searchable(detector, backend)
    rows = subsample(whole.index, PROBED_ROWS)
    points = detector.bank.points(rows)
    between_any_two = float(upcast(points.rows).var(dim=0).sum().mul(2).sqrt())
    suspicious = SUSPICIOUS * between_any_two
    if low > suspicious:
        return None
    if old and low > low_distance(old, backend) / UPDATE_DROP:
        return None

    largest_group = len(whole) // FEWEST_GROUPS + 1
    distances = whole.nearest(points, min(largest_group, SMALL_GROUP)).distance.cpu()
    are_all_close = distances[:, -1].median() < suspicious / 2
    if are_all_close and largest_group > SMALL_GROUP:
        distances = whole.nearest(points, min(largest_group, LARGE_GROUP)).distance.cpu()
    class_size = count_occurrences(detector.bank.labels)[rows].cpu()
    fewest_groups = max(FEWEST_GROUPS, FEWEST_PER_CLASS * len(detector.history.classes))
    return _Probe(distances, class_size, len(whole), fewest_groups, low_dimension_factor(detector))


def _without_near_duplicates(bank: Bank, radius: float, backend: Backend) -> Bank:
    """Return the bank without the rows that have an earlier one within `radius`."""
    unsettled = torch.arange(len(bank), device=bank.labels.device)
    while len(unsettled):
        keep = torch.ones_like(bank.labels, dtype=torch.bool)
        has_duplicate = torch.zeros_like(keep)
        for some in track(row_chunks(unsettled), "duplicates"):
            distance, other = bank.search(bank.points(some), None, THINNING_NEIGHBOURS, backend)
            is_duplicate = distance <= radius
            is_earlier = other < some[:, None]
            keep[some] = ~(is_duplicate & is_earlier).any(dim=1)
            has_duplicate[some] = is_duplicate.any(dim=1)
        if keep.all():
            break
        bank, _ = bank.updated(keep, bank.select(slice(0)))
        unsettled = has_duplicate[keep].nonzero()[:, 0]
    return bank
