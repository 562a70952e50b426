"""What a first fit decides before it builds a bank: the split, the classes and the layers."""

from dataclasses import replace
from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._support import note
from ..data import Features, Split, all_gather, hold_out, sharing
from ..data.spec import EmbeddingSource
from ..detectors import BankUpdate, new_bank
from ..detectors.layer_choice import choose_layers
from ..detectors.updates import BankSettings
from ..labels import ClassMap, Numbering
from ..stats import LabelMatch
from .trust import logits_know_classes


class Plan(NamedTuple):
    """Holds the decisions of a first fit.

    Attributes:
        samples: This process's samples, with any layers joined.
        split: The fraction of them that is held out, if any is.
        classes: Their classes.
        match: How those relate to the network's outputs, where that could test the logits.
    """

    samples: Features
    split: Split | None
    classes: ClassMap
    match: LabelMatch | None

    @property
    def is_held_out(self) -> Tensor | None:
        return None if self.split is None else self.split.is_held_out

    @property
    def sets_logits_aside(self) -> bool:
        """Whether the logits were tested, and do not know the classes."""
        return self.match is not None and not self.classes.trusts_logits

    def new_bank(self, settings: BankSettings) -> BankUpdate:
        """Build the bank of the samples that are not held out."""
        labels = self.classes.encode(self.samples)
        update = new_bank(settings, self.samples, labels, self.is_held_out)
        return update._replace(match=self.match, part_columns=_part_columns(self.samples))


def plan_fit(
    samples: Features, numbering: Numbering, share: float | None, seed: int, is_sharded: bool
) -> Plan:
    """Hold out any `share` of the samples, number their classes, and join any layers."""
    require_clear_classes(samples)
    if is_sharded:
        samples = sharing.own_part(samples)
    split = None if share is None else _split(samples, share, seed, is_sharded)
    is_held_out = None if split is None else split.is_held_out
    classes, match = _fit_classes(_without_parts(samples), is_held_out, numbering, is_sharded)
    plan = Plan(samples, split, classes, match)

    source = samples.spec.source if samples.spec else None
    if source is None or not source.is_unjoined:
        return plan
    if is_sharded:
        raise ValueError(
            "a sharded head cannot join several layers or networks; leave out sharded=True"
        )
    return plan._replace(samples=_with_layers_joined(plan, source, seed))


def require_clear_classes(samples: Features) -> None:
    """Raise an error if the samples were embedded from folders that cannot be their classes."""
    if samples.unclear_classes:
        raise ValueError(samples.unclear_classes)


def _split(samples: Features, share: float, seed: int, is_sharded: bool) -> Split:
    """Return the share of the samples that a first fit holds out."""
    if is_sharded:
        raise ValueError(
            "a sharded head cannot hold out a fraction of the data; pass separate calibration data"
        )
    split = hold_out(samples, share, seed)
    count = int(split.is_held_out.sum())
    if count == 0:
        remedy = "raise it" if samples.groups is None else "raise it, or give more groups"
        raise ValueError(
            f"a fraction of {share:g} holds out none of the {len(samples)} samples; {remedy}"
        )
    note("held_out", count=count)
    return split


def _part_columns(samples: Features) -> int:
    """Return how many columns come before those of the main embedding."""
    source = samples.spec.source if samples.spec else None
    return 0 if source is None else sum(part.width for part in source.used_parts)


def _without_parts(samples: Features) -> Features:
    """Return the samples with their main embedding alone, by which the logits are judged."""
    start = _part_columns(samples)
    return replace(samples, embeddings=samples.embeddings[:, start:]) if start else samples


def _with_layers_joined(plan: Plan, source: EmbeddingSource, seed: int) -> Features:
    """Choose and centre the parts of unjoined samples, on those that are not held out."""
    assert source.joining is not None
    samples = plan.samples
    is_fitted = torch.ones(len(samples), dtype=torch.bool, device="cpu")
    if plan.is_held_out is not None:
        is_fitted = ~plan.is_held_out
    joining = choose_layers(source.joining, samples, plan.classes.encode(samples), is_fitted, seed)
    return samples.joined(source, source._replace(joining=joining))


def _fit_classes(
    samples: Features, is_held_out: Tensor | None, numbering: Numbering, is_sharded: bool
) -> tuple[ClassMap, LabelMatch | None]:
    """Return the classes of the samples that are fitted, and any match that tests the logits."""
    fitted = samples.without_embeddings()
    if is_held_out is not None:
        fitted = fitted.select(~is_held_out)
    if is_sharded:
        fitted = _of_all_ranks(fitted)
    classes = ClassMap.fit(fitted, numbering)
    # With one class or none the logits cannot be tested, and their outputs serve as the classes.
    if classes.match is None or _count_classes(classes.encode(fitted)) < 2:
        return classes, None
    labels = cast(Tensor, classes.encode(samples))
    if is_held_out is not None:
        labels = labels.masked_fill(is_held_out, -1)
    is_trusted = logits_know_classes(samples, labels, classes.match, is_sharded)
    return replace(classes, trusts_logits=is_trusted), classes.match


def _of_all_ranks(samples: Features) -> Features:
    """Return every rank's classes and top outputs."""
    ranking = None if samples.ranking is None else samples.ranking[:, :1].clone()
    shares = all_gather(replace(samples, ranking=ranking, names=None, files=None, final_layer=None))
    if len({share.targets is None for share in shares}) > 1:
        raise ValueError("only some ranks passed labels; pass them on all or on none")
    return Features.join(shares)


def _count_classes(labels: Tensor | None) -> int:
    return 0 if labels is None else len(labels[labels >= 0].unique())
