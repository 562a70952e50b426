"""From scores to conformal p-values, and to a review rule, by held-out known samples."""

from .by_class import MIN_CLASS_GROUP, ClassThresholds, rows_needed
from .calibrator import NOT_HELD_OUT, Calibrator
from .coverage import check_coverage
from .held_out import CalibrationSet
from .review import ReviewGoal, ReviewRule, RiskModel

__all__ = [
    "MIN_CLASS_GROUP",
    "NOT_HELD_OUT",
    "CalibrationSet",
    "Calibrator",
    "ClassThresholds",
    "ReviewGoal",
    "ReviewRule",
    "RiskModel",
    "check_coverage",
    "rows_needed",
]
