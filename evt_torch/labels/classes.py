"""The three numberings of a class: its name, its label in the head, and the network's output."""

import unicodedata
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal, TypeAlias, cast

import numpy as np
import torch
from torch import Tensor

from .._support import derived, list_some, warn
from ..data import Features, composed, has_several, is_unknown
from ..stats.label_matching import LabelMatch, extend_match, match_labels

Numbering: TypeAlias = Literal["data", "outputs"]

UNUSED_LABEL = 2**40  # no class has a number from here on
NAMES_SHOWN = 20  # in a message


class ClassNames(dict[int, str]):
    """The name behind each label. Indexing a label that has none gives a stand-in.

    The stand-in is "output 7" for an output of no fitted class, and else the number as text.
    """

    def __init__(self, names: dict[int, str], outputs: int = 0) -> None:
        super().__init__(names)
        self._outputs = outputs

    def __missing__(self, label: int) -> str:
        number = int(label)  # an element of a tensor hashes by its identity
        if number in self:
            return self[number]
        if number < 0:
            raise KeyError(f"{number} stands for unknown, which is no class; check `unknown` first")
        return f"output {number}" if number < self._outputs else str(number)


@dataclass(frozen=True)
class ClassMap:
    """Translates between class names, labels and outputs. A label is a class's number in the head.

    A model gives labels in one of two numberings: that of the "data", or that of the network's
    "outputs". The first five fields are saved. A head fills in the others.

    Attributes:
        names: The name of each label that has one, also of forgotten classes and of
            those that only the calibration data has.
        is_multi_label: If so, the head was fitted as if there were no labels.
        match: How the labels relate to the logits, if there were both.
        outputs: The number of classes that the network has; 0 for a feature extractor.
        trusts_logits: Whether the logits passed `logits_know_classes`.
        numbering: That of the labels to give.
        fitted: The labels that the head knows.
        added: Those of them that came after the first fit.
        forgotten: The labels that it has known.
        labelled: Whether its first fit had labels.
    """

    names: dict[int, str] = field(default_factory=dict)
    is_multi_label: bool = False
    match: LabelMatch | None = None
    outputs: int = 0
    trusts_logits: bool = False
    numbering: Numbering = field(default="data", compare=False)
    fitted: Sequence[int] = field(default=(), compare=False)
    added: Sequence[int] = field(default=(), compare=False)
    forgotten: Sequence[int] = field(default=(), compare=False)
    labelled: bool = field(default=True, compare=False)

    # Learning the classes.

    @classmethod
    def fit(cls, samples: Features, numbering: Numbering) -> "ClassMap":
        """Number the classes of `samples`, and match them to any outputs."""
        targets = samples.targets
        top_output = samples.top_output
        if targets is None or has_several(targets):
            return cls(is_multi_label=targets is not None, outputs=samples.outputs)
        written_names = _names_among(targets)
        if written_names:
            _require_no_numbers(targets, written_names)
        names = dict(enumerate(written_names)) or _names_of_numbers(samples)
        _check_spellings([], names.values())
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

    def extended(self, samples: Features) -> "ClassMap":
        """Return a copy with the classes that `samples` bring beyond those fitted so far."""
        targets = self._targets(samples)
        top_output = samples.top_output
        if targets is None or self.is_multi_label:
            return self
        if has_several(targets):
            raise ValueError("some samples have several labels or none; give each one class")
        _check_spellings(self.names.values(), sorted(self._new_names(targets)))
        classes = self.with_new_names(samples)
        if self.match is None:
            return classes

        # A forgotten class may come back with another look, and has to earn its output again.
        labels = cast(Tensor, classes.encode(samples))
        returning = set(self.forgotten) & set(labels.unique().tolist())
        earlier = [label for label in self._ever_fitted() if label not in returning]
        classes = classes._without_unearned_outputs(returning, labels, top_output)
        if top_output is None:
            return classes

        is_new = (labels >= 0) & ~torch.isin(labels, torch.tensor(earlier, device="cpu"))
        if self.numbering == "data":
            # A number says nothing here, so a new class gets an output only by preferring it.
            classes = classes._with_outputs_only_for([*earlier, *returning])
            return classes._with_free_outputs(labels[is_new], top_output[is_new])

        # A number beyond the outputs declares a new class, however much it resembles one.
        may_match = is_new & ((labels < self.outputs) | bool(_names_among(targets)))
        classes = classes._with_free_outputs(labels[may_match], top_output[may_match])
        classes._warn_of_shared_numbers(labels[is_new].unique().tolist())
        if samples.target_names is not None:
            return classes
        # As in `fit`, a new name takes the number of its output, if no other class has that.
        new_names = classes.names.keys() - self.names.keys()
        new_label = {}
        for output, label in enumerate(classes.label_of_outputs()):
            if label in new_names and output not in earlier:
                new_label[label] = output
        return classes._renumbered(new_label)

    def with_new_names(self, samples: Features) -> "ClassMap":
        """Return a copy with a label for each further name in `samples`.

        A name keeps its data set's number, unless that belongs to a name or an earlier class.
        """
        targets = self._targets(samples)
        if targets is None:
            return self
        new_names = self._new_names(targets)
        taken = {*self._ever_fitted(), *self.names}
        kept = {
            label: name
            for label, name in _names_of_numbers(samples).items()
            if name in new_names and label not in taken
        }
        first_free = max([-1, *taken, *kept]) + 1
        if self.numbering == "outputs":
            first_free = max(first_free, self.outputs)
        others = sorted(new_names - set(kept.values()))
        return replace(self, names=self.names | kept | dict(enumerate(others, first_free)))

    # From names to labels.

    def encode(self, samples: Features) -> Tensor | None:
        """Return the labels `(n,)` of `samples` on the CPU, or None if they have none.

        A name that the head does not have gets an unused label.
        """
        targets = self._targets(samples)
        if targets is None:
            return None
        if self.is_multi_label or has_several(targets):
            unknown = is_unknown(targets)
            return -unknown.long() if unknown.any() else None
        if targets.dtype != object:
            return torch.from_numpy(targets)
        unseen = sorted(self._new_names(targets))
        unused = {name: label for label, name in enumerate(unseen, UNUSED_LABEL)}
        by_name = self._labels_by_name() | unused
        label_of = {x: by_name.get(x, by_name.get(composed(x))) for x in _names_among(targets)}
        return torch.tensor(
            [label_of.get(target, target) for target in targets], dtype=torch.int64, device="cpu"
        )

    def as_known(self, samples: Features) -> Features:
        """Return samples that should all be known, or raise an error if some have another name.

        Names cannot be matched to a head that has numbers only, so they are dropped then.
        """
        targets = self._targets(samples)
        if targets is None or not _names_among(targets):
            return samples
        if not self.names:
            return replace(samples, targets=None)
        by_name = self._labels_by_name()
        unseen = [x for x in _names_among(targets) if by_name.get(composed(x)) not in self.fitted]
        require_no_unseen_classes(unseen, samples.source)
        return samples

    def with_numbers(self, samples: Features) -> Features:
        """Return the samples with the label in place of a name such as "3", if it has no name."""
        if samples.targets is None or samples.targets.dtype != object:
            return samples
        numbers = {str(label): label for label in self.fitted if label not in self.names}
        numbers = {
            text: label for text, label in numbers.items() if text not in self.names.values()
        }
        targets = np.array([numbers.get(name, name) for name in samples.targets], dtype=object)
        return replace(samples, targets=targets)

    def find(self, name: str) -> int:
        """Return the label of the fitted class with this name, or with this number as text."""
        names = {label: self.names.get(label, str(label)) for label in self.fitted}
        alike = [label for label, own in names.items() if composed(own) == composed(name)]
        if not alike:
            known = list_some(list(names.values()), NAMES_SHOWN)
            raise ValueError(f"the head has no class {name!r}; name one of {known}")
        return min(alike, key=lambda label: names[label] != name)

    # Between labels and outputs.

    @property
    def gives_outputs(self) -> bool:
        """Whether a label is the index of an output."""
        return self.numbering == "outputs" and self.outputs > 0

    @property
    def reads_logits(self) -> bool:
        """Whether the logits have a say in the label."""
        return self.gives_outputs or (self._logits_tell_classes and any(self.allowed_outputs()))

    @property
    def has_set_logits_aside(self) -> bool:
        """Whether the fit has tested the logits, and found that they do not know its classes."""
        return self.match is not None and self.match.relation != "single" and not self.trusts_logits

    def label_of_outputs(self) -> list[int]:
        """Return the label that belongs to each output, or -1."""
        return self.match.label_of if self.match else list(range(self.outputs))

    def outputs_of_labels(self) -> dict[int, list[int]]:
        """Return the outputs that stand for each fitted label."""
        outputs: dict[int, list[int]] = {label: [] for label in self.fitted}
        for output, label in enumerate(self.match.label_of if self.match else ()):
            outputs.get(label, []).append(output)
        return outputs

    @derived
    def allowed_outputs(self) -> list[bool]:
        """Return for each output whether it may give the label."""
        if self.gives_outputs:
            forgotten = set(self.forgotten)
            return [label not in forgotten for label in self.label_of_outputs()]
        fitted = set(self.fitted)
        return [label in fitted for label in self.label_of_outputs()]

    @derived
    def taught(self) -> dict[int, int]:
        """Return the label to give each class that came later and has no output.

        That is its own, but a class with a name never shares an output's number.
        """
        with_output = set(self.label_of_outputs())
        given = {label: label for label in self.added if label not in with_output}
        for label in given:
            if self.gives_outputs and label in self.names and label < self.outputs:
                given[label] = max(self.outputs, max(self.names) + 1) + label
        return given

    def differs_from_data(self) -> bool:
        """Return whether the numbering "data" would give other labels than this one does."""
        if not self.gives_outputs:
            return False
        if not self._logits_tell_classes:
            return True
        ever_fitted = set(self._ever_fitted())
        pairs = enumerate(self.label_of_outputs())
        return any(label != output or label not in ever_fitted for output, label in pairs)

    def describe_match(self) -> str:
        """Return in words how the classes relate to the outputs."""
        assert self.match is not None
        if self.match.relation == "same" and len(self.fitted) < self.outputs:
            return f"only {len(self.fitted):,} of the {self.outputs:,} outputs are fitted classes"
        if self.match.relation == "same" and not self.trusts_logits:
            return "the embeddings separate the classes better than the outputs do"
        return self.match.describe()

    # From the labels that a model gives, back to classes and names.

    def as_data_labels(self, given: Tensor) -> Tensor:
        """Return `given` labels in the data's numbering. An output of no class gets a spare one."""
        own = {label: x if x >= 0 else UNUSED_LABEL for label, x in self.own_labels().items()}
        return given.new_tensor([own.get(label, label) for label in given.tolist()])

    def class_names(self) -> ClassNames:
        """Return the name behind each label that can be given."""
        own_labels = self.own_labels()
        is_unmatched = self.match is None or self.match.relation in ("unrelated", "single")
        if self.gives_outputs and is_unmatched and not self.trusts_logits:
            # Output 0 is then not the class 0, and must not get its name.
            own_labels = {label: own for label, own in own_labels.items() if label >= self.outputs}
        active = set(self.fitted) & self.names.keys()
        named = {x: self.names[own] for x, own in sorted(own_labels.items()) if own in active}
        return ClassNames(named, self.outputs if self.gives_outputs and self.names else 0)

    def own_labels(self) -> dict[int, int]:
        """Return the head's own label behind each label that can be given."""
        if not self.gives_outputs:
            return {label: label for label in self.fitted}
        taught = {given: label for label, given in self.taught().items()}
        return taught | dict(enumerate(self.label_of_outputs()))

    @property
    def _logits_tell_classes(self) -> bool:
        # Logits that match no numbering may be kept for the score, but cannot choose a class.
        return self.trusts_logits and self.match is not None and self.match.relation != "unrelated"

    def _ever_fitted(self) -> list[int]:
        return [*self.fitted, *self.forgotten]

    def _labels_by_name(self) -> dict[str, int]:
        """Return the label of each name, also under its spelling in Unicode's NFC."""
        last_first = list(self.names.items())[::-1]  # of two classes with one name, the first wins
        by_composed = {composed(name): label for label, name in last_first}
        return by_composed | {name: label for label, name in last_first}

    def _new_names(self, targets: np.ndarray) -> set[str]:
        by_name = self._labels_by_name()
        return {name for name in _names_among(targets) if composed(name) not in by_name}

    def _targets(self, samples: Features) -> np.ndarray | None:
        """Prefer names, since each `ImageFolder` numbers its own classes from 0."""
        if samples.target_names is not None and self.names:
            return samples.target_names
        return samples.targets

    def _with_outputs_only_for(self, labels: Iterable[int]) -> "ClassMap":
        assert self.match is not None
        kept = set(labels)
        label_of = [label if label in kept else -1 for label in self.match.label_of]
        return replace(self, match=self.match._replace(label_of=label_of))

    def _without_unearned_outputs(
        self, returning: set[int], labels: Tensor, top_output: Tensor | None
    ) -> "ClassMap":
        """Take their outputs from the `returning` classes most of whose samples go elsewhere."""
        label_of = self.label_of_outputs()
        kept = set(label_of)
        for label in returning:
            outputs = [] if top_output is None else top_output[labels == label].tolist()
            if 2 * sum(label_of[output] == label for output in outputs) <= len(outputs):
                kept.discard(label)
        return self._with_outputs_only_for(kept)

    def _with_free_outputs(self, labels: Tensor, top_output: Tensor) -> "ClassMap":
        """Give new classes any free output that the network clearly prefers for them."""
        if self.match is None or not self.match.is_one_to_one:
            return self
        return replace(self, match=extend_match(self.match, labels, top_output))

    def _numbered_like_outputs(self) -> "ClassMap":
        """Give each name the number of its output, or else one beyond the outputs."""
        assert self.match is not None
        output_of = self.match.output_of()
        new_label = {label: output_of.get(label, self.outputs + label) for label in self.names}
        classes = self._with_outputs_only_for(self.names)._renumbered(new_label)
        return replace(classes, match=cast(LabelMatch, classes.match)._replace(relation="same"))

    def _renumbered(self, new_label: dict[int, int]) -> "ClassMap":
        assert self.match is not None
        names = {new_label.get(label, label): name for label, name in self.names.items()}
        label_of = [new_label.get(label, label) for label in self.match.label_of]
        return replace(self, names=names, match=self.match._replace(label_of=label_of))

    def _warn_of_shared_numbers(self, new_labels: list[int]) -> None:
        label_of = self.label_of_outputs()
        for label in new_labels:
            is_output = label not in label_of and label < self.outputs
            if is_output and label_of[label] in self._ever_fitted():
                warn("shared_number", label=label, owner=label_of[label], outputs=self.outputs)


