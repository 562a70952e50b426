"""`evt-torch score`: a verdict for each sample, as CSV."""

import argparse
import csv
import io
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

from ..saving.files import atomic_write
from .inputs import INPUT_HELP, Inputs, add_head_argument, add_input_options, check_output
from .samples import Samples

HEADER = ("name", "label", "score", "p_value", "verdict")
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r\n']")
_NUMBER_OR_DATE = re.compile(r"[\d\s.,:/%]*\d[\d\s.,:/%eE+\-]*")
_PLAIN_INTEGER = re.compile(r"0|[1-9]\d{0,10}")


def register(commands: Any) -> None:
    summary = "write a verdict for each sample, as CSV"
    parser = commands.add_parser("score", help=summary, description=summary)
    add_head_argument(parser)
    parser.add_argument("input", type=Path, metavar="INPUT", help=INPUT_HELP)
    parser.add_argument("-o", "--output", type=Path, help="default: standard output")
    parser.add_argument("--bom", action="store_true", help="mark the text as UTF-8, for Excel")
    add_input_options(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    output = None if arguments.output == Path("-") else arguments.output
    check_output(output, [arguments.head, arguments.input, arguments.weights])
    inputs = Inputs.for_saved_head(arguments)
    rows = list(_rows(inputs, inputs.read(arguments.input, labels=arguments.labels)))
    encoding, errors = "utf-8-sig" if arguments.bom else "utf-8", "backslashreplace"
    if output is None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding=encoding, errors=errors)
        _write(rows, sys.stdout)
    else:
        with atomic_write(output) as draft, draft.open("w", -1, encoding, errors, "") as file:
            _write(rows, file)


def as_text(name: str) -> str:
    """With an apostrophe before anything that a spreadsheet would run, or turn into a number."""
    is_rewritten = _NUMBER_OR_DATE.fullmatch(name) and not _PLAIN_INTEGER.fullmatch(name)
    return f"'{name}" if _FORMULA.match(name) or is_rewritten else name


def _rows(inputs: Inputs, samples: Samples) -> Iterator[tuple[str, ...]]:
    verdict, _ = inputs.predict(samples)
    fields = zip(samples.names, *(field.tolist() for field in verdict), strict=True)
    nameless = "" if inputs.classes else "-1"
    for name, label, score, p_value, unknown in fields:
        named = nameless if unknown else as_text(inputs.class_name(label))
        answer = "unknown" if unknown else "known"
        yield as_text(name), named, f"{score:.9g}", f"{p_value:.9g}", answer
    for name in samples.unreadable:
        yield as_text(name), "", "", "", "unreadable"


def _write(rows: list[tuple[str, ...]], file: TextIO) -> None:
    plain = csv.writer(file, lineterminator="\n")
    # Some locales split cells at semicolons, and csv does not quote those or a lone return.
    quoted = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_ALL)
    for row in HEADER, *rows:
        (quoted if re.search(r"[;\t\r]", row[0] + row[1]) else plain).writerow(row)
