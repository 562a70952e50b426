"""`evt-torch forget`: remove classes from a saved head."""

import argparse

from ..data.images import composed
from ..diagnostics.summary import list_some
from ..heads import Head, load
from ..heads.provenance import Origin
from .messages import shows_progress
from .reading.inputs import check_output
from .summary import summarize

CLASSES_SHOWN = 20


def run(arguments: argparse.Namespace) -> None:
    """Forget the classes, save the head again, and print its summary."""
    output = arguments.output or arguments.head
    check_output(output, [])
    head = load(arguments.head, device=arguments.device)
    for label in {_find_label(head, name) for name in arguments.classes}:
        head.forget(label, progress=shows_progress())
    head.save(output)
    print(summarize(head))


def _find_label(head: Head, name: str) -> int:
    """Return the label of the class that `score` prints as `name`."""
    names = Origin.of(head).classes.names
    labels = {composed(names.get(label, str(label))): label for label in head.classes}
    if composed(name) not in labels:
        known = list_some(list(labels), CLASSES_SHOWN)
        raise ValueError(f"the head has no class {name!r}; name one of {known}")
    return labels[composed(name)]
