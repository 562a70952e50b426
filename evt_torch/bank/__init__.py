"""The memory bank: the normalised known embeddings that a head searches."""
