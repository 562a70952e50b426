"""One thin module per method, over a shared base."""

from .base import Head, Verdict
from .evm import EVM
from .gevc import GEVC
from .gpdc import GPDC

__all__ = ["EVM", "GEVC", "GPDC", "Head", "Verdict"]
