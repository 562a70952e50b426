"""`Candidates`: the groups that `discover` finds, as text, as folders and as contact sheets."""

import re
from collections.abc import Callable
from functools import partial
from html import escape
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._support import muted, printable
from ...data import Features, Verdict
from ...labels import Labeler
from ...saving.copying import Copier
from ...saving.files import filling_folder, write_text
from ..evaluation.html import FittedImages, fill_template, thumbnail, whole_page
from ..evaluation.subject import ReportSubject

SHOWN = 32  # of a group's images
SHOWN_LAST = 8  # of those, the least typical, among which strays would be
KNOWN_SHOWN = 4
UNNAMED_GROUP = re.compile(r"group-(\d+)")


class CandidateClass(NamedTuple):
    """Describes one group of samples that may be a new class.

    Attributes:
        name: Such as "group-00", which is also that of its folder. The numbers go on from those
            of any such classes that the head has been taught.
        rows: The positions of its samples in `Candidates.names`, the most typical first.
        n_rejected: How many of them the head rejects already.
        nearest_class: The name of the class that most of them would get.
        nearest_label: The label of that class.
        nearest_positions: The positions of the fitted samples of that class that lie nearest to the
            group's mean.
    """

    name: str
    rows: list[int]
    n_rejected: int
    nearest_class: str
    nearest_label: int
    nearest_positions: list[int]


