"""`evt-torch demo`."""
