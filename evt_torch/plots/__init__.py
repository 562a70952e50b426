"""Plots of a head's results and of its fit.

Each function draws on `ax`, or on a new pyplot figure, and returns the axes.
"""

from .diagnostics import boundary, hill, tail_qq
from .images import neighbours
from .results import histogram, oscr, rejection_rate, roc

__all__ = [
    "boundary",
    "hill",
    "histogram",
    "neighbours",
    "oscr",
    "rejection_rate",
    "roc",
    "tail_qq",
]
