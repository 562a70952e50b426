"""The base class, and one module or package per method."""

from ..diagnostics.inspection import Audit, Explanation
from ..labels import Verdict
from .base import Head
from .evm import EVM
from .fused import Fused
from .gevc import GEVC
from .gpdc import GPDC
from .loading import load

__all__ = ["EVM", "GEVC", "GPDC", "Audit", "Explanation", "Fused", "Head", "Verdict", "load"]
