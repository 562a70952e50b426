"""Finding a network's embedding by checking on a real batch."""

from .finding import FoundEmbedding, find_embedding
from .parts import find_requested, read_layer_argument

__all__ = ["FoundEmbedding", "find_embedding", "find_requested", "read_layer_argument"]
