"""The commands that leave a head as it is: `score`, `evaluate` and `discover`."""

import argparse
import json
from collections import Counter, deque
from collections.abc import Iterator, MutableSequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any, cast

from .._support import progress_bars
from ..analysis.discovery.candidates import Candidates
from ..analysis.evaluation.answers import Answer
from ..analysis.evaluation.evaluation import name_sets
from ..analysis.evaluation.sorting import sorting_into
from ..data import FeatureFile, Features, none_is_readable
from ..heads import Head
from ..metrics import compare_with_alpha
from ..saving.files import filling_folder, removed_on_error, require_new, require_paths, write_text
from .console import as_cell, print_after_saving, say, shows_progress, write_csv
from .inputs import Inputs, check_output
from .ranks import is_writer
from .signals import finish_whatever_comes

SCORE_HEADER: tuple[str, ...] = ("name", "label", "score", "p_value", "verdict")
GROUPS_HEADER = ("name", "group", "nearest_class")
GROUPS_FILE = "groups.csv"


def score(arguments: argparse.Namespace) -> None:
    """Write a row of CSV for each sample, and a closing line on the share that is rejected."""
    output = None if arguments.output == Path("-") else arguments.output
    check_output(output, [arguments.head, *arguments.inputs, *arguments.weights])
    inputs = Inputs.for_saved_head(arguments)
    _check_sorting(arguments, inputs)
    verdicts: Counter[str] = Counter()
    to_sort: list[Answer] = []
    header = SCORE_HEADER
    if arguments.top:
        header += ("nearest_class", *(f"runner_up_{n}" for n in range(1, arguments.top)))
    if inputs.head.review_rule is not None:
        header += ("risk",)
    rows = _score_rows(inputs, verdicts, to_sort if arguments.sort_into else deque(maxlen=0))
    rows = ((*row, *[""] * (len(header) - len(row))) for row in rows)

    counts: dict[str, int] = {}
    copies = ExitStack()

    def then_sort() -> Iterator[tuple[str, ...]]:
        """Copy the images before the CSV takes its place, so that a failure changes neither."""
        if arguments.sort_into:
            counts.update(copies.enter_context(sorting_into(to_sort, arguments.sort_into)))
            finish_whatever_comes()
        yield from ()

    with progress_bars(shows_progress()), copies:
        first = next(rows)  # before the header, so that an input that cannot be read prints nothing
        if not is_writer():
            deque(rows, maxlen=0)  # this rank's turns of the pass
            return
        write_csv(chain([header, first], rows, then_sort()), output, arguments.bom)
    if arguments.sort_into:
        n = sum(counts.values())
        say(f"copies of {n:,} images are in {len(counts)} folder(s) in {arguments.sort_into}")
    if inputs.head.review_rule is not None:
        say(f"accepted {verdicts['known']:,}, and sent {verdicts['review']:,} to review")
    say(_closing_line(verdicts["unknown"], verdicts.total(), inputs.head))


def evaluate(arguments: argparse.Namespace) -> None:
    """Judge the known and any unknown samples, print the metrics, and write any report."""
    paths = [arguments.known, *arguments.unknown]
    check_output(arguments.report, [arguments.head, *paths, *arguments.weights])
    inputs = Inputs.for_saved_head(arguments)
    known = inputs.source(arguments.known, arguments.known_key, has_labels=True)
    unknown = name_sets(inputs.each_key(arguments.unknown, arguments.unknown_key), are_sets=True)
    judge = inputs.model_or_head(*paths)
    options = inputs.options(judge)
    result = judge.evaluate(known, unknown=unknown, baselines=arguments.baselines, **options)
    if not is_writer():
        return
    text = json.dumps(result.to_dict(), indent=2) if arguments.json else str(result)
    if not arguments.report:
        print(text)
        return
    result.save_report(arguments.report, train=arguments.train)
    print_after_saving(text)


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
    traffic: Any = parts[0] if len(parts) == 1 else Features.join(parts, max_bytes=None)
    candidates = inputs.head.find_candidates(traffic, progress=shows_progress())

    # The page comes first, so that a wrong --train leaves nothing behind.
    page = candidates.to_html(train=arguments.train) if arguments.report else None
    copies_images = folder is not None and traffic.files is not None
    _require_new(output, folder, arguments.report)  # again, as the work has taken a while
    with removed_on_error(output, arguments.report):  # they would block the next try
        if folder is None:
            write_csv(_group_rows(candidates), output)
        elif copies_images:
            candidates.save_folders(folder)
        else:
            with filling_folder(folder) as draft:
                write_csv(_group_rows(candidates), draft / GROUPS_FILE)
        if page is not None:
            write_text(arguments.report, page)
        finish_whatever_comes()
    for line in str(candidates).split("\n"):
        say(line)
    if copies_images and candidates.groups:
        say(
            f"Give each folder in {folder} its class's name or delete it, and remove images that "
            f"do not belong. Then run: evt-torch teach {arguments.head} {folder}"
        )


def _check_sorting(arguments: argparse.Namespace, inputs: Inputs) -> None:
    """Raise an error, before the work starts, if `--sort-into` cannot be done."""
    folder = arguments.sort_into
    if folder is None:
        return
    require_paths(arguments.inputs)
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file; give --sort-into a folder")
    for path in arguments.inputs:
        if not (inputs.is_images(path) or path.suffix.lower() == ".npz"):
            raise ValueError(f"--sort-into copies image files, and {path} has none; leave it out")
        if folder.resolve().is_relative_to(path.resolve()):
            raise ValueError(
                f"{folder} lies in {path}, so the copies would be scored next time; give "
                "--sort-into a folder beside it"
            )


def _score_rows(
    inputs: Inputs, verdicts: Counter[str], kept: MutableSequence[Answer]
) -> Iterator[tuple[str, ...]]:
    """Yield the cells of each sample's row. Count the `verdicts`, and add the answers to `kept`."""
    arguments = inputs.arguments
    nameless = "" if inputs.head.class_names else "-1"
    for prefix, source in inputs.runs(arguments.inputs):
        if isinstance(source, FeatureFile):
            answers = inputs.head.predict_iter(source, top=arguments.top)
        else:
            answers = inputs.model.predict_iter(source, top=arguments.top, cache=arguments.cache)
        for answer in _some_readable(answers):
            kept.append(answer)
            name = as_cell(prefix + answer.name)
            if answer.error is not None:
                yield name, "", "", "", "unreadable"
                continue
            label = nameless if answer.class_name is None else as_cell(answer.class_name)
            verdict = "unknown" if answer.unknown else "review" if answer.review else "known"
            verdicts[verdict] += 1
            ranked = (answer.nearest_class, *answer.runners_up) if arguments.top else ()
            figures = f"{answer.score:.9g}", f"{answer.p_value:.9g}"
            cells = [name, label, *figures, verdict, *map(as_cell, ranked)]
            if answer.risk is not None:  # after as many classes as --top has columns for
                cells += [""] * ((arguments.top or 0) - len(ranked))
                cells.append(f"{answer.risk:.9g}")
            yield tuple(cells)


def _some_readable(answers: Iterator[Any]) -> Iterator[Any]:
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
