"""The commands that change a saved head: `adapt`, `teach` and `forget`."""

import argparse
from collections.abc import Sequence

from .._support import listening
from ..data import Samples
from ..heads import Head, load
from ..networks.devices import head_device
from ..saving.files import require_paths
from .console import say, shows_progress
from .inputs import Inputs, check_output

_LESSONS = ("added_to_class", "taught_class", "taught_and_calibrated")  # kinds of note


def adapt(arguments: argparse.Namespace) -> None:
    """Let the saved head learn from examples of unknowns, and from traffic."""
    if not (arguments.unknown or arguments.traffic or arguments.reset):
        raise ValueError("there is nothing to do; give --unknown, --traffic or --reset")
    paths = [*arguments.unknown, *arguments.traffic]
    check_output(arguments.output or arguments.head, [*paths, *arguments.weights])
    require_paths(paths)
    inputs = Inputs.for_saved_head(arguments)
    sources = {
        "unknown": inputs.each_key(arguments.unknown, arguments.unknown_key),
        "traffic": [inputs.source(path, arguments.traffic_key) for path in arguments.traffic],
    }
    rows = {
        kind: Samples.join(map(inputs.unlabelled, parts)).embeddings
        for kind, parts in sources.items()
        if parts
    }
    if arguments.reset:
        inputs.head.reset_adaptation()
    if rows:
        inputs.head.adapt(**rows, progress=shows_progress())
    _save(inputs.head, arguments)


def teach(arguments: argparse.Namespace) -> None:
    """Add classes to the saved head, or samples to its classes."""
    path = arguments.classes
    check_output(arguments.output or arguments.head, [path, *arguments.weights])
    inputs = Inputs.for_saved_head(arguments)
    inputs.labels = inputs.head.provenance.numbering or "outputs"  # Python's labels must not move
    lessons: list[str] = []  # they are true only once the head is saved
    with listening(lambda kind, text: lessons.append(text) if kind in _LESSONS else say(text)):
        source = inputs.source(path, has_labels=True)
        learner = inputs.model_or_head(path)
        learner.teach(source, groups=arguments.groups, **inputs.options(learner))
    _save(inputs.head, arguments, lessons)


def forget(arguments: argparse.Namespace) -> None:
    """Remove classes from the saved head."""
    check_output(arguments.output or arguments.head, [])
    head = load(arguments.head, device=head_device(arguments.device))
    for label in set(map(head.class_map().find, arguments.classes)):
        head.forget(label, progress=shows_progress())
    _save(head, arguments)


def _save(head: Head, arguments: argparse.Namespace, lines: Sequence[str] = ()) -> None:
    """Save the head, and print these `lines` and its summary."""
    summary = head.summary()  # first, so that nothing can fail once the file has changed
    head.save(arguments.output or arguments.head)
    print(*lines, summary, sep="\n")
