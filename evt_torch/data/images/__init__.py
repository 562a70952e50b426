"""From folders of image files to batches for a network."""

from ..cells import composed
from .batching import DecodedBatch, Positions, read_batches
from .collecting import as_image_set
from .decoding import UnreadableImage, read_for_display
from .folders import IMAGE_SUFFIXES, find_images
from .listing import ImageTable, lists_images
from .loading import Preparation
from .sets import ImageSet

__all__ = [
    "IMAGE_SUFFIXES",
    "DecodedBatch",
    "ImageSet",
    "ImageTable",
    "Positions",
    "Preparation",
    "UnreadableImage",
    "as_image_set",
    "composed",
    "find_images",
    "lists_images",
    "read_batches",
    "read_for_display",
]
