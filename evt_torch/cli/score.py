"""`evt-torch score`: a verdict for each sample, as CSV."""

import argparse
import csv
import io
import re
import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import TextIO

from ..heads import Head
from ..saving.files import atomic_write
from .messages import note
from .rates import compare_with_alpha
from .reading.inputs import Inputs, check_output
from .reading.samples import FileSamples

HEADER = ("name", "label", "score", "p_value", "verdict")
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r\n']")
_NUMBER_OR_DATE = re.compile(r"[\d\s.,:/%]*\d[\d\s.,:/%eE+\-]*")
_PLAIN_INTEGER = re.compile(r"0|[1-9]\d{0,10}")


def run(arguments: argparse.Namespace) -> None:
    """Write a row of CSV for each sample, and a closing line on the share that is rejected."""
    output = None if arguments.output == Path("-") else arguments.output
    check_output(output, [arguments.head, *arguments.inputs, arguments.weights])
    inputs = Inputs.for_saved_head(arguments)
    rows = (row for block in inputs.stream(arguments.inputs) for row in _rows(inputs, block))
    first = next(rows)  # before the header, so that an input that cannot be read prints nothing
    encoding = "utf-8-sig" if arguments.bom else "utf-8"
    errors = "backslashreplace"
    if output is None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding=encoding, errors=errors)
        verdicts = write_rows(HEADER, chain([first], rows), sys.stdout)
    else:
        with (
            atomic_write(output) as draft,
            draft.open("w", encoding=encoding, errors=errors, newline="") as file,
        ):
            verdicts = write_rows(HEADER, chain([first], rows), file)
    note(_closing_line(verdicts["unknown"], verdicts["unknown"] + verdicts["known"], inputs.head))


def as_text(name: str) -> str:
    """Return `name`, with an apostrophe in front if a spreadsheet would run or rewrite it."""
    is_rewritten = _NUMBER_OR_DATE.fullmatch(name) and not _PLAIN_INTEGER.fullmatch(name)
    return f"'{name}" if _FORMULA.match(name) or is_rewritten else name


def _rows(inputs: Inputs, samples: FileSamples) -> Iterator[tuple[str, ...]]:
    """Yield the cells of each sample's row, and then of each unreadable image's."""
    verdict = inputs.judge(samples)
    class_names = inputs.class_names
    fields = zip(samples.names, *(field.tolist() for field in verdict), strict=True)
    nameless = "" if class_names else "-1"
    for name, label, score, p_value, unknown in fields:
        named = nameless if unknown else as_text(class_names[label])
        answer = "unknown" if unknown else "known"
        yield as_text(name), named, f"{score:.9g}", f"{p_value:.9g}", answer
    for name in samples.unreadable:
        yield as_text(name), "", "", "", "unreadable"


def write_rows(
    header: tuple[str, ...], rows: Iterable[tuple[str, ...]], file: TextIO
) -> Counter[str]:
    """Write the `header` and the `rows` as CSV, and count the values in the last column."""
    plain = csv.writer(file, lineterminator="\n")
    # Some locales split cells at semicolons, and csv does not quote those or a lone return.
    quoted = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_ALL)
    plain.writerow(header)
    verdicts: Counter[str] = Counter()
    for row in rows:
        (quoted if re.search(r"[;\t\r]", "".join(row)) else plain).writerow(row)
        verdicts[row[-1]] += 1
    file.flush()
    return verdicts


def _closing_line(rejected: int, n: int, head: Head) -> str:
    line = f"rejected {rejected:,} of {n:,} ({rejected / n:.1%}), which is "
    if compare_with_alpha(rejected, n, head) != "above":
        return f"{line}not clearly more than alpha = {100 * head.alpha:g}%"
    cause = "the inputs have drifted" if head.is_calibrated else "the head needs --calibration"
    return f"{line}clearly more than alpha = {100 * head.alpha:g}%: there are unknowns, or {cause}"
