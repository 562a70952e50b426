"""`attach`: finding a network's embeddings, running it, and matching a head to it."""

from .model import Embedded, OpenSetClassifier, Prediction, attach

__all__ = ["Embedded", "OpenSetClassifier", "Prediction", "attach"]
