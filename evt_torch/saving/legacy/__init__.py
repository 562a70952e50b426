"""Reading what earlier releases saved. Nothing here is needed for a new file."""
