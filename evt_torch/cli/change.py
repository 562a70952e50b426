"""The commands that change a saved head: `adapt`, `teach`, `calibrate` and `forget`."""

import argparse
from collections.abc import Callable
from typing import TypeAlias

from ..backbone.devices import head_device
from ..data import Features
from ..heads import Head, load
from ..saving.files import require_paths
from ..saving.locking import changing
from .console import holding_back, print_after_saving, shows_progress
from .inputs import Inputs, check_output
from .review import rule_inputs, set_rule, wants_rule
from .signals import finish_whatever_comes
from .wording import in_flags

Change: TypeAlias = Callable[[argparse.Namespace], tuple[Head, list[str]]]
"""Loads the head and changes it. It returns that, and lines to print once it is saved."""

_LESSONS = ("added_to_class", "taught_class", "taught_and_calibrated", "taught_not_covered")


def _replacing_head(change: Change) -> Callable[[argparse.Namespace], None]:
    """Return the command that waits for any other on the same file, and saves the `change`."""

    def command(arguments: argparse.Namespace) -> None:
        output = arguments.output or arguments.head
        with changing(output) as require_unchanged:
            head, lines = change(arguments)
            summary = head.summary()  # first, so that nothing can fail once the file has changed
            finish_whatever_comes()
            require_unchanged()
            head.save(output)
        print_after_saving(*map(in_flags, [*lines, summary]))

    return command


@_replacing_head
def adapt(arguments: argparse.Namespace) -> tuple[Head, list[str]]:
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
        kind: Features.join(map(inputs.unlabelled, parts)).embeddings
        for kind, parts in sources.items()
        if parts
    }
    if arguments.reset:
        inputs.head.reset_adaptation()
    if rows:
        inputs.head.adapt(**rows, progress=shows_progress())
    return inputs.head, []


@_replacing_head
def teach(arguments: argparse.Namespace) -> tuple[Head, list[str]]:
    """Add classes to the saved head, or samples to its classes."""
    path = arguments.classes
    check_output(arguments.output or arguments.head, [path, *arguments.weights])
    inputs = Inputs.for_saved_head(arguments)
    inputs.labels = inputs.head.provenance.numbering or "outputs"  # Python's labels must not move
    with holding_back(_LESSONS) as lessons:  # they are true only once the head is saved
        source = inputs.source(path, has_labels=True)
        learner = inputs.model_or_head(path)
        learner.teach(source, groups=arguments.groups, **inputs.options(learner))
    return inputs.head, lessons


@_replacing_head
def calibrate(arguments: argparse.Namespace) -> tuple[Head, list[str]]:
    """Replace the saved head's calibration, and set any review rule."""
    path = arguments.known
    read_files = [path, *rule_inputs(arguments), *arguments.weights]
    check_output(arguments.output or arguments.head, read_files)
    has_new_rule = wants_rule(arguments)
    inputs = Inputs.for_saved_head(arguments)
    if has_new_rule:
        inputs.head.review_rule = None  # which need not follow the new calibration
    learner = inputs.model_or_head(path)
    options = {"by_class": arguments.by_class, "groups": arguments.groups}
    learner.calibrate(inputs.source(path, has_labels=True), **options, **inputs.options(learner))
    if has_new_rule:
        set_rule(inputs)
    return inputs.head, []


@_replacing_head
def forget(arguments: argparse.Namespace) -> tuple[Head, list[str]]:
    """Remove classes from the saved head."""
    check_output(arguments.output or arguments.head, [])
    head = load(arguments.head, device=head_device(arguments.device))
    for label in set(map(head.class_map().find, arguments.classes)):
        head.forget(label, progress=shows_progress())
    return head, []
