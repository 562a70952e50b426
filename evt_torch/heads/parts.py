"""`Parts`: a fitted head as one value, and the way from features to a verdict."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from .._support import OpenSetWarning, derived, upcast, warn_of, with_warnings
from ..conformal import CalibrationSet, Calibrator, ReviewRule, RiskModel
from ..data import Data, Features, Verdict
from ..data.results import with_review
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
        review_rule: Gives the risk, if one has been set.
    """

    detector: Detector
    calibration: EmpiricalDistribution | None
    held_out: CalibrationSet | None
    alpha: float
    provenance: Provenance
    method: Method
    review_rule: ReviewRule | None = None

    def predict(self, samples: Features, labeler: Labeler) -> Verdict:
        """Return the score, the p-value and the label of each sample, and any review."""
        verdict, nearest = self.test_and_classify(samples.embeddings)
        label = labeler.by_logits(samples)
        if label is None:
            return self._with_review(verdict, samples, nearest)
        return self.with_label(verdict, label, samples, labeler)

    def with_label(
        self, verdict: Verdict, label: Tensor, samples: Features, labeler: Labeler
    ) -> Verdict:
        """Return the `verdict` with the `label` of the logits for each sample that is known."""
        label = label.to(verdict.unknown.device)
        given = label.masked_fill(verdict.unknown, -1)
        verdict = Verdict(given, verdict.score, verdict.p_value, verdict.unknown)
        if self.review_rule is None:
            return verdict
        return self._with_review(verdict, samples, labeler.in_data_numbering(label, samples))

    def test(self, embeddings: Data) -> Verdict:
        """Return the verdict with the nearest class in the bank as the label."""
        return self.test_and_classify(embeddings)[0]

    def test_and_classify(self, embeddings: Data) -> tuple[Verdict, Tensor]:
        """Return what `test` does, and the nearest class of the unknown samples too."""
        score, _, nearest = self.detector(embeddings, self.backend)
        p_value = self.p_value(score, embeddings)
        unknown = p_value <= self.alpha
        return Verdict(nearest.masked_fill(unknown, -1), score, p_value, unknown), nearest

    def class_score_input(self, embeddings: Data, model: RiskModel) -> Tensor:
        """Return the embeddings as the class scores of this `model` take them."""
        rows = self.detector.check(embeddings, finite=False)
        return rows if model.reads_layer else self.detector.normalizer(rows).rows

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

    def _with_review(self, verdict: Verdict, samples: Features, label: Tensor) -> Verdict:
        """Add what any review rule says of each `label`, which is in the data's numbering."""
        rule = self.review_rule
        if rule is None:
            return verdict
        x = self.class_score_input(samples.embeddings, rule.risk)
        return with_review(verdict, *rule(x, label, verdict.p_value, verdict.unknown))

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
