"""State dicts, head files, the table of saved names, and old formats."""
