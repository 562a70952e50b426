"""From folders of image files to batches for a torchvision network."""

from .decoding import UnreadableImage, read_image
from .folders import Folder, find_images
from .loading import Batch, read_batches
from .networks import load_network
from .preprocessing import Preprocessing

__all__ = [
    "Batch",
    "Folder",
    "Preprocessing",
    "UnreadableImage",
    "find_images",
    "load_network",
    "read_batches",
    "read_image",
]
