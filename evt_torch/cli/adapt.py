"""`evt-torch adapt`: let a saved head learn from examples of unknowns, and from traffic."""

import argparse

import torch

from .messages import shows_progress
from .reading.images import is_images
from .reading.inputs import Inputs, check_output
from .summary import summarize


def run(arguments: argparse.Namespace) -> None:
    if not (arguments.unknown or arguments.traffic or arguments.reset):
        raise ValueError("there is nothing to do; give --unknown, --traffic or --reset")
    output = arguments.output or arguments.head
    check_output(output, [*arguments.unknown, *arguments.traffic, arguments.weights])
    inputs = Inputs.for_saved_head(arguments)
    head, keys = inputs.head, {"unknown": arguments.unknown_key, "traffic": [arguments.traffic_key]}
    given = {
        kind: [
            inputs.checked(inputs.read(path, key, labelled=False))
            for path in paths
            for key in (not is_images(path) and keys[kind]) or [None]
        ]
        for kind in keys
        if (paths := getattr(arguments, kind))
    }
    if arguments.reset:
        head.reset_adaptation()
    if given:
        rows = {kind: torch.cat(parts) for kind, parts in given.items()}
        head.adapt(**rows, progress=shows_progress())
    head.save(output)
    print(summarize(head))
