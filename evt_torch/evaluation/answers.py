"""The verdict on each sample, in plain Python values."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple

from ..data import ImageSet, Samples
from ..labels import LabelRule, Numbering

if TYPE_CHECKING:
    from ..heads import Head


class Answer(NamedTuple):
    """Holds one sample's class and verdict, from `predict`, or the error if it cannot be read.

    Attributes:
        name: An image's path: within the folder if one was given, and else as it was given. A
            row's name in its file. With neither, the sample's position, counted from 0.
        class_name: The class, or None where the sample is unknown. A class that has only a number
            gives that as text.
        unknown: `p_value <= alpha`.
        p_value: The share of known samples that score at least as high.
        score: Higher is more novel.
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


def answer_each(head: "Head", blocks: Iterable[Samples], numbering: Numbering) -> Iterator[Answer]:
    """Yield the answer for each sample, judging one block at a time."""
    start = 0
    for samples in blocks:
        rule = LabelRule.for_samples(head, samples, numbering)
        class_names = rule.classes.class_names()
        verdicts = zip(*(field.tolist() for field in rule.judge_samples(samples)), strict=True)
        for row, (label, score, p_value, unknown) in enumerate(verdicts):
            yield Answer(
                name=str(start + row) if samples.names is None else samples.names[row],
                class_name=None if unknown else class_names[label],
                unknown=unknown,
                p_value=p_value,
                score=score,
                label=label,
                path=None if samples.files is None else str(samples.files[row]),
            )
        start += len(samples)


def unreadable_answers(images: ImageSet) -> dict[int, Answer]:
    """Return an answer for each image that the last pass could not read, by its position."""
    return {
        position: Answer(images.name(position), error=reason, path=str(images.file(position)))
        for position, reason in images.unreadable.items()
    }
