"""From folders of image files to batches for a network."""

from .decoding import UnreadableImage, read_image
from .folders import IMAGE_SUFFIXES, Folder, find_images
from .loading import Batch, read_batches
from .networks import is_own_network, load_network
from .preprocessing import Preprocessing

__all__ = [
    "IMAGE_SUFFIXES",
    "Batch",
    "Folder",
    "Preprocessing",
    "UnreadableImage",
    "find_images",
    "is_own_network",
    "load_network",
    "read_batches",
    "read_image",
]
