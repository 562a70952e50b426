"""The samples of one input, or of one block of it."""

import unicodedata
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from itertools import chain, compress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...data.streams import join_batches
from ..messages import note

# The size of a block, which bounds the memory that `score` needs.
BLOCK_VALUES = 2**19
BLOCK_ROWS = 4096


def block_rows(width: int) -> int:
    return max(1, min(BLOCK_ROWS, BLOCK_VALUES // max(width, 1)))


@dataclass(frozen=True)
class FileSamples:
    """A row of `embeddings` for each of the `names`.

    `labels` are class numbers or class names. `best_output` is as `LabelRule` gives it, `paths`
    are the image files, and `columns` a table's features. `unreadable` gives the reason for each
    image that has no row. `decimal` is the decimal mark of a text table, if that is certain.
    `softmax_doubt` is the baseline's score, where a network gave logits.
    """

    source: Path
    embeddings: Tensor
    names: list[str]
    labels: Tensor | list[str] | None = None
    best_output: Tensor | None = None
    paths: list[Path] | None = None
    columns: list[str] | None = None
    unreadable: dict[str, str] = field(default_factory=dict)
    decimal: str | None = None
    softmax_doubt: Tensor | None = None

    @classmethod
    def join(cls, blocks: Iterable["FileSamples"]) -> "FileSamples":
        """Concatenate blocks of one input. Large embeddings go to a temporary file."""
        parts = []

        def rows(block: FileSamples) -> tuple[Tensor, None]:
            parts.append(replace(block, embeddings=torch.empty(0)))
            return block.embeddings, None

        embeddings = torch.as_tensor(join_batches(map(rows, blocks), max_bytes=None)[0])
        fields = "names", "labels", "best_output", "paths", "softmax_doubt"
        return replace(
            parts[0],
            embeddings=embeddings,
            unreadable={name: why for part in parts for name, why in part.unreadable.items()},
            **{name: _joined([getattr(part, name) for part in parts]) for name in fields},
        )

    @property
    def targets(self) -> np.ndarray | None:
        """The labels in the form that the library takes."""
        if isinstance(self.labels, list):
            return np.array(self.labels, dtype=object)
        return None if self.labels is None else self.labels.numpy()

    def where(self, flags: Tensor) -> "FileSamples":
        """Return the samples where the mask `flags` is true."""

        def some(values: Any) -> Any:
            if isinstance(values, list):
                return list(compress(values, flags.tolist()))
            return None if values is None else values[flags]

        fields = "embeddings", "names", "labels", "best_output", "paths", "softmax_doubt"
        return replace(self, **{name: some(getattr(self, name)) for name in fields})


def known_targets(
    targets: np.ndarray | None, class_names: Collection[str], source: Path
) -> np.ndarray | None:
    """Return the targets of samples that should all be known to a head with these names.

    Names cannot be matched to a head that has numbers only, so the result is None then.
    """
    if targets is None or targets.dtype != object:
        return targets
    if not class_names:
        return None
    strangers = sorted(set(targets) - set(class_names))
    if strangers:
        raise ValueError(
            f"{source} has classes that the head was not fitted on, such as {strangers[:3]}; "
            "it has to hold known samples only"
        )
    return targets


def check_spellings(targets: np.ndarray | None, known: Iterable[str] = ()) -> list[str]:
    """Return any class names, with a note on those that differ only in case or the like."""
    names = sorted(set(targets)) if targets is not None and targets.dtype == object else []
    spellings: dict[str, str] = {}
    for name in *known, *names:
        plain = unicodedata.normalize("NFKC", name).casefold().strip(" .")
        other = spellings.setdefault(plain, name)
        if other != name:
            note(f"{other!r} and {name!r} count as two classes; if they are one, spell them alike")
    return names


def _joined(parts: list[Any]) -> Any:
    if any(part is None for part in parts):
        return None
    return torch.cat(parts) if isinstance(parts[0], Tensor) else list(chain(*parts))
