"""The statistics of `Fused` that need no neighbours."""

from typing import cast

import torch
from torch import Tensor

from ..._support.tensors import blocks, upcast
from ...bank.base import Bank
from ...bank.normalizer import Points
from ...bank.sampling import in_sample
from ...fitting.label_matching import LabelMatch
from ...fitting.scoring import Matcher
from ...fitting.updates import BankUpdate
from .classes import ClassRule
from .logits import CLIP_QUANTILE, LinearLayer, LogitStatistics
from .mahalanobis import ClassMoments, Mahalanobis
from .terms import WITH_LOGITS, WITHOUT_LOGITS, Terms

BLOCK = 4096
CLIP_ROWS = 512
LARGE_PRODUCT = 2**20  # multiplications a row; from here on, float64 would show in a call's time


class FusedMatcher(Matcher):
    """The `moments` are by class: an output of the `layer`, or from there up a class it lacks.

    With no layer they are by label. Heads from 0.2 have a layer but no `rule`, and go on taking
    each label for the number of its output. The `terms`, those for classes that the layer lacks
    and the `clip_quantile` stay those of the first fit. So does `may_label_by_centre`, which heads
    from before 0.5 lack.
    """

    layer: LinearLayer | None
    labelled: bool
    terms: Terms
    new_class_terms: Terms
    clip_quantile: float | None
    moments: ClassMoments
    mahalanobis: Mahalanobis
    logit_statistics: LogitStatistics | None
    rule: ClassRule | None = None
    may_label_by_centre: bool | None = None

    @classmethod
    def fit(
        cls, update: BankUpdate, layer: LinearLayer | None, match: LabelMatch | None = None
    ) -> "FusedMatcher":
        """Fit on the bank of `update`. `match` relates its labels to the layer, if known."""
        bank, old = update.bank, cast(FusedMatcher, update.old.matcher) if update.old else None
        has_rule = old is None or old.rule is not None
        rule = (
            ClassRule.fit(update, layer, match or _given_match(old)) if layer and has_rule else None
        )
        moments = _moments(update, old, layer, rule)
        logits = LogitStatistics.fit(layer, moments) if layer else None
        quantile = old.clip_quantile if old else CLIP_QUANTILE
        if logits and quantile:
            rows = in_sample(bank.positions, CLIP_ROWS, update.history.seed).nonzero()[:, 0]
            logits = logits.with_limits(update.normalizer.restore(bank.points(rows)), quantile)
        mahalanobis, (classes, width) = Mahalanobis.fit(moments), moments.sums.shape
        # Rows of length 1 cannot overflow.
        if update.normalizer.method == "l2" and width * (width + classes) >= LARGE_PRODUCT:
            mahalanobis, logits = mahalanobis.in_float32(), logits and logits.in_float32()
        # With a layer, the centres belong to outputs and not to labels.
        may_label_by_centre = layer is None and not update.history.per_class
        return cls(
            layer=layer,
            labelled=update.history.labelled,
            terms=old.terms if old else _as_json(WITH_LOGITS if layer else WITHOUT_LOGITS),
            new_class_terms=old.new_class_terms if old else _as_json(WITHOUT_LOGITS),
            clip_quantile=quantile,
            moments=moments,
            mahalanobis=mahalanobis,
            logit_statistics=logits,
            rule=rule,
            may_label_by_centre=old.may_label_by_centre if old else may_label_by_centre,
        )

    @property
    def outputs(self) -> int:
        return len(self.layer.bias) if self.layer else 0

    def extra_statistics(self, points: Points, bank: Bank) -> Tensor:
        """Return the statistics of the `terms` after the nearest distance, and two more columns.

        `ALIGNED_CENTRE` is the index of the centre at the smallest angle. `IS_NEW_CLASS` is 1 where
        the nearest centre is of a class that the layer does not have.
        """
        z = self.layer.normalizer.restore(points) if self.layer else points.rows
        if points.leave_out is None:
            centres = self.mahalanobis(points.rows)
        else:
            labels = bank.labels[points.leave_out]
            classes = _classes(z, labels, self.layer, self.rule, self.labelled)
            centres = self.mahalanobis.left_out(points.rows, classes, self.moments)
        found = centres.statistics
        if self.logit_statistics:
            found |= self.logit_statistics(z)
        statistics = [found[name] for name in list(self.terms)[1:]]
        is_new = self.moments.classes[centres.nearest] >= self.outputs
        return torch.stack([*statistics, upcast(centres.most_aligned), upcast(is_new)], dim=1)

    def new_labels(self) -> list[int] | None:
        """Those of classes that the layer lacks. None means all from its number of outputs up."""
        rule = self.rule
        return None if rule is None else rule.labels[rule.classes >= self.outputs].tolist()

    def describe(self) -> dict[str, str]:
        evidence = "how far an input is from the fitted samples and from the classes' centres"
        if self.logit_statistics is not None:
            evidence += ", and how unsure the network's final layer is"
        return {"Score": evidence}


def _given_match(old: FusedMatcher | None) -> LabelMatch | None:
    """Return the match that an earlier fit was given, which holds until another is given."""
    if old is None or old.rule is None or not old.rule.is_given:
        return None
    return LabelMatch(*old.rule.match)


def _as_json(terms: Terms) -> Terms:
    return {name: list(term) for name, term in terms.items()}


def _moments(
    update: BankUpdate, old: FusedMatcher | None, layer: LinearLayer | None, rule: ClassRule | None
) -> ClassMoments:
    """Of the whole bank; from the `old` ones and the change, unless rows have changed class."""
    bank, change = update.bank, update.change
    moments, parts = ClassMoments.empty(bank.rows), [(bank.local(), rule, 1)]
    if old and change and (not (rule and old.rule) or rule.agrees_with(old.rule)):
        moments, added = old.moments, bank.select(slice(change.first_new, None))
        parts = [(added, rule, 1), (change.removed, old.rule, -1)]
    for part, its_rule, sign in parts:
        for block in blocks(len(part), BLOCK) if len(part) else ():
            z = update.normalizer.restore(Points(part.rows[block], part.lengths[block]))
            classes = _classes(z, part.labels[block], layer, its_rule, update.history.labelled)
            moments = moments.add(part.rows[block], z, classes, sign)
    return moments.gathered(bank)


def _classes(
    z: Tensor, labels: Tensor, layer: LinearLayer | None, rule: ClassRule | None, labelled: bool
) -> Tensor:
    if layer is None:
        return labels
    if rule is not None:
        return rule(z, labels, layer)
    return labels if labelled else layer(z).argmax(dim=1).where(labels == 0, labels)
