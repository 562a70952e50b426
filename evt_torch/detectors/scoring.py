"""The parts of a method: a `Matcher` finds bank rows for a point, and a `Scorer` rates them."""

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from typing_extensions import Self

from ..data import Points
from ..saving.records import Record
from ..stats import Quantiles
from ..stats.distribution import EmpiricalDistribution
from .bank import Bank, BankChange, BankSubset, Matches


class Matcher(Record):
    """Finds each point's nearest neighbours. A method subclasses it if it needs more than those."""

    finds_nearest: ClassVar[bool] = True
    """Whether its matches are the nearest rows, with their distances."""

    def match(self, subset: BankSubset, points: Points, k: int) -> Matches:
        """Return the `k` best matches of each point in `subset`."""
        return subset.nearest_in_other_groups(points, k)

    def update(
        self,
        old: Matches,
        old_matcher: "Matcher",
        change: BankChange,
        subset: BankSubset,
        points: Points,
    ) -> Matches:
        """Return what `match` gives after `change`, reusing what `old_matcher` found before it."""
        return subset.update_nearest(old, change, points)

    def log_distance(self, matches: Matches) -> Tensor:
        """Return the log distance from each point to its best match; -inf for a copy."""
        return matches.distance[..., 0].log()

    def extra_statistics(self, points: Points, bank: Bank) -> Tensor | None:
        """Return any statistics `(points, statistics)` that need no search."""
        return None

    def choose_taught(self, points: Points, taught: list[int]) -> Tensor | None:
        """Return each point's class if it is among the `taught`, else -1. None asks for a vote."""
        return None

    def without_derived(self, bank: Bank) -> Self:
        """Return a copy for a head file, without large fields that `bank` gives again quickly."""
        return self

    def with_derived(self, update: Any) -> Self:
        """Undo `without_derived`. `update` is a `BankUpdate` that holds the same bank."""
        return self

    def describe(self) -> dict[str, str]:
        """Return any lines for `summary`, by title."""
        return {}


class Scorer(Record):
    """The distribution of a method's statistics on known data."""

    def forward(self, matches: Matches, extra: Tensor | None, bank: Bank) -> Tensor:
        """Return the score of each point, from its matches and the matcher's `extra_statistics`."""
        raise NotImplementedError

    def label(self, matches: Matches, extra: Tensor | None, bank: Bank) -> Tensor:
        """Return each point's class. By default it is that of the best-matching bank row."""
        return bank.labels[matches.row]

    @property
    def labels_by_class_means(self) -> bool:
        """Whether `label` gives the class with the nearest mean, and not the nearest sample."""
        return False

    @classmethod
    def stack(cls, scorers: Sequence[Self]) -> Self | None:
        """Return one scorer that does the work of all on `(scorers, points, k)`, if one can."""
        return None

    def raised(self, score: Tensor, penalty: Tensor) -> Tensor:
        """Return the score whose -log p-value is higher by `penalty`."""
        return score + penalty

    def terms(self, matches: Matches, extra: Tensor | None, bank: Bank) -> dict[str, Tensor]:
        """Return how much each statistic, by its name, speaks against each point, for `explain`."""
        return {"nearest distance": torch.ones_like(matches.distance[:, 0])}

    def quantiles(self, leave_one_out: Matches) -> dict[str, Quantiles]:
        """Return the quantiles of each fitted distribution by name, for a QQ plot."""
        parts = self.named_children()
        return {name: x.quantiles() for name, x in parts if isinstance(x, EmpiricalDistribution)}


class ClassDetector(Record):
    """The `scorer` of one class or of the whole bank; see `DetectorPlan` for the first fields.

    It was fitted on the leave-one-out `sample_matches` of the bank rows `sample_rows`. Only
    `partial_fit` needs those two, and computes them again if they are None.
    """

    label: int
    members: Tensor | None
    k: int
    n_neighbours: int
    scorer: Scorer
    sample_rows: Tensor | None
    sample_matches: Matches | None
