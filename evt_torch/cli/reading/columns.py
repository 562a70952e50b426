"""Which of a table's columns are the features, the labels and the names."""

import argparse
import re
import unicodedata
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from ...fitting.summary import list_some
from ...saving.limits import check_columns

LABELS = ("label", "labels", "class", "target")
NAMES = ("name", "names", "id", "file", "filename", "path")
_INDEX = re.compile(r"|Unnamed: \d+|__index_level_\d+__")  # as pandas writes it


class Columns(NamedTuple):
    """Places in the header."""

    features: list[int]
    label: int | None
    name: int | None


def choose_columns(
    path: Path, header: list[str], fitted: list[str] | None, flags: argparse.Namespace
) -> Columns:
    """The features are the `fitted` ones if there are any, and else all that have no other role."""
    check_columns(path, len(header))
    place = {_plain(name): i for i, name in enumerate(header)}
    if twice := [name for name, n in Counter(map(_plain, header)).items() if n > 1 and name]:
        raise ValueError(f"{path} has several columns named {twice[0]!r}; rename or remove them")
    folded = {name.casefold(): i for name, i in place.items()}

    def find(name: str) -> int | None:
        is_clear = len(folded) == len(place)
        return place.get(_plain(name), folded.get(_plain(name).casefold()) if is_clear else None)

    def require(names: list[str], remedy: str) -> list[int]:
        if missing := [repr(name) for name in names if find(name) is None]:
            raise ValueError(
                f"{path} has no column {list_some(missing)}, but {list_some(header, 12)}; {remedy}"
            )
        return [i for i in map(find, names) if i is not None]

    features = require(fitted or [], "give the columns that the head was fitted on")
    taken = {*features, *map(find, flags.ignore_columns)}
    if not flags.is_fitted:  # a misspelt one would become a feature
        require(flags.ignore_columns, "check --ignore-columns")
    given = flags.label_column or flags.labels, flags.name_column
    # The head needs neither, and new samples often have no label.
    label, name = (
        None if x is None else find(x) if flags.is_fitted else require([x], "check the flag")[0]
        for x in given
    )
    if given[1] and name is None:
        require([given[1]], "check --name-column")

    def first_free(names: tuple[str, ...]) -> int | None:
        places = (folded.get(name) for name in names)
        return next((i for i in places if i is not None and i not in {*taken, label, name}), None)

    label = label if given[0] else first_free(LABELS)
    name = name if given[1] else first_free(NAMES)
    index = [i for i, title in enumerate(header) if _INDEX.fullmatch(title)]
    if name is None and index and not (index[0] and header[index[0]] == ""):
        name = index[0]
    taken |= {*index, *(i for i in (label, name) if i is not None)}
    features = features or [i for i in range(len(header)) if i not in taken]
    if not features:
        raise ValueError(f"{path} has no column of features, only {list_some(header)}; add some")
    return Columns(features, label, name)


def _plain(name: str) -> str:
    return unicodedata.normalize("NFC", " ".join(name.split()))
