"""The default head: the nearest neighbour, combined with what the classifier knows."""

from .head import Fused

__all__ = ["Fused"]
