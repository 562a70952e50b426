"""How often the labels are right, and for how long such a figure holds."""

from typing import Any, NamedTuple

from torch import Tensor

from .classes import ClassMap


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
        return f"{self.share:.1%} (closed-set), on {self.n:,} {self.samples}"


def label_state(classes: ClassMap, n_given: int) -> list[Any]:
    """Return a value that changes whenever the labels of a head with `n_given` samples may."""
    return [n_given, len(classes.fitted), classes.differs_from_data()]
