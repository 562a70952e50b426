"""The one rule by which a fitted model labels an image."""

from contextvars import ContextVar
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from .._support import exportable, in_class_blocks, is_exporting, muted, setting, upcast
from ..data import Samples
from .classes import Numbering

if TYPE_CHECKING:
    from ..heads import Head

ROUNDING = 0.01  # of a sum of probabilities in half precision

# Not an argument, since users' hooks and subclasses expect the call `head(embeddings)`.
skips_layer: ContextVar[bool] = ContextVar("evt_torch_skips_layer", default=False)


@exportable
class Verdict(NamedTuple):
    """A head's answer: four tensors `(batch,)` on its device.

    Attributes:
        label: The class, or -1 where unknown; 0 if `fit` had no labels. It is that of the
            best-matching bank row or class centre, or the one that the head's model gives.
        score: Higher is more novel; always finite.
        p_value: In [0, 1]; never rises with `score`.
        unknown: `p_value <= alpha`.
    """

    label: Tensor
    score: Tensor
    p_value: Tensor
    unknown: Tensor


def judge_by_bank(head: "Head", embeddings: Tensor) -> Verdict:
    """Return the head's verdict with the bank's labels, which spares it from computing logits."""
    if is_exporting():  # a trace cannot set the variable
        return head(embeddings)
    with setting(skips_layer, True):
        return head(embeddings)


