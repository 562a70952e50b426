"""Which of a table's columns are the features, the labels and the names."""

import argparse
import re
import unicodedata
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from ...diagnostics.summary import list_some
from ...saving.limits import check_columns

LABELS = ("label", "labels", "class", "target")
NAMES = ("name", "names", "id", "file", "filename", "path")
COLUMNS_SHOWN = 12  # in a message
_INDEX = re.compile(r"|Unnamed: \d+|__index_level_\d+__")  # as pandas writes it


class Columns(NamedTuple):
    """The places in the header of the features, and of any column of labels or names."""

    features: list[int]
    label: int | None
    name: int | None


class _Header:
    """Finds columns by name, whatever their spacing, and whatever their case if that is clear."""

    def __init__(self, path: Path, titles: list[str]) -> None:
        counts = Counter(map(_plain, titles))
        twice = [name for name, count in counts.items() if count > 1 and name]
        if twice:
            raise ValueError(
                f"{path} has several columns named {twice[0]!r}; rename or remove them"
            )
        self.path = path
        self.titles = titles
        self.by_name = {_plain(name): place for place, name in enumerate(titles)}
        self.by_lower_case = {name.casefold(): place for name, place in self.by_name.items()}

    def find(self, name: str) -> int | None:
        """Return the place of the column with this name, if there is one."""
        name = _plain(name)
        if name in self.by_name:
            return self.by_name[name]
        is_case_clear = len(self.by_lower_case) == len(self.by_name)
        return self.by_lower_case.get(name.casefold()) if is_case_clear else None

    def require(self, names: list[str], remedy: str) -> list[int]:
        """Return the places of these columns, or raise an error that lists the missing ones."""
        missing = [repr(name) for name in names if self.find(name) is None]
        if missing:
            present = list_some(self.titles, COLUMNS_SHOWN)
            raise ValueError(
                f"{self.path} has no column {list_some(missing)}, but {present}; {remedy}"
            )
        return [place for place in map(self.find, names) if place is not None]

    def first_free(self, names: tuple[str, ...], taken: set[int | None]) -> int | None:
        """Return the first column with one of these usual `names` that has no other role."""
        places = (self.by_lower_case.get(name) for name in names)
        return next((place for place in places if place is not None and place not in taken), None)


def choose_columns(
    path: Path,
    titles: list[str],
    fitted: list[str] | None,
    flags: argparse.Namespace,
    index_titles: Collection[str] = (),
) -> Columns:
    """Give each column its role. The features are the `fitted` ones, or else all that are left.

    `index_titles` are the columns that the file itself marks as an index.
    """
    check_columns(path, len(titles))
    header = _Header(path, titles)
    features = header.require(fitted or [], "give the columns that the head was fitted on")
    if not flags.is_fitted:  # a misspelt one would become a feature
        header.require(flags.ignore_columns, "check --ignore-columns")
    taken = {*features, *map(header.find, flags.ignore_columns)}

    label_flag = flags.label_column or flags.labels
    label = name = None
    if label_flag and flags.is_fitted:
        label = header.find(label_flag)  # new samples often have no label
    elif label_flag:
        (label,) = header.require([label_flag], "check the flag")
    if flags.name_column:
        (name,) = header.require([flags.name_column], "check --name-column")
    if not label_flag:
        label = header.first_free(LABELS, taken | {name})
    if not flags.name_column:
        name = header.first_free(NAMES, taken | {label})

    index = [at for at, x in enumerate(titles) if x in index_titles or _INDEX.fullmatch(x)]
    if name is None and index:
        is_stray = index[0] > 0 and titles[index[0]] == ""  # as a trailing delimiter leaves
        name = None if is_stray else index[0]
    taken |= {*index, label, name}
    features = features or [place for place in range(len(titles)) if place not in taken]
    if not features:
        raise ValueError(f"{path} has no column of features, only {list_some(titles)}; add some")
    return Columns(features, label, name)


def _plain(name: str) -> str:
    return unicodedata.normalize("NFC", " ".join(name.split()))
