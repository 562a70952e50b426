"""The data's classes: their numbers, their names, and the outputs that stand for them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias, cast

import numpy as np
import torch
from torch import Tensor

from .._support.warnings import warn
from ..data.images import composed
from ..data.samples import Samples
from ..data.targets import is_unknown
from .matching import LabelMatch, extend_match, match_labels

Numbering: TypeAlias = Literal["data", "outputs"]

UNUSED_LABEL = 2**40  # no class has a number from here on
NAMES_SHOWN = 5  # in a message


@dataclass(frozen=True)
class Classes:
    """What `fit` found out about the targets. A class's label is its number in the head.

    Attributes:
        names: The name of each label that has one, also of forgotten classes and of
            those that only the calibration data has.
        is_multi_label: If so, the head was fitted as if there were no labels.
        match: How the labels relate to the logits, if there were both.
        outputs: The number of classes that the network has; 0 for a feature extractor.
        reads_logits: Whether the logits passed `logits_know_classes`.
    """

    names: dict[int, str] = field(default_factory=dict)
    is_multi_label: bool = False
    match: LabelMatch | None = None
    outputs: int = 0
    reads_logits: bool = False

    @classmethod
    def fit(cls, samples: Samples, numbering: Numbering) -> "Classes":
        """Number the classes of `samples`, and match them to any outputs."""
        targets = samples.targets
        top_output = samples.top_output
        if targets is None or _has_several(targets):
            return cls(is_multi_label=targets is not None, outputs=samples.outputs)
        written_names = _names_among(targets)
        if written_names:
            _require_no_numbers(targets, written_names)
        names = dict(enumerate(written_names)) or _names_of_numbers(samples)
        classes = cls(names, outputs=samples.outputs)
        if top_output is None:
            return classes

        labels = cast(Tensor, classes.encode(samples))
        top_output = top_output[labels >= 0]
        labels = labels[labels >= 0]
        match = match_labels(labels, top_output, samples.outputs)
        if len(names) == 1:
            match = _match_single_class(match, labels, top_output)
        classes = replace(classes, match=match)
        if numbering == "outputs" and written_names and match.is_one_to_one:
            return classes._numbered_like_outputs()  # names have no numbers of their own to keep
        if numbering == "data" or names:
            return classes._with_outputs_only_for(labels.unique().tolist())
        return classes  # a label that comes later is the number of its output too

    def extended(self, samples: Samples, earlier: Sequence[int], numbering: Numbering) -> "Classes":
        """Return a copy with the classes that `samples` bring beyond the `earlier` labels."""
        targets = self._targets(samples)
        top_output = samples.top_output
        if targets is None or self.is_multi_label:
            return self
        if _has_several(targets):
            raise ValueError("some samples have several labels or none; give each one class")
        classes = self.with_new_names(samples, earlier, numbering)
        if top_output is None or self.match is None:
            return classes

        labels = cast(Tensor, classes.encode(samples))
        is_new = (labels >= 0) & ~torch.isin(labels, torch.tensor(earlier))
        if numbering == "data":
            # A number says nothing here, so a new class gets an output only by preferring it.
            classes = classes._with_outputs_only_for(earlier)
            return classes._with_free_outputs(labels[is_new], top_output[is_new])

        # A number beyond the outputs declares a new class, however much it resembles one.
        may_match = is_new & ((labels < self.outputs) | bool(_names_among(targets)))
        classes = classes._with_free_outputs(labels[may_match], top_output[may_match])
        classes._warn_of_shared_numbers(labels[is_new].unique().tolist(), earlier)
        if samples.names is not None:
            return classes
        # As in `fit`, a new name takes the number of its output, if no other class has that.
        new_names = classes.names.keys() - self.names.keys()
        new_label = {}
        for output, label in enumerate(classes.label_of(self.outputs)):
            if label in new_names and output not in earlier:
                new_label[label] = output
        return classes._renumbered(new_label)

    def with_new_names(
        self, samples: Samples, earlier: Sequence[int], numbering: Numbering
    ) -> "Classes":
        """Return a copy with a label for each further name in `samples`.

        A name keeps its data set's number, unless that belongs to a name or an `earlier` class.
        """
        targets = self._targets(samples)
        if targets is None:
            return self
        new_names = self._new_names(targets)
        taken = {*earlier, *self.names}
        kept = {
            label: name
            for label, name in _names_of_numbers(samples).items()
            if name in new_names and label not in taken
        }
        first_free = max([-1, *taken, *kept]) + 1
        if numbering == "outputs":
            first_free = max(first_free, self.outputs)
        others = sorted(new_names - set(kept.values()))
        return replace(self, names=self.names | kept | dict(enumerate(others, first_free)))

    def encode(self, samples: Samples) -> Tensor | None:
        """Return the labels `(n,)` of `samples` on the CPU, or None if they have none."""
        targets = self._targets(samples)
        if targets is None:
            return None
        if self.is_multi_label or _has_several(targets):
            unknown = is_unknown(targets)
            return -unknown.long() if unknown.any() else None
        if targets.dtype != object:
            return torch.from_numpy(targets)
        by_name = self._labels_by_name()
        label_of = {target: self._number(target, by_name) for target in set(targets)}
        return torch.tensor([label_of[target] for target in targets], dtype=torch.int64)

    def encode_held_out(self, samples: Samples) -> Tensor | None:
        """Return the labels as `encode` does. A name that was not fitted gets an unused label."""
        targets = self._targets(samples)
        strangers = set() if targets is None else self._new_names(targets)
        unused = dict(enumerate(sorted(strangers), UNUSED_LABEL))
        return replace(self, names=self.names | unused).encode(samples)

    def number(self, target: Any) -> Any:
        """Return the integer label of a class name. An integer is returned unchanged."""
        return self._number(target, self._labels_by_name())

    def label_of(self, outputs: int) -> list[int]:
        """Return the label that belongs to each of these many outputs, or -1."""
        return self.match.label_of if self.match else list(range(outputs))

    def _labels_by_name(self) -> dict[str, int]:
        """Return the label of each name, also under its spelling in Unicode's NFC."""
        last_first = list(self.names.items())[::-1]  # of two classes with one name, the first wins
        by_composed = {composed(name): label for label, name in last_first}
        return by_composed | {name: label for label, name in last_first}

    def _number(self, target: Any, by_name: dict[str, int]) -> Any:
        """Look a name up in `by_name`, or raise an error that lists some that are there."""
        if not isinstance(target, str):
            return target
        label = by_name.get(target, by_name.get(composed(target)))
        if label is not None:
            return label
        known = "no class names"
        if self.names:
            known = f"the names {list(self.names.values())[:NAMES_SHOWN]}"
        raise ValueError(
            f"the head has no class {target!r}, as it was fitted with {known}; "
            "label the data as for fit, or add the class with partial_fit"
        )

    def _new_names(self, targets: np.ndarray) -> set[str]:
        by_name = self._labels_by_name()
        return {name for name in _names_among(targets) if composed(name) not in by_name}

    def _targets(self, samples: Samples) -> np.ndarray | None:
        """Prefer names, since each `ImageFolder` numbers its own classes from 0."""
        if samples.names is not None and self.names:
            return samples.names
        return samples.targets

    def _with_outputs_only_for(self, labels: Iterable[int]) -> "Classes":
        assert self.match is not None
        kept = set(labels)
        label_of = [label if label in kept else -1 for label in self.match.label_of]
        return replace(self, match=self.match._replace(label_of=label_of))

    def _with_free_outputs(self, labels: Tensor, top_output: Tensor) -> "Classes":
        """Give new classes any free output that the network clearly prefers for them."""
        if self.match is None or not self.match.is_one_to_one:
            return self
        return replace(self, match=extend_match(self.match, labels, top_output))

    def _numbered_like_outputs(self) -> "Classes":
        """Give each name the number of its output, or else one beyond the outputs."""
        assert self.match is not None
        output_of = self.match.output_of()
        new_label = {label: output_of.get(label, self.outputs + label) for label in self.names}
        classes = self._with_outputs_only_for(self.names)._renumbered(new_label)
        return replace(classes, match=cast(LabelMatch, classes.match)._replace(relation="same"))

    def _renumbered(self, new_label: dict[int, int]) -> "Classes":
        assert self.match is not None
        names = {new_label.get(label, label): name for label, name in self.names.items()}
        label_of = [new_label.get(label, label) for label in self.match.label_of]
        return replace(self, names=names, match=self.match._replace(label_of=label_of))

    def _warn_of_shared_numbers(self, new_labels: list[int], earlier: Sequence[int]) -> None:
        label_of = self.label_of(self.outputs)
        for label in new_labels:
            if label not in label_of and label < self.outputs and label_of[label] in earlier:
                warn(
                    f"the new class {label} will be given the same label as output {label}, which "
                    f"is class {label_of[label]}; number new classes from {self.outputs} up"
                )