class LabelRule:
    """Labels samples for a fitted `head`, from their embeddings and from any logits.

    With the numbering "outputs", the label is the index of the largest logit. With "data", it is a
    fitted class: the one with the largest logit if the logits know the classes, and else the head's
    own choice. In both, a forgotten class is never given. A class that was taught later and has no
    output is given where the head finds it: by its centre, or by a vote of the nearest bank rows.

    Args:
        outputs: How many logits are at hand, if those may not be the ones that were fitted with.
    """

    def __init__(self, head: "Head", numbering: Numbering, outputs: int | None = None) -> None:
        classes = head.class_map(numbering)
        if outputs is not None and outputs != classes.outputs:
            classes = replace(classes, match=None, trusts_logits=False, outputs=outputs)
        self.head = head
        self.classes = classes
        self.reads_logits = classes.reads_logits
        self._fitted = head.require_fitted()

    @classmethod
    def for_samples(cls, head: "Head", samples: Samples, numbering: Numbering) -> "LabelRule":
        """Return the rule for `samples`. Those with no logits are labelled as by the bare head."""
        return cls(head, numbering, samples.outputs) if samples.outputs else cls(head, "data")

    def best_output(self, logits: Tensor | None) -> Tensor | None:
        """Return the best output that may be given, or None if the `logits` have no say."""
        if logits is None or not self.reads_logits:
            return None
        allowed = self.classes.allowed_outputs()
        if not all(allowed):
            logits = logits.masked_fill(~torch.tensor(allowed, device=logits.device), -torch.inf)
        return logits.argmax(dim=1)

    def judge(self, embeddings: Tensor, best_output: Tensor | None) -> Verdict:
        """Return the head's verdict, with this rule's label where the sample is known."""
        if best_output is None:
            return self.head(embeddings)
        verdict = judge_by_bank(self.head, embeddings)
        label = self.classify(embeddings, best_output)
        return verdict._replace(label=label.masked_fill(verdict.unknown, -1))

    def classify(self, embeddings: Tensor, best_output: Tensor | None) -> Tensor:
        """Return the label `(batch,)` that each sample would get if nothing were rejected."""
        if best_output is None:
            return self.head.classify(embeddings)
        label = best_output.to(self.head.device)
        if not self.classes.gives_outputs:
            label = torch.tensor(self.classes.label_of_outputs(), device=label.device)[label]
        taught = self.classes.taught()
        if self._fitted.vote is None or not taught:
            return label

        points = self._fitted.normalizer(self._fitted.check(embeddings, finite=False))
        winner = self._fitted.matcher.choose_taught(points, list(taught))
        if winner is None:
            voters = self._fitted.bank, list(taught), self._old_weight(len(taught))
            winner = self._fitted.vote(points, *voters, self.head.backend)
        label = torch.where(winner >= 0, winner, label)
        for own, given in taught.items():
            if given != own:
                label = label.masked_fill(winner == own, given)
        return label

    def judge_samples(self, samples: Samples) -> Verdict:
        """Return the verdict on each sample, with this rule's label, on the CPU."""
        if samples.ranking is None or not self.reads_logits:
            verdict = self.judge(samples.embeddings, self.best_output(samples.logits))
        else:
            verdict = judge_by_bank(self.head, samples.embeddings)
            label = self.classify_samples(samples).masked_fill(verdict.unknown.cpu(), -1)
            verdict = verdict._replace(label=label)
        return Verdict(*(field.cpu() for field in verdict))

    def classify_samples(self, samples: Samples) -> Tensor:
        """Return the label that each sample would get if nothing were rejected, on the CPU."""
        if samples.ranking is None or not self.reads_logits:
            return self.classify(samples.embeddings, self.best_output(samples.logits)).cpu()
        allowed = torch.tensor(self.classes.allowed_outputs(), device="cpu")
        output = best_ranked(samples.ranking, allowed)
        label = self.classify(samples.embeddings, output.clamp(min=0)).cpu()
        if self.classes.gives_outputs or int((~allowed).sum()) < samples.ranking.shape[1]:
            return label
        # Where no fitted class is among the best outputs, the embedding has to tell.
        with muted("labels_without_logits"):
            return label.where(output >= 0, self.head.classify(samples.embeddings).cpu())

    def is_right(self, samples: Samples) -> Tensor | None:
        """Return whether each sample gets the label of its class, or None if it has no class."""
        truth = self.classes.encode(samples)
        if truth is None:
            return None
        return self.classes.as_data_labels(self.classify_samples(samples)) == truth

    def max_softmax_score(self, samples: Samples) -> Tensor | None:
        """Return the score `(n,)` of the baseline MSP, which falls as the largest softmax rises.

        The logits are the network's, or else those of the head's layer. With neither it is None.
        """
        layer = self.head.fitted_layer

        def log_odds(logits: Tensor) -> Tensor:
            return self._log_odds_against_top(logits.cpu().double())

        if samples.logits is not None:
            return in_class_blocks(log_odds, samples.logits.shape[1], samples.logits)
        if layer is None:
            return None
        rows = self._fitted.check(samples.embeddings)
        return in_class_blocks(lambda z: log_odds(layer(upcast(z))), len(layer.bias), rows)

    def _log_odds_against_top(self, scores: Tensor) -> Tensor:
        """Return the log odds against the top class, since a sure network's softmax rounds to 1.

        Where the logits give the label, only the outputs that may be given count.
        """
        are_probabilities = (scores >= 0).all() and (scores.sum(dim=1) - 1).abs().max() < ROUNDING
        logits = scores.log() if are_probabilities else scores
        allowed = self.classes.allowed_outputs()
        if self.reads_logits and sum(allowed) > 1 and len(allowed) == scores.shape[1]:
            logits = logits[:, allowed]
        top, best = logits.max(dim=1, keepdim=True)
        return (logits.scatter(1, best, -torch.inf).logsumexp(dim=1) - top[:, 0]).nan_to_num()

    def _old_weight(self, n_taught: int) -> int:
        """Return for how many classes the vote of a row from `fit` counts."""
        match = self.classes.match
        has_dummy_label = match is not None and match.relation == "single"
        is_one_class = has_dummy_label and len(self.classes.fitted) == n_taught + 1
        # Without real labels, all the network's classes stand in the bank as one.
        return self.classes.outputs if is_one_class or not self._fitted.history.labelled else 1


def best_ranked(ranking: Tensor, allowed: Tensor) -> Tensor:
    """Return the first output in each row of `ranking` that the mask allows, or -1."""
    ranking = ranking.long()
    is_allowed = allowed[ranking]
    first = is_allowed.int().argmax(dim=1, keepdim=True)
    return ranking.gather(1, first)[:, 0].where(is_allowed.any(dim=1), -1)
