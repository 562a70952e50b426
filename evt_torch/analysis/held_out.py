"""The calibration samples as the detector sees them now."""

from torch import Tensor

from ..conformal import CalibrationSet
from ..data import Points
from ..detectors import Detector


def used_samples(detector: Detector, held_out: CalibrationSet) -> tuple[Points, Tensor, Tensor]:
    """Return the calibration samples that count, with their scores and their labels."""
    used = slice(None) if held_out.used is None else held_out.used
    matches = (found.select(used) for found in held_out.each_matches())
    points = held_out.points.select(used)
    score = detector.score(points, matches).score
    if held_out.left_out_scores is not None:
        score = score.maximum(held_out.left_out_scores[used])
    return points, score, held_out.labels[used]
