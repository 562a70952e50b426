"""The verdict on each sample, in plain Python values."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from ...data import Features, ImageSet, Verdict
from ...data.results import Reviewed
from ...labels import Labeler
from ...labels.ranking import rank_classes


class Answer(NamedTuple):
    """Holds the prediction for one sample, from `predict`, or the error if it cannot be read.

    Attributes:
        name: An image's path: within the folder if one was given, and else as it was given. For a
            sample from a table or a file of embeddings, its name there. Otherwise its position,
            counted from 0.
        class_name: The class, or None where the sample is unknown. A class that has only a number
            gives that as text.
        unknown: Whether the sample is rejected, which is `p_value <= alpha`.
        p_value: The fraction of known samples that score at least as high.
        score: The novelty score. Higher means more novel.
        error: Why the file cannot be read, or None if it can.
        label: The number of the class, or -1 where the sample is unknown.
        path: The image file, in a form that can be opened. None for other samples.
    """

    name: str
    class_name: str | None = None
    unknown: bool | None = None
    p_value: float | None = None
    score: float | None = None
    error: str | None = None
    label: int | None = None
    path: str | None = None

    @property
    def risk(self) -> float | None:
        """The estimated probability that the class is wrong; None without `set_review_rule`."""
        return None

    @property
    def review(self) -> bool | None:
        """Whether a known sample is too risky to accept; None without `set_review_rule`."""
        return None


class RankedAnswer(NamedTuple):
    """Holds the fields of an `Answer`, and the classes that `predict(..., top=n)` has ranked.

    Attributes:
        nearest_class: The class that the sample gets if it is known, also where it is unknown.
        runners_up: The next n - 1 classes, best first: by the logits where those give the label,
            and else by the distance to each class's nearest fitted sample.
    """

    name: str
    class_name: str | None = None
    unknown: bool | None = None
    p_value: float | None = None
    score: float | None = None
    error: str | None = None
    label: int | None = None
    path: str | None = None
    nearest_class: str | None = None
    runners_up: tuple[str, ...] = ()

    @property
    def risk(self) -> float | None:
        """The estimated probability that the class is wrong; None without `set_review_rule`."""
        return None

    @property
    def review(self) -> bool | None:
        """Whether a known sample is too risky to accept; None without `set_review_rule`."""
        return None


class ReviewedAnswer(Reviewed, Answer):  # type: ignore[misc]
    """The `Answer` of a head with a review rule."""


class ReviewedRankedAnswer(Reviewed, RankedAnswer):  # type: ignore[misc]
    """The `RankedAnswer` of a head with a review rule."""


def as_answers(
    samples: Features, verdict: Verdict, labeler: Labeler, top: int | None, start: int
) -> Iterator[Any]:
    """Yield the answer for each sample. With `top`, it is ranked.

    Samples that have no names are numbered from `start`.
    """
    class_names = labeler.classes.class_names()
    verdicts = zip(*(field.tolist() for field in verdict), strict=True)
    ranked = None if top is None else rank_classes(labeler, samples, top)
    reviewed = ReviewedAnswer if top is None else ReviewedRankedAnswer
    reviews = None
    if verdict.risk is not None and verdict.review is not None:
        reviews = list(zip(verdict.risk.tolist(), verdict.review.tolist(), strict=True))
    for row, (label, score, p_value, unknown) in enumerate(verdicts):
        answer: Any = Answer(
            name=str(start + row) if samples.names is None else samples.names[row],
            class_name=None if unknown else class_names[label],
            unknown=unknown,
            p_value=p_value,
            score=score,
            label=label,
            path=None if samples.files is None else str(samples.files[row]),
        )
        if ranked is not None:
            nearest, *others = (class_names[x] for x in ranked[row])
            answer = RankedAnswer._make([*answer, nearest, tuple(others)])
        yield answer if reviews is None else reviewed.of(answer, *reviews[row])


def unreadable_answers(images: ImageSet, top: int | None) -> dict[int, Any]:
    """Return an answer for each image that the last pass could not read, by its position."""
    kind = Answer if top is None else RankedAnswer
    answers = {}
    for position, reason in images.unreadable.items():
        file = images.file(position)
        answers[position] = kind(
            images.name(position), error=reason, path=None if file is None else str(file)
        )
    return answers
