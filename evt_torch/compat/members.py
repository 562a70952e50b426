"""Members that a release offered, and that the package no longer needs. Each still works.

Importing this module adds them to their classes. Those that are deprecated say so with a warning.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np
from torch import Tensor, nn

from .. import metrics
from .._support import DataWarning
from ..analysis.discovery.candidates import Candidates
from ..analysis.evaluation.evaluation import Evaluation
from ..analysis.evaluation.figures import Results, pooled
from ..backbone.forward_pass import Outputs
from ..backbone.reading import DataReader
from ..classifier import OpenSetClassifier
from ..data import Features, NetworkInputs, Verdict
from ..detectors import BankUpdate
from ..heads import Fused, Head
from ..heads.provenance import Provenance
from ..labels import Numbering
from ..stats import LabelMatch
from .deprecation import deprecated
from .extending import extends


@extends(Head)
class _Head:
    @property
    def origin(self: Any) -> dict[str, Any]:
        """What `set_origin` stored, or the head's provenance as JSON. Deprecated."""
        deprecated("Head.origin", "use class_names or summary(), and metadata for your own values")
        return (self.fitted.history.origin if self.fitted else None) or {}

    def set_origin(self: Any, origin: dict[str, Any]) -> None:
        """Store JSON data in place of the provenance, until the next `fit`. Deprecated."""
        deprecated("Head.set_origin", "keep your own values in metadata")
        fitted = self.require_fitted()
        self.fitted = fitted.replace(history=fitted.history.replace(origin=origin))

    def label_from_logits(
        self: Any, logits: Tensor, embeddings: Tensor, label_of: list[int], is_dummy: bool
    ) -> Tensor:
        """Return the top output that is not forgotten, or a class that was added. Deprecated.

        `label_of` is the label that belongs to each logit. `is_dummy` if `fit` had only one label.
        """
        deprecated("Head.label_from_logits", "call classify on the attached model")
        labeler = self.parts().labeler("outputs", logits.shape[1])
        match = LabelMatch("single" if is_dummy else "same", list(label_of), 0, 0)
        labeler.classes = replace(labeler.classes, match=match, names={})
        return labeler.by_output(labeler.best_output(logits), embeddings).to(self.device)

    def add_findings(self: Any, findings: dict[str, str], in_calibration: bool = False) -> None:
        """Issue each message as a `DataWarning`, and save it under its key. Deprecated."""
        deprecated("Head.add_findings", "use add_warnings")
        found = [DataWarning(message) for message in findings.values()]
        for warning, key in zip(found, findings, strict=True):
            warning.kind = key
        self.add_warnings(found, in_calibration)


@extends(Fused)
class _Fused:
    @contextmanager
    def using_match(self: Any, match: Any) -> Iterator[None]:
        """Within this block, take `match` for how labels relate to outputs. Deprecated."""
        deprecated("Fused.using_match", "attach finds the match itself")

        def fit_matcher(update: BankUpdate, whole: Any) -> Any:
            return type(self)._fit_matcher(
                self, update._replace(match=match or update.match), whole
            )

        vars(self)["_fit_matcher"] = fit_matcher
        try:
            yield
        finally:
            del vars(self)["_fit_matcher"]


@extends(Provenance)
class _Provenance:
    """Up to 0.7 these were fields of its own."""

    source = property(attrgetter("backbone.source"))
    fingerprint = property(attrgetter("backbone.fingerprint"))
    probe = property(attrgetter("backbone.probe"))
    network = property(attrgetter("backbone.network"))
    preprocessing = property(attrgetter("backbone.preprocessing"))
    has_default_preprocessing = property(attrgetter("backbone.has_default_preprocessing"))
    precision = property(attrgetter("backbone.precision"))
    input_size = property(attrgetter("backbone.input_size"))


