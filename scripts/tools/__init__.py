"""Programs to run on your own images, and the one that chooses the weights of `Fused`."""
