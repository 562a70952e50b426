"""Running a network over many images: quickly, in a chosen precision, and resuming if stopped."""

from .precision import PRECISIONS, Precision, autocast, usable_precision
from .resuming import Checkpoints
from .tuning import run_tuned

__all__ = ["PRECISIONS", "Checkpoints", "Precision", "autocast", "run_tuned", "usable_precision"]
