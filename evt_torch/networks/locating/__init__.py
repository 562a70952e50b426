"""Finding a network's embedding by checking on a real batch."""

from .finding import FoundEmbedding, find_embedding

__all__ = ["FoundEmbedding", "find_embedding"]
