"""`Head`, which joins a detector, a calibrator and a labeler, and the four published methods."""

from .base import Head
from .evm import EVM
from .fused import Fused
from .gevc import GEVC
from .gpdc import GPDC
from .loading import load

__all__ = ["EVM", "GEVC", "GPDC", "Fused", "Head", "load"]
