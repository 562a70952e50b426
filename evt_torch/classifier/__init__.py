"""`attach`: joining a network and a head."""

from ..data import Embedded
from .attaching import attach
from .model import OpenSetClassifier, Prediction

__all__ = ["Embedded", "OpenSetClassifier", "Prediction", "attach"]
