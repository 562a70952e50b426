"""`Parts`: a fitted head as one value, and the way from features to a verdict."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from .._support import OpenSetWarning, derived, upcast, warn_of, with_warnings
from ..conformal import CalibrationSet, Calibrator
from ..data import Data, Features, Verdict
from ..detectors import Detector, History, Method
from ..labels import ClassMap, Labeler, Numbering
from ..search import Backend
from ..stats import EmpiricalDistribution
from .provenance import Provenance


@dataclass(frozen=True)
class Parts:
    """Holds all that a fitted head is. Learning returns a new value, which the head then takes on.

    Attributes:
        detector: Gives the score.
        calibration, held_out, alpha: What the `calibrator` is made of.
        provenance: What the head remembers of its data, its classes among it.
        method: How the detector is fitted again, and what its scores mean before calibration.
    """

    detector: Detector
    calibration: EmpiricalDistribution | None
    held_out: CalibrationSet | None
    alpha: float
    provenance: Provenance
    method: Method

    def predict(self, samples: Features, labeler: Labeler) -> Verdict:
        """Return the score, the p-value and the label of each sample."""
        verdict = self.test(samples.embeddings)
        label = labeler.by_logits(samples)
        return verdict if label is None else with_label(verdict, label)

    def test(self, embeddings: Data) -> Verdict:
        """Return the verdict with the nearest class in the bank as the label."""
        score, _, nearest = self.detector(embeddings, self.backend)
        p_value = self.p_value(score, embeddings)
        unknown = p_value <= self.alpha
        return Verdict(nearest.masked_fill(unknown, -1), score, p_value, unknown)

    def p_value(self, score: Tensor, embeddings: Data | None) -> Tensor:
        """Return the p-values of scores. Thresholds by class need their `embeddings` too."""
        calibrator = self.calibrator
        if calibrator.by_class is None:
            return calibrator.p_value(score)
        if embeddings is None:
            raise ValueError("the head is calibrated by class; call p_value(score, embeddings)")
        points = self.detector.normalizer(self.detector.check(embeddings))
        return calibrator.p_value(score, points.rows)

    @property
    def backend(self) -> Backend:
        return self.method.backend

    @property
    def calibrator(self) -> Calibrator:
        return Calibrator(self.alpha, self._p_value_by_bank, self.calibration, self.held_out)

    def labeler(self, numbering: Numbering = "data", outputs: int | None = None) -> Labeler:
        """Return what gives labels in this `numbering`; see `Labeler` for the `outputs`."""
        return Labeler(self.classes(numbering), self.detector, self.backend, outputs)

    def labeler_for(self, samples: Features, numbering: Numbering) -> Labeler:
        """Return the labeler for `samples`. With no logits they are labelled as by a bare head."""
        return self.labeler(numbering, samples.outputs) if samples.outputs else self.labeler()

    def classes(self, numbering: Numbering = "data") -> ClassMap:
        """Return what translates between the class names, the labels and the outputs."""
        return _as_used(self.provenance.classes, self.detector.history, numbering)

    def remembering(self, **changes: Any) -> "Parts":
        """Return a copy in which these fields of the `provenance` are changed."""
        return replace(self, provenance=replace(self.provenance, **changes))

    def with_warnings(self, found: Sequence[OpenSetWarning], in_calibration: bool) -> "Parts":
        """Issue warnings about the fitted or the calibration data, and return a copy with them."""
        if in_calibration and self.held_out:
            warn_of(found)
            notes = with_warnings(self.held_out.notes, found)
            return replace(self, held_out=self.held_out.replace(notes=notes))
        if not found:
            return self
        warn_of(found, known=self.detector.history.notes or ())
        return replace(self, detector=self.detector.with_warnings(found))

    def _p_value_by_bank(self, score: Tensor) -> Tensor:
        p_value = self.method.p_value(upcast(score))
        second = self.detector.second_score
        return p_value if second is None else second.corrected(p_value)


@derived
def _as_used(saved: ClassMap, history: History, numbering: Numbering) -> ClassMap:
    """Return the `saved` classes, with what the `history` has done to them."""
    return replace(
        saved,
        numbering=numbering,
        fitted=history.classes,
        added=history.added,
        forgotten=history.forgotten,
        labelled=history.labelled,
    )


def with_label(verdict: Verdict, label: Tensor) -> Verdict:
    """Return the `verdict` with this `label` for each sample that is not unknown."""
    label = label.to(verdict.unknown.device).masked_fill(verdict.unknown, -1)
    return Verdict(label, verdict.score, verdict.p_value, verdict.unknown)