class Candidates:
    """Holds the possible new classes from `find_candidates`. Print it for a line on each.

    Attributes:
        groups: The candidate classes, the clearest first.
        shift: The samples of known classes that have shifted together, described as a group is;
            None if there are none. Do not teach them: fix the inputs, or retrain the network.
        names: The name of each sample that could be read, as `predict` gives it.
    """

    groups: list[CandidateClass]
    shift: CandidateClass | None = None
    names: list[str]
    _subject: ReportSubject
    _files: np.ndarray | None

    @classmethod
    def of(
        cls,
        subject: ReportSubject,
        samples: Features,
        numbers: Tensor,
        is_shift: Tensor,
        labeler: Labeler,
        test: Callable[[Tensor], Verdict],
    ) -> "Candidates":
        """Describe the groups with these `numbers`. `test` says which embeddings are rejected."""
        numbers = numbers.cpu()
        n_groups = max(numbers.tolist(), default=-1) + 1
        taken = map(UNNAMED_GROUP.fullmatch, subject.classes.names.values())
        first = max((int(match[1]) + 1 for match in taken if match), default=0)
        describe = partial(_describe, subject, labeler, test, samples)
        names = range(len(samples)) if samples.names is None else samples.names

        candidates = cls.__new__(cls)
        candidates._subject = subject
        candidates._files = samples.files
        candidates.names = list(map(str, names))
        candidates.groups = [
            describe(numbers == number, f"group-{first + number:02}") for number in range(n_groups)
        ]
        candidates.shift = describe(is_shift.cpu(), "shift") if is_shift.any() else None
        return candidates

    def save_folders(self, folder: str | PathLike[str]) -> None:
        """Copy each group's images into a subfolder, for you to name and give to `teach`.

        Args:
            folder: A new or empty folder. If copying fails, it stays as it was.

        Raises:
            FileExistsError: If it holds anything already.
            ValueError: If the samples were no image files.
        """
        if self._files is None:
            raise ValueError("the samples are not image files; take each group's rows instead")
        with filling_folder(Path(folder)) as draft:
            copier = Copier()
            for group in self.groups:
                for file in self._files[group.rows]:
                    copier.copy(file, draft / group.name)

    def to_html(self, *, train: str | PathLike[str] | None = None) -> str:
        """Build the page that `save_report` writes.

        Args:
            train: The folder of training images. It is needed only if that has moved, or the head
                does not record it.

        Returns:
            The whole HTML.
        """
        fitted = FittedImages(self._subject, train)
        shown = self.groups if self.shift is None else [self.shift, *self.groups]
        body = "\n".join([self._next_steps(), *(self._section(group, fitted) for group in shown)])
        title = self._subject.title("Candidate classes", "for")
        return whole_page(title, self._overview(), body)

    def save_report(
        self, path: str | PathLike[str], *, train: str | PathLike[str] | None = None
    ) -> None:
        """Write one HTML page with each group's images, beside the known class nearest to it.

        Args:
            path: The file to write. If writing fails, an existing file is left unchanged.
            train: The folder of training images. It is needed only if that has moved, or the head
                does not record it.
        """
        write_text(Path(path), self.to_html(train=train))

    def __repr__(self) -> str:
        found, *caveats = self._overview()
        sizes = (f"{group.name}: {self._size_of(group)}" for group in self.groups)
        return printable("\n".join([found, *sizes, *caveats]))

    def _overview(self) -> list[str]:
        """Return a line on what was found, and any on how far to trust it."""
        n = len(self.names)
        of_shift = []
        if self.shift is not None:
            of_shift = [
                f"{len(self.shift.rows):,} samples seem to be known classes that have shifted "
                "together, for example after a change of camera. They are not a new class. Check "
                "the accuracy on them, and then fix the inputs or retrain the network."
            ]
        if not self.groups:
            return [f"No new class stands out among the {n:,} samples.", *of_shift]
        n_grouped = sum(len(group.rows) for group in self.groups)
        count = len(self.groups)
        lines = [f"Found {count} candidate class(es), with {n_grouped:,} of the {n:,} samples."]
        if not self._subject.is_calibrated:
            lines.append("The head is not calibrated, so some may be known classes.")
        return lines + of_shift

    def _next_steps(self) -> str:
        """Return the HTML of the section on what to do with the groups."""
        template = "next_steps_without_groups.html"
        if self.groups:
            has_images = self._files is not None
            template = "next_steps_images.html" if has_images else "next_steps_embeddings.html"
        return fill_template(template)

    def _size_of(self, group: CandidateClass) -> str:
        """Return a group's size and its relation to the known classes, in words."""
        text = f"{len(group.rows):,} samples, of which {group.n_rejected:,} are rejected at present"
        if len(self._subject.classes.fitted) < 2 or group is self.shift:
            return text
        return f"{text}; the nearest known class is {group.nearest_class}"

    def _section(self, group: CandidateClass, fitted: FittedImages) -> str:
        """Return the HTML of one group beside the nearest known class."""
        rows = group.rows
        order = "The most typical come first."
        if len(rows) > SHOWN:
            n_first = SHOWN - SHOWN_LAST
            rows = rows[:n_first] + rows[-SHOWN_LAST:]
            order = (
                f"Shown are the {n_first} most typical, and then the {SHOWN_LAST} least typical."
            )
        heading = f"<h2>{group.name}</h2><p>{escape(self._size_of(group))}. {order}</p>"
        if self._files is None:
            return f"{heading}<p><code>{escape(', '.join(self.names[x] for x in rows))}</code></p>"

        members = [thumbnail(file, "", file.name) for file in self._files[rows]]
        if group is self.shift:  # which has no one class to be compared with
            return f'{heading}<div class="sheet">{"".join(members)}</div>'
        known = [fitted.thumbnail(at, group.nearest_label) for at in group.nearest_positions]
        return (
            f'{heading}<div class="pair"><div class="sheet">{"".join(members)}</div>'
            f'<div class="sheet known">{"".join(known)}</div></div>'
        )


def _describe(
    subject: ReportSubject,
    labeler: Labeler,
    test: Callable[[Tensor], Verdict],
    samples: Features,
    is_member: Tensor,
    name: str,
) -> CandidateClass:
    """Return the group of the samples in the mask."""
    detector = subject.detector
    members = samples.select(is_member)
    with muted("labels_without_logits"):  # the nearest class is only a hint
        label = int(labeler.classify(members).cpu().mode().values)
    n_rejected = int(test(members.embeddings).unknown.sum())
    rows = detector.normalizer(detector.check(members.embeddings)).rows
    centre = rows.mean(dim=0)
    order = (rows - centre).norm(dim=1).argsort(stable=True).cpu()
    known = detector.bank.select(detector.bank.labels == label)
    nearest = (known.rows.float() - centre).norm(dim=1).argsort()[:KNOWN_SHOWN]
    return CandidateClass(
        name=name,
        rows=torch.nonzero(is_member)[order, 0].tolist(),
        n_rejected=n_rejected,
        nearest_class=subject.classes.class_names()[label],
        nearest_label=label,
        nearest_positions=known.positions[nearest].tolist(),
    )
