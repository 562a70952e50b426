"""The fitted parameters that a head shows: one number, or with `per_class` one for each class."""

from collections.abc import Callable
from typing import TypeAlias

from ..detectors import ClassDetector, Detector

ByClass: TypeAlias = float | dict[int, float]


def for_each_class(detector: Detector, read: Callable[[ClassDetector], float]) -> ByClass:
    """Return the value that `read` gives. With `per_class`, return a dict of them by label.

    The label -1 stands for the test on the whole bank, which serves classes with few samples.
    """
    values = {own.label: read(own) for own in detector.each_detector()}
    return values if detector.history.per_class else next(iter(values.values()))


def describe_values(values: ByClass) -> str:
    """Return one value as text, or the range of the classes' values."""
    each = values.values() if isinstance(values, dict) else [values]
    lowest = f"{min(each):.4g}"
    highest = f"{max(each):.4g}"
    return lowest if lowest == highest else f"{lowest} to {highest} by class"
