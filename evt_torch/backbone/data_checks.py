"""The checks that a data set gets with each pass: of its loader, its labels and its transform."""

from typing import Any

from .._support import OpenSetWarning
from ..data import (
    Features,
    ImageSet,
    check_count,
    check_depth,
    check_label_entry,
    check_numbering,
    check_sampler,
)
from .options import Recipient
from .preparation import check_transform
from .reading import DataReader

GIVEN = "given samples"  # what warnings call data that no head learns from
OF_A_TABLES_LABELS = ("missing_label", "uneven_lines")  # kinds of warning


def check_given(data: Any, n_read: int | None, head: Recipient) -> list[OpenSetWarning]:
    """Return the warnings about data that is only scored. `n_read` is None before its pass."""
    found = check_transform(data, GIVEN, head.spec.preprocessing) + check_depth(data, GIVEN)
    found += check_sampler(data, GIVEN)
    return found if n_read is None else found + check_count(data, n_read, GIVEN)


def check_learnt(
    data: Any, samples: Features, reader: DataReader, name: str
) -> list[OpenSetWarning]:
    """Return the warnings about data that a head learns from, for it to issue and to save."""
    found = reader.check_repeatable(data, name)  # which reads some of it again
    found += check_transform(data, name, reader.preparation.prepare) + check_depth(data, name)
    found += check_sampler(data, name) + check_count(data, len(samples), name)
    return found + check_labels(data, samples, name)


def check_labels(data: Any, samples: Features, name: str) -> list[OpenSetWarning]:
    """Return a warning if the labels of the `samples` of `data` are not their classes."""
    oddities = data.oddities if isinstance(data, ImageSet) else ()
    of_table = [warning for warning in oddities if warning.kind in OF_A_TABLES_LABELS]
    return of_table + check_numbering(data, name) + check_label_entry(samples, name)
