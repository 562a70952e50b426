"""The one rule by which a fitted model labels an image."""

from dataclasses import replace

import torch
from torch import Tensor

from ..data.samples import Samples
from ..heads import Head, Verdict
from .classes import Classes, Numbering

ROUNDING = 0.01  # of a sum of probabilities in half precision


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


class LabelRule:
    """Labels images for a fitted `head`, from their embeddings and from any logits.

    With the numbering "outputs", the label is the index of the largest logit. With "data", it is a
    fitted class: the one with the largest logit if the logits know the classes, and else the head's
    own choice. In both, a forgotten class is never given. A class that was taught later and has no
    output is given where the head finds it: by its centre, or by a vote of the nearest bank rows.

    Args:
        outputs: The number of classes that the network has; 0 if there are no logits.
    """

    def __init__(self, head: Head, classes: Classes, numbering: Numbering, outputs: int) -> None:
        if classes.outputs != outputs:  # the match was made for other logits than these
            classes = replace(classes, match=None, reads_logits=False)
        self.head = head
        self.classes = classes
        self.outputs = outputs
        self.gives_outputs = numbering == "outputs" and outputs > 0
        self._fitted = head.require_fitted()
        self._history = self._fitted.history
        self._label_of = classes.label_of(outputs)

    @property
    def reads_logits(self) -> bool:
        """Whether the logits have a say in the label."""
        if self.gives_outputs:
            return True
        return self._logits_tell_classes and any(self._allowed_outputs())

    def best_output(self, scores: Tensor) -> Tensor | None:
        """Return the best output that may be given, from `scores` `(batch, outputs)`.

        The result is None if the logits have no say.
        """
        if not self.reads_logits:
            return None
        allowed = self._allowed_outputs()
        if not all(allowed):
            scores = scores.masked_fill(~torch.tensor(allowed, device=scores.device), -torch.inf)
        return scores.argmax(dim=1)

    def softmax_doubt(self, scores: Tensor) -> Tensor:
        """Return the baseline's score `(batch,)`, which falls as the largest softmax rises.

        Where the logits give the label, only the outputs that may be given count.
        """
        scores = scores.cpu().double()
        are_probabilities = (scores >= 0).all() and (scores.sum(dim=1) - 1).abs().max() < ROUNDING
        logits = scores.log() if are_probabilities else scores
        allowed = self._allowed_outputs()
        if self.reads_logits and sum(allowed) > 1 and len(allowed) == scores.shape[1]:
            logits = logits[:, allowed]
        # As log odds, since a sure network's softmax rounds to 1.
        top, best = logits.max(dim=1, keepdim=True)
        return (logits.scatter(1, best, -torch.inf).logsumexp(dim=1) - top[:, 0]).nan_to_num()

    def judge(self, embeddings: Tensor, best_output: Tensor | None) -> Verdict:
        """Return the head's verdict, with this rule's label where the image is known."""
        verdict = self.head(embeddings)
        if best_output is None:
            return verdict
        label = self.classify(embeddings, best_output)
        return verdict._replace(label=label.masked_fill(verdict.unknown, -1))

    def classify(self, embeddings: Tensor, best_output: Tensor | None) -> Tensor:
        """Return the label `(batch,)` that each image would get if nothing were rejected."""
        if best_output is None:
            return self.head.classify(embeddings)
        label = best_output.to(self.head.device)
        if not self.gives_outputs:
            label = torch.tensor(self._label_of, device=label.device)[label]
        taught = self._taught_classes()
        if self._fitted.vote is None or not taught:
            return label

        points = self._fitted.normalizer(embeddings.to(label.device))
        winner = self._fitted.matcher.choose_taught(points, taught)
        if winner is None:
            bank = self._fitted.bank
            old_weight = self._old_weight(taught)
            winner = self._fitted.vote(points, bank, taught, old_weight, self.head.backend)
        label = torch.where(winner >= 0, winner, label)
        for taught_label in taught:
            if self._number(taught_label) != taught_label:
                label = label.masked_fill(winner == taught_label, self._number(taught_label))
        return label

    def classify_samples(self, samples: Samples) -> Tensor:
        """Return what `classify` does, on the CPU, for samples with only their best outputs."""
        if samples.ranking is None or not self.reads_logits:
            return self.classify(samples.embeddings, None).cpu()
        allowed = torch.tensor(self._allowed_outputs())
        output = best_ranked(samples.ranking, allowed)
        label = self.classify(samples.embeddings, output.clamp(min=0)).cpu()
        if self.gives_outputs or int((~allowed).sum()) < samples.ranking.shape[1]:
            return label
        # Where no fitted class is among the best outputs, the embedding has to tell.
        return label.where(output >= 0, self.classify(samples.embeddings, None).cpu())

    def judge_samples(self, samples: Samples) -> Verdict:
        """Return what `judge` does, for samples that keep only their best outputs."""
        verdict = self.head(samples.embeddings)
        if samples.ranking is None or not self.reads_logits:
            return verdict
        label = self.classify_samples(samples).to(verdict.label.device)
        return verdict._replace(label=label.masked_fill(verdict.unknown, -1))

    def is_right(self, samples: Samples) -> Tensor | None:
        """Return whether each sample gets the label of its class, or None if it has no class."""
        truth = self.classes.encode_held_out(samples)
        if truth is None:
            return None
        class_of = self._class_of_labels()
        given = [class_of.get(label, -1) for label in self.classify_samples(samples).tolist()]
        return torch.tensor(given, dtype=torch.int64) == truth

    def class_names(self) -> ClassNames:
        """Return the name behind each label that this rule can give."""
        names = self.classes.names
        match = self.classes.match
        class_of = self._class_of_labels()
        is_unmatched = match is None or match.relation in ("unrelated", "single")
        if self.gives_outputs and is_unmatched and not self.classes.reads_logits:
            # Output 0 is then not the class 0, and must not get its name.
            class_of = {label: own for label, own in class_of.items() if label >= self.outputs}
        active = set(self._history.classes) & names.keys()
        named = {label: names[own] for label, own in sorted(class_of.items()) if own in active}
        return ClassNames(named, self.outputs if self.gives_outputs and names else 0)

    def differs_from_data(self) -> bool:
        """Return whether `labels="data"` would give other labels than this rule does."""
        if not self.gives_outputs:
            return False
        if not self._logits_tell_classes:
            return True
        ever_fitted = {*self._history.classes, *self._history.forgotten}
        pairs = enumerate(self._label_of)
        return any(label != output or label not in ever_fitted for output, label in pairs)

    @property
    def _logits_tell_classes(self) -> bool:
        # Logits that match no numbering may be kept for the score, but cannot choose a class.
        match = self.classes.match
        return self.classes.reads_logits and match is not None and match.relation != "unrelated"

    def _class_of_labels(self) -> dict[int, int]:
        """Return the head's label for the class behind each label of this rule."""
        if not self.gives_outputs:
            return {label: label for label in self._history.classes}
        taught = {self._number(label): label for label in self._taught_classes()}
        return taught | dict(enumerate(self._label_of))

    def _allowed_outputs(self) -> list[bool]:
        if self.gives_outputs:
            forgotten = set(self._history.forgotten)
            return [label not in forgotten for label in self._label_of]
        fitted = set(self._history.classes)
        return [label in fitted for label in self._label_of]

    def _taught_classes(self) -> list[int]:
        """Return the classes from `partial_fit` that have no output."""
        return [label for label in self._history.added if label not in self._label_of]

    def _number(self, taught_label: int) -> int:
        """Return the label to give a taught class. A named one never shares an output's number."""
        is_named = taught_label in self.classes.names
        if self.gives_outputs and is_named and taught_label < self.outputs:
            return max(self.outputs, max(self.classes.names) + 1) + taught_label
        return taught_label

    def _old_weight(self, taught: list[int]) -> int:
        """Return for how many classes the vote of a row from `fit` counts."""
        history = self._history
        match = self.classes.match
        has_dummy_label = match is not None and match.relation == "single"
        is_one_class = has_dummy_label and len(history.classes) == len(taught) + 1
        # Without real labels, all the network's classes stand in the bank as one.
        return self.outputs if is_one_class or not history.labelled else 1


def best_ranked(ranking: Tensor, allowed: Tensor) -> Tensor:
    """Return the first output in each row of `ranking` that the mask allows, or -1."""
    ranking = ranking.long()
    is_allowed = allowed[ranking]
    first = is_allowed.int().argmax(dim=1, keepdim=True)
    return ranking.gather(1, first)[:, 0].where(is_allowed.any(dim=1), -1)
