"""`BackboneSpec`: how images become embeddings, and whether two such ways agree."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Literal, TypeAlias, get_args

import torch

from ..._support import OpenSetWarning, is_close, make_warning, warn_of
from ..preprocessing import Prepare, Preprocessing, are_same_steps
from .names import Named, named_as_json, named_from_json
from .pixel_scale import PixelScale
from .source import EmbeddingSource

Precision: TypeAlias = Literal["float32", "bfloat16"]
PRECISIONS = get_args(Precision)

SAME_WEIGHTS = 0.02  # relative; lets a cast to bfloat16 pass

Fingerprint: TypeAlias = list[list[float]]
"""A few values from weights all through a network."""

_REMEDY = "embed the images again with the head's own model, or fit a new head on these"


@dataclass(frozen=True)
class BackboneSpec:
    """Describes a backbone, for head files, embedding files and the cache.

    What is not known has its default, so the spec of embeddings in a plain array is empty.

    Attributes:
        source: Where in the network the embeddings are read.
        fingerprint: A few of the network's weights, by which it is recognised.
        probe: Its answer to a made-up input, by which it is recognised if the weights differ.
        network: How to build the network again, if it was attached by its name.
        preprocessing: How the images were prepared, if that is known and can be written down.
        has_default_preprocessing: Whether they were prepared as the named network's hub says.
        precision: The precision that the network ran in.
        input_size: The height and the width of the network's input, if all images had the same.
            For a head, those are its calibration images, or else the fitted ones.
        pixel_scale: That of the network's input, where it was measured.
    """

    source: EmbeddingSource | None = None
    fingerprint: Fingerprint | None = None
    probe: dict[str, Any] | None = None
    network: Named | None = None
    preprocessing: Preprocessing | None = None
    has_default_preprocessing: bool = False
    precision: Precision = "float32"
    input_size: tuple[int, ...] | None = None
    pixel_scale: PixelScale | None = None

    @classmethod
    def parse(cls, saved: Mapping[str, Any]) -> "BackboneSpec":
        """Return the spec that `as_json` has written, with any "input_size" beside it."""
        preprocessing = saved.get("preprocessing")
        input_size = saved.get("input_size")
        pixel_scale = saved.get("pixel_scale")
        return cls(
            source=EmbeddingSource.parse(saved.get("tap")),
            fingerprint=saved.get("weights"),
            probe=saved.get("probe"),
            network=named_from_json(saved.get("network")),
            preprocessing=Preprocessing(**preprocessing) if preprocessing else None,
            has_default_preprocessing=saved.get("has_default_preprocessing", False),
            precision=saved.get("precision", "float32"),
            input_size=input_size and tuple(input_size),
            pixel_scale=pixel_scale and PixelScale(*pixel_scale),
        )

    def as_json(self) -> dict[str, Any]:
        """Return the fields as files hold them. Each kind of file has its own place for a size."""
        return {
            "tap": self.source and list(self.source),
            "weights": self.fingerprint,
            "probe": self.probe,
            "network": named_as_json(self.network),
            "preprocessing": self.preprocessing and asdict(self.preprocessing),
            "has_default_preprocessing": self.has_default_preprocessing,
            "precision": self.precision,
            "pixel_scale": self.pixel_scale and list(self.pixel_scale),
        }

    def cache_key(self) -> dict[str, Any]:
        """Return what decides an image's embedding, beside the weights and their rounding."""
        return {
            "source": self.source and [*self.source.place(), self.source.output],
            "recipe": self.preprocessing and asdict(self.preprocessing),
        }

    @property
    def knows_preprocessing(self) -> bool:
        """Whether it says how to prepare a new image."""
        return self.preprocessing is not None or self.has_default_preprocessing

    def check_compatible(self, other: "BackboneSpec") -> None:
        """Check that embeddings from the `other` backbone can stand for this one's.

        Another network or layer is an error. Images that were prepared otherwise are a warning.
        """
        if self.fingerprint and not self.has_fingerprint(other.fingerprint or []):
            raise ValueError(f"the embeddings are from another network than the head's; {_REMEDY}")
        if self.source and other.source:
            _require_same_layers(self.source, other.source)
        found = self.check_preprocessing(other.preprocessing)
        found = found or self.check_pixel_scale(other.pixel_scale)
        warn_of(found or self.check_input_size(other.input_size))

    def has_fingerprint(self, fingerprint: Fingerprint) -> bool:
        """Return whether `fingerprint` is of the same weights as this one's."""
        own = self.fingerprint or []
        return len(own) == len(fingerprint) and all(
            is_close(torch.tensor(a, device="cpu"), torch.tensor(b, device="cpu"), SAME_WEIGHTS)
            for a, b in zip(fingerprint, own, strict=True)
        )

    def check_preprocessing(self, given: Prepare | None) -> list[OpenSetWarning]:
        """Return a warning if the `given` preprocessing is known to differ from this one's."""
        own = self.preprocessing
        if own is None or not isinstance(given, Preprocessing) or are_same_steps(given, own):
            return []
        return [
            make_warning("other_preprocessing", given=given.describe(), recorded=own.describe())
        ]

    def check_pixel_scale(self, scale: PixelScale | None) -> list[OpenSetWarning]:
        """Return a warning if images of this `scale` were normalised otherwise than this one's."""
        if scale is None:
            return []
        own = self.pixel_scale
        if self.preprocessing and not (own and own.step):
            own = PixelScale.given_by(self.preprocessing)
        if own is None or not scale.is_unlike(own):
            return []
        return [make_warning("other_scale", given=scale.describe(), expected=own.describe())]

    def check_input_size(self, size: tuple[int, ...] | None) -> list[OpenSetWarning]:
        """Return a warning if the network gets images of another `size` than this one's."""
        if not (size and self.input_size) or size == self.input_size:
            return []
        given, fitted = ("{} x {}".format(*sides) for sides in (size, self.input_size))
        return [make_warning("other_size", size=given, fitted=fitted)]


def _require_same_layers(ours: EmbeddingSource, theirs: EmbeddingSource) -> None:
    if theirs.columns() == ours.columns() or theirs.can_be_joined_as(ours):
        return
    difference = f"the {theirs.describe()}, but the head was fitted on the {ours.describe()}"
    if theirs.describe() == ours.describe():
        difference = "from the head's layers, but joined by another fit or prepared otherwise"
    raise ValueError(f"the embeddings are {difference}; {_REMEDY}")
