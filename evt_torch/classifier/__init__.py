"""`attach`: joining a network and a head."""

from .attaching import attach
from .model import Embedded, OpenSetClassifier, Prediction

__all__ = ["Embedded", "OpenSetClassifier", "Prediction", "attach"]
