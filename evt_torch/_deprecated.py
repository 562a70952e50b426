"""Names that a release offered, and that have no job any more. Each still works, and warns."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import is_dataclass, replace
from typing import TYPE_CHECKING, Any, cast

from torch import Tensor

from ._support.warnings import DataWarning

if TYPE_CHECKING:
    from .heads import Head


def _deprecated(name: str, instead: str, stacklevel: int = 3) -> None:
    warnings.warn(f"{name} is deprecated; {instead}", DeprecationWarning, stacklevel=stacklevel)


class DeprecatedHeadMembers:
    """The members that `Head` had up to 0.5."""

    @property
    def origin(self) -> dict[str, Any]:
        """What `set_origin` stored, or the head's provenance as JSON. Deprecated."""
        _deprecated("Head.origin", "use class_names or summary(), and metadata for your own values")
        fitted = cast("Head", self).fitted
        return (fitted.history.origin if fitted else None) or {}

    def set_origin(self, origin: dict[str, Any]) -> None:
        """Store JSON data in place of the provenance, until the next `fit`. Deprecated."""
        _deprecated("Head.set_origin", "keep your own values in metadata")
        head = cast("Head", self)
        fitted = head.require_fitted()
        head.fitted = fitted.replace(history=fitted.history.replace(origin=origin))

    def label_from_logits(
        self, logits: Tensor, embeddings: Tensor, label_of: list[int], is_dummy: bool
    ) -> Tensor:
        """Return the top output that is not forgotten, or a class that was added. Deprecated.

        `label_of` is the label that belongs to each logit. `is_dummy` if `fit` had only one label.
        """
        _deprecated("Head.label_from_logits", "call classify on the attached model")
        from .labels.matching import LabelMatch  # late, as low layers import this module
        from .labels.rule import LabelRule

        rule = LabelRule(cast("Head", self), "outputs", logits.shape[1])
        match = LabelMatch("single" if is_dummy else "same", list(label_of), 0, 0)
        rule.classes = replace(rule.classes, match=match, names={})
        return rule.classify(embeddings, rule.best_output(logits))

    def add_findings(self, findings: dict[str, str], in_calibration: bool = False) -> None:
        """Issue each message as a `DataWarning`, and save it under its key. Deprecated."""
        _deprecated("Head.add_findings", "use add_warnings")
        found = [DataWarning(message) for message in findings.values()]
        for warning, key in zip(found, findings, strict=True):
            warning.kind = key
        cast("Head", self).add_warnings(found, in_calibration)


class DeprecatedFusedMembers:
    """The members that `Fused` had in 0.5."""

    _given_match: Any = None

    @contextmanager
    def using_match(self, match: Any) -> Iterator[None]:
        """Within this block, take `match` for how labels relate to outputs. Deprecated."""
        _deprecated("Fused.using_match", "attach finds the match itself", stacklevel=4)
        self._given_match = match
        try:
            yield
        finally:
            del self._given_match


def warn_of_as_viewed(preprocessing: Any) -> None:
    """Warn if a user's own function says by an attribute how files are decoded for it."""
    if hasattr(preprocessing, "as_viewed") and not is_dataclass(preprocessing):
        instead = "use evt.Preprocessing(..., as_viewed=False), or an ImageFolder"
        _deprecated("as_viewed on a preprocessing function", instead, stacklevel=6)


def as_viewed(prepare: Any) -> bool:
    """Return the `as_viewed` of a recipe, or of a function that has the deprecated attribute."""
    return bool(getattr(prepare, "as_viewed", True))


def metrics_of_results(results: Any, per_set: bool) -> dict[str, float]:
    """Return what `Results.metrics` gave up to 0.5."""
    _deprecated("results.metrics", "use the callback's evaluation.to_dict()", stacklevel=4)
    from . import metrics  # late, as low layers import this module
    from .evaluation.figures import pooled

    known = results.known
    found = {}
    if results.unknown:
        found = metrics.summary(known, pooled(results.unknown.values()), results.correct)
    for name, verdict in results.unknown.items() if per_set else ():
        for key, value in metrics.summary(known, verdict, results.correct).items():
            if key not in ("accuracy", "false_rejection_rate"):
                found[f"{name}/{key}"] = value
    rate = metrics.false_rejection_rate(known.unknown[results.measured])
    return found | {"false_rejection_rate": rate}
