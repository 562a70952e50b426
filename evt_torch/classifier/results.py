"""What an attached classifier returns."""

from typing import NamedTuple

from torch import Tensor

from .._support.tracing import exportable


@exportable
class Prediction(NamedTuple):
    """The answer for a batch of images, on the head's device.

    Attributes:
        logits: The network's own output, `(batch, columns)`; a feature extractor's features.
        label: The class, or -1 where unknown. `labels=` in `attach` says how it is numbered, and
            `class_names` gives its name.
        score: Higher is more novel; always finite.
        p_value: In [0, 1]; never rises with `score`.
        unknown: `p_value <= alpha`.
    """

    logits: Tensor
    label: Tensor
    score: Tensor
    p_value: Tensor
    unknown: Tensor


class Embedded(NamedTuple):
    """What `embed` returns: `embeddings` `(n, columns)`, and `labels` `(n,)` or None."""

    embeddings: Tensor
    labels: Tensor | None
