"""What a head remembers of where its embeddings came from, and of its classes.

A head saves this as JSON, and drops it at its next `fit`. `Head.provenance` parses it once.
"""

from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

from ..data import Preprocessing
from ..diagnostics.summary import Accuracy
from ..fitting import History
from ..labels import ClassMap, LabelMatch, Numbering
from ..networks.by_name import Named, named_as_json, named_from_json
from ..networks.layers import EmbeddingSource
from ..networks.precision import Precision
from ..saving.legacy.provenance import listed_names, upgraded

if TYPE_CHECKING:
    from .base import Head

LONGEST_CLASS_LIST = 10**6  # a class may have been taught under a huge number


class TrainingFiles(NamedTuple):
    """The fitted folder, and the file behind each position. Later files have whole paths."""

    root: str
    files: list[str]


@dataclass(frozen=True)
class Provenance:
    """Describes a fitted head's data. A head that was fitted on an array has only the defaults.

    Attributes:
        source: Where in the network the embeddings are read.
        fingerprint: A few of the network's weights, by which it is recognised.
        probe: Its answer to a made-up input, by which it is recognised if the weights differ.
        network: How to build the network again, if it was attached by its name.
        preprocessing: How the images were prepared, if that is known and can be written down.
        has_default_preprocessing: Whether they were prepared as the named network's hub says.
        precision: The precision that the network ran in.
        input_size: The height and the width of the network's input, if the calibration images, or
            else the fitted ones, all had the same.
        classes: The names of the classes, and their outputs.
        numbering: Whose numbering the labels have, if the user or the interface chose one.
        head_reason: Why this kind of head was fitted, for `summary`.
        accuracy: Of the labels, as last measured.
        accuracy_state: What `label_state` gave then.
        training: The fitted image files, for reports to show.
        groups: The column or the pattern that gave the fitted samples' groups.
        decimal: The decimal mark of the fitted table.
        uses_metadata: Whether those two and the class names are kept in `head.metadata`, where
            programs look for them in a head from the command line.
    """

    source: EmbeddingSource | None = None
    fingerprint: list[list[float]] | None = None
    probe: dict[str, Any] | None = None
    network: Named | None = None
    preprocessing: Preprocessing | None = None
    has_default_preprocessing: bool = False
    precision: Precision = "float32"
    input_size: tuple[int, ...] | None = None
    classes: ClassMap = field(default_factory=ClassMap)
    numbering: Numbering | None = None
    head_reason: str | None = None
    accuracy: Accuracy | None = None
    accuracy_state: list[Any] | None = None
    training: TrainingFiles | None = None
    groups: str | None = None
    decimal: str | None = None
    uses_metadata: bool = False

    @classmethod
    def parse(cls, history: History, metadata: dict[str, Any]) -> "Provenance":
        """Read it from a head's `history` and `metadata`, whichever release wrote those."""
        saved = upgraded(history, metadata)
        uses_metadata = saved.get("lists_classes", False)
        of_files = metadata if uses_metadata else saved
        classes = saved["classes"]
        input_size = saved.get("input_size")
        return cls(
            **network_fields(saved),
            input_size=input_size and tuple(input_size),
            classes=ClassMap(
                names=listed_names(history, metadata) | dict(classes["names"]),
                is_multi_label=classes["is_multi_label"],
                match=_build(LabelMatch, classes["match"]),
                outputs=classes["outputs"],
                trusts_logits=classes["reads_logits"],
            ),
            numbering=saved.get("numbering"),
            head_reason=saved.get("head"),
            accuracy=_build(Accuracy, saved.get("accuracy")),
            accuracy_state=saved.get("accuracy_state"),
            training=_training_files(of_files.get("training")),
            groups=saved.get("groups"),
            decimal=of_files.get("decimal"),
            uses_metadata=uses_metadata,
        )

    def network_record(self) -> dict[str, Any]:
        """Return the fields that say how an image becomes an embedding, as JSON."""
        return {
            "tap": self.source and list(self.source),
            "weights": self.fingerprint,
            "probe": self.probe,
            "network": named_as_json(self.network),
            "preprocessing": self.preprocessing and asdict(self.preprocessing),
            "has_default_preprocessing": self.has_default_preprocessing,
            "precision": self.precision,
        }

    def write(self, head: "Head") -> None:
        """Store it in the fitted `head`."""
        if self == head.provenance:
            return
        classes = self.classes
        saved = {
            **self.network_record(),
            "input_size": self.input_size and list(self.input_size),
            "classes": {
                # Pairs, since JSON would turn a dict's keys into text.
                "names": [[label, name] for label, name in classes.names.items()],
                "is_multi_label": classes.is_multi_label,
                "match": classes.match and classes.match._asdict(),
                "outputs": classes.outputs,
                "reads_logits": classes.trusts_logits,
            },
            "numbering": self.numbering,
            "head": self.head_reason,
            "accuracy": self.accuracy and self.accuracy._asdict(),
            "accuracy_state": self.accuracy_state,
            "groups": self.groups,
            "lists_classes": self.uses_metadata,
        }
        of_files = {"training": self.training and self.training._asdict(), "decimal": self.decimal}
        if self.uses_metadata:
            listed = of_files | {"classes": _class_list(classes.names)}
            head.metadata = head.metadata | {key: x for key, x in listed.items() if x}
            of_files = dict.fromkeys(of_files)
        fitted = head.require_fitted()
        origin = (fitted.history.origin or {}) | saved | of_files
        head.fitted = fitted.replace(history=fitted.history.replace(origin=origin))


def network_fields(saved: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of `Provenance` that its `network_record` holds."""
    return {
        "source": EmbeddingSource.parse(saved.get("tap")),
        "fingerprint": saved.get("weights"),
        "probe": saved.get("probe"),
        "network": named_from_json(saved.get("network")),
        "preprocessing": _build(Preprocessing, saved.get("preprocessing")),
        "has_default_preprocessing": saved.get("has_default_preprocessing", False),
        "precision": saved.get("precision", "float32"),
    }


def update_provenance(head: "Head", **changes: Any) -> None:
    """Change some fields of the provenance that `head` stores."""
    replace(head.provenance, **changes).write(head)


def _build(kind: Any, fields: Any) -> Any:
    """Return a `kind` from its saved fields, which are a list or a dict, or None for none."""
    if not fields:
        return None
    return kind(**fields) if isinstance(fields, dict) else kind(*fields)


def _training_files(saved: Any) -> TrainingFiles | None:
    """Return the saved files. In `metadata`, a user may have put anything under their key."""
    is_ours = isinstance(saved, dict) and saved.keys() == set(TrainingFiles._fields)
    return TrainingFiles(**saved) if is_ours else None


def _class_list(names: dict[int, str]) -> list[str]:
    """Return the name of each label at its index."""
    labels = range(min(max(names, default=-1) + 1, LONGEST_CLASS_LIST))
    return [names.get(label, str(label)) for label in labels]
