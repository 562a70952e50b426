"""Let a trained classifier answer "unknown", at a false-rejection rate that you choose."""

from .classifier import OpenSetClassifier, Prediction, attach
from .heads import EVM, GEVC, GPDC, Head, Verdict

__version__ = "0.1.0"

__all__ = ["EVM", "GEVC", "GPDC", "Head", "OpenSetClassifier", "Prediction", "Verdict", "attach"]
