"""From tensors, tables, loaders and image files to checked rows and batches."""