def require_no_unseen_classes(unseen: Collection[str], source: Path | None) -> None:
    """Raise an error if samples that should be known have these names of no fitted class."""
    if unseen:
        raise ValueError(
            f"{source or 'the data'} has classes that the head was not fitted on, such as "
            f"{sorted(unseen)[:3]}; it has to hold known samples only"
        )


def _check_spellings(old_names: Iterable[str], new_names: Iterable[str]) -> None:
    """Warn of a new name that differs from another only in case or the like."""

    def plain(name: str) -> str:
        return unicodedata.normalize("NFKC", name).casefold().strip(" .")

    spellings = {plain(name): name for name in old_names}
    for name in new_names:
        other = spellings.setdefault(plain(name), name)
        if other != name:
            warn("similar_class_names", first=other, second=name)


def _names_among(targets: np.ndarray) -> list[str]:
    """Return the distinct names, in alphabetical order."""
    if targets.dtype != object:
        return []
    return sorted({target for target in targets if isinstance(target, str)})


def _require_no_numbers(targets: np.ndarray, names: list[str]) -> None:
    numbers = [target for target in targets if not isinstance(target, str) and target >= 0]
    if numbers:
        raise ValueError(
            f"the labels mix names such as {names[0]!r} with numbers such as {numbers[0]}; "
            "use one kind, and -1 for an unknown sample"
        )


def _names_of_numbers(samples: Features) -> dict[int, str]:
    """Return the data set's name for each label, unless its parts disagree on them."""
    if samples.targets is None or samples.target_names is None:
        return {}
    pairs = set(zip(samples.targets.tolist(), samples.target_names, strict=True))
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
