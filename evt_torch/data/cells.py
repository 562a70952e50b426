"""The cells of a table as labels and as groups, for tables of features and of images alike."""

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._support import OpenSetWarning, make_warning

LONGEST_NAME = 1000  # characters of a label or a group; ImageNet's longest class name has 121
UNKNOWN = -1

_MISSING = ("", "na", "n/a", "#n/a", "<na>", "nan", "null", "\\n", "?")  # from R, Excel or SQL
# pandas writes 17 as 17.0 in a column that has had a gap.
_WHOLE_NUMBER = re.compile(r"(0|-?[1-9]\d{0,17})(?:[.,]0*)?")
_NUMBER = re.compile(r"[+-]?\d*[.,]?\d+")


def is_missing(cell: str) -> bool:
    """Return whether `cell` is blank, or is what some program writes for a missing value."""
    return cell.lower() in _MISSING


def is_word(cell: str) -> bool:
    """Return whether `cell` is neither a number nor missing."""
    return not (is_missing(cell) or _NUMBER.fullmatch(cell))


def as_cell(value: Any) -> str:
    """Return `value` as a table would hold it. None, NaN and pandas' NA are blank."""
    text = str(value)
    is_absent = not isinstance(value, str) and text in ("None", "nan", "<NA>", "NaT")
    return "" if is_absent else text


def read_labels(cells: Sequence[str], path: Path) -> tuple[np.ndarray, list[OpenSetWarning]]:
    """Return the labels, which are int64 if all are whole numbers, and any warning about them.

    Beside names, -1 marks an unknown sample.

    Raises:
        ValueError: If a label is blank or too long, or is missing among numbers.
    """
    require_short(cells, f"a label in {path}")
    distinct = set(cells)
    missing = set(filter(is_missing, distinct))
    numbers = {cell: _whole_number(cell) for cell in distinct - missing}
    are_numbers = None not in numbers.values()
    found = []
    if missing:
        # Among names, NA may be one, as for North America.
        refused = missing if are_numbers else missing & {""}
        row = next(row for row, cell in enumerate(cells) if cell in (refused or missing))
        if refused:
            raise ValueError(
                f"{path} has the label {cells[row]!r} in row {row}, which is a missing value; "
                "fill it in, or drop the row"
            )
        found.append(make_warning("missing_label", path=path, label=cells[row], row=row))
    if are_numbers:
        return np.array([numbers[cell] for cell in cells], dtype=np.int64), found

    labels: dict[str, str | int] = {cell: composed(cell) for cell in distinct}
    if any(map(is_word, distinct)):  # beside +1 or 0.5, it is a class like them
        labels |= {cell: UNKNOWN for cell, number in numbers.items() if number == UNKNOWN}
    return np.array([labels[cell] for cell in cells], dtype=object), found


def read_groups(cells: Sequence[str]) -> tuple[np.ndarray, list[OpenSetWarning]]:
    """Return one spelling of each group, and a warning if some are missing."""
    require_short(cells, "a group")
    names = {}
    for cell in set(cells):
        number = _whole_number(cell)
        names[cell] = composed(cell) if number is None else str(number)
    groups = np.array([names[cell] for cell in cells], dtype=object)
    rows = [row for row, cell in enumerate(cells) if is_missing(cell)]
    if not rows:
        return groups, []
    return groups, [
        make_warning("missing_group", count=len(rows), cell=cells[rows[0]], row=rows[0])
    ]


def require_short(cells: Sequence[str], what: str, limit: int = LONGEST_NAME) -> None:
    """Raise an error if a cell is longer than `limit`. The message calls it `what`."""
    for row, cell in enumerate(cells):
        if len(cell) > limit:
            raise ValueError(
                f"{what} has {len(cell):,} characters in row {row}, over the limit of {limit:,}; "
                "shorten it, or look for a quote that is not closed"
            )


def composed(name: str) -> str:
    """Return `name` in Unicode's NFC, since macOS may store an é as an e and an accent."""
    return unicodedata.normalize("NFC", name)


def _whole_number(cell: str) -> int | None:
    match = _WHOLE_NUMBER.fullmatch(cell)
    return int(match[1]) if match else None
