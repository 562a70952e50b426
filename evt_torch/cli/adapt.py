"""`evt-torch adapt`: let a saved head learn from examples of unknowns, and from traffic."""

import argparse
from pathlib import Path

import torch
from torch import Tensor

from .messages import shows_progress
from .reading.inputs import Inputs, check_output, keys_to_read
from .summary import summarize


def run(arguments: argparse.Namespace) -> None:
    """Adapt the saved head, save it again, and print its summary."""
    if not (arguments.unknown or arguments.traffic or arguments.reset):
        raise ValueError("there is nothing to do; give --unknown, --traffic or --reset")
    output = arguments.output or arguments.head
    check_output(output, [*arguments.unknown, *arguments.traffic, arguments.weights])
    inputs = Inputs.for_saved_head(arguments)
    unknown = _read_rows(inputs, arguments.unknown, arguments.unknown_key)
    traffic = _read_rows(inputs, arguments.traffic, [arguments.traffic_key])

    head = inputs.head
    if arguments.reset:
        head.reset_adaptation()
    if unknown is not None or traffic is not None:
        head.adapt(unknown=unknown, traffic=traffic, progress=shows_progress())
    head.save(output)
    print(summarize(head))


def _read_rows(inputs: Inputs, paths: list[Path], keys: list[str | None] | None) -> Tensor | None:
    """Return the embeddings in all `paths`, under each of the `keys`; None if there is no path."""
    parts = [
        inputs.checked(inputs.read(path, key, labelled=False))
        for path in paths
        for key in keys_to_read(path, keys)
    ]
    return torch.cat(parts) if parts else None
