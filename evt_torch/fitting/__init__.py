"""From a bank to a fitted state: updates, leave-one-out matches, and detectors."""
