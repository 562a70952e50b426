"""The statistics of `Fused` that need no neighbours."""

import torch
from torch import Tensor
from torch.utils._pytree import tree_map
from typing_extensions import Self

from ..._support import blocks, derived, upcast
from ...data import Points
from ...stats import LabelMatch
from ..bank import Bank, in_sample
from ..scoring import Matcher
from ..updates import BankUpdate
from .logits import CLIP_QUANTILE, ClassRule, LinearLayer, LogitStatistics
from .mahalanobis import CentreMatches, ClassMoments, Mahalanobis, is_wide
from .terms import MAHALANOBIS, MANY_CLASSES, WITH_LOGITS, WITH_MANY_LOGITS, WITHOUT_LOGITS, Terms

BLOCK = 4096  # rows that are held in float64 at once
CLIP_ROWS = 512  # enough for one quantile of all their values
ROWS_PER_COLUMN = 2  # with more, those matrices add less to a file than one and a half banks
FEWEST_COLUMNS_TO_DROP = 128  # below this they take under 0.3 MB
LARGE_PRODUCT = 2**20  # multiplications a row; from here on, float64 would show in a call's time


class FusedMatcher(Matcher):
    """Finds the nearest row, and adds the statistics of the class centres and the logits.

    Attributes:
        layer: The classifier's final layer, if it is read.
        labelled: Whether `fit` had labels.
        terms: The weight and offset of each statistic.
        new_class_terms: The same beside a class that the layer lacks.
        tables: The terms for few and for many classes, as they were at the first fit. None where
            the `terms` never change: with no layer, and in heads from before 0.5.
        clip_quantile: Where embeddings are clipped before the layer; None for not at all.
        moments: By class. With a layer, a class is an output, or from there up one that the layer
            lacks. With no layer it is a label.
        mahalanobis: The whitening and the centres that follow from the moments.
        logit_statistics: None with no layer.
        rule: Which output each bank row belongs to. Heads from 0.2 have a layer but no rule, and
            take each label for the number of its output.
        may_label_by_centre: Whether the scorer may do so. Heads from before 0.5 may not.
        learns_from_few: Whether it allows for the rough centre of a small class, and decides on
            taught classes by their centres. Heads from before 0.5 do not.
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
    learns_from_few: bool | None = None
    tables: list[Terms] | None = None

    @classmethod
    def fit(
        cls, update: BankUpdate, layer: LinearLayer | None, match: LabelMatch | None
    ) -> "FusedMatcher":
        """Fit on a new bank. `match` relates its labels to the layer's outputs, if known."""
        rule = None if layer is None else ClassRule.fit(update, layer, match)
        moments = _moments_of_bank(update, layer, rule)
        settings = cls(
            layer=layer,
            labelled=update.history.labelled,
            terms=_as_json(WITHOUT_LOGITS),
            new_class_terms=_as_json(WITHOUT_LOGITS),
            clip_quantile=CLIP_QUANTILE,
            moments=moments,
            mahalanobis=None,  # type: ignore[arg-type]
            logit_statistics=None,
            rule=rule,
            # With a layer, the centres belong to outputs and not to labels.
            may_label_by_centre=layer is None and not update.history.per_class,
            learns_from_few=True,
            tables=None if layer is None else [_as_json(WITH_LOGITS), _as_json(WITH_MANY_LOGITS)],
        )
        return settings._with_statistics(update, moments.gathered(update.bank))

    def updated(self, update: BankUpdate, match: LabelMatch | None) -> "FusedMatcher":
        """Follow a change of the bank. A new `match` replaces one that the first fit was given."""
        rule = None
        if self.layer is not None and self.rule is not None:
            given = (match or LabelMatch(*self.rule.match)) if self.rule.is_given else None
            rule = ClassRule.fit(update, self.layer, given)
        moments = self._updated_moments(update, rule).gathered(update.bank)
        changed = self.replace(labelled=update.history.labelled, rule=rule)
        return changed._with_statistics(update, moments)

    def _with_statistics(self, update: BankUpdate, moments: ClassMoments) -> Self:
        """Return a copy with these `moments`, and with the statistics and terms that follow."""
        bank = update.bank
        terms = self.terms
        has_many = False
        if self.tables is not None:
            has_output = moments.classes < self.outputs
            has_many = int(has_output.sum()) >= MANY_CLASSES
            terms = self.tables[has_many]
            if not has_output.all():  # beside a class with no output, the centres have to tell
                terms = {**terms, **{x: [0, 0] for x in self.new_class_terms if x not in terms}}

        logits = None if self.layer is None else LogitStatistics.fit(self.layer, moments)
        if logits is not None and self.clip_quantile is not None and not has_many:
            rows = in_sample(bank.positions, CLIP_ROWS, update.history.seed).nonzero()[:, 0]
            sample = update.normalizer.restore(bank.points(rows))
            logits = logits.with_limits(sample, self.clip_quantile)
        mahalanobis = Mahalanobis.fit(moments, corrects_noise=bool(self.learns_from_few))

        n_classes, width = moments.sums.shape
        is_large = width * (width + n_classes) >= LARGE_PRODUCT
        cannot_overflow = update.normalizer.method == "l2"
        if is_large and cannot_overflow:
            mahalanobis = mahalanobis.in_float32()
        if logits is not None and cannot_overflow and (is_large or has_many):
            logits = logits.in_float32()
        return self.replace(
            moments=moments, terms=terms, mahalanobis=mahalanobis, logit_statistics=logits
        )

    def _updated_moments(self, update: BankUpdate, rule: ClassRule | None) -> ClassMoments:
        """Add and take away only the rows that changed, unless others have changed class."""
        bank = update.bank
        change = update.change
        keeps_classes = rule is None or self.rule is None or rule.agrees_with(self.rule)
        if change is None or not keeps_classes or self._is_quick_to_fit(bank):
            return _moments_of_bank(update, self.layer, rule)
        if self.moments.gram is None:  # the bank has outgrown the form for few rows
            return _moments_of_bank(update, self.layer, rule)
        added = bank.select(slice(change.first_new, None))
        moments = _add_rows(self.moments, added, update, self.layer, rule)
        return _add_rows(moments, change.removed, update, self.layer, self.rule, sign=-1)

    def without_derived(self, bank: Bank) -> Self:
        if not self._is_quick_to_fit(bank):
            return self
        return self.replace(moments=None, mahalanobis=None, logit_statistics=None)

    def with_derived(self, update: BankUpdate) -> Self:
        # Head files rely on this to give what they were fitted with. A change to these statistics
        # needs a new field that old files lack.
        if self.moments is not None:
            return self
        return self._with_statistics(update, self._updated_moments(update, self.rule))

    def _is_quick_to_fit(self, bank: Bank) -> bool:
        """Return whether the matrices of columns x columns are large beside a small `bank`."""
        width = bank.rows.shape[1]
        is_small = width >= FEWEST_COLUMNS_TO_DROP and len(bank) <= ROWS_PER_COLUMN * width
        return is_small and bool(self.learns_from_few) and not bank.is_sharded

    @property
    def outputs(self) -> int:
        return len(self.layer.bias) if self.layer else 0

    def extra_statistics(self, points: Points, bank: Bank) -> Tensor:
        """Return the statistics of the `terms` after the nearest distance, and two more columns.

        `ALIGNED_CENTRE` is the index of the centre at the smallest angle. `IS_NEW_CLASS` is 1 where
        the nearest centre is of a class that the layer does not have.
        """
        z = self.layer.normalizer.restore(points) if self.layer else points.rows
        names = list(self.terms)[1:]
        found = self.logit_statistics(z, names) if self.logit_statistics else {}
        if all(name in found for name in names):
            # The centres would take most of the time, and add nothing.
            unused = torch.zeros_like(found[names[0]])
            return torch.stack([*(found[name] for name in names), unused, unused], dim=1)

        if points.leave_out is None:
            centres = self.mahalanobis(points.rows)
        else:
            centres = self.centres_without(points, bank)
        found |= centres.statistics
        statistics = [found[name] for name in names]
        is_new = _lacks_output(self.moments.classes, self.outputs)[centres.nearest]
        return torch.stack([*statistics, upcast(centres.most_aligned), is_new], dim=1)

    def centres_without(self, points: Points, bank: Bank) -> CentreMatches:
        """Compare bank rows with the centres, as if neither they nor their groups were fitted."""
        if bank.groups is not None and len(points.rows) > 0:
            return self._centres_without_own_fold(points, bank)
        classes = self._with_classes(points, bank)[2]
        return self.mahalanobis.left_out(points.rows, classes, self.moments)

    def _centres_without_own_fold(self, points: Points, bank: Bank) -> CentreMatches:
        """Compare bank rows with the centres and the scatter of the other folds of groups."""
        folds, order = bank.by_fold(points)
        parts = []
        for is_in_fold, own in folds:
            moments = self._moments_without(is_in_fold, bank)
            centres = Mahalanobis.fit(moments, corrects_noise=bool(self.learns_from_few))
            place = torch.searchsorted(self.moments.classes, moments.classes)  # some may be gone
            statistics, nearest, most_aligned = centres(own.rows)
            parts.append(CentreMatches(statistics, place[nearest], place[most_aligned]))
        return tree_map(lambda *by_fold: torch.cat(by_fold)[order], *parts)

    def _moments_without(self, is_left_out: Tensor, bank: Bank) -> ClassMoments:
        """Return the moments without these bank rows, for their centres and scatter alone."""
        if self.moments.gram is None:
            rest = bank.points((~is_left_out).nonzero()[:, 0])
            return ClassMoments.of(*self._with_classes(rest, bank))
        moments = self.moments
        for index in is_left_out.nonzero()[:, 0].split(BLOCK):
            moments = moments.add(*self._with_classes(bank.points(index), bank), sign=-1)
        return moments

    def _with_classes(self, points: Points, bank: Bank) -> tuple[Tensor, Tensor, Tensor]:
        """Return bank rows, what the layer takes of them, and the classes that they count under."""
        z = self.layer.normalizer.restore(points) if self.layer else upcast(points.rows)
        labels = bank.labels[points.leave_out]
        return points.rows, z, _classes(z, labels, self.layer, self.rule, self.labelled)

    def choose_taught(self, points: Points, taught: list[int]) -> Tensor | None:
        if not self.learns_from_few:
            return None
        best = self.moments.classes[self.mahalanobis(points.rows).most_aligned]
        winner = torch.full_like(best, -1)
        for label in taught:
            is_own = best == label
            if self.rule is not None:
                is_label = self.rule.labels == label  # none is, if `max_bank` dropped its rows
                is_own = ((best[:, None] == self.rule.classes) & is_label).any(dim=1)
            winner = winner.masked_fill(is_own, label)
        return winner

    def new_labels(self) -> list[int] | None:
        """Return the labels of classes that the layer lacks. None means all beyond its outputs."""
        rule = self.rule
        return None if rule is None else rule.labels[rule.classes >= self.outputs].tolist()

    def describe(self) -> dict[str, str]:
        evidence = "how far an input is from the fitted samples"
        if MAHALANOBIS in self.terms:
            evidence += " and from the class means"
        if self.logit_statistics is not None:
            evidence += ", and how unsure the network's final layer is"
        return {"Score": evidence}


