"""The commands that leave a head as it is: `score`, `evaluate` and `discover`."""

import argparse
import json
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any, cast

from .._support import progress_bars
from ..data import FeatureFile, Samples, none_is_readable
from ..discovery.candidates import Candidates
from ..evaluation.answers import Answer
from ..evaluation.evaluation import name_sets
from ..heads import Head
from ..metrics import compare_with_alpha
from ..saving.files import filling_folder, require_new, write_text
from .console import as_cell, say, shows_progress, write_csv
from .inputs import Inputs, check_output
from .ranks import is_writer

SCORE_HEADER = ("name", "label", "score", "p_value", "verdict")
GROUPS_HEADER = ("name", "group", "nearest_class")
GROUPS_FILE = "groups.csv"


def score(arguments: argparse.Namespace) -> None:
    """Write a row of CSV for each sample, and a closing line on the share that is rejected."""
    output = None if arguments.output == Path("-") else arguments.output
    check_output(output, [arguments.head, *arguments.inputs, *arguments.weights])
    inputs = Inputs.for_saved_head(arguments)
    verdicts: Counter[str] = Counter()
    rows = _score_rows(inputs, verdicts)
    with progress_bars(shows_progress()):
        first = next(rows)  # before the header, so that an input that cannot be read prints nothing
        if not is_writer():
            deque(rows, maxlen=0)  # this rank's turns of the pass
            return
        write_csv(chain([SCORE_HEADER, first], rows), output, arguments.bom)
    say(_closing_line(verdicts["unknown"], verdicts["unknown"] + verdicts["known"], inputs.head))


def evaluate(arguments: argparse.Namespace) -> None:
    """Judge the known and any unknown samples, print the metrics, and write any report."""
    paths = [arguments.known, *arguments.unknown]
    check_output(arguments.report, [arguments.head, *paths, *arguments.weights])
    inputs = Inputs.for_saved_head(arguments)
    known = inputs.source(arguments.known, arguments.known_key, has_labels=True)
    unknown = name_sets(inputs.each_key(arguments.unknown, arguments.unknown_key), are_sets=True)
    judge = inputs.model_or_head(*paths)
    result = judge.evaluate(known, unknown=unknown, **inputs.options(judge))
    if not is_writer():
        return
    if arguments.report:
        result.save_report(arguments.report, train=arguments.train)
    print(json.dumps(result.to_dict(), indent=2) if arguments.json else result)


def discover(arguments: argparse.Namespace) -> None:
    """Find the groups, and write them as folders of images or as CSV, with any report."""
    output = None if arguments.output == Path("-") else arguments.output
    folder = None if output is None or output.suffix.lower() == ".csv" else output
    _require_new(output, folder, arguments.report)
    inputs = Inputs.for_saved_head(arguments)
    parts = []
    for prefix, source in inputs.runs(arguments.inputs):
        samples = inputs.unlabelled(source)
        parts.append(replace(samples, names=prefix + cast(Any, samples.names)))
    traffic: Any = parts[0] if len(parts) == 1 else Samples.join(parts, max_bytes=None)
    candidates = inputs.head.find_candidates(traffic, progress=shows_progress())

    # The page comes first, so that a wrong --train leaves nothing behind.
    page = candidates.to_html(train=arguments.train) if arguments.report else None
    copies_images = folder is not None and traffic.files is not None
    if folder is None:
        write_csv(_group_rows(candidates), output)
    elif copies_images:
        candidates.save_folders(folder)
    else:
        with filling_folder(folder) as draft:
            write_csv(_group_rows(candidates), draft / GROUPS_FILE)
    if page is not None:
        write_text(arguments.report, page)
    for line in str(candidates).split("\n"):
        say(line)
    if copies_images and candidates.groups:
        say(
            f"Give each folder in {folder} its class's name or delete it, and remove any strays. "
            f"Then run: evt-torch teach {arguments.head} {folder}"
        )


def _score_rows(inputs: Inputs, verdicts: Counter[str]) -> Iterator[tuple[str, ...]]:
    """Yield the cells of each sample's row, and count the `verdicts`."""
    nameless = "" if inputs.head.class_names else "-1"
    for prefix, source in inputs.runs(inputs.arguments.inputs):
        if isinstance(source, FeatureFile):
            answers = inputs.head.predict_iter(source)
        else:
            answers = inputs.model.predict_iter(source, cache=inputs.arguments.cache)
        for answer in _some_readable(answers):
            name = as_cell(prefix + answer.name)
            if answer.error is not None:
                yield name, "", "", "", "unreadable"
                continue
            label = nameless if answer.class_name is None else as_cell(answer.class_name)
            verdict = "unknown" if answer.unknown else "known"
            verdicts[verdict] += 1
            yield name, label, f"{answer.score:.9g}", f"{answer.p_value:.9g}", verdict


def _some_readable(answers: Iterator[Answer]) -> Iterator[Answer]:
    """Return the `answers`, or raise an error if none is readable. Unreadable ones come last."""
    first = next(answers)
    answers = chain([first], answers)
    if first.error is None:
        return answers
    failures = [f"cannot read {answer.path}: {answer.error}" for answer in answers]
    raise ValueError(none_is_readable(failures, "given"))


def _closing_line(rejected: int, n: int, head: Head) -> str:
    line = f"rejected {rejected:,} of {n:,} ({rejected / n:.1%}), which is "
    if compare_with_alpha(rejected, n, head) != "above":
        return f"{line}not clearly more than alpha = {100 * head.alpha:g}%"
    cause = "the inputs have drifted" if head.is_calibrated else "the head needs --calibration"
    return f"{line}clearly more than alpha = {100 * head.alpha:g}%: there are unknowns, or {cause}"


def _require_new(output: Path | None, folder: Path | None, report: Path | None) -> None:
    """Raise an error, before the work starts, if anything would be overwritten."""
    if output is not None:
        require_new(output, may_be_empty_folder=output == folder)
    if report is not None and report == output:
        raise ValueError(f"the output and the report are both {report}; give them other names")
    if report is not None and report.parent != folder:
        require_new(report)


def _group_rows(candidates: Candidates) -> list[tuple[str, ...]]:
    """Return a header and a row for each sample, in their order, with -1 for no group."""
    rows = [(as_cell(name), "-1", "") for name in candidates.names]
    for number, group in enumerate(candidates.groups):
        for row in group.rows:
            rows[row] = rows[row][0], str(number), as_cell(group.nearest_class)
    return [GROUPS_HEADER, *rows]
