"""An embedding that is joined from several layers, or from several networks.

A network gives *unjoined* rows: every part that it reads, as it is, and then the main embedding.
`fit` picks parts and centres them. Joined rows have these parts in proportion to the main
embedding, which itself stays as it is, so that the logits can still be computed from it.
"""

import math
from collections.abc import Collection, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import torch
from torch import Tensor

from ..._support import ratio
from ..preprocessing import MAX_INPUT_PIXELS

Pooling: TypeAlias = Literal["mean", "std", "quadrants", "input", "result", "class token"]
"""How a layer becomes one vector. The last three are for a further network's usual embedding."""

Request: TypeAlias = Literal["auto"] | Sequence[str]
"""What `layer=` asks for, where that is not one layer."""

LAST = "last"  # in a request: each network's usual embedding
# The squared length of a network's inner parts together, beside 1 for its last layer. With more,
# inner layers cost AUROC on images like those that the network was trained on.
INNER_WEIGHT = 0.5

# What "auto" may join to the last layer: the poolings, by stage. On eight image sets, more
# choices than these two gained nothing.
CANDIDATES: dict[str, dict[int, tuple[Pooling, ...]]] = {
    "colour and texture": {1: ("mean", "std"), 2: ("mean", "std"), 3: ("mean", "std")},
    "texture and layout": {2: ("std", "quadrants"), 3: ("std", "quadrants")},
}


class Part(NamedTuple):
    """One vector that is read beside the main embedding.

    Attributes:
        is_inner: False for a further network's usual embedding.
        stage: For a candidate of "auto": after which quarter of its network it lies, from 1 to 3.
    """

    layer: str
    pooling: Pooling
    is_inner: bool = True
    stage: int | None = None
    width: int = 0

    @property
    def name(self) -> str:
        """What `layer=` calls it."""
        return self.layer if self.pooling == "mean" else f"{self.layer}:{self.pooling}"


class View(NamedTuple):
    """How images are standardised for one of several networks, and any `size` of its own."""

    mean: Sequence[float]
    std: Sequence[float]
    size: Sequence[int] | None = None

    @property
    def pixels(self) -> int:
        """Those of one image in that size, or 0 if it has none."""
        return abs(math.prod(map(int, self.size))) if self.size else 0


class Joining(NamedTuple):
    """The `parts` that are read for a `request`, and how they are joined.

    Attributes:
        views: How the image is standardised, and then how each of several networks gets it.
        centres: None until a fit. Then for each part what is subtracted from it, which is empty
            for nothing, or None if the part is not used.
        reason: Why these parts are used, if "auto" has chosen them.
    """

    request: Request
    parts: Sequence[Part]
    views: Sequence[View | None] = ()
    centres: Sequence[Sequence[float] | None] | None = None
    reason: str = ""

    @classmethod
    def parse(cls, saved: Sequence[Any]) -> "Joining":
        """Return the joining that JSON has turned into lists."""
        request, parts, views, *rest = saved
        views = [view and View(*view) for view in views]
        if any(view and view.pixels > MAX_INPUT_PIXELS for view in views):
            raise ValueError(f"one network's images would have over {MAX_INPUT_PIXELS:,} pixels")
        return cls(request, [Part(*part) for part in parts], views, *rest)

    def used(self) -> list[Part]:
        """Return the parts that the rows hold, which are all of them until a fit."""
        if self.centres is None:
            return list(self.parts)
        return [x for x, centre in zip(self.parts, self.centres, strict=True) if centre is not None]

    def fitted(self, rows: Tensor, chosen: Collection[Part]) -> "Joining":
        """Return a copy that uses the `chosen` inner parts, centred on these unjoined `rows`."""
        centres: list[list[float] | None] = []
        for part, values in zip(self.parts, _split(rows, self.parts), strict=False):
            if not part.is_inner:
                centres.append([])
            elif part in chosen:
                centres.append(values.mean(dim=0).float().tolist())
            else:
                centres.append(None)
        return self._replace(centres=centres)


def join_parts(rows: Tensor, read: Sequence[Part], joining: Joining | None) -> Tensor:
    """Join unjoined `rows`, which hold the parts `read`. With no `joining`, all are dropped."""
    *columns, main = _split(rows, read)
    if joining is None:
        return main
    assert joining.centres is not None
    by_name = {part.name: values for part, values in zip(read, columns, strict=True)}
    used = joining.used()
    n_inner = sum(part.is_inner for part in used)
    n_networks = 1 + len(used) - n_inner
    length = torch.linalg.vector_norm(main, dim=1, keepdim=True)

    scaled = []
    centres = [centre for centre in joining.centres if centre is not None]
    for part, centre in zip(used, centres, strict=True):
        values = by_name[part.name]
        weight = 1.0
        if part.is_inner:  # all images have much in common there, which would drown the rest
            values = values - torch.tensor(centre, dtype=values.dtype, device=values.device)
            weight = math.sqrt(INNER_WEIGHT * n_networks / n_inner)
        own_length = torch.linalg.vector_norm(values, dim=1, keepdim=True)
        scaled.append(values * ratio(weight * length, own_length))
    return torch.cat([*scaled, main], dim=1)


def _split(rows: Tensor, parts: Sequence[Part]) -> Sequence[Tensor]:
    """Return the columns of each part, and then those of the main embedding."""
    widths = [part.width for part in parts]
    return rows.split([*widths, rows.shape[1] - sum(widths)], dim=1)
