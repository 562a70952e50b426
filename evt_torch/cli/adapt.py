"""`evt-torch adapt`: let a saved head learn from examples of unknowns, and from traffic."""

import argparse
from pathlib import Path
from typing import Any

import torch

from .inputs import INPUT_HELP, Inputs, add_input_options, check_output
from .messages import shows_progress


def register(commands: Any) -> None:
    summary = "learn from examples of unknowns, or from unlabelled inputs"
    parser = commands.add_parser("adapt", help=summary, description=summary)
    add, several = parser.add_argument, {"nargs": "+", "action": "extend", "default": []}
    add("head", type=Path, metavar="HEAD", help="a file from `evt-torch fit`")
    add("--unknown", type=Path, metavar="A", help=f"to be rejected: {INPUT_HELP}", **several)
    add("--traffic", type=Path, metavar="B", help="unlabelled inputs, as they came", **several)
    add("--reset", action="store_true", help="first undo all that the head has adapted to")
    add("-o", "--output", type=Path, metavar="FILE", help="default: replace HEAD")
    add_input_options(parser, "unknown", "traffic")
    parser.set_defaults(run=run, alpha=None)


def run(arguments: argparse.Namespace) -> None:
    if not (arguments.unknown or arguments.traffic or arguments.reset):
        raise ValueError("there is nothing to do; give --unknown, --traffic or --reset")
    output = arguments.output or arguments.head
    check_output(output, [*arguments.unknown, *arguments.traffic, arguments.weights])
    inputs = Inputs.for_saved_head(arguments)
    head, keys = inputs.head, {"unknown": arguments.unknown_key, "traffic": [arguments.traffic_key]}
    given = {
        kind: [
            inputs.checked(inputs.read(path, key))
            for path in paths
            for key in (not path.is_dir() and keys[kind]) or [None]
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
    print(head.summary())
