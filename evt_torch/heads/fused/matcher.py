"""The four statistics of `Fused` that need no neighbours."""

from typing import cast

import torch
from torch import Tensor

from ..._support.tensors import blocks, upcast
from ...bank.base import Bank
from ...bank.normalizer import Points
from ...fitting.label_matching import LabelMatch
from ...fitting.scoring import Matcher
from ...fitting.updates import BankUpdate
from .classes import ClassRule
from .logits import LinearLayer, LogitStatistics
from .mahalanobis import ClassMoments, Mahalanobis

BLOCK = 4096


class FusedMatcher(Matcher):
    """The `moments` are by class: an output of the `layer`, or from there up a class it lacks.

    Heads from 0.2 have no `rule`, and go on taking each label for the number of its output.
    """

    layer: LinearLayer
    labelled: bool
    moments: ClassMoments
    mahalanobis: Mahalanobis
    logit_statistics: LogitStatistics
    rule: ClassRule | None = None

    @classmethod
    def fit(cls, update: BankUpdate, layer: LinearLayer) -> "FusedMatcher":
        bank, change, labelled = update.bank, update.change, update.history.labelled
        old = cast(FusedMatcher, update.old.matcher) if update.old else None
        rule = None if old and old.rule is None else ClassRule.fit(update, layer)
        moments, parts = ClassMoments.empty(bank.rows), [(bank.local(), rule, 1)]
        if old and change and (not (rule and old.rule) or rule.agrees_with(old.rule)):
            moments, added = old.moments, bank.select(slice(change.first_new, None))
            parts = [(added, rule, 1), (change.removed, old.rule, -1)]
        for part, its_rule, sign in parts:
            for block in blocks(len(part), BLOCK) if len(part) else ():
                z = layer.normalizer.restore(Points(part.rows[block], part.lengths[block]))
                classes = _classes(z, part.labels[block], layer, its_rule, labelled)
                moments = moments.add(part.rows[block], z, classes, sign)
        moments = moments.gathered(bank)
        return cls(
            layer=layer,
            labelled=labelled,
            moments=moments,
            mahalanobis=Mahalanobis.fit(moments),
            logit_statistics=LogitStatistics.fit(layer, moments),
            rule=rule,
        )

    def extra_statistics(self, points: Points, bank: Bank) -> Tensor:
        """The distance to the nearest class centre, the negated logit statistics, and a flag.

        The flag is 1 where that centre is of a class that the layer does not have.
        """
        z, rows = self.layer.normalizer.restore(points), points.rows
        if points.leave_out is None:
            squares = self.mahalanobis.squared_distances(rows)
        else:
            labels = bank.labels[points.leave_out]
            classes = _classes(z, labels, self.layer, self.rule, self.labelled)
            squares = self.mahalanobis.squared_distances_left_out(rows, classes, self.moments)
        square, centre = squares.min(dim=1)
        is_new = upcast(self.moments.classes[centre] >= len(self.layer.bias))
        return torch.stack([square.sqrt(), *(-x for x in self.logit_statistics(z)), is_new], dim=1)

    def new_labels(self) -> list[int] | None:
        """Those of classes that the layer lacks. None means all from its number of outputs up."""
        rule = self.rule
        return None if rule is None else rule.labels[rule.classes >= len(self.layer.bias)].tolist()

    def describe(self) -> dict[str, str]:
        logits = f"{len(self.logit_statistics.bias):,} of {len(self.layer.bias):,} count as known"
        if self.rule is None or (match := LabelMatch(*self.rule.match)).relation == "single":
            return {"Logits": logits}
        accuracy = f"{match.accuracy:.1%} on bank rows of each class; chance is {match.chance:.1%}"
        return {"Labels": match.describe(), "Accuracy": accuracy, "Logits": logits}


def _classes(
    z: Tensor, labels: Tensor, layer: LinearLayer, rule: ClassRule | None, labelled: bool
) -> Tensor:
    if rule is not None:
        return rule(z, labels, layer)
    return labels if labelled else layer(z).argmax(dim=1).where(labels == 0, labels)
