"""Reading any `EmbeddingData` as features for a head."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from typing import Any

from .._support import muted, warn_of
from ..data import (
    Embedded,
    FeatureFile,
    Features,
    FittedTable,
    Groups,
    as_rule,
    fail_together,
    file_blocks,
    is_table,
    read_file,
    read_in_memory,
    require_fixed_order,
    with_groups,
)
from ..data.listed_columns import with_classes_from_columns
from .parts import Parts


@dataclass(frozen=True)
class EmbeddingReader:
    """Reads embeddings for a head, and checks that they are like those that it was fitted on.

    Attributes:
        fitted: The head, or None if the embeddings are for a first fit.
        is_sharded: Whether all ranks read together, so that an error on one is raised on all.
    """

    fitted: Parts | None
    is_sharded: bool

    def read(
        self,
        data: Any,
        labels: Any = None,
        *,
        name: str = "fitted data",
        reads_labels: bool = True,
        keeps_logits: bool = False,
        groups: Groups | None = None,
        needs_groups: bool = True,
    ) -> Features:
        """Return all the samples in `data`.

        Args:
            labels: They stand in for any that a file has.
            name: What warnings call the data.
            keeps_logits: If not, any that came with the data give way to their ranking.
            groups: By default the column or pattern of the head's fit, where that suits.
            needs_groups: False for labelled data that the head does not learn from.
        """
        earlier_rule = self.fitted.provenance.groups if self.fitted else None
        rule = as_rule(groups) or earlier_rule
        require_fixed_order(data, groups)

        def with_classes(samples: Features, column: str | None) -> Features:
            if reads_labels and labels is None:
                samples, found = with_classes_from_columns(samples, column, rule)
                warn_of(found)
            return samples.with_labels(labels)

        def read() -> Features:
            if isinstance(data, Embedded | Features):
                samples = data.as_samples() if isinstance(data, Embedded) else data
                return with_classes(samples if keeps_logits else samples.ranked(), None)
            file = _as_file(data)
            if file is None:
                called = name if reads_labels else "given samples"
                return read_in_memory(data, labels, called, reads_labels)
            file = replace(file, group_column=rule or file.group_column)
            expects_names = self.fitted is not None and bool(self.fitted.classes().class_names())
            reads_own_labels = reads_labels and labels is None
            samples = read_file(file, self._table(), reads_own_labels, expects_names, keeps_logits)
            return with_classes(samples, file.labels)

        def read_and_check() -> Features:
            samples = read()
            if needs_groups and reads_labels:
                samples = with_groups(samples, groups, earlier_rule)
            return self._checked(samples)

        return fail_together(read_and_check) if self.is_sharded else read_and_check()

    def blocks(self, data: Any) -> Iterator[Features]:
        """Yield the samples in `data` without their labels, and those of a file in blocks."""
        file = _as_file(data)
        if file is None:
            yield self.read(data, reads_labels=False, keeps_logits=True)
            return
        for block in file_blocks(file, self._table(), reads_labels=False):
            yield self._checked(replace(block, columns=None))

    def read_unknown(self, data: Any) -> Features:
        """Return unknown samples. A file's labels are read if they are sound, but not needed."""
        file = _as_file(data)
        read = partial(self.read, keeps_logits=True, needs_groups=False)
        if file is None:
            return read(data)
        if file.key not in (None, "embeddings") and not (file.labels or is_table(file.path)):
            file = replace(file, labels=f"{file.key}_labels")  # plain "labels" may be the knowns'
        with suppress(ValueError), muted("missing_label"):
            return read(file)
        return read(file, reads_labels=False)

    def _table(self) -> FittedTable | None:
        if self.fitted is None:
            return None
        return FittedTable(self.fitted.detector.history.columns, self.fitted.provenance.decimal)

    def _checked(self, samples: Features) -> Features:
        """Return `samples` if they have the fitted backbone and width. Errors name their file."""
        if self.fitted is None:
            return samples
        try:
            samples = samples.as_made_by(self.fitted.provenance.backbone)
            self.fitted.detector.check_columns(samples.embeddings.shape[1], samples.columns)
        except ValueError as error:
            if samples.source is None:
                raise
            raise ValueError(f"{samples.source}: {error}") from error
        return samples


def _as_file(data: Any) -> FeatureFile | None:
    if isinstance(data, str | PathLike):
        return FeatureFile(data)
    return data if isinstance(data, FeatureFile) else None
