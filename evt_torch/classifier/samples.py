"""What a network gave for some images, and joining that over batches."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from ..inputs.streams import join_batches
from ..inputs.targets import join_targets


class Samples(NamedTuple):
    """`embeddings` with their `targets`, if any, and the classes `predicted` by any logits."""

    embeddings: Tensor
    targets: np.ndarray | None
    predicted: Tensor | None

    def select(self, which: Tensor) -> "Samples":
        targets = None if self.targets is None else self.targets[which.numpy()]
        predicted = None if self.predicted is None else self.predicted[which]
        return Samples(self.embeddings[which], targets, predicted)


def join_samples(batches: Iterable[Samples], max_bytes: float | None = torch.inf) -> Samples:
    """Embeddings past `max_bytes` go to a file; None is as many as fit beside a bank."""
    targets, predicted = [], []

    def embeddings() -> Iterator[tuple[Tensor, None]]:
        for batch in batches:
            targets.append(batch.targets)
            predicted.append(batch.predicted)
            yield batch.embeddings, None

    rows = cast(Tensor, join_batches(embeddings(), max_bytes)[0])
    classes = None if predicted[0] is None else torch.cat(cast(list[Tensor], predicted))
    return Samples(rows, join_targets(targets), classes)
