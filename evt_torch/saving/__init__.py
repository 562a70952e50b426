"""State dicts, head files, and the table of saved names."""
