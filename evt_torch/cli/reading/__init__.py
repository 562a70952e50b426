"""From the paths on a command line to embeddings: images, files of arrays, and tables."""
