"""What a head and a model answer for a batch."""

from typing import NamedTuple

from torch import Tensor

from .._support import exportable


@exportable
class Verdict(NamedTuple):
    """A head's answer: four tensors `(batch,)` on its device.

    Attributes:
        label: The class, or -1 where unknown; 0 if `fit` had no labels. It is that of the
            best-matching bank row or class centre, or the one that the head's model gives.
        score: Higher is more novel; always finite.
        p_value: In [0, 1]; never rises with `score`.
        unknown: `p_value <= alpha`.
    """

    label: Tensor
    score: Tensor
    p_value: Tensor
    unknown: Tensor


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
