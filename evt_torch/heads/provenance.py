"""What a head remembers of where its embeddings came from, and of its classes.

The head only stores this as JSON, and drops it at its next `fit`.
"""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

from ..data.images import Preprocessing
from ..diagnostics.accuracy import Accuracy
from ..labels.classes import Classes, Numbering
from ..labels.matching import LabelMatch
from ..labels.rule import LabelRule
from ..networks.by_name import NamedNetwork
from ..networks.layers import EmbeddingSource
from ..networks.precision import Precision
from ..saving.legacy.provenance import listed_names, upgraded
from . import Head

LONGEST_CLASS_LIST = 10**6  # a class may have been taught under a huge number


@dataclass(frozen=True)
class Origin:
    """Describes a fitted head's data. A head that was fitted on its own has only the defaults.

    Attributes:
        source: Where in the network the embeddings are read.
        fingerprint: A few of the network's weights, by which it is recognised.
        probe: Its answer to a made-up input, by which it is recognised if the weights differ.
        network: How to build the network again, if it was attached by its name.
        preprocessing: How the images were prepared, if that is known and can be written down.
        has_default_preprocessing: Whether they were prepared as the named network's hub says.
        precision: The precision that the network ran in.
        classes: The names of the classes, and their outputs.
        numbering: Whose numbering the labels have, if the user or the interface chose one.
        head_reason: Why this kind of head was fitted, for `summary`.
        accuracy: Of the labels, as last measured.
        accuracy_state: What `label_state` gave then.
        lists_classes: Whether `head.metadata["classes"]` is kept up, as the command line does.
    """

    source: EmbeddingSource | None = None
    fingerprint: list[list[float]] | None = None
    probe: dict[str, Any] | None = None
    network: NamedNetwork | None = None
    preprocessing: Preprocessing | None = None
    has_default_preprocessing: bool = False
    precision: Precision = "float32"
    classes: Classes = field(default_factory=Classes)
    numbering: Numbering | None = None
    head_reason: str | None = None
    accuracy: Accuracy | None = None
    accuracy_state: list[Any] | None = None
    lists_classes: bool = False

    @classmethod
    def of(cls, head: Head) -> "Origin":
        """Read it from `head`, whichever release fitted that."""
        if head.fitted is None:
            return cls()
        saved = upgraded(head.fitted.history.origin or {}, head)
        classes = _read_classes(saved.get("classes") or {})
        return cls(
            source=_build(EmbeddingSource, saved.get("tap")),
            fingerprint=saved.get("weights"),
            probe=saved.get("probe"),
            network=_build(NamedNetwork, saved.get("network")),
            preprocessing=_build(Preprocessing, saved.get("preprocessing")),
            has_default_preprocessing=saved.get("has_default_preprocessing", False),
            precision=saved.get("precision", "float32"),
            classes=replace(classes, names=listed_names(head) | classes.names),
            numbering=saved.get("numbering"),
            head_reason=saved.get("head"),
            accuracy=_build(Accuracy, saved.get("accuracy")),
            accuracy_state=saved.get("accuracy_state"),
            lists_classes=saved.get("lists_classes", False),
        )

    def write(self, head: Head) -> None:
        """Store it in the fitted `head`."""
        saved = {
            "tap": self.source and list(self.source),
            "weights": self.fingerprint,
            "probe": self.probe,
            "network": self.network and self.network._asdict(),
            "preprocessing": self.preprocessing and asdict(self.preprocessing),
            "has_default_preprocessing": self.has_default_preprocessing,
            "precision": self.precision,
            "classes": _classes_as_json(self.classes),
            "numbering": self.numbering,
            "head": self.head_reason,
            "accuracy": self.accuracy and self.accuracy._asdict(),
            "accuracy_state": self.accuracy_state,
            "lists_classes": self.lists_classes,
        }
        fitted = head.require_fitted()
        head.fitted = fitted.replace(history=fitted.history.replace(origin=saved))
        if self.lists_classes:
            head.metadata = _with_class_list(head.metadata, self.classes.names)


def update_origin(head: Head, **changes: Any) -> None:
    """Change some fields of the origin that `head` stores."""
    replace(Origin.of(head), **changes).write(head)


def label_state(rule: LabelRule) -> list[Any]:
    """Return a value that changes whenever the labels of `rule` may change."""
    history = rule.head.require_fitted().history
    return [history.n_rows, len(history.classes), rule.differs_from_data()]


def _build(kind: Any, fields: Any) -> Any:
    """Return a `kind` from its saved fields, which are a list or a dict, or None for none."""
    if not fields:
        return None
    return kind(**fields) if isinstance(fields, dict) else kind(*fields)


def _classes_as_json(classes: Classes) -> dict[str, Any]:
    # Pairs, since JSON would turn a dict's keys into text.
    names = [[label, name] for label, name in classes.names.items()]
    return vars(classes) | {"names": names, "match": classes.match and classes.match._asdict()}


def _read_classes(saved: dict[str, Any]) -> Classes:
    names = dict(saved.get("names", ()))
    match = _build(LabelMatch, saved.get("match"))
    return replace(Classes(**saved), names=names, match=match)


def _with_class_list(metadata: dict[str, Any], names: dict[int, str]) -> dict[str, Any]:
    """Return a copy of `metadata` whose "classes" holds the name of each label at its index."""
    others = {key: value for key, value in metadata.items() if key != "classes"}
    if not names:
        return others
    labels = range(min(max(names) + 1, LONGEST_CLASS_LIST))
    return others | {"classes": [names.get(label, str(label)) for label in labels]}
