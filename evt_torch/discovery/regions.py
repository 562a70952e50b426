"""Growing a ball of traffic around a seed, and telling how surprising it is."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

PURITY = 4  # a ball grows while it gains this many times the traffic that its known rows explain
ROUNDS = 4  # of moving the centre; it seldom moves after that
FEWEST_FOR_CENTRE = 3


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
            inside = order[: int(gains[order].cumsum(dim=0).argmax()) + 1]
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
