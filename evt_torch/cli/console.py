"""What the commands print: one-line messages on standard error, and CSV."""

import csv
import io
import logging
import os
import re
import sys
import threading
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

from .._support import LOGGER, printable
from ..saving.files import atomic_write
from .wording import in_flags

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r\n']")
_NUMBER_OR_DATE = re.compile(r"[\d\s.,:/%]*\d[\d\s.,:/%eE+\-]*")
_PLAIN_INTEGER = re.compile(r"0|[1-9]\d{0,10}")


def say(message: str) -> None:
    """Print `message` on standard error as one line, whatever a file name in it holds."""
    message = in_flags(message)
    line = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in " ".join(message.split("\n")))
    with suppress(OSError):  # a remark is no reason to fail
        print(f"evt-torch: {line}", file=sys.stderr)


def print_after_saving(*lines: object) -> None:
    """Print the lines if that can be done. The command has succeeded either way."""
    try:
        print(printable("\n".join(map(str, lines))), flush=True)
    except OSError:
        drop_output()


def drop_output() -> None:
    """Send standard output nowhere, or Python would complain of it again as it exits."""
    with suppress(OSError):  # it may be no file
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def shows_progress() -> bool:
    return sys.stderr.isatty()


def escape_unprintable() -> None:
    """Let both streams print any name: what their encoding lacks becomes an escape."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def as_cell(name: str) -> str:
    """Return `name`, with an apostrophe in front if a spreadsheet would run or rewrite it."""
    is_rewritten = _NUMBER_OR_DATE.fullmatch(name) and not _PLAIN_INTEGER.fullmatch(name)
    return f"'{name}" if _FORMULA.match(name) or is_rewritten else name


def write_csv(rows: Iterable[tuple[str, ...]], output: Path | None, bom: bool = False) -> None:
    """Write `rows` in UTF-8, to standard output or atomically to a file."""
    encoding = "utf-8-sig" if bom else "utf-8"
    if output is None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
        _write_rows((tuple(map(_for_terminal, row)) for row in rows), sys.stdout)
        return
    with (
        atomic_write(output) as draft,
        draft.open("w", encoding=encoding, errors="backslashreplace", newline="") as file,
    ):
        _write_rows(rows, file)


def _for_terminal(cell: str) -> str:
    """Return `cell` with no control codes. A return stays for a program, which gets it quoted."""
    if sys.stdout.isatty():
        return printable(cell)
    return "\r".join(map(printable, cell.split("\r")))


def _write_rows(rows: Iterable[tuple[str, ...]], file: TextIO) -> None:
    plain = csv.writer(file, lineterminator="\n")
    # Some locales split cells at semicolons, and csv does not quote those or a lone return.
    quoted = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_ALL)
    for row in rows:
        (quoted if re.search(r"[;\t\r]", "".join(row)) else plain).writerow(row)
    file.flush()


class _Printer(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


_PRINTER = _Printer()
_lock = threading.Lock()
_logger_settings: list[tuple[int, bool]] = []  # as each running command found them


@contextmanager
def printing_notes() -> Iterator[None]:
    """Print all the package's notes on standard error within the block, and nowhere else."""
    with _lock:
        _logger_settings.append((LOGGER.level, LOGGER.propagate))
        LOGGER.addHandler(_PRINTER)
        LOGGER.setLevel(logging.INFO)
        LOGGER.propagate = False
    try:
        yield
    finally:
        with _lock:  # commands in threads may end in any order, and the last one restores it
            level, LOGGER.propagate = _logger_settings.pop()
            LOGGER.setLevel(level)
            if not _logger_settings:
                LOGGER.removeHandler(_PRINTER)


@contextmanager
def holding_back(kinds: Collection[str]) -> Iterator[list[str]]:
    """Yield a list that gets the notes of these `kinds` within the block, which are not printed."""
    held: list[str] = []

    def passes(record: logging.LogRecord) -> bool:
        is_held = getattr(record, "kind", None) in kinds
        if is_held:
            held.append(record.getMessage())
        return not is_held

    LOGGER.addFilter(passes)
    try:
        yield held
    finally:
        LOGGER.removeFilter(passes)
