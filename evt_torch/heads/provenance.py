"""What a head remembers of its fit, beside the parts that score.

It is saved as JSON within the detector's history, and dropped at the next `fit`.
"""

from dataclasses import dataclass, field, replace
from typing import Any

from ..compat.provenance import listed_names, upgraded
from ..data import TrainingFiles
from ..data.spec import BackboneSpec
from ..detectors import History
from ..labels import Accuracy, ClassMap, Numbering
from ..stats import LabelMatch

LONGEST_CLASS_LIST = 10**6  # a class may have been taught under a huge number


@dataclass(frozen=True)
class Provenance:
    """Describes a fitted head's data. A head that was fitted on an array has only the defaults.

    Attributes:
        backbone: What made the embeddings.
        classes: The names of the classes, and their outputs.
        numbering: Whose numbering the labels have, if the user or the interface chose one.
        head_reason: Why this kind of head was fitted, for `summary`.
        accuracy: Of the labels, as last measured.
        accuracy_state: What `label_state` gave then.
        training: The fitted image files, for reports to show.
        groups: The column or the pattern that gave the fitted samples' groups.
        decimal: The decimal mark of the fitted table.
        uses_metadata: Whether the files, the mark and the class names are kept in `head.metadata`,
            where programs look for them in a head from the command line.
    """

    backbone: BackboneSpec = field(default_factory=BackboneSpec)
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
        return cls(
            backbone=BackboneSpec.parse(saved),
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

    def with_backbone(self, **changes: Any) -> "Provenance":
        """Return a copy in which these fields of the `backbone` are changed."""
        return replace(self, backbone=replace(self.backbone, **changes))

    def as_json(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return what `parse` reads: the entries for the history, and those for the metadata."""
        classes = self.classes
        input_size = self.backbone.input_size
        saved = {
            **self.backbone.as_json(),
            "input_size": input_size and list(input_size),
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
        if not self.uses_metadata:
            return saved | of_files, {}
        listed = of_files | {"classes": _class_list(classes.names)}
        return saved | dict.fromkeys(of_files), {key: x for key, x in listed.items() if x}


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
