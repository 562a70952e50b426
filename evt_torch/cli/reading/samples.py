"""The samples of one input, or of one block of it."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import chain, compress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ...inputs.streams import join_batches

BLOCK_VALUES = 2**19
BLOCK_ROWS = 4096


def block_rows(width: int) -> int:
    return max(1, min(BLOCK_ROWS, BLOCK_VALUES // max(width, 1)))


@dataclass(frozen=True)
class Samples:
    """A row of `embeddings` for each of the `names`.

    `labels` are class numbers or class names. `predicted` is the network's choice, `paths` are
    the image files, and `columns` a table's features. `unreadable` gives the reason for each image
    that has no row.
    """

    source: Path
    embeddings: Tensor
    names: list[str]
    labels: Tensor | list[str] | None = None
    predicted: Tensor | None = None
    paths: list[Path] | None = None
    columns: list[str] | None = None
    unreadable: dict[str, str] = field(default_factory=dict)

    @classmethod
    def join(cls, blocks: Iterable["Samples"]) -> "Samples":
        parts = []

        def rows(block: Samples) -> tuple[Tensor, None]:
            parts.append(replace(block, embeddings=torch.empty(0)))
            return block.embeddings, None

        embeddings = torch.as_tensor(join_batches(map(rows, blocks), max_bytes=None)[0])
        fields = "names", "labels", "predicted", "paths"
        return replace(
            parts[0],
            embeddings=embeddings,
            unreadable={name: why for part in parts for name, why in part.unreadable.items()},
            **{name: _joined([getattr(part, name) for part in parts]) for name in fields},
        )

    def class_names(self) -> list[str] | None:
        """In alphabetical order; None unless the labels are names."""
        return sorted(set(self.labels)) if isinstance(self.labels, list) else None

    def numbers(self, classes: list[str] | None) -> Tensor | None:
        """The labels as numbers, for a head with these class names."""
        if not isinstance(self.labels, list):
            return self.labels
        if classes is None:  # the head has numbers only, to which names cannot be matched
            return None
        if strangers := sorted(set(self.labels) - set(classes)):
            raise ValueError(
                f"{self.source} has classes that the head was not fitted on, such as "
                f"{strangers[:3]}; it has to hold known samples only"
            )
        number = {name: label for label, name in enumerate(classes)}
        return torch.tensor([number[name] for name in self.labels])

    def where(self, flags: Tensor) -> "Samples":
        def some(values: Any) -> Any:
            if isinstance(values, list):
                return list(compress(values, flags.tolist()))
            return None if values is None else values[flags]

        fields = "embeddings", "names", "labels", "predicted", "paths"
        return replace(self, **{name: some(getattr(self, name)) for name in fields})


def _joined(parts: list[Any]) -> Any:
    if any(part is None for part in parts):
        return None
    return torch.cat(parts) if isinstance(parts[0], Tensor) else list(chain(*parts))
