"""`Features`: embedded samples, with what their source and their backbone say about them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn

from .._support import OpenSetWarning, from_array, linear_from, row_blocks
from .arrays import as_classes, is_unknown
from .spec import BackboneSpec, EmbeddingSource, PixelScale, join_parts
from .streams import join_rows

# All the logits of a large training set would not fit in memory. An image of a fitted class has
# that class among this many of its best.
RANKED_OUTPUTS = 32
RANKED_AT_ONCE = 4096  # rows, which bounds the memory for sorting them

# The fields of `Features` that have an entry for each sample, beside the embeddings.
_PER_SAMPLE = (
    *("targets", "target_names", "unused_entries", "cells"),
    *("names", "files", "groups", "logits", "ranking"),
)


class FinalLayer(NamedTuple):
    """What a first batch has shown of the way from a network's embeddings to its output.

    Attributes:
        linear: The layer that makes the logits from the embeddings, if there is one.
        may_be_projection: Whether only the network's structure says that its output is logits.
        example: The output and the embeddings of that batch, within the call that ran it.
    """

    linear: nn.Linear | None = None
    may_be_projection: bool = False
    example: tuple[Tensor, Tensor] | None = None

    def to_keep(self) -> "FinalLayer":
        """Return a copy on the CPU, which later training does not change."""
        linear = self.linear and linear_from(self.linear.weight.cpu(), self.linear.bias)
        return FinalLayer(linear, self.may_be_projection)


@dataclass(frozen=True)
class Features:
    """Embedded samples. A field is None where the source or the network has nothing to say.

    Attributes:
        embeddings: `(n, columns)`. A large set stays in a mapped file, as a NumPy array.
        targets: The classes, as `as_targets` gives them.
        target_names: The name of each target, where those are numbers that the data set has named.
        unused_entries: A record of the other entries of their batches that could be labels.
        cells: A record of the further columns of a table that lists their images.
        names: What each sample is called: an image's path, or a row's name.
        files: The path of each image.
        groups: Samples with the same value here, such as one patient's, are never split up.
        logits: The network's score for each class, `(n, outputs)`.
        ranking: In their place, the outputs with the largest logits, best first, on the CPU.
        outputs: The number of classes that the network has; 0 where there are no logits.
        input_size: The height and the width in which the network got all of them.
        pixel_scale: That of the network's input, where it came as tensors.
        spec, final_layer: Their backbone, where they are meant for a fit or to be kept.
        folder, unclear_classes: The `root` and the `unclear_classes` of their `ImageSet`.
        source: The folder or file that they all come from.
        columns: The names of a table's features.
        decimal: The decimal mark of a text table, if that is certain.
        unreadable: The reason for each file that has no sample here, by its path.
        warnings: What reading them has shown, for a fit to issue and to save.
    """

    embeddings: Tensor = field(default_factory=lambda: torch.empty(0, device="cpu"))
    targets: np.ndarray | None = None
    target_names: np.ndarray | None = None
    names: np.ndarray | None = None
    files: np.ndarray | None = None
    groups: np.ndarray | None = None
    logits: Tensor | None = None
    ranking: Tensor | None = None
    outputs: int = 0
    input_size: tuple[int, ...] | None = None
    spec: BackboneSpec | None = None
    final_layer: FinalLayer | None = None
    folder: Path | None = None
    unclear_classes: str | None = None
    source: Path | None = None
    columns: list[str] | None = None
    decimal: str | None = None
    unreadable: Mapping[str, str] = field(default_factory=dict)
    warnings: Sequence[OpenSetWarning] = ()
    unused_entries: np.ndarray | None = None
    pixel_scale: PixelScale | None = None
    cells: np.ndarray | None = None

    @classmethod
    def join(cls, blocks: Iterable["Features"], max_bytes: float | None = torch.inf) -> "Features":
        """Concatenate blocks. A field that only some of them have is dropped.

        Embeddings past `max_bytes` go to a file. None stands for as many as fit beside a bank.
        """
        parts: list[Features] = []

        def take_embeddings(block: Features) -> Tensor:
            parts.append(replace(block, embeddings=torch.empty(0, device="cpu")))
            return from_array(block.embeddings)

        embeddings = cast(Tensor, join_rows(map(take_embeddings, blocks), max_bytes))
        n_labelled = sum(part.targets is not None for part in parts)
        if 0 < n_labelled < len(parts):
            raise ValueError(
                f"only {n_labelled} of {len(parts)} batches have labels; label all or none"
            )
        joined = {name: _joined([getattr(part, name) for part in parts]) for name in _PER_SAMPLE}
        sizes = {part.input_size for part in parts}
        joined["input_size"] = sizes.pop() if len(sizes) == 1 else None
        joined["pixel_scale"] = PixelScale.join([part.pixel_scale for part in parts])
        return replace(parts[0], embeddings=embeddings, **joined)

    def __len__(self) -> int:
        return len(self.embeddings)

    @property
    def top_output(self) -> Tensor | None:
        """The network's own choice for each of these `ranked` samples."""
        return None if self.ranking is None else self.ranking[:, 0].long()

    def ranked(self, keeps_logits: bool = False) -> "Features":
        """Return a copy with a `ranking` of any `logits`, by default in their place."""
        if self.logits is None:
            return self
        ranking = torch.cat([_ranking(part) for part in self.logits.split(RANKED_AT_ONCE)])
        return replace(self, logits=self.logits if keeps_logits else None, ranking=ranking)

    def to(self, device: torch.device) -> "Features":
        """Return a copy with the embeddings and any logits on `device`."""
        logits = None if self.logits is None else self.logits.to(device)
        return replace(self, embeddings=self.embeddings.to(device), logits=logits)

    def joined(self, read: EmbeddingSource, into: EmbeddingSource) -> "Features":
        """Return the unjoined embeddings of the source `read` as the source `into` has them."""
        if read.joining is None:
            return self
        join = partial(join_parts, read=read.parts, joining=into.joining)
        rows = self.embeddings
        if isinstance(rows, Tensor):
            embeddings: Any = join(rows)
        else:  # they are in a file, as they may not fit in memory
            blocks = row_blocks(len(rows), rows.shape[1], torch.device("cpu"))
            embeddings = join_rows(join(torch.tensor(rows[x], device="cpu")) for x in blocks)
        return replace(
            self, embeddings=embeddings, spec=self.spec and replace(self.spec, source=into)
        )

    def as_made_by(self, backbone: BackboneSpec) -> "Features":
        """Return them as that `backbone` would give them, after a check that it could."""
        if self.spec is None:
            return self
        backbone.check_compatible(replace(self.spec, input_size=self.input_size))
        theirs = self.spec.source
        ours = backbone.source
        if theirs is None or ours is None or theirs.columns() == ours.columns():
            return self
        return self.joined(theirs, ours)

    def with_logits_on_cpu(self) -> "Features":
        return self if self.logits is None else replace(self, logits=self.logits.cpu())

    def with_class_names(self, class_names: Mapping[int, str]) -> "Features":
        """Return a copy with `target_names`, if every known target has a name."""
        if not class_names or self.targets is None or self.targets.dtype == object:
            return self
        labels = self.targets.tolist()
        if not all(label < 0 or label in class_names for label in labels):
            return self
        names = np.array([class_names.get(label, label) for label in labels], dtype=object)
        return replace(self, target_names=names)

    def without_embeddings(self) -> "Features":
        """Return a copy with one column of zeros for embeddings, which is cheap to copy."""
        return replace(self, embeddings=torch.zeros(len(self), 1, device="cpu"))

    def with_labels(self, labels: Any) -> "Features":
        """Return a copy with these class names or numbers, unless those are None."""
        if labels is None:
            return self
        return replace(self, targets=as_classes(labels, len(self)), target_names=None)

    def known_and_unknown(self) -> tuple["Features", "Features | None"]:
        """Return the known samples, and any that a negative label marks as unknown."""
        is_negative = None if self.targets is None else is_unknown(self.targets)
        if is_negative is None or not is_negative.any():
            return self, None
        if is_negative.all():
            source = self.source or "the known data"
            raise ValueError(f"every label in {source} is negative; give known samples")
        return self.select(~is_negative), self.select(is_negative)

    def select(self, which: Tensor | slice) -> "Features":
        """Return the samples that a slice picks, or a mask or an index on the CPU."""
        index = which if isinstance(which, slice) else which.numpy()
        present = {name: getattr(self, name) for name in ("embeddings", *_PER_SAMPLE)}
        picked = {name: x[index] for name, x in present.items() if x is not None}
        return replace(self, **picked)


def _ranking(logits: Tensor) -> Tensor:
    # Stable, so that the first of equal logits wins, as in `argmax`.
    order = logits.float().argsort(dim=1, descending=True, stable=True)
    return order[:, :RANKED_OUTPUTS].to("cpu", torch.int32)


def _joined(parts: list[Any]) -> Any:
    if any(part is None for part in parts):
        return None
    if isinstance(parts[0], Tensor):
        return torch.cat(parts)
    have_same_fields = len({part.dtype.names for part in parts}) == 1
    return np.concatenate(parts) if have_same_fields else None
