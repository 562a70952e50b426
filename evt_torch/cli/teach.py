"""`evt-torch teach`: add classes to a saved head, or samples to its classes."""

import argparse
import re
from itertools import compress
from pathlib import Path
from typing import cast

import numpy as np
from torch import Tensor

from ..data.samples import Samples
from ..heads import Head
from ..heads.learning import teach_head
from ..heads.provenance import Origin
from ..saving.files import require_paths
from .messages import note, shows_progress
from .reading.images import explaining_failures, is_images, list_images
from .reading.inputs import Inputs, check_output
from .reading.samples import check_spellings
from .summary import summarize

_UNNAMED = re.compile(r"group-\d+")  # as `discover` names its folders


def run(arguments: argparse.Namespace) -> None:
    """Teach the saved head, save it again, and print its summary."""
    output = arguments.output or arguments.head
    require_paths([arguments.classes])
    check_output(output, [arguments.classes, arguments.weights])
    inputs = Inputs.for_saved_head(arguments)
    head = inputs.head
    if Origin.of(head).classes.is_multi_label:
        raise ValueError("the head has no classes, as its samples had several labels; fit it anew")
    samples, files = _read_samples(inputs, arguments.classes)
    known_names = inputs.class_names.values()
    names = check_spellings(samples.targets, known_names)
    for name in filter(_UNNAMED.fullmatch, set(names) - set(known_names)):
        note(f"{name} keeps that name as a class; to give it another, forget it and teach it again")
    samples = samples._replace(targets=_with_numbers(samples.targets, inputs))

    n_before = head.require_fitted().history.n_rows
    old_classes = set(head.classes)
    numbering = Origin.of(head).numbering or "outputs"  # so that Python's labels stay as they are
    is_held_out = teach_head(head, samples, numbering, shows_progress())
    _record_files(head, n_before, list(compress(files, (~is_held_out).tolist())))
    lines = _describe_classes(samples, is_held_out, old_classes, inputs)
    head.save(output)
    print(*lines, summarize(head), sep="\n")


def _read_samples(inputs: Inputs, path: Path) -> tuple[Samples, list[Path]]:
    """Return the labelled samples in class folders or in a file, and any image of each."""
    if not is_images(path):
        rows = inputs.read(path, labels=inputs.arguments.labels)
        if rows.targets is None:
            raise ValueError(f"{path} has no labels; name them with --label-column or --labels")
        return Samples(inputs.checked(rows), rows.targets), []
    images = list_images([path], inputs.arguments, relative=True)
    images.require_clear_classes()
    if images.targets is None:
        raise ValueError(f"{path} has no class folders; put the images in {path}/CLASS/")
    with explaining_failures(inputs.model):
        samples = inputs.model.embed_known(images, shows_progress())
    return samples, images.readable_files()


def _with_numbers(targets: np.ndarray | None, inputs: Inputs) -> np.ndarray | None:
    """Return the targets with the number in place of a name such as "3", for a class with none."""
    if targets is None or targets.dtype != object:
        return targets
    names = inputs.class_names
    numbers = {str(label): label for label in inputs.head.classes if label not in names}
    numbers = {text: label for text, label in numbers.items() if text not in names.values()}
    return np.array([numbers.get(name, name) for name in targets], dtype=object)


def _record_files(head: Head, n_before: int, files: list[Path]) -> None:
    """Add the taught images to those that reports show, if every earlier row has its file."""
    recorded = head.metadata.get("training")
    if recorded and len(recorded["files"]) == n_before:
        paths = [file.resolve().as_posix() for file in files]
        head.metadata["training"] = recorded | {"files": [*recorded["files"], *paths]}


def _describe_classes(
    samples: Samples, is_held_out: Tensor, old_classes: set[int], inputs: Inputs
) -> list[str]:
    """Return a line on each class that was taught, and on how its held-out samples fare."""
    labels = cast(Tensor, Origin.of(inputs.head).classes.encode(samples))
    lines = []
    for label in labels[labels >= 0].unique().tolist():
        is_member = labels == label
        action = "Added to" if label in old_classes else "Taught"
        n_taught = int((is_member & ~is_held_out).sum())
        line = f"{action} {inputs.class_names[label]}: {n_taught:,} samples"
        if (is_member & is_held_out).any():
            rejected = inputs.head(samples.embeddings[is_member & is_held_out]).unknown
            line += f"; {len(rejected):,} more were held out to calibrate, "
            line += f"and {int(rejected.sum())} of those are rejected"
        lines.append(f"{line}.")
    return lines
