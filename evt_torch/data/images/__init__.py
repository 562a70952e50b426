"""From folders of image files to batches for a network."""

from .decoding import UnreadableImage, read_for_display, read_image
from .folders import IMAGE_SUFFIXES, Folder, composed, find_images
from .loading import Batch, Preparation, read_batches
from .preprocessing import Prepare, Preprocessing
from .sets import ImageSet, as_image_set
from .transforms import as_prepare, read_transform

__all__ = [
    "IMAGE_SUFFIXES",
    "Batch",
    "Folder",
    "ImageSet",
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
    "read_image",
    "read_transform",
]
