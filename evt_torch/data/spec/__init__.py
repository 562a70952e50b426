"""Descriptions of a backbone as plain values, which files can hold and which need no network."""

from .backbone_spec import PRECISIONS, SAME_WEIGHTS, BackboneSpec, Fingerprint, Precision
from .joining import CANDIDATES, LAST, Joining, Part, Pooling, Request, View, join_parts
from .names import (
    Named,
    NamedNetwork,
    NamedNetworks,
    describe_network,
    each_named,
    is_own_network,
    named_as_json,
)
from .pixel_scale import PixelScale
from .source import EmbeddingSource, Output, plain_name

__all__ = [
    "CANDIDATES",
    "LAST",
    "PRECISIONS",
    "SAME_WEIGHTS",
    "BackboneSpec",
    "EmbeddingSource",
    "Fingerprint",
    "Joining",
    "Named",
    "NamedNetwork",
    "NamedNetworks",
    "Output",
    "Part",
    "PixelScale",
    "Pooling",
    "Precision",
    "Request",
    "View",
    "describe_network",
    "each_named",
    "is_own_network",
    "join_parts",
    "named_as_json",
    "plain_name",
]
