"""From folders of image files to batches for a network."""

from .batching import DecodedBatch, Positions, read_batches
from .decoding import UnreadableImage, read_for_display
from .loading import Preparation
from .preprocessing import Prepare, Preprocessing, as_prepare, read_transform
from .sets import IMAGE_SUFFIXES, ImageSet, as_image_set, composed, find_images

__all__ = [
    "IMAGE_SUFFIXES",
    "DecodedBatch",
    "ImageSet",
    "Positions",
    "Preparation",
    "Prepare",
    "Preprocessing",
    "UnreadableImage",
    "as_image_set",
    "as_prepare",
    "composed",
    "find_images",
    "read_batches",
    "read_for_display",
    "read_transform",
]
