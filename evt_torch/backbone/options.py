"""What a backbone is told for one call: whom the embeddings are for, and how to read the data."""

from os import PathLike
from typing import NamedTuple

import torch

from ..data import Unreadable
from ..data.spec import BackboneSpec


class Recipient(NamedTuple):
    """All that a backbone knows of the head that gets its embeddings.

    Attributes:
        device: Where the embeddings are wanted.
        spec: The backbone that the head was fitted on, as far as it knows.
        width: That of its fitted embeddings, or None if it is not fitted.
        is_from_file: If so, a mismatch is an error. A head at hand may be about to be fitted anew.
        is_sharded: Whether it joins what the ranks give it, whatever their networks.
    """

    device: torch.device
    spec: BackboneSpec = BackboneSpec()
    width: int | None = None
    is_from_file: bool = False
    is_sharded: bool = False

    @property
    def is_fitted(self) -> bool:
        return self.width is not None


class PassOptions(NamedTuple):
    """How one call reads its data.

    Attributes:
        cache: A folder in which the embeddings of image files are kept.
        keeps_logits: If not, only the ranking of the best outputs is kept.
        learnt_as: What warnings call the data, if a head is to learn from it. It is then also
            checked for random augmentation, and its features carry the warnings, to be saved.
        max_bytes: As in `Features.join`.
    """

    cache: str | PathLike[str] | None = None
    on_unreadable: Unreadable = "warn"
    reads_labels: bool = True
    keeps_logits: bool = False
    learnt_as: str | None = None
    max_bytes: float | None = None
