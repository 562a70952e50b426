"""Files of embeddings, and tables of features."""
