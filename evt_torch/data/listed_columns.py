"""The further columns of a table that lists images, which stay with them as they are embedded.

They are a record array with a field of text for each column, so that they are selected and joined
as any other array of the samples is.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from .._support import OpenSetWarning, list_some
from .cells import LONGEST_NAME, read_labels
from .titles import COLUMNS_SHOWN, IMAGE_LABEL_TITLES, Titles

_NO_DATA = re.compile(r"|unnamed: \d+|id|index")  # the titles of columns that only count the rows

Listed = TypeVar("Listed", bound=Any)
"""An `ImageSet` or `Features`."""


def as_cells(columns: Mapping[str, Sequence[str]], n: int) -> np.ndarray:
    """Return the `columns` of `n` samples as one array. Long notes are left out."""
    kept = {
        title: cells
        for title, cells in columns.items()
        if title and max(map(len, cells), default=0) <= LONGEST_NAME
    }
    array = np.empty(n, dtype=[(title, object) for title in kept])
    for title, cells in kept.items():
        array[title] = cells
    return array


def join_cells(parts: Sequence[np.ndarray | None]) -> np.ndarray | None:
    """Return the cells of several tables, with the columns that all of them have."""
    columns = {title: [find_column(x, title) for x in parts] for title in titles_of(parts[0])}
    shared = {
        title: [cell for cells in each for cell in cells or ()]
        for title, each in columns.items()
        if None not in each
    }
    return as_cells(shared, sum(len(x) for x in parts if x is not None)) if shared else None


def titles_of(cells: np.ndarray | None) -> list[str]:
    return [] if cells is None else list(cells.dtype.names or ())


def find_column(cells: np.ndarray | None, title: str) -> list[str] | None:
    """Return the column with this title, in any letter case, if there is one."""
    titles = titles_of(cells)
    place = Titles(titles).find_first(title)
    return None if cells is None or place is None else cells[titles[place]].tolist()


def label_title(
    titles: Sequence[str], wanted: str | None, ignored: Collection[str], path: Path
) -> str | None:
    """Return which of these columns holds the classes, or None if there is no other to choose."""
    finder = Titles(titles)
    for place in map(finder.find_first, IMAGE_LABEL_TITLES if wanted is None else [wanted]):
        if place is not None:
            return titles[place]
    passed_over = set(map(finder.find_first, ignored))
    others = [
        title
        for place, title in enumerate(titles)
        if place not in passed_over and not _NO_DATA.fullmatch(title.casefold())
    ]
    if wanted is None and len(others) < 2:
        return others[0] if others else None
    raise ValueError(
        f"cannot tell which column of {path} holds the classes; beside the images it has "
        f"{list_some(titles, COLUMNS_SHOWN)}. Name one with evt.ImageTable(path, labels=...)"
    )


def with_classes(
    samples: Listed, labels: Sequence[str], path: Path
) -> tuple[Listed, list[OpenSetWarning]]:
    """Return `samples` with these labels. Numbers stay numbers, and name their classes too."""
    targets, found = read_labels(labels, path)
    names = None
    if targets.dtype != object:
        names = np.array([x if x < 0 else str(x) for x in targets.tolist()], dtype=object)
    return replace(samples, targets=targets, target_names=names, unclear_classes=None), found


def with_classes_from_columns(
    samples: Listed, wanted: str | None, group_rule: str | None
) -> tuple[Listed, list[OpenSetWarning]]:
    """Return embedded samples with the classes that their table would give in this call.

    That is the column which is `wanted`, or the one that is left beside that of the groups.
    """
    titles = titles_of(samples.cells)
    path = samples.source or Path("the table")
    if wanted is None or find_column(samples.cells, wanted) is None:
        wanted = None
        if not (samples.unclear_classes and titles and group_rule):
            return samples, []
    try:
        title = label_title(titles, wanted, [group_rule or ""], path)
    except ValueError:
        return samples, []
    return (samples, []) if title is None else with_classes(samples, samples.cells[title], path)
