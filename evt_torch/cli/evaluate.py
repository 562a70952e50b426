"""`evt-torch evaluate`: how well a head tells known samples from unknown ones."""

import argparse
import json
from pathlib import Path
from typing import Any

from torch import Tensor

from ..saving.files import atomic_write
from .inputs import INPUT_HELP, Inputs, add_head_argument, add_input_options, check_output
from .samples import Samples


def register(commands: Any) -> None:
    summary = "measure a head on known and unknown samples"
    parser = commands.add_parser("evaluate", help=summary, description=summary)
    add_head_argument(parser)
    add, several = parser.add_argument, {"nargs": "+", "action": "extend"}
    add("--known", type=Path, required=True, metavar="A", help=f"{INPUT_HELP}; not used by fit")
    add("--unknown", type=Path, required=True, metavar="B", help="one or more sets", **several)
    add("--report", type=Path, metavar="PAGE", help="write one self-contained HTML page")
    add("--train", type=Path, metavar="FOLDER", help="the report's training images, if they moved")
    add("--json", action="store_true", help="print the metrics as JSON")
    add_input_options(parser, "known", "unknown")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    read_files = arguments.head, arguments.known, *arguments.unknown, arguments.weights
    check_output(arguments.report, read_files)
    inputs = Inputs.for_saved_head(arguments)
    known = inputs.read(arguments.known, arguments.known_key, arguments.labels)
    unknown = _read_unknown(inputs, arguments)
    if isinstance(known.labels, Tensor) and (negative := known.labels < 0).any():
        if negative.all():
            raise ValueError(f"every label in {known.source} is negative; give known samples")
        unknown["negative labels"], known = known.where(negative), known.where(~negative)

    # Imported late, so that the other commands start without torchmetrics and matplotlib.
    from .evaluation import Evaluation, ScoredSamples

    evaluation = Evaluation(
        inputs.head.alpha,
        ScoredSamples(known, *inputs.predict(known)),
        known.numbers(inputs.classes) if inputs.head.require_fitted().history.labelled else None,
        {
            name: ScoredSamples(samples, *inputs.predict(samples))
            for name, samples in unknown.items()
        },
    )
    if arguments.report:
        from .report import render

        page = render(evaluation, inputs)
        with atomic_write(arguments.report) as draft:
            draft.write_text(page, encoding="utf-8", errors="backslashreplace")
    if arguments.json:
        print(json.dumps(evaluation.figures(), indent=2))
    else:
        print(evaluation.headline(), _aligned(evaluation.table()), sep="\n\n")


def _read_unknown(inputs: Inputs, arguments: argparse.Namespace) -> dict[str, Samples]:
    """Each input, under each key. The sets go by the shortest names that tell them apart."""
    paths = list(dict.fromkeys(arguments.unknown))
    short = [path.resolve().name for path in paths]
    names = short if len(set(short)) == len(short) else map(str, paths)
    sets = {}
    for name, path in zip(names, paths, strict=True):
        for key in (not path.is_dir() and arguments.unknown_key) or [None]:
            title = name if key is None else key if len(paths) == 1 else f"{name}: {key}"
            sets[title.encode(errors="backslashreplace").decode()] = inputs.read(path, key)
    return sets


def _aligned(rows: list[list[str]]) -> str:
    first, *others = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join(
        "  ".join([title.ljust(first), *map(str.rjust, cells, others)]) for title, *cells in rows
    )
