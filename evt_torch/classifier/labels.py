"""From the targets in the data to a head's labels, and from those to the network's outputs."""

from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from .._support.warnings import warn
from ..fitting.label_matching import LabelMatch, extend_match, match_labels
from ..heads import Head
from ..inputs.targets import is_unknown

UNUSED_LABEL = 2**40


class Labels(NamedTuple):
    """What `fit` found out about the targets. It is saved with the head, as JSON.

    Attributes:
        names: The number of each class name, if the targets were names.
        is_multi_label: If so, the head was fitted as if there were no labels.
        match: How the labels relate to the logits, if there were both.
        outputs: The number of classes that the network has; 0 for a feature extractor.
    """

    names: dict[str, int] | None = None
    is_multi_label: bool = False
    match: LabelMatch | None = None
    outputs: int = 0

    @classmethod
    def of(cls, head: Head) -> "Labels":
        names, is_multi_label, match, outputs = head.origin.get("labels", cls())
        return cls(names, is_multi_label, match and LabelMatch(*match), outputs)

    @classmethod
    def fit(cls, targets: np.ndarray | None, predicted: Tensor | None, outputs: int) -> "Labels":
        """`predicted` is each sample's largest logit; None for a feature extractor."""
        if targets is None or _has_several(targets):
            return cls(is_multi_label=targets is not None, outputs=outputs)
        names = {name: number for number, name in enumerate(_names(targets))}
        if names and (numbers := [x for x in targets if not isinstance(x, str) and x >= 0]):
            raise ValueError(
                f"the labels mix names such as {next(iter(names))!r} with numbers such as "
                f"{numbers[0]}; use one kind, and -1 for an unknown sample"
            )
        labels = cls(names or None, outputs=outputs)
        if predicted is None:
            return labels
        given = cast(Tensor, labels.encode(targets))
        given, predicted = given[given >= 0], predicted[given >= 0]
        match = match_labels(given, predicted, outputs)
        if len(names) == 1:  # a name that stands alone may still be one of the network's classes
            alone = extend_match(match._replace(label_of=[-1] * outputs), given, predicted)
            share = (
                alone.label_of.count(0) and (predicted == alone.label_of.index(0)).float().mean()
            )
            match = (
                LabelMatch("same", alone.label_of, float(share), 1 / outputs) if share else match
            )
        if not (names and match.is_one_to_one):
            return labels._replace(match=match)
        # Names have no numbers of their own to keep, so each takes that of its output.
        output_of = match.output_of()
        names = {name: output_of.get(label, outputs + label) for name, label in names.items()}
        label_of = [output if output in names.values() else -1 for output in range(outputs)]
        return labels._replace(
            names=names, match=match._replace(relation="same", label_of=label_of)
        )

    def extended(
        self, targets: np.ndarray | None, predicted: Tensor | None, classes: list[int]
    ) -> "Labels":
        """With the classes that `partial_fit` brings beyond the earlier `classes`."""
        if targets is None or self.is_multi_label:
            return self
        if _has_several(targets):
            raise ValueError("some samples have several labels or none; give each one class")
        labels = self.number_new_names(targets, max([*classes, self.outputs - 1]) + 1)
        if predicted is None or self.match is None:
            return labels
        given = cast(Tensor, labels.encode(targets))
        is_new = (given >= 0) & ~torch.isin(given, torch.tensor(classes))
        match = self.match
        if match.is_one_to_one:
            # A number beyond the outputs declares a new class, however much it resembles one.
            may_match = is_new & ((given < self.outputs) | bool(_names(targets)))
            match = extend_match(match, given[may_match], predicted[may_match])
        names = dict(labels.names or {})
        for name in names.keys() - (self.names or {}).keys():
            if names[name] in match.label_of:  # as in `fit`
                names[name] = output = match.label_of.index(names[name])
                match.label_of[output] = output
        for label in set(given[is_new].tolist()) - set(match.label_of):
            if label < self.outputs and match.label_of[label] in classes:
                warn(
                    f"the new class {label} will be given the same label as output {label}, which "
                    f"is class {match.label_of[label]}; number new classes from {self.outputs} up"
                )
        return labels._replace(names=names or None, match=match)

    def number_new_names(self, targets: np.ndarray | None, first_free: int) -> "Labels":
        names = self.names or {}
        new = [name for name in (() if targets is None else _names(targets)) if name not in names]
        start = max([first_free, *(label + 1 for label in names.values())])
        return self._replace(names=names | {x: start + i for i, x in enumerate(new)} or None)

    def encode(self, targets: np.ndarray | None) -> Tensor | None:
        """The head's labels for `targets`, on the CPU."""
        if targets is None:
            return None
        if self.is_multi_label or _has_several(targets):
            return -unknown.long() if (unknown := is_unknown(targets)).any() else None
        if targets.dtype != object:
            return torch.from_numpy(targets)
        return torch.tensor([self.number(x) for x in targets], dtype=torch.int64)

    def encode_held_out(self, targets: np.ndarray | None) -> Tensor | None:
        """The same, but a name that was not fitted gets a number that no class has."""
        return self.number_new_names(targets, UNUSED_LABEL).encode(targets)

    def number(self, label: Any) -> Any:
        """That of a class name. Other labels stay as they are."""
        if isinstance(label, str) and label not in (self.names or {}):
            known = f"the names {list(self.names)[:5]}" if self.names else "no class names"
            raise ValueError(
                f"the head has no class {label!r}, as it was fitted with {known}; "
                "label the data as for fit, or add the class with partial_fit"
            )
        return self.names[label] if self.names and isinstance(label, str) else label

    def names_of_results(self) -> dict[int, str]:
        """The name of each output that has one, and of each class that has no output."""
        names, label_of = (
            {label: x for x, label in (self.names or {}).items()},
            self.label_of(self.outputs),
        )
        by_output = {i: names[label] for i, label in enumerate(label_of) if label in names}
        return {label: name for label, name in names.items() if label >= self.outputs} | by_output

    def label_of(self, outputs: int) -> list[int]:
        """The label that belongs to each output, or -1."""
        return self.match.label_of if self.match else list(range(outputs))


def _names(targets: np.ndarray) -> list[str]:
    return sorted({x for x in targets if isinstance(x, str)}) if targets.dtype == object else []


def _has_several(targets: np.ndarray) -> bool:
    return targets.dtype == object and any(x is None for x in targets)
