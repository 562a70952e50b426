"""`evt-torch evaluate`: how well a head tells known samples from unknown ones."""

import argparse
import json
import textwrap

from torch import Tensor

from ..saving.files import atomic_write
from .reading.inputs import Inputs, check_output, keys_to_read
from .reading.samples import FileSamples
from .report.evaluation import Evaluation, ScoredSamples
from .report.text import alpha_table, describe, describe_alpha_to_catch, metric_table


def run(arguments: argparse.Namespace) -> None:
    """Judge the known and the unknown samples, print the metrics, and write any report."""
    read_files = arguments.head, arguments.known, *arguments.unknown, arguments.weights
    check_output(arguments.report, read_files)
    inputs = Inputs.for_saved_head(arguments)
    known = inputs.read(arguments.known, arguments.known_key, arguments.labels)
    unknown = _read_unknown(inputs, arguments)
    if isinstance(known.labels, Tensor) and (known.labels < 0).any():
        negative = known.labels < 0
        if negative.all():
            raise ValueError(f"every label in {known.source} is negative; give known samples")
        unknown["negative labels"] = known.where(negative)
        known = known.where(~negative)

    truth = correct = None
    if inputs.head.require_fitted().history.labelled:
        truth = inputs.rule.classes.encode(inputs.as_known(known))
    if truth is not None:
        correct = inputs.classify(known) == truth
    scored = {name: ScoredSamples(part, inputs.judge(part)) for name, part in unknown.items()}
    evaluation = Evaluation(
        inputs, ScoredSamples(known, inputs.judge(known)), truth, correct, scored
    )
    if arguments.report:
        from .report.page import render  # late, as it loads matplotlib

        page = render(evaluation)
        with atomic_write(arguments.report) as draft:
            draft.write_text(page, encoding="utf-8", errors="backslashreplace")
    if arguments.json:
        print(json.dumps(evaluation.figures, indent=2))
    else:
        verdict = (textwrap.fill(sentence, 100) for sentence in describe(evaluation))
        print(*verdict, "", _aligned(metric_table(evaluation)), "", sep="\n")
        print(_aligned(alpha_table(evaluation)), describe_alpha_to_catch(evaluation), sep="\n")


def _read_unknown(inputs: Inputs, arguments: argparse.Namespace) -> dict[str, FileSamples]:
    """Read each input under each key. The sets get the shortest names that tell them apart."""
    paths = list(dict.fromkeys(arguments.unknown))
    short = [path.resolve().name for path in paths]
    names = short if len(set(short)) == len(short) else map(str, paths)
    sets = {}
    for name, path in zip(names, paths, strict=True):
        for key in keys_to_read(path, arguments.unknown_key):
            title = name
            if key is not None:
                title = key if len(paths) == 1 else f"{name}: {key}"
            printable = title.encode(errors="backslashreplace").decode()
            sets[printable] = inputs.read(path, key, labelled=False)
    return sets


def _aligned(rows: list[list[str]]) -> str:
    first, *others = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join(
        "  ".join([title.ljust(first), *map(str.rjust, cells, others)]) for title, *cells in rows
    )
