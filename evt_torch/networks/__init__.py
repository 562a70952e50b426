"""Networks by name, finding a network's embedding, and the loop that runs it over data."""
