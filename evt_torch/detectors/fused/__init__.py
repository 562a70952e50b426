"""The statistics of `Fused`: class means, logits, and the terms that join them."""
