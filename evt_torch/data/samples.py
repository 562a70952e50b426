"""What a network gave for some images, and joining that over batches."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from ..networks.forward_pass import Outputs
from .streams import join_batches
from .targets import join_targets

# All the logits of a large training set would not fit in memory. An image of a fitted class has
# that class among this many of its best.
RANKED_OUTPUTS = 32


class Samples(NamedTuple):
    """Embeddings, with what the data and the network say about their classes.

    Attributes:
        embeddings: `(n, columns)`.
        targets: As `as_targets` gives them, if the data has any.
        ranking: The outputs with the largest logits, best first, `(n, ranks)` on the CPU. None
            where there are no logits.
        outputs: The number of classes that the network has; 0 where there are no logits.
        names: The name of each target, where the targets are numbers that the data set has named.
    """

    embeddings: Tensor
    targets: np.ndarray | None = None
    ranking: Tensor | None = None
    outputs: int = 0
    names: np.ndarray | None = None

    @classmethod
    def of(cls, outputs: Outputs, targets: np.ndarray | None) -> "Samples":
        """Return the samples of one forward pass."""
        scores = outputs.class_scores
        if scores is None:
            return cls(outputs.embeddings, targets)
        # Stable, so that the first of equal logits wins, as in `argmax`.
        order = scores.float().argsort(dim=1, descending=True, stable=True)
        ranking = order[:, :RANKED_OUTPUTS].to("cpu", torch.int32)
        return cls(outputs.embeddings, targets, ranking, scores.shape[1])

    @property
    def top_output(self) -> Tensor | None:
        """The network's own choice for each sample."""
        return None if self.ranking is None else self.ranking[:, 0].long()

    def named(self, class_names: Mapping[int, str]) -> "Samples":
        """Return a copy with the `names` of its targets, if every known target has one."""
        if not class_names or self.targets is None or self.targets.dtype == object:
            return self
        labels = self.targets.tolist()
        if not all(label < 0 or label in class_names for label in labels):
            return self
        names = np.array([class_names.get(label, label) for label in labels], dtype=object)
        return self._replace(names=names)

    def select(self, which: Tensor) -> "Samples":
        """Return the samples that a mask or an index on the CPU picks."""
        return Samples(
            self.embeddings[which],
            None if self.targets is None else self.targets[which.numpy()],
            None if self.ranking is None else self.ranking[which],
            self.outputs,
            None if self.names is None else self.names[which.numpy()],
        )


def join_samples(batches: Iterable[Samples], max_bytes: float | None = torch.inf) -> Samples:
    """Concatenate batches.

    Embeddings past `max_bytes` go to a file. None stands for as many as fit beside a bank.
    """
    parts: list[Samples] = []

    def embeddings() -> Iterator[tuple[Tensor, None]]:
        for batch in batches:
            parts.append(batch._replace(embeddings=torch.empty(0)))
            yield batch.embeddings, None

    rows = cast(Tensor, join_batches(embeddings(), max_bytes)[0])
    rankings = [part.ranking for part in parts if part.ranking is not None]
    names = [part.names for part in parts if part.names is not None]
    return Samples(
        rows,
        join_targets([part.targets for part in parts]),
        torch.cat(rankings) if rankings else None,
        parts[0].outputs,
        np.concatenate(names) if len(names) == len(parts) else None,
    )
