"""What a head and a model answer for a batch."""

from collections import namedtuple
from typing import Any, NamedTuple, TypeVar

from torch import Tensor
from typing_extensions import Self

from .._support import exportable, is_exporting


@exportable
class Verdict(NamedTuple):
    """Holds a head's results: four tensors `(batch,)` on its device.

    Attributes:
        label: The class, or -1 where unknown; 0 if `fit` had no labels. It is the class of the most
            similar fitted sample or class mean, or the one that the head's model gives.
        score: The novelty score, which is always finite. Higher means more novel.
        p_value: The fraction of known samples that score at least as high, from 0 to 1.
        unknown: Whether the sample is rejected, which is `p_value <= alpha`.
    """

    label: Tensor
    score: Tensor
    p_value: Tensor
    unknown: Tensor

    @property
    def risk(self) -> Tensor | None:
        """The estimated probability that each class is wrong; None without `set_review_rule`."""
        return None

    @property
    def review(self) -> Tensor | None:
        """Whether each known sample is too risky to accept; None without `set_review_rule`."""
        return None


@exportable
class Prediction(NamedTuple):
    """Holds a model's results for a batch of images, as tensors on the head's device.

    Attributes:
        logits: The network's own output, `(batch, dimensions)`; a feature extractor's features.
        label: The class, or -1 where unknown. `labels=` in `attach` says how it is numbered, and
            `class_names` gives its name.
        score: The novelty score, which is always finite. Higher means more novel.
        p_value: The fraction of known samples that score at least as high, from 0 to 1.
        unknown: Whether the sample is rejected, which is `p_value <= alpha`.
    """

    logits: Tensor
    label: Tensor
    score: Tensor
    p_value: Tensor
    unknown: Tensor

    @property
    def risk(self) -> Tensor | None:
        """The estimated probability that each class is wrong; None without `set_review_rule`."""
        return None

    @property
    def review(self) -> Tensor | None:
        """Whether each known sample is too risky to accept; None without `set_review_rule`."""
        return None


REVIEW_FIELDS = ("risk", "review")
Result = TypeVar("Result", Verdict, Prediction)


class Reviewed:
    """Adds `risk` and `review` to a named tuple, which still unpacks into the same items."""

    risk: Any = None
    review: Any = None

    @classmethod
    def of(cls, items: Any, risk: Any, review: Any) -> Self:
        result = cls(*items)
        result.risk = risk
        result.review = review
        return result

    def _asdict(self: Any) -> dict[str, Any]:
        return {name: getattr(self, name) for name in (*self._fields, *REVIEW_FIELDS)}

    def _replace(self: Any, **changes: Any) -> Any:
        *items, risk, review = (self._asdict() | changes).values()
        return self.of(items, risk, review)

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in self._asdict().items())
        return f"{type(self).__name__.removeprefix('Reviewed')}({fields})"


class ReviewedVerdict(Reviewed, Verdict):  # type: ignore[misc]
    """The `Verdict` of a head with a review rule."""


class ReviewedPrediction(Reviewed, Prediction):  # type: ignore[misc]
    """The `Prediction` of a model with a review rule."""


# An exported program keeps only a tuple's items, so there `risk` and `review` are items too.
_ExportedVerdict: Any = exportable(namedtuple("ReviewedVerdict", Verdict._fields + REVIEW_FIELDS))  # type: ignore[misc]
_ExportedPrediction: Any = exportable(
    namedtuple("ReviewedPrediction", Prediction._fields + REVIEW_FIELDS)  # type: ignore[misc]
)


def with_review(result: Result, risk: Tensor, review: Tensor) -> Result:
    """Return the `result` with the two attributes of a review rule."""
    is_verdict = isinstance(result, Verdict)
    if is_exporting():
        return (_ExportedVerdict if is_verdict else _ExportedPrediction)(*result, risk, review)
    reviewed: Any = ReviewedVerdict if is_verdict else ReviewedPrediction
    return reviewed.of(result, risk, review)
