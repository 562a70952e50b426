"""From scores to conformal p-values, by held-out known samples."""

from .by_class import MIN_CLASS_GROUP, ClassThresholds, rows_needed
from .calibrator import NOT_HELD_OUT, Calibrator
from .coverage import check_coverage
from .held_out import CalibrationSet

__all__ = [
    "MIN_CLASS_GROUP",
    "NOT_HELD_OUT",
    "CalibrationSet",
    "Calibrator",
    "ClassThresholds",
    "check_coverage",
    "rows_needed",
]