@derived
def _lacks_output(classes: Tensor, outputs: int) -> Tensor:
    """Return 1 for each class that the layer does not have, and else 0."""
    return upcast(classes >= outputs)


def _as_json(terms: Terms) -> Terms:
    return {name: list(term) for name, term in terms.items()}


def _moments_of_bank(
    update: BankUpdate, layer: LinearLayer | None, rule: ClassRule | None
) -> ClassMoments:
    """Return the moments of all the rows that this process holds."""
    bank = update.bank
    is_worth_a_form = bank.rows.shape[1] >= FEWEST_COLUMNS_TO_DROP and not bank.is_sharded
    if not (is_worth_a_form and is_wide(bank.rows)):
        return _add_rows(ClassMoments.empty(bank.rows), bank.local(), update, layer, rule)
    embeddings = update.normalizer.restore(Points(bank.rows, bank.lengths))
    classes = _classes(embeddings, bank.labels, layer, rule, update.history.labelled)
    return ClassMoments.of(bank.rows, embeddings, classes)


def _add_rows(
    moments: ClassMoments,
    rows: Bank,
    update: BankUpdate,
    layer: LinearLayer | None,
    rule: ClassRule | None,
    sign: int = 1,
) -> ClassMoments:
    """Return the `moments` with these `rows` added, or taken away if `sign` is -1."""
    if len(rows) == 0:
        return moments
    for block in blocks(len(rows), BLOCK):
        embeddings = update.normalizer.restore(Points(rows.rows[block], rows.lengths[block]))
        classes = _classes(embeddings, rows.labels[block], layer, rule, update.history.labelled)
        moments = moments.add(rows.rows[block], embeddings, classes, sign)
    return moments


def _classes(
    z: Tensor, labels: Tensor, layer: LinearLayer | None, rule: ClassRule | None, labelled: bool
) -> Tensor:
    """Return the class under which each bank row counts in the moments, from its embedding z."""
    if layer is None:
        return labels
    if rule is not None:
        return rule(z, labels, layer)
    if labelled:
        return labels
    return layer.top_output(z).where(labels == 0, labels)  # but for classes added since