class LabelRule:
    """The labeler of a model, with the calls that it had up to 0.7."""

    def __init__(self, head: Head, numbering: Numbering, outputs: int | None) -> None:
        self.head = head
        self._labeler = head.parts().labeler(numbering, outputs)
        self.classes = self._labeler.classes
        self.reads_logits = self._labeler.reads_logits

    def best_output(self, logits: Tensor | None) -> Tensor | None:
        """Return the best output that may be given, or None if the `logits` have no say."""
        if logits is None or not self.reads_logits:
            return None
        return self._labeler.best_output(logits)

    def classify(self, embeddings: Tensor, best_output: Tensor | None) -> Tensor:
        """Return the label that each sample would get if nothing were rejected."""
        if best_output is None:
            return self.head.classify(embeddings)
        return self._labeler.by_output(best_output, embeddings).to(self.head.device)

    def judge(self, embeddings: Tensor, best_output: Tensor | None) -> Verdict:
        """Return the head's verdict, with this rule's label where the sample is known."""
        if best_output is None:
            return self.head(embeddings)
        verdict = self.head.parts().test(embeddings)
        label = self.classify(embeddings, best_output).to(verdict.unknown.device)
        return verdict._replace(label=label.masked_fill(verdict.unknown, -1))


@extends(OpenSetClassifier)
class _OpenSetClassifier:
    """The package's other tools called these up to 0.7."""

    def reader(self: Any, may_skip: bool = False) -> DataReader:
        """Return what turns data into the network's inputs. It `may_skip` unreadable files."""
        return self.backbone.reader(self.recipient, on_unreadable="warn" if may_skip else "raise")

    def in_float32(self: Any, head: Head) -> OpenSetClassifier:
        """Return a copy with this `head`, which runs the same network in float32."""
        return self.for_export(head)

    def run(self: Any, inputs: NetworkInputs, targets: np.ndarray | None = None) -> Outputs:
        """Run the network once. The first pass finds the embedding, unless the head knows it."""
        return self.backbone.run(self.recipient, None, inputs, targets)

    def label_rule(self: Any) -> LabelRule:
        """Return the rule that labels this model's images."""
        has_no_logits = self.source is not None and self.source.output == "embedding"
        return LabelRule(self.head, self.labels, 0 if has_no_logits else None)

    def read_logits(self: Any, outputs: Outputs) -> tuple[LabelRule, Tensor | None]:
        """Return the rule for these `outputs`, and the best outputs if the logits have a say."""
        rule = LabelRule(self.head, self.labels, outputs.as_features().outputs)
        return rule, rule.best_output(outputs.class_scores)


@extends(Evaluation)
class _Evaluation:
    def __init__(
        self,
        head: Head,
        known: Features,
        unknown: Mapping[str, Features],
        numbering: Numbering = "data",
        module: nn.Module | None = None,
        measured: Tensor | None = None,
    ) -> None:
        """Evaluate the `head` on these samples. Call `evaluate` instead."""
        vars(self).update(vars(head.evaluate_features(known, unknown, numbering, module, measured)))


@extends(Candidates)
class _Candidates:
    def __init__(self, head: Head, samples: Features, numbers: Tensor) -> None:
        """Describe the groups with these `numbers`. Call `find_candidates` instead."""
        parts = head.parts()
        labeler = parts.labeler_for(samples, "data")
        no_shift = numbers.new_zeros(len(numbers)).bool()
        subject = head.report_subject()
        found = Candidates.of(subject, samples, numbers, no_shift, labeler, parts.test)
        vars(self).update(vars(found))


@extends(Results)
class _Results:
    def metrics(self: Any, per_set: bool) -> dict[str, float]:
        """Return the metrics of all unknowns together, and if asked each set's too. Deprecated."""
        deprecated("results.metrics", "use the callback's evaluation.to_dict()")
        known = self.known
        found = {}
        if self.unknown:
            found = metrics.summary(known, pooled(self.unknown.values()), self.correct)
        for name, verdict in self.unknown.items() if per_set else ():
            for key, value in metrics.summary(known, verdict, self.correct).items():
                if key not in ("accuracy", "false_rejection_rate"):
                    found[f"{name}/{key}"] = value
        rate = metrics.false_rejection_rate(known.unknown[self.measured])
        return found | {"false_rejection_rate": rate}
