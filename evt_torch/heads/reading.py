"""Reading any `EmbeddingData` as samples for a given head."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Any

from .._support import muted
from ..data import (
    Embedded,
    FeatureFile,
    FittedTable,
    Groups,
    Samples,
    as_rule,
    fail_together,
    file_blocks,
    is_table,
    read_file,
    read_in_memory,
    require_fixed_order,
    with_groups,
    with_labels,
)
from .origins import check_origin

if TYPE_CHECKING:
    from .base import Head


def read_for(
    head: "Head",
    data: Any,
    labels: Any = None,
    *,
    name: str = "fitted data",
    reads_labels: bool = True,
    is_first_fit: bool = False,
    keeps_logits: bool = False,
    groups: Groups | None = None,
) -> Samples:
    """Return all the samples in `data`. Unless it `is_first_fit`, they have the fitted columns.

    `labels` stand in for any that a file has. Warnings call the data by this `name`. Unless the
    caller `keeps_logits`, any that came with the data give way to their ranking.
    Without `groups`, the column or pattern of the head's fit counts where it suits.
    """
    earlier_rule = None if is_first_fit else head.provenance.groups
    require_fixed_order(data, groups)

    def read() -> Samples:
        if isinstance(data, Embedded | Samples):
            samples = with_labels(data.as_samples() if isinstance(data, Embedded) else data, labels)
            return samples if keeps_logits else samples.ranked()
        file = _as_file(data)
        if file is None:
            return read_in_memory(data, labels, name, reads_labels)
        file = replace(file, group_column=as_rule(groups) or earlier_rule or file.group_column)
        table = None if is_first_fit else _fitted_table(head)
        expects_names = not is_first_fit and bool(head.class_names)
        reads_own_labels = reads_labels and labels is None
        samples = read_file(file, table, reads_own_labels, expects_names, keeps_logits)
        return with_labels(samples, labels)

    def read_and_check() -> Samples:
        samples = with_groups(read(), groups, earlier_rule)
        return samples if is_first_fit else _checked(head, samples)

    return fail_together(read_and_check) if head.sharded else read_and_check()


def blocks_for(head: "Head", data: Any) -> Iterator[Samples]:
    """Yield the samples in `data` without their labels, and those of a file in blocks."""
    file = _as_file(data)
    if file is None:
        yield read_for(head, data, reads_labels=False, keeps_logits=True)
        return
    for block in file_blocks(file, _fitted_table(head), reads_labels=False):
        yield _checked(head, replace(block, columns=None))


def read_unknown(head: "Head", data: Any) -> Samples:
    """Return samples of unknowns. A file's labels are read if they are sound, but not needed."""
    file = _as_file(data)
    read = partial(read_for, head, keeps_logits=True)
    if file is None:
        return read(data)
    if file.key not in (None, "embeddings") and not (file.labels or is_table(file.path)):
        file = replace(file, labels=f"{file.key}_labels")  # plain "labels" may be the knowns'
    with suppress(ValueError), muted("missing_label"):
        return read(file)
    return read(file, reads_labels=False)


def _as_file(data: Any) -> FeatureFile | None:
    if isinstance(data, str | PathLike):
        return FeatureFile(data)
    return data if isinstance(data, FeatureFile) else None


def _fitted_table(head: "Head") -> FittedTable:
    return FittedTable(head.require_fitted().history.columns, head.provenance.decimal)


def _checked(head: "Head", samples: Samples) -> Samples:
    """Return `samples` if they have the fitted columns and network. An error names their file."""
    try:
        if samples.origin is not None:
            samples = check_origin(head.provenance, samples)
        head.require_fitted().check_columns(samples.embeddings.shape[1], samples.columns)
    except ValueError as error:
        if samples.source is None:
            raise
        raise ValueError(f"{samples.source}: {error}") from error
    return samples
