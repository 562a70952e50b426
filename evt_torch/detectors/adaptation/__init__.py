"""Learning a second score from examples of unknowns, and from unlabelled traffic."""
