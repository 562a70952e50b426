"""From held-out known rows to conformal p-values."""
