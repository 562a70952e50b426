"""`Labeler`: the one rule by which a sample gets its class."""

from dataclasses import replace
from typing import Any, Protocol

import torch
from torch import Tensor

from .._support import derived, in_class_blocks, is_one_graph, matmul, muted, warn
from ..data import Data, Features
from ..search import Backend
from .classes import ClassMap


class ClassEvidence(Protocol):
    """What a labeler asks about embeddings. A `Detector` answers it, from its bank."""

    @property
    def final_layer(self) -> Any: ...

    def check(self, data: Data) -> Tensor: ...

    def nearest_class(self, embeddings: Data, backend: Backend) -> Tensor: ...

    def taught_class(
        self, embeddings: Data, taught: list[int], old_weight: int, backend: Backend
    ) -> Tensor: ...

    def closeness_to_classes(self, embeddings: Data) -> tuple[Tensor, Tensor]: ...


class Labeler:
    """Gives each sample the class that it gets if it is known.

    The first of these that has a say decides:

    1. The network's logits, where the samples come with them.
    2. The logits of the head's own copy of the final layer, where they know the classes.
    3. The nearest class in the bank.

    Logits never choose a forgotten class. A class that was taught later and has no output overrules
    them where the bank finds it. Only the last step, `_label_of`, looks at the numbering.

    Args:
        classes: As they were fitted, in the numbering that is to be given.
        outputs: How many logits are at hand, if those may not be the ones that were fitted with.
    """

    def __init__(
        self,
        classes: ClassMap,
        evidence: ClassEvidence,
        backend: Backend,
        outputs: int | None = None,
    ) -> None:
        self._as_fitted = classes
        if outputs is not None and outputs != classes.outputs:
            classes = replace(classes, match=None, trusts_logits=False, outputs=outputs)
        self.classes = classes
        self.evidence = evidence
        self.reads_logits = classes.reads_logits
        self._backend = backend

    def classify(self, samples: Features) -> Tensor:
        """Return the label `(n,)` that each sample gets if nothing is rejected."""
        label = self.by_logits(samples)
        if label is None:
            return self.evidence.nearest_class(samples.embeddings, self._backend)
        return label

    def by_logits(self, samples: Features) -> Tensor | None:
        """Return the labels that logits give, or None if the nearest class in the bank holds."""
        if not self.takes_logits_of(samples):
            return self._by_final_layer(samples.embeddings)
        if samples.ranking is not None:
            return self._by_ranking(samples.ranking, samples.embeddings)
        return self.by_output(self.best_output(samples.logits), samples.embeddings)

    def by_logits_alone(self, samples: Features) -> Tensor | None:
        """Return what `by_logits` gives if no taught class overrules it, as labels of the data."""
        untaught = replace(self._as_fitted, added=())
        labeler = Labeler(untaught, self.evidence, self._backend, self.classes.outputs)
        label = labeler.by_logits(samples)
        return None if label is None else labeler.classes.as_data_labels(label.cpu())

    def takes_logits_of(self, samples: Features) -> bool:
        """Return whether the `samples` have logits, and those have a say in the label."""
        return self.reads_logits and not (samples.logits is None and samples.ranking is None)

    def is_right(self, samples: Features) -> Tensor | None:
        """Return whether each sample gets the label of its class, or None if it has no class."""
        truth = self.classes.encode(samples)
        if truth is None:
            return None
        return self.classes.as_data_labels(self.classify(samples).cpu()) == truth

    def in_data_numbering(self, label: Tensor, samples: Features) -> Tensor:
        """Return what `by_logits` gave the `samples` as labels of the data, or -1 for no class."""
        if not (self.classes.gives_outputs and self.takes_logits_of(samples)):
            return label
        given, own = _own_labels(self.classes, label.device)
        return torch.where(label[:, None] == given, own, -1).amax(dim=1)

    def best_output(self, logits: Any) -> Tensor:
        """Return the output with the largest logit, among those that may be given."""
        barred = _barred_outputs(self.classes, logits.device)
        if barred is not None:
            logits = logits.masked_fill(barred, -torch.inf)
        return logits.argmax(dim=1)

    def by_output(self, output: Tensor, embeddings: Tensor) -> Tensor:
        """Return the label of each sample's best `output`, unless a taught class overrules it."""
        taught = self.classes.taught()
        if not taught:
            return self._label_of(output, None)
        old_weight = self._old_weight(len(taught))
        winner = self.evidence.taught_class(embeddings, list(taught), old_weight, self._backend)
        return self._label_of(output.to(winner.device), winner)

    def _label_of(self, output: Tensor, taught_class: Tensor | None) -> Tensor:
        """Return the label in the wanted numbering: of any taught class, or else of the output."""
        label = output
        if not self.classes.gives_outputs:
            label = _label_of_outputs(self.classes, output.device)[output]
        if taught_class is None:
            return label
        label = torch.where(taught_class >= 0, taught_class, label)
        for own, given in self.classes.taught().items():
            if given != own:
                label = label.masked_fill(taught_class == own, given)
        return label

    def _by_final_layer(self, embeddings: Data) -> Tensor | None:
        """Return the data's labels by the head's copy of the final layer, if that has a say."""
        if not self._as_fitted.trusts_logits:
            return None
        own = Labeler(_numbered_as_data(self._as_fitted), self.evidence, self._backend)
        if not own.reads_logits:
            return None
        layer = self.evidence.final_layer
        if layer is None or len(layer.bias) != own.classes.outputs:
            if not is_one_graph():
                warn("labels_without_logits")
            return None

        def best_output(some: Tensor) -> Tensor:
            return own.best_output(matmul(some, layer.weight.T) + layer.bias)

        rows = self.evidence.check(embeddings)
        return own.by_output(in_class_blocks(best_output, own.classes.outputs, rows), rows)

    def _by_ranking(self, ranking: Tensor, embeddings: Tensor) -> Tensor:
        """Return the labels from a `ranking` of the best outputs, in place of all the logits."""
        allowed = torch.tensor(self.classes.allowed_outputs(), device="cpu")
        output = best_ranked(ranking, allowed)
        label = self.by_output(output.clamp(min=0), embeddings).cpu()
        if self.classes.gives_outputs or int((~allowed).sum()) < ranking.shape[1]:
            return label
        # Where no fitted class is among the best outputs, the embedding has to tell.
        with muted("labels_without_logits"):
            return label.where(output >= 0, self.classify(Features(embeddings)).cpu())

    def _old_weight(self, n_taught: int) -> int:
        """Return for how many classes the vote of a row from `fit` counts."""
        match = self.classes.match
        has_dummy_label = match is not None and match.relation == "single"
        is_one_class = has_dummy_label and len(self.classes.fitted) == n_taught + 1
        # Without real labels, all the network's classes stand in the bank as one.
        return self.classes.outputs if is_one_class or not self.classes.labelled else 1


@derived
def _numbered_as_data(classes: ClassMap) -> ClassMap:
    return replace(classes, numbering="data")


@derived
def _barred_outputs(classes: ClassMap, device: torch.device) -> Tensor | None:
    """Return a mask of the outputs that may not give the label, if there are any."""
    allowed = classes.allowed_outputs()
    return None if all(allowed) else torch.tensor([not x for x in allowed], device=device)


@derived
def _label_of_outputs(classes: ClassMap, device: torch.device) -> Tensor:
    return torch.tensor(classes.label_of_outputs(), device=device)


@derived
def _own_labels(classes: ClassMap, device: torch.device) -> tuple[Tensor, Tensor]:
    pairs = classes.own_labels()
    return torch.tensor(list(pairs), device=device), torch.tensor([*pairs.values()], device=device)


def best_ranked(ranking: Tensor, allowed: Tensor) -> Tensor:
    """Return the first output in each row of `ranking` that the mask allows, or -1."""
    ranking = ranking.long()
    is_allowed = allowed[ranking]
    first = is_allowed.int().argmax(dim=1, keepdim=True)
    return ranking.gather(1, first)[:, 0].where(is_allowed.any(dim=1), -1)
