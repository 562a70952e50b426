"""`OpenSetClassifier`, which joins a backbone and a head, and the ways to get one."""

from .attaching import attach
from .comparing import compare
from .model import OpenSetClassifier

__all__ = ["OpenSetClassifier", "attach", "compare"]
