"""`attach`: joining a network and a head."""

from ..data import Embedded
from .attaching import attach
from .comparing import compare
from .model import OpenSetClassifier, Prediction

__all__ = ["Embedded", "OpenSetClassifier", "Prediction", "attach", "compare"]
