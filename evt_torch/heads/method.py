"""What each method supplies to the shared fitting. See "Adding a head" in docs/development.md."""

from abc import ABC, abstractmethod
from typing import ClassVar

from torch import Tensor, nn

from ..bank.base import Bank
from ..bank.subset import BankSubset
from ..fitting.leave_one_out import LeaveOneOut
from ..fitting.scoring import Matcher, Scorer
from ..fitting.state import FittedState
from ..fitting.updates import BankUpdate
from .module import HeadModule


class Method(HeadModule, ABC):
    """The steps in which heads differ. Only `_fit_scorer` has no default."""

    max_leave_one_out: ClassVar[int] = 50_000
    """Above this many rows, leave-one-out statistics come from a sample of this size."""

    _takes_tables = True  # and not a network's embeddings only

    @abstractmethod
    def _fit_scorer(self, sample: LeaveOneOut) -> Scorer:
        """Fit the distribution of the method's statistics on the bank's own matches."""

    def _fit_matcher(self, update: BankUpdate, whole: BankSubset) -> Matcher:
        """Return what finds a point's best bank rows. By default those are the nearest."""
        return Matcher()

    def _choose_k(self, n: int, k: int | None) -> int:
        """Return how many neighbours the statistic of `n` rows rests on, given the setting `k`."""
        return 1

    def _n_neighbours(self, k: int) -> int:
        """Return how many neighbours to search for, if the statistic rests on `k`."""
        return k

    def _p_value(self, score: Tensor) -> Tensor:
        """Return the p-value before calibration. By default the score is -log of it."""
        return (-score).exp().clamp(max=1)

    def _use_linears(self, linears: tuple[nn.Linear, ...]) -> None:
        """Take note of the classifier's final layer, which is among `linears`, if it is needed."""

    def _may_get_table(self) -> bool:
        """Return whether the rows may be measurements in mixed units, and not embeddings."""
        return self._takes_tables

    def _is_poor_default(self, bank: Bank, fitted: FittedState | None) -> bool:
        """Return whether GEVC should serve `bank`. It is asked before the fit, and after."""
        return False

    def _findings(self, fitted: FittedState) -> dict[str, str]:
        """Return the flaws in the data of a first fit that only this method can see, by kind."""
        return {}
