"""`attach`: finding a network's embeddings, running it, and matching a head to it."""

from .attaching import attach
from .model import OpenSetClassifier
from .results import Embedded, Prediction

__all__ = ["Embedded", "OpenSetClassifier", "Prediction", "attach"]
