"""Growing regions in the traffic, and choosing those that are candidate classes.

1. Grow a ball around each row with high evidence. Its radius maximises
   traffic - PURITY x odds x known rows, and its centre then moves to the traffic's mean. A member's
   distance is to the mean of the others.
2. Keep it if it has enough members and strength. Its strength is the log likelihood ratio of its
   counts against the odds, plus its median evidence.
3. A ball that is the fringe of a group joins it. A group is split in two while 2-means finds halves
   that lie far apart.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._support import note, subsample, track
from ...conformal.held_out import CalibrationSet
from ...data import Data, RowSource
from ...detectors import QUERY_BLOCK, Detector
from ...detectors.bank import in_sample
from ...search import Backend, Request, nearest
from .pool import Evidence, Pool, build_pool, weigh_evidence

MOST_TRAFFIC = 100_000  # rows; the time grows with their square, and is a minute or more for these

# Quantiles of the held-out rows' evidence.
SEED_QUANTILE = 0.98  # from which a region is grown around a row
MEMBER_QUANTILE = 0.8  # from which a row may join one
SEED_NEIGHBOURS = 6  # that give a region its first centre

FEWEST_MEMBERS = 5  # fewer are no class to name
# `scripts/benchmarks/discovery.py` compares other settings.
LEAST_STRENGTH = 13.0
MOST_EVIDENCE = 8.0  # not enough alone, unless the region scores above all held-out rows too

SAME_CLASS = 1.1  # how much further, squared, a region may lie from a group than from its own mean
LEAST_SEPARATION = 5.0  # in deviations; the halves of one normal cluster have 2.7
SPLIT_AXES = 3  # of the main ones, from each of which 2-means starts
SPLIT_ROUNDS = 5
AXIS_ROWS = 512  # that give those axes


PURITY = 4  # a ball grows while it gains this many times the traffic that its known rows explain
ROUNDS = 4  # of moving the centre; it seldom moves after that
FEWEST_FOR_CENTRE = 3


class _Group(NamedTuple):
    """A group holds the rows of the distinct traffic that may be one new class.

    Attributes:
        members: The numbers of those rows.
        strength: The evidence for the group, by which groups are accepted and ranked.
    """

    members: Tensor
    strength: float


def find_groups(
    detector: Detector, calibration: CalibrationSet | None, data: Data, backend: Backend
) -> Tensor:
    """Return a group for each row of `data`: -1 for none, and 0 for the clearest."""
    device = detector.bank.rows.device
    source = RowSource(data, device)
    if len(source) > MOST_TRAFFIC:
        return _groups_by_sample(detector, calibration, source, backend)
    pool = build_pool(detector, calibration, source, backend) if len(source) else None
    if pool is None:
        return torch.full((len(source),), -1, device=device)

    with torch.autocast("cpu", enabled=False), torch.device("cpu"):
        groups = _grow_groups(pool, weigh_evidence(pool))
        groups.sort(key=lambda group: -group.strength)
        parts = [part for group in groups for part in _split(group.members, pool.traffic)]
        numbers = torch.full((len(pool.traffic),), -1, device="cpu")
        for number, members in enumerate(parts):
            numbers[members] = number
    return numbers[pool.origin].to(device)


def _groups_by_sample(
    detector: Detector, calibration: CalibrationSet | None, source: RowSource, backend: Backend
) -> Tensor:
    """Find the groups in a sample of the rows, and give each row that of its nearest one there."""
    note("sampled_traffic", sample=MOST_TRAFFIC, n=len(source))
    every_row = torch.arange(len(source), device=source.device)
    sample = source.take(every_row[in_sample(every_row, MOST_TRAFFIC, detector.history.seed)])
    numbers = find_groups(detector, calibration, sample, backend)
    if numbers.max() < 0:
        return torch.full_like(every_row, -1)
    sample = detector.normalizer(sample).rows
    parts = []
    for block in track(every_row.split(QUERY_BLOCK), "neighbours"):
        rows = detector.normalizer(source.take(block)).rows
        parts.append(numbers[nearest(Request(rows, sample, reused=True), 1, backend).row[:, 0]])
    return torch.cat(parts)


def _grow_groups(pool: Pool, evidence: Evidence) -> list[_Group]:
    """Grow a region around each seed, the best first, and keep the strong ones."""
    is_candidate = evidence.traffic > evidence.held_out.quantile(MEMBER_QUANTILE)
    candidates = is_candidate.nonzero()[:, 0]
    place = is_candidate.cumsum(dim=0) - 1
    values = evidence.traffic[candidates]
    neighbours = pool.to_traffic.row[len(evidence.held_out) :, :SEED_NEIGHBOURS]
    finder = RegionFinder(pool.traffic[candidates], pool.known, evidence.known_odds)

    n_seeds = int((values > evidence.held_out.quantile(SEED_QUANTILE)).sum())
    is_tried = torch.zeros_like(finder.is_free)
    groups: list[_Group] = []
    for seed in track(values.argsort(descending=True)[:n_seeds].tolist(), "groups"):
        if is_tried[seed]:
            continue
        start = torch.cat([candidates[seed, None], neighbours[candidates[seed]]])
        start = place[start[is_candidate[start]]]
        region = finder.grow(start[finder.is_free[start]])
        is_tried[start] = True
        is_tried[region.members] = True
        if len(region.members) < FEWEST_MEMBERS:
            continue
        members = candidates[region.members]
        surprise = region.log_likelihood_ratio(float(evidence.traffic_odds[members].mean()))
        typical = float(values[region.members].median())
        is_beyond_all = pool.traffic_scores[members].median() > pool.held_out_scores.max()
        strength = surprise + (typical if is_beyond_all else min(typical, MOST_EVIDENCE))
        if strength > LEAST_STRENGTH:
            finder.is_free[region.members] = False
            _add_group(groups, _Group(members, strength), pool.traffic)
    return groups


def _add_group(groups: list[_Group], new: _Group, traffic: Tensor) -> None:
    """Append the `new` group, or join it to one of which it is only the fringe."""
    rows = traffic[new.members]
    own = rows.var(dim=0).sum()
    for number, (members, strength) in enumerate(groups):
        to_group = (rows - traffic[members].mean(dim=0)).square().sum(dim=1).mean()
        if to_group < SAME_CLASS * own:
            groups[number] = _Group(torch.cat([members, new.members]), strength + new.strength)
            return
    groups.append(new)


def _split(members: Tensor, traffic: Tensor) -> list[Tensor]:
    """Return the clusters of a group. New classes that lie side by side fall into one region."""
    rows = traffic[members]
    rows = rows - rows.mean(dim=0)
    axes = torch.linalg.svd(subsample(rows, AXIS_ROWS), full_matrices=False).Vh[:SPLIT_AXES]
    splits = [_two_means(rows, rows @ axis > 0) for axis in axes]
    separation, is_first = max(splits, key=lambda split: split[0])
    if separation < LEAST_SEPARATION:
        return [members]
    larger_first = sorted((members[is_first], members[~is_first]), key=len, reverse=True)
    return [cluster for half in larger_first for cluster in _split(half, traffic)]


def _two_means(rows: Tensor, is_first: Tensor) -> tuple[float, Tensor]:
    """Improve a split into halves. Return how many deviations lie between them, and the split."""
    lead = is_first.float()
    for _ in range(SPLIT_ROUNDS):
        is_first = lead > 0
        if min(int(is_first.sum()), int((~is_first).sum())) < FEWEST_MEMBERS:
            return 0.0, is_first
        lead = _lead_of_first(rows, is_first)
    first = lead[is_first]
    second = lead[~is_first]
    deviation = ((first.var() + second.var()) / 2).sqrt()
    return float(((first.mean() - second.mean()) / deviation).nan_to_num()), is_first


def _lead_of_first(rows: Tensor, is_first: Tensor) -> Tensor:
    """Return how much nearer, squared, each row is to the first half's mean than to the other's.

    A row is left out of its own half.
    """
    squared = []
    for is_member in is_first, ~is_first:
        n = int(is_member.sum())
        to_mean = (rows - rows[is_member].mean(dim=0)).square().sum(dim=1)
        squared.append(to_mean.where(~is_member, to_mean * (n / (n - 1)) ** 2))
    return squared[1] - squared[0]


class Region(NamedTuple):
    """The `members` of a ball among the candidates, and the number of known rows in it."""

    members: Tensor
    n_known: int

    def log_likelihood_ratio(self, odds: float) -> float:
        """Return the evidence that it has more traffic for each known row than these `odds`."""
        n_traffic = len(self.members)
        size = n_traffic + self.n_known
        expected_share = odds / (1 + odds)
        if n_traffic <= expected_share * size:
            return 0.0
        counts = (n_traffic, expected_share), (self.n_known, 1 - expected_share)
        return sum(n * math.log(n / (size * share)) for n, share in counts if n)


class RegionFinder:
    """Grows balls among the `candidates` of the traffic, which `known` rows hold back.

    Attributes:
        is_free: Which candidates belong to no group yet.
    """

    def __init__(self, candidates: Tensor, known: Tensor, known_odds: Tensor) -> None:
        self.rows = torch.cat([candidates, known])
        self.sizes = self.rows.square().sum(dim=1)
        self.is_free = torch.ones_like(candidates[:, 0], dtype=torch.bool)
        self.costs = -PURITY * known_odds

    def grow(self, members: Tensor) -> Region:
        """Move a ball from the mean of these `members` to where it gains most."""
        n_candidates = len(self.is_free)
        gains = torch.cat([self.is_free.float(), self.costs])
        region = Region(members[:0], 0)
        for _ in range(ROUNDS):
            if len(members) < FEWEST_FOR_CENTRE:
                break
            order = self._squared_distances(members).argsort()
            so_far = gains[order].cpu().cumsum(dim=0)  # which CUDA may refuse for floats
            inside = order[: int(so_far.argmax()) + 1]
            traffic = inside[inside < n_candidates]
            members = traffic[self.is_free[traffic]]
            region = Region(members, len(inside) - len(traffic))
        return region

    def _squared_distances(self, members: Tensor) -> Tensor:
        """Return each row's squared distance to the mean of the `members`, or of the other ones."""
        n = len(members)
        centre = self.rows[members].mean(dim=0)
        squared = torch.addmv(self.sizes, self.rows, centre, alpha=-2) + centre.square().sum()
        # Left out, a member is further from the centre, but the centre is a little rougher too.
        squared[members] *= (n / (n - 1)) ** 2 * (1 + 1 / n) / (1 + 1 / (n - 1))
        return squared
