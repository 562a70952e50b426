"""How often a head's own labels are right, from the bank alone."""

from typing import NamedTuple

from torch import Tensor

from ..bank.sampling import in_sample
from ..fitting.lone_rows import is_alone
from ..fitting.state import FittedState
from ..search import Backend

TRIED_ROWS = 4096  # enough for a standard error below one point


class Accuracy(NamedTuple):
    """The `share` of `n` samples that got the right label. `samples` says which they were."""

    share: float
    n: int
    samples: str

    @classmethod
    def of(cls, is_right: Tensor, samples: str) -> "Accuracy":
        """Return the accuracy from a flag for each sample."""
        return cls(int(is_right.sum()) / len(is_right), len(is_right), samples)

    def describe(self) -> str:
        """Return the figure in words."""
        return f"{self.share:.1%} get the right label, of {self.n:,} {self.samples}"


def leave_one_out_accuracy(fitted: FittedState, backend: Backend) -> Accuracy | None:
    """Label bank rows as if each had not been fitted. Return None where that cannot be done.

    That is so with one class, and with a sharded bank, whose ranks would all have to take part.
    A row that is alone in its class is not tried, as its class would be gone with it.
    """
    bank = fitted.bank
    detectors = fitted.each_detector()
    if bank.is_sharded or len(fitted.history.classes) < 2 or bank.rows.is_meta:
        return None
    whole = fitted.whole_bank(backend)
    rows = whole.index[in_sample(whole.take(bank.positions), TRIED_ROWS, fitted.history.seed)]
    rows = rows[~is_alone(bank)[rows]]
    if len(rows) == 0:
        return None
    points = bank.points(rows)
    if len(detectors) == 1:
        labels = fitted.score(points, fitted.match(points, backend)).label
    else:
        labels = bank.labels[fitted.matcher.match(whole, points, 1).row]
    return Accuracy.of(labels == bank.labels[rows], "fitted samples, each left out in turn")