def _names_among(targets: np.ndarray) -> list[str]:
    """Return the distinct names, in alphabetical order."""
    if targets.dtype != object:
        return []
    return sorted({target for target in targets if isinstance(target, str)})


def _has_several(targets: np.ndarray) -> bool:
    """Return whether any sample has several classes, or none."""
    return targets.dtype == object and any(target is None for target in targets)


def _require_no_numbers(targets: np.ndarray, names: list[str]) -> None:
    numbers = [target for target in targets if not isinstance(target, str) and target >= 0]
    if numbers:
        raise ValueError(
            f"the labels mix names such as {names[0]!r} with numbers such as {numbers[0]}; "
            "use one kind, and -1 for an unknown sample"
        )


def _names_of_numbers(samples: Samples) -> dict[int, str]:
    """Return the data set's name for each label, unless its parts disagree on them."""
    if samples.targets is None or samples.names is None:
        return {}
    pairs = set(zip(samples.targets.tolist(), samples.names, strict=True))
    named = sorted((label, name) for label, name in pairs if label >= 0)
    names = dict(named)
    return names if len(set(names.values())) == len(named) else {}


def _match_single_class(match: LabelMatch, labels: Tensor, top_output: Tensor) -> LabelMatch:
    """Match a name that stands alone, which may still be one of the network's classes."""
    outputs = len(match.label_of)
    label = int(labels[0])
    alone = extend_match(match._replace(label_of=[-1] * outputs), labels, top_output)
    if label not in alone.label_of:
        return match
    accuracy = (top_output == alone.label_of.index(label)).float().mean()
    return LabelMatch("reordered", alone.label_of, float(accuracy), 1 / outputs)
