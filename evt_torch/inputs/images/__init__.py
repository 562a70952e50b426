"""From folders of image files to batches for a network."""

from .decoding import UnreadableImage, read_for_display, read_image
from .folders import IMAGE_SUFFIXES, Folder, composed, find_images
from .loading import Batch, Preparation, read_batches
from .named import LoadedNetwork, NamedNetwork, open_network
from .networks import is_own_network, load_network
from .preprocessing import Prepare, Preprocessing
from .sets import ImageSet, as_image_set
from .transforms import as_prepare, read_transform

__all__ = [
    "IMAGE_SUFFIXES",
    "Batch",
    "Folder",
    "ImageSet",
    "LoadedNetwork",
    "NamedNetwork",
    "Preparation",
    "Prepare",
    "Preprocessing",
    "UnreadableImage",
    "as_image_set",
    "as_prepare",
    "composed",
    "find_images",
    "is_own_network",
    "load_network",
    "open_network",
    "read_batches",
    "read_for_display",
    "read_image",
    "read_transform",
]
